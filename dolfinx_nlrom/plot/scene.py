"""The field of the explorer: one surface whose colours and shape follow a solution.

A field is given by its *weights* (K + G,): the factors on the K basis vectors and the G Dirichlet
extensions of the model.
"""

from collections.abc import Sequence

import numpy as np
import pyvista

from ..common import checks
from ..online.visual_mesh import VisualFields, VisualMesh
from .grids import is_vector, pad_to_3d
from .visible_surface import graph_points, visible_surface

# The largest displacement in the box is drawn as this share of the body's size.
_DISPLACEMENT_SHARE = 0.12


class FieldScene:
    """Keeps the basis on the visible surface, so that a new field is one small product.

    Args:
        basis: The basis vectors and the Dirichlet extensions.
        typical_weights: The weights (r, K + G) of r solutions from all over the box. They set the
            scale of a displacement, or of the graph over an interval.
        field: The name of the part to colour by, or None for the first.
        warp: As for `explore`.

    Attributes:
        surface: What is drawn.
        label: The name of the point data of ``surface`` that gives the colours.
        gdim: The dimension of space.
        warp_factor: The factor on the displacement, or zero if the surface does not move.
    """

    def __init__(
        self,
        basis: VisualFields,
        typical_weights: np.ndarray,
        field: str | None,
        warp: bool | float | None,
    ) -> None:
        visual_mesh, values = basis
        self.gdim = visual_mesh.gdim
        parts = visual_mesh.parts
        name = next(iter(parts)) if field is None else checks.require_choice("field", field, parts)
        self._coloured_part = parts[name]
        self.label = f"|{name}|" if self._coloured_part.shape else name

        vector_count, point_count, _ = values.shape
        by_point = values.transpose(1, 2, 0).reshape(point_count, -1)
        self.surface, on_surface = visible_surface(visual_mesh, by_point)
        # It has a row for each point and component, and a column for each weight.
        self._basis_on_surface = on_surface.reshape(-1, vector_count)
        self._points_at_rest = np.array(self.surface.points)

        self._displacement_components = _first_vector(visual_mesh)
        self.warp_factor = self._choose_warp_factor(warp, visual_mesh, typical_weights)
        self._graph_peak = 0.0
        if self.gdim == 1:
            for weights in typical_weights:
                peak = float(abs(self._colours(self._field(weights))).max())
                self._graph_peak = max(self._graph_peak, peak)
        self._scale_weights: Sequence[np.ndarray] = ()
        self._scale_extremes: list[float] = []

    def _choose_warp_factor(
        self, warp: bool | float | None, visual_mesh: VisualMesh, typical_weights: np.ndarray
    ) -> float:
        """Return the factor that the argument ``warp`` asks for. One that is chosen is round."""
        components = self._displacement_components
        if warp is None:
            # A vector beside other fields is more often a velocity or a flux than a displacement.
            warp = components is not None and len(visual_mesh.shapes) == 1
        if warp and components is None:
            raise ValueError("warp needs a vector field, and this model has none. Leave it out.")
        if warp is not True:
            return float(warp)
        largest = 0.0
        for weights in typical_weights:
            displacements = self._field(weights)[:, components]
            largest = max(largest, np.linalg.norm(displacements, axis=1).max())
        factor = _DISPLACEMENT_SHARE * self.surface.length / (largest or 1)
        return float(f"{factor:.1g}")

    def _field(self, weights: np.ndarray) -> np.ndarray:
        """Return the field with these ``weights`` on the surface, shape (points, components)."""
        return (self._basis_on_surface @ weights).reshape(len(self._points_at_rest), -1)

    def _colours(self, field: np.ndarray) -> np.ndarray:
        """Return the coloured part of ``field`` if it is a scalar, and else its norm."""
        values = field[:, self._coloured_part.components]
        return np.linalg.norm(values, axis=1) if self._coloured_part.shape else values[:, 0]

    def show(
        self, weights: np.ndarray, scale_weights: Sequence[np.ndarray] = ()
    ) -> tuple[float, float]:
        """Put the field with these ``weights`` on the surface, and return the ends of its scale.

        The scale also covers the fields that have the ``scale_weights``. Their range is computed
        again only when another list is given.
        """
        field = self._field(weights)
        colours = self._colours(field)
        self.surface.point_data[self.label] = colours
        if self.gdim == 1:
            self.surface.points = graph_points(self._points_at_rest, colours, self._graph_peak)
        elif self.warp_factor:
            displacements = pad_to_3d(field[:, self._displacement_components])
            self.surface.points = self._points_at_rest + self.warp_factor * displacements

        if scale_weights is not self._scale_weights:
            self._scale_weights = scale_weights
            self._scale_extremes = []
            for other_weights in scale_weights:
                other_colours = self._colours(self._field(other_weights))
                self._scale_extremes += [other_colours.min(), other_colours.max()]
        extremes = [colours.min(), colours.max(), *self._scale_extremes]
        low, high = float(min(extremes)), float(max(extremes))
        if low < high:
            return low, high
        return low - (abs(low) or 1), high + (abs(high) or 1)

    def aim_camera(self, plotter: pyvista.Plotter) -> None:
        """Point the camera of ``plotter`` at the body, with room for its displacement."""
        if self.gdim == 3:
            plotter.view_isometric()
            return
        plotter.view_xy()
        plotter.enable_parallel_projection()
        low = self._points_at_rest.min(axis=0)
        high = self._points_at_rest.max(axis=0)
        extent = high - low
        if self.warp_factor:
            extent = extent + 2 * _DISPLACEMENT_SHARE * np.linalg.norm(extent)
        width, height, _ = extent
        middle = (low + high) / 2
        plotter.camera.focal_point = middle
        plotter.camera.position = middle + [0, 0, 3 * self.surface.length]
        plotter.camera.parallel_scale = max(0.7 * height, 0.55 * width)  # Half the height in view.
        plotter.reset_camera_clipping_range()


def _first_vector(visual_mesh: VisualMesh) -> slice | None:
    """Return the components of the first part that can displace the mesh, or None."""
    if visual_mesh.gdim == 1:  # An interval shows a graph.
        return None
    for part in visual_mesh.parts.values():
        if is_vector(visual_mesh, part.shape):
            return part.components
    return None
