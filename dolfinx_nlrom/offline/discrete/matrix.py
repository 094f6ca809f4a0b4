"""A sparse matrix distributed by rows.

It is held in SciPy and not in PETSc, because a problem keeps its matrices for life, and the
garbage collector cannot destroy distributed PETSc objects.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeVar

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...kernels import compensated, sparse_product
from ..environment import COMPLEX_BUILD
from .parallel import allgather, alltoall, alltoall_rows, gather, global_max, global_sum

ROUNDING = float(np.finfo(float).eps)
# A matrix is symmetric if it differs from its transpose by this share of a row, at most.
SYMMETRY_TOLERANCE = 64 * ROUNDING


class _Linear(Protocol):
    def __add__(self, other: Self, /) -> Self: ...

    def __mul__(self, factor: float, /) -> Self: ...


Summand = TypeVar("Summand", bound=_Linear)


class _Halo(NamedTuple):
    """The ``far`` columns without gaps, the rows that this rank ``sends``, and the counts that are
    ``sent`` to each rank and ``received`` from it."""

    far: sp.csr_matrix
    sends: np.ndarray
    sent: np.ndarray
    received: np.ndarray


class Matrix:
    """A square matrix, of which rank r has the rows ``starts[r]`` to ``starts[r + 1]``.

    Args:
        comm: The communicator.
        starts: Shape (ranks + 1,).
        near: The columns of the rank's own rows, shape (n, n).
        far: The other columns, with global indices, shape (n, N).
        scales: A positive scale for each of these rows and its column, shape (n,). Entries are
            compared only after division by both scales: see `scaling`.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        starts: np.ndarray,
        near: sp.csr_matrix,
        far: sp.csr_matrix,
        scales: np.ndarray,
    ) -> None:
        self.comm, self.starts, self.local_block, self.remote_block, self.scales = (
            comm,
            starts,
            near,
            far,
            scales,
        )

    def _with_entries(self, near: sp.csr_matrix, far: sp.csr_matrix) -> "Matrix":
        """Another matrix on the same dofs."""
        return Matrix(self.comm, self.starts, near, far, self.scales)

    @classmethod
    def from_rows(
        cls,
        comm: MPI.Comm,
        starts: np.ndarray,
        rows: sp.csr_matrix,
        ghosts: np.ndarray,
        scales: np.ndarray,
    ) -> "Matrix":
        """From a rank's ``rows``: its own columns, then others with global indices ``ghosts``."""
        n = rows.shape[0]
        if rows.shape[1] == n:
            return cls(comm, starts, rows.copy(), sp.csr_matrix((n, starts[-1])), scales)
        rest = rows[:, n:]
        far = sp.csr_matrix((rest.data, ghosts[rest.indices], rest.indptr), (n, starts[-1]))
        far.sort_indices()
        return cls(comm, starts, rows[:, :n], far, scales)

    @property
    def size(self) -> int:
        """The global number of rows."""
        return int(self.starts[-1])

    def owned_rows(self) -> sp.csr_matrix:
        """This rank's rows with global column indices, shape (n, N)."""
        if self.comm.size == 1:
            return self.local_block
        near, first = self.local_block, int(self.starts[self.comm.rank])
        return (
            sp.csr_matrix((near.data, near.indices + first, near.indptr), self.remote_block.shape)
            + self.remote_block
        )

    def gather(self, root: int | None = None) -> sp.csr_matrix:
        """The whole matrix on rank ``root`` and an empty one elsewhere, or on every rank."""
        if self.comm.size == 1:
            return self.local_block
        rows = self.owned_rows()
        parts = allgather(self.comm, rows) if root is None else gather(self.comm, rows, root)
        return sp.vstack(parts, format="csr") if parts else sp.csr_matrix((0, 0))

    def replicated(self) -> "Matrix":
        """A copy on each rank alone. Collective."""
        rows, starts = self.gather(), np.array([0, self.size])
        scales = np.concatenate(allgather(self.comm, self.scales))
        return Matrix(MPI.COMM_SELF, starts, rows, sp.csr_matrix(rows.shape), scales)

    @cached_property
    def _halo(self) -> _Halo:
        used, packed = np.unique(self.remote_block.indices, return_inverse=True)
        wanted = np.split(used, np.searchsorted(used, self.starts[1:-1]))
        asked = alltoall(self.comm, wanted)
        far = sp.csr_matrix(
            (self.remote_block.data, packed, self.remote_block.indptr),
            (self.remote_block.shape[0], len(used)),
        )
        sends = np.concatenate(asked) - self.starts[self.comm.rank]
        return _Halo(far, sends, np.array(list(map(len, asked))), np.array(list(map(len, wanted))))

    def _fetch(self, vectors: np.ndarray) -> np.ndarray:
        """The rows of ``vectors`` that the far columns multiply."""
        _, sends, sent, received = self._halo
        return alltoall_rows(self.comm, vectors[sends], sent, received)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """Apply to this rank's rows of ``vectors``, shape (n,) or (n, k). Collective."""
        if vectors.ndim == 1 or vectors.flags.c_contiguous or not self.local_block.nnz:
            product = self.local_block @ vectors
        elif COMPLEX_BUILD:
            product, near = np.empty(vectors.shape, order="F"), self.local_block
            parts = near.indptr, near.indices, np.ascontiguousarray(near.data)
            sparse_product.csr_times_block(*parts, np.ascontiguousarray(vectors.T), product.T)
        else:  # SciPy would transpose a block that is stored by columns, which is slow.
            product = np.empty(vectors.shape, order="F")
            self._near_in_petsc.matMult(
                petsc_dense(np.asfortranarray(vectors)), petsc_dense(product)
            )
        if self.comm.size > 1:
            rows, far = self._border
            product[rows] += far @ self._fetch(vectors)
        return product

    def residual(self, right: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """``right - self @ vectors`` (n, k), in twice the precision. Collective."""
        rows = self.local_block
        if self.comm.size > 1:
            rows = sp.hstack([rows, self._halo.far], format="csr")
            vectors = np.vstack([vectors, self._fetch(vectors)])
        rest, parts = np.empty(right.shape, order="F"), (rows.indptr, rows.indices, rows.data)
        for j, (x, b) in enumerate(zip(vectors.T, right.T)):
            rest[:, j] = compensated.residual(*parts, x.copy(), b.copy())
        return rest

    @cached_property
    def _near_in_petsc(self) -> PETSc.Mat:
        """A sequential PETSc matrix on the same arrays."""
        near = self.local_block
        near.sort_indices()
        indices = [part.astype(PETSc.IntType, copy=False) for part in (near.indptr, near.indices)]
        return PETSc.Mat().createAIJWithArrays(
            near.shape, (*indices, near.data), comm=PETSc.COMM_SELF
        )

    @cached_property
    def _border(self) -> tuple[np.ndarray, sp.csr_matrix]:
        """The rows that have far columns, and those columns."""
        rows = np.flatnonzero(np.diff(self.remote_block.indptr))
        return rows, self._halo.far[rows]

    def __add__(self, other: "Matrix") -> "Matrix":
        return self._with_entries(
            self.local_block + other.local_block, self.remote_block + other.remote_block
        )

    def __mul__(self, factor: float) -> "Matrix":
        if factor == 1:
            return self
        scaled = self._with_entries(self.local_block * factor, self.remote_block * factor)
        if "asymmetry" in vars(self):
            scaled.asymmetry = self.asymmetry
        return scaled

    def __sub__(self, other: "Matrix") -> "Matrix":
        return self._with_entries(
            self.local_block - other.local_block, self.remote_block - other.remote_block
        )

    def __abs__(self) -> "Matrix":
        def absolute(part: sp.csr_matrix) -> sp.csr_matrix:
            part.sort_indices()  # The indices are shared, so neither may sort them later.
            return sp.csr_matrix((abs(part.data), part.indices, part.indptr), part.shape)

        return self._with_entries(absolute(self.local_block), absolute(self.remote_block))

    def diagonal(self) -> np.ndarray:
        """This rank's diagonal entries."""
        return self.local_block.diagonal()

    def transpose(self) -> "Matrix":
        """The transpose. Collective."""
        pieces = [self.remote_block[:, a:b].T.tocsr() for a, b in zip(self.starts, self.starts[1:])]
        far = sp.hstack(alltoall(self.comm, pieces), format="csr")
        return self._with_entries(self.local_block.T.tocsr(), far)

    def renumber(self, new: np.ndarray, starts: np.ndarray) -> "Matrix":
        """Move row and column i to the local index ``new[i]`` of ``starts``; -1 removes it."""
        first, n = starts[self.comm.rank], starts[self.comm.rank + 1] - starts[self.comm.rank]
        targets = self._fetch(np.where(new < 0, -1, new + first).astype(np.int64))
        move, spread = _selection(new, n), _selection(targets, starts[-1])
        back = move.T.tocsr()
        near, far = back @ self.local_block @ move, back @ self._halo.far @ spread
        near.sort_indices()
        far.sort_indices()
        scales = np.ones(n)
        scales[new[new >= 0]] = self.scales[new >= 0]
        return Matrix(self.comm, starts, near, far, scales)

    def diagonally_scaled(self, factors: np.ndarray) -> "Matrix":
        """D A D, where the diagonal D has this rank's ``factors`` (n,). Collective."""
        diagonal, far = sp.diags(factors, format="csr"), self.remote_block.copy()
        far.data *= self._fetch(factors)[self._halo.far.indices]
        return self._with_entries(self.local_block @ diagonal, far).premultiplied(diagonal)

    def premultiplied(self, rows: sp.csr_matrix) -> "Matrix":
        """R A, where the block ``rows`` (n, n) of R combines this rank's own rows."""
        near, far = rows @ self.local_block, rows @ self.remote_block
        near.sort_indices()
        far.sort_indices()
        return self._with_entries(near, far)

    def abs_row_sums(self) -> np.ndarray:
        """The sum of the absolute values in each of this rank's rows."""
        absolute = abs(self)
        return np.ravel(
            absolute.local_block @ np.ones(self.local_block.shape[1])
            + absolute.remote_block.sum(axis=1).T
        )

    def majorant(self, scales: np.ndarray | None = None) -> np.ndarray:
        """The size s_i sum_j |A_ij| / s_j of each row, for these ``scales`` s or the matrix's own.

        As a diagonal matrix it is above every symmetric B with |B| <= |A|. Collective.
        """
        scales = self.scales if scales is None else scales
        return abs(self) @ (1 / scales) * scales

    def plus_diagonal(self, entries: np.ndarray) -> "Matrix":
        """The sum with a diagonal matrix."""
        near = (
            self.local_block + sp.diags(entries, format="csr") if len(entries) else self.local_block
        )
        return self._with_entries(near, self.remote_block)

    def size_relative_to(self, other: "Matrix") -> float:
        """The largest ratio of a row's `majorant` to that in ``other``. Collective."""
        return global_max(self.comm, self.majorant() / np.maximum(other.majorant(), 1e-290))

    @cached_property
    def asymmetry(self) -> float:
        """The difference from the transpose, relative to the matrix. Collective."""
        with np.errstate(over="ignore"):
            return (self - self.transpose()).size_relative_to(self)

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrix is symmetric up to the rounding of assembly. Collective."""
        return self.asymmetry <= SYMMETRY_TOLERANCE

    def transpose_or_self(self) -> "Matrix":
        """The transpose, or the matrix itself if they differ by a rounding. Collective."""
        return self if self.asymmetry <= 2 * ROUNDING else self.transpose()

    def symmetric_part(self) -> "Matrix":
        """Half the sum with `transposed`. Collective."""
        if self.asymmetry <= 2 * ROUNDING:
            return self
        part = (self + self.transpose()) * 0.5
        part.asymmetry = 0.0
        return part

    def multiple_of(self, other: "Matrix") -> float | None:
        """The number c with ``self = c * other`` up to rounding, if there is one. Collective."""
        weights = self.scales**-2
        traces = global_sum(self.comm, [self.diagonal() @ weights, other.diagonal() @ weights])
        ratio = float(traces[0] / traces[1])
        mismatch = abs(self.diagonal() - ratio * other.diagonal()) - 1e-12 * abs(self.diagonal())
        if global_max(self.comm, mismatch) > 0:
            return None
        return ratio if (self - other * ratio).size_relative_to(self) <= 64 * ROUNDING else None


def petsc_dense(array: np.ndarray) -> PETSc.Mat:
    """A sequential PETSc matrix on ``array``, which is stored by columns."""
    return PETSc.Mat().createDense(array.shape, array=array, comm=PETSc.COMM_SELF)


def _selection(targets: np.ndarray, width: int) -> sp.csr_matrix:
    """The matrix with a one in column ``targets[i]`` of row i, unless that is negative."""
    kept = targets >= 0
    pointers = np.concatenate([[0], np.cumsum(kept)])
    return sp.csr_matrix((np.ones(pointers[-1]), targets[kept], pointers), (len(targets), width))


def linear_combination(weights: Sequence[float] | np.ndarray, items: Sequence[Summand]) -> Summand:
    """The weighted sum of matrices, or of anything else that adds and scales."""
    total = items[0] * float(weights[0])
    for weight, item in zip(weights[1:], items[1:]):
        total = total + item * float(weight)
    return total


def row_starts(comm: MPI.Comm, count: int) -> np.ndarray:
    """Where each rank's rows start if this one has ``count``, shape (ranks + 1,)."""
    return np.concatenate([[0], np.cumsum(allgather(comm, count))]).astype(np.int64)
