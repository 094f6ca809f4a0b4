"""A square sparse matrix distributed by rows.

It is held in SciPy and not in PETSc, because a problem keeps its matrices for life, and the
garbage collector cannot destroy distributed PETSc objects. `rectangular_matrix` has its layout in a
local and a remote block, and its products with vectors.

In shapes, n is the number of rows on this rank, N that on all ranks, and k a number of vectors.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol, Self, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from . import csr_blocks
from .parallel import allgather, gather, global_any, global_max, global_sum
from .rectangular_matrix import RectangularMatrix

ROUNDING = float(np.finfo(float).eps)
# A matrix counts as symmetric if it differs from its transpose by at most this share of each row.
SYMMETRY_TOLERANCE = 64 * ROUNDING
# Up to this asymmetry a matrix stands in for its own transpose.
_NEGLIGIBLE_ASYMMETRY = 2 * ROUNDING
# A matrix counts as a multiple of another if they differ by at most this share of each row.
_MULTIPLE_TOLERANCE = 64 * ROUNDING
# Their diagonals are compared first, to this share, which is cheap and rules out most pairs.
_DIAGONAL_TOLERANCE = 1e-12
# The size that stands in for that of an empty row, in a denominator.
TINY_SIZE = 1e-290


class Matrix(RectangularMatrix):
    """A real square matrix, of which rank r has the rows from ``starts[r]`` to ``starts[r + 1]``.

    Sums, differences, multiples and ``abs`` work entry by entry, and do not communicate. Matrices
    share arrays and keep their sizes, so none may be changed once it has been used.

    Attributes:
        comm: The communicator.
        starts: The result of `row_starts`, shape (ranks + 1,).
        local_block: This rank's rows in the columns of the same indices, shape (n, n).
        remote_block: The rest of its rows, with global column indices, shape (n, N).
        scales: A positive scale for each of its rows and for the column of that index, shape (n,).
            Entries are compared only after division by both scales: see `scaling`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        starts: np.ndarray,
        local_block: sp.csr_matrix,
        remote_block: sp.csr_matrix,
        scales: np.ndarray,
    ) -> None:
        super().__init__(comm, starts, local_block, remote_block)
        self.starts = starts
        self.scales = scales
        # The last result of `majorant`, and the scales that it was for.
        self._majorant = np.empty(0)
        self._majorant_scales: np.ndarray | None = None

    @classmethod
    def from_rows(
        cls,
        comm: MPI.Comm,
        starts: np.ndarray,
        rows: sp.csr_matrix,
        ghosts: np.ndarray,
        scales: np.ndarray,
    ) -> "Matrix":
        """Make a matrix from this rank's ``rows`` in DOLFINx's layout.

        Their first n columns are the local block. The others have the global indices ``ghosts``.
        The matrix takes over the arrays of ``rows``, which must not be used again.
        """
        rows.sort_indices()
        n = rows.shape[0]
        remote_shape = (n, starts[-1])
        if rows.shape[1] == n:
            return cls(comm, starts, rows, sp.csr_matrix(remote_shape), scales)
        local_block, rest = csr_blocks.split_columns(rows, n)
        remote_block = sp.csr_matrix((rest.data, ghosts[rest.indices], rest.indptr), remote_shape)
        remote_block.sort_indices()
        return cls(comm, starts, local_block, remote_block, scales)

    def _with_blocks(self, local_block: sp.csr_matrix, remote_block: sp.csr_matrix) -> "Matrix":
        """Return a matrix with the same distribution and scales, and other entries."""
        return Matrix(self.comm, self.starts, local_block, remote_block, self.scales)

    # The entries

    @property
    def size(self) -> int:
        """The number N of rows on all ranks."""
        return int(self.starts[-1])

    def diagonal(self) -> np.ndarray:
        """Return this rank's diagonal entries, shape (n,)."""
        return self.local_block.diagonal()

    def owned_rows(self) -> sp.csr_matrix:
        """Return this rank's rows with global column indices, shape (n, N)."""
        local = self.local_block
        if self.comm.size == 1:
            return local
        columns = local.indices + int(self.starts[self.comm.rank])
        shifted = sp.csr_matrix((local.data, columns, local.indptr), self.remote_block.shape)
        return shifted + self.remote_block

    def gather(self, root: int | None = None) -> sp.csr_matrix:
        """Return the whole matrix on rank ``root``, and an empty one elsewhere. Collective.

        Without a ``root``, every rank gets the whole matrix.
        """
        if self.comm.size == 1:
            return self.local_block
        rows = self.owned_rows()
        pieces = allgather(self.comm, rows) if root is None else gather(self.comm, rows, root)
        return sp.vstack(pieces, format="csr") if pieces else sp.csr_matrix((0, 0))

    def replicated(self) -> "Matrix":
        """Return a copy of the whole matrix that each rank has for itself. Collective."""
        entries = self.gather()
        return Matrix(
            comm=MPI.COMM_SELF,
            starts=np.array([0, self.size]),
            local_block=entries,
            remote_block=sp.csr_matrix(entries.shape),
            scales=np.concatenate(allgather(self.comm, self.scales)),
        )

    # New matrices from this one

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._with_blocks(
            csr_blocks.added(self.local_block, other.local_block),
            csr_blocks.added(self.remote_block, other.remote_block),
        )

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._with_blocks(
            self.local_block - other.local_block, self.remote_block - other.remote_block
        )

    def __mul__(self, factor: float) -> "Matrix":
        if factor == 1:
            return self
        multiple = self._with_blocks(
            csr_blocks.scaled(self.local_block, factor),
            csr_blocks.scaled(self.remote_block, factor),
        )
        if "asymmetry" in vars(self):  # It has been computed, and a factor does not change it.
            multiple.asymmetry = self.asymmetry
        return multiple

    def __abs__(self) -> "Matrix":
        return self._with_blocks(
            csr_blocks.absolute(self.local_block), csr_blocks.absolute(self.remote_block)
        )

    def plus_diagonal(self, entries: np.ndarray) -> "Matrix":
        """Return the sum with the diagonal matrix of which this rank has the ``entries`` (n,)."""
        local = self.local_block
        if len(entries):
            local = local + sp.diags(entries, format="csr")
        return self._with_blocks(local, self.remote_block)

    def premultiplied(self, block: sp.csr_matrix) -> "Matrix":
        """Return R A, for the block diagonal R of which this rank has the ``block`` (n, n)."""
        local = block @ self.local_block
        local.sort_indices()
        remote = block @ self.remote_block
        remote.sort_indices()
        return self._with_blocks(local, remote)

    def diagonally_scaled(self, factors: np.ndarray) -> "Matrix":
        """Return D A D, for the diagonal D of which this rank has the ``factors``. Collective."""
        diagonal = sp.diags(factors, format="csr")
        remote = self.remote_block.copy()
        remote.data *= self.fetch_halo(factors)[self.halo.packed_block.indices]
        return self._with_blocks(self.local_block @ diagonal, remote).premultiplied(diagonal)

    def renumber(self, new_indices: np.ndarray, starts: np.ndarray) -> "Matrix":
        """Move, remove or insert rows and their columns. No row changes its rank. Collective.

        Args:
            new_indices: The new local index of each of this rank's rows, or -1 to remove it.
            starts: The `row_starts` of the result. A row to which none moves is empty, and has the
                scale one.
        """
        is_in_place = np.array_equal(new_indices, np.arange(len(new_indices)))
        if np.array_equal(starts, self.starts) and not global_any(self.comm, not is_in_place):
            return self._with_blocks(self.local_block, self.remote_block)
        offset = starts[self.comm.rank]
        new_count = starts[self.comm.rank + 1] - offset
        is_kept = new_indices >= 0
        global_indices = np.where(is_kept, new_indices + offset, -1).astype(np.int64)
        move_remote_columns = _selection_matrix(self.fetch_halo(global_indices), starts[-1])
        move_local_columns = _selection_matrix(new_indices, new_count)
        move_rows = move_local_columns.T.tocsr()
        local = move_rows @ self.local_block @ move_local_columns
        local.sort_indices()
        remote = move_rows @ self.halo.packed_block @ move_remote_columns
        remote.sort_indices()
        scales = np.ones(new_count)
        scales[new_indices[is_kept]] = self.scales[is_kept]
        return Matrix(self.comm, starts, local, remote, scales)

    # Symmetry

    def transpose(self) -> "Matrix":
        """Return the transpose. Collective."""
        return self._with_blocks(*self.transposed_blocks())

    @cached_property
    def asymmetry(self) -> float:
        """The size of A - A^T relative to A, in the worst row. The first use is collective."""
        return self._distance_to(self.transpose())

    def _distance_to(self, other: "Matrix") -> float:
        """Return the difference as a share of this matrix, in the worst row. Collective."""
        with np.errstate(over="ignore"):
            return (self - other).size_relative_to(self)

    def _distinct_transpose(self) -> "Matrix | None":
        """Return the transpose, or None if the two differ by a rounding. Collective."""
        if "asymmetry" in vars(self):
            return None if self.asymmetry <= _NEGLIGIBLE_ASYMMETRY else self.transpose()
        transpose = self.transpose()
        self.asymmetry = self._distance_to(transpose)
        return None if self.asymmetry <= _NEGLIGIBLE_ASYMMETRY else transpose

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix is symmetric up to the rounding of assembly. Collective."""
        return self.asymmetry <= SYMMETRY_TOLERANCE

    def transpose_or_self(self) -> "Matrix":
        """Return the transpose, or this very matrix if they differ by a rounding. Collective."""
        return self._distinct_transpose() or self

    def symmetric_part(self) -> "Matrix":
        """Return (A + A^T) / 2, or this very matrix if they differ by a rounding. Collective."""
        transpose = self._distinct_transpose()
        if transpose is None:
            return self
        symmetric = self + transpose
        # The entries of a sum are its own, and nothing has used them yet.
        symmetric.local_block.data *= 0.5
        symmetric.remote_block.data *= 0.5
        symmetric.asymmetry = 0.0
        return symmetric

    # Sizes

    def abs_row_sums(self) -> np.ndarray:
        """Return sum_j |A_ij| for each of this rank's rows, shape (n,)."""
        local_sums = csr_blocks.absolute_product(self.local_block, np.ones(len(self.scales)))
        return np.ravel(local_sums + csr_blocks.absolute(self.remote_block).sum(axis=1).T)

    def majorant(self, scales: np.ndarray | None = None) -> np.ndarray:
        """Return the size s_i sum_j |A_ij| / s_j of each row, shape (n,). Collective.

        The s are the given ``scales``, or else the matrix's own. As a diagonal matrix, the result
        is above every symmetric B with |B| <= |A|. It is kept for the next call with the same
        array of scales, which must not be changed in between.
        """
        scales = self.scales if scales is None else scales
        if scales is not self._majorant_scales:
            self._majorant = self.absolute_product(1 / scales) * scales
            self._majorant_scales = scales
        return self._majorant.copy()

    def size_relative_to(self, other: "Matrix") -> float:
        """Return the largest ratio of a row's `majorant` to that in ``other``. Collective."""
        return global_max(self.comm, self.majorant() / np.maximum(other.majorant(), TINY_SIZE))

    def multiple_of(self, other: "Matrix") -> float | None:
        """Return the c for which this matrix is ``c * other`` up to rounding, or None. Collective.

        The one candidate is the ratio of the two traces, in the scaling of the rows.
        """
        diagonal = self.diagonal()
        other_diagonal = other.diagonal()
        weights = self.scales**-2
        trace, other_trace = global_sum(self.comm, [diagonal @ weights, other_diagonal @ weights])
        ratio = float(trace / other_trace)
        excess = abs(diagonal - ratio * other_diagonal) - _DIAGONAL_TOLERANCE * abs(diagonal)
        if global_max(self.comm, excess) > 0:
            return None
        if self._distance_to(other * ratio) > _MULTIPLE_TOLERANCE:
            return None
        return ratio


