"""`explore`: a slider for each parameter, and the field that follows them."""

import math
import sys

import numpy as np
import pyvista

from ..common import checks
from ..models.model import Model, Solution, blocks_of, fields_of
from ..models.transient_model import TransientSolution
from ..online.transient.signals import Inputs
from ..parameters.box import Box
from ..parameters.queries import Values, changed_point
from .figures import label_format
from .labels import literal, set_font, shrink_to_fit
from .scene import Scene
from .subjects import InTime, Stationary, View, subject_of

_WINDOW = [1100, 620]
_COLUMN = 11  # The most sliders above each other.
_FONT_SIZE = 17  # Of the numbers, if they fit.
_TITLE_HEIGHT = 0.027  # Of a slider's title, as a share of the window's height, if it fits.


class Explorer:
    """The view that `explore` makes.

    Attributes:
        plotter: PyVista's, for a screenshot or for more things to draw.
        values: The parameter values on show, by name, and a transient's time ``t``.
        solution: The model's answer there.
    """

    solution: Solution | TransientSolution

    def __init__(self, subject: Stationary | InTime, scene: Scene, start: np.ndarray) -> None:
        self._subject, self._scene, self._box, self._held = subject, scene, subject.box, False
        self.values = dict(zip(self._box.names, start.tolist()))
        self._draw(subject.view(start))
        self._logarithmic = self._box.is_logarithmic
        self._logarithmic[-1] &= isinstance(subject, Stationary)
        columns = math.ceil(len(start) / _COLUMN)
        self.plotter = plotter = pyvista.Plotter(
            shape=(1, 3),
            col_weights=[0.22 * min(columns, 3) ** 0.7, 0.52, 0.26],
            window_size=_WINDOW,
            border=False,
            title="dolfinx_nlrom",
        )
        plotter.subplot(0, 0)
        plotter.set_background("whitesmoke", all_renderers=False)
        self._sliders = [self._slider(j, columns) for j in range(len(start))]
        plotter.subplot(0, 2)
        plotter.set_background("whitesmoke", all_renderers=False)
        self._numbers = plotter.add_text("", position=(0.05, 0.96), color="black", viewport=True)
        self._numbers.prop.justification_vertical = "top"
        self._numbers.prop.SetLineSpacing(1.3)
        set_font(self._numbers.prop)
        plotter.subplot(0, 1)
        self._actor = plotter.add_mesh(
            scene.surface,
            scalars=scene.label,
            lighting=scene.gdim == 3,
            ambient=0.3 if scene.gdim == 3 else 0,
            line_width=4,
            scalar_bar_args=dict(
                n_labels=3, width=0.7, height=0.1, position_x=0.15, position_y=0.01,
                title_font_size=16, label_font_size=16, color="black",
            ),
        )  # fmt: skip
        plotter.scalar_bar.GetTitleTextProperty().SetLineOffset(-8)  # Clear of the labels.
        plotter.scalar_bar.SetTitle(literal(scene.label))
        set_font(plotter.scalar_bar.GetTitleTextProperty())
        set_font(plotter.scalar_bar.GetLabelTextProperty())
        scene.frame(plotter)
        plotter.add_key_event("h", self._hold)
        self.move({})

    def _slider(self, j: int, columns: int) -> "pyvista._vtk.vtkSliderRepresentation2D":
        name, rows = self._box.names[j], math.ceil(len(self._box.names) / columns)
        column, row = divmod(j, rows)
        height = 0.96 - min(0.13, 0.92 / rows) * (row + 0.3)
        # A character is about 0.6 times as wide as it is high.
        panel_width, panel_height = self.plotter.renderer.GetSize()
        longest_title = 0.6 * len(literal(f"{name} = -1.234e-05")) * panel_height
        title_height = min(_TITLE_HEIGHT, panel_width / columns / longest_title)
        ready = False  # PyVista calls back as it makes the slider.

        def dragged(place: float) -> None:
            if ready:
                self.move({name: _value(self._box, j, place, self._logarithmic[j])})

        slider = self.plotter.add_slider_widget(
            dragged,
            (0.0, 1.0),
            title=literal(name),
            pointa=((column + 0.08) / columns, height),
            pointb=((column + 0.92) / columns, height),
            color="black",
            style="modern",
            interaction_event="always",
            title_height=title_height,
            slider_width=0.024,
            tube_width=0.008,
        ).GetRepresentation()
        slider.ShowSliderLabelOff()
        slider.SetSliderLength(0.05 / columns)
        slider.GetSliderProperty().SetColor(0.13, 0.4, 0.67)
        slider.GetTitleProperty().BoldOff()
        set_font(slider.GetTitleProperty())
        ready = True
        return slider

    def _hold(self) -> None:
        self._held = not self._held
        self.move({})

    def _draw(self, view: View) -> None:
        self.solution, limits = view.solution, self._scene.show(view.weights, view.others)
        if not self._held:
            self._limits = limits

    def move(self, values: Values) -> None:
        """Set some parameters, as their sliders would, and draw the new field."""
        box = self._box
        row = changed_point(box.names, np.array(list(self.values.values())), values, "values")
        try:
            view = self._subject.view(row)
        except (
            ValueError,
            OverflowError,
        ):  # A theta may be undefined beyond the constraint.
            lines, shown = ["The problem is not defined here."], False
        else:
            self._draw(view)
            row, lines, shown = view.row, view.lines, True
        self.values = dict(zip(box.names, row.tolist()))
        for j, slider in enumerate(self._sliders):
            slider.SetValue(_place(box, j, row[j], self._logarithmic[j]))
            slider.SetTitleText(literal(f"{box.names[j]} = {row[j]:.4g}"))
        if not box.allows(row[None])[0]:
            lines[:0] = ["Outside the constraint", ""]
        lines += ["", f"Displacement x {self._scene.scale:g}"] * bool(self._scene.scale)
        lines += ["", f"Key h: {'free' if self._held else 'hold'} the colour scale"]
        self._numbers.input, self._actor.visibility = literal(*lines), shown
        shrink_to_fit(self._numbers, self.plotter.renderers[2], _FONT_SIZE, 0.92)
        self._actor.mapper.scalar_range = self._limits
        self.plotter.scalar_bar.SetLabelFormat(label_format(*self._limits, 3))
        self.plotter.render()

    def __repr__(self) -> str:
        return f"Explorer at {self._box.describe(np.array(list(self.values.values())))}"


