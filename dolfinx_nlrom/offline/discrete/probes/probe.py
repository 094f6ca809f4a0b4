"""Point values as rows of a sparse matrix: finding each point's cell, and evaluating there."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, geometry, mesh

from ...symbolic.conjugates import with_real_comparisons
from ...symbolic.point_values import is_sensor_array, points_of
from ..complex_pairs import SCALAR, paired, real_part
from ..dofs import FullOrderSpace
from ..numbering import input_cell_indices, keyed_noise
from ..parallel import allgather, global_max, roll_call
from .cell_maps import CellMaps

# A point belongs to a cell that it misses by this share of the cell's size, or by its rounding,
# if no cell is nearer. Cells that it misses by no more than the second share count alike.
_NEAR, _INSIDE = 1e-10, 1e-14
# A point is well inside a cell if it is this far from every facet of the reference cell.
_INTERIOR = 1e-3
_RESTARTS = 6
# FFCx takes a table that is nearly alike at all points for constant. These points prevent that.
_GENERIC = np.array([[0.137, 0.291, 0.223], [0.419, 0.173, 0.109]])


class Places(NamedTuple):
    """The ``reference`` coordinates (m, tdim) of all points, the ``numbers`` of those that this
    rank has, and their ``cells``."""

    reference: np.ndarray
    numbers: np.ndarray
    cells: np.ndarray


def locate(msh: mesh.Mesh, points: np.ndarray, label: str) -> Places:
    """Give each of ``points`` (m, gdim) to the first of its cells in input order. Collective."""
    names = input_cell_indices(msh)
    local_hits = [
        (j, (max(miss, _INSIDE), names[cell]), msh.comm.rank, cell, X)
        for j, cell, X, miss in _hits(msh, points)
    ]
    hits = sorted(
        (hit for part in allgather(msh.comm, local_hits) for hit in part), key=lambda h: h[:2]
    )
    first_hits = {j: rest for j, _, *rest in reversed(hits)}
    if missing := [j for j in range(len(points)) if j not in first_hits]:
        which = f" (row {missing[0]}, and {len(missing) - 1} more)" if len(points) > 1 else ""
        raise ValueError(
            f"{label}: the point {tuple(points[missing[0]].tolist())}{which} is outside the mesh. "
            "Move it inside. If it is on a curved boundary, the mesh may cut that corner."
        )
    ranks, cells, reference = map(np.array, zip(*(first_hits[j] for j in range(len(points)))))
    numbers = np.flatnonzero(ranks == msh.comm.rank)
    return Places(reference, numbers, cells[numbers].astype(np.int32))


def _hits(msh: mesh.Mesh, points: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, float]]:
    """A point's number, an owned cell that holds it nearly, its reference coordinates there, and
    by what share of the cell it is outside. Collective."""
    maps = CellMaps(msh.ufl_domain().ufl_coordinate_element().basix_element)
    owned = msh.topology.index_map(msh.topology.dim).size_local
    all_nodes = msh.geometry.x[msh.geometry.dofmaps[0][:owned], : msh.geometry.dim]
    rounding = 1e-14 * global_max(msh.comm, abs(msh.geometry.x))
    sizes = np.ptp(all_nodes, axis=1).max(axis=1)
    margins = rounding + _NEAR * sizes + maps.bulges(all_nodes)
    numbers, cells = _candidates(msh, points, all_nodes, margins)
    if not len(cells):
        return
    # Each cell is moved so that its point is the origin, and scaled to the size one.
    nodes = (all_nodes[cells] - points[numbers, None]) / sizes[cells, None, None]
    tolerances = _NEAR + rounding / sizes[cells]
    X, misses = maps.preimages(nodes, np.tile(maps.centre, (len(cells), 1)))

    # In a strongly curved cell Newton's method can go astray. Unless a point is well inside one
    # cell, and so in no other, it gets more starts in the cells that it has missed.
    is_interior = (misses <= tolerances) & (maps.depths(X).min(axis=1) > _INTERIOR)
    doubtful = np.flatnonzero((misses > tolerances) & ~np.isin(numbers, numbers[is_interior]))
    if len(doubtful) and not msh.ufl_domain().is_piecewise_linear_simplex_domain():
        for starts in maps.nearest_starts(nodes[doubtful], _RESTARTS):
            new_X, new_misses = maps.preimages(nodes[doubtful], starts)
            is_better = new_misses < misses[doubtful]
            X[doubtful[is_better]] = new_X[is_better]
            misses[doubtful[is_better]] = new_misses[is_better]
    for k in np.flatnonzero(misses <= tolerances):
        yield int(numbers[k]), int(cells[k]), X[k], float(misses[k])


def _candidates(
    msh: mesh.Mesh, points: np.ndarray, nodes: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a point's number and an owned cell such that the point is in the bounding box
    of the cell's ``nodes``, widened by the cell's entry of ``margins``. Collective."""
    owned, padding = np.arange(len(nodes), dtype=np.int32), global_max(msh.comm, margins)
    roll_call(msh.comm)
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=padding, entities=owned)
    if not len(owned):
        return owned, owned
    in_space = np.pad(points, [(0, 0), (0, 3 - msh.geometry.dim)])
    collisions = geometry.compute_collisions_points(tree, in_space)
    numbers, cells = np.arange(len(points)).repeat(np.diff(collisions.offsets)), collisions.array
    lower, upper = nodes.min(axis=1) - margins[:, None], nodes.max(axis=1) + margins[:, None]
    is_in_box = ((lower[cells] <= points[numbers]) & (points[numbers] <= upper[cells])).all(axis=1)
    return numbers[is_in_box], cells[is_in_box]


