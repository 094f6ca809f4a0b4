"""The font of VTK's labels, and the strings that show users' text in it."""

import functools
import re

import numpy as np
import pyvista
from matplotlib import font_manager
from matplotlib.mathtext import MathTextParser

from ..common.text import vtk_formula, vtk_literal


@functools.cache
def _font_file() -> str:
    """Matplotlib's own font. That of VTK has no Greek letters, and draws nothing for them."""
    return str(font_manager.findfont("DejaVu Sans"))


@functools.cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(_font_file()).get_charmap())


def set_font(properties: "pyvista._vtk.vtkTextProperty") -> None:
    """Give a label the font for which `literal` writes."""
    properties.SetFontFamilyAsString("File")
    properties.SetFontFile(_font_file())


def literal(*lines: str) -> str:
    """The string that VTK draws as these ``lines``, character by character."""
    return "\n".join(vtk_literal(line, _glyphs()) for line in lines)


def shrink_to_fit(
    label: pyvista.Text, renderer: pyvista.Renderer, font_size: int, share: float
) -> None:
    """Give ``label`` this ``font_size``, or less if it would exceed that ``share`` of the panel.

    A number that is cut off at the edge can lose its exponent, and be read as another.
    """
    room, extent = share * np.array(renderer.GetSize()), [0.0, 0.0]
    for size in range(font_size, 0, -1):
        label.prop.font_size = size
        label.GetSize(renderer, extent)
        if (extent <= room).all():
            return


def caption(text: str) -> str:
    """The string for a title that the user wrote, which may have several lines and ``$...$``.

    It is drawn literally unless it has a formula that Matplotlib can typeset.
    """
    lines = text.split("\n")
    if len(re.findall(r"(?<!\\)\$", text)) < 2 or not all(map(str.isprintable, lines)):
        return literal(*lines)
    try:
        for line in filter(None, lines):
            MathTextParser("path").parse(line)
    except ValueError:
        return literal(*lines)
    return vtk_formula(text)