def explore(
    model: Model,
    *,
    at: Values | None = None,
    inputs: Inputs | None = None,
    field: str | None = None,
    warp: bool | float | None = None,
    show: bool = True,
) -> Explorer | None:
    """Show the field with a slider for each parameter, and the outputs and bounds beside it.

    It opens a window, or draws in a notebook. A model from ``load(path)`` needs no FEniCSx. A
    range of a decade or more has a logarithmic slider. The key h holds the colour scale. A
    transient has one more slider, for the time ``t``, and one colour scale for all times.

    Args:
        model: A model that has its basis.
        at: Where some parameters start. The default is the middle of the box.
        inputs: The signals of a transient, as for its ``solve``. By default each is one.
        field: The part of a mixed element to colour by, such as ``"u_1"``.
        warp: Whether to move the mesh by the vector field, or by what multiple of it. By default a
            space of vectors is taken for displacements, which are scaled to be seen.
        show: False leaves that to you: ``explorer.plotter.show()``.

    Returns:
        The `Explorer` on rank 0.
    """
    fields, blocks = fields_of(model), blocks_of(model)
    explorer = None
    with fields.collective():
        box = (subject := subject_of(model, inputs)).box
        start = changed_point(box.names, subject.start, {} if at is None else at, "at")
        if not isinstance(warp, (bool, type(None))):
            checks.require_positive("warp", warp, or_zero=True)
        basis = fields.visual_fields(np.eye(model.lifting_dim + len(blocks.extension_norms)))
        mpi = sys.modules.get("mpi4py.MPI")
        if basis is not None and not (mpi and mpi.COMM_WORLD.rank):
            with pyvista.vtk_verbosity("error"):  # It warns where there is no display.
                explorer = Explorer(subject, Scene(basis, subject.typical(), field, warp), start)
                if show:
                    _show(explorer.plotter)
    return explorer


def _show(plotter: pyvista.Plotter) -> None:
    if not plotter.notebook:
        plotter.show()
        return
    # VTK draws the sliders, so a notebook has to get the kernel's pictures. That needs no VTK in
    # the browser, which trame would download as it starts, or print a traceback if it is offline.
    unneeded = "trame.widgets.vtklocal"
    if hidden := unneeded not in sys.modules:
        sys.modules[unneeded] = None  # type: ignore[assignment]
    try:
        plotter.show(jupyter_backend="server", jupyter_kwargs={"add_menu": False})
    finally:
        if hidden:
            del sys.modules[unneeded]


def _value(box: Box, j: int, place: float, logarithmic: bool) -> float:
    """That of parameter ``j`` with its slider at ``place``, from zero to one."""
    low, high = box.lower[j], box.upper[j]
    value = low * (high / low) ** place if logarithmic else low + place * (high - low)
    return float(np.clip(value, low, high))


def _place(box: Box, j: int, value: float, logarithmic: bool) -> float:
    """The inverse of `_value`."""
    low, high = box.lower[j], box.upper[j]
    value = min(max(value, low), high)
    if logarithmic:
        return math.log(value / low) / math.log(high / low)
    return (value - low) / (high - low)
