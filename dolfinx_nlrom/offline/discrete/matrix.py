"""A sparse matrix distributed by rows.

It is held in SciPy and not in PETSc, because a problem keeps its matrices for life, and the
garbage collector cannot destroy distributed PETSc objects. The layout is that of PETSc's MPIAIJ: a
rank has a square *local block*, whose columns are its own rows, and a *remote block* with all the
other columns. A product first fetches the *halo*: the entries of the vector that the remote block
needs from other ranks.

In shapes, n is the number of rows on this rank, N that on all ranks, and k a number of vectors.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol, Self, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...kernels import compensated, sparse_product
from . import csr_blocks
from .parallel import allgather, alltoall, alltoall_rows, gather, global_any, global_max, global_sum

ROUNDING = float(np.finfo(float).eps)
# A matrix counts as symmetric if it differs from its transpose by at most this share of each row.
SYMMETRY_TOLERANCE = 64 * ROUNDING
# Up to this asymmetry a matrix stands in for its own transpose.
_NEGLIGIBLE_ASYMMETRY = 2 * ROUNDING
# A matrix counts as a multiple of another if they differ by at most this share of each row.
_MULTIPLE_TOLERANCE = 64 * ROUNDING
# Their diagonals are compared first, to this share, which is cheap and rules out most pairs.
_DIAGONAL_TOLERANCE = 1e-12
# Fewer columns than this would leave most lanes of the kernel idle, and are multiplied one by one.
_LEAST_KERNEL_COLUMNS = 4
# The size that stands in for that of an empty row, in a denominator.
TINY_SIZE = 1e-290


class _Halo(NamedTuple):
    """The plan by which a rank fetches the entries that its remote block multiplies.

    Attributes:
        packed_block: The remote block without its empty columns, shape (n, entries fetched).
        rows_to_send: The local indices of the entries that other ranks fetch, rank after rank.
        send_counts: How many of those go to each rank.
        receive_counts: How many entries come from each rank.
    """

    packed_block: sp.csr_matrix
    rows_to_send: np.ndarray
    send_counts: np.ndarray
    receive_counts: np.ndarray


class Matrix:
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
        self.comm = comm
        self.starts = starts
        self.local_block = local_block
        self.remote_block = remote_block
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

    # Products with vectors

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply ``vectors``, of which this rank gives its rows, (n,) or (n, k). Collective."""
        product = self.local_product(vectors)
        self.add_remote_product(vectors, product)
        return product

    def add_remote_product(self, vectors: np.ndarray, product: np.ndarray) -> None:
        """Add the remote block times ``vectors`` to their local ``product``. Collective."""
        if self.comm.size > 1:
            rows, block = self._rows_with_remote_entries
            product[rows] += block @ self._fetch_halo(vectors)

    def residual(self, right: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return ``right - self @ vectors`` (n, k), summed in twice the precision. Collective."""
        rows = self.local_block
        if self.comm.size > 1:
            rows = sp.hstack([rows, self._halo.packed_block], format="csr")
            vectors = np.vstack([vectors, self._fetch_halo(vectors)])
        residuals = np.empty(right.shape, order="F")
        for j, (x, b) in enumerate(zip(vectors.T, right.T)):
            residuals[:, j] = compensated.residual(
                rows.indptr, rows.indices, rows.data, x.copy(), b.copy()
            )
        return residuals

    def local_product(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply ``vectors`` by the local block.

        SciPy takes one vector, or a block that is stored by rows. It would have to transpose one
        that is stored by columns, so a kernel takes those.
        """
        local = self.local_block
        if vectors.ndim == 1 or vectors.flags.c_contiguous or not local.nnz:
            return local @ vectors
        if vectors.shape[1] < _LEAST_KERNEL_COLUMNS:
            return np.array([local @ column for column in vectors.T]).T
        product = np.empty(vectors.shape, order="F")
        entries = np.ascontiguousarray(local.data)
        sparse_product.csr_times_block(
            local.indptr, local.indices, entries, np.ascontiguousarray(vectors.T), product.T
        )
        return product

    @cached_property
    def _halo(self) -> _Halo:
        """The plan for `_fetch_halo`. The first use is collective."""
        remote = self.remote_block
        used_columns, packed_columns = np.unique(remote.indices, return_inverse=True)
        wanted_by_owner = np.split(used_columns, np.searchsorted(used_columns, self.starts[1:-1]))
        requests = alltoall(self.comm, wanted_by_owner)
        packed_shape = (remote.shape[0], len(used_columns))
        return _Halo(
            packed_block=sp.csr_matrix((remote.data, packed_columns, remote.indptr), packed_shape),
            rows_to_send=np.concatenate(requests) - self.starts[self.comm.rank],
            send_counts=np.array([len(rows) for rows in requests]),
            receive_counts=np.array([len(rows) for rows in wanted_by_owner]),
        )

    def _fetch_halo(self, vectors: np.ndarray) -> np.ndarray:
        """Return the other ranks' rows of ``vectors`` that the packed block needs. Collective."""
        halo = self._halo
        outgoing = vectors[halo.rows_to_send]
        return alltoall_rows(self.comm, outgoing, halo.send_counts, halo.receive_counts)

    @cached_property
    def _rows_with_remote_entries(self) -> tuple[np.ndarray, sp.csr_matrix]:
        """The indices of the rows in which the packed block has entries, and those rows of it."""
        rows = np.flatnonzero(np.diff(self.remote_block.indptr))
        return rows, self._halo.packed_block[rows]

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
        remote.data *= self._fetch_halo(factors)[self._halo.packed_block.indices]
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
        move_remote_columns = _selection_matrix(self._fetch_halo(global_indices), starts[-1])
        move_local_columns = _selection_matrix(new_indices, new_count)
        move_rows = move_local_columns.T.tocsr()
        local = move_rows @ self.local_block @ move_local_columns
        local.sort_indices()
        remote = move_rows @ self._halo.packed_block @ move_remote_columns
        remote.sort_indices()
        scales = np.ones(new_count)
        scales[new_indices[is_kept]] = self.scales[is_kept]
        return Matrix(self.comm, starts, local, remote, scales)

    # Symmetry

    def transpose(self) -> "Matrix":
        """Return the transpose. Collective."""
        if self.comm.size == 1:
            return self._with_blocks(self.local_block.T.tocsr(), self.remote_block)
        pieces = [self.remote_block[:, start:end].T.tocsr() for start, end in pairwise(self.starts)]
        remote = sp.hstack(alltoall(self.comm, pieces), format="csr")
        return self._with_blocks(self.local_block.T.tocsr(), remote)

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

    def absolute_product(self, vector: np.ndarray) -> np.ndarray:
        """Return ``abs(self) @ vector``, shape (n,), without a copy of the matrix. Collective."""
        product = csr_blocks.absolute_product(self.local_block, vector)
        if self.comm.size > 1:
            rows, block = self._rows_with_remote_entries
            product[rows] += csr_blocks.absolute_product(block, self._fetch_halo(vector))
        return product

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
