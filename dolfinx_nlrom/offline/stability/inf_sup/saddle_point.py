"""An inf-sup bound from anchors that use Brezzi's structure.

In a saddle point, a sign J for the equation of each field makes the symmetric part of every term
theta_q J A_q semidefinite. J is an isometry, so it changes no singular value. Those symmetric parts
then need no numerical range: `anchor_formula.py` bounds them by the contrast of their thetas. So a
few anchors serve any number of viscosities, and the box is cut only along the parameters of the
constraint.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...discrete.matrix import Matrix
from ...solvers.inner_product import InnerProduct
from ..definiteness import SymmetricMatrix, is_at_least
from ..result import StabilityResult
from ..stability_problem import StabilityProblem
from . import anchors
from .anchor_formula import AnchorFormula
from .anchored_operator import AnchoredOperator, box_samples, terms_as_written, theta_table
from .field_structure import field_masks, with_balanced_fields

# A symmetric part counts as zero, or as semidefinite, to within so many roundings of its term.
_ROUNDINGS = 16
# The contrast divides by a theta. One that falls to this share of its peak counts as reaching zero,
# and its whole term gets a range.
_LEAST_THETA_SHARE = 1e-8


class _SignedTerms(NamedTuple):
    """Signs of the fields that make the symmetric part of each of Q terms semidefinite.

    Attributes:
        J: The diagonal matrix of the signs.
        theta_signs: The sign of each theta, or zero for a term that J makes skew, shape (Q,).
        deviations: How far each term may be from semidefinite or skew, in the norm, shape (Q,).
    """

    J: sp.csr_matrix
    theta_signs: np.ndarray
    deviations: np.ndarray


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


def _as_saddle_point(problem: StabilityProblem, samples: np.ndarray) -> AnchoredOperator | None:
    """Return the operator J A with its semidefinite parts taken out of the ranges, or None."""
    product = problem.product
    terms = terms_as_written(problem)
    thetas = theta_table(problem.box, terms, samples)
    signed = _find_signs(problem, [term.form.free for term in terms], thetas)
    if signed is None:
        return None
    avoids_zero = abs(thetas).min(axis=0) > _LEAST_THETA_SHARE * abs(thetas).max(axis=0)
    semidefinite = np.flatnonzero((signed.theta_signs != 0) & avoids_zero).tolist()
    if not semidefinite:
        return None
    matrices = [term.form.free.premultiplied(signed.J) for term in terms]
    varying_parts = dict(enumerate(matrices))
    roundings = signed.deviations
    for q in semidefinite:
        varying_parts[q] = matrices[q] - matrices[q].symmetric_part()
        if matrices[q].is_symmetric:  # Its skew part is only rounding, and needs no range.
            roundings[q] += product.diagonal_ratio(product.majorant(varying_parts.pop(q)))
    formula = AnchorFormula(
        thetas=[term.theta for term in terms],
        pivot=None,
        varying=list(varying_parts),
        semidefinite=semidefinite,
        signs=signed.theta_signs,
        roundings=roundings,
    )
    return AnchoredOperator.of(problem, matrices, varying_parts, formula, samples)


def _find_signs(
    problem: StabilityProblem, matrices: list[Matrix], thetas: np.ndarray
) -> _SignedTerms | None:
    """Try all signs of the fields, for terms with these ``matrices`` and ``thetas`` (m, Q)."""
    masks = field_masks(problem.product, problem.tuning.inf_sup)
    if masks.shape[1] < 2:
        return None
    never_negative = thetas.min(axis=0) >= 0
    never_positive = thetas.max(axis=0) <= 0
    theta_signs = np.where(never_negative, 1.0, np.where(never_positive, -1.0, 0.0))
    for field_signs in itertools.product([1.0, -1.0], repeat=masks.shape[1]):
        J = sp.diags(masks @ np.array(field_signs), format="csr")
        signed = _prove_semidefinite(problem.product, matrices, theta_signs, J)
        if signed is not None:
            return signed
    return None


def _prove_semidefinite(
    product: InnerProduct, matrices: list[Matrix], theta_signs: np.ndarray, J: sp.csr_matrix
) -> _SignedTerms | None:
    """Prove each theta_q J A_q skew or semidefinite, or return None at the first that is neither.

    ``theta_signs`` (Q,) is zero for a theta that changes its sign, whose term has to be skew.
    """
    theta_signs = theta_signs.copy()
    deviations = np.zeros(len(matrices))
    for q, matrix in enumerate(matrices):
        symmetric = matrix.premultiplied(J).symmetric_part()
        size = product.diagonal_ratio(product.majorant(symmetric))
        if size <= _ROUNDINGS * product.singular_value_rounding(matrix):
            theta_signs[q] = 0
            deviations[q] = size
            continue
        if not theta_signs[q]:
            return None
        sizes = np.maximum(product.majorant(matrix), product.majorant(matrix.transpose_or_self()))
        deviation = _ROUNDINGS * product.allowance * product.diagonal_ratio(sizes)
        symmetric = symmetric * theta_signs[q]
        if not is_at_least(product, SymmetricMatrix(symmetric, sizes), -deviation, may_solve=True):
            return None
        deviations[q] = deviation
    return _SignedTerms(J, theta_signs, deviations)
