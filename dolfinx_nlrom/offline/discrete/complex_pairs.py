"""Complex numbers as pairs of real ones.

Above this layer every vector and matrix is real. In a complex problem each dof has two rows, its
real and its imaginary part, and each entry of a matrix becomes a block::

    x + i y  ->  | x |            a + i b  ->  | a  -b |
                 | y |                         | b   a |

Then v^T A u is the real part of the sesquilinear form. The transpose is the adjoint, and the
symmetric part is the Hermitian one.
"""

import numpy as np
import scipy.sparse as sp

from ..environment import COMPLEX_BUILD

# The type of the numbers in DOLFINx's Functions and matrices.
SCALAR = np.complex128 if COMPLEX_BUILD else np.float64
# In the complex build, a power of a negative number leaves an imaginary part of a few roundings.
# Up to this share of the real values, a real problem's imaginary part is taken for that.
IMAGINARY_ROUNDING = 1e-12


def paired(values: np.ndarray) -> np.ndarray:
    """Return complex ``values`` (n, ...) as real ones (2 n, ...), without a copy if possible.

    Example:
        >>> paired(np.array([1 + 2j, 3 + 4j]))
        array([1., 2., 3., 4.])
    """
    return np.ascontiguousarray(values.T, np.complex128).view(np.float64).T


def unpaired(values: np.ndarray) -> np.ndarray:
    """Return `paired` ``values`` (2 n, ...) as complex ones (n, ...)."""
    return np.ascontiguousarray(values.T).view(np.complex128).T


def times_i(values: np.ndarray) -> np.ndarray:
    """Multiply `paired` ``values`` by the imaginary unit."""
    return paired(1j * unpaired(values))


def paired_matrix(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return the real matrix that acts on `paired` vectors as the complex ``matrix`` does."""
    real = sp.csr_matrix(matrix.real, copy=True)
    real.eliminate_zeros()
    imaginary = sp.csr_matrix(matrix.imag, copy=True)
    imaginary.eliminate_zeros()
    block_of_one = sp.csr_matrix(np.eye(2))
    block_of_i = sp.csr_matrix([[0.0, -1.0], [1.0, 0.0]])
    return sp.kron(real, block_of_one, "csr") + sp.kron(imaginary, block_of_i, "csr")


def unpaired_matrix(matrix: sp.csr_matrix) -> sp.csr_matrix:
    """Return the complex matrix of which ``matrix`` is the `paired_matrix`."""
    return (matrix[::2] + 1j * matrix[1::2])[:, ::2]


def multiplication_matrix(factor: complex, rows: int) -> sp.csr_matrix:
    """Return the matrix (``rows``, ``rows``) that multiplies a `paired` vector by ``factor``."""
    return paired_matrix(factor * sp.identity(rows // 2, np.complex128, "csr"))


def real_part(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the ``values`` of a real problem as the real build would have computed them.

    An imaginary part is rounding, and is dropped, if it is at most `IMAGINARY_ROUNDING` of the
    largest value along ``axis``. All values along that axis must have the same units. A larger one
    gives NaN, as the root of a negative number does in the real build.
    """
    if not np.iscomplexobj(values):
        return values
    sizes = abs(values).max(axis, initial=0, keepdims=True)
    return np.where(abs(values.imag) > IMAGINARY_ROUNDING * sizes, np.nan, values.real)
