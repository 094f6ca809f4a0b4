"""The ways to write parameter values."""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common.text import printable
from ..common.warning import warn_user
from ..tables import column_names, entries, reading
from ..tables.entries import DuckTyped
from ..tables.table import LabelledTable

# Keys are names or Parameters. Tables and records count as ArrayLike.
Values: TypeAlias = Mapping[Any, ArrayLike] | Sequence[Mapping[Any, ArrayLike]] | ArrayLike
_PLAIN = frozenset([float, int, np.float64])
# A new array (n, S), and the shape of the batch that the user gave: () for one query.
ParsedValues: TypeAlias = tuple[np.ndarray, tuple[int, ...]]
T = TypeVar("T")


def parse(names: tuple[str, ...], values: Values, argument: str) -> ParsedValues:
    """Read the user's ``argument``."""
    size = len(names)
    if not size:  # A transient need not have any.
        if not (isinstance(values, Sized) and len(values) == 0):
            raise ValueError(f"There are no parameters, so {argument} must be an empty dict.")
        return np.empty((1, 0)), ()
    if type(values) is dict and len(values) == size:  # One plain query, in a third of the time.
        numbers: list[Any] = [values.get(name) for name in names]
        if _PLAIN.issuperset(map(type, numbers)) and math.isfinite(sum(numbers)):
            return np.array([numbers], dtype=float), ()
    array = _ordered(names, values, argument)
    shape: tuple[int, ...]
    if array.ndim >= 2 and array.shape[-1] == size:
        shape = array.shape[:-1]
    elif array.ndim == 1 and (size == 1 or array.size in (0, size)):
        batch = array.size == 0 or (size == 1 and not isinstance(values, Mapping))
        shape = array.shape if batch else ()
    elif array.ndim == 0 and size == 1:
        shape = ()
    else:
        raise ValueError(
            f"{argument} has shape {array.shape}. Give shape ({size},) or (n, {size}) in "
            f"the order {list(names)}, or a mapping from these names to values."
        )
    array = array.reshape(-1, size)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        place = tuple(map(int, np.unravel_index(row, shape))) if len(shape) > 1 else row
        raise ValueError(
            f"{argument} must be finite, but {printable(names[column])} is "
            f"{'NaN' if np.isnan(array[row, column]) else 'infinite'}"
            + (f" in row {place}." if shape else ".")
        )
    return array, shape


def changed_point(
    names: tuple[str, ...], point: np.ndarray, changes: Values, argument: str
) -> np.ndarray:
    """``point`` (S,) with the user's ``changes`` to some of its parameters.

    They are a dict, or one row of a table, which may have further columns.
    """
    if isinstance(changes, Mapping):
        named = {column_names.name_of(key): value for key, value in changes.items()}
    elif (table := LabelledTable.from_source(changes)) is not None:
        matched = column_names.match_labels(names, table.labels, argument)
        if not matched:
            raise reading.missing_names_error(table, names, matched, argument, "parameters")
        named = {name: np.squeeze(table.columns[i]) for name, i in matched.items()}
    else:
        raise TypeError(f"{argument} must be a dict from some of {list(names)} to numbers.")
    rows, shape = parse(names, dict(zip(names, point)) | named, argument)
    if shape:
        raise ValueError(f"{argument} must have one number for each name, and no array.")
    return rows[0]


