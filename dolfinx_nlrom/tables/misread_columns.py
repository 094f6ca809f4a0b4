"""Signs that a table has the right labels, but was read with the wrong options all the same.

Most of these faults leave valid numbers that are not the user's, so no other check would find them.
Where the table may also be as it was meant, they give a warning and no error. In all of them,
``positions`` are those of the needed columns, and ``argument`` is what the message calls the table.
"""

import re
from collections.abc import Sequence

import numpy as np

from ..common.warning import warn_user
from .column_names import quoted, quoted_list
from .entries import is_empty, strip_cell
from .notations import may_group_digits
from .table import LabelledTable

# Rows of units are looked for among so many rows from the top, which must reach the first number.
_UNIT_ROWS = 5
# A number in any notation, such as 1,5 or 20 %, starts so. A unit such as 1/s does not.
_START_OF_NUMBER = re.compile(r"[-+]?[.,]?\d(?!/[^\d])")


def refuse_rows_of_units(table: LabelledTable, argument: str) -> None:
    """Raise if the first rows have text and no number, and a row with numbers follows them."""
    rows = table.first_rows(_UNIT_ROWS)
    has_number = [any(map(_starts_as_number, row)) for row in rows]
    if len(table.columns) < 2 or not any(has_number):
        return
    count = has_number.index(True)
    texts = [cell for row in rows[:count] for cell in row if not is_empty(cell)]
    if texts:
        raise ValueError(
            f"{argument} starts with {quoted_list(texts)}, and has no number before row {count}. "
            f"If these are units, give pandas.read_csv skiprows={list(range(1, count + 1))}. That "
            "counts the lines of the file, with the header as line 0."
        ) from None


def refuse_points_that_may_group(
    table: LabelledTable, positions: Sequence[int], argument: str
) -> None:
    """Raise for a column of text such as 1.250 beside columns of floats, in a DataFrame.

    With ``decimal=","`` and no ``thousands``, pandas leaves such a column as text. Python would
    then read 1.25 where 1250 was meant.
    """
    if table.index is None:
        return
    text_positions = [i for i in positions if table.columns[i].dtype.kind not in "fiub"]
    if not text_positions or not any(column.dtype.kind == "f" for column in table.columns):
        return
    for position in text_positions:
        cells = np.asarray(table.columns[position])
        texts = [cell for cell in cells if isinstance(cell, str) and "." in cell]
        if may_group_digits([strip_cell(text) for text in texts]):
            label = quoted(table.labels[position])
            raise ValueError(
                f"{argument}[{label}] has the text {quoted(texts[0])}, whose point may group "
                "digits. If it does, give pandas.read_csv decimal=',', thousands='.'. Otherwise "
                f"give {argument}.astype({{{label}: float}})."
            )


def check_for_shifted_labels(table: LabelledTable, positions: Sequence[int], argument: str) -> None:
    """Look for rows that end in a separator which the header lacks.

    pandas then takes the first column for the index, and gives each label to the next column, so
    the last column is empty. That is an error if it is needed, and otherwise a warning.
    """
    last = len(table.columns) - 1
    if table.index is None or not table.is_empty_column(last) or not table.has_unnamed_index:
        return
    index_has_times = table.index.dtype.kind in "mM"
    header_ends_in_separator = str(table.labels[last]).startswith("Unnamed: ")
    if index_has_times or header_ends_in_separator:
        return
    message = (
        f"{argument} has nothing in its last column, {quoted(table.labels[last])}, and an index "
        "with no name. If the rows of its file end in a separator, each label is on the wrong "
        "column: give pandas.read_csv index_col=False."
    )
    if last in positions:
        raise ValueError(message)
    warn_user(f"{message} Otherwise drop the empty column.")


def warn_of_split_numbers(table: LabelledTable, argument: str, are_signals: bool) -> None:
    """Warn of numbers that were split at their decimal commas, as in a file of one column.

    pandas then has twice as many cells as labels, all whole numbers, and takes the first half for
    the index. If the columns ``are_signals``, an index that rises evenly is taken for times.
    """
    index = table.index
    if index is None or index.nlevels != len(table.columns) or not table.has_unnamed_index:
        return
    levels = table.index_levels()
    if not all(column.dtype.kind == "i" for column in [*levels, *table.columns]):
        return
    if (table.columns[-1] < 0).any():  # The digits behind a comma have no sign.
        return
    gaps = np.diff(levels[0])
    if are_signals and len(set(gaps)) == 1 and gaps[0] > 0:
        return
    warn_user(
        f"{argument} has whole numbers only, and an index of whole numbers with no name. If its "
        "file has decimal commas, pandas has split each number in two: for one column, give "
        "pandas.read_csv sep=';', decimal=','. Otherwise give the index a name."
    )


def _starts_as_number(cell: object) -> bool:
    return _START_OF_NUMBER.match(strip_cell(str(cell))) is not None
