"""Reads the argument `inputs`: a dict of signals, or a table with a column for each.

Signals from pandas, and tables, may come with time stamps. `stamps` holds these against the
problem's step. Below, ``code`` is the text of an expression that a message may print.
"""

from collections.abc import Mapping

import numpy as np

from ...tables import column_names, entries, reading
from ...tables.entries import DuckTyped
from ...tables.misread_header import refuse_misread_header
from ...tables.table import LabelledTable
from .clock import Clock
from .stamps.resampling import LogCode, resampling_advice
from .stamps.sources import TimeEvidence, TimeStamps, stamps_in_column, stamps_in_index
from .stamps.spacing import check_spacing
from .stamps.time_labels import meaning_of


def signals_by_name(
    names: tuple[str, ...], inputs: DuckTyped, clock: Clock
) -> dict[str, DuckTyped]:
    """Return a function of the time, or an array of finite floats, for each of the ``names``.

    Args:
        names: The names of the problem's inputs.
        inputs: The user's argument.
        clock: The problem's steps, against which any time stamps are held.
    """
    if inputs is None or isinstance(inputs, Mapping):
        given = column_names.by_exact_name(names, (inputs or {}).items(), "inputs", "inputs")
        return {name: _read_signal(name, given[name], clock) for name in names}
    table = LabelledTable.from_source(inputs)
    if table is None:
        raise TypeError(
            f"inputs must be a dict from the names {list(names)} to signals, or a table, not a "
            f"{type(inputs).__name__}."
        )
    positions = _column_positions(names, table)
    if table.length is None:  # A record, or columns of different shapes: each is a signal.
        return {name: _read_signal(name, table.columns[i], clock) for name, i in positions.items()}
    return _read_table(table, positions, clock) if names else {}


def _column_positions(names: tuple[str, ...], table: LabelledTable) -> dict[str, int]:
    """Return the position of each input's column, in the order of the ``names``."""
    positions = column_names.match_labels(names, table.labels, "inputs")
    if len(positions) < len(names):
        refuse_misread_header(table, names, "inputs")
    elif "T" in positions and str(table.labels[positions["T"]]).strip().startswith("t"):
        del positions["T"]  # The time `t` is not taken for an input called `T`.
    if len(positions) < len(names):
        raise reading.missing_names_error(table, names, positions, "inputs", "inputs")
    return {name: positions[name] for name in names}


def _read_table(
    table: LabelledTable, positions: dict[str, int], clock: Clock
) -> dict[str, np.ndarray]:
    """Return the signals in the columns at these ``positions``, without the rows that are empty.

    An empty row before the last sample may be a sample that was lost. It is left out only where
    time stamps show that it is not.
    """
    arrays = reading.read_columns(table, list(positions.values()), "inputs", are_signals=True)
    is_empty = table.empty_rows(arrays[0])
    rows = np.flatnonzero(~is_empty)
    for (name, i), array in zip(positions.items(), arrays):
        check_finite(name, table.columns[i], np.where(is_empty, 0, array))

    code = "pd.DataFrame(inputs)" if table.index is None else "inputs"
    columns = {name: (table.labels[i], table.columns[i]) for name, i in positions.items()}
    candidates = []
    if len(rows) > 1:
        candidates = _stamps_in_unused_columns(table, set(positions.values()), rows, code)
        candidates += _stamps_in_index_beside(candidates, table, rows)
    has_stamps = check_spacing(candidates, LogCode.of_table(code, columns), clock, rows)
    if not has_stamps and is_empty[: len(rows)].any():
        raise ValueError(
            f"inputs has nothing in row {is_empty.argmax()}, and no time stamps that show whether "
            "a sample is missing there. If none is, give "
            f"{code}.dropna(how='all', ignore_index=True). Otherwise fill it in."
        )
    return {name: array[rows] for name, array in zip(positions, arrays)}


