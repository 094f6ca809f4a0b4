"""Finding the cell that holds a point, and the point's coordinates in the reference cell.

A tree of bounding boxes gives each point a few candidate cells. In each of those, `cell_maps`
solves for the reference coordinates, and says by how much the point misses the cell. Of all the
cells on all ranks that hold the point, the one that came first in the mesh's input is taken. So a
point on a facet gets the same cell on any number of ranks.

In shapes, m is the number of points, and gdim and tdim are the dimensions of space and of a cell.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import geometry, mesh

from ..numbering import input_cell_indices
from ..parallel import allgather, global_max, roll_call
from .cell_maps import CellMaps

# A point belongs to a cell that it misses by this share of the cell's size, or by the rounding of
# the coordinates, if no cell is nearer.
_LARGEST_MISS = 1e-10
# Cells that a point misses by no more than this share of their size count as holding it alike.
_NEGLIGIBLE_MISS = 1e-14
# The rounding of a coordinate, as a share of the mesh's largest.
_COORDINATE_ROUNDING = 1e-14
# A point is well inside a cell if it is this far from every facet of the reference cell.
_INTERIOR_DEPTH = 1e-3
# Newton's method gets so many further starts in a curved cell. More cost time, and miss less.
_RESTARTS = 6


class PointLocations(NamedTuple):
    """Where m points are in a mesh. Each point belongs to one rank.

    Attributes:
        reference: The coordinates of every point in the reference cell, shape (m, tdim).
        owned_points: The indices of the points that belong to this rank.
        cells: The local index of the cell of each of those.
    """

    reference: np.ndarray
    owned_points: np.ndarray
    cells: np.ndarray


class _Hit(NamedTuple):
    """A cell that holds a point, or nearly does.

    Attributes:
        point: The index of the point.
        miss: The share of its size by which the cell misses the point, or `_NEGLIGIBLE_MISS`.
        input_index: The index of the cell in the mesh's input.
        rank: The rank that owns the cell.
        cell: The cell's local index on that rank.
        reference: The point's coordinates in the reference cell.
    """

    point: int
    miss: float
    input_index: int
    rank: int
    cell: int
    reference: np.ndarray


def locate(msh: mesh.Mesh, points: np.ndarray, label: str) -> PointLocations:
    """Find a cell for each of the ``points`` (m, gdim), which all ranks give alike. Collective.

    A point outside the mesh is refused, as a part of the term called ``label``.
    """
    hits = [hit for of_rank in allgather(msh.comm, _local_hits(msh, points)) for hit in of_rank]
    best_hits: dict[int, _Hit] = {}
    for hit in sorted(hits, key=lambda hit: (hit.miss, hit.input_index)):
        best_hits.setdefault(hit.point, hit)

    missing = [point for point in range(len(points)) if point not in best_hits]
    if missing:
        which = f" (row {missing[0]}, and {len(missing) - 1} more)" if len(points) > 1 else ""
        raise ValueError(
            f"{label}: the point {tuple(points[missing[0]].tolist())}{which} is outside the mesh. "
            "Move it inside. If it is on a curved boundary, the mesh may cut that corner."
        )
    chosen = [best_hits[point] for point in range(len(points))]
    owned = [hit for hit in chosen if hit.rank == msh.comm.rank]
    return PointLocations(
        reference=np.array([hit.reference for hit in chosen]),
        owned_points=np.array([hit.point for hit in owned], dtype=np.int64),
        cells=np.array([hit.cell for hit in owned], dtype=np.int32),
    )


def _local_hits(msh: mesh.Mesh, points: np.ndarray) -> list[_Hit]:
    """Return all pairs of a point and an owned cell that holds it, or nearly does. Collective."""
    input_indices = input_cell_indices(msh)
    maps = CellMaps(msh.ufl_domain().ufl_coordinate_element().basix_element)
    owned_count = msh.topology.index_map(msh.topology.dim).size_local
    cell_nodes = msh.geometry.x[msh.geometry.dofmaps[0][:owned_count], : msh.geometry.dim]
    rounding = _COORDINATE_ROUNDING * global_max(msh.comm, abs(msh.geometry.x))
    sizes = np.ptp(cell_nodes, axis=1).max(axis=1)
    margins = rounding + _LARGEST_MISS * sizes + maps.bulges(cell_nodes)
    point_indices, cells = _candidate_pairs(msh, points, cell_nodes, margins)
    if not len(cells):
        return []

    # For each pair, the cell is moved so that the point is the origin, and scaled to the size one.
    nodes = (cell_nodes[cells] - points[point_indices, None]) / sizes[cells, None, None]
    tolerances = _LARGEST_MISS + rounding / sizes[cells]
    X, misses = maps.preimages(nodes, np.tile(maps.centre, (len(cells), 1)))

    # In a strongly curved cell Newton's method can go astray. Unless a point is well inside one
    # cell, and so in no other, it gets more starts in the cells that it has missed.
    is_well_inside = (misses <= tolerances) & (maps.depths(X).min(axis=1) > _INTERIOR_DEPTH)
    is_settled = np.isin(point_indices, point_indices[is_well_inside])
    doubtful = np.flatnonzero((misses > tolerances) & ~is_settled)
    if len(doubtful) and not msh.ufl_domain().is_piecewise_linear_simplex_domain():
        X[doubtful], misses[doubtful] = _restart(
            maps, nodes[doubtful], X[doubtful], misses[doubtful]
        )

    return [
        _Hit(
            point=int(point_indices[pair]),
            miss=max(float(misses[pair]), _NEGLIGIBLE_MISS),
            input_index=int(input_indices[cells[pair]]),
            rank=msh.comm.rank,
            cell=int(cells[pair]),
            reference=X[pair],
        )
        for pair in np.flatnonzero(misses <= tolerances)
    ]


def _restart(
    maps: CellMaps, nodes: np.ndarray, X: np.ndarray, misses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best of the preimages ``X`` and of those from further starts, with its miss."""
    for starts in maps.nearest_starts(nodes, _RESTARTS):
        new_X, new_misses = maps.preimages(nodes, starts)
        is_better = new_misses < misses
        X = np.where(is_better[:, None], new_X, X)
        misses = np.where(is_better, new_misses, misses)
    return X, misses


