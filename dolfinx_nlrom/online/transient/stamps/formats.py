"""Time stamps as numbers, however they are written, with the pandas code that reads them alike.

Nothing here imports pandas. The code is text for a message, and ``code`` is always an expression
that gives the column as a pandas Series.
"""

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from ....tables import entries
from ....tables.entries import DuckTyped
from . import date_layouts
from .time_labels import DAY, HOUR, MINUTE, UNITS

# Fewer stamps than this show no step.
_LEAST_STAMPS = 2

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[^,]*|\d{8}T[^,]*")
# Such as "01:30:00" or "2 days 01:30:00". The groups are days, hours, minutes and seconds.
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?\+?)?(?:(\d+):(\d\d?):(\d\d(?:\.\d+)?))?")
_START_OF_DURATION = re.compile(r"\d+:\d\d|-?\d+ days?")
_NUMBER_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?) ?(ns|us|ms|s|min|h)")
# A comma that cannot group digits, since it is not followed by three or comes after a leading zero.
_DECIMAL_COMMA = re.compile(r",(?!\d{3}\b)|^0,")
# The layout of a date that is written as one number, by its count of digits.
_LAYOUTS_OF_DIGITS = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


@dataclass(frozen=True, eq=False)
class StampReading:
    """A way to read a column of time stamps. An ambiguous column has several.

    Attributes:
        times: A number for each row, or NaN where there is no stamp that can be read.
        kind: "numbers" are as they stand. The ``times`` of the other kinds are in seconds.
        code: An expression that reads the column in this way with pandas.
        assumption: Words for what this reading assumes and the others do not.
        period: For the readings of a clock, the seconds after which it starts again. Else zero.
    """

    times: np.ndarray
    kind: Literal["numbers", "dates", "durations"]
    code: str
    assumption: str = ""
    period: float = 0.0

    @property
    def count(self) -> int:
        """The number of stamps that were read."""
        return int(np.isfinite(self.times).sum())

    @property
    def earliest(self) -> float:
        """The least of the times."""
        return np.nanmin(self.times)

    @property
    def latest(self) -> float:
        """The largest of the times."""
        return np.nanmax(self.times)

    @property
    def gaps(self) -> np.ndarray:
        """The differences between successive stamps that were read."""
        return np.diff(self.times[np.isfinite(self.times)])

    def has_times(self, times: np.ndarray) -> bool:
        """Return whether this reading gives exactly these ``times``."""
        return np.array_equal(self.times, times, equal_nan=True)

    def unwrapped_times(self) -> np.ndarray:
        """Return the times, continued where a clock starts again, as it does at midnight."""
        gaps = self.gaps
        if not self.period or (gaps >= 0).all() or (gaps <= 0).all():
            return self.times
        times = self.times.copy()
        is_read = np.isfinite(times)
        times[is_read] = np.unwrap(times[is_read], period=self.period)
        return times

    def plus_time_of_day(self, time_of_day: "StampReading") -> "StampReading":
        """Return the stamps of a log that has these dates, and the time in another column."""
        return replace(
            self, times=self.times + time_of_day.times, code=f"{self.code} + {time_of_day.code}"
        )


class _TextColumn(NamedTuple):
    """A column as text.

    Attributes:
        texts: Each cell without the spaces around it. An empty cell is an empty string.
        code: An expression for these texts.
        keywords: What a call of pandas needs to pass over the empty cells, from its comma on.
    """

    texts: list[str]
    code: str
    keywords: str = ""


def read_stamps(column: DuckTyped, code: str, may_be_digits: bool = False) -> list[StampReading]:
    """Return the different readings that get the most stamps from ``column``.

    There is none unless one gets two stamps or more.

    Args:
        column: The stamps.
        code: An expression for them as a pandas Series.
        may_be_digits: Whether 20240131 is a date, and 235900 may be a time of day.

    Example:
        >>> for reading in read_stamps(["10:01", "10:02"], "column"):
        ...     print(reading.assumption, reading.times)
        hours and minutes [36060. 36120.]
        minutes and seconds [601. 602.]
    """
    has_zone = getattr(getattr(column, "dtype", None), "tz", None) is not None
    array = np.asarray(column, dtype="datetime64[ns]" if has_zone else None)
    if array.ndim != 1 or len(array) < _LEAST_STAMPS:
        return []
    if array.dtype.kind in "mM":
        return _fullest([_read_numpy_times(array, code)])
    if array.dtype.kind in "fiu":
        return _fullest(_read_numbers(array.astype(float), code, may_be_digits))
    if array.dtype.kind in "OUT":
        return _fullest(_read_objects(array.tolist(), code))
    return []


