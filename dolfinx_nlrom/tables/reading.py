"""The numbers in the columns that a model needs from a table, once their labels are matched."""

from collections.abc import Mapping, Sequence

import numpy as np

from . import misread_columns
from .column_names import quoted, quoted_list
from .entries import parse_numbers
from .table import LabelledTable


def read_columns(
    table: LabelledTable, positions: Sequence[int], argument: str, are_signals: bool = False
) -> list[np.ndarray]:
    """Return the numbers in some columns, with NaN for each empty cell, unless they were misread.

    Args:
        table: The table.
        positions: The positions of the columns.
        argument: What messages call the table.
        are_signals: Whether the columns are a transient's inputs. Those may hold True and False,
            and may have times as their index.
    """
    arrays = []
    for position in positions:
        name = f"{argument}[{quoted(table.labels[position])}]"
        try:
            arrays.append(parse_numbers(table.columns[position], name, switches=are_signals))
        except ValueError:
            misread_columns.refuse_rows_of_units(table, argument)
            raise
    misread_columns.refuse_points_that_may_group(table, positions, argument)
    misread_columns.check_for_shifted_labels(table, positions, argument)
    misread_columns.warn_of_split_numbers(table, argument, are_signals)
    return arrays


def missing_names_error(
    table: LabelledTable, names: Sequence[str], matched: Mapping[str, int], argument: str, kind: str
) -> ValueError:
    """Return the error for a ``table`` that lacks some of the ``names``.

    Args:
        table: The table.
        names: The names that are needed.
        matched: The position of each name that is among the labels.
        argument: What the message calls the table.
        kind: What the message calls the names: "parameters" or "inputs".
    """
    unknown = [label for i, label in enumerate(table.labels) if i not in matched.values()]
    missing = [name for name in names if name not in matched]
    return ValueError(
        f"{argument} must name all the {kind} {list(names)}. Unknown: {quoted_list(unknown)}. "
        f"Missing: {missing}. Rename or add columns."
    )