def _candidate_pairs(
    msh: mesh.Mesh, points: np.ndarray, cell_nodes: np.ndarray, margins: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the pairs of a point and an owned cell whose widened bounding box holds it. Collective.

    Args:
        msh: The mesh.
        points: Shape (m, gdim).
        cell_nodes: The nodes of the owned cells, shape (cells, nodes per cell, gdim).
        margins: By how much the box of each cell's nodes is widened, shape (cells,).

    Returns:
        The index of the point and the index of the cell, for each pair.
    """
    owned_cells = np.arange(len(cell_nodes), dtype=np.int32)
    padding = global_max(msh.comm, margins)
    roll_call(msh.comm)
    tree = geometry.bb_tree(msh, msh.topology.dim, padding=padding, entities=owned_cells)
    if not len(owned_cells):
        return np.empty(0, dtype=np.int32), owned_cells
    points_in_3d = np.pad(points, [(0, 0), (0, 3 - msh.geometry.dim)])
    collisions = geometry.compute_collisions_points(tree, points_in_3d)
    point_indices = np.arange(len(points)).repeat(np.diff(collisions.offsets))
    cells = collisions.array

    # The tree has widened every box by the largest margin. Each cell's own margin is sharper.
    lower = cell_nodes.min(axis=1) - margins[:, None]
    upper = cell_nodes.max(axis=1) + margins[:, None]
    coordinates = points[point_indices]
    is_in_box = ((lower[cells] <= coordinates) & (coordinates <= upper[cells])).all(axis=1)
    return point_indices[is_in_box], cells[is_in_box]