def _fullest(readings: list[StampReading]) -> list[StampReading]:
    """Return those of the ``readings`` that have the most stamps, and no two with equal times."""
    best_count = max([_LEAST_STAMPS, *(reading.count for reading in readings)])
    distinct: list[StampReading] = []
    for reading in readings:
        is_new = not any(reading.has_times(other.times) for other in distinct)
        if reading.count == best_count and is_new:
            distinct.append(reading)
    if all(reading.kind == "dates" for reading in distinct):
        # Day and month the wrong way round turn a night into a month, so the shortest comes first.
        distinct.sort(key=lambda reading: reading.latest - reading.earliest)
    return distinct


def _read_numpy_times(array: np.ndarray, code: str) -> StampReading:
    """Read an array of NumPy's durations or dates."""
    second = np.timedelta64(1, "s")
    if array.dtype.kind == "m":
        return StampReading(array.astype("m8[ns]") / second, "durations", code)
    # Seconds since 1970 would lose the digits of short steps.
    first_date = array[np.isnat(array).argmin()]
    return StampReading((array - first_date).astype("m8[ns]") / second, "dates", code)


def _read_numbers(numbers: np.ndarray, code: str, may_be_digits: bool) -> list[StampReading]:
    """Read a numeric column. If all its numbers are the digits of dates, they are nothing else."""
    plain = StampReading(numbers, "numbers", code, "plain numbers")
    if not may_be_digits:
        return [plain]
    return _read_digits_of_dates(numbers, code) or [plain, *_read_digits_of_times(numbers, code)]


def _read_digits_of_dates(numbers: np.ndarray, code: str) -> list[StampReading]:
    """Read numbers such as 20240131 or 202401312359 as dates, if all of them are."""
    first_digits = f"{numbers[np.isfinite(numbers).argmax()]:.0f}"
    layout = _LAYOUTS_OF_DIGITS.get(len(first_digits))
    if layout is None or not first_digits.startswith(("19", "20")):
        return []
    texts = [f"{number:.0f}" for number in numbers]
    reading = _read_dates(_TextColumn(texts, f"{code}.astype('Int64').astype(str)"), layout)
    return [reading] if reading.count == np.isfinite(numbers).sum() else []


def _read_digits_of_times(numbers: np.ndarray, code: str) -> list[StampReading]:
    """Read numbers such as 235900 as times of day, if all of them may be one from 1 a.m. on."""
    if not ((10000 <= numbers) & (numbers < 240000) & (numbers == numbers.round())).all():
        return []
    hours, minutes, seconds = numbers // 10000, numbers // 100 % 100, numbers % 100
    if max(minutes.max(), seconds.max()) >= 60:
        return []
    reading = StampReading(
        times=HOUR * hours + MINUTE * minutes + seconds,
        kind="numbers",
        code=f"{code}; t = t // 10000 * 3600 + t // 100 % 100 * 60 + t % 100",
        assumption="hours, minutes and seconds in two digits each",
    )
    return [reading]


