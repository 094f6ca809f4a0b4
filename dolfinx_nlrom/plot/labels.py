"""VTK's labels: their font, the strings that show users' text in it, and the numbers of a scale.

VTK reads some characters as markup: ``$...$`` as a formula, and ``|`` as the rule of a table. A
name has to appear as it is, so every string that holds one goes through `literal`.
"""

import functools
import math
import re

import numpy as np
import pyvista
from matplotlib import font_manager
from matplotlib.mathtext import MathTextParser

from ..common.text import vtk_formula, vtk_literal

# A label of a scale gets at most this many digits beyond those that were asked for.
_MAX_EXTRA_DIGITS = 10


@functools.cache
def _font_file() -> str:
    """Return the path of Matplotlib's own font. VTK's has no Greek letters, and draws none."""
    return str(font_manager.findfont("DejaVu Sans"))


@functools.cache
def _code_points() -> frozenset[int]:
    """Return the characters that the font has."""
    return frozenset(font_manager.get_font(_font_file()).get_charmap())


def set_font(properties: "pyvista._vtk.vtkTextProperty") -> None:
    """Give a label the font for which `literal` writes."""
    properties.SetFontFamilyAsString("File")
    properties.SetFontFile(_font_file())


def literal(*lines: str) -> str:
    """Return the string that VTK draws as these ``lines``, character by character."""
    return "\n".join(vtk_literal(line, _code_points()) for line in lines)


def shrink_to_fit(
    label: pyvista.Text, renderer: pyvista.Renderer, font_size: int, share: float
) -> None:
    """Give ``label`` this ``font_size``, or less if it would exceed that ``share`` of the panel.

    A number that is cut off at the edge can lose its exponent, and be read as another.
    """
    room = share * np.array(renderer.GetSize())
    extent = [0.0, 0.0]  # VTK writes the width and the height into it.
    for size in range(font_size, 0, -1):
        label.prop.font_size = size
        label.GetSize(renderer, extent)
        if (extent <= room).all():
            return


def caption(text: str) -> str:
    """Return the string for a title by the user, which may have several lines and ``$...$``.

    It is drawn literally unless it has a formula that Matplotlib can typeset.
    """
    return vtk_formula(text) if _has_valid_formula(text) else literal(*text.split("\n"))


def _has_valid_formula(text: str) -> bool:
    """Whether ``text`` has two dollar signs that are not escaped, and each line can be typeset."""
    lines = text.split("\n")
    dollar_signs = re.findall(r"(?<!\\)\$", text)
    if len(dollar_signs) < 2 or not all(line.isprintable() for line in lines):
        return False
    try:
        for line in lines:
            if line:
                MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True


def label_format(low: float, high: float, digits: int) -> str:
    """Return a printf format that resolves about so many ``digits`` of the range of a scale.

    The leading digits that both ends share do not count, so 300 and 300.4 get different labels.

    Example:
        >>> label_format(0, 1, 2), label_format(300, 300.4, 2)
        ('%.2g', '%.5g')
    """
    shared_digits = 0
    if high > low:
        peak = max(-low, high)
        # The first further digit comes when the peak is twice the range.
        shared_digits = int(math.log10(peak / (high - low) * 5))
    return f"%.{digits + min(shared_digits, _MAX_EXTRA_DIGITS)}g"
