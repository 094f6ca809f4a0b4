"""The containers in which a user may write parameter values.

    a mapping       from each name, or Parameter, to a number or an array; the arrays broadcast
    a table         a DataFrame, a structured array or a list of dicts, with a column for each name
    a record        one row of a table: a Series, a namedtuple or a structured scalar
    a list          of records or of mappings
    a grid          an array for each parameter, as `numpy.meshgrid` returns them
    an array        whose last axis has the parameters in their order

Labels are always honoured. A table is read by position only if nothing in its labels suggests that
they were meant as names, since a wrong guess would answer another query in silence.

Throughout, ``names`` are those of the parameters in their order, and ``argument`` is what errors
call the user's values.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..common.warning import warn_user
from ..tables import column_names, entries, misread_header, reading
from ..tables.entries import DuckTyped
from ..tables.table import LabelledTable


def ordered_array(names: tuple[str, ...], values: DuckTyped, argument: str) -> np.ndarray:
    """``values`` as a new array of floats, with what is labelled put in the order of ``names``.

    The caller checks the shape, and that the numbers are finite.
    """
    if isinstance(values, Mapping):
        return _from_mapping(names, values, argument)
    table = LabelledTable.from_source(values)
    if table is not None:
        return _from_table(names, table, argument)
    if _has_labelled_rows(values):
        return _from_labelled_rows(names, values, argument)
    if _is_grid(names, values, argument):
        arrays = [entries.real_array(part, argument) for part in values]
        return _broadcast_and_stack(names, values, arrays, argument)
    if _holds_objects(values):
        return entries.parse_numbers(values, argument)
    return entries.real_array(values, argument)


def _from_mapping(
    names: tuple[str, ...], values: Mapping[object, object], argument: str
) -> np.ndarray:
    """The values of a mapping, whose keys must be exactly the parameters."""
    by_name = column_names.by_exact_name(names, values.items(), argument, "parameters")
    columns = [by_name[name] for name in names]
    arrays = [entries.parse_numbers(by_name[name], f"{argument}[{name!r}]") for name in names]
    return _broadcast_and_stack(names, columns, arrays, argument)


def _has_labelled_rows(values: object) -> bool:
    """Whether ``values`` is a sequence with a mapping, a namedtuple or another record in it."""
    if isinstance(values, str) or not isinstance(values, Sequence):
        return False
    return any(
        hasattr(kind, "items") or hasattr(kind, "_fields") or issubclass(kind, np.void)
        for kind in set(map(type, values))
    )


def _from_labelled_rows(
    names: tuple[str, ...], rows: Sequence[DuckTyped], argument: str
) -> np.ndarray:
    """The values of a list of records, each of which is read by its own labels."""
    if any(getattr(row, "name", None) in names for row in rows):
        raise ValueError(f"{argument} is a list of columns. Give a table, or a dict of them.")
    arrays = []
    for index, row in enumerate(rows):
        record = LabelledTable.from_source(row)
        if record is None:
            arrays.append(ordered_array(names, row, f"{argument}[{index}]"))
        else:
            arrays.append(_from_table(names, record, f"{argument}[{index}]"))
    return entries.real_array(arrays, argument)


def _from_table(names: tuple[str, ...], table: LabelledTable, argument: str) -> np.ndarray:
    """The values in a table or a record: by its labels, or by position if they name nothing."""
    is_one_column = _is_column_of_only_parameter(names, table)
    matched = {} if is_one_column else column_names.match_labels(names, table.labels, argument)
    if len(matched) == len(names):
        return _from_columns(names, table, [matched[name] for name in names], argument)

    misread_header.refuse_misread_header(table, names, argument)
    positions = [i for i in range(len(table.labels)) if not _is_padding_column(table, i)]
    if not _may_be_read_by_position(names, table, matched, positions):
        raise reading.missing_names_error(table, names, matched, argument, "parameters")
    if not table.has_default_labels and not is_one_column:
        warn_user(
            f"The labels {column_names.quoted_list(table.labels)} of {argument} name no parameter, "
            f"so it is read by position, in the order {list(names)}. Rename them, or pass a plain "
            "array."
        )
    return _by_position(names, table, positions, argument)


def _is_column_of_only_parameter(names: tuple[str, ...], table: LabelledTable) -> bool:
    """Whether ``table`` is a Series with the name of the one parameter, whose labels are rows."""
    title = getattr(table.source, "name", None)
    return isinstance(title, str) and names == (title,) and title not in table.labels


def _is_padding_column(table: LabelledTable, position: int) -> bool:
    """Whether a column has no label and no entries, as pandas reads a trailing separator."""
    is_unnamed = bool(table.length) and str(table.labels[position]).startswith("Unnamed: ")
    return is_unnamed and table.is_empty_column(position)


def _may_be_read_by_position(
    names: tuple[str, ...], table: LabelledTable, matched: dict[str, int], positions: list[int]
) -> bool:
    """Whether nothing says that the columns at ``positions`` are not the parameters in order.

    ``matched`` has the position of each name that some label equals or resembles.
    """
    source = table.source
    is_list_of_dicts = isinstance(source, Sequence) and not hasattr(source, "_fields")
    if isinstance(source, Mapping) or is_list_of_dicts:
        return False  # The keys of dicts are always names.
    for name, position in matched.items():
        if table.labels[position] == name:
            return False  # One label is a name, so the others were meant as names too.
        if names.index(name) != position:
            return False  # A label that only resembles a name has to be in that name's place.
    is_labelled_frame = table.index is not None and not table.has_default_labels
    return not is_labelled_frame or len(positions) == len(names)


def _by_position(
    names: tuple[str, ...], table: LabelledTable, positions: list[int], argument: str
) -> np.ndarray:
    """The values in the columns of ``table`` at these ``positions``, whatever their labels."""
    if table.length is not None and len(positions) == len(names):
        return _from_columns(names, table, positions, argument)
    if _holds_objects(table.source) and any(_is_container(cell) for cell in table.columns):
        return ordered_array(names, table.source.tolist(), argument)  # A Series of rows.
    if not table.columns:
        return np.empty(0)
    if hasattr(table.source, "iloc"):
        return entries.parse_numbers(table.source, argument)
    return np.stack([entries.parse_numbers(column, argument) for column in table.columns], axis=-1)


def _holds_objects(values: object) -> bool:
    return getattr(values, "dtype", None) == np.dtype(object)


def _is_container(cell: object) -> bool:
    return hasattr(cell, "__len__") and not isinstance(cell, str)


def _from_columns(
    names: tuple[str, ...], table: LabelledTable, positions: list[int], argument: str
) -> np.ndarray:
    """The values in the columns at ``positions``, without the rows that are wholly empty."""
    columns = [table.columns[position] for position in positions]
    arrays = reading.read_columns(table, positions, argument)
    if table.length is None:  # A record, whose entries broadcast as those of a mapping do.
        return _broadcast_and_stack(names, columns, arrays, argument)
    rows = np.stack(arrays, axis=-1)
    if np.isfinite(rows).all():
        return rows

    is_empty = table.empty_rows(arrays[0])
    for name, column, array in zip(names, columns, arrays):
        gaps = np.flatnonzero(~np.isfinite(array) & ~is_empty)
        if len(gaps):
            fault = "NaN" if np.isnan(array[gaps[0]]) else "infinite"
            place = entries.describe_position(column, array.shape, gaps[0])
            raise ValueError(
                f"{argument} must be finite, but {name} is {fault} {place}. Give a number there, "
                "or leave the row out."
            )
    # Empty rows at the end shift no answer, and need no warning.
    if is_empty[: np.count_nonzero(~is_empty)].any():
        warn_user(
            f"{argument} has empty rows, first row {is_empty.argmax()}. They get no answer, so the "
            "answers do not line up with the later rows. For a table that does, use "
            f"{argument}.dropna(how='all', ignore_index=True)."
        )
    return rows[~is_empty]


def _is_grid(names: tuple[str, ...], values: object, argument: str) -> bool:
    """Whether ``values`` is an array for each parameter, as `numpy.meshgrid` returns them.

    If the last axis of each array is as long as there are parameters, they could be tables of
    queries too. They are then refused, unless they have every mark of `numpy.meshgrid`.
    """
    if not isinstance(values, (list, tuple)) or not 1 < len(names) == len(values):
        return False
    if not all(isinstance(part, np.ndarray) and part.ndim > 1 for part in values):
        return False
    if any(part.shape[-1] != len(names) for part in values):
        return True
    if all(_varies_along_one_axis_at_most(part) for part in values):
        if isinstance(values, tuple) and values[0].ndim == len(names):
            return True
    raise ValueError(
        f"{argument} may be an array for each parameter, or tables of queries. Give a mapping "
        f"from {list(names)} to the arrays, or join the tables with np.stack."
    )


def _varies_along_one_axis_at_most(array: np.ndarray) -> bool:
    varying_axes = [axis for axis in range(array.ndim) if np.diff(array, axis=axis).any()]
    return len(varying_axes) <= 1


def _broadcast_and_stack(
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
    # pandas would pair the entries of Series by their labels, and we pair them by position.
    indexes = [column.index for column in columns if hasattr(column, "iloc")]
    if any(not index.equals(indexes[0]) and set(index) == set(indexes[0]) for index in indexes):
        raise ValueError(f"{argument} has Series whose rows are in different orders. Align them.")
    return np.stack(np.broadcast_arrays(*arrays), axis=-1)
