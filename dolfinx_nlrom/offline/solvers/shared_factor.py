"""A solver for distributed vectors, from a factor that each rank holds whole.

A distributed factor of a matrix that fits on one rank solves more slowly than a sequential one.
So the ranks share out right-hand sides, and not the factor.
"""

import copy
from typing import Protocol, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, allgather, alltoall
from .cholesky import SparseCholesky


class WholeFactor(Protocol):
    """A factor of a matrix A on one rank."""

    def solve(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return A^-1 ``vectors``, or A^-T ``vectors`` if ``transposed``. The shape is (N, k)."""


class SharedFactor:
    """A `LinearSolver` in which every rank has the whole ``factor`` of ``matrix``, and solves for
    some of the columns. Its solves are collective.
    """

    is_direct = True
    stops_at_negative_curvature = False

    def __init__(self, matrix: Matrix, factor: WholeFactor) -> None:
        self.comm = matrix.comm
        self.starts = matrix.starts
        self._factor = factor
        self._is_transposed = False
        self.proves_definite = isinstance(factor, SparseCholesky)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return A^-1 ``vectors``. The shape is (n, k)."""
        if self.comm.size == 1:
            return self._factor.solve(vectors, self._is_transposed)
        columns = _distribute_by_columns(self.comm, vectors)
        with agreed(self.comm):
            solutions = self._factor.solve(columns, self._is_transposed)
        return distribute_by_rows(self.comm, self.starts, solutions)

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        """Return `solve` of ``vectors``. A factor has nothing to gain from a tolerance."""
        return self.solve(vectors)

    def search_directions(self, residuals: np.ndarray, error: float) -> np.ndarray:
        """Return `solve` of ``residuals``."""
        return self.solve(residuals)

    def inverse_forms(self, rows: sp.csr_array) -> np.ndarray:
        """Return f^T A^-1 f for each of the sparse ``rows`` f (m, n), if this `proves_definite`."""
        assert isinstance(self._factor, SparseCholesky)
        comm = self.comm
        whole_rows = sp.hstack(allgather(comm, rows), "csr")
        share = np.array_split(np.arange(rows.shape[0]), comm.size)[comm.rank]
        return np.concatenate(allgather(comm, self._factor.inverse_forms(whole_rows[share])))

    def transposed(self) -> Self:
        """Return a solver for A^T, with the same factor."""
        transpose = copy.copy(self)
        transpose._is_transposed = not self._is_transposed
        return transpose

    def keep_for_next_call(self) -> None:
        """Do nothing, since a factor lasts until it is released."""

    def release(self) -> None:
        """Free the factor."""
        del self._factor

    def replicated(self) -> Self:
        """Return a solver for whole vectors (N, k) on this rank alone, with the same factor."""
        replica = copy.copy(self)
        replica.comm = MPI.COMM_SELF
        return replica


def _distribute_by_columns(comm: MPI.Comm, vectors: np.ndarray) -> np.ndarray:
    """Turn each rank's rows of ``vectors`` (n, k) into its share of whole columns. Collective."""
    return np.hstack(alltoall(comm, np.array_split(vectors.T, comm.size))).T


def distribute_by_rows(comm: MPI.Comm, starts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Turn each rank's whole ``columns`` (N, j) into each rank's rows of all of them. Collective.

    Rank r gets the rows from ``starts[r]`` to ``starts[r + 1]``. The columns come in the order of
    the ranks that held them.
    """
    if comm.size == 1:
        return columns
    return np.vstack(alltoall(comm, np.split(columns.T, starts[1:-1], axis=1))).T
