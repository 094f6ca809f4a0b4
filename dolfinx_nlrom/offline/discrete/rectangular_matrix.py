"""A sparse matrix of any shape that is distributed by rows, and its products with vectors.

The layout is that of PETSc's MPIAIJ. A rank has a *local block*, whose columns are the entries of a
vector that the rank owns, and a *remote block* with all the other columns. A product first fetches
the *halo*: the entries of the vector that the remote block needs from other ranks.

In shapes, this rank has m rows and n of the N columns, and k is a number of vectors.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ...kernels import compensated, sparse_product
from . import csr_blocks
from .parallel import alltoall, alltoall_rows

# Fewer columns than this would leave most lanes of the kernel idle, and are multiplied one by one.
_LEAST_KERNEL_COLUMNS = 4


class Halo(NamedTuple):
    """The plan by which a rank fetches the entries that its remote block multiplies.

    Attributes:
        packed_block: The remote block without its empty columns, shape (m, entries fetched).
        rows_to_send: The local indices of the entries that other ranks fetch, rank after rank.
        send_counts: How many of those go to each rank.
        receive_counts: How many entries come from each rank.
    """

    packed_block: sp.csr_matrix
    rows_to_send: np.ndarray
    send_counts: np.ndarray
    receive_counts: np.ndarray


class RectangularMatrix:
    """A real matrix that multiplies distributed vectors. A rank may have no rows or no columns.

    Attributes:
        comm: The communicator.
        column_starts: The first entry of a vector that each rank owns, and then N.
        local_block: This rank's rows in the columns that it owns, shape (m, n).
        remote_block: The rest of its rows, with global column indices, shape (m, N).
    """

    def __init__(
        self,
        comm: MPI.Comm,
        column_starts: np.ndarray,
        local_block: sp.csr_matrix,
        remote_block: sp.csr_matrix,
    ) -> None:
        self.comm = comm
        self.column_starts = column_starts
        self.local_block = local_block
        self.remote_block = remote_block

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply ``vectors``, of which this rank gives its rows, (n,) or (n, k). Collective."""
        product = self.local_product(vectors)
        self.add_remote_product(vectors, product)
        return product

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
        product = np.empty((local.shape[0], vectors.shape[1]), order="F")
        sparse_product.csr_times_block(
            *self.local_arrays, np.ascontiguousarray(vectors.T), product.T
        )
        return product

    def add_remote_product(
        self, vectors: np.ndarray, product: np.ndarray, factors: float | np.ndarray = 1.0
    ) -> None:
        """Add the remote block times ``vectors`` to their local ``product``. Collective.

        What is added is first multiplied by ``factors``: one number, or one for each row (m,).
        """
        if self.comm.size > 1:
            rows, block = self._rows_with_remote_entries
            row_factors = factors[rows] if isinstance(factors, np.ndarray) else factors
            product[rows] += (row_factors * (block @ self.fetch_halo(vectors)).T).T

    def multiply_group(
        self,
        group: np.ndarray,
        target: np.ndarray,
        *,
        factor: float = 1.0,
        addend: np.ndarray | None = None,
    ) -> None:
        """Set ``target`` to ``factor`` A ``group``, plus the ``addend`` if any. Collective.

        All three are groups of `kernels.vector_groups`. The addend may be the target itself.
        """
        sparse_product.csr_times_group(*self.local_arrays, group, factor, addend, target)
        self.add_remote_product(group, target, factor)

    def residual(self, right: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return ``right - self @ vectors`` (m, k), summed in twice the precision. Collective."""
        rows = self.local_block
        if self.comm.size > 1:
            rows = sp.hstack([rows, self.halo.packed_block], format="csr")
            vectors = np.vstack([vectors, self.fetch_halo(vectors)])
        residuals = np.empty(right.shape, order="F")
        for j, (x, b) in enumerate(zip(vectors.T, right.T)):
            residuals[:, j] = compensated.residual(
                rows.indptr, rows.indices, rows.data, x.copy(), b.copy()
            )
        return residuals

    def absolute_product(self, vector: np.ndarray) -> np.ndarray:
        """Return |A| ``vector``, shape (m,), without a copy of the matrix. Collective."""
        product = csr_blocks.absolute_product(self.local_block, vector)
        if self.comm.size > 1:
            rows, block = self._rows_with_remote_entries
            product[rows] += csr_blocks.absolute_product(block, self.fetch_halo(vector))
        return product

    def transposed_blocks(self) -> tuple[sp.csr_matrix, sp.csr_matrix]:
        """Return the local and the remote block of the transpose. Collective."""
        local = self.local_block.T.tocsr()
        if self.comm.size == 1:
            return local, sp.csr_matrix(local.shape)
        ranges = pairwise(self.column_starts)
        pieces = [self.remote_block[:, start:end].T.tocsr() for start, end in ranges]
        return local, sp.hstack(alltoall(self.comm, pieces), format="csr")

    @property
    def local_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pointers, columns and entries of the local block, as the kernels take them."""
        local = self.local_block
        return local.indptr, local.indices, np.ascontiguousarray(local.data)

    @cached_property
    def halo(self) -> Halo:
        """The plan for `fetch_halo`. The first use is collective."""
        remote, starts = self.remote_block, self.column_starts
        used_columns, packed_columns = np.unique(remote.indices, return_inverse=True)
        wanted_by_owner = np.split(used_columns, np.searchsorted(used_columns, starts[1:-1]))
        requests = alltoall(self.comm, wanted_by_owner)
        packed_shape = (remote.shape[0], len(used_columns))
        return Halo(
            packed_block=sp.csr_matrix((remote.data, packed_columns, remote.indptr), packed_shape),
            rows_to_send=np.concatenate(requests) - starts[self.comm.rank],
            send_counts=np.array([len(rows) for rows in requests]),
            receive_counts=np.array([len(rows) for rows in wanted_by_owner]),
        )

    def fetch_halo(self, vectors: np.ndarray) -> np.ndarray:
        """Return the other ranks' rows of ``vectors`` that the packed block needs. Collective."""
        halo = self.halo
        outgoing = vectors[halo.rows_to_send]
        return alltoall_rows(self.comm, outgoing, halo.send_counts, halo.receive_counts)

    @cached_property
    def _rows_with_remote_entries(self) -> tuple[np.ndarray, sp.csr_matrix]:
        """The indices of the rows in which the packed block has entries, and those rows of it."""
        rows = np.flatnonzero(np.diff(self.remote_block.indptr))
        return rows, self.halo.packed_block[rows]
