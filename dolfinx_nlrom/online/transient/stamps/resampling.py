"""Lines of Python that resample a log, for the message that refuses its time stamps.

They are written for the very column that was refused, and take the user's argument as `inputs`.
"""

from dataclasses import dataclass

import numpy as np

from ....tables import entries
from ....tables.entries import DuckTyped
from ..clock import Clock
from .formats import Reading
from .sources import Stamps


@dataclass(frozen=True)
class Log:
    """Code for a pandas object with a row for each stamp, and for the signals that it holds.

    Attributes:
        rows: An expression for the object.
        assignment: A statement that sets `inputs` from it, once it is `log` and has the problem's
            time as its index.
    """

    rows: str
    assignment: str

    @classmethod
    def of_table(cls, rows: str, columns: dict[str, tuple[object, DuckTyped]]) -> "Log":
        """For a table, given the label and the cells of each input's column."""
        signals = [
            f"{name!r}: lambda t: np.interp(t, log.index, log[{label!r}]{_to_floats(column)})"
            for name, (label, column) in columns.items()
        ]
        return cls(rows, f"inputs = {{{', '.join(signals)}}}")

    @classmethod
    def of_signal(cls, rows: str, name: str, signal: DuckTyped) -> "Log":
        """For the one input called ``name``, whose ``signal`` is one column or a batch of rows."""
        values = f"np.interp(t, log.index, log{_to_floats(signal)})"
        if np.ndim(signal) > 1:
            values = "[np.interp(t, log.index, row) for row in log.T.to_numpy(float)]"
        return cls(rows, f"inputs[{name!r}] = lambda t, log=log: {values}")


def _to_floats(column: DuckTyped) -> str:
    """The calls that make numbers of the cells of ``column``, if they are not numbers yet."""
    array = np.asarray(column)
    if array.dtype.kind in "fiub":
        return ""
    if any(
        isinstance(cell, str) and entries.strip_cell(cell) != cell.strip() for cell in array.flat
    ):
        return r""".replace({'\u2212': '-', '["\']': ''}, regex=True).astype(float)"""
    return ".astype(float)"


def advice(log: Log, stamps: Stamps, readings: list[Reading], clock: Clock) -> str:
    """How to resample ``log`` by the first of the ``readings`` of its ``stamps``, or by another."""
    reading = readings[0]
    times = unwrapped(reading)
    unit = stamps.unit if reading.kind == "numbers" else 1.0
    scale, origin = unit or 1.0, np.nanmin(times)
    # Numbers that span the problem's start are on its own axis. Others start with the problem.
    if reading.kind == "numbers" and scale * origin <= clock.start < scale * np.nanmax(times):
        index, origin, words = "t", clock.start / scale, "To resample it with np.interp"
    else:
        index, words = "(t - t.min())", "To resample it with np.interp from its earliest stamp"
    if reading.kind != "numbers":
        index += " / pd.Timedelta('1s')"
    elif scale != 1:
        index += f" * {scale:.10g}"
    if index.startswith("(") and clock.start:
        index += f" + {clock.start!r}"
    rows = f"{log.rows}.set_axis({index}).sort_index(kind='stable')"
    if reading.count < len(times):
        rows += f".iloc[:{reading.count}]"  # Rows with no stamp are sorted to the end.
        words += ", without the rows that have no stamp"
    text = f"{words}, for a problem in {'seconds' if unit else 'the same unit'}:\n"
    text += f"    {_definition(reading)}\n    log = {rows}\n    {log.assignment}\n"
    for other in readings[1:]:
        text += f"That assumes {reading.assumption}. For {other.assumption}, start with:\n"
        text += f"    {_definition(other)}\n"
    steps = int(scale * (np.nanmax(times) - origin) / clock.dt + 0.01)
    if 0 < steps != clock.steps and len(readings) == 1:
        text += f"The log then lasts {steps} steps and not {clock.steps}, so give steps={steps}.\n"
    return text


def unwrapped(reading: Reading) -> np.ndarray:
    """The times of a ``reading``, which go on where a clock starts again at midnight."""
    known = np.isfinite(reading.times)
    gaps = np.diff(reading.times[known])
    if not reading.period or (gaps >= 0).all() or (gaps <= 0).all():
        return reading.times
    times = reading.times.copy()
    times[known] = np.unwrap(times[known], period=reading.period)
    return times


def _definition(reading: Reading) -> str:
    """A line that sets `t` to the stamps, as `unwrapped` gives them."""
    if np.array_equal(unwrapped(reading), reading.times, equal_nan=True):
        return f"t = {reading.code}"
    return (
        f"t = {reading.code}; lap = pd.Timedelta('{reading.period:.0f}s'); "
        "t -= (t.ffill().diff() / lap).round().fillna(0).cumsum() * lap"
    )