def row_starts(comm: MPI.Comm, count: int) -> np.ndarray:
    """Return the global index of each rank's first row, and then the number of all. Collective.

    This rank has ``count`` rows. The shape is (ranks + 1,).
    """
    return np.concatenate([[0], np.cumsum(allgather(comm, count))]).astype(np.int64)


def petsc_dense(array: np.ndarray) -> PETSc.Mat:
    """Wrap an ``array`` that is stored by columns as a sequential PETSc matrix, without a copy."""
    return PETSc.Mat().createDense(array.shape, array=array, comm=PETSc.COMM_SELF)


class _AddsAndScales(Protocol):
    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, factor: float, /) -> Self: ...


Summand = TypeVar("Summand", bound=_AddsAndScales)


def linear_combination(weights: Sequence[float] | np.ndarray, items: Sequence[Summand]) -> Summand:
    """Return the weighted sum of one or more matrices, or of anything else that adds and scales."""
    total = items[0] * float(weights[0])
    for weight, item in zip(weights[1:], items[1:]):
        total = total + item * float(weight)
    return total


def _selection_matrix(targets: np.ndarray, column_count: int) -> sp.csr_matrix:
    """Return the matrix with a one in column ``targets[i]`` of row i, unless that is negative."""
    is_kept = targets >= 0
    pointers = np.concatenate([[0], np.cumsum(is_kept)])
    ones = np.ones(pointers[-1])
    return sp.csr_matrix((ones, targets[is_kept], pointers), (len(targets), column_count))
