"""Where a log has its time stamps: in columns, or in an index.

A label may declare a column to be the time. Without one, dates, or numbers that run one way, may
still be it. How sure this is decides whether a mismatch with the step is refused or only warned of.
"""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ....tables import column_names, entries
from ....tables.entries import DuckTyped
from .formats import StampReading, read_stamps
from .time_labels import DAY, meaning_of

# Stamps mostly run one way if at least this share of their gaps does so strictly.
_ONE_WAY_SHARE = 0.8
# The days of this century, as a spreadsheet counts them.
_SPREADSHEET_DAYS = (36526, 73051)
# The seconds from 1970 to dates in 2001 and in 2096, and the units in which loggers count them.
_EPOCH_SECONDS = (1e9, 4e9)
_EPOCH_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
# A label that speaks of the time, and not of the number of a time step.
_MENTIONS_TIME = re.compile(r"time(?![ _]?step)", re.IGNORECASE)


class TimeEvidence(Enum):
    """How sure it is that a column is the time, and in which unit."""

    # Numbers in an index, or in a column `t` or `time`: the time, in the problem's unit.
    DECLARED = auto()
    # Dates, or a column with another name for the time: the time, perhaps in another unit.
    NAMED = auto()
    # An unused column that runs one way.
    POSSIBLE = auto()


@dataclass(frozen=True, eq=False)
class TimeStamps:
    """A column or an index that is, or may be, the time.

    Attributes:
        subject: Words for it, to start a sentence with.
        column: Its cells.
        readings: The ways to read it, the most likely first. There is none if it cannot be read.
        evidence: How sure it is that this is the time.
        unit: The seconds in one unit of a numeric column, if its label or its size shows them.
    """

    subject: str
    column: DuckTyped
    readings: list[StampReading]
    evidence: TimeEvidence
    unit: float | None = None

    @property
    def has_only_days(self) -> bool:
        """Whether these are dates that differ by whole days."""
        if not self.readings or self.readings[0].kind != "dates":
            return False
        return not (self.readings[0].times % DAY > 0).any()

    @property
    def are_times_of_day(self) -> bool:
        """Whether these are the readings of a clock that starts again each day."""
        return bool(self.readings) and self.readings[0].period == DAY

    def weakened_to(self, evidence: TimeEvidence) -> "TimeStamps":
        """Return these stamps, with a weaker ``evidence`` in place of `TimeEvidence.DECLARED`."""
        return replace(self, evidence=evidence) if self.evidence == TimeEvidence.DECLARED else self


def stamps_in_column(
    label: object, column: DuckTyped, subject: str, code: str
) -> TimeStamps | None:
    """Return the stamps in an unused column, or None if nothing suggests that it is the time.

    Args:
        label: The column's label.
        column: Its cells.
        subject: Words for it, to start a sentence with.
        code: An expression for it as a pandas Series.
    """
    is_time, unit = meaning_of(label)
    is_declared = label in ("t", "time") and np.asarray(column).dtype.kind in "fiu"
    readings = read_stamps(column, code, may_be_digits=is_time and not is_declared and unit is None)
    evidence = TimeEvidence.DECLARED if is_declared else TimeEvidence.NAMED
    stamps = TimeStamps(subject, column, readings, evidence, unit or _unit_of_epoch(readings))
    if not is_time:
        return _if_time_by_content(label, stamps)
    is_empty = not readings and all(map(entries.is_empty, np.asarray(column)))
    return None if is_empty else stamps


def _if_time_by_content(label: object, stamps: TimeStamps) -> TimeStamps | None:
    """Return the ``stamps`` of a column whose ``label`` is no name for the time, if they may be it.

    Dates and durations are the time if they mostly run one way, and may be it if most differ.
    """
    if not stamps.readings or 2 * stamps.readings[0].count < len(stamps.column):
        return None
    reading = stamps.readings[0]
    if reading.kind == "numbers":
        is_possible = _could_numbers_be_time(label, stamps)
    elif any(map(_mostly_runs_one_way, stamps.readings)):
        return stamps
    else:
        is_possible = 2 * len(np.unique(reading.times)) > reading.count
    return replace(stamps, evidence=TimeEvidence.POSSIBLE) if is_possible else None


def _could_numbers_be_time(label: object, stamps: TimeStamps) -> bool:
    """Return whether numbers run one way with few repeats, and are no count or other quantity."""
    text = column_names.label_text(label) or ""
    gaps = stamps.readings[0].gaps
    if not stamps.unit and not _MENTIONS_TIME.search(text):
        _, other_unit = column_names.split_unit(text)
        counts_rows = (abs(gaps) == 1).all()
        if other_unit or counts_rows:
            return False
    return any(
        (rises >= 0).all() and np.mean(rises > 0) >= _ONE_WAY_SHARE for rises in (gaps, -gaps)
    )


