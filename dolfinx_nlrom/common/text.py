"""Users' names as plain text, in a terminal, in Matplotlib and in VTK.

A name is any string, and a model file may come from anyone. Each of these readers gives some
characters a meaning, so a name goes through this module, or through ``repr``, on its way there.
"""

import re
from collections.abc import Container

# VTK takes a vertical bar for the border between two columns of a table. This sign looks the same.
_BAR_LOOKALIKE = "\N{DIVIDES}"
# A vertical bar with no backslash before it. With one, it is TeX's double bar.
_UNESCAPED_BAR = re.compile(r"(?<!\\)\|")


def printable(text: str) -> str:
    r"""Return ``text`` on one line, with control characters and invisible ones written as escapes.

    >>> print(printable("mean\n\x1b[2J"))
    mean\n\x1b[2J
    """
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def matplotlib_properties(text: str) -> dict[str, str | bool]:
    """Return the properties with which a Matplotlib ``Text`` shows ``text``, and reads no TeX."""
    return {"text": printable(text), "parse_math": False, "usetex": False}


def vtk_literal(text: str, glyphs: Container[int]) -> str:
    r"""Return the string that VTK draws as the one line ``text``, and not as a formula or a table.

    A character whose code point is not among the font's ``glyphs`` is written as an escape.

    >>> print(vtk_literal("$5 or \N{EURO SIGN}4", glyphs=range(128)))
    \$5 or \u20ac4
    """
    drawable = "".join(char if ord(char) in glyphs else _escape(char) for char in printable(text))
    return drawable.replace("|", _BAR_LOOKALIKE).replace("$", r"\$")


def vtk_formula(text: str) -> str:
    """Return the string that VTK draws as ``text`` with its ``$...$`` typeset, not as a table."""
    return _UNESCAPED_BAR.sub(_BAR_LOOKALIKE, text)


def _escape(char: str) -> str:
    return char.encode("unicode_escape").decode()
