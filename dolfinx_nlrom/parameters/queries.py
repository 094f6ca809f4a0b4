"""The parameter values that a user gives, and the shape of their batch.

Inside the package, parameter values are always an array (n, S) with a row for each query. A user
may give one query, or a batch of any shape, and gets answers in that shape. `parse` goes the one
way, and `in_batch_shape` and `as_nested_lists` go back. query_formats.py reads the containers in
which the values come.
"""

import math
from collections.abc import Mapping, Sequence, Sized
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..common.text import printable
from ..tables import column_names, reading
from ..tables.table import LabelledTable
from .query_formats import ordered_array

T = TypeVar("T")
# Parameter values as a user gives them. The keys of a mapping are names or Parameters. Tables and
# records count as ArrayLike.
Values: TypeAlias = Mapping[Any, ArrayLike] | Sequence[Mapping[Any, ArrayLike]] | ArrayLike
# A new array (n, S), and the shape of the batch that the user gave, which is () for one query.
ParsedValues: TypeAlias = tuple[np.ndarray, tuple[int, ...]]

# A dict of numbers of exactly these types needs no further look.
_PLAIN_NUMBERS = frozenset([float, int, np.float64])


def parse(names: tuple[str, ...], values: Values, argument: str) -> ParsedValues:
    """The user's ``values`` as a new, finite array (n, S), and the shape of their batch.

    Args:
        names: The names of the S parameters, in their order.
        values: The values, in any of the forms that docs/api.md lists.
        argument: What errors call the values.

    Example:
        >>> parse(("k", "t"), {"t": 0, "k": 1.5}, "values")
        (array([[1.5, 0. ]]), ())
        >>> rows, shape = parse(("k", "t"), {"k": [[1], [2]], "t": [0, 1, 2]}, "values")
        >>> rows.shape, shape
        ((6, 2), (2, 3))
    """
    size = len(names)
    if not size:  # A transient need not have any parameter.
        if not (isinstance(values, Sized) and len(values) == 0):
            raise ValueError(f"There are no parameters, so {argument} must be an empty dict.")
        return np.empty((1, 0)), ()
    if type(values) is dict and len(values) == size:
        # One plain query is read here in a third of the time that the general way takes.
        numbers: list[Any] = [values.get(name) for name in names]
        if _PLAIN_NUMBERS.issuperset(map(type, numbers)) and math.isfinite(sum(numbers)):
            return np.array([numbers], dtype=float), ()

    array = ordered_array(names, values, argument)
    shape = _batch_shape(array, size, values)
    if shape is None:
        raise ValueError(
            f"{argument} has shape {array.shape}. Give shape ({size},) or (n, {size}) in "
            f"the order {list(names)}, or a mapping from these names to values."
        )
    rows = array.reshape(-1, size)
    if not np.isfinite(rows).all():
        raise _not_finite_error(names, rows, shape, argument)
    return rows, shape


def _batch_shape(array: np.ndarray, size: int, values: Values) -> tuple[int, ...] | None:
    """The batch shape of the ``array`` that was read from ``values``, or None if it has none.

    The last axis runs over the ``size`` parameters. With one parameter it may be left out: a
    number is one query, and a vector is a batch, unless it was made from a mapping to one number.
    """
    if array.ndim >= 2:
        return array.shape[:-1] if array.shape[-1] == size else None
    if array.ndim == 0:
        return () if size == 1 else None
    if array.size == 0:
        return array.shape
    if size == 1:
        return () if isinstance(values, Mapping) else array.shape
    return () if array.size == size else None


def _not_finite_error(
    names: tuple[str, ...], rows: np.ndarray, shape: tuple[int, ...], argument: str
) -> ValueError:
    """The error that names the first entry of ``rows`` (n, S) that is not finite."""
    row, column = np.argwhere(~np.isfinite(rows))[0]
    fault = "NaN" if np.isnan(rows[row, column]) else "infinite"
    if len(shape) > 1:
        place = f" in row {tuple(int(index) for index in np.unravel_index(row, shape))}"
    elif shape:
        place = f" in row {row}"
    else:
        place = ""
    return ValueError(
        f"{argument} must be finite, but {printable(names[column])} is {fault}{place}."
    )


def changed_point(
    names: tuple[str, ...], point: np.ndarray, changes: Values, argument: str
) -> np.ndarray:
    """A copy of ``point`` (S,) with the user's ``changes`` to some of its parameters.

    The changes are a dict, or one row of a table, which may have further columns.
    """
    changed_values = _values_by_name(names, changes, argument)
    rows, shape = parse(names, dict(zip(names, point)) | changed_values, argument)
    if shape:
        raise ValueError(f"{argument} must have one number for each name, and no array.")
    return rows[0]


def _values_by_name(names: tuple[str, ...], values: Values, argument: str) -> dict[Any, Any]:
    """The entries of a dict, or those of a table's row that are labelled by some of ``names``."""
    if isinstance(values, Mapping):
        return {column_names.name_of(key): value for key, value in values.items()}
    table = LabelledTable.from_source(values)
    if table is None:
        raise TypeError(f"{argument} must be a dict from some of {list(names)} to numbers.")
    positions = column_names.match_labels(names, table.labels, argument)
    if not positions:
        raise reading.missing_names_error(table, names, positions, argument, "parameters")
    return {name: np.squeeze(table.columns[position]) for name, position in positions.items()}


def in_batch_shape(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``rows`` (n, ...) with the ``shape`` of their batch in place of the first axis."""
    return rows.reshape(shape + rows.shape[1:])


def as_nested_lists(items: list[T], shape: tuple[int, ...]) -> T | list[T]:
    """``items`` in lists of lists with the ``shape`` of their batch, or the one item for ()."""
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):  # One by one, so that NumPy does not look inside an item.
        array[index] = item
    return array.reshape(shape).tolist()
