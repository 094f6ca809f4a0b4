"""An inf-sup bound from anchors that use Brezzi's structure.

In a saddle point, a sign J for the equation of each field makes the symmetric part of every term
theta_q J A_q semidefinite. J is an isometry, so it changes no singular value. Those symmetric parts
then need no numerical range: `anchor_formula.py` bounds them by the contrast of their thetas. So a
few anchors serve any number of viscosities, and the box is cut only along the parameters of the
constraint.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...discrete.matrix import Matrix, linear_combination
from ...solvers.inner_product import InnerProduct
from ..kept_factor import Scaling
from ..result import StabilityResult
from ..stability_problem import StabilityProblem
from . import anchors
from .anchor_formula import AnchorFormula
from .anchored_operator import AnchoredOperator, box_samples, terms_as_written, theta_table
from .equation_factors import mutual_scaling
from .field_signs import SignedTerms, find_signs
from .field_structure import field_masks, has_penalised_constraint, with_balanced_fields
from .shared_terms import OperatorTerms, with_shared_terms

# The contrast divides by a theta. One that falls to this share of its peak counts as reaching zero,
# and its whole term gets a range.
_LEAST_THETA_SHARE = 1e-8


def from_saddle_point(problem: StabilityProblem) -> StabilityResult | None:
    """Return the bound from anchors of a saddle point, or None for another problem. Collective."""
    if not anchors.can_be_proved(problem):
        return None
    samples = box_samples(problem)
    operator = _as_saddle_point(problem, samples)
    if operator is None:
        return None
    operator = with_balanced_fields(operator, samples)
    return anchors.prove(problem, operator)


def from_penalised_constraint(problem: StabilityProblem) -> StabilityResult | None:
    """Return the bound of a saddle point that is coercive only through a penalty. Collective.

    Its coercivity constant is that of the penalty, and far below its inf-sup constant. The result
    is None for any other problem, and if a term would need a numerical range, since the anchors
    may then be many.
    """
    product = problem.product
    if not (problem.has_user_norm and product.solvers.is_direct and anchors.can_be_proved(problem)):
        return None
    samples = box_samples(problem)
    terms = _written_terms(problem, samples)
    if not has_penalised_constraint(product, terms.matrices, terms.table, problem.tuning.inf_sup):
        return None
    operator = _as_saddle_point(problem, samples)
    if operator is None or operator.varying_parts:
        return None
    result = anchors.prove(problem, operator)
    return None if result.notes else result


def _written_terms(problem: StabilityProblem, samples: np.ndarray) -> OperatorTerms:
    """Return the operator's terms before merging, with their thetas at the ``samples``."""
    terms = terms_as_written(problem)
    return OperatorTerms(
        thetas=[term.theta for term in terms],
        table=theta_table(problem.box, terms, samples),
        matrices=[term.form.free for term in terms],
        roundings=np.zeros(len(terms)),
    )


def _as_saddle_point(problem: StabilityProblem, samples: np.ndarray) -> AnchoredOperator | None:
    """Return the operator J A with its semidefinite parts taken out of the ranges, or None."""
    product, tuning = problem.product, problem.tuning.inf_sup
    masks = field_masks(product, tuning)
    if masks.shape[1] < 2:
        return None
    written = _written_terms(problem, samples)
    for terms in filter(None, [with_shared_terms(product, written, tuning), written]):
        for scaling, matrices in _scalings(product, masks, terms):
            signed = find_signs(product, masks, matrices, terms.table)
            if signed is not None:
                return _signed_operator(problem, terms, scaling, signed, samples)
    return None


def _scalings(
    product: InnerProduct, masks: np.ndarray, terms: OperatorTerms
) -> Iterator[tuple[Scaling, list[Matrix]]]:
    """Yield no scaling, and then one that makes the couplings mutual, each with its matrices."""
    yield Scaling(np.ones(len(masks)), np.ones(len(masks))), terms.matrices
    scaling = mutual_scaling(product, masks, linear_combination(terms.table[0], terms.matrices))
    if scaling is not None:
        yield scaling, [scaling.of(matrix) for matrix in terms.matrices]


def _signed_operator(
    problem: StabilityProblem,
    terms: OperatorTerms,
    scaling: Scaling,
    signed: SignedTerms,
    samples: np.ndarray,
) -> AnchoredOperator | None:
    """Give each of the ``signed`` terms its role, or return None if none is semidefinite."""
    product = problem.product
    sizes = abs(terms.table)
    avoids_zero = sizes.min(axis=0) > _LEAST_THETA_SHARE * sizes.max(axis=0)
    semidefinite = np.flatnonzero((signed.theta_signs != 0) & avoids_zero).tolist()
    if not semidefinite:
        return None
    varying_parts = dict(enumerate(signed.matrices))
    roundings = terms.roundings + signed.deviations
    for q in semidefinite:
        matrix = signed.matrices[q]
        varying_parts[q] = matrix - matrix.symmetric_part()
        if matrix.is_symmetric:  # Its skew part is only rounding, and needs no range.
            roundings[q] += product.diagonal_ratio(product.majorant(varying_parts.pop(q)))
    formula = AnchorFormula(
        thetas=terms.thetas,
        pivot=None,
        varying=list(varying_parts),
        semidefinite=semidefinite,
        signs=signed.theta_signs,
        roundings=roundings,
    )
    operator = AnchoredOperator.of(problem, signed.matrices, varying_parts, formula, samples)
    # The roundings are those of the scaled terms, and the factor that of the problem's own.
    scaling = scaling._replace(row_factors=signed.row_signs * scaling.row_factors)
    return replace(operator, matrices=terms.matrices, scaling=scaling)