def _read_objects(cells: list[object], code: str) -> list[StampReading]:
    """Read text. Other objects, such as dates and periods, are read by their text.

    The first, the middle and the last text say which formats are worth a pass over the column.
    """
    column = _as_text(cells, code)
    filled = [text for text in column.texts if text]
    samples = {filled[0], filled[len(filled) // 2], filled[-1]} if filled else set()
    readings = []
    if any(map(_looks_like_number, samples)):
        readings += _read_numbers_in_text(column)
    if any(map(_looks_like_duration, samples)):
        readings += _read_durations(column)
    if any(map(_ISO_DATE.fullmatch, samples)):
        readings.append(_read_dates(column, date_layouts.ISO_LAYOUT))
    if any(reading.count == len(filled) for reading in readings):
        return readings
    layouts = [
        layout for sample in sorted(samples) for layout in date_layouts.possible_layouts(sample)
    ]
    return readings + [_read_dates(column, layout) for layout in dict.fromkeys(layouts)]


def _as_text(cells: list[object], code: str) -> _TextColumn:
    texts = ["" if entries.is_empty(cell) else str(cell).strip() for cell in cells]
    if not all(isinstance(cell, str) and cell == text for cell, text in zip(cells, texts)):
        code += ".astype(str).str.strip()"
    return _TextColumn(texts, code, keywords="" if all(texts) else ", errors='coerce'")


def _looks_like_number(text: str) -> bool:
    return np.isfinite(_parse_number(text.replace(",", "")))


def _looks_like_duration(text: str) -> bool:
    return bool(_START_OF_DURATION.match(text) or _NUMBER_WITH_UNIT.fullmatch(text))


def _parse_number(text: str) -> float:
    """Return the number in ``text``, or NaN unless it is ASCII with no quotes around it."""
    is_plain = text.isascii() and entries.strip_cell(text) == text
    number = entries.parse_cell(text) if is_plain else None
    return np.nan if number is None else number


def _read_numbers_in_text(column: _TextColumn) -> list[StampReading]:
    """Read numbers, in which a comma may be the decimal sign or may group digits."""
    texts, code, keywords = column
    if not any("," in text for text in texts):
        times = np.array([_parse_number(text) for text in texts])
        return [StampReading(times, "numbers", f"pd.to_numeric({code}{keywords})")]

    def with_commas_as(replacement: str, assumption: str) -> StampReading:
        times = np.array([_parse_number(text.replace(",", replacement)) for text in texts])
        reader = f"pd.to_numeric({code}.str.replace(',', {replacement!r}){keywords})"
        return StampReading(times, "numbers", reader, assumption)

    readings = [with_commas_as(".", "decimal commas")]
    if not any(map(_DECIMAL_COMMA.search, texts)):
        readings.append(with_commas_as("", "commas that group digits"))
    return readings


def _parse_duration(text: str) -> float:
    """Return the seconds in a text such as "90 s", "01:30:00" or "2 days 01:30:00", or else NaN."""
    with_unit = _NUMBER_WITH_UNIT.fullmatch(text)
    if with_unit:
        return float(with_unit[1]) * UNITS[with_unit[2]]
    parts = _DURATION.fullmatch(text)
    if not text or not parts:
        return np.nan
    return sum(
        float(part or 0) * unit for part, unit in zip(parts.groups(), (DAY, HOUR, MINUTE, 1))
    )


def _read_durations(column: _TextColumn) -> list[StampReading]:
    """Read durations and times of day. Two fields are hours and minutes, or minutes and seconds."""
    texts, code, keywords = column
    has_colon = any(":" in text for text in texts)

    def read(template: str, completed_code: str, assumption: str, period: float) -> StampReading:
        times = np.array([_parse_duration(template.format(text)) for text in texts])
        is_clock = has_colon and not (times >= period).any()
        return StampReading(
            times=times,
            kind="durations",
            code=f"pd.to_timedelta({completed_code}{keywords})",
            assumption=assumption,
            period=period if is_clock else 0.0,
        )

    return [
        read("{}", code, "", DAY),
        read("{}:00", f"{code} + ':00'", "hours and minutes", DAY),
        read("00:{}", f"'00:' + {code}", "minutes and seconds", HOUR),
    ]


def _read_dates(column: _TextColumn, layout: str) -> StampReading:
    """Read dates or times of day in one ``layout`` of `date_layouts`."""
    dates = [date_layouts.parse_date(text, layout) for text in column.texts]
    reader = f"pd.to_datetime({column.code}, format={layout!r}, utc=True{column.keywords})"

    def seconds_since(origin: datetime) -> np.ndarray:
        return np.array([(date - origin).total_seconds() if date else np.nan for date in dates])

    default_day = datetime(1900, 1, 1, tzinfo=UTC)  # A time of day is read as one of this day.
    if date_layouts.is_time_of_day(layout):
        reader = f"({reader} - pd.Timestamp('1900', tz='UTC'))"
        return StampReading(seconds_since(default_day), "durations", reader, period=DAY)
    first_date = next((date for date in dates if date), default_day)
    order = date_layouts.order_in_words(layout)
    return StampReading(seconds_since(first_date), "dates", reader, assumption=order)
