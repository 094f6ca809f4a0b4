"""One view of the tables of all libraries: a list of labels, and a list of columns."""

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
    """A DataFrame, a structured array or a list of dicts, or one *record* such as a Series.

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
        """Return the table that the user's ``source`` is, or None if it has no labels.

        Example:
            >>> table = LabelledTable.from_source([{"k": 1, "h": 2}, {"k": 3, "h": 4}])
            >>> table.labels, table.length
            (['k', 'h'], 2)
        """
        pairs = _labelled_columns(source)
        if pairs is None:
            return None
        return cls(
            labels=[name_of(label) for label, _ in pairs],
            columns=[column for _, column in pairs],
            source=source,
        )

    @property
    def index(self) -> DuckTyped:
        """The labels of the rows of a pandas DataFrame, or None for any other source."""
        is_data_frame = hasattr(self.source, "iloc") and hasattr(self.source, "columns")
        return self.source.index if is_data_frame else None

    @cached_property
    def length(self) -> int | None:
        """The number of rows, or None unless all columns are vectors of one length."""
        if self.index is not None:
            return len(self.index)
        is_series = hasattr(self.source, "iloc")  # Its entries may be rows, and not columns.
        if is_series or not all(hasattr(column, "__len__") for column in self.columns):
            return None
        shapes = {np.shape(column) for column in self.columns}
        if len(shapes) != 1:
            return None
        (shape,) = shapes
        return shape[0] if len(shape) == 1 else None

    @property
    def has_default_labels(self) -> bool:
        """Whether the labels are 0, 1 and so on, as pandas gives them to a plain array."""
        return all(
            isinstance(label, Integral) and label == position
            for position, label in enumerate(self.labels)
        )

    @property
    def has_unnamed_index(self) -> bool:
        """Whether this is a DataFrame whose index has no name, and does not count from zero.

        If the rows of a file have more cells than its header, pandas makes such an index of the
        first ones.
        """
        index = self.index
        if index is None or any(name is not None for name in index.names):
            return False
        counts_rows = index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
        return not counts_rows

    def index_levels(self) -> list[DuckTyped]:
        """Return each level of a DataFrame's index as a column."""
        return [self.index.get_level_values(level) for level in range(self.index.nlevels)]

    def first_rows(self, count: int) -> list[list[object]]:
        """Return the cells of at most ``count`` rows from the top. A record has no rows."""
        if self.length is None:
            return []
        tops = [np.asarray(column)[:count].tolist() for column in self.columns]
        return [list(row) for row in zip(*tops)]

    def is_empty_column(self, position: int) -> bool:
        """Return whether the column at ``position`` has rows, and nothing in any of them."""
        if not self.length:
            return False
        return all(map(entries.is_empty, np.asarray(self.columns[position])))

    def empty_rows(self, numbers: np.ndarray) -> np.ndarray:
        """Return a mask of the rows that have nothing in any column.

        Spreadsheets save such rows as bare separators. A table with one column has none, since
        an empty row cannot be told from a missing value there.

        Args:
            numbers: The numbers in any one column. Only the rows with a NaN there are examined.
        """
        is_empty = np.isnan(numbers)
        if len(self.columns) == 1 or is_empty.all() or not is_empty.any():
            return np.zeros_like(is_empty)
        columns = list(self.columns)
        index = self.index
        if index is not None and (index.dtype.kind != "i" or index.name is not None):
            # Such an index was a column, and does not only count the rows.
            columns += self.index_levels()
        for column in columns:
            is_empty[is_empty] = [entries.is_empty(cell) for cell in np.asarray(column)[is_empty]]
        return is_empty


def _labelled_columns(source: DuckTyped) -> list[tuple[object, DuckTyped]] | None:
    """Return the pairs of a label and its column in ``source``, or None if it has no labels."""
    is_numpy = isinstance(getattr(source, "dtype", None), np.dtype) and not hasattr(source, "items")
    if is_numpy:  # Only a structured array or one of its records has names.
        names = source.dtype.names
        return [(name, source[name]) for name in names] if names else None
    if hasattr(source, "_fields"):  # A namedtuple.
        return list(zip(source._fields, source))
    if isinstance(source, Sequence):
        return _columns_of_dicts(source)
    if hasattr(source, "items"):  # A DataFrame or a Series of pandas, or one dict of a list.
        return list(source.items())
    # A table of another library, such as Arrow or Polars.
    labels = getattr(source, "column_names", None) or getattr(source, "columns", None)
    return None if labels is None else [(label, source[label]) for label in labels]


def _columns_of_dicts(rows: Sequence[DuckTyped]) -> list[tuple[object, DuckTyped]] | None:
    """Return the columns of ``rows``, if they are dicts with the same keys and no array in them."""
    if not rows:
        return None
    if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
        return None
    columns = {key: [row[key] for row in rows] for key in rows[0]}
    cell_types = {type(cell) for column in columns.values() for cell in column}
    if any(hasattr(kind, "__len__") and not issubclass(kind, str) for kind in cell_types):
        return None
    return [(key, np.array(column, dtype=object)) for key, column in columns.items()]
