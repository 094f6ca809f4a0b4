"""Why the names that a model needs are not among the labels of a table, and the cure.

The names are often in the table, but in the wrong place: down its side, in its index, in a row
below a title, or all in one label because the separator was wrong. Each check here looks in one
such place, and raises a ValueError that says how to read the file instead. In all of them,
``argument`` is what the message calls the table.
"""

import re
from collections.abc import Sequence

from . import entries
from .column_names import candidate_positions, label_text, quoted, quoted_list
from .table import LabelledTable

# The header is looked for in so many rows from the top. More find a longer preamble, and cost time.
_HEADER_ROWS = 50
# For each separator: a regular expression, and the source code of the ``sep`` that goes with it.
_SEPARATORS = {";": "';'", "\t": r"'\t'", r"\|": "'|'", ",": "','", r"\s+": r"r'\s+'"}


def refuse_misread_header(table: LabelledTable, names: Sequence[str], argument: str) -> None:
    """Raise if the ``names`` are in ``table`` but not as its labels, or if its labels are data."""
    if table.length is None:
        return
    rows = table.first_rows(_HEADER_ROWS)
    _refuse_names_on_the_side(table, rows, names, argument)
    _refuse_header_in_a_line(table, rows, names, argument)
    _refuse_unsplit_column(table, rows, argument)
    if _labels_are_data(table):
        raise ValueError(
            f"{argument} has the numbers {quoted_list(table.labels)} as its labels, so its first "
            "row was taken for a header. Give pandas.read_csv header=None, and a name for each "
            f"column as names=[...], among them {list(names)}."
        )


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
            f"{argument} has {quoted_list(list(table.index.names))} as its index, and not as "
            f"columns. Give {argument}.reset_index()."
        )


def _refuse_header_in_a_line(
    table: LabelledTable, rows: list[list[object]], names: Sequence[str], argument: str
) -> None:
    """Raise if one of the first ``rows`` has the names, or if they appear once a line is split."""
    if table.has_unnamed_index:  # Put back the cells that pandas has moved to the index.
        keys = [key if isinstance(key, tuple) else (key,) for key in table.index[:_HEADER_ROWS]]
        rows = [[*key, *row] for key, row in zip(keys, rows)]

    options = _options_to_split(table.labels, names, rows)
    if options is not None:
        raise ValueError(
            f"{argument} has the labels {quoted_list(table.labels)}, which were not split into "
            f"columns. Give pandas.read_csv {', '.join(options)}."
        )
    for number, row in enumerate(rows):
        options = _options_to_split(row, names, rows[number + 1 :])
        if options is not None:
            # The labels were the file's first line, unless it was read with header=None.
            line = number if table.has_default_labels else number + 1
            options.append(f"header={line}")
            raise ValueError(
                f"{argument} has its header in row {number}, and not as its labels. Give "
                f"pandas.read_csv {', '.join(options)}."
            )


def _options_to_split(
    line: Sequence[object], names: Sequence[str], rows_below: list[list[object]]
) -> list[str] | None:
    """Return the options that split ``line`` into the ``names``, or None if it is not the header.

    The list is empty if its cells are the names already.
    """
    texts = [text for text in map(label_text, line) if text is not None]
    if not texts:
        return None
    if _has_all(names, texts):
        return []
    for pattern, separator in _SEPARATORS.items():
        labels = [label for text in texts for label in re.split(pattern, text.strip())]
        if not _has_all(names, labels):
            continue
        lines_below = [_as_in_the_file(row) for row in rows_below]
        # A title that mentions the names does not split as the rows below it do.
        if lines_below and len(re.split(pattern, lines_below[-1].strip())) != len(labels):
            continue
        options = [f"sep={separator}"]
        if pattern != "," and any(re.search(r"\d,\d", text) for text in lines_below):
            options.append("decimal=','")
        return options
    return None


def _as_in_the_file(row: list[object]) -> str:
    """Return the line of the file that pandas has split at its commas into this ``row``."""
    return ",".join(str(cell) for cell in row if not entries.is_empty(cell))


def _refuse_unsplit_column(table: LabelledTable, rows: list[list[object]], argument: str) -> None:
    """Raise if the table is one column, with a separator in its label and in its first cell.

    The names are then wrong too, which shows once the columns are split.
    """
    if len(table.labels) != 1 or not rows or table.has_unnamed_index:
        return
    label = table.labels[0]
    for separator in (";", "\t"):
        if separator in str(label) and separator in str(rows[0][0]):
            raise ValueError(
                f"{argument} has the one column {quoted(label)}. Give "
                f"pandas.read_csv sep={separator!r}."
            )


def _labels_are_data(table: LabelledTable) -> bool:
    """Return whether the labels are text that was a row of numbers, and no count of the columns."""
    labels = [label for label in table.labels if isinstance(label, str)]
    if len(labels) < len(table.labels):
        return False
    for start in (0, 1):
        if labels == [str(start + i) for i in range(len(labels))]:
            return False
    # pandas renames the second of two equal labels from 0.5 to 0.5.1.
    originals = [re.sub(r"(\.\d+)\.\d+$", r"\1", label) for label in labels]
    return all(entries.parse_cell(label) is not None for label in originals)


def _has_all(names: Sequence[str], labels: Sequence[object]) -> bool:
    """Return whether some of the ``labels`` stands for each of the ``names``."""
    return len(candidate_positions(names, labels)) == len(names)
