"""The options of ``pandas.read_csv`` that read numbers such as 1.250,5 or 1'250.5.

A notation is never guessed for the user, since 1,250 may be either of two numbers. It is only
advised in a message. All texts here come from `entries.strip_cell`.
"""

import re
from typing import NamedTuple


class _Notation(NamedTuple):
    """The ``decimal`` sign, and the sign between ``thousands``, which may be empty."""

    decimal: str
    thousands: str

    def reads(self, texts: list[str]) -> bool:
        """Return whether all ``texts`` are numbers in this notation."""
        whole_part = r"\d*"
        if self.thousands:
            whole_part = rf"\d+|[1-9]\d{{0,2}}(?:{re.escape(self.thousands)}\d{{3}})+"
        fraction = rf"{re.escape(self.decimal)}\d+"
        number = re.compile(rf"[-+]?(?:{whole_part})(?:{fraction})?(?:[eE][-+]?\d+)?")
        return all(map(number.fullmatch, texts))

    @property
    def keywords(self) -> str:
        """The keywords of ``pandas.read_csv`` for this notation, as source code."""
        if self.thousands:
            return f"decimal={self.decimal!r}, thousands={self.thousands!r}"
        return f"decimal={self.decimal!r}"


_SPACES = (" ", "\N{NO-BREAK SPACE}", "\N{NARROW NO-BREAK SPACE}")
# The signs that may group digits, in the order in which they are tried.
_THOUSANDS_WITH_COMMA = ("", ".", *_SPACES, "'")
_THOUSANDS_WITH_POINT = (",", *_SPACES, "'", "\N{RIGHT SINGLE QUOTATION MARK}")
_TWO_GROUPS_OF_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def may_group_digits(texts: list[str]) -> bool:
    """Return whether there are ``texts``, and the point in each may group digits, as in 1.250."""
    return bool(texts) and all(map(_TWO_GROUPS_OF_DIGITS.fullmatch, texts))


def advice_to_read(unread: list[str], read_with_point: list[str]) -> str | None:
    """Return a sentence with the options that make pandas read a column, or None if none do.

    Args:
        unread: The cells of the column that are not numbers for Python.
        read_with_point: Those that are, and have a point. They have to stay readable.

    Example:
        >>> advice_to_read(["0,5", "1 250,5"], [])
        "Give pandas.read_csv decimal=',', thousands=' '."
    """
    if all(map(_is_comment, unread)):
        return "If such lines are comments, give pandas.read_csv comment='#'."
    with_comma = _first_notation(",", _thousands_beside_comma(read_with_point), unread)
    with_point = _first_notation(".", _THOUSANDS_WITH_POINT, unread)
    if with_comma and with_point:
        return (
            f"Give pandas.read_csv {with_comma.keywords} if the decimal sign is a comma, or else "
            f"{with_point.keywords}."
        )
    notation = with_comma or with_point
    return f"Give pandas.read_csv {notation.keywords}." if notation else None


def _is_comment(text: str) -> bool:
    """Return whether ``text`` starts a comment, and is no spreadsheet's #DIV/0! or #NAME?."""
    return text.startswith("#") and not text.endswith(("!", "?"))


def _thousands_beside_comma(read_with_point: list[str]) -> tuple[str, ...]:
    """Return the signs that may group digits if the decimal sign is a comma, given those cells."""
    if not read_with_point:
        return _THOUSANDS_WITH_COMMA
    return (".",) if may_group_digits(read_with_point) else ()


def _first_notation(decimal: str, thousands: tuple[str, ...], texts: list[str]) -> _Notation | None:
    """Return the notation with the first of the signs ``thousands`` that reads all ``texts``."""
    for sign in thousands:
        notation = _Notation(decimal, sign)
        if notation.reads(texts):
            return notation
    return None
