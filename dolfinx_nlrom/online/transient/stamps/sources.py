"""Where a log has its time stamps: in columns, or in an index."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ....tables import column_names, entries
from ....tables.entries import DuckTyped
from . import formats
from .formats import DAY, UNITS, Reading

_WORDS_FOR_UNITS = {
    "ns": "nanosecond",
    "us": "\u03bcs usec microsecond micro",
    "ms": "msec millisecond milli",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "d": "day",
    "week": "wk",
    "year": "yr",
}
_SECONDS = UNITS | {
    word + plural: UNITS[unit]
    for unit, words in _WORDS_FOR_UNITS.items()
    for word in [*words.split(), *([unit] if len(unit) > 2 else [])]
    for plural in ("", "s")
}
# A label is the time if it has nothing but these words, a unit of time, and the qualifiers.
_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "date", "dates", "datetime"}
_TIME_WORDS |= {"elapsed", "unixtime", "zeit", "uhrzeit", "datum", "tiempo", "fecha"}
_QUALIFIERS = {"stamp", "in", "and", "utc", "gmt", "local", "unix", "epoch", "iso"}


class Evidence(Enum):
    """How sure it is that a column is the time, and in which unit."""

    # Numbers in an index, or in a column `t` or `time`: the time, in the problem's unit.
    DECLARED = auto()
    # Dates, or a column with another name for the time: the time, perhaps in another unit.
    NAMED = auto()
    # An unused column that runs one way.
    POSSIBLE = auto()


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column or an index that is, or may be, the time.

    Attributes:
        subject: Words for it, to start a sentence with.
        column: Its cells.
        readings: The ways to read it. There is none if it cannot be read.
        evidence: How sure it is that this is the time.
        unit: The seconds in one unit of a numeric column, if its label or its size shows them.
    """

    subject: str
    column: DuckTyped
    readings: list[Reading]
    evidence: Evidence
    unit: float | None = None

    @property
    def has_only_days(self) -> bool:
        """Whether these are dates that differ by whole days."""
        if not self.readings or self.readings[0].kind != "dates":
            return False
        return not (self.readings[0].times % DAY > 0).any()

    def if_declared(self, evidence: Evidence) -> "Stamps":
        """A copy with this weaker ``evidence`` in place of `StabilityEvidence.DECLARED`."""
        return replace(self, evidence=evidence) if self.evidence == Evidence.DECLARED else self


def meaning_of(label: object) -> tuple[bool, float | None]:
    """Whether ``label`` is a name for the time, and the seconds in the unit of time that it has."""
    quantity, bracket = column_names.split_unit(column_names.label_text(label) or "")
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", quantity).lower())
    units = [word for word in (bracket.lower(), *words[-1:]) if word in _SECONDS]
    unit = _SECONDS[units[0]] if units else None
    if unit is None and (quantity == "T" or (bracket and words == ["t"])):
        return False, None  # A temperature or a thickness.
    if len(quantity) == 1 and quantity in _SECONDS and not bracket:
        return False, None  # The symbols h, d and s usually stand for something else.
    others = set(words) - _QUALIFIERS - set(units)
    return bool(others) and others <= _TIME_WORDS, unit


def in_column(label: object, column: DuckTyped, subject: str, code: str) -> Stamps | None:
    """The stamps in an unused ``column``, or None if nothing suggests that it is the time.

    ``subject`` is words for the column, and ``code`` is an expression for it as a pandas Series.
    """
    is_time, unit = meaning_of(label)
    is_declared = label in ("t", "time") and np.asarray(column).dtype.kind in "fiu"
    may_be_digits = is_time and not is_declared and unit is None
    readings = formats.readings(column, code, may_be_digits)
    if is_time:
        if not readings and all(map(entries.is_empty, np.asarray(column))):
            return None
        evidence = Evidence.DECLARED if is_declared else Evidence.NAMED
        return Stamps(subject, column, readings, evidence, unit or _unit_of_epoch(readings))
    if not readings or 2 * readings[0].count < len(column):
        return None
    stamps = Stamps(subject, column, readings, Evidence.NAMED, unit or _unit_of_epoch(readings))
    if readings[0].kind != "numbers":
        return _as_dates(stamps)
    return replace(stamps, evidence=Evidence.POSSIBLE) if _could_be_time(label, stamps) else None


