"""Users' names as plain text, in a terminal, in Matplotlib and in VTK.

A name is any string, and a model file may come from anyone. Each of these readers gives some
characters a meaning, so a name goes through this module, or through ``repr``, on its way there.
"""

import re
from collections.abc import Container

# It looks like the vertical bar, which VTK takes for the border between two columns of a table.
_DIVIDES = "\N{DIVIDES}"


def printable(text: str) -> str:
    r"""``text`` on one line, with control characters and invisible ones written as escapes.

    >>> print(printable("mean\n\x1b[2J"))
    mean\n\x1b[2J
    """
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def matplotlib_properties(text: str) -> dict[str, str | bool]:
    """The properties with which a Matplotlib ``Text`` shows ``text``, and reads no TeX in it."""
    return {"text": printable(text), "parse_math": False, "usetex": False}


def vtk_literal(text: str, glyphs: Container[int]) -> str:
    """The string that VTK draws as the one line ``text``, and not as a formula or a table.

    A character whose code point is not among the font's ``glyphs`` is written as an escape.
    """
    drawable = "".join(char if ord(char) in glyphs else _escape(char) for char in printable(text))
    return drawable.replace("|", _DIVIDES).replace("$", r"\$")


def vtk_formula(text: str) -> str:
    """The string that VTK draws as ``text`` with its ``$...$`` typeset, and not as a table."""
    return re.sub(r"(?<!\\)\|", _DIVIDES, text)


def _escape(char: str) -> str:
    return char.encode("unicode_escape").decode()
