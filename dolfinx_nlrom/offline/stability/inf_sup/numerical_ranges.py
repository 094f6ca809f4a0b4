"""What is proved at one anchor B: its least singular value, and the numerical ranges of B^-1 A.

Norms are those of the inner product M and its dual. Both quantities are ends of the spectrum of an
operator that is self-adjoint in M, and so `lanczos.py` can enclose them:

- The largest eigenvalue of B^-1 M B^-T M is 1 / sigma^2, for the least singular value sigma.
- The range of a term A is that of (v, B^-1 A v) over unit v. Its ends are the least and the largest
  eigenvalue of (B^-1 A + M^-1 A^T B^-T M) / 2.

Every solve and product is passed on with a bound of its error, so the enclosures hold for any
solver.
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
from ..tuning import RangeTuning

# The sides of a spectrum, as `Lanczos.proved_end` numbers them.
_LOWER = 0
_UPPER = 1
# The seed of the random start for the norm of a term.
_NORM_SEED = 500
# The errors of the first steps do not yet show whether a proof will be possible.
_STEPS_TO_JUDGE_NOISE = 3


class VaryingTerm(NamedTuple):
    """A term, or a combination of terms, whose numerical range is needed.

    Attributes:
        matrix: The matrix A.
        transpose: Its transpose.
        norm: An upper bound of its norm. It only scales errors, so it may be some times too large.
    """

    matrix: Matrix
    transpose: Matrix
    norm: float

    @classmethod
    def of(cls, product: InnerProduct, matrix: Matrix, tuning: RangeTuning) -> "VaryingTerm":
        """Return the term with this ``matrix``, after a few Lanczos steps for its norm. Collective.

        The norm is the root of the largest eigenvalue l of M^-1 A^T M^-1 A. The error of the first
        half of that product counts sqrt(l) times, and that of the second half once.
        """
        riesz = MeasuredInverse(product, product.matrix, product.solver)
        transpose = matrix.transpose_or_self()
        run = Lanczos(product, lanczos.random_start(product, tuning.norm_freedom, _NORM_SEED))
        error_weights = ErrorWeights([1, 1], [0.5, 0])
        # The level of rounding is four allowances of a crude bound on the norm.
        norm = product.singular_value_rounding(matrix) / (4 * product.allowance)
        while len(run) < tuning.max_norm_steps:
            vectors = run.block
            errors = []
            for factor in (matrix, transpose):
                rounding = _product_rounding(product, factor, vectors)
                vectors, defects = riesz.solve(factor @ vectors)
                errors.append(defects + rounding)
            run.step(vectors, np.array(errors))
            norm = min(norm, np.sqrt(run.proved_end(_UPPER, error_weights).value))
            if broadcast(product.comm, norm**2 < tuning.norm_excess**2 * run.ritz_range[_UPPER]):
                break
        return cls(matrix, transpose, broadcast(product.comm, float(norm)))

    @classmethod
    def combination(cls, terms: Sequence["VaryingTerm"], weights: np.ndarray) -> "VaryingTerm":
        """Return the sum of the ``terms`` with these ``weights``."""
        used = [term for term, weight in zip(terms, weights) if weight]
        weights = weights[weights != 0]
        return cls(
            matrix=linear_combination(weights, [term.matrix for term in used]),
            transpose=linear_combination(weights, [term.transpose for term in used]),
            norm=float(abs(weights) @ [term.norm for term in used]),
        )


class AnchorSpectra(NamedTuple):
    """Values for the spectra at an anchor, which are either observed or proved.

    Attributes:
        sigma: The least singular value. It is zero if nothing is proved.
        ranges: The two ends of each term's range, shape (terms, 2). An end that is not proved is
            infinite.
    """

    sigma: float
    ranges: np.ndarray

    @property
    def is_complete(self) -> bool:
        """Whether sigma is positive and all ends are finite."""
        return bool(self.sigma > 0 and np.isfinite(self.ranges).all())


class _Findings(NamedTuple):
    """The state of a `RangeEnclosure` after a step, which all ranks take from the first."""

    observed: AnchorSpectra
    proved: AnchorSpectra
    is_noisy: bool


class RangeEnclosure:
    """The Lanczos runs for sigma and for the range of each term, which share their solves.

    Its length is the largest number of steps of any run. The constructor makes the first step. It
    and all methods are collective.

    Args:
        inverse: Solves with the operator B at the anchor.
        terms: The terms whose ranges are needed.
        seed: The seed of the random start.
        tuning: The sizes of the start, and the limits of the steps.

    Attributes:
        start_count: How often the runs were started. Each start adds to the chance of a false end.
    """

    def __init__(
        self, inverse: MeasuredInverse, terms: Sequence[VaryingTerm], seed: int, tuning: RangeTuning
    ) -> None:
        product = inverse.product
        self.inverse = inverse
        self.terms = terms
        self.start_count = 0
        self._product = product
        self._riesz = MeasuredInverse(product, product.matrix, product.solver)
        self._seed = seed
        self._tuning = tuning
        self._start()

    def __len__(self) -> int:
        return max(len(run) for run in [self._sigma_run, *self._range_runs])

    @property
    def observed(self) -> AnchorSpectra:
        """The Ritz values. The true sigma is no larger, and the true ranges are no narrower."""
        return self._findings.observed

    @property
    def proved(self) -> AnchorSpectra:
        """The enclosures. The true sigma is no smaller, and the true ranges are no wider."""
        return self._findings.proved

    @property
    def is_sigma_sharp(self) -> bool:
        """Whether the proved sigma is near enough to the observed one."""
        return self.proved.sigma > self._tuning.sharpness * self.observed.sigma

    @property
    def is_stuck(self) -> bool:
        """Whether the steps are used up, or errors prevent a proof even from the largest start."""
        if len(self) >= self._tuning.max_steps:
            return True
        return self._findings.is_noisy and not self._can_restart

    @property
    def _can_restart(self) -> bool:
        return self.start_count < len(self._tuning.start_freedoms)

    def refine(self, is_wanted: np.ndarray | None = None) -> None:
        """Make one more step for the terms that ``is_wanted`` marks, or by default for all.

        The run for sigma steps too, unless it is sharp and some term is wanted. If errors have
        drowned the level of the start, all runs begin again from a larger one.
        """
        if is_wanted is None:
            is_wanted = np.ones(len(self.terms), dtype=bool)
        if self._findings.is_noisy and self._can_restart:
            self._start()
        else:
            with_sigma = not (self.is_sigma_sharp and is_wanted.any())
            self._step(np.flatnonzero(is_wanted).tolist(), with_sigma)

    def _start(self) -> None:
        """Begin all runs from the next random start, and make their first step."""
        freedom = self._tuning.start_freedoms[self.start_count]
        start = lanczos.random_start(self._product, freedom, self._seed)
        self._sigma_run = Lanczos(self._product, start)
        self._range_runs = [Lanczos(self._product, start) for _ in self.terms]
        self.start_count += 1
        self._step(list(range(len(self.terms))), with_sigma=True)

    def _step(self, indices: list[int], with_sigma: bool) -> None:
        """Make a step for the terms of these ``indices``, and for sigma if ``with_sigma``.

        With the block v of each run, all runs together need three solves:

            y = B^-T M v,       x = B^-1 M y for sigma or B^-1 A v for a range,     z = M^-1 A^T y.

        The run for sigma takes x, and that for a range takes (x + z) / 2.
        """
        product = self._product
        terms = [self.terms[q] for q in indices]
        range_runs = [self._range_runs[q] for q in indices]
        runs = [self._sigma_run, *range_runs] if with_sigma else range_runs

        solves = _solve_together(self.inverse, [run.image for run in runs], transposed=True)
        ys = [
            MeasuredSolve(y.vectors, y.defects + product.matvec_rounding(run.block))
            for y, run in zip(solves, runs)
        ]
        loads = [product.matrix @ ys[0].vectors] if with_sigma else []
        loads += [term.matrix @ run.block for term, run in zip(terms, range_runs)]
        xs = _solve_together(self.inverse, loads)
        if with_sigma:
            y = ys.pop(0)
            x = xs.pop(0)
            errors = [y.defects, x.defects + product.matvec_rounding(y.vectors)]
            self._sigma_run.step(x.vectors, np.array(errors))

        loads = [term.transpose @ y.vectors for term, y in zip(terms, ys)]
        zs = _solve_together(self._riesz, loads) if terms else []
        for term, run, x, y, z in zip(terms, range_runs, xs, ys, zs):
            # The first errors pass through an inverse of B, and so count 1 / sigma times.
            amplified = term.norm * y.defects + x.defects
            amplified = amplified + _product_rounding(product, term.matrix, run.block)
            direct = z.defects + _product_rounding(product, term.transpose, y.vectors)
            run.step((x.vectors + z.vectors) / 2, np.array([amplified, direct]) / 2)
        self._findings = broadcast(product.comm, self._read_findings())

    def _read_findings(self) -> _Findings:
        """Return what the runs have observed and proved so far."""
        # For the eigenvalue l = 1 / sigma^2, the defect of y counts l times and that of x sqrt(l).
        top = self._sigma_run.proved_end(_UPPER, ErrorWeights([1, 1], [1, 0.5]))
        proved_sigma = 1 / np.sqrt(top.value)
        observed_sigma = 1 / np.sqrt(max(self._sigma_run.ritz_range[_UPPER], 1e-300))

        # Until sigma is proved the ranges enter no bound, and a guess of it weighs their errors.
        error_weights = ErrorWeights([1 / (proved_sigma or observed_sigma / 2), 1], [0, 0])
        ends = []
        for run, term in zip(self._range_runs, self.terms):
            resolution = self._tuning.resolution * term.norm / observed_sigma
            ends += [run.proved_end(side, error_weights, resolution) for side in (_LOWER, _UPPER)]

        is_sigma_sharp = proved_sigma > self._tuning.sharpness * observed_sigma
        is_noisy = top.is_noisy or (is_sigma_sharp and any(end.is_noisy for end in ends))
        ritz_ranges = np.reshape([run.ritz_range for run in self._range_runs], (-1, 2))
        return _Findings(
            observed=AnchorSpectra(observed_sigma, ritz_ranges),
            proved=AnchorSpectra(proved_sigma, np.reshape([end.value for end in ends], (-1, 2))),
            is_noisy=len(self) >= _STEPS_TO_JUDGE_NOISE and is_noisy,
        )


def _solve_together(
    inverse: MeasuredInverse, blocks: list[np.ndarray], transposed: bool = False
) -> list[MeasuredSolve]:
    """Solve for several ``blocks`` of the same shape in one call, and return a result for each."""
    side_by_side = np.vstack([block.T for block in blocks]).T
    vectors, defects = inverse.solve(side_by_side, transposed)
    return list(map(MeasuredSolve, np.hsplit(vectors, len(blocks)), np.split(defects, len(blocks))))


def _product_rounding(product: InnerProduct, matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    """Bound the dual norm of the rounding in ``matrix`` times each column of ``vectors``."""
    return product.matvec_rounding(vectors, product.amplification(matrix))
