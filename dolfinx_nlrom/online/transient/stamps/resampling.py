"""Lines of Python that resample a log, for the message that refuses its time stamps.

They are written for the very column that was refused, and take the user's argument as `inputs`.
There are three:

    t = ...         reads the stamps with pandas.
    log = ...       gives the log the problem's time as its index, and sorts it.
    inputs = ...    makes each signal a function of the time, by linear interpolation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....tables import entries
from ....tables.entries import DuckTyped
from ..clock import Clock
from .formats import StampReading
from .sources import TimeStamps

# A log that falls short of a whole step by no more than this share of it still has that step.
_STEP_SHORTFALL = 0.01


@dataclass(frozen=True)
class LogCode:
    """Code for a pandas object with a row for each stamp, and for the signals that it holds.

    Attributes:
        rows: An expression for the object.
        assignment: A statement that sets `inputs` from it, once it is `log` and has the problem's
            time as its index.
    """

    rows: str
    assignment: str

    @classmethod
    def of_table(cls, rows: str, columns: dict[str, tuple[object, DuckTyped]]) -> "LogCode":
        """Return the code for a table. ``columns`` has the label and the cells of each input."""
        signals = [
            f"{name!r}: lambda t: np.interp(t, log.index, log[{label!r}]{_to_floats(cells)})"
            for name, (label, cells) in columns.items()
        ]
        return cls(rows, f"inputs = {{{', '.join(signals)}}}")

    @classmethod
    def of_signal(cls, rows: str, name: str, signal: DuckTyped) -> "LogCode":
        """Return the code for the input ``name``, whose ``signal`` is one column or a batch."""
        if np.ndim(signal) > 1:
            values = "[np.interp(t, log.index, row) for row in log.T.to_numpy(float)]"
        else:
            values = f"np.interp(t, log.index, log{_to_floats(signal)})"
        return cls(rows, f"inputs[{name!r}] = lambda t, log=log: {values}")


def _to_floats(cells: DuckTyped) -> str:
    """Return the calls that make numbers of ``cells``, or nothing if they are numbers already."""
    array = np.asarray(cells)
    if array.dtype.kind in "fiub":
        return ""
    texts = (cell for cell in array.flat if isinstance(cell, str))
    if any(entries.strip_cell(text) != text.strip() for text in texts):
        # There are quotes, or typographic minus signs.
        return r""".replace({'\u2212': '-', '["\']': ''}, regex=True).astype(float)"""
    return ".astype(float)"


class _TimeAxis(NamedTuple):
    """How the stamps `t` of a log become the problem's time.

    Attributes:
        code: An expression for that time.
        duration: How long the log lasts from the problem's start, in that time.
        words: What the message says of the start, or nothing.
    """

    code: str
    duration: float
    words: str


def resampling_advice(
    log: LogCode, stamps: TimeStamps, readings: list[StampReading], clock: Clock
) -> str:
    """Return the part of a message that says how to resample ``log`` for the problem's ``clock``.

    It uses the first of these ``readings`` of the ``stamps``, and offers the others.
    """
    reading, *alternatives = readings
    unit = stamps.unit if reading.kind == "numbers" else 1.0
    axis = _time_axis(reading, unit or 1.0, clock.start)
    words = f"To resample it with np.interp{axis.words}"
    rows = f"{log.rows}.set_axis({axis.code}).sort_index(kind='stable')"
    if reading.count < len(reading.times):
        rows += f".iloc[:{reading.count}]"  # Rows with no stamp are sorted to the end.
        words += ", without the rows that have no stamp"

    lines = [
        f"{words}, for a problem in {'seconds' if unit else 'the same unit'}:",
        f"    {_line_for_stamps(reading)}",
        f"    log = {rows}",
        f"    {log.assignment}",
    ]
    for other in alternatives:
        lines.append(f"That assumes {reading.assumption}. For {other.assumption}, start with:")
        lines.append(f"    {_line_for_stamps(other)}")
    steps = int(axis.duration / clock.dt + _STEP_SHORTFALL)
    if steps > 0 and steps != clock.steps and not alternatives:
        lines.append(
            f"The log then lasts {steps} steps and not {clock.steps}, so give steps={steps}."
        )
    return "\n".join(lines) + "\n"


def _time_axis(reading: StampReading, scale: float, start: float) -> _TimeAxis:
    """Place a log on the time of a problem with this ``start``. ``scale`` is its stamps' unit.

    Numbers that span the start are on the problem's own axis. Other logs start with the problem.
    """
    times = reading.unwrapped_times()
    earliest, latest = np.nanmin(times), np.nanmax(times)
    if reading.kind != "numbers":
        conversion = " / pd.Timedelta('1s')"
    else:
        conversion = "" if scale == 1 else f" * {scale:.10g}"
    if reading.kind == "numbers" and scale * earliest <= start < scale * latest:
        return _TimeAxis(f"t{conversion}", duration=scale * (latest - start / scale), words="")
    shift = f" + {start!r}" if start else ""
    return _TimeAxis(
        f"(t - t.min()){conversion}{shift}",
        duration=scale * (latest - earliest),
        words=" from its earliest stamp",
    )


def _line_for_stamps(reading: StampReading) -> str:
    """Return a line that sets `t` to the stamps, as `StampReading.unwrapped_times` gives them."""
    if reading.has_times(reading.unwrapped_times()):
        return f"t = {reading.code}"
    return (
        f"t = {reading.code}; lap = pd.Timedelta('{reading.period:.0f}s'); "
        "t -= (t.ffill().diff() / lap).round().fillna(0).cumsum() * lap"
    )
