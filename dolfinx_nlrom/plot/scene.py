"""The field of the explorer: one surface whose colours and shape follow a solution."""

import numpy as np
import pyvista

from ..common import checks
from ..online.reduced_problem import VisualFields
from .grids import graph, in_space, is_vector, skin

# The largest displacement in the box is drawn as this share of the body's size.
_WARP = 0.12


class Scene:
    """Keeps the basis on the visible surface, so that a new field is one small product.

    Args:
        basis: The basis vectors and the lifts.
        typical: Their weights (r, K + G) in solutions from all over the box.
        field: The name of the part to colour by, or None for the first.
        warp: As for `explore`.

    Attributes:
        surface: What is drawn. Its point data ``label`` gives the colours.
        scale: The factor on the displacement, or zero.
    """

    def __init__(
        self, basis: VisualFields, typical: np.ndarray, field: str | None, warp: bool | float | None
    ) -> None:
        drawing, values = basis
        parts, self.gdim = drawing.parts, drawing.gdim
        name = next(iter(parts)) if field is None else checks.require_choice("field", field, parts)
        self.surface, table = skin(drawing, values.transpose(1, 2, 0).reshape(values.shape[1], -1))
        self._table, self._rest = table.reshape(-1, len(values)), np.array(self.surface.points)
        self._colours, shape = parts[name]
        self.label = f"|{name}|" if shape else name
        vectors = [part for part, shape in parts.values() if is_vector(drawing, shape)]
        # A vector beside other fields is more often a velocity or a flux than a displacement.
        self._moves = vectors[0] if vectors and self.gdim > 1 else None
        if warp is None:
            warp = self._moves is not None and len(drawing.shapes) == 1
        if warp and self._moves is None:
            raise ValueError("warp needs a vector field, and this model has none. Leave it out.")
        self._others: list[np.ndarray] = []
        self._ends: list[float] = []
        self._peak, reach = 0.0, 0.0
        for weights in typical if warp or self.gdim == 1 else ():
            found = self._values(weights)
            self._peak = max(self._peak, float(abs(self._scalars(found)).max()))
            reach = max(reach, np.linalg.norm(found[:, self._moves or slice(0)], axis=1).max())
        self.scale = float(warp)
        if warp is True:
            self.scale = float(f"{_WARP * self.surface.length / (reach or 1):.1g}")

    def _values(self, weights: np.ndarray) -> np.ndarray:
        return (self._table @ weights).reshape(len(self._rest), -1)

    def _scalars(self, values: np.ndarray) -> np.ndarray:
        own = values[:, self._colours]
        return np.linalg.norm(own, axis=1) if self.label[0] == "|" else own[:, 0]

    def show(self, weights: np.ndarray, others: list[np.ndarray]) -> tuple[float, float]:
        """Put the field with the ``weights`` (K + G,) on the surface. Returns its range together
        with those that have the ``others``."""
        values = self._values(weights)
        self.surface.point_data[self.label] = scalars = self._scalars(values)
        if self.gdim == 1:
            self.surface.points = graph(self._rest, scalars, self._peak)
        elif self.scale:
            self.surface.points = self._rest + self.scale * in_space(values[:, self._moves])
        if others is not self._others:
            ranges = [self._scalars(self._values(own)) for own in others]
            self._others, self._ends = others, [end for r in ranges for end in (r.min(), r.max())]
        ends = [scalars.min(), scalars.max(), *self._ends]
        low, high = float(min(ends)), float(max(ends))
        return (low, high) if low < high else (low - (abs(low) or 1), high + (abs(high) or 1))

    def frame(self, plotter: pyvista.Plotter) -> None:
        """Point the camera of ``plotter`` at the body."""
        if self.gdim == 3:
            plotter.view_isometric()
            return
        plotter.view_xy()
        plotter.enable_parallel_projection()
        low, high = self._rest.min(axis=0), self._rest.max(axis=0)
        width, height, _ = high - low + 2 * _WARP * np.linalg.norm(high - low) * bool(self.scale)
        plotter.camera.focal_point = middle = (low + high) / 2
        plotter.camera.position = middle + [0, 0, 3 * self.surface.length]
        plotter.camera.parallel_scale = max(0.7 * height, 0.55 * width)
        plotter.reset_camera_clipping_range()
