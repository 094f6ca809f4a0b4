"""Complex numbers as pairs of real ones.

Above this layer every vector and matrix is real. In a complex problem each dof has two rows, its
real and its imaginary part, so that x^T A y is the real part of the sesquilinear form. The
transpose is then the adjoint, and the symmetric part the Hermitian one.
"""

import numpy as np
import scipy.sparse as sp

from ..environment import COMPLEX_BUILD

SCALAR = np.complex128 if COMPLEX_BUILD else np.float64
# In the complex build, a power of a negative number leaves an imaginary part of a few roundings.
IMAGINARY_ROUNDING = 1e-12


def paired(values: np.ndarray) -> np.ndarray:
    """The complex ``values`` (n,) or (n, k) as real ones (2 n, ...), without a copy if possible."""
    return np.ascontiguousarray(values.T, np.complex128).view(np.float64).T


def unpaired(values: np.ndarray) -> np.ndarray:
    """The inverse of `paired`."""
    return np.ascontiguousarray(values.T).view(np.complex128).T


def times_i(values: np.ndarray) -> np.ndarray:
    """i times the `paired` ``values``."""
    return paired(1j * unpaired(values))


def paired_matrix(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """The real matrix that acts on `paired` vectors as the complex ``matrix`` does."""
    blocks = sp.csr_matrix(np.eye(2)), sp.csr_matrix([[0.0, -1.0], [1.0, 0.0]])
    parts = [sp.csr_matrix(part, copy=True) for part in (matrix.real, matrix.imag)]
    for part in parts:
        part.eliminate_zeros()
    return sp.kron(parts[0], blocks[0], "csr") + sp.kron(parts[1], blocks[1], "csr")


def unpaired_matrix(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """The inverse of `paired_matrix`."""
    return (matrix[::2] + 1j * matrix[1::2])[:, ::2]


def multiplication_matrix(factor: complex, rows: int) -> sp.csr_matrix:
    """The matrix that multiplies `paired` vectors of so many ``rows`` by ``factor``."""
    return paired_matrix(factor * sp.identity(rows // 2, np.complex128, "csr"))


def real_part(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """``values`` of a real problem. As in the real build, the root of a negative number is NaN.

    An imaginary part is rounding if it is tiny beside the largest value along ``axis``, along
    which all values have the same units.
    """
    if not np.iscomplexobj(values):
        return values
    sizes = abs(values).max(axis, initial=0, keepdims=True)
    return np.where(abs(values.imag) > IMAGINARY_ROUNDING * sizes, np.nan, values.real)
