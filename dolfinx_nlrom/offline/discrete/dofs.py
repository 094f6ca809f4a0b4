"""The free dofs of a space, and the Dirichlet data on the others."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx import fem, la
from scipy.special import ndtri

from ...online import expressions
from ...online.expressions import ONE, Expression
from ..symbolic.complex_thetas import Parts
from ..symbolic.translation import Scalar, Translator
from . import scalars, unstable
from .matrix import Matrix, row_starts
from .numbering import dof_keys, noise
from .parallel import agreed, from_all, in_step, largest, same_everywhere

Conditions: TypeAlias = Sequence[fem.DirichletBC | tuple[Scalar, fem.DirichletBC]]
_Part: TypeAlias = fem.Function | tuple[Scalar, fem.Function]
Initial: TypeAlias = _Part | Sequence[_Part]


class Space:
    """A function space, whose vectors are real arrays of the owned dofs.

    Attributes:
        width: The rows of each dof: two in a complex problem, as in `scalars`, and else one.
        owned: The rows that this rank has.
    """

    def __init__(self, V: fem.FunctionSpace, is_complex: bool = False) -> None:
        self.V, self.comm, self.width = V, V.mesh.comm, 1 + is_complex
        self.block_size = V.dofmap.index_map_bs
        self.owned = V.dofmap.index_map.size_local * self.block_size * self.width
        self.starts = row_starts(self.comm, self.owned)
        self.keys = (self.width * dof_keys(V)[:, None] + np.arange(self.width)).ravel()
        # Copies share its communicators. MPI runs out of them after some thousand new Functions.
        in_step(self.comm)
        self._blank = fem.Function(V, name="u")

    def zeros(self) -> np.ndarray:
        """An array of DOLFINx's scalars for the dofs and their ghosts."""
        return np.zeros_like(self._blank.x.array)

    def rows_of(self, array: np.ndarray) -> np.ndarray:
        """A view of the owned rows of such an ``array``."""
        return (scalars.paired(array) if self.width == 2 else array.real)[: self.owned]

    def function(self, values: np.ndarray) -> fem.Function:
        """The Function with the owned ``values``. Collective."""
        function = self._blank.copy()
        self.rows_of(function.x.array)[:] = values
        in_step(self.comm)
        function.x.scatter_forward()
        return function

    def accumulate(self, add: Callable[[np.ndarray], object]) -> np.ndarray:
        """Let each rank ``add`` to zeros on its dofs and ghosts, and sum these. Collective."""
        vector = self._blank.copy().x
        add(vector.array)
        in_step(self.comm)
        vector.scatter_reverse(la.InsertMode.add)
        array = vector.array if self.width == 2 else scalars.real_part(vector.array)
        return self.rows_of(array).copy()

    def matrix(self, rows: sp.csr_matrix) -> sp.csr_matrix:
        """A matrix of DOLFINx's scalars as a real one."""
        if self.width == 2:
            return scalars.paired_matrix(rows)
        return sp.csr_matrix((scalars.real_part(rows.data), rows.indices, rows.indptr), rows.shape)

    def cell_dofs(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The dofs of ``cells``, or of all with the ghosts, shape (cells, k)."""
        nodes, bs = self.V.dofmap.list[cells], self.V.dofmap.bs
        return (nodes[..., None] * bs + np.arange(bs)).reshape(len(nodes), nodes.shape[1] * bs)

    def fields(self) -> np.ndarray:
        """The part of a mixed element that each owned dof belongs to, shape (owned,)."""
        labels = np.zeros(len(self._blank.x.array), dtype=np.int64)
        for i in range(self.V.num_sub_spaces * self.V.ufl_element().is_mixed):
            labels[self.V.sub(i).dofmap.list] = i
        return labels.repeat(self.width)[: self.owned]

    def values(self, function: fem.Function, argument: str) -> np.ndarray:
        """The owned values of ``function``, which must be finite and of this space."""
        if not isinstance(function, fem.Function):
            raise TypeError(f"{argument} must be a fem.Function, not a {type(function).__name__}.")
        if not unstable.same_space(function.function_space, self.V):
            raise ValueError(f"{argument} is on another space. Interpolate it into the problem's.")
        if self.width == 1 and function.x.array.imag.any():
            raise ValueError(f"{argument} is complex, and the problem is real. Give its real part.")
        values = self.rows_of(function.x.array)
        if not np.isfinite(values).all():
            raise ValueError(f"{argument} has values that are not finite.")
        return values.copy()


class Condition(NamedTuple):
    """The user's ``factor`` times ``bc``.

    If its value is a Parameter, that has moved to ``theta``, and the data left is a ``unit``.
    """

    factor: Scalar
    theta: Parts
    bc: fem.DirichletBC
    unit: bool

    def set(self, array: np.ndarray, factor: complex = 1.0) -> None:
        """Write ``factor`` times the present data. It may be real in the complex build."""
        data, dofs = (
            np.zeros(len(array), unstable.values_of(self.bc).dtype),
            self.bc.dof_indices()[0],
        )
        self.bc.set(data)
        array[dofs] = factor * data[dofs]


class Dofs:
    """Splits the dofs of ``space`` by the conditions ``bcs``.

    Constrained dofs are removed from every matrix and vector. A unit diagonal in their place
    would add up over the terms, make false eigenvalues, and spoil the scaling.

    Attributes:
        free: The owned free dofs, shape (n,).
        thetas: The coefficients of the Dirichlet data.
        data: The data on all owned dofs, zero on the free ones, shape (owned, len(thetas)).
        initial: A transient's initial fields on the free dofs, shape (n, J).
    """

    def __init__(self, space: Space, bcs: Conditions | None, translator: Translator) -> None:
        self.space, self.comm = space, space.comm
        with agreed(self.comm):
            self.conditions = conditions = _conditions(space.V, bcs, translator)
        same_everywhere(self.comm, bcs=repr([c.theta for c in conditions]))
        owner, values = np.full(space.owned // space.width, -1), space.zeros()
        for i, (_, _, bc, unit) in enumerate(conditions):
            # Where conditions overlap the later one holds, as in DOLFINx.
            dofs = bc.dof_indices()[0]  # Its count of the owned ones holds only if they are sorted.
            owner[dofs[dofs < len(owner)]] = i
            if unit:
                values[dofs] = 1.0
            else:
                conditions[i].set(values)
        owner, values = owner.repeat(space.width), space.rows_of(values)
        if largest(self.comm, ~np.isfinite(values)) > 0:
            raise ValueError("bcs: the Dirichlet data has values that are not finite.")
        groups: dict[Expression, np.ndarray] = {}
        for i, (_, theta, bc, _) in enumerate(conditions):
            if largest(self.comm, owner == i) <= 0:
                if theta != Parts(ONE) and largest(self.comm, len(bc.dof_indices()[0])) > 0:
                    warnings.warn(
                        f"bcs[{i}] has no effect: later conditions replace it on all its dofs, "
                        "and do not add to it.",
                        stacklevel=4,
                    )
                continue
            for k, (scale, part) in enumerate(map(expressions.normalize, theta)):
                if scale:
                    own = scalars.turned(values) if k else values
                    groups[part] = groups.get(part, 0) + np.where(owner == i, scale * own, 0)
        groups = {theta: g for theta, g in groups.items() if largest(self.comm, abs(g)) > 0}
        self.thetas = list(groups)
        self.data = np.array(list(groups.values())).reshape(len(groups), space.owned).T
        self.free = np.flatnonzero(owner < 0)
        self.starts, self._keys = row_starts(self.comm, len(self.free)), space.keys[self.free]
        self.size = int(self.starts[-1])
        if self.size == 0:
            raise ValueError("bcs constrain every dof. Refine the mesh, or constrain fewer.")
        self.initial = np.empty((len(self.free), 0))

    def start_from(self, fields: dict[Expression, np.ndarray], lifted: bool) -> None:
        """Add a column of data for the boundary values of each of a transient's initial ``fields``,
        and then one of zeros for the rest of each. If ``lifted``, the conditions keep a column."""
        if lifted and not self.thetas:
            self.thetas, self.data = [ONE], np.zeros((self.space.owned, 1))
        traces = np.array(list(fields.values())).reshape(len(fields), self.space.owned).T
        self.initial, traces[self.free] = traces[self.free], 0
        self.thetas += [*fields, *fields]
        self.data = np.hstack([self.data, traces, 0 * traces])

    @property
    def phases(self) -> tuple[np.ndarray, np.ndarray]:
        """Which columns of the data count at a transient's start, and which after it."""
        count = self.initial.shape[1]
        kinds = np.repeat([0, 1, 2], [len(self.thetas) - 2 * count, count, count])
        return kinds > 0, kinds != 1

    def restrict(self, matrix: Matrix) -> Matrix:
        """The free rows and columns of ``matrix``. Collective."""
        new = np.full(self.space.owned, -1)
        new[self.free] = np.arange(len(self.free))
        return matrix.renumber(new, self.starts)

    def embed(self, vectors: np.ndarray) -> np.ndarray:
        """``vectors`` (n, ...) on all owned dofs, with zeros on the constrained ones."""
        full = np.zeros((self.space.owned, *vectors.shape[1:]))
        full[self.free] = vectors
        return full

    def noise(self, count: int, seed: int = 0) -> np.ndarray:
        """Pseudo-random vectors (n, count) that are the same on any number of ranks."""
        return np.stack([noise(self._keys, seed + j) for j in range(count)], axis=1)

    def normal_noise(self, count: int, seed: int) -> np.ndarray:
        """`noise` with the standard normal distribution."""
        return ndtri(np.clip((self.noise(count, seed) + 1) / 2, 1e-17, 1 - 1e-16))

    def whole(self) -> "Dofs":
        """The free dofs as one rank would have them, for linear algebra only. Collective."""
        alone = copy.copy(self)
        alone.comm, alone.free, alone.starts = (
            MPI.COMM_SELF,
            np.arange(self.size),
            self.starts[[0, -1]],
        )
        alone._keys = np.concatenate(from_all(self.comm, self._keys))
        return alone

    @property
    def block_width(self) -> int:
        """How many vectors to work on at once, so that work arrays stay near 24 MB."""
        return int(np.clip(3e6 // np.diff(self.starts).max(), 8, 128))

    def blocks(self, count: int) -> list[slice]:
        """Cut ``count`` vectors into pieces of that width."""
        return [slice(i, i + self.block_width) for i in range(0, count, self.block_width)]


def read_initial(
    space: Space, initial: Initial | None, translator: Translator
) -> dict[Expression, np.ndarray]:
    """The owned values of the user's ``initial`` by their thetas, without zeros. Collective."""
    pair = isinstance(initial, tuple) and len(initial) == 2
    pair = pair and not isinstance(initial[0], (tuple, fem.Function))  # type: ignore[index]
    listed = isinstance(initial, (list, tuple)) and not pair
    fields: dict[Expression, np.ndarray] = {}
    with agreed(space.comm):
        for i, entry in enumerate([] if initial is None else initial if listed else [initial]):
            label = f"initial[{i}]" if listed else "initial"
            factor, field = (
                entry if isinstance(entry, (tuple, list)) and len(entry) == 2 else (1, entry)
            )
            if not isinstance(field, fem.Function):
                raise TypeError(
                    f"{label} must be a fem.Function or a pair (theta, Function), but it has the "
                    f"type {type(field).__name__}. Make u0 = fem.Function(V), and fill it by "
                    "u0.x.array[:] = 300 or u0.interpolate(f). With a Parameter k, give (k, u0)."
                )
            scale, theta = expressions.normalize(translator.theta(factor, label))
            fields[theta] = fields.get(theta, 0) + scale * space.values(field, label)
    same_everywhere(space.comm, initial=repr(list(fields)))
    return {theta: own for theta, own in fields.items() if largest(space.comm, abs(own)) > 0}


def _conditions(
    V: fem.FunctionSpace, bcs: Conditions | None, translator: Translator
) -> list[Condition]:
    pair = (
        isinstance(bcs, tuple)
        and len(bcs) == 2
        and not isinstance(bcs[0], (tuple, fem.DirichletBC))
    )
    entries = [] if bcs is None else bcs if isinstance(bcs, Sequence) and not pair else [bcs]
    conditions = []
    for i, entry in enumerate(entries):
        theta, bc = entry if isinstance(entry, (tuple, list)) and len(entry) == 2 else (1, entry)
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs[{i}] must be a fem.DirichletBC or a pair (theta, bc).")
        if not unstable.constrains(bc, V):
            raise ValueError(f"bcs[{i}] is on another space than the forms. Create it on theirs.")
        parameter = unstable.parameter_behind(bc)
        value = None if parameter is None else translator.place(parameter, f"bcs[{i}]")
        parts = translator.complex_theta(theta, f"bcs[{i}]")
        whole = Parts(*(expressions.times(part, value or ONE) for part in parts))
        translator.check_linear(whole.real, None, f"bcs[{i}]")
        conditions.append(Condition(theta, whole, bc, value is not None))
    return conditions
