"""What is rendered of a field: the visible surface of its mesh, or its graph over an interval."""

import numpy as np
import pyvista

from ..online.visual_mesh import VisualMesh
from .grids import empty_grid
from .nodes import on_equispaced_nodes

# A curved cell is subdivided as often as its degree, up to this. Each level has four times the
# triangles of the one before.
_MAX_SUBDIVISIONS = 3
# The peak of a graph is drawn at this share of the length of its interval. So a graph of both signs
# fits in a square.
_GRAPH_HEIGHT = 0.4


def visible_surface(
    visual_mesh: VisualMesh, values: np.ndarray
) -> tuple[pyvista.PolyData, np.ndarray]:
    """Cut what can be seen of ``visual_mesh`` into flat pieces, and carry ``values`` over to them.

    Args:
        visual_mesh: The cells. Of a solid, only the boundary can be seen.
        values: Any number r of scalar fields on it, shape (points, r).

    Returns:
        The surface with no data, and the fields at its points, shape (surface points, r).
    """
    visual_mesh, values = on_equispaced_nodes(visual_mesh, values)
    body = empty_grid(visual_mesh)
    # VTK subdivides in single precision, which is too coarse for a mesh far from the origin.
    corner = visual_mesh.points.min(axis=0)
    body.points = visual_mesh.points - corner
    body.point_data["values"] = values
    options = {"algorithm": "dataset_surface"} if pyvista.version_info >= (0, 47) else {}
    subdivisions = min(visual_mesh.degree, _MAX_SUBDIVISIONS)
    surface = body.extract_surface(nonlinear_subdivision=subdivisions, **options)
    surface_values = np.array(surface.point_data["values"]).reshape(surface.n_points, -1)
    surface.clear_data()
    surface.points = surface.points + corner
    return surface, surface_values


def graph_points(points: np.ndarray, values: np.ndarray, peak: float) -> np.ndarray:
    """Raise the ``points`` (n, 3) of an interval to the graph of ``values``, scaled by ``peak``."""
    heights = _GRAPH_HEIGHT * np.ptp(points[:, 0]) * values / (peak or 1.0)
    return points + np.outer(heights, [0, 1, 0])
