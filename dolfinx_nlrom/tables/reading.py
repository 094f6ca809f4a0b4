"""The columns that a model needs from a table, or else why the table does not give them.

The usual cause is a file that `pandas.read_csv` read with the wrong options. The table shows which
options those are, so the message gives them.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..common.warning import warn_user
from . import entries
from .column_names import candidates, label_text, quoted, quoted_list
from .table import LabelledTable

# The header is looked for in so many rows from the top.
_HEADER_ROWS = 50
# Each is a regular expression, and the value of `sep` that goes with it.
_SEPARATORS = {";": "';'", "\t": r"'\t'", r"\|": "'|'", ",": "','", r"\s+": r"r'\s+'"}


def read_columns(
    table: LabelledTable, positions: Sequence[int], argument: str, are_signals: bool = False
) -> list[np.ndarray]:
    """The numbers in the columns at these ``positions``, with NaN for each empty cell.

    Columns that ``are_signals`` may hold True and False, and may have times as their index.
    """
    try:
        arrays = [
            entries.parse_numbers(
                table.columns[i], f"{argument}[{quoted(table.labels[i])}]", are_signals
            )
            for i in positions
        ]
    except ValueError:
        _refuse_rows_of_units(table, argument)
        raise
    _refuse_points_that_may_group(table, positions, argument)
    _check_for_shifted_columns(table, positions, argument)
    _warn_of_split_numbers(table, argument, are_signals)
    return arrays


def missing_names_error(
    table: LabelledTable, names: Sequence[str], matched: Mapping[str, int], argument: str, kind: str
) -> ValueError:
    """The error for a ``table`` whose labels have only the ``matched`` ones of the ``names``."""
    unknown = [label for i, label in enumerate(table.labels) if i not in matched.values()]
    missing = [name for name in names if name not in matched]
    return ValueError(
        f"{argument} must name all the {kind} {list(names)}. Unknown: {quoted_list(unknown)}. "
        f"Missing: {missing}. Rename or add columns."
    )


def refuse_misread_header(table: LabelledTable, names: Sequence[str], argument: str) -> None:
    """Raise if the ``names`` are in ``table`` but not as its labels, or if its labels are data."""
    if table.length is None:
        return
    rows = table.first_rows(_HEADER_ROWS)
    _refuse_names_on_the_side(table, rows, names, argument)
    if _has_unnamed_index(table):  # pandas puts there the cells for which the header is too short.
        keys = [key if isinstance(key, tuple) else (key,) for key in table.index[:_HEADER_ROWS]]
        rows = [[*key, *row] for key, row in zip(keys, rows)]
    for number, line in enumerate([table.labels, *rows]):
        options = _options_to_split(line, names, rows[number:])
        if options is None:
            continue
        if number:
            cause = f"has its header in row {number - 1}, and not as its labels"
            options.append(f"header={number - 1 if table.has_default_labels else number}")
        else:
            cause = f"has the labels {quoted_list(table.labels)}, which were not split into columns"
        raise ValueError(f"{argument} {cause}. Give pandas.read_csv {', '.join(options)}.")
    if len(table.labels) == 1 and rows and not _has_unnamed_index(table):
        for sign in ";\t":  # The names are wrong too, which shows once the columns are split.
            if sign in str(table.labels[0]) and sign in str(rows[0][0]):
                raise ValueError(
                    f"{argument} has the one column {quoted(table.labels[0])}. Give "
                    f"pandas.read_csv sep={sign!r}."
                )
    if _labels_are_data(table):
        raise ValueError(
            f"{argument} has the numbers {quoted_list(table.labels)} as its labels, so its first row "
            "was taken for a header. Give pandas.read_csv header=None, and a name for each column "
            f"as names=[...], among them {list(names)}."
        )


def _has_all(names: Sequence[str], labels: Sequence[object]) -> bool:
    return len(candidates(names, labels)) == len(names)


def _refuse_names_on_the_side(
    table: LabelledTable, rows: list[list[object]], names: Sequence[str], argument: str
) -> None:
    """Raise if the names label the rows of a DataFrame, or if its index is a needed column."""
    if table.index is None:
        return
    if _has_all(names, list(table.index[:_HEADER_ROWS])):
        if len(names) > 1 or table.length == 1:
            raise ValueError(f"{argument} has {list(names)} as its rows. Transpose it.")
    if len(names) > 1 and _has_all(names, [row[0] for row in rows]):
        raise ValueError(
            f"{argument} has {list(names)} as its rows. Transpose it: "
            f"{argument}.set_index({table.labels[0]!r}).T"
        )
    if _has_all(names, [*table.index.names, *table.labels]):
        raise ValueError(
            f"{argument} has {quoted_list(list(table.index.names))} as its index, and not as columns. "
            f"Give {argument}.reset_index()."
        )


def _options_to_split(
    line: Sequence[object], names: Sequence[str], rows_below: list[list[object]]
) -> list[str] | None:
    """The options that split ``line`` into the ``names``, or None if it is not the header."""
    texts = [text for cell in line if (text := label_text(cell)) is not None]
    if not texts:
        return None
    if _has_all(names, texts):
        return []
    for pattern, separator in _SEPARATORS.items():
        parts = [part for text in texts for part in re.split(pattern, text.strip())]
        if not _has_all(names, parts):
            continue
        below = [",".join(str(x) for x in row if not entries.is_empty(x)) for row in rows_below]
        # A title that mentions the names does not split as the rows below it do.
        if below and len(re.split(pattern, below[-1].strip())) != len(parts):
            continue
        has_commas = pattern != "," and any(re.search(r"\d,\d", row) for row in below)
        return [f"sep={separator}", "decimal=','"] if has_commas else [f"sep={separator}"]
    return None


def _labels_are_data(table: LabelledTable) -> bool:
    """Whether the labels are text that was a row of numbers, other than a count of the columns."""
    labels = [label for label in table.labels if isinstance(label, str)]
    counts = [[str(i + first) for i in range(len(labels))] for first in (0, 1)]
    if len(labels) < len(table.labels) or labels in counts:
        return False
    # pandas renames the second of two equal labels from 0.5 to 0.5.1.
    originals = [re.sub(r"(\.\d+)\.\d+$", r"\1", label) for label in labels]
    return all(entries.parse_cell(label) is not None for label in originals)


def _refuse_rows_of_units(table: LabelledTable, argument: str) -> None:
    """Raise if the first rows have text and no number, and a row with numbers follows them."""
    rows = table.first_rows(5)
    has_number = [any(map(_starts_as_number, row)) for row in rows]
    if len(table.columns) < 2 or True not in has_number or has_number[0]:
        return
    count = has_number.index(True)
    if texts := [cell for row in rows[:count] for cell in row if not entries.is_empty(cell)]:
        raise ValueError(
            f"{argument} starts with {quoted_list(texts)}, and has no number before row {count}. If "
            f"these are units, give pandas.read_csv skiprows={list(range(1, count + 1))}. That "
            "counts the lines of the file, with the header as line 0."
        ) from None


def _starts_as_number(cell: object) -> bool:
    """Whether ``cell`` is a number in any spelling, such as 1,5 or 20 %, and not a unit as 1/s."""
    return re.match(r"[-+]?[.,]?\d(?!/[^\d])", entries.strip_cell(str(cell))) is not None


def _refuse_points_that_may_group(
    table: LabelledTable, positions: Sequence[int], argument: str
) -> None:
    """Raise for text such as 1.250 beside columns of floats, as ``decimal=","`` leaves it."""
    if table.index is None:
        return
    as_text = [i for i in positions if table.columns[i].dtype.kind not in "fiub"]
    if not as_text or not any(column.dtype.kind == "f" for column in table.columns):
        return
    for i in as_text:
        texts = [x for x in np.asarray(table.columns[i]) if isinstance(x, str) and "." in x]
        if entries.may_group_digits(texts):
            label = quoted(table.labels[i])
            raise ValueError(
                f"{argument}[{label}] has the text {quoted(texts[0])}, whose point may group "
                "digits. If it does, give pandas.read_csv decimal=',', thousands='.'. Otherwise "
                f"give {argument}.astype({{{label}: float}})."
            )


def _has_unnamed_index(table: LabelledTable) -> bool:
    """Whether a DataFrame has an index that has no name and does not count its rows from zero."""
    index = table.index
    if index is None or any(name is not None for name in index.names):
        return False
    return index.dtype.kind != "i" or not np.array_equal(index, np.arange(len(index)))


def _check_for_shifted_columns(
    table: LabelledTable, positions: Sequence[int], argument: str
) -> None:
    """Find rows that end in a separator which the header lacks.

    pandas then takes the first column for the index, and gives each label to the next column.
    """
    last = len(table.columns) - 1
    if table.index is None or not table.is_empty_column(last) or not _has_unnamed_index(table):
        return
    if table.index.dtype.kind in "mM" or str(table.labels[last]).startswith("Unnamed: "):
        return
    message = (
        f"{argument} has nothing in its last column, {quoted(table.labels[last])}, and an index "
        "with no name. If the rows of its file end in a separator, each label is on the wrong "
        "column: give pandas.read_csv index_col=False."
    )
    if last in positions:
        raise ValueError(message)
    warn_user(f"{message} Otherwise drop the empty column.")


def _warn_of_split_numbers(table: LabelledTable, argument: str, are_signals: bool) -> None:
    """Find numbers that were split at their decimal commas, as in a file of one column.

    pandas then has twice as many cells as labels, and takes the first half for the index.
    """
    index = table.index
    if index is None or index.nlevels != len(table.columns) or not _has_unnamed_index(table):
        return
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if not all(column.dtype.kind == "i" for column in [*levels, *table.columns]):
        return
    gaps = np.diff(levels[0])
    if (table.columns[-1] < 0).any() or (are_signals and len(set(gaps)) == 1 and gaps[0] > 0):
        return
    warn_user(
        f"{argument} has whole numbers only, and an index of whole numbers with no name. If its "
        "file has decimal commas, pandas has split each number in two: for one column, give "
        "pandas.read_csv sep=';', decimal=','. Otherwise give the index a name."
    )
