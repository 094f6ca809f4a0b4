"""Numbers from an array, and from the cells of a column, which may hold objects or text."""

from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from .column_names import quoted
from .notations import advice_to_read

# A table, a column or a record of a library that is not imported.
DuckTyped: TypeAlias = Any

# NumPy's kinds of the types that are real numbers, and of those that are objects or text.
_REAL_KINDS = "fiu"
_OBJECT_KINDS = "OUT"


class TextCellError(ValueError, TypeError):
    """A cell has text that is no number. Programs may catch it as either kind of error."""


def real_array(values: object, argument: str) -> np.ndarray:
    """Return real ``values`` as a new array of floats, with NaN where they are masked.

    Anything else is refused, and messages call it ``argument``.
    """
    array = _regular_array(values, argument)
    if array.dtype.kind not in _REAL_KINDS:
        is_column = hasattr(values, "dtype") or hasattr(values, "columns")
        what = f"of the type {array.dtype}" if is_column and array.ndim else quoted(values)
        raise TypeError(f"{argument} must be real numbers, not {what}.")
    if isinstance(values, np.ma.MaskedArray):
        return np.array(np.ma.filled(values.astype(float), np.nan), order="C")
    return array.astype(float, order="C")


def parse_numbers(column: DuckTyped, argument: str, switches: bool = False) -> np.ndarray:
    """Return the cells of a ``column`` as a new array of floats, with NaN for an empty cell.

    Args:
        column: An array of any shape. A cell may be any object or text that is one real number.
        argument: What messages call the column.
        switches: Whether True and False are taken, as one and zero.

    Example:
        >>> parse_numbers(["1.5", " '2' ", ""], "k").tolist()
        [1.5, 2.0, nan]
    """
    array = _regular_array(column, argument)
    if switches and array.dtype == bool:
        return real_array(np.ma.asarray(column, dtype=float), argument)
    if array.dtype.kind not in _OBJECT_KINDS or column is None:
        return real_array(column, argument)
    cells = array.ravel().tolist()
    numbers = [parse_cell(cell, switches) for cell in cells]
    if None in numbers:
        raise _bad_cell_error(column, array.shape, cells, numbers, argument)
    return np.array(numbers, dtype=float).reshape(array.shape)


def parse_cell(cell: object, switches: bool = False) -> float | None:
    """Return the number in a ``cell``, or NaN if it is empty, or None if it holds something else.

    With ``switches``, True and False are one and zero.
    """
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
    """Return the ``text`` of a cell with no spaces or quotes around it, and a plain minus sign."""
    return text.strip().strip("\"'").strip().replace("\N{MINUS SIGN}", "-")


def is_empty(cell: object) -> bool:
    """Return whether ``cell`` is None, blank, or a missing value of NumPy or pandas."""
    if isinstance(cell, str):
        return not strip_cell(cell)
    if isinstance(cell, (float, np.floating, np.datetime64, np.timedelta64)):
        return bool(cell != cell)  # NaN and NaT alone differ from themselves.
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def describe_position(column: DuckTyped, shape: tuple[int, ...], position: int) -> str:
    """Return words such as "in row 3" for the flat ``position`` in a ``column`` of this ``shape``.

    Rows count from zero. A row of pandas also gets its label, where that is not its number.
    """
    if len(shape) != 1:
        index = np.unravel_index(position, shape)
        return f"at the index {', '.join(map(str, index))}"
    if hasattr(column, "iloc"):
        label = str(column.index[position])
        if label != str(position):
            return f"in row {position} (labelled {label:.40})"
    return f"in row {position}"


def _regular_array(values: object, argument: str) -> np.ndarray:
    """Return ``values`` as an array of any type, and refuse rows of different lengths."""
    try:
        return np.asarray(values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{argument} has no regular shape: give rows of one length.") from error


def _bad_cell_error(
    column: DuckTyped,
    shape: tuple[int, ...],
    cells: list[object],
    numbers: list[float | None],
    argument: str,
) -> Exception:
    """Return the error for the first of the flat ``cells`` whose entry of ``numbers`` is None."""
    position = numbers.index(None)
    bad_cell = cells[position]
    if not shape:
        return TypeError(f"{argument} must be real numbers, not {quoted(bad_cell)}.")
    where = describe_position(column, shape, position)
    if not isinstance(bad_cell, str):
        return TypeError(f"{argument} must be real numbers, not {quoted(bad_cell)} {where}.")

    texts = [strip_cell(str(cell)) for cell in cells]
    unread = [text for text, number in zip(texts, numbers) if number is None]
    # A zero is the same number, whatever its point means.
    read_with_point = [text for text, number in zip(texts, numbers) if number and "." in text]
    count = f" There are {len(unread)} such cells." if len(unread) > 1 else ""
    advice = advice_to_read(unread, read_with_point) or "Correct it, or leave the row out."
    return TextCellError(
        f"{argument} has {quoted(bad_cell)} {where}, which is not a number.{count} {advice}"
    )
