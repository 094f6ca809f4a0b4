"""The constraints of a coercivity bound, while they are being collected.

The symmetric part of the operator is a sum of P parts theta_p(mu) A_p. `StabilityBound` needs
linear constraints on their Rayleigh quotients y_p = v^T A_p v / v^T M v: a range for each y_p, and
some inequalities theta_k @ y >= value, where the value bounds the constant at the thetas theta_k.
Every method for a coercivity bound narrows the ranges and adds such inequalities.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from ....online.pointwise_bound import PointwiseBound
from ....online.stability_bound import StabilityBound, StabilityEvidence
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.expressions import Expression, Program, number, times
from ...affine.terms import AffineTerm, SourceForm
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import allgather, global_max, global_sum
from ...solvers.inner_product import InnerProduct
from ..definiteness import SymmetricMatrix, is_shown_not_definite
from ..stability_problem import StabilityProblem

# The index of the centre of the box among the samples.
CENTRE = 0
# Quotients of single dofs are disturbed by this share, so that no tie depends on their numbering.
_TIE_BREAK = 1e-6


def search_samples(problem: StabilityProblem) -> np.ndarray:
    """Return the parameter values (m, S) at which bounds are judged. The first is the centre."""
    count = problem.tuning.coercivity.sample_count
    drawn = sampling.draw(problem.box, count, np.random.default_rng(0))
    return np.vstack([problem.box.centre, drawn])


@dataclass
class SymmetricPart:
    """The symmetric part of a term, as ``theta`` times A_p = ``scale`` times ``matrix``.

    Attributes:
        theta: The term's theta divided by ``scale``, so that its peak over the samples is +1.
        matrix: The symmetric part of the term's matrix.
        sizes: The diagonal (n,) to which the rounding of ``matrix`` is relative.
        scale: The value of the term's theta that has the largest modulus at the samples.
        sources: The forms whose sum is the term's matrix, if they are known.
        is_semidefinite: Whether ``matrix`` is known to be semidefinite without a further proof.
    """

    theta: Expression
    matrix: Matrix
    sizes: np.ndarray
    scale: float
    sources: list[SourceForm]
    is_semidefinite: bool

    @classmethod
    def of(cls, product: InnerProduct, term: AffineTerm, scale: float) -> "SymmetricPart":
        """Return the symmetric part of the ``term``. Collective."""
        matrix = term.form.free.symmetric_part()
        return cls(
            theta=times(number(1 / scale), term.theta),
            matrix=matrix,
            # The symmetric part of a skew term is all rounding, of the size of the term itself.
            sizes=np.maximum(product.majorant(matrix), product.majorant(term.form.free)),
            scale=scale,
            sources=term.sources,
            is_semidefinite=term.is_semidefinite,
        )

    def signed(self, sign: float = 1.0) -> SymmetricMatrix:
        """Return ``sign`` times A_p."""
        return SymmetricMatrix(self.matrix * (sign * self.scale), abs(self.scale) * self.sizes)


class ConstraintSearch:
    """What has been proved so far about the Rayleigh quotients of some terms. Collective.

    At the start that is only Gershgorin's range for each quotient.

    Args:
        problem: Gives the inner product, the box and the tuning.
        terms: The terms whose sum is the operator, or lies below it.
        pointwise: If given, its multiple l(mu) is a factor of the first theta.

    Attributes:
        samples: The m parameter values at which the bound is judged, shape (m, S).
        parts: The P symmetric parts.
        thetas: The thetas of the parts at the samples, shape (m, P).
        lower: A lower bound of each quotient, shape (P,).
        upper: An upper bound of each quotient, shape (P,).
        central_operator: The sum of the parts at the centre of the box.
        is_significant: Marks the parts (P,) whose first range is not negligible. The others are
            skew, up to quadrature.
        is_rigorous: Whether all of these numbers and all constraints are proved.
    """

    def __init__(
        self,
        problem: StabilityProblem,
        terms: list[AffineTerm],
        pointwise: PointwiseBound | None = None,
    ) -> None:
        product = problem.product
        self.product = product
        self.box: Box = problem.box
        self.tuning = problem.tuning
        self.economy = problem.economy
        self.samples = search_samples(problem)
        scales = _peak_thetas(terms, self.box, self.samples)
        self.parts = [SymmetricPart.of(product, term, scale) for term, scale in zip(terms, scales)]
        self.thetas = Program.of([part.theta for part in self.parts])(self.samples)
        if pointwise:  # The centre keeps l = 1, where the terms add up to the operator itself.
            self.thetas[1:, 0] *= pointwise(self.samples[1:])[0]
        self.lower = np.array([product.gershgorin_bound(p.signed(1).matrix) for p in self.parts])
        self.upper = np.array([-product.gershgorin_bound(p.signed(-1).matrix) for p in self.parts])
        self.central_operator = self.operator(self.thetas[CENTRE])
        self.is_significant = np.maximum(-self.lower, self.upper) > self._negligible_range()
        self.is_rigorous = product.risk < 1
        self._earlier_proofs = problem.earlier_proofs
        self._term_matrices = [term.form.free for term in terms]
        self._pointwise = pointwise
        self._points: list[np.ndarray] = []
        self._values: list[float] = []

    @property
    def constraint_count(self) -> int:
        """The number of thetas at which the constant has been bounded."""
        return len(self._values)

    def _negligible_range(self) -> float:
        product = self.product
        operator_size = product.scaled_row_sum(self.central_operator.matrix)
        relative_size = operator_size / product.scaled_row_sum(product.matrix)
        return self.tuning.coercivity.negligible_range * relative_size

    def operator(self, thetas: np.ndarray) -> SymmetricMatrix:
        """Return the sum of the parts with these ``thetas`` (P,)."""
        weights = thetas * [part.scale for part in self.parts]
        matrix = linear_combination(weights, [part.matrix for part in self.parts])
        matrix.asymmetry = 0.0  # It is a sum of symmetric matrices, so this need not be measured.
        sizes = linear_combination(abs(weights), [part.sizes for part in self.parts])
        return SymmetricMatrix(matrix, sizes)

    def rounding_of(self, p: int) -> float:
        """Return how far rounding can move the quotient y_p."""
        part = self.parts[p]
        return (
            4 * self.product.allowance * abs(part.scale) * self.product.diagonal_ratio(part.sizes)
        )

    def rayleigh_quotients(self, vector: np.ndarray) -> np.ndarray:
        """Return the quotients y (P,) of the ``vector`` (n, 1)."""
        energies = [part.scale * np.sum(vector * (part.matrix @ vector)) for part in self.parts]
        return global_sum(self.product.comm, energies) / self.product.norms(vector)[0] ** 2

    def extreme_dof_quotients(self) -> np.ndarray:
        """Return the quotients (2 P, P) of some unit vectors: those of the dofs at which a part's
        diagonal is largest or least beside that of the inner product."""
        product = self.product
        diagonal = product.matrix.diagonal()
        of_dofs = np.array([part.scale * part.matrix.diagonal() / diagonal for part in self.parts])
        noise = _TIE_BREAK * product.dofs.noise(1)[:, 0]
        quotients = []
        for of_part, sign in itertools.product(of_dofs, (1, -1)):
            scores = sign * of_part + noise * global_max(product.comm, abs(of_part))
            best_here = [(scores.max(), of_dofs[:, scores.argmax()])] if len(scores) else []
            best_of_ranks = itertools.chain(*allgather(product.comm, best_here))
            quotients.append(max(best_of_ranks, key=lambda candidate: candidate[0])[1])
        return np.array(quotients)

    def describe_failure(self, sample: int) -> str:
        """Return words for the operator at a sample where it has no positive lower bound."""
        if is_shown_not_definite(self.product, self.operator(self.thetas[sample])):
            return "is not coercive"
        return "is singular, or too ill-conditioned to prove a bound,"

    def narrow_range(self, p: int, sign: float, bound: float) -> None:
        """Record that sign * y_p >= ``bound``, for the ``sign`` +1 or -1."""
        ends = self.lower if sign > 0 else self.upper
        ends[p] = sign * max(bound, sign * ends[p])

    def add_constraint(self, thetas: np.ndarray, value: float) -> None:
        """Record that the constant at the ``thetas`` (P,) is at least ``value``."""
        size = abs(thetas).max()
        self._points.append(thetas / size)
        self._values.append(value / size)

    def share_constraint(self, thetas: np.ndarray, value: float) -> None:
        """Leave a proved constraint to later searches that have these terms."""
        weights = thetas * [part.scale for part in self.parts]
        self._earlier_proofs.add(self._term_matrices, weights, value)

    def add_shared_constraints(self) -> None:
        """Add the constraints that earlier searches have left for these terms."""
        for weights, value in self._earlier_proofs.inequalities(self._term_matrices):
            self.add_constraint(weights / [part.scale for part in self.parts], value)

    def bound(self, stated: Expression | None = None) -> StabilityBound:
        """Return the bound from the constraints so far, with the user's ``stated`` one if given.

        The constraints are put in units in which the largest value is one. The bound is lowered by
        the distortion, which the norm of a residual is subject to.
        """
        unit = max(self._values)
        undistorted = 1 - self.product.distortion
        factor = number(unit * undistorted)
        return StabilityBound(
            thetas=Program.of([times(factor, part.theta) for part in self.parts]),
            stated=Program.of([times(number(undistorted), stated)] if stated else []),
            points=np.array(self._points),
            values=np.array(self._values) / unit,
            lower=self.lower / unit,
            upper=self.upper / unit,
            rests_on=StabilityEvidence.of(self.is_rigorous, is_stated=stated is not None),
            risk=self.product.risk if self.is_rigorous else 0.0,
            pointwise=self._pointwise,
        )

    def release(self) -> None:
        """Free the matrices that the search has made. It cannot be used after this."""
        self.parts.clear()
        del self.central_operator

    def bound_at_samples(self) -> np.ndarray:
        """Return the values (m,) of `bound` at the samples."""
        return self.bound()(self.samples)


def _peak_thetas(terms: list[AffineTerm], box: Box, samples: np.ndarray) -> np.ndarray:
    """Return the value of each theta that has the largest modulus, or one if all are zero."""
    table = Program.of([term.theta for term in terms]).evaluate_finite(samples, box.names)
    peaks = table[abs(table).argmax(axis=0), np.arange(len(terms))]
    return np.where(peaks == 0, 1.0, peaks)