def _mostly_runs_one_way(reading: StampReading) -> bool:
    gaps = reading.gaps
    return bool((gaps >= 0).all() or max(np.mean(gaps > 0), np.mean(gaps < 0)) >= _ONE_WAY_SHARE)


def stamps_in_index(
    index: DuckTyped, rows: np.ndarray | slice, owner: str, code: str
) -> list[TimeStamps]:
    """Return the stamps in a pandas ``index``. Each of its levels may hold some.

    Args:
        index: The index.
        rows: The rows to read.
        owner: Words for what has the index.
        code: An expression for the index.
    """
    levels = []
    for level, name in enumerate(index.names):
        column = index.get_level_values(level)[rows]
        words = "The index" if name is None else f"The index {column_names.quoted(name)}"
        subject = f"{words} of {owner}"
        if len(index.names) == 1:
            stamps = _stamps_in_plain_index(index, column, subject, f"{code}.to_series()")
        else:
            series = f"{code}.get_level_values({level}).to_series()"
            stamps = stamps_in_column(name, column, subject, series)
        if stamps is not None:
            levels.append(stamps)
    return levels


def _stamps_in_plain_index(
    index: DuckTyped, column: DuckTyped, subject: str, code: str
) -> TimeStamps | None:
    """Return the stamps in the ``column`` of rows that was taken from an ``index`` with one level.

    Numbers in such an index are the time, unless they only count the rows.
    """
    (name,) = index.names
    if column.dtype.kind in "mM":
        return TimeStamps(subject, column, read_stamps(column, code), TimeEvidence.NAMED)
    if column.dtype.kind not in "fiu":
        return stamps_in_column(name, column, subject, code)
    is_time, unit = meaning_of(name)
    if is_time or column.dtype.kind == "f" or (np.diff(index) != 1).any():
        readings = read_stamps(column, code, may_be_digits=is_time and unit is None)
        unit = unit or _unit_of_epoch(readings)
        return TimeStamps(subject, column, readings, TimeEvidence.DECLARED, unit)
    return stamps_in_column(name, column, subject, code) if unit else None


def _unit_of_epoch(readings: list[StampReading]) -> float | None:
    """Return the unit of numbers that count from 1970 to a date of our time, or else None."""
    if not readings or readings[0].kind != "numbers":
        return None
    earliest, latest = readings[0].earliest, readings[0].latest
    lower, upper = _EPOCH_SECONDS
    for unit in _EPOCH_UNITS:
        if lower <= unit * earliest and unit * latest < upper:
            return unit
    return None


def with_spreadsheet_days(stamps: TimeStamps, dt: float) -> TimeStamps:
    """Return ``stamps``, with the day as their unit if they are dates as a spreadsheet counts them.

    They are taken so only if the whole log would otherwise be shorter than half a step ``dt``.
    """
    if stamps.unit or not stamps.readings or stamps.readings[0].kind != "numbers":
        return stamps
    earliest, latest = stamps.readings[0].earliest, stamps.readings[0].latest
    first_day, last_day = _SPREADSHEET_DAYS
    are_days = first_day <= earliest < latest <= last_day and latest - earliest < 0.5 * dt
    return replace(stamps, unit=DAY) if are_days else stamps


def with_days_joined(candidates: list[TimeStamps]) -> list[TimeStamps]:
    """Return ``candidates``, in which a column of days and one of times of day have become one."""
    day_columns = [stamps for stamps in candidates if stamps.has_only_days]
    time_columns = [stamps for stamps in candidates if stamps.are_times_of_day]
    if len(day_columns) != 1 or len(time_columns) != 1:
        return candidates
    days, times = day_columns[0], time_columns[0]
    time_of_day, *other_readings = times.readings
    passes_midnight = (np.diff(time_of_day.times) < 0).any()
    if passes_midnight and np.nanmax(abs(days.readings[0].times)) == 0:
        return candidates  # The date is that of the start, and stays when midnight passes.

    readings = [reading.plus_time_of_day(time_of_day) for reading in days.readings]
    if other_readings:  # Minutes and seconds are no time of day, so they get no date.
        readings = [
            replace(reading, assumption=reading.assumption or "hours and minutes")
            for reading in readings
        ]
        readings += other_readings
    joined = replace(times, subject=f"{times.subject}, with its date,", readings=readings)
    return [joined, *(stamps for stamps in candidates if stamps not in (days, times))]
