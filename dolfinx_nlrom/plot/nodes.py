"""Lagrange cells moved from Gauss-Lobatto nodes to the equispaced ones that VTK assumes.

The two sets differ from the degree three on. Both determine the same polynomials, so the change is
exact. It is made at the last moment, so that a model file can use its basis as the values to draw.
"""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyvista
from scipy.interpolate import BarycentricInterpolator
from scipy.special import roots_jacobi

from ..common import checks
from ..online.visual_mesh import CELL_TYPES, VisualMesh, node_count


def on_equispaced_nodes(
    visual_mesh: VisualMesh, values: np.ndarray
) -> tuple[VisualMesh, np.ndarray]:
    """Express ``visual_mesh``, and r scalar fields ``values`` (points, r), by equispaced nodes."""
    if visual_mesh.is_equispaced or visual_mesh.degree < 3:
        return visual_mesh, values
    # A point is computed in the first cell that has it. The others agree, by continuity.
    points, first_occurrences = np.unique(visual_mesh.cells, return_index=True)
    cell_of_point, node_of_point = np.divmod(first_occurrences, visual_mesh.cells.shape[1])
    # The three coordinates are polynomials on each cell too, and are treated like the fields.
    at_lobatto = np.hstack([visual_mesh.points, values])
    at_equispaced = at_lobatto.copy()
    for node, weights in enumerate(_interpolation_matrix(visual_mesh.cell, visual_mesh.degree)):
        is_this_node = node_of_point == node
        cell_values = at_lobatto[visual_mesh.cells[cell_of_point[is_this_node]]]
        # Taking differences keeps constants exact, and the digits of a mesh far from the origin.
        at_equispaced[points[is_this_node]] += weights @ (cell_values - cell_values[:, node, None])
    moved_mesh = replace(visual_mesh, points=at_equispaced[:, :3], is_equispaced=True)
    return moved_mesh, at_equispaced[:, 3:]


@lru_cache(maxsize=8)
def _interpolation_matrix(cell: str, degree: int) -> np.ndarray:
    """Return the map from a polynomial's values at Gauss-Lobatto nodes to those at equispaced ones.

    Both are in VTK's order. It is the inverse of VTK's nodal basis at the Gauss-Lobatto nodes.
    """
    count = node_count(cell, degree)
    cell_type = CELL_TYPES[cell]
    needed_bytes = 3 * 8 * count**2  # The matrix, its factors and its inverse.
    checks.require_memory(f"Drawing cells of degree {degree}", needed_bytes, "Use a lower degree.")
    one_cell = pyvista.UnstructuredGrid(
        [count, *range(count)], [cell_type.vtk_lagrange], np.zeros((count, 3))
    )
    vtk_cell = one_cell.GetCell(0)
    nodes = np.reshape(vtk_cell.GetParametricCoords(), (count, 3))
    # The cell is a product of simplices, and the coordinates of each are warped on their own.
    for start, stop in itertools.pairwise(np.cumsum([0, *cell_type.simplex_dims])):
        nodes[:, start:stop] = _warp_to_lobatto(nodes[:, start:stop], degree)
    basis_at_nodes = np.empty((count, count))
    for node, row in zip(nodes, basis_at_nodes):
        vtk_cell.InterpolateFunctions(node, row)
    return np.linalg.inv(basis_at_nodes)


def _warp_to_lobatto(points: np.ndarray, degree: int) -> np.ndarray:
    """Move equispaced ``points`` (n, d) of the reference simplex to their Gauss-Lobatto places.

    This is Warburton's warp and blend, with no blending parameter, which Basix calls gll_warped.
    Let w be the polynomial that moves the equispaced points of [0, 1] to the Gauss-Lobatto ones.
    The barycentric coordinate b_i grows by the sum over j of b_i b_j w(t) / (t (1 - t)), where
    t = (1 + b_i - b_j) / 2.
    """
    equispaced = np.linspace(0, 1, degree + 1)[1:-1]
    lobatto = (1 + roots_jacobi(degree - 1, 1, 1)[0]) / 2
    w_over_bubble = BarycentricInterpolator(
        equispaced, (lobatto - equispaced) / (equispaced * (1 - equispaced))
    )
    barycentric = np.column_stack([points, 1 - points.sum(axis=1)])
    b_i, b_j = points[:, :, None], barycentric[:, None, :]
    return points + (b_i * b_j * w_over_bubble((1 + b_i - b_j) / 2)).sum(axis=2)
