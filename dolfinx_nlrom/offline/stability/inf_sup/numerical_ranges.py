"""What is proved at one anchor B: its least singular value, and the numerical ranges of B^-1 A.

Norms are those of M and its dual. The range of a term A is that of (v, B^-1 A v) over unit v.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import broadcast
from ...solvers import lanczos
from ...solvers.inner_product import InnerProduct
from ...solvers.inverse import MeasuredInverse, MeasuredSolve
from ...solvers.lanczos import ErrorWeights, Lanczos

# The random start has this many degrees of freedom: more where errors would drown its level.
_FREEDOMS = (4, 12, 48)
_SHARP, _MOST_STEPS = 0.75, 80


class Varying(NamedTuple):
    """A term's ``matrix``, its ``transpose``, and a bound on its ``norm``."""

    matrix: Matrix
    transpose: Matrix
    norm: float

    @classmethod
    def of(cls, product: InnerProduct, matrix: Matrix) -> "Varying":
        """The norm is the root of the largest eigenvalue of M^-1 A^T M^-1 A. It only scales
        errors, so it may be some times too large. Collective."""
        riesz, transpose = (
            MeasuredInverse(product, product.matrix, product.solver),
            matrix.transpose_or_self(),
        )
        steps = Lanczos(product, lanczos.random_start(product, _FREEDOMS[1], 500))
        norm = product.singular_value_rounding(matrix) / (4 * product.allowance)
        while len(steps) < 12:
            found, errors = steps.block, []
            for A in (matrix, transpose):
                rounding = product.matvec_rounding(found, product.amplification(A))
                found, defects = riesz.solve(A @ found)
                errors.append(defects + rounding)
            steps.step(found, np.array(errors))
            norm = min(norm, np.sqrt(steps.proved_end(1, ErrorWeights([1, 1], [0.5, 0])).value))
            if broadcast(product.comm, norm**2 < 25 * steps.ritz_range[1]):
                break
        return cls(matrix, transpose, broadcast(product.comm, float(norm)))

    @classmethod
    def combined(cls, terms: Sequence["Varying"], weights: np.ndarray) -> "Varying":
        """The sum of ``terms`` with these ``weights``."""
        used = np.flatnonzero(weights).tolist()
        matrices, transposes, norms = zip(*(terms[q] for q in used))
        own = weights[used]
        return cls(
            linear_combination(own, matrices),
            linear_combination(own, transposes),
            float(abs(own) @ norms),
        )


class Known(NamedTuple):
    """The least singular value ``sigma``, and the ``ranges`` (terms, 2)."""

    sigma: float
    ranges: np.ndarray


class Ranges:
    """Lanczos steps for B^-1 M B^-T M and for the symmetric part of each B^-1 A, which share their
    solves. All methods are collective.

    Attributes:
        seen: What the steps have met. The truth is no better.
        proved: What they have proved. The truth is no worse.
        noisy: Whether rounding or the solver prevents a proof.
    """

    def __init__(self, inverse: MeasuredInverse, terms: Sequence[Varying], seed: int) -> None:
        self.product, self.inverse, self.terms = inverse.product, inverse, terms
        self._riesz = MeasuredInverse(self.product, self.product.matrix, self.product.solver)
        self._seed, self._freedoms, self.starts = seed, list(_FREEDOMS), 0
        self._begin()

    def __len__(self) -> int:
        return max(map(len, self._runs))

    def _begin(self) -> None:
        first = lanczos.random_start(self.product, self._freedoms.pop(0), self._seed)
        self._runs = [Lanczos(self.product, first) for _ in range(1 + len(self.terms))]
        self.starts += 1
        self._step(np.ones(len(self.terms), dtype=bool), True)

    def refine(self, wanted: np.ndarray) -> None:
        """One more step for the ``wanted`` terms, and for sigma unless that is sharp."""
        if self.noisy and self._freedoms:
            self._begin()
        else:
            self._step(wanted, not (self.is_sharp and wanted.any()))

    @property
    def is_sharp(self) -> bool:
        """Whether sigma is proved to within a quarter."""
        return self.proved.sigma > _SHARP * self.seen.sigma

    @property
    def is_stuck(self) -> bool:
        """Whether further steps are futile."""
        return len(self) >= _MOST_STEPS or (self.noisy and not self._freedoms)

    def _step(self, wanted: np.ndarray, singular: bool) -> None:
        product = self.product
        terms = [term for term, take in zip(self.terms, wanted) if take]
        runs = [run for run, take in zip(self._runs, [singular, *wanted]) if take]

        def solved(
            inverse: MeasuredInverse, blocks: list[np.ndarray], transposed: bool = False
        ) -> list[MeasuredSolve]:
            found, defects = inverse.solve(np.vstack([block.T for block in blocks]).T, transposed)
            return list(
                map(MeasuredSolve, np.hsplit(found, len(blocks)), np.split(defects, len(blocks)))
            )

        def rounding(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
            return product.matvec_rounding(vectors, product.amplification(matrix))

        back = solved(self.inverse, [run.image for run in runs], True)
        back = [
            MeasuredSolve(y, d + product.matvec_rounding(run.block))
            for (y, d), run in zip(back, runs)
        ]
        own, others = runs[singular:], back[singular:]
        images = [product.matrix @ back[0][0]] if singular else []
        forth = solved(self.inverse, images + [t.matrix @ run.block for t, run in zip(terms, own)])
        if singular:
            (y, first), (x, second) = back[0], forth.pop(0)
            runs[0].step(x, np.array([first, second + product.matvec_rounding(y)]))
        images = [term.transpose @ y for term, (y, _) in zip(terms, others)]
        adjoint = solved(self._riesz, images) if terms else []
        for term, run, (y, first), (x, second), (z, third) in zip(
            terms, own, others, forth, adjoint
        ):
            by_sigma = term.norm * first + second + rounding(term.matrix, run.block)
            run.step((x + z) / 2, np.array([by_sigma, third + rounding(term.transpose, y)]) / 2)
        self.seen, self.proved, self.noisy = broadcast(product.comm, self._results())

    def _results(self) -> tuple[Known, Known, bool]:
        singular, *runs = self._runs
        top = singular.proved_end(1, ErrorWeights([1, 1], [1, 0.5]))
        sigma, guess = 1 / np.sqrt([top.value, max(singular.ritz_range[1], 1e-300)])
        weights = ErrorWeights([1 / (sigma or guess / 2), 1], [0, 0])
        sizes = [0.03 * term.norm / guess for term in self.terms]
        ends = [
            run.proved_end(side, weights, size) for run, size in zip(runs, sizes) for side in (0, 1)
        ]
        seen = Known(guess, np.reshape([run.ritz_range for run in runs], (-1, 2)))
        proved = Known(sigma, np.reshape([end.value for end in ends], (-1, 2)))
        noisy = top.is_noisy or (sigma > _SHARP * guess and any(end.is_noisy for end in ends))
        return seen, proved, len(self) > 2 and noisy
