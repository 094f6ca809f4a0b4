"""The explorer's sliders: how each maps its knob to a parameter, and where it stands.

The *position* of a knob runs from zero at the left end of its slider to one at the right end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyvista

from .labels import literal, set_font

_MAX_ROWS = 11  # More sliders go into further columns.
# The height of a title as a share of the window's, if the title then fits its column.
_TITLE_HEIGHT = 0.027
_CHARACTER_ASPECT = 0.6  # A character is about this many times as wide as it is high.
_KNOB_COLOUR = (0.13, 0.4, 0.67)


@dataclass(frozen=True)
class SliderRange:
    """The values of the parameter ``name``, evenly spaced along a slider or evenly in ratio."""

    name: str
    lower: float
    upper: float
    is_logarithmic: bool

    def value_at(self, position: float) -> float:
        """Return the parameter's value with the knob at ``position``."""
        if self.is_logarithmic:
            value = self.lower * (self.upper / self.lower) ** position
        else:
            value = self.lower + position * (self.upper - self.lower)
        return float(np.clip(value, self.lower, self.upper))

    def position_of(self, value: float) -> float:
        """Return the position of the knob for ``value``, or the nearer end if it is outside."""
        value = min(max(value, self.lower), self.upper)
        if self.is_logarithmic:
            return math.log(value / self.lower) / math.log(self.upper / self.lower)
        return (value - self.lower) / (self.upper - self.lower)


def column_count(slider_count: int) -> int:
    """Return the number of columns in which so many sliders stand."""
    return math.ceil(slider_count / _MAX_ROWS)


class ParameterSlider:
    """A slider in the active subplot of ``plotter``, with its name and value as its title.

    Args:
        plotter: The explorer's window.
        values: The range of the parameter.
        index: The number of this slider. They fill one column after the other.
        count: The number of all sliders.
        on_drag: Is called with ``{name: value}`` whenever the user moves the knob.
    """

    def __init__(
        self,
        plotter: pyvista.Plotter,
        values: SliderRange,
        index: int,
        count: int,
        on_drag: Callable[[dict[str, float]], None],
    ) -> None:
        self._values = values
        columns = column_count(count)
        rows = math.ceil(count / columns)
        column, row = divmod(index, rows)
        # These are shares of the subplot's width and height.
        left = (column + 0.08) / columns
        right = (column + 0.92) / columns
        y = 0.96 - min(0.13, 0.92 / rows) * (row + 0.3)
        is_ready = False  # PyVista calls back as it makes the slider.

        def on_move(position: float) -> None:
            if is_ready:
                on_drag({values.name: values.value_at(position)})

        widget = plotter.add_slider_widget(
            on_move,
            (0.0, 1.0),
            title=literal(values.name),
            pointa=(left, y),
            pointb=(right, y),
            color="black",
            style="modern",
            interaction_event="always",
            title_height=_title_height(values.name, plotter.renderer, columns),
            slider_width=0.024,
            tube_width=0.008,
        )
        self._representation = widget.GetRepresentation()
        self._representation.ShowSliderLabelOff()  # It would show the position, not the value.
        self._representation.SetSliderLength(0.05 / columns)
        self._representation.GetSliderProperty().SetColor(*_KNOB_COLOUR)
        self._representation.GetTitleProperty().BoldOff()
        set_font(self._representation.GetTitleProperty())
        is_ready = True

    def show_value(self, value: float) -> None:
        """Move the knob to ``value`` and write it into the title, without calling ``on_drag``."""
        self._representation.SetValue(self._values.position_of(value))
        self._representation.SetTitleText(literal(f"{self._values.name} = {value:.4g}"))


def _title_height(name: str, renderer: pyvista.Renderer, columns: int) -> float:
    """Return the share of the height at which the longest title of a slider fits its column."""
    panel_width, panel_height = renderer.GetSize()
    longest_title = literal(f"{name} = -1.234e-05")
    width_at_full_height = _CHARACTER_ASPECT * len(longest_title) * panel_height
    return min(_TITLE_HEIGHT, panel_width / columns / width_at_full_height)
