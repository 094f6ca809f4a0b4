"""The scalar components of a Function, as PyVista surfaces on rank 0."""

import numpy as np
import pyvista
from dolfinx import fem

from ..offline.discrete.parallel import gather
from ..offline.discrete.visual_space import VisualSpace
from .grids import graph, skin


def components(function: fem.Function, is_complex: bool = False) -> list[pyvista.PolyData | None]:
    """A surface with the point data ``"values"`` for each component; None on other ranks."""
    canvas = VisualSpace(function.function_space, is_complex)
    drawing, own = canvas.gather_mesh(), canvas.values(function)
    parts = gather(function.function_space.mesh.comm, own)
    if drawing is None:
        return [None] * own.shape[1]
    surface, table = skin(drawing, np.vstack(parts))
    surfaces = [surface.copy(deep=drawing.gdim == 1) for _ in table.T]
    for copy, values in zip(surfaces, table.T):
        copy.point_data["values"] = values
        if drawing.gdim == 1:
            copy.points = graph(copy.points, values, abs(values).max())
    return list(surfaces)
