"""The test for a definite matrix in the complex build, in which MUMPS gives no inertia.

A Hermitian matrix is positive definite exactly if Gaussian elimination with pivots from the
diagonal meets only positive ones. SuperLU can be made to eliminate in that way.
"""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from ..discrete.complex_pairs import unpaired_matrix
from ..discrete.matrix import ROUNDING
from .factor import to_sequential_petsc

# A matrix with more rows is ordered by nested dissection, and a smaller one by minimum degree.
_ROWS_FOR_NESTED_DISSECTION = 2000


def has_positive_pivots(matrix: sp.csr_matrix, is_complex: bool) -> bool:
    """Return whether the symmetric ``matrix``, which this rank holds whole, is positive definite.

    If ``is_complex``, it is the real form of a Hermitian matrix, with two rows for each dof.
    """
    if is_complex:
        matrix = _without_imaginary_rounding(unpaired_matrix(matrix))
    ordering = "MMD_AT_PLUS_A"
    if PETSc.Sys.hasExternalPackage("metis") and matrix.shape[0] > _ROWS_FOR_NESTED_DISSECTION:
        order = to_sequential_petsc(matrix).getOrdering("metisnd")[0].getIndices()
        matrix = matrix[order][:, order]
        ordering = "NATURAL"
    try:
        factor = splu(
            matrix.tocsc(),
            permc_spec=ordering,
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError:  # The matrix is singular.
        return False
    are_pivots_diagonal = np.array_equal(factor.perm_r, factor.perm_c)
    return are_pivots_diagonal and bool((factor.U.diagonal().real > 0).all())


def _without_imaginary_rounding(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return the real part of ``matrix`` if its imaginary part is rounding, and else the matrix.

    So little is within the slack of a proof, and real arithmetic is three times as fast.
    """
    scales = np.sqrt(matrix.diagonal().real)
    if (abs(matrix.imag) @ (1 / scales) <= 2 * ROUNDING * scales).all():
        return sp.csr_matrix(matrix.real, copy=True)
    return matrix
