"""An operator as a proof from anchors takes it, and its factorisation at an anchor."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.cuts import cell_middle
from ....parameters.expressions import Expression, Program
from ...affine.terms import AffineTerm
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import agreed, broadcast
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import SolverError
from .. import advice
from ..kept_factor import KeptFactor, Scaling
from ..stability_problem import StabilityProblem
from ..tuning import InfSupTuning
from .anchor_formula import AnchorFormula, as_expressions
from .contrast import largest_ratio, point_of_least_contrast
from .numerical_ranges import RangeEnclosure, VaryingTerm

# The number of places that are tried for an anchor, since the operator may be singular at one.
CANDIDATE_COUNT = 3
# The seed of the random start at an anchor that only guides a choice, and enters no proof.
TRIAL_SEED = 900
# An operator is singular if its least singular value is below this share of its rounding.
_SINGULAR_SHARE = 0.01


def anchor_candidates(box: Box, samples: np.ndarray) -> np.ndarray:
    """Return the places (3, S) to try for the anchor of ``box``, from the best.

    They are its middle, if the constraint allows that, and some of the ``samples`` (m, S) in it at
    growing distances from the middle.
    """
    middle = cell_middle(box)[None]
    widths = box.upper - box.lower + 1e-300
    distances = np.sum(((samples - middle) / widths) ** 2, axis=1)
    by_distance = samples[np.argsort(distances, kind="stable")]
    others = by_distance[[0, len(samples) // 4, len(samples) // 2]]
    return np.vstack([middle[box.allows(middle)], others])[:CANDIDATE_COUNT]


def box_samples(problem: StabilityProblem) -> np.ndarray:
    """Return parameter values (m, S) from the whole box. The first are its `anchor_candidates`."""
    count = problem.tuning.inf_sup.sample_count
    drawn = sampling.draw(problem.box, count, np.random.default_rng(0))
    return np.vstack([anchor_candidates(problem.box, drawn), drawn])


def theta_table(box: Box, terms: list[AffineTerm], samples: np.ndarray) -> np.ndarray:
    """Return the thetas (m, Q) of the Q ``terms`` at the ``samples`` (m, S) of the ``box``."""
    return Program.of([term.theta for term in terms]).evaluate_finite(samples, box.names)


def terms_as_written(problem: StabilityProblem) -> list[AffineTerm]:
    """Return the terms in which to look for signs: those before merging, which can hide them.

    An operator with interpolated parts has only its final terms.
    """
    operator = problem.operator
    return operator.terms if operator.non_affine else operator.split_terms


class FactoredAnchor(NamedTuple):
    """The ``point`` (S,) of an anchor, and the ``enclosure`` that holds its factor."""

    point: np.ndarray
    enclosure: RangeEnclosure


@dataclass(frozen=True, eq=False)
class AnchoredOperator:
    """The matrices of an operator's terms, and their roles in the bound.

    Attributes:
        product: The inner product.
        box: The parameter box.
        matrices: The matrix A_q of each term.
        varying_parts: The part of the scaled A_q that needs a numerical range, by the index q.
        formula: The roles of the terms.
        tuning: How much work to spend.
        scaling: The factors of the fields in the operator that the proof is for, or None if that
            is the problem's own.
        factor: The factor at the latest anchor.
    """

    product: InnerProduct
    box: Box
    matrices: list[Matrix]
    varying_parts: dict[int, Matrix]
    formula: AnchorFormula
    tuning: InfSupTuning
    scaling: Scaling | None = None
    factor: KeptFactor = field(default_factory=KeptFactor)

    @classmethod
    def without_structure(
        cls, problem: StabilityProblem, samples: np.ndarray
    ) -> "AnchoredOperator":
        """Return the operator in which every term but the pivot has a range. Collective."""
        terms = problem.operator.terms
        matrices = [term.form.free for term in terms]
        formula = AnchorFormula(
            thetas=[term.theta for term in terms],
            pivot=None,
            varying=list(range(len(terms))),
            semidefinite=[],
            signs=np.zeros(len(terms)),
            roundings=np.zeros(len(terms)),
        )
        return cls.of(problem, matrices, dict(enumerate(matrices)), formula, samples)

    @classmethod
    def of(
        cls,
        problem: StabilityProblem,
        matrices: list[Matrix],
        varying_parts: dict[int, Matrix],
        formula: AnchorFormula,
        samples: np.ndarray,
    ) -> "AnchoredOperator":
        """Return the operator, once its ``formula`` has a pivot and the rounding of assembly.

        The pivot is the largest of the ``varying_parts`` whose theta has one sign at all the
        ``samples``. Its delta is zero, so it needs no range. Collective.
        """
        product = problem.product
        thetas = Program.of(formula.thetas).evaluate_finite(samples, problem.box.names)
        keeps_sign = (np.sign(thetas) * np.sign(thetas[0]) > 0).all(axis=0)
        sizes = {
            q: abs(thetas[0, q]) * product.scaled_row_sum(part)
            for q, part in varying_parts.items()
            if keeps_sign[q]
        }
        pivot = broadcast(product.comm, max(sizes, key=lambda q: sizes[q], default=None))
        varying_parts = {q: part for q, part in varying_parts.items() if q != pivot}
        roundings = formula.roundings + [product.singular_value_rounding(A) for A in matrices]
        return cls(
            product=product,
            box=problem.box,
            matrices=matrices,
            varying_parts=varying_parts,
            formula=replace(formula, pivot=pivot, varying=list(varying_parts), roundings=roundings),
            tuning=problem.tuning.inf_sup,
        )

    @cached_property
    def axes(self) -> list[int]:
        """The indices of the parameters that the operator depends on. No others are cut."""
        program = Program.of(self.formula.thetas)
        return sorted(program.parameters_read_by(len(program)))

    def thetas_at(self, point: np.ndarray) -> np.ndarray:
        """Return the thetas (Q,) at the parameter values ``point`` (S,)."""
        return Program.of(self.formula.thetas).evaluate_finite(point[None], self.box.names)[0]

    def anchor_thetas(self, point: np.ndarray) -> list[Expression]:
        """Return the theta0 of an anchor at ``point`` (S,), as `AnchorFormula` takes them."""
        return as_expressions(self.thetas_at(point))

    def candidates_in(self, cell: Box, samples: np.ndarray) -> np.ndarray:
        """Return the `anchor_candidates` of a ``cell``, which has these ``samples`` (m, S).

        In a saddle point, a place of much less contrast than the middle comes before them.
        """
        candidates = anchor_candidates(cell, samples)
        if not self.formula.semidefinite:
            return candidates
        best = point_of_least_contrast(self.formula, cell, samples, candidates[0])
        before, after = (largest_ratio(self.formula, samples, at) for at in (candidates[0], best))
        if self.tuning.cover.least_gain_of_a_move * after >= before:
            return candidates
        return np.vstack([best, candidates[:-1]])

    def factor_anchor(
        self,
        candidates: np.ndarray,
        seed: int,
        terms_at: Callable[[np.ndarray], list[VaryingTerm]] = lambda _: [],
    ) -> FactoredAnchor:
        """Factor the operator at the first of the ``candidates`` where it is regular. Collective.

        The result's enclosure can make steps until the next anchor is factored.

        Args:
            candidates: Parameter values, shape (m, S).
            seed: The seed of the random start.
            terms_at: Gives the terms whose ranges are needed, for the point of an anchor.

        Raises:
            ValueError: If the operator is singular at all candidates.
        """
        for point in candidates:
            thetas = self.thetas_at(point)
            try:
                with agreed(self.product.comm):
                    matrix = linear_combination(thetas, self.matrices)
                    inverse = self.factor.inverse_at(point, self.product, matrix, self.scaling)
                    enclosure = RangeEnclosure(inverse, terms_at(point), seed, self.tuning.ranges)
                    while len(enclosure) < self.tuning.ranges.first_steps:
                        enclosure.refine()
            except SolverError:
                # Only the failure of the default solver shows that the operator is singular.
                if self.product.solvers.options:
                    raise
                continue
            if enclosure.observed.sigma > (_SINGULAR_SHARE * abs(thetas)) @ self.formula.roundings:
                return FactoredAnchor(point, enclosure)
        raise self._singular_error(candidates[0])

    def _singular_error(self, point: np.ndarray) -> ValueError:
        matrix = linear_combination(self.thetas_at(point), self.matrices)
        return ValueError(
            f"The problem is singular at {self.box.describe(point)} to within rounding, and at "
            "all other values that were tried. "
            + advice.on_singular_operator(self.product.dofs, matrix)
        )
