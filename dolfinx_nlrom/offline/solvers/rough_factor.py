"""A Cholesky factor in single precision, for solves that need only a few digits.

It takes half the time and half the memory of one in double precision. Single precision has a short
range, and numbers that underflow are slow. So the diagonal of the matrix and the peak of each load
are scaled to fixed large numbers, which leaves most of the range to the entries that decay.
"""

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..discrete.parallel import global_any
from .assembly_tree import AssemblyTree
from .cholesky import SparseCholesky, factorize

# The factor has entries up to 2^50, and a solution those near 2^-15 times the condition number.
_DIAGONAL = 2.0**100
_PEAK_LOAD = 2.0**85


class RoughFactor:
    """Solves with A by the ``factor`` of S A S, where S is the diagonal matrix of ``scales``."""

    def __init__(self, factor: SparseCholesky, scales: np.ndarray) -> None:
        self._factor = factor
        self._scales = scales[:, None]

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return roughly A^-1 ``vectors`` (N, k), which is A^-T ``vectors`` too."""
        loads = vectors * self._scales
        peaks = np.maximum(loads.max(axis=0), -loads.min(axis=0))
        units = np.where(peaks > 0, peaks / _PEAK_LOAD, 1.0)
        loads /= units
        solutions = self._factor.solve(loads)
        solutions *= units
        solutions *= self._scales
        return solutions


def factorize_roughly(
    tree: AssemblyTree, matrix: sp.csr_matrix, comm: MPI.Comm, tolerance: float
) -> RoughFactor | None:
    """Return a factor of ``matrix`` in single precision, or None if that is too short. Collective.

    The factor is refused at a pivot that is not positive, or if its relative error in the energy
    norm is above ``tolerance``. The arguments are as for `factorize`, with a positive diagonal.
    """
    scales = np.sqrt(_DIAGONAL) / np.sqrt(matrix.diagonal())
    entries = scales[matrix.indices]
    entries *= matrix.data
    entries *= np.repeat(scales, np.diff(matrix.indptr))
    with np.errstate(over="ignore"):  # An entry that overflows makes a bad pivot.
        single = entries.astype(np.float32)
    factor = factorize(tree, sp.csr_matrix((single, matrix.indices, matrix.indptr)), comm)
    if factor is None:
        return None
    rough = RoughFactor(factor, scales)
    return None if global_any(comm, not _energy_error(rough, matrix) <= tolerance) else rough


def _energy_error(factor: RoughFactor, matrix: sp.csr_matrix) -> float:
    """Estimate the relative error of the ``factor`` on the lowest modes, where it is largest."""
    diagonal = matrix.diagonal()[:, None]
    smooth = factor.solve(np.sqrt(diagonal))
    load = diagonal * smooth
    solution = factor.solve(load)
    residual = load - matrix @ solution
    return float(np.sqrt(abs(np.vdot(residual, factor.solve(residual)) / np.vdot(load, solution))))
