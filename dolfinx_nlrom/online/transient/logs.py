"""The argument `inputs` by name: a dict of signals, or a table with a column for each."""

from collections.abc import Mapping

import numpy as np

from ...tables import column_names, entries, reading
from ...tables.entries import DuckTyped
from ...tables.table import LabelledTable
from .clock import Clock
from .stamps import sources, spacing
from .stamps.resampling import Log, advice
from .stamps.sources import Evidence, Stamps


def signals_by_name(
    names: tuple[str, ...], inputs: DuckTyped, clock: Clock
) -> dict[str, DuckTyped]:
    """A function of the time, or an array of finite floats, for each of the inputs' ``names``.

    Time stamps that come with the signals are held against the step of the ``clock``.
    """
    if inputs is None or isinstance(inputs, Mapping):
        given = column_names.by_exact_name(names, (inputs or {}).items(), "inputs", "inputs")
        return {name: _from_signal(name, given[name], clock) for name in names}
    table = LabelledTable.from_source(inputs)
    if table is None:
        raise TypeError(
            f"inputs must be a dict from the names {list(names)} to signals, or a table, not a "
            f"{type(inputs).__name__}."
        )
    matched = _match(names, table)
    if table.length is None:
        return {name: _from_signal(name, table.columns[matched[name]], clock) for name in names}
    return _from_table(table, {name: matched[name] for name in names}, clock) if names else {}


def _match(names: tuple[str, ...], table: LabelledTable) -> dict[str, int]:
    """The position of each input's column. The time `t` is not taken for an input called `T`."""
    matched = column_names.match_labels(names, table.labels, "inputs")
    if len(matched) < len(names):
        reading.refuse_misread_header(table, names, "inputs")
    elif "T" in matched and str(table.labels[matched["T"]]).strip().startswith("t"):
        del matched["T"]
    if len(matched) < len(names):
        raise reading.missing_names_error(table, names, matched, "inputs", "inputs")
    return matched


def _from_table(
    table: LabelledTable, matched: dict[str, int], clock: Clock
) -> dict[str, np.ndarray]:
    """The signals in the columns at the ``matched`` positions, without the rows that are empty.

    An empty row before the last sample may be a sample that was lost. It is left out only where
    time stamps show that it is not.
    """
    arrays = reading.read_columns(table, list(matched.values()), "inputs", are_signals=True)
    empty = table.empty_rows(arrays[0])
    rows = np.flatnonzero(~empty)
    for (name, i), array in zip(matched.items(), arrays):
        check_finite(name, table.columns[i], np.where(empty, 0, array))
    code = "inputs" if table.index is not None else "pd.DataFrame(inputs)"
    log = Log.of_table(
        code, {name: (table.labels[i], table.columns[i]) for name, i in matched.items()}
    )
    candidates = _stamps_in(table, set(matched.values()), rows, code) if len(rows) > 1 else []
    has_stamps = spacing.check(candidates, log, clock, rows)
    if not has_stamps and empty[: len(rows)].any():
        raise ValueError(
            f"inputs has nothing in row {empty.argmax()}, and no time stamps that show whether a "
            "sample is missing there. If none is, give "
            f"{code}.dropna(how='all', ignore_index=True). Otherwise fill it in."
        )
    return {name: array[rows] for name, array in zip(matched, arrays)}


def _stamps_in(table: LabelledTable, used: set[int], rows: np.ndarray, code: str) -> list[Stamps]:
    """All that is or may be the time of these ``rows``: the unused columns, and the index."""
    candidates = []
    for i, (label, column) in enumerate(zip(table.labels, table.columns)):
        if i not in used:
            kept = column.iloc[rows] if hasattr(column, "iloc") else np.asarray(column)[rows]
            subject = f"The column {column_names.quoted(label)} of inputs"
            series = (
                f"{code}[{label!r}]" if table.labels.count(label) == 1 else f"{code}.iloc[:, {i}]"
            )
            if stamps := sources.in_column(label, kept, subject, series):
                candidates.append(stamps)
    if table.index is None:
        return candidates
    in_index = sources.in_index(table.index, rows, "inputs", "inputs.index")
    certain = [stamps for stamps in candidates if stamps.evidence != Evidence.POSSIBLE]
    if any(stamps.readings and not stamps.has_only_days for stamps in certain):
        # Beside a column of times, whole numbers in an index only label the rows.
        if table.index.dtype.kind in "iu" and not sources.meaning_of(table.index.name)[0]:
            return candidates
        in_index = [stamps.if_declared(Evidence.NAMED) for stamps in in_index]
    return candidates + in_index


def _from_signal(name: str, signal: DuckTyped, clock: Clock) -> DuckTyped:
    """One entry of a dict: a function as it is, and anything else as an array."""
    if callable(signal):
        return signal
    argument = f"inputs[{name!r}]"
    if isinstance(signal, tuple) and len(signal) == 2:
        _refuse_times_and_values(name, signal, clock)
    array = entries.parse_numbers(signal, argument, switches=True)
    check_finite(name, signal, array)
    if hasattr(signal, "iloc"):
        is_batch = hasattr(signal, "columns")  # Time is the last axis, so it labels the columns.
        code = f"{argument}.T" if is_batch else argument
        index = signal.columns if is_batch else signal.index
        candidates = sources.in_index(index, slice(None), code, f"{code}.index")
        if is_batch:
            candidates = [stamps.if_declared(Evidence.POSSIBLE) for stamps in candidates]
        if len(index) > 1:
            spacing.check(
                candidates, Log.of_signal(code, name, signal), clock, np.arange(len(index))
            )
    return array


def _refuse_times_and_values(name: str, pair: tuple[DuckTyped, DuckTyped], clock: Clock) -> None:
    """Raise if the first of a ``pair`` rises or holds dates. Otherwise it is a batch of two."""
    argument = f"inputs[{name!r}]"
    if np.ndim(pair[0]) != 1:
        return
    stamps = sources.in_column("time", pair[0], argument, f"pd.Series({argument}[0])")
    if stamps is None or not stamps.readings:
        return
    first = stamps.readings[0]
    if first.kind != "numbers" or (np.diff(first.times) > 0).all():
        log = Log.of_signal(f"pd.Series({argument}[1])", name, pair[1])
        raise ValueError(
            f"{argument} looks like a pair of times and values. "
            f"{advice(log, stamps, stamps.readings, clock)}"
            "For a batch of two signals, use np.stack."
        )


def check_finite(name: str, signal: DuckTyped, array: np.ndarray) -> None:
    """Refuse a gap in the ``array`` of numbers that was read from the user's ``signal``."""
    if np.isfinite(array).all():
        return
    position = int(np.argmin(np.isfinite(array)))
    if hasattr(signal, "iloc") and array.ndim == 1:
        where = entries.describe_position(signal, array.shape, position)
    else:
        where = f"at the index {', '.join(map(str, np.unravel_index(position, array.shape or 1)))}"
    raise ValueError(
        f"inputs[{name!r}] must be finite, but it is {array.flat[position]} {where}. Give a number "
        "there, by interpolation if a sample was lost."
    )