def _stamps_in_unused_columns(
    table: LabelledTable, used: set[int], rows: np.ndarray, code: str
) -> list[TimeStamps]:
    """Return what is or may be the time of these ``rows``, in the columns that are not ``used``."""
    candidates = []
    for i, (label, column) in enumerate(zip(table.labels, table.columns)):
        if i in used:
            continue
        cells = column.iloc[rows] if hasattr(column, "iloc") else np.asarray(column)[rows]
        subject = f"The column {column_names.quoted(label)} of inputs"
        is_label_unique = table.labels.count(label) == 1
        series = f"{code}[{label!r}]" if is_label_unique else f"{code}.iloc[:, {i}]"
        stamps = stamps_in_column(label, cells, subject, series)
        if stamps is not None:
            candidates.append(stamps)
    return candidates


def _stamps_in_index_beside(
    in_columns: list[TimeStamps], table: LabelledTable, rows: np.ndarray
) -> list[TimeStamps]:
    """Return the stamps in the index of ``table``, which count for less if it has a time column."""
    if table.index is None:
        return []
    in_index = stamps_in_index(table.index, rows, "inputs", "inputs.index")
    has_time_column = any(
        stamps.evidence != TimeEvidence.POSSIBLE and stamps.readings and not stamps.has_only_days
        for stamps in in_columns
    )
    if not has_time_column:
        return in_index
    if table.index.dtype.kind in "iu" and not meaning_of(table.index.name).is_time:
        return []  # Whole numbers then only label the rows.
    return [stamps.weakened_to(TimeEvidence.NAMED) for stamps in in_index]


def _read_signal(name: str, signal: DuckTyped, clock: Clock) -> DuckTyped:
    """Return the ``signal`` of one input: a function as it is, and anything else as an array."""
    if callable(signal):
        return signal
    if isinstance(signal, tuple) and len(signal) == 2:
        _refuse_times_and_values(name, signal, clock)
    array = entries.parse_numbers(signal, f"inputs[{name!r}]", switches=True)
    check_finite(name, signal, array)
    if hasattr(signal, "iloc"):
        _check_index_of_signal(name, signal, clock)
    return array


def _check_index_of_signal(name: str, signal: DuckTyped, clock: Clock) -> None:
    """Hold the stamps of a pandas Series, or of a DataFrame that is a batch, against the step."""
    code = f"inputs[{name!r}]"
    index = signal.index
    is_batch = hasattr(signal, "columns")
    if is_batch:  # Time is the last axis, so it labels the columns.
        code += ".T"
        index = signal.columns
    candidates = stamps_in_index(index, slice(None), code, f"{code}.index")
    if is_batch:
        candidates = [stamps.weakened_to(TimeEvidence.POSSIBLE) for stamps in candidates]
    if len(index) > 1:
        log = LogCode.of_signal(code, name, signal)
        check_spacing(candidates, log, clock, np.arange(len(index)))


def _refuse_times_and_values(name: str, pair: tuple[DuckTyped, DuckTyped], clock: Clock) -> None:
    """Raise if the first of a ``pair`` rises or holds dates. Otherwise it is a batch of two."""
    times, values = pair
    if np.ndim(times) != 1:
        return
    argument = f"inputs[{name!r}]"
    stamps = stamps_in_column("time", times, argument, f"pd.Series({argument}[0])")
    if stamps is None or not stamps.readings:
        return
    likeliest = stamps.readings[0]
    if likeliest.kind != "numbers" or (np.diff(likeliest.times) > 0).all():
        log = LogCode.of_signal(f"pd.Series({argument}[1])", name, values)
        raise ValueError(
            f"{argument} looks like a pair of times and values. "
            f"{resampling_advice(log, stamps, stamps.readings, clock)}"
            "For a batch of two signals, use np.stack."
        )


def check_finite(name: str, signal: DuckTyped, array: np.ndarray) -> None:
    """Refuse a gap in the ``array`` of numbers that was read from the user's ``signal``."""
    if np.isfinite(array).all():
        return
    position = int(np.argmin(np.isfinite(array)))
    if hasattr(signal, "iloc") and array.ndim == 1:
        place = entries.describe_position(signal, array.shape, position)
    else:
        index = np.unravel_index(position, array.shape or 1)
        place = f"at the index {', '.join(map(str, index))}"
    raise ValueError(
        f"inputs[{name!r}] must be finite, but it is {array.flat[position]} {place}. Give a number "
        "there, by interpolation if a sample was lost."
    )
