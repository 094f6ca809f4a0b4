"""Labelled columns of any library, and the numbers in those that a model needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from . import entries
from .column_names import name_of
from .entries import DuckTyped


@dataclass(frozen=True, eq=False)
class LabelledTable:
    """A DataFrame, a structured array or a list of dicts, or one record such as a Series.

    Attributes:
        labels: The label of each column.
        columns: The columns as they were given. In a record, each is one value.
        source: What the user gave.
    """

    labels: list[object]
    columns: list[DuckTyped]
    source: DuckTyped

    @classmethod
    def from_source(cls, source: DuckTyped) -> "LabelledTable | None":
        """The columns of ``source``, or None if it has no labels."""
        pairs = _labelled_columns(source)
        if pairs is None:
            return None
        return cls([name_of(label) for label, _ in pairs], [column for _, column in pairs], source)

    @property
    def index(self) -> DuckTyped:
        """The labels of the rows of a pandas DataFrame, or else None."""
        is_frame = hasattr(self.source, "iloc") and hasattr(self.source, "columns")
        return self.source.index if is_frame else None

    @cached_property
    def length(self) -> int | None:
        """The number of rows, or None for a record or for columns of different shapes."""
        if self.index is not None:
            return len(self.index)
        is_series = hasattr(self.source, "iloc")  # Its entries may be rows, and not columns.
        if is_series or not all(hasattr(column, "__len__") for column in self.columns):
            return None
        shapes = {np.shape(column) for column in self.columns}
        return next(iter(shapes))[0] if len(shapes) == 1 and len(min(shapes)) == 1 else None

    @property
    def has_default_labels(self) -> bool:
        """Whether the labels are 0, 1 and so on, as pandas gives them to a plain array."""
        return all(isinstance(x, Integral) and x == i for i, x in enumerate(self.labels))

    def first_rows(self, count: int) -> list[list[object]]:
        """The cells of at most ``count`` rows from the top."""
        if self.length is None:
            return []
        tops = [np.asarray(column)[:count].tolist() for column in self.columns]
        return [list(row) for row in zip(*tops)]

    def is_empty_column(self, position: int) -> bool:
        """Whether the column at ``position`` has rows, and nothing in any of them."""
        if not self.length:
            return False
        return all(map(entries.is_empty, np.asarray(self.columns[position])))

    def empty_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Which rows have nothing in any column, given the ``numbers`` that one column holds.

        Spreadsheets save such rows as bare separators. A table with one column has none, since
        an empty row cannot be told from a missing value there.
        """
        empty = np.isnan(numbers)
        if len(self.columns) == 1 or empty.all() or not empty.any():
            return np.zeros_like(empty)
        index, columns = self.index, list(self.columns)
        if index is not None and (index.dtype.kind != "i" or index.name is not None):
            # Such an index was a column, and does not only count the rows.
            columns += [index.get_level_values(level) for level in range(index.nlevels)]
        for column in columns:
            empty[empty] = [entries.is_empty(cell) for cell in np.asarray(column)[empty]]
        return empty


def _labelled_columns(source: DuckTyped) -> list[tuple[object, DuckTyped]] | None:
    if isinstance(getattr(source, "dtype", None), np.dtype) and not hasattr(source, "items"):
        fields = source.dtype.names
        return [(name, source[name]) for name in fields] if fields else None
    if hasattr(source, "_fields"):  # A namedtuple.
        return list(zip(source._fields, source))
    if isinstance(source, Sequence):
        return _columns_of_dicts(source)
    if hasattr(source, "items"):  # A DataFrame or a Series of pandas, or one dict of a list.
        return list(source.items())
    labels = getattr(source, "column_names", None) or getattr(source, "columns", None)
    return None if labels is None else [(label, source[label]) for label in labels]


def _columns_of_dicts(rows: Sequence[DuckTyped]) -> list[tuple[object, DuckTyped]] | None:
    """The columns of ``rows``, if they are dicts with the same keys and one value for each."""
    if not rows or not all(isinstance(r, Mapping) and r.keys() == rows[0].keys() for r in rows):
        return None
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    kinds = {type(cell) for column in columns.values() for cell in column}
    if any(hasattr(kind, "__len__") and not issubclass(kind, str) for kind in kinds):
        return None
    return [(key, np.array(column, dtype=object)) for key, column in columns.items()]
