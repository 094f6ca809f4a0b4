"""DOLFINx's assembly of one compiled bilinear form, as SciPy or NumPy arrays of its own scalars."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.fem import petsc

from ..numbering import unroll
from ..parallel import agreed, roll_call

# DOLFINx's own matrix is quicker to assemble than PETSc's, but takes no larger blocks than this.
LARGEST_NATIVE_BLOCK = 9


class GhostedRows(NamedTuple):
    """The rows of a matrix that this rank owns, with an index for each unrolled dof.

    Attributes:
        rows: The first columns belong to the owned dofs, and the others to ghosts.
        ghosts: The global index of each of those other columns.
    """

    rows: sp.csr_matrix
    ghosts: np.ndarray


def assemble_rows(comm: MPI.Comm, form: fem.Form, block_size: int) -> GhostedRows:
    """Assemble a bilinear ``form`` on a space with this ``block_size``. Collective."""
    roll_call(comm)
    if block_size > LARGEST_NATIVE_BLOCK:
        return _assemble_with_petsc(comm, form)
    matrix = fem.create_matrix(form)
    fem.assemble_matrix(matrix, form)
    roll_call(comm)
    matrix.scatter_reverse()
    rows = matrix.to_scipy().tocsr(copy=True)  # A view would keep DOLFINx's matrix alive.
    rows.eliminate_zeros()
    return GhostedRows(rows, unroll(matrix.index_map(1).ghosts, block_size))


def assemble_cell_blocks(
    comm: MPI.Comm, form: fem.Form, *, cells: int, nodes: int, block_size: int
) -> np.ndarray:
    """Assemble a real ``form`` on an `unstable.broken_space` in DOLFINx's own matrix. Collective.

    Each of the ``cells`` has so many ``nodes``, and k = nodes * block_size dofs.

    Returns:
        The diagonal blocks (cells, k, k), which have to be all the entries of the matrix.
    """
    roll_call(comm)
    matrix = fem.assemble_matrix(form)
    # Cells that the form does not visit have no entries.
    visited = np.flatnonzero(np.diff(matrix.indptr[::nodes]))
    by_node_pair = matrix.data.real.reshape(-1, nodes, nodes, block_size, block_size)
    blocks = np.zeros((cells, nodes, block_size, nodes, block_size))
    blocks[visited] = by_node_pair.transpose(0, 1, 3, 2, 4)
    return blocks.reshape(cells, nodes * block_size, nodes * block_size)


def _assemble_with_petsc(comm: MPI.Comm, form: fem.Form) -> GhostedRows:
    """Assemble ``form`` in a PETSc matrix, which is destroyed before this returns. Collective."""
    matrix = petsc.assemble_matrix(form)
    try:
        with agreed(comm):  # Destroying is collective, so all ranks have to get there together.
            roll_call(comm)
            matrix.assemble()
            pointers, columns, entries = matrix.getValuesCSR()
            shape = (matrix.local_size[0], matrix.size[1])
            rows = sp.csr_matrix((entries, columns, pointers), shape)
            owned = np.arange(*matrix.getOwnershipRange())
    finally:
        matrix.destroy()
    ghosts = np.setdiff1d(rows.indices, owned)
    rows.eliminate_zeros()
    return GhostedRows(rows[:, np.concatenate([owned, ghosts])], ghosts)
