"""`explore`: a slider for each parameter, and the field that follows them.

The window has three panels: the sliders, the field, and the numbers. Each move of a slider asks
the subject for a new view, and gives the field of that view to the scene.
"""

import sys

import numpy as np
import pyvista

from ..common import checks
from ..models.model import Model, blocks_of, fields_of
from ..models.solution import Solution
from ..models.transient_solution import TransientSolution
from ..online.transient.signals import Inputs
from ..parameters.queries import Values, changed_point
from .figures import is_rank_zero
from .labels import label_format, literal, set_font, shrink_to_fit
from .scene import FieldScene
from .sliders import ParameterSlider, SliderRange, column_count
from .subjects import SliderView, Subject, TransientSubject, make_subject

_WINDOW_SIZE = [1100, 620]
_SLIDER_PANEL = 0
_FIELD_PANEL = 1
_NUMBER_PANEL = 2
_SIDE_PANEL_COLOUR = "whitesmoke"
_FONT_SIZE = 17  # Of the numbers, if they fit.


class Explorer:
    """The view that `explore` makes.

    Attributes:
        plotter: PyVista's plotter, for a screenshot or for more things to draw.
        values: The parameter values on show, by name, and a transient's time ``t``.
        solution: The model's answer there.
    """

    solution: Solution | TransientSolution

    def __init__(self, subject: Subject, scene: FieldScene, start: np.ndarray) -> None:
        self._subject = subject
        self._scene = scene
        self._box = subject.box
        self._is_scale_held = False
        self.values = dict(zip(self._box.names, start.tolist()))
        self._show_view(subject.view(start))  # The surface needs its colours before it is added.

        # The panel of the sliders widens for up to three columns, but less than in proportion.
        slider_width = 0.22 * min(column_count(len(start)), 3) ** 0.7
        self.plotter = pyvista.Plotter(
            shape=(1, 3),
            col_weights=[slider_width, 0.52, 0.26],
            window_size=_WINDOW_SIZE,
            border=False,
            title="dolfinx_nlrom",
        )
        self._sliders = self._add_sliders()
        self._numbers = self._add_numbers()
        self._field_actor = self._add_field()  # It comes last, so its panel stays the active one.
        self.plotter.add_key_event("h", self._toggle_scale_hold)
        self.move({})

    def _add_sliders(self) -> list[ParameterSlider]:
        """Fill the left panel. A range of a decade or more is logarithmic, unless it is time."""
        self.plotter.subplot(0, _SLIDER_PANEL)
        self.plotter.set_background(_SIDE_PANEL_COLOUR, all_renderers=False)
        box = self._box
        is_logarithmic = box.is_logarithmic.tolist()
        if isinstance(self._subject, TransientSubject):
            is_logarithmic[-1] = False
        sliders = []
        for index, name in enumerate(box.names):
            values = SliderRange(name, box.lower[index], box.upper[index], is_logarithmic[index])
            sliders.append(ParameterSlider(self.plotter, values, index, len(box.names), self.move))
        return sliders

    def _add_numbers(self) -> pyvista.Text:
        """Give the right panel a text that is empty as yet."""
        self.plotter.subplot(0, _NUMBER_PANEL)
        self.plotter.set_background(_SIDE_PANEL_COLOUR, all_renderers=False)
        numbers = self.plotter.add_text("", position=(0.05, 0.96), color="black", viewport=True)
        numbers.prop.justification_vertical = "top"
        numbers.prop.SetLineSpacing(1.3)
        set_font(numbers.prop)
        return numbers

    def _add_field(self) -> pyvista.Actor:
        """Fill the middle panel with the surface of the scene, and its colour bar."""
        self.plotter.subplot(0, _FIELD_PANEL)
        is_solid = self._scene.gdim == 3
        actor = self.plotter.add_mesh(
            self._scene.surface,
            scalars=self._scene.label,
            lighting=is_solid,
            ambient=0.3 if is_solid else 0,
            line_width=4,
            scalar_bar_args={
                "n_labels": 3,
                "width": 0.7,
                "height": 0.1,
                "position_x": 0.15,
                "position_y": 0.01,
                "title_font_size": 16,
                "label_font_size": 16,
                "color": "black",
            },
        )
        bar = self.plotter.scalar_bar
        bar.GetTitleTextProperty().SetLineOffset(-8)  # Clear of the labels.
        bar.SetTitle(literal(self._scene.label))
        set_font(bar.GetTitleTextProperty())
        set_font(bar.GetLabelTextProperty())
        self._scene.aim_camera(self.plotter)
        return actor

    def move(self, values: Values) -> None:
        """Set some parameters, as their sliders would, and draw the new field.

        Args:
            values: The new values by name. The other parameters keep theirs.
        """
        row = changed_point(self._box.names, self._row, values, "values")
        try:
            view = self._subject.view(row)
        except (ValueError, OverflowError):  # A theta may be undefined beyond the constraint.
            lines = ["The problem is not defined here."]
            self._field_actor.visibility = False
        else:
            self._show_view(view)
            row = view.row
            lines = view.lines
            self._field_actor.visibility = True

        self.values = dict(zip(self._box.names, row.tolist()))
        for slider, value in zip(self._sliders, row):
            slider.show_value(value)
        self._write_numbers(row, lines)
        self._field_actor.mapper.scalar_range = self._colour_limits
        self.plotter.scalar_bar.SetLabelFormat(label_format(*self._colour_limits, digits=3))
        self.plotter.render()

    @property
    def _row(self) -> np.ndarray:
        return np.array(list(self.values.values()))

    def _show_view(self, view: SliderView) -> None:
        self.solution = view.solution
        limits = self._scene.show(view.weights, view.scale_weights)
        if not self._is_scale_held:
            self._colour_limits = limits

    def _write_numbers(self, row: np.ndarray, lines: list[str]) -> None:
        """Show the ``lines`` of a view at the slider values ``row``, with notes around them."""
        text = []
        if not self._box.allows(row[None])[0]:
            text += ["Outside the constraint", ""]
        text += lines
        if self._scene.warp_factor:
            text += ["", f"Displacement x {self._scene.warp_factor:g}"]
        text += ["", f"Key h: {'free' if self._is_scale_held else 'hold'} the colour scale"]
        self._numbers.input = literal(*text)
        shrink_to_fit(self._numbers, self.plotter.renderers[_NUMBER_PANEL], _FONT_SIZE, share=0.92)

    def _toggle_scale_hold(self) -> None:
        self._is_scale_held = not self._is_scale_held
        self.move({})

    def __repr__(self) -> str:
        return f"Explorer at {self._box.describe(self._row)}"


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

    Example:
        With the model of the example of `reduce`, move a slider from a script, with no window:

        >>> explorer = nlrom.plot.explore(model, at={"k": 0.5}, show=False)
        >>> explorer.move({"c": 2})
        >>> explorer.values
        {'k': 0.5, 'c': 2.0}
        >>> print(explorer.solution.certified)
        True
        >>> explorer.plotter.close()
    """
    basis = fields_of(model)
    weight_count = model.lifting_dim + len(blocks_of(model).extension_norms)
    explorer = None
    with basis.collective():
        subject = make_subject(model, inputs)
        start = changed_point(
            subject.box.names, subject.default_row, {} if at is None else at, "at"
        )
        if warp is not None and not isinstance(warp, bool):
            checks.require_positive("warp", warp, or_zero=True)
        visual_basis = basis.visual_fields(np.eye(weight_count))
        if visual_basis is not None and is_rank_zero():
            with pyvista.vtk_verbosity("error"):  # It warns where there is no display.
                scene = FieldScene(visual_basis, subject.typical_weights(), field, warp)
                explorer = Explorer(subject, scene, start)
                if show:
                    _show(explorer.plotter)
    return explorer


def _show(plotter: pyvista.Plotter) -> None:
    """Open the window of ``plotter``, or draw it in the notebook."""
    if not plotter.notebook:
        plotter.show()
        return
    # VTK draws the sliders, so a notebook has to get the kernel's pictures. That needs no VTK in
    # the browser, which trame would download as it starts, or print a traceback if it is offline.
    # None in sys.modules makes the import of that part of trame fail.
    browser_vtk = "trame.widgets.vtklocal"
    is_blocked = browser_vtk not in sys.modules
    if is_blocked:
        sys.modules[browser_vtk] = None  # type: ignore[assignment]
    try:
        plotter.show(jupyter_backend="server", jupyter_kwargs={"add_menu": False})
    finally:
        if is_blocked:
            del sys.modules[browser_vtk]
