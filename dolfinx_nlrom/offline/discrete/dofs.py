"""The free dofs of a space, and the Dirichlet data on the others."""

import copy
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la
from scipy.special import ndtri

from ...common.warning import warn_user
from ...parameters.expressions import ONE
from ..symbolic.translation import Scalar
from . import complex_pairs, unstable
from .affine_field import AffineField
from .matrix import Matrix, row_starts
from .numbering import dof_keys, keyed_noise
from .parallel import allgather, global_max, roll_call


class FullOrderSpace:
    """A function space, whose vectors are real arrays of the owned dofs.

    Attributes:
        width: The rows of each dof: two in a complex problem, as in `complex_pairs`, and else one.
        owned: The rows that this rank has.
    """

    def __init__(self, V: fem.FunctionSpace, is_complex: bool = False) -> None:
        self.V, self.comm, self.rows_per_dof = V, V.mesh.comm, 1 + is_complex
        self.block_size = V.dofmap.index_map_bs
        self.local_size = V.dofmap.index_map.size_local * self.block_size * self.rows_per_dof
        self.starts = row_starts(self.comm, self.local_size)
        self.keys = (
            self.rows_per_dof * dof_keys(V)[:, None] + np.arange(self.rows_per_dof)
        ).ravel()
        # Copies share its communicators. MPI runs out of them after some thousand new Functions.
        roll_call(self.comm)
        self._blank = fem.Function(V, name="u")

    def zero_array(self) -> np.ndarray:
        """An array of DOLFINx's scalars for the dofs and their ghosts."""
        return np.zeros_like(self._blank.x.array)

    def owned_rows(self, array: np.ndarray) -> np.ndarray:
        """A view of the owned rows of such an ``array``."""
        return (complex_pairs.paired(array) if self.rows_per_dof == 2 else array.real)[
            : self.local_size
        ]

    def rows_of_dofs(self, dofs: np.ndarray) -> np.ndarray:
        """The rows of those of the unrolled ``dofs`` that this rank owns."""
        owned = dofs[dofs < self.local_size // self.rows_per_dof]
        return (self.rows_per_dof * owned[:, None] + np.arange(self.rows_per_dof)).ravel()

    def to_function(self, values: np.ndarray) -> fem.Function:
        """The Function with the owned ``values``. Collective."""
        function = self._blank.copy()
        self.owned_rows(function.x.array)[:] = values
        roll_call(self.comm)
        function.x.scatter_forward()
        return function

    def accumulate(self, add: Callable[[np.ndarray], object]) -> np.ndarray:
        """Let each rank ``add`` to zeros on its dofs and ghosts, and sum these. Collective."""
        vector = self._blank.copy().x
        add(vector.array)
        roll_call(self.comm)
        vector.scatter_reverse(la.InsertMode.add)
        return self.owned_rows(vector.array).copy()

    def real_matrix(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        """A matrix of DOLFINx's scalars as a real one."""
        if self.rows_per_dof == 2:
            return complex_pairs.paired_matrix(rows)
        return sp.csr_matrix(
            (np.ascontiguousarray(rows.data.real), rows.indices, rows.indptr), rows.shape
        )

    def cell_dofs(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The dofs of ``cells``, or of all with the ghosts, shape (cells, k)."""
        nodes, bs = self.V.dofmap.list[cells], self.V.dofmap.bs
        return (nodes[..., None] * bs + np.arange(bs)).reshape(len(nodes), nodes.shape[1] * bs)

    def part_labels(self) -> np.ndarray:
        """The part of a mixed element that each owned dof belongs to, shape (owned,)."""
        labels = np.zeros(len(self._blank.x.array), dtype=np.int64)
        for i in range(self.V.num_sub_spaces * self.V.ufl_element().is_mixed):
            labels[self.V.sub(i).dofmap.list] = i
        return labels.repeat(self.rows_per_dof)[: self.local_size]

    def read_function(self, function: fem.Function, argument: str) -> np.ndarray:
        """The owned values of ``function``, which must be finite and of this space."""
        if not isinstance(function, fem.Function):
            raise TypeError(f"{argument} must be a fem.Function, not a {type(function).__name__}.")
        if not unstable.same_space(function.function_space, self.V):
            raise ValueError(f"{argument} is on another space. Interpolate it into the problem's.")
        if self.rows_per_dof == 1 and function.x.array.imag.any():
            raise ValueError(f"{argument} is complex, and the problem is real. Give its real part.")
        values = self.owned_rows(function.x.array)
        if not np.isfinite(values).all():
            raise ValueError(f"{argument} has values that are not finite.")
        return values.copy()


class DirichletCondition(NamedTuple):
    """The Dirichlet condition called ``label``, which sets the owned ``rows`` to ``data``.

    For the self-check, that is the user's own ``factor`` times ``data_at`` the parameter values.
    """

    label: str
    rows: np.ndarray
    data: AffineField
    factor: Scalar
    data_at: Callable[[np.ndarray], np.ndarray]


class Dofs:
    """Splits the dofs of ``space`` by the Dirichlet ``conditions``.

    Constrained dofs are removed from every matrix and vector. A unit diagonal in their place
    would add up over the terms, make false eigenvalues, and spoil the scaling.

    Attributes:
        free: The owned free dofs, shape (n,).
        thetas: The coefficients of the Dirichlet data.
        data: The data on all owned dofs, zero on the free ones, shape (owned, len(thetas)).
        data_errors: The estimated errors of its empirical interpolation, of the same shape.
        initial: A transient's initial fields on the free dofs, shape (n, J).
    """

    def __init__(self, space: FullOrderSpace, conditions: list[DirichletCondition]) -> None:
        self.space, self.comm, self.conditions = space, space.comm, conditions
        owner = np.full(space.local_size, -1)
        for i, condition in enumerate(conditions):
            owner[condition.rows] = (
                i  # Where conditions overlap the later one holds, as in DOLFINx.
            )
        total = AffineField(space.local_size)
        for i, condition in enumerate(conditions):
            holds = owner[condition.rows] == i
            if global_max(self.comm, len(holds)) and not global_max(self.comm, holds):
                _warn_of_override(condition.label)
            for theta, *arrays in condition.data:
                spread = np.zeros((2, space.local_size))
                spread[:, condition.rows[holds]] = np.array(arrays)[:, holds]
                total.add(theta, *spread)
        total = total.without_zeros(self.comm)
        self.thetas, self.data = total.thetas, total.values
        if global_max(self.comm, ~np.isfinite(self.data)):
            raise ValueError("bcs: the Dirichlet data has values that are not finite.")
        self.data_errors = total.errors
        self.free = np.flatnonzero(owner < 0)
        self.starts, self._keys = row_starts(self.comm, len(self.free)), space.keys[self.free]
        self.size = int(self.starts[-1])
        if self.size == 0:
            raise ValueError("bcs constrain every dof. Refine the mesh, or constrain fewer.")
        self.initial = np.empty((len(self.free), 0))

    def add_initial_state(self, initial: AffineField, lifted: bool) -> None:
        """Add a column of data for the boundary values of each term of a transient's ``initial``,
        and then one of zeros for the rest of each. If ``lifted``, the conditions keep a column."""
        if lifted and not self.thetas:
            self.thetas, self.data = [ONE], np.zeros((self.space.local_size, 1))
            self.data_errors = np.zeros(self.data.shape)
        traces = initial.values
        self.initial, traces[self.free] = traces[self.free], 0
        self.thetas += 2 * initial.thetas
        self.data = np.hstack([self.data, traces, 0 * traces])
        self.data_errors = np.hstack([self.data_errors, initial.errors, 0 * traces])

    @property
    def is_interpolated(self) -> bool:
        """Whether the data come from empirical interpolation. Collective."""
        return global_max(self.comm, self.data_errors) > 0

    @property
    def active_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Which columns of the data count at a transient's start, and which after it."""
        count = self.initial.shape[1]
        kinds = np.repeat([0, 1, 2], [len(self.thetas) - 2 * count, count, count])
        return kinds > 0, kinds != 1

    def restrict(self, matrix: Matrix) -> Matrix:
        """The free rows and columns of ``matrix``. Collective."""
        new = np.full(self.space.local_size, -1)
        new[self.free] = np.arange(len(self.free))
        return matrix.renumber(new, self.starts)

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors`` (n, ...) on all owned dofs, with zeros on the constrained ones."""
        full = np.zeros((self.space.local_size, *vectors.shape[1:]))
        full[self.free] = vectors
        return full

    def noise(self, count: int, seed: int = 0) -> np.ndarray:
        """Pseudo-random vectors (n, count) that are the same on any number of ranks."""
        return np.stack([keyed_noise(self._keys, seed + j) for j in range(count)], axis=1)

    def normal_noise(self, count: int, seed: int) -> np.ndarray:
        """`keyed_noise` with the standard normal distribution."""
        return ndtri(np.clip((self.noise(count, seed) + 1) / 2, 1e-17, 1 - 1e-16))

    def replicated(self) -> "Dofs":
        """The free dofs as one rank would have them, for linear algebra only. Collective."""
        alone = copy.copy(self)
        alone.comm, alone.free, alone.starts = (
            MPI.COMM_SELF,
            np.arange(self.size),
            self.starts[[0, -1]],
        )
        alone._keys = np.concatenate(allgather(self.comm, self._keys))
        return alone

    @property
    def chunk_size(self) -> int:
        """How many vectors to work on at once, so that work arrays stay near 24 MB."""
        return int(np.clip(3e6 // np.diff(self.starts).max(), 8, 128))

    def column_chunks(self, count: int) -> list[slice]:
        """Cut ``count`` vectors into pieces of that width."""
        return [slice(i, i + self.chunk_size) for i in range(0, count, self.chunk_size)]


def _warn_of_override(label: str) -> None:
    warn_user(
        f"{label} has no effect: later conditions replace it on all its dofs, and do not add to "
        "it. Write a sum as one condition: nlrom.dirichletbc(g + beta * t, dofs, V)."
    )
