"""Lagrange cells moved from Gauss-Lobatto nodes to the equispaced ones that VTK assumes.

The two sets differ from the degree three on. Both determine the same polynomials, so the change is
exact. It is made when drawing, so that a model file can use its basis as the values to draw.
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


def on_equispaced_nodes(drawing: VisualMesh, values: np.ndarray) -> tuple[VisualMesh, np.ndarray]:
    """Express ``drawing`` and the fields ``values`` (points, r) on it by equispaced nodes."""
    if drawing.is_equispaced or drawing.degree < 3:
        return drawing, values
    # A point is computed in the first cell that has it. The others agree, by continuity.
    points, first = np.unique(drawing.cells, return_index=True)
    cells, nodes = np.divmod(first, drawing.cells.shape[1])
    old = np.hstack([drawing.points, values])
    new = old.copy()
    for node, weights in enumerate(_interpolation_matrix(drawing.cell, drawing.degree)):
        chosen = nodes == node
        sources = old[drawing.cells[cells[chosen]]]
        # Taking differences keeps constants exact, and the digits of a mesh far from the origin.
        new[points[chosen]] += weights @ (sources - sources[:, node, None])
    return replace(drawing, points=new[:, :3], is_equispaced=True), new[:, 3:]


@lru_cache(maxsize=8)
def _interpolation_matrix(cell: str, degree: int) -> np.ndarray:
    """The map from a polynomial's values at the Gauss-Lobatto nodes to those at the equispaced
    ones. Both are in VTK's order."""
    count, (_, vtk_type, simplices) = node_count(cell, degree), CELL_TYPES[cell]
    checks.require_memory(f"Drawing cells of degree {degree}", 24 * count**2, "Use a lower degree.")
    grid = pyvista.UnstructuredGrid([count, *range(count)], [vtk_type], np.zeros((count, 3)))
    vtk_cell = grid.GetCell(0)
    nodes = np.reshape(vtk_cell.GetParametricCoords(), (count, 3))
    for start, stop in itertools.pairwise(np.cumsum([0, *simplices])):
        nodes[:, start:stop] = _warped(nodes[:, start:stop], degree)
    basis_at_nodes = np.empty((count, count))
    for node, row in zip(nodes, basis_at_nodes):
        vtk_cell.InterpolateFunctions(node, row)
    return np.linalg.inv(basis_at_nodes)


def _warped(points: np.ndarray, degree: int) -> np.ndarray:
    """The Gauss-Lobatto counterparts of equispaced ``points`` (n, d) of the reference simplex.

    This is Warburton's warp and blend, with no blending parameter, which Basix calls gll_warped.
    Let w be the polynomial that moves the equispaced points of [0, 1] to the Gauss-Lobatto ones.
    The barycentric coordinate b_i grows by the sum over j of b_i b_j w(t) / (t (1 - t)), where
    t = (1 + b_i - b_j) / 2.
    """
    equispaced = np.linspace(0, 1, degree + 1)[1:-1]
    lobatto = (1 + roots_jacobi(degree - 1, 1, 1)[0]) / 2
    quotient = BarycentricInterpolator(
        equispaced, (lobatto - equispaced) / (equispaced * (1 - equispaced))
    )
    barycentric = np.column_stack([points, 1 - points.sum(axis=1)])
    b_i, b_j = points[:, :, None], barycentric[:, None, :]
    return points + (b_i * b_j * quotient((1 + b_i - b_j) / 2)).sum(axis=2)
