"""The scalar components of a Function, as PyVista surfaces on rank 0. This needs DOLFINx."""

import numpy as np
import pyvista
from dolfinx import fem

from ..offline.discrete.parallel import gather
from ..offline.discrete.visual_space import VisualSpace
from .visible_surface import graph_points, visible_surface


def component_surfaces(
    function: fem.Function, is_complex: bool = False
) -> list[pyvista.PolyData | None]:
    """Return a surface with the point data ``"values"`` for each component. Collective.

    On an interval the surface is the graph of the component. Off rank 0 each entry is None. With
    ``is_complex`` each component is followed by its imaginary part.
    """
    visual_space = VisualSpace(function.function_space, is_complex)
    visual_mesh = visual_space.gather_mesh()
    local_values = visual_space.values(function)
    values_by_rank = gather(function.function_space.mesh.comm, local_values)
    if visual_mesh is None:
        return [None] * local_values.shape[1]

    bare_surface, surface_values = visible_surface(visual_mesh, np.vstack(values_by_rank))
    is_graph = visual_mesh.gdim == 1
    surfaces: list[pyvista.PolyData | None] = []
    for values in surface_values.T:
        surface = bare_surface.copy(deep=is_graph)  # Only a graph needs points of its own.
        surface.point_data["values"] = values
        if is_graph:
            surface.points = graph_points(surface.points, values, abs(values).max())
        surfaces.append(surface)
    return surfaces