def in_batch_shape(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``rows`` (n, ...) with the ``shape`` of their batch in place of the first axis."""
    return rows.reshape(shape + rows.shape[1:])


def as_nested_lists(items: list[T], shape: tuple[int, ...]) -> T | list[T]:
    """``items`` in lists of lists with the ``shape`` of their batch, or the one item."""
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape).tolist()


def _ordered(names: tuple[str, ...], values: DuckTyped, argument: str) -> np.ndarray:
    """``values`` as floats, with what is labelled put in the order of ``names``."""
    if isinstance(values, Mapping):
        named = column_names.by_exact_name(names, values.items(), argument, "parameters")
        columns = [named[name] for name in names]
        arrays = [entries.parse_numbers(named[name], f"{argument}[{name!r}]") for name in names]
        return _stack(names, columns, arrays, argument)
    if (table := LabelledTable.from_source(values)) is not None:
        return _from_table(names, table, argument)
    if _has_labelled_rows(values):
        return _from_rows(names, values, argument)
    if _is_grid(names, values, argument):
        return _stack(names, values, [entries.real_array(x, argument) for x in values], argument)
    if getattr(values, "dtype", None) == np.dtype(object):
        return entries.parse_numbers(values, argument)
    return entries.real_array(values, argument)


def _from_rows(names: tuple[str, ...], rows: Sequence[DuckTyped], argument: str) -> np.ndarray:
    """The values of a list of records, each of which has its own labels."""
    if any(getattr(row, "name", None) in names for row in rows):
        raise ValueError(f"{argument} is a list of columns. Give a table, or a dict of them.")
    arrays = []
    for i, row in enumerate(rows):
        if (record := LabelledTable.from_source(row)) is None:
            arrays.append(_ordered(names, row, f"{argument}[{i}]"))
        else:
            arrays.append(_from_table(names, record, f"{argument}[{i}]"))
    return entries.real_array(arrays, argument)


def _from_table(names: tuple[str, ...], table: LabelledTable, argument: str) -> np.ndarray:
    """The values in a table or a record: by its labels, or by position if they name nothing."""
    title = getattr(table.source, "name", None)
    # A Series that has the name of the one parameter is its column, with labels for the rows.
    is_column = isinstance(title, str) and (title,) == names and title not in table.labels
    matched = {} if is_column else column_names.match_labels(names, table.labels, argument)
    if len(matched) == len(names):
        return _from_columns(names, table, [matched[name] for name in names], argument)
    reading.refuse_misread_header(table, names, argument)
    positions = [
        i
        for i, label in enumerate(table.labels)
        if not (table.length and str(label).startswith("Unnamed: ") and table.is_empty_column(i))
    ]
    if not _may_be_read_by_position(names, table, matched, positions):
        raise reading.missing_names_error(table, names, matched, argument, "parameters")
    if not table.has_default_labels and not is_column:
        warn_user(
            f"The labels {column_names.quoted_list(table.labels)} of {argument} name no parameter, so "
            f"it is read by position, in the order {list(names)}. Rename them, or pass a plain "
            "array."
        )
    return _by_position(names, table, positions, argument)


def _by_position(
    names: tuple[str, ...], table: LabelledTable, positions: list[int], argument: str
) -> np.ndarray:
    """The values in the columns of ``table`` at these ``positions``, whatever their labels."""
    if table.length is not None and len(positions) == len(names):
        return _from_columns(names, table, positions, argument)
    if getattr(table.source, "dtype", None) == np.dtype(object):
        if any(hasattr(cell, "__len__") and not isinstance(cell, str) for cell in table.columns):
            return _ordered(names, table.source.tolist(), argument)
    if hasattr(table.source, "iloc"):
        return entries.parse_numbers(table.source, argument) if table.columns else np.empty(0)
    parts = [entries.parse_numbers(column, argument) for column in table.columns]
    return np.stack(parts, axis=-1) if parts else np.empty(0)


def _may_be_read_by_position(
    names: tuple[str, ...], table: LabelledTable, matched: dict[str, int], positions: list[int]
) -> bool:
    """Whether nothing says that the columns at ``positions`` are not the parameters in order.

    A label that is a name says that the others were meant as names too. One that only resembles a
    name has to be in that name's place. The keys of dicts are always names.
    """
    source = table.source
    if isinstance(source, Mapping) or (
        isinstance(source, Sequence) and not hasattr(source, "_fields")
    ):
        return False
    if any(table.labels[i] == name or names.index(name) != i for name, i in matched.items()):
        return False
    return table.index is None or table.has_default_labels or len(positions) == len(names)


def _from_columns(
    names: tuple[str, ...], table: LabelledTable, positions: list[int], argument: str
) -> np.ndarray:
    """The values in the columns at ``positions``, without the rows that are wholly empty."""
    columns = [table.columns[i] for i in positions]
    arrays = reading.read_columns(table, positions, argument)
    if table.length is None:
        return _stack(names, columns, arrays, argument)
    rows = np.stack(arrays, axis=-1)
    if np.isfinite(rows).all():
        return rows
    empty = table.empty_rows(arrays[0])
    for name, column, array in zip(names, columns, arrays):
        if len(gaps := np.flatnonzero(~np.isfinite(array) & ~empty)):
            raise ValueError(
                f"{argument} must be finite, but {name} is "
                f"{'NaN' if np.isnan(array[gaps[0]]) else 'infinite'} "
                f"{entries.describe_position(column, array.shape, gaps[0])}. Give a number there, or leave the "
                "row out."
            )
    if empty[: np.count_nonzero(~empty)].any():
        warn_user(
            f"{argument} has empty rows, first row {empty.argmax()}. They get no answer, so the "
            "answers do not line up with the later rows. For a table that does, use "
            f"{argument}.dropna(how='all', ignore_index=True)."
        )
    return rows[~empty]


def _is_grid(names: tuple[str, ...], values: object, argument: str) -> bool:
    """Whether ``values`` is an array for each parameter, as `numpy.meshgrid` gives them."""
    if not isinstance(values, (list, tuple)) or not 1 < len(names) == len(values):
        return False
    if not all(isinstance(part, np.ndarray) and part.ndim > 1 for part in values):
        return False
    if {part.shape[-1] for part in values} != {len(names)}:
        return True
    if all(sum(np.diff(part, axis=i).any() for i in range(part.ndim)) < 2 for part in values):
        if isinstance(values, tuple) and values[0].ndim == len(names):
            return True
    raise ValueError(
        f"{argument} may be an array for each parameter, or tables of queries. Give a mapping "
        f"from {list(names)} to the arrays, or join the tables with np.stack."
    )


def _has_labelled_rows(values: object) -> bool:
    if isinstance(values, str) or not isinstance(values, Sequence):
        return False
    kinds = set(map(type, values))
    return any(
        hasattr(k, "items") or hasattr(k, "_fields") or issubclass(k, np.void) for k in kinds
    )


def _stack(
    names: tuple[str, ...], columns: Sequence[DuckTyped], arrays: list[np.ndarray], argument: str
) -> np.ndarray:
    """The ``arrays`` of numbers in the user's ``columns``, broadcast, along a new last axis."""
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = {name: array.shape for name, array in zip(names, arrays)}
        raise ValueError(
            f"{argument} has the shapes {shapes}. Give numbers, arrays of one length, or shapes "
            "that broadcast, such as (n, 1) and (m,) for all combinations."
        ) from None
    if not shape:
        return np.array(arrays)
    indexes = [column.index for column in columns if hasattr(column, "iloc")]
    if not all(index.equals(indexes[0]) or set(index) != set(indexes[0]) for index in indexes):
        raise ValueError(f"{argument} has Series whose rows are in different orders. Align them.")
    return np.stack(np.broadcast_arrays(*arrays), axis=-1)
