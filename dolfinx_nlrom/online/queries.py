"""The ways to write parameter values. Labels are found by duck typing, so pandas is not needed."""

import math
import warnings
from collections.abc import Mapping, Sequence, Sized
from numbers import Integral
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

# Keys are names or Parameters. Tables and records count as ArrayLike.
Values: TypeAlias = Mapping[Any, ArrayLike] | Sequence[Mapping[Any, ArrayLike]] | ArrayLike
_PLAIN = frozenset([float, int, np.float64])
_Duck: TypeAlias = Any  # A table or a record of a library that is not imported.
# A new array (n, S), and the shape of the batch that the user gave: () for one query.
Query: TypeAlias = tuple[np.ndarray, tuple[int, ...]]
T = TypeVar("T")


def parse(names: tuple[str, ...], values: Values, argument: str) -> Query:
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
            f"{argument} must be finite, but {names[column]} is "
            f"{'NaN' if np.isnan(array[row, column]) else 'infinite'}"
            + (f" in row {place}." if shape else ".")
        )
    return array, shape


def shaped(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """``rows`` (n, ...) with the ``shape`` of their batch in place of the first axis."""
    return rows.reshape(shape + rows.shape[1:])


def nested(items: list[T], shape: tuple[int, ...]) -> T | list[T]:
    """``items`` in lists of lists with the ``shape`` of their batch, or the one item."""
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape).tolist()


def _ordered(names: tuple[str, ...], values: _Duck, argument: str) -> np.ndarray:
    """``values`` as floats, with what is labelled put in the order of ``names``."""
    if isinstance(values, Mapping):
        _check_labels(names, list(map(name_of, values)), argument, others=False)
        return _stack(names, {name_of(key): value for key, value in values.items()}, argument)
    columns = _columns(values)
    if columns is None:
        if _has_labelled_rows(values):
            if any(getattr(row, "name", None) in names for row in values):
                raise ValueError(
                    f"{argument} is a list of columns. Give a table, or a dict of them."
                )
            rows = [_ordered(names, row, f"{argument}[{i}]") for i, row in enumerate(values)]
            return real_array(rows, argument)
        if _is_grid(names, values, argument):
            return _stack(names, dict(zip(names, values)), argument)
        return real_array(values, argument)
    labels = [name_of(label) for label, _ in columns]
    if set(labels) & set(names):
        _check_labels(names, labels, argument, others=True)
        return _stack(names, dict(zip(labels, (column for _, column in columns))), argument)
    index = getattr(values, "index", ())
    if hasattr(values, "columns") and np.ndim(index) == 1 and set(names) <= set(index):
        raise ValueError(f"{argument} has the parameters as its rows. Transpose it.")
    counted = all(isinstance(label, Integral) and label == i for i, label in enumerate(labels))
    if not counted and (getattr(values, "name", None),) != names:
        warnings.warn(
            f"The labels {labels!r:.80} of {argument} name no parameter, so it is read by "
            f"position, in the order {list(names)}. Rename them, or pass a plain array.",
            stacklevel=5,
        )
    if getattr(values, "dtype", None) == np.dtype(object):
        return _ordered(names, values.tolist(), argument)
    parts = [real_array(column, argument) for _, column in columns]
    return np.stack(parts, axis=-1) if parts else np.empty(0)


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


def name_of(label: object) -> object:
    """That of a Parameter or an Input. Any other ``label`` stands for itself."""
    return getattr(label, "name", label)


def _columns(values: _Duck) -> list[tuple[object, ArrayLike]] | None:
    """The labels and entries of a table or a record, or None if ``values`` has no labels."""
    if isinstance(getattr(values, "dtype", None), np.dtype) and not hasattr(values, "items"):
        fields = values.dtype.names
        return [(name, values[name]) for name in fields] if fields else None
    if isinstance(values, (list, float, int)):
        return None
    if hasattr(values, "_fields"):  # A namedtuple.
        return list(zip(values._fields, values))
    if hasattr(values, "items"):  # A DataFrame or a Series of pandas.
        return list(values.items())
    labels = getattr(values, "column_names", None) or getattr(values, "columns", None)
    return None if labels is None else [(label, values[label]) for label in labels]


def _has_labelled_rows(values: object) -> bool:
    if isinstance(values, str) or not isinstance(values, Sequence):
        return False
    kinds = set(map(type, values))
    return any(
        hasattr(k, "items") or hasattr(k, "_fields") or issubclass(k, np.void) for k in kinds
    )


def _check_labels(
    names: tuple[str, ...], labels: list[object], argument: str, others: bool
) -> None:
    """Each name must be there once. A table may have ``others`` too."""
    unknown = [label for label in labels if label not in names]
    missing = [name for name in names if name not in labels]
    if missing or (unknown and not others):
        raise ValueError(
            f"{argument} must name {'all' if others else 'exactly'} the parameters {list(names)}. "
            f"Unknown: {unknown}. Missing: {missing}."
        )
    if len(labels) - len(unknown) > len(names):
        twice = [name for name in names if labels.count(name) > 1]
        raise ValueError(f"{argument} names {twice} more than once. Keep one of each.")


def _stack(names: tuple[str, ...], named: dict[object, _Duck], argument: str) -> np.ndarray:
    columns = [real_array(named[name], f"{argument}[{name!r}]") for name in names]
    try:
        shape = np.broadcast_shapes(*(column.shape for column in columns))
    except ValueError:
        found = {name: column.shape for name, column in zip(names, columns)}
        raise ValueError(
            f"{argument} has the shapes {found}. Give numbers, arrays of one length, or shapes "
            "that broadcast, such as (n, 1) and (m,) for all combinations."
        ) from None
    if not shape:
        return np.array(columns)
    indexes = [named[name].index for name in names if hasattr(named[name], "iloc")]
    if not all(index.equals(indexes[0]) or set(index) != set(indexes[0]) for index in indexes):
        raise ValueError(f"{argument} has Series whose rows are in different orders. Align them.")
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


def real_array(values: object, argument: str) -> np.ndarray:
    """The user's ``argument`` as a new array of floats."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{argument} has no regular shape: give rows of one length.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{argument} must be real numbers, not {values!r:.60}.")
    return array.astype(float, order="C")