def _could_be_time(label: object, stamps: Stamps) -> bool:
    """Whether numbers run one way with few repeats, and are no count and no other quantity."""
    text, times = column_names.label_text(label) or "", stamps.readings[0].times
    gaps = np.diff(times[np.isfinite(times)])
    if not stamps.unit and not re.search(r"time(?![ _]?step)", text, re.IGNORECASE):
        if column_names.split_unit(text)[1] or (abs(gaps) == 1).all():
            return False
    return any((x >= 0).all() and np.mean(x > 0) >= 0.8 for x in (gaps, -gaps))


def _as_dates(stamps: Stamps) -> Stamps | None:
    """Dates or durations whose label says nothing. They are the time if they mostly run one way."""
    for reading in stamps.readings:
        gaps = np.diff(reading.times[np.isfinite(reading.times)])
        if (gaps >= 0).all() or max(np.mean(gaps > 0), np.mean(gaps < 0)) >= 0.8:
            return stamps
    are_distinct = 2 * len(np.unique(stamps.readings[0].times)) > stamps.readings[0].count
    return replace(stamps, evidence=Evidence.POSSIBLE) if are_distinct else None


def in_index(index: DuckTyped, rows: np.ndarray | slice, owner: str, code: str) -> list[Stamps]:
    """The stamps in these ``rows`` of a pandas ``index``, which may have several levels.

    ``owner`` is words for what has the index, and ``code`` is an expression for the index.
    """
    stamps: list[Stamps | None] = []
    for level, name in enumerate(index.names):
        column = index.get_level_values(level)[rows]
        is_alone = len(index.names) == 1
        series = f"{code}{'' if is_alone else f'.get_level_values({level})'}.to_series()"
        subject = f"The index {'' if name is None else f'{column_names.quoted(name)} '}of {owner}"
        is_time, unit = meaning_of(name)
        if is_alone and column.dtype.kind in "mM":
            stamps.append(Stamps(subject, column, formats.readings(column, series), Evidence.NAMED))
        elif not is_alone or column.dtype.kind not in "fiu":
            stamps.append(in_column(name, column, subject, series))
        elif is_time or column.dtype.kind == "f" or (np.diff(index) != 1).any():
            readings = formats.readings(column, series, is_time and unit is None)
            unit = unit or _unit_of_epoch(readings)
            stamps.append(Stamps(subject, column, readings, Evidence.DECLARED, unit))
        elif unit:
            stamps.append(in_column(name, column, subject, series))
    return [level for level in stamps if level is not None]


def with_spreadsheet_days(stamps: Stamps, dt: float) -> Stamps:
    """``stamps``, with the day as their unit if they are dates as a spreadsheet counts them.

    These are numbers from 36526 to 73051 in this century. They are taken so only if the whole log
    would otherwise be shorter than one step ``dt``.
    """
    if stamps.unit or not stamps.readings or stamps.readings[0].kind != "numbers":
        return stamps
    least, most = np.nanmin(stamps.readings[0].times), np.nanmax(stamps.readings[0].times)
    are_days = 36526 <= least < most <= 73051 and most - least < 0.5 * dt
    return replace(stamps, unit=DAY) if are_days else stamps


def with_days_joined(candidates: list[Stamps]) -> list[Stamps]:
    """``candidates``, in which a column of days and one of times of day have become one."""
    days = [stamps for stamps in candidates if stamps.has_only_days]
    clocks = [x for x in candidates if x.readings and x.readings[0].period == DAY]
    if len(days) != 1 or len(clocks) != 1:
        return candidates
    day, clock = days[0], clocks[0]
    if (np.diff(clock.readings[0].times) < 0).any() and not np.nanmax(abs(day.readings[0].times)):
        return candidates  # The date is that of the start, and stays when midnight passes.
    readings = [formats.joined(reading, clock.readings[0]) for reading in day.readings]
    if len(clock.readings) > 1:  # Minutes and seconds are no time of day.
        readings = [replace(x, assumption=x.assumption or "hours and minutes") for x in readings]
        readings += clock.readings[1:]
    both = replace(clock, subject=f"{clock.subject}, with its date,", readings=readings)
    return [both, *(stamps for stamps in candidates if stamps not in (day, clock))]


def _unit_of_epoch(readings: list[Reading]) -> float | None:
    """The unit of numbers that count from 1970 to a date between 2001 and 2096, if they do."""
    if not readings or readings[0].kind != "numbers":
        return None
    least, most = np.nanmin(readings[0].times), np.nanmax(readings[0].times)
    return next((x for x in (1.0, 1e-3, 1e-6, 1e-9) if 1e9 <= x * least <= x * most < 4e9), None)
