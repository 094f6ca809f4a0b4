"""The user's function space, with vectors that are plain real arrays.

DOLFINx keeps a Function in an array of real or complex scalars, with the owned dofs first and the
ghosts behind them. The package keeps only the owned dofs, and only real numbers. An entry of such
a vector is a *row*: a dof is one row in a real problem, and two in a complex one.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la

from . import complex_pairs, unstable
from .matrix import row_starts
from .numbering import dof_keys, unroll
from .parallel import roll_call
from .subspaces import component_spaces


class FullOrderSpace:
    """Converts between DOLFINx's arrays on ``V`` and the package's rows. Making it is collective.

    Attributes:
        V: The function space.
        comm: The communicator of its mesh.
        is_complex: Whether the problem is complex. A real one can run in the complex build too.
        rows_per_dof: Two in a complex problem, as `complex_pairs` lays them out, and else one.
        block_size: The dofs at each node of DOLFINx's index map.
        local_size: The number of rows that this rank owns.
        starts: The global index of each rank's first row, and then the number of all rows.
        keys: An integer for each owned row, which is the same on any number of ranks.
    """

    def __init__(self, V: fem.FunctionSpace, is_complex: bool = False) -> None:
        self.V = V
        self.comm = V.mesh.comm
        self.is_complex = is_complex
        self.rows_per_dof = 2 if is_complex else 1
        self.block_size = V.dofmap.index_map_bs
        self.local_size = V.dofmap.index_map.size_local * self.block_size * self.rows_per_dof
        self.starts = row_starts(self.comm, self.local_size)
        self.keys = unroll(dof_keys(V), self.rows_per_dof)
        # Copies share its communicators. MPI runs out of them after some thousand new Functions.
        roll_call(self.comm)
        self._zero_function = fem.Function(V, name="u")

    @property
    def element_entries(self) -> int:
        """The number of entries in the element matrices of all cells, on all ranks."""
        topology, dofmap = self.V.mesh.topology, self.V.dofmap
        dofs_per_cell = dofmap.dof_layout.num_dofs * dofmap.bs
        return topology.index_map(topology.dim).size_global * dofs_per_cell**2

    def zero_array(self) -> np.ndarray:
        """Return zeros in the layout of a Function: DOLFINx's scalars, with the ghosts."""
        return np.zeros_like(self._zero_function.x.array)

    def owned_rows(self, array: np.ndarray) -> np.ndarray:
        """Return a writable view of the owned rows of an ``array`` in the layout of a Function."""
        rows = complex_pairs.paired(array) if self.is_complex else array.real
        return rows[: self.local_size]

    def rows_of_dofs(self, dofs: np.ndarray) -> np.ndarray:
        """Return the indices of the rows of the unrolled ``dofs``. Ghosts are left out."""
        is_owned = dofs < self.local_size // self.rows_per_dof
        return unroll(dofs[is_owned], self.rows_per_dof)

    def to_function(self, values: np.ndarray) -> fem.Function:
        """Return a new Function whose owned rows are ``values``. Collective."""
        function = self._zero_function.copy()
        self.owned_rows(function.x.array)[:] = values
        roll_call(self.comm)
        function.x.scatter_forward()
        return function

    def read_function(self, function: fem.Function, argument: str) -> np.ndarray:
        """Return a copy of the owned rows of the user's ``function``, after checking it.

        It must be finite, on this space, and real if the problem is. Messages call it ``argument``.
        """
        if not isinstance(function, fem.Function):
            raise TypeError(f"{argument} must be a fem.Function, not a {type(function).__name__}.")
        if not unstable.same_space(function.function_space, self.V):
            raise ValueError(f"{argument} is on another space. Interpolate it into the problem's.")
        if not self.is_complex and function.x.array.imag.any():
            raise ValueError(f"{argument} is complex, and the problem is real. Give its real part.")
        values = self.owned_rows(function.x.array)
        if not np.isfinite(values).all():
            raise ValueError(f"{argument} has values that are not finite.")
        return values.copy()

    def accumulate(self, add: Callable[[np.ndarray], object]) -> np.ndarray:
        """Sum the contributions of all ranks to a vector, and return its owned rows. Collective.

        Each rank calls ``add`` with a `zero_array`, into which it writes its contributions. Those
        to a ghost are then added to the rank that owns it, as in the assembly of a vector.
        """
        vector = self._zero_function.copy().x
        add(vector.array)
        roll_call(self.comm)
        vector.scatter_reverse(la.InsertMode.add)
        return self.owned_rows(vector.array).copy()

    def real_matrix(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        """Convert a matrix of DOLFINx's scalars to the real one that acts on the package's rows."""
        if self.is_complex:
            return complex_pairs.paired_matrix(rows)
        entries = np.ascontiguousarray(rows.data.real)
        return sp.csr_matrix((entries, rows.indices, rows.indptr), rows.shape)

    def cell_dofs(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the unrolled dofs of ``cells``, shape (cells, dofs per cell).

        The default is all cells of this rank, with the ghost cells.
        """
        nodes = self.V.dofmap.list[cells]
        block_size = self.V.dofmap.bs
        return unroll(nodes, block_size).reshape(len(nodes), nodes.shape[1] * block_size)

    def part_labels(self) -> np.ndarray:
        """Return the i of the part ``V.sub(i)`` of a mixed element that each owned row is in.

        If the element is not mixed, all labels are zero.
        """
        parts = []
        if self.V.ufl_element().is_mixed:
            parts = [self.V.sub(i) for i in range(self.V.num_sub_spaces)]
        return self._labels(parts)[: self.local_size]

    @cached_property
    def _component_spaces(self) -> list[fem.FunctionSpace]:
        return component_spaces(self.V)

    @property
    def component_widths(self) -> list[int]:
        """How many entries of a Function's value each of the `component_spaces` has."""
        return [space.value_size for space in self._component_spaces]

    def component_labels(self) -> np.ndarray:
        """Return which of the `component_spaces` each row is in, for the owned rows and ghosts."""
        if self.V.ufl_element().is_mixed:
            return self._labels(self._component_spaces)
        dofs = np.arange(len(self._zero_function.x.array))
        return (dofs % self.block_size).repeat(self.rows_per_dof)

    def _labels(self, subspaces: list[fem.FunctionSpace]) -> np.ndarray:
        """Return which of the ``subspaces`` each row is in, for the owned rows and ghosts."""
        labels = np.zeros(len(self._zero_function.x.array), dtype=np.int64)
        for label, subspace in enumerate(subspaces):
            labels[subspace.dofmap.list] = label
        return labels.repeat(self.rows_per_dof)
