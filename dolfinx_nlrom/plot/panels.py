"""A grid of panels, each with one scalar field: its colour scales, and how PyVista draws it."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyvista

from ..storage.modelfile import PathLike
from .labels import label_format, set_font, shrink_to_fit

# The size of a panel, in pixels.
_PANEL_WIDTH = 380
_PANEL_HEIGHT = 440
# A field gets a scale that is symmetric about zero if each sign reaches this share of its peak.
_BOTH_SIGNS_SHARE = 0.05
# A field whose range is at most this share of its peak is constant but for rounding.
_CONSTANT_SHARE = 1e-10
# The scale of a constant field reaches this share of its value to either side.
_CONSTANT_MARGIN = 0.01


class Panel(NamedTuple):
    """A scalar field with its title.

    Attributes:
        surface: Has the point data ``"values"``. It is None off rank 0.
        title: The string for VTK, from `labels.literal` or `labels.caption`.
    """

    surface: pyvista.PolyData
    title: str


@dataclass(frozen=True)
class PanelGrid:
    """All that a picture of fields shows.

    Attributes:
        rows: The panels. Rows may differ in length.
        gdim: The dimension of space.
        shared_scale: Whether the panels of a row have one colour scale.
        symmetric_scale: Whether every scale is symmetric about zero, whatever the values are.
    """

    rows: list[list[Panel]]
    gdim: int
    shared_scale: bool
    symmetric_scale: bool

    def colour_limits(self, row: int, column: int) -> tuple[float, float]:
        """Return the ends of the colour scale of a panel. Only rank 0 has the values for it."""
        panels = self.rows[row] if self.shared_scale else [self.rows[row][column]]
        values = np.concatenate([panel.surface.point_data["values"] for panel in panels])
        low, high = float(values.min()), float(values.max())
        peak = max(-low, high) or 1.0
        has_both_signs = min(-low, high) > _BOTH_SIGNS_SHARE * peak
        if self.symmetric_scale or has_both_signs or low == high == 0:
            return -peak, peak
        if high - low > _CONSTANT_SHARE * peak:
            return low, high
        return low - _CONSTANT_MARGIN * peak, high + _CONSTANT_MARGIN * peak


def draw_panels(panels: PanelGrid, path: PathLike | None) -> None:
    """Write ``panels`` to the image file ``path``, or show them if there is none. For rank 0."""
    # With no display VTK warns about X, and then renders off screen all the same.
    with pyvista.vtk_verbosity("error"):
        plotter = _fill_plotter(panels, off_screen=path is not None)
        if path is None:
            plotter.show()
            return
        try:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            plotter.screenshot(path)
        finally:
            plotter.close()


def _fill_plotter(panels: PanelGrid, off_screen: bool) -> pyvista.Plotter:
    """Return a plotter with a subplot for each of the ``panels``."""
    row_count = len(panels.rows)
    column_count = max(map(len, panels.rows))
    plotter = pyvista.Plotter(
        shape=(row_count, column_count),
        off_screen=True if off_screen else None,  # None leaves it to PyVista's own setting.
        window_size=[_PANEL_WIDTH * column_count, _PANEL_HEIGHT * row_count],
        border=False,
    )
    for i, row in enumerate(panels.rows):
        for j, panel in enumerate(row):
            plotter.subplot(i, j)
            limits = panels.colour_limits(i, j)
            _add_surface(plotter, panel.surface, limits, is_solid=panels.gdim == 3)
            _add_colour_bar(plotter, limits, key=f"{i} {j}")
            _add_title(plotter, panel.title)
            _aim_camera(plotter, panel.surface, is_solid=panels.gdim == 3)
    return plotter


def _add_surface(
    plotter: pyvista.Plotter, surface: pyvista.PolyData, limits: tuple[float, float], is_solid: bool
) -> None:
    """Colour ``surface``. Only a solid is shaded, and a symmetric scale is white at zero."""
    low, high = limits
    plotter.add_mesh(
        surface,
        scalars="values",
        clim=limits,
        cmap="RdBu_r" if low == -high else "viridis",
        lighting=is_solid,
        ambient=0.3 if is_solid else 0,
        diffuse=0.7 if is_solid else 1,
        line_width=4,
        show_scalar_bar=False,
    )


def _add_colour_bar(plotter: pyvista.Plotter, limits: tuple[float, float], key: str) -> None:
    """Add a bar with no title below the panel. ``key`` must differ from panel to panel."""
    # PyVista joins the scales of bars that have one title, so each gets its own and then none.
    bar = plotter.add_scalar_bar(
        key,
        n_labels=3,
        fmt=label_format(*limits, digits=2),
        label_font_size=16,
        width=0.7,
        height=0.09,
        position_x=0.15,
        position_y=0.01,
    )
    bar.SetTitle("")
    set_font(bar.GetLabelTextProperty())


def _add_title(plotter: pyvista.Plotter, text: str) -> None:
    title = plotter.add_text(text, position=(0.5, 0.89), viewport=True, font_size=8)
    title.prop.justification_horizontal = "center"
    title.prop.justification_vertical = "bottom"
    set_font(title.prop)
    title.prop.SetLineSpacing(1.3)
    shrink_to_fit(title, plotter.renderer, title.prop.font_size, share=0.98)


def _aim_camera(plotter: pyvista.Plotter, surface: pyvista.PolyData, is_solid: bool) -> None:
    """Look at a solid from a corner, and at anything else from above."""
    if is_solid:
        plotter.view_isometric()
        plotter.camera.zoom(1.05)
        return
    left, right, bottom, top = surface.bounds[:4]
    plotter.view_xy()
    plotter.enable_parallel_projection()
    # The scale is half the height in view. A quarter is left for the title and the bar.
    to_fit_height = 0.67 * (top - bottom)
    to_fit_width = 0.53 * (right - left) * _PANEL_HEIGHT / _PANEL_WIDTH
    plotter.camera.parallel_scale = max(to_fit_height, to_fit_width)
