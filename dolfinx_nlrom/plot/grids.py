"""Fields as PyVista grids and surfaces. None of this needs FEniCSx."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias, cast

import numpy as np
import pyvista

from ..models.model import Model, Solution, field_weights_of, fields_of
from ..models.transient_model import Frames, TransientModel, TransientSolution, frames_of
from ..online.reduced_problem import BasisFields, VisualFields
from ..online.visual_mesh import VisualMesh
from ..parameters.queries import as_nested_lists
from .nodes import on_equispaced_nodes

_TOGETHER = 16
Grid: TypeAlias = pyvista.UnstructuredGrid


def grid(
    model: Model, solution: Solution | TransientSolution
) -> Grid | Frames[Grid] | list[Grid | Frames[Grid]]:
    """The field of ``solution`` as a PyVista grid, or a list of grids for a batch.

    The point data is ``"u"``, or ``"u_0"``, ``"u_1"`` and so on for the parts of a mixed element.
    A vector in the plane gets a third component, which is zero, so that it can warp the grid.
    A complex field has two arrays, whose names end in ``"_real"`` and ``"_imag"``. A transient has
    a sequence in place of each grid, with one for each time, built on demand.

    A model from ``load(path)`` needs no FEniCSx for this. For one that has its function space the
    call is collective, and every rank gets the whole grid.
    """
    fields = fields_of(model)
    with fields.collective():
        if isinstance(model, TransientModel):
            states = frames_of(model, cast(TransientSolution, solution), np.array)
            found: Sequence[object] = [in_time(fields, own, True) for own in states]
        else:
            picture = fields.broadcast(
                fields.visual_fields(field_weights_of(model, cast(Solution, solution)))
            )
            assert picture is not None
            found = [_filled(picture[0], values) for values in picture[1]]
    return as_nested_lists(list(found), np.shape(solution.error_bound))


def in_time(
    fields: BasisFields, states: Frames[np.ndarray], everywhere: bool
) -> Frames[Grid | None]:
    """The grid of each of the ``states``, on the first rank or ``everywhere``. Collective.

    A few are computed together, since a basis in a file is read anew each time.
    """

    @lru_cache(maxsize=1)
    def pictures(part: int) -> VisualFields | None:
        with fields.collective():
            found = fields.visual_fields(
                np.array(states[part * _TOGETHER : (part + 1) * _TOGETHER])
            )
            return fields.broadcast(found) if everywhere else found

    def make(index: int) -> Grid | None:
        found = pictures(index // _TOGETHER)
        return found and _filled(found[0], found[1][index % _TOGETHER])

    return Frames(make, range(len(states)))


def _filled(drawing: VisualMesh, values: np.ndarray) -> Grid:
    drawing, values = on_equispaced_nodes(drawing, values)
    filled = _empty(drawing)
    for name, (components, shape) in drawing.parts.items():
        part = values[:, components]
        filled.point_data[name] = (
            in_space(part) if is_vector(drawing, shape) else part if shape else part[:, 0]
        )
        if is_vector(drawing, shape) and filled.active_vectors_name is None:
            filled.active_vectors_name = name
    return filled


def is_vector(drawing: VisualMesh, shape: tuple[int, ...]) -> bool:
    """Whether values of this ``shape`` can be a displacement."""
    return shape == (drawing.gdim,)


def in_space(vectors: np.ndarray) -> np.ndarray:
    """``vectors`` (points, gdim) with three components."""
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _empty(drawing: VisualMesh) -> pyvista.UnstructuredGrid:
    count, nodes = drawing.cells.shape
    cells = np.column_stack([np.full(count, nodes), drawing.cells])
    return pyvista.UnstructuredGrid(
        cells.ravel(), np.full(count, drawing.vtk_type, np.uint8), drawing.points.copy()
    )


def skin(drawing: VisualMesh, values: np.ndarray) -> tuple[pyvista.PolyData, np.ndarray]:
    """What can be seen of ``drawing``, cut into flat pieces, and ``values`` (points, r) on that."""
    drawing, values = on_equispaced_nodes(drawing, values)
    whole = _empty(drawing)
    # VTK subdivides in single precision, which is too coarse for a mesh far from the origin.
    corner = drawing.points.min(axis=0)
    whole.points = drawing.points - corner
    whole.point_data["values"] = values
    newer = {"algorithm": "dataset_surface"} if pyvista.version_info >= (0, 47) else {}
    surface = whole.extract_surface(nonlinear_subdivision=min(drawing.degree, 3), **newer)
    surface_values = np.array(surface.point_data["values"]).reshape(surface.n_points, -1)
    surface.clear_data()
    surface.points = surface.points + corner
    return surface, surface_values


def graph(points: np.ndarray, values: np.ndarray, peak: float) -> np.ndarray:
    """The ``points`` of an interval raised to ``values``, which fit a square up to ``peak``."""
    return points + np.outer(0.4 * np.ptp(points[:, 0]) * values / (peak or 1.0), [0, 1, 0])
