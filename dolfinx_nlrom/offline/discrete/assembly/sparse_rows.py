"""DOLFINx's assembly of one compiled bilinear form, as SciPy or NumPy arrays of its own scalars."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc

from ..numbering import unroll
from ..parallel import agreed, global_sum, roll_call
from ..unstable import visited_cells

# DOLFINx's own matrix is quicker to assemble than PETSc's, but takes no larger blocks than this.
LARGEST_NATIVE_BLOCK = 9
# A form on at least this share of the cells is assembled on the pattern of all cells. For a smaller
# one, the stored zeros would cost more than a pattern of its own.
_LEAST_SHARE_OF_CELLS = 0.5


class GhostedRows(NamedTuple):
    """The rows of a matrix that this rank owns, with an index for each unrolled dof.

    Attributes:
        rows: The first columns belong to the owned dofs, and the others to ghosts.
        ghosts: The global index of each of those other columns.
    """

    rows: sp.csr_matrix
    ghosts: np.ndarray


class SharedPattern:
    """Keeps the sparsity pattern of all cells of ``msh``, for the forms on one space.

    Building a pattern takes about as long as assembling a matrix on it.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self._comm = msh.comm
        self._cells = msh.topology.index_map(msh.topology.dim)
        self._of_all_cells = None

    def create_matrix(self, form: fem.Form) -> la.MatrixCSR:
        """Return a matrix of zeros into which ``form`` can be assembled. Collective."""
        share = self._share_of_cells(form)
        roll_call(self._comm)
        pattern = self._of_all_cells
        if pattern is None or share < _LEAST_SHARE_OF_CELLS:
            pattern = fem.create_sparsity_pattern(form)
            pattern.finalize()
            if share == 1:
                self._of_all_cells = pattern
        return la.matrix_csr(pattern, dtype=form.dtype)

    def _share_of_cells(self, form: fem.Form) -> float:
        """Return the share of the cells that ``form`` is on. Collective.

        It counts as zero if the form couples cells or is on a ghost cell, since the pattern of all
        cells lacks those entries.
        """
        if not form.integral_types <= {fem.IntegralType.cell, fem.IntegralType.exterior_facet}:
            return 0.0
        is_visited = np.zeros(self._cells.size_local + self._cells.num_ghosts, dtype=bool)
        for cells in visited_cells(form):
            is_visited[cells] = True
        by_ownership = np.split(is_visited, [self._cells.size_local])
        owned, ghosts = global_sum(self._comm, [np.count_nonzero(part) for part in by_ownership])
        return 0.0 if ghosts else owned / self._cells.size_global


def assemble_rows(
    comm: MPI.Comm, form: fem.Form, block_size: int, pattern: SharedPattern | None
) -> GhostedRows:
    """Assemble a bilinear ``form`` on a space with this ``block_size``. Collective."""
    roll_call(comm)
    if block_size > LARGEST_NATIVE_BLOCK:
        return _assemble_with_petsc(comm, form)
    matrix = fem.create_matrix(form) if pattern is None else pattern.create_matrix(form)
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