class Probe:
    """A compiled `point_value`, which stands in for a compiled form. Collective.

    Args:
        integral: Its one integral.
        space: The space of its test function.
        places: Those of its points.
        options: The keywords for compiling, which it changes.
    """

    rank = 1

    def __init__(
        self,
        integral: ufl.Integral,
        space: FullOrderSpace,
        places: Places,
        options: dict[str, dict[str, object]],
    ) -> None:
        self._space, self._places, count = space, places, len(points_of(integral))
        self._is_array = is_sensor_array(integral)
        mixed = integral.metadata().get("mixed", False)
        self._weights = 2 + keyed_noise(np.arange(count)) if mixed else np.ones(count)
        points = np.vstack([places.reference, _GENERIC[:, : places.reference.shape[1]]])
        # FFCx would round values within 1e-6 of one, and its cache knows points by eight digits.
        options["form_compiler_options"] |= {"table_rtol": 1e-15, "table_atol": 1e-15}
        flags = ["-O0", f"-DPOINTS=0x{hashlib.sha256(points.tobytes()).hexdigest()}"]
        options["jit_options"] |= {"cffi_extra_compile_args": flags}
        roll_call(space.comm)
        self._compiled = fem.Expression(
            with_real_comparisons(integral.integrand()), points, space.comm, **options
        )

    def rows(self) -> sp.csr_array:
        """The value of each owned basis function at each point, shape (m, owned). Collective.

        Every dof of a point's cell has an entry.
        """
        space, (reference, numbers, cells) = self._space, self._places
        dofs, bs = space.cell_dofs(cells), space.block_size
        values = self._evaluated(dofs.shape[1])
        values = values if space.rows_per_dof == 2 else real_part(values, axis=1)
        nodes = space.V.dofmap.index_map.local_to_global((dofs.ravel() // bs).astype(np.int32))
        entries = values.ravel(), np.repeat(numbers, dofs.shape[1]), nodes * bs + dofs.ravel() % bs
        values, rows, columns = map(np.concatenate, zip(*allgather(space.comm, entries)))
        values = paired(values) if space.rows_per_dof == 2 else values
        columns = (space.rows_per_dof * columns[:, None] + np.arange(space.rows_per_dof)).ravel()
        rows, columns = rows.repeat(space.rows_per_dof), columns - space.starts[space.comm.rank]
        mine = (columns >= 0) & (columns < space.local_size)
        shape = (len(reference), space.local_size)
        return sp.csr_array((values[mine], (rows[mine], columns[mine])), shape)

    def local_values(self) -> np.ndarray:
        """The values of an integrand without a test function at this rank's points, and zeros at
        the others. The shape is (m,) for an array of points, and () for one. Collective."""
        values = np.zeros(len(self._places.reference), SCALAR)
        values[self._places.numbers] = self._evaluated(1)[:, 0]
        return values if self._is_array else values[0]

    def _evaluated(self, width: int) -> np.ndarray:
        """The ``width`` values that the integrand has at each of this rank's points."""
        reference, numbers, cells = self._places
        values = np.empty((len(cells), width), SCALAR)
        step = max(2**21 // (len(reference) * width), 1)
        roll_call(self._space.comm)
        for start in range(0, len(cells), step):
            chunk = slice(start, start + step)
            table = self._compiled.eval(self._space.V.mesh, cells[chunk])
            table = table.reshape(len(cells[chunk]), -1, width)
            values[chunk] = table[np.arange(len(table)), numbers[chunk]]
        return values

    def vector(self) -> np.ndarray:
        """The sum over its points, shape (owned,). Collective."""
        return self._weights @ self.rows()
