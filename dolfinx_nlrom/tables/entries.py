"""Numbers from arrays and from the cells of a column, which may hold objects or text."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from .column_names import quoted

DuckTyped: TypeAlias = Any  # A table, a column or a record of a library that is not imported.

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")
# The decimal sign, and the sign that groups digits.
_NOTATIONS = [(",", sign) for sign in ("", ".", " ", "\u00a0", "\u202f", "'")]
_NOTATIONS += [(".", sign) for sign in (",", " ", "\u00a0", "\u202f", "'", "\u2019")]


class TextCellError(ValueError, TypeError):
    """A cell has text that is no number. Programs may catch it as either kind of error."""


def real_array(values: object, argument: str) -> np.ndarray:
    """The user's ``argument`` as a new array of floats, with NaN where it is masked."""
    array = _regular_array(values, argument)
    if array.dtype.kind not in "fiu":
        is_column = hasattr(values, "dtype") or hasattr(values, "columns")
        what = f"of the type {array.dtype}" if is_column and array.ndim else quoted(values)
        raise TypeError(f"{argument} must be real numbers, not {what}.")
    if isinstance(values, np.ma.MaskedArray):
        return np.array(np.ma.filled(values.astype(float), np.nan), order="C")
    return array.astype(float, order="C")


def parse_numbers(column: DuckTyped, argument: str, switches: bool = False) -> np.ndarray:
    """As `real_array`, but a cell may be any object or text that is one real number.

    An empty cell gives NaN. With ``switches``, True and False are one and zero.
    """
    array = _regular_array(column, argument)
    if switches and array.dtype == bool:
        return real_array(np.ma.asarray(column, dtype=float), argument)
    if array.dtype.kind not in "OUT" or column is None:
        return real_array(column, argument)
    cells = array.ravel().tolist()
    parsed = [parse_cell(cell, switches) for cell in cells]
    if None not in parsed:
        return np.array(parsed, dtype=float).reshape(array.shape)
    position = parsed.index(None)
    if not array.ndim or not isinstance(cells[position], str):
        where = f" {describe_position(column, array.shape, position)}" if array.ndim else ""
        raise TypeError(f"{argument} must be real numbers, not {quoted(cells[position])}{where}.")
    unread = [strip_cell(str(cell)) for cell, number in zip(cells, parsed) if number is None]
    with_points = [str(x) for x, number in zip(cells, parsed) if number and "." in str(x)]
    others = f" There are {len(unread)} such cells." if len(unread) > 1 else ""
    advice = _options_to_read(unread, with_points) or "Correct it, or leave the row out."
    raise TextCellError(
        f"{argument} has {quoted(cells[position])} {describe_position(column, array.shape, position)}, which "
        f"is not a number.{others} {advice}"
    )


def parse_cell(cell: object, switches: bool = False) -> float | None:
    """The number in a ``cell``, or NaN if it is empty, or None if it holds something else."""
    if isinstance(cell, float):
        return cell
    if isinstance(cell, (bool, np.bool_)):
        return float(cell) if switches else None
    if isinstance(cell, (Real, Decimal)) and not isinstance(cell, np.timedelta64):
        return float(cell)
    if is_empty(cell):
        return np.nan
    if not isinstance(cell, str) or "_" in cell:  # Python would read 1_0 as ten.
        return None
    try:
        return float(strip_cell(cell))
    except ValueError:
        return None


def strip_cell(text: str) -> str:
    """The ``text`` of a cell with no spaces or quotes around it, and a plain minus sign."""
    return text.strip().strip("\"'").strip().replace("\u2212", "-")


def is_empty(cell: object) -> bool:
    """Whether ``cell`` is None, blank, or a missing value of NumPy or pandas."""
    if isinstance(cell, str):
        return not strip_cell(cell)
    if isinstance(cell, (float, np.floating, np.datetime64, np.timedelta64)):
        return bool(cell != cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def describe_position(column: DuckTyped, shape: tuple[int, ...], position: int) -> str:
    """Words for the entry at a flat ``position`` of a ``column`` of this ``shape``.

    Rows count from zero. A row of pandas also gets its label, where that is not its number.
    """
    if len(shape) != 1:
        return f"at the index {', '.join(map(str, np.unravel_index(position, shape)))}"
    label = str(column.index[position]) if hasattr(column, "iloc") else str(position)
    return f"in row {position}" + ("" if label == str(position) else f" (labelled {label:.40})")


def _regular_array(values: object, argument: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{argument} has no regular shape: give rows of one length.") from error


def may_group_digits(texts: list[str]) -> bool:
    """Whether there are ``texts``, and the point in each may group digits, as in 1.250 for 1250."""
    return bool(texts) and all(_GROUPED.fullmatch(strip_cell(text)) for text in texts)


def _options_to_read(unread: list[str], with_points: list[str]) -> str | None:
    """Advice with which pandas reads all the ``unread`` cells of a column, if there is any.

    The column's other cells that have a point in them, ``with_points``, have to stay readable.
    """
    if all(text.startswith("#") and not text.endswith(("!", "?")) for text in unread):
        return "If such lines are comments, give pandas.read_csv comment='#'."
    has_decimal_points = bool(with_points) and not may_group_digits(with_points)
    options: list[tuple[str, str]] = []
    for decimal, thousands in _NOTATIONS:
        if decimal == "," and with_points and (has_decimal_points or thousands != "."):
            continue
        whole = rf"\d+|[1-9]\d{{0,2}}(?:{re.escape(thousands)}\d{{3}})+" if thousands else r"\d*"
        pattern = re.compile(rf"[-+]?(?:{whole})(?:{re.escape(decimal)}\d+)?(?:[eE][-+]?\d+)?")
        if all(map(pattern.fullmatch, unread)) and decimal not in dict(options):
            options.append((decimal, thousands))
    keywords = [
        ", ".join(f"{key}={sign!r}" for key, sign in zip(("decimal", "thousands"), signs) if sign)
        for signs in options
    ]
    if len(keywords) > 1:
        return (
            f"Give pandas.read_csv {keywords[0]} if the decimal sign is a comma, or else "
            f"{keywords[1]}."
        )
    return f"Give pandas.read_csv {keywords[0]}." if keywords else None
