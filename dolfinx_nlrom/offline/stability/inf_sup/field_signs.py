"""The search for signs of the fields that show a saddle point.

J is the diagonal matrix with one sign for the equation of each field. It is sought such that the
symmetric part of every term theta_q J A_q is semidefinite. Wrong signs nearly always show in a
principal minor of order one or two. So those are examined for all terms, before any is factored.

All functions are collective. n is the number of this rank's free dofs, and Q that of the terms.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....common.progress import progress_bar
from ...discrete.matrix import Matrix
from ...discrete.parallel import global_any
from ...solvers.inner_product import InnerProduct
from ..definiteness import SymmetricMatrix, is_at_least, semidefinite_bound

# A symmetric part counts as zero, or as semidefinite, to within so many roundings of its term.
_ROUNDINGS = 16


class SignedTerms(NamedTuple):
    """Signs of the fields that make the symmetric part of each term semidefinite.

    Attributes:
        row_signs: The diagonal of J, shape (n,).
        matrices: The J A_q.
        theta_signs: The sign of each theta, or zero for a term that J makes skew, shape (Q,).
        deviations: How far each term may be from semidefinite or skew, in the norm, shape (Q,).
    """

    row_signs: np.ndarray
    matrices: list[Matrix]
    theta_signs: np.ndarray
    deviations: np.ndarray


class _Term(NamedTuple):
    """A term of the operator, with what does not depend on the signs of the fields.

    Attributes:
        matrix: The matrix A.
        theta_sign: The sign of its theta, or zero if that changes. The term then has to be skew.
        sizes: The sizes (n,) to which the rounding of its symmetric part is relative.
        deviation: The symmetric part counts as semidefinite if it is above minus this times M.
        shift: A diagonal (n,) that is below ``deviation`` times M.
    """

    matrix: Matrix
    theta_sign: float
    sizes: np.ndarray
    deviation: float
    shift: np.ndarray

    @classmethod
    def of(cls, product: InnerProduct, matrix: Matrix, thetas: np.ndarray) -> "_Term":
        """Return the term with this ``matrix``, whose theta takes the values ``thetas`` (m,)."""
        theta_sign = 1.0 if thetas.min() >= 0 else -1.0 if thetas.max() <= 0 else 0.0
        sizes = np.maximum(product.majorant(matrix), product.majorant(matrix.transpose_or_self()))
        deviation = _ROUNDINGS * product.allowance * product.diagonal_ratio(sizes)
        return cls(matrix, theta_sign, sizes, deviation, deviation * product.minorant)

    def has_negative_diagonal(self, row_signs: np.ndarray) -> bool:
        """Return whether theta J A has a diagonal entry that is negative beyond rounding."""
        diagonal = self.theta_sign * row_signs * self.matrix.diagonal()
        return global_any(self.matrix.comm, diagonal < -self.shift)


def find_signs(
    product: InnerProduct, masks: np.ndarray, matrices: list[Matrix], thetas: np.ndarray
) -> SignedTerms | None:
    """Return the first signs that are proved to serve, or None if none are.

    Args:
        product: The inner product.
        masks: Which free dofs each field has, shape (n, fields).
        matrices: The A_q.
        thetas: Their thetas at m samples, shape (m, Q).
    """
    terms = [_Term.of(product, matrix, column) for matrix, column in zip(matrices, thetas.T)]
    for field_signs in itertools.product([1.0, -1.0], repeat=masks.shape[1]):
        row_signs = masks @ np.array(field_signs)
        if any(term.has_negative_diagonal(row_signs) for term in terms):
            continue
        signed = _prove_signs(product, terms, row_signs)
        if signed is not None:
            return signed
    return None


def _prove_signs(
    product: InnerProduct, terms: list[_Term], row_signs: np.ndarray
) -> SignedTerms | None:
    """Prove each theta_q J A_q skew or semidefinite, or return None if one is neither."""
    J = sp.diags(row_signs, format="csr")
    matrices = []
    theta_signs = np.zeros(len(terms))
    deviations = np.zeros(len(terms))
    to_prove = []
    for q, term in enumerate(terms):
        matrices.append(term.matrix.premultiplied(J))
        symmetric = matrices[q].symmetric_part()
        size = product.diagonal_ratio(product.majorant(symmetric))
        if size <= _ROUNDINGS * product.singular_value_rounding(term.matrix):
            deviations[q] = size
            continue
        symmetric = symmetric * term.theta_sign
        if not term.theta_sign or _has_negative_minor(symmetric, term.shift):
            return None
        theta_signs[q] = term.theta_sign
        to_prove.append((q, symmetric))
    with progress_bar("signs of the terms", len(to_prove), product.comm.rank) as bar:
        for q, symmetric in to_prove:
            bound = _lower_bound(product, terms[q], symmetric)
            if bound is None:
                return None
            deviations[q] = max(terms[q].deviation, -bound)
            bar.update()
    return SignedTerms(row_signs, matrices, theta_signs, deviations)


def _has_negative_minor(symmetric: Matrix, shift: np.ndarray) -> bool:
    """Return whether S + diag(``shift``) has S_ij^2 > S_ii S_jj in an entry of the ``symmetric`` S.

    It does if a constraint has the wrong sign, and so couples a field that has no diagonal.
    """
    scaled = symmetric.diagonally_scaled((abs(symmetric.diagonal()) + 2 * shift) ** -0.5)
    entries = np.concatenate([scaled.local_block.data, scaled.remote_block.data])
    return global_any(symmetric.comm, abs(entries) > 1)


def _lower_bound(product: InnerProduct, term: _Term, symmetric: Matrix) -> float | None:
    """Return a bound of the spectrum of the ``symmetric`` part that is about zero, or None."""
    A = SymmetricMatrix(symmetric, term.sizes)
    if product.solvers.factor_fits:
        return semidefinite_bound(product, A, sources=[])
    return -term.deviation if is_at_least(product, A, -term.deviation, may_solve=True) else None
