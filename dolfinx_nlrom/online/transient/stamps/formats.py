"""Time stamps as numbers, however they are written, with the pandas code that reads them alike."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Literal

import numpy as np

from ....tables import entries
from ....tables.entries import DuckTyped

DAY = 86400.0
# In seconds. These are the units that a problem's time is taken to have one of.
UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
UNITS |= {"week": 7 * DAY, "year": 365.25 * DAY}

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[^,]*|\d{8}T[^,]*")
_COMPACT_DATE = re.compile(r"\d{4}[-_]?\d\d[-_]?\d\d[-_ ]\d\d[-_:]?\d\d(?:[-_:]?\d\d)?")
_DURATION = re.compile(r"(?:(-?\d+) days?,? ?\+?)?(?:(\d+):(\d\d?):(\d\d(?:\.\d+)?))?")
_WITH_UNIT = re.compile(r"(\d+(?:\.\d+)?) ?(ns|us|ms|s|min|h)")
_CLOCK = re.compile(
    r"(?P<date>.*?)\d\d?:\d\d(?P<seconds>:\d\d(?:(?P<point>[.,])\d+)?)?"
    r"(?:(?P<gap> ?)(?P<half>[AP]M))?(?P<zone> ?[A-Z]*)(?P<offset>[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_ORDERS = {"dm": "the day first", "md": "the month first", "ym": "the year first"}


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read a column of time stamps. An ambiguous column has several.

    Attributes:
        times: A number for each row, or NaN where there is no stamp that can be read.
        kind: "numbers" are as they stand. The ``times`` of the other kinds are in seconds.
        code: An expression that reads the column in this way with pandas.
        assumption: What this reading assumes and the others do not.
        period: After so many seconds a clock starts again, or else zero.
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


def readings(column: DuckTyped, code: str, may_be_digits_of_dates: bool = False) -> list[Reading]:
    """The different readings that get the most stamps from ``column``, if they get two or more.

    Args:
        column: The stamps.
        code: An expression for them as a pandas Series.
        may_be_digits_of_dates: Whether 20240131 is a date, and 235900 may be a time of day.
    """
    has_zone = getattr(getattr(column, "dtype", None), "tz", None) is not None
    array = np.asarray(column, dtype="datetime64[ns]" if has_zone else None)
    if array.ndim != 1 or len(array) < 2:
        return []
    if array.dtype.kind in "mM":
        options = [_of_numpy_times(array, code)]
    elif array.dtype.kind in "fiu":
        options = [Reading(array.astype(float), "numbers", code, "plain numbers")]
        if may_be_digits_of_dates:
            numbers = options[0].times
            options = _of_digits(numbers, code) or options + _of_clock_digits(numbers, code)
    elif array.dtype.kind in "OUT":
        options = _of_objects(array.tolist(), code)
    else:
        return []
    most = max([2, *(option.count for option in options)])
    distinct: list[Reading] = []
    for option in options:
        is_new = not any(np.array_equal(option.times, x.times, equal_nan=True) for x in distinct)
        if option.count == most and is_new:
            distinct.append(option)
    if all(reading.kind == "dates" for reading in distinct):
        # Day and month the wrong way round turn a night into a month, so the shortest comes first.
        distinct.sort(key=lambda reading: np.nanmax(reading.times) - np.nanmin(reading.times))
    return distinct


def joined(days: Reading, clock: Reading) -> Reading:
    """The stamps of a log that has the date in one column and the time of day in another."""
    return replace(days, times=days.times + clock.times, code=f"{days.code} + {clock.code}")


def _of_numpy_times(array: np.ndarray, code: str) -> Reading:
    if array.dtype.kind == "m":
        return Reading(array.astype("m8[ns]") / np.timedelta64(1, "s"), "durations", code)
    # Seconds since 1970 would lose the digits of short steps.
    elapsed = (array - array[np.isnat(array).argmin()]).astype("m8[ns]")
    return Reading(elapsed / np.timedelta64(1, "s"), "dates", code)


def _of_digits(numbers: np.ndarray, code: str) -> list[Reading]:
    """The reading of numbers such as 20240131 or 202401312359 as dates, if all of them are."""
    first = numbers[np.isfinite(numbers).argmax()]
    layout = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}.get(len(f"{first:.0f}"))
    if layout is None or not f"{first:.0f}".startswith(("19", "20")):
        return []
    texts = [f"{number:.0f}" for number in numbers]
    reading = _of_dates(texts, layout, f"{code}.astype('Int64').astype(str)", "")
    return [reading] if reading.count == np.isfinite(numbers).sum() else []


def _of_clock_digits(numbers: np.ndarray, code: str) -> list[Reading]:
    """The reading of numbers such as 235900 as times of day, if all of them may be."""
    if not ((10000 <= numbers) & (numbers < 240000) & (numbers == numbers.round())).all():
        return []
    hours, minutes, seconds = numbers // 10000, numbers // 100 % 100, numbers % 100
    if max(minutes.max(), seconds.max()) >= 60:
        return []
    reader = f"{code}; t = t // 10000 * 3600 + t // 100 % 100 * 60 + t % 100"
    assumption = "hours, minutes and seconds in two digits each"
    return [Reading(3600 * hours + 60 * minutes + seconds, "numbers", reader, assumption)]


def _of_objects(objects: list[object], code: str) -> list[Reading]:
    """The readings of text. Other objects, such as dates and periods, are read by their text."""
    texts = ["" if entries.is_empty(cell) else str(cell).strip() for cell in objects]
    if not all(isinstance(cell, str) and cell == text for cell, text in zip(objects, texts)):
        code += ".astype(str).str.strip()"
    filled = [text for text in texts if text]
    samples = {filled[i] for i in (0, len(filled) // 2, -1)} if filled else set()
    coerce = ", errors='coerce'" if len(filled) < len(texts) else ""
    options = []
    if any(np.isfinite(_number_in(sample.replace(",", ""))) for sample in samples):
        options += _of_numbers(texts, code, coerce)
    if any(re.match(r"\d+:\d\d|-?\d+ days?", x) or _WITH_UNIT.fullmatch(x) for x in samples):
        options += _of_durations(texts, code, coerce)
    if any(_ISO_DATE.fullmatch(sample) for sample in samples):
        options.append(_of_dates(texts, "ISO8601", code, coerce))
    if any(option.count == len(filled) for option in options):
        return options
    layouts = dict.fromkeys(layout for x in sorted(samples) for layout in _layouts(x))
    return options + [_of_dates(texts, layout, code, coerce) for layout in layouts]


def _number_in(text: str) -> float:
    number = (
        entries.parse_cell(text) if text.isascii() and entries.strip_cell(text) == text else None
    )
    return np.nan if number is None else number


def _of_numbers(texts: list[str], code: str, coerce: str) -> list[Reading]:
    """Numbers as text, in which a comma may be the decimal sign or may group digits."""
    if not any("," in text for text in texts):
        times = np.array([_number_in(text) for text in texts])
        return [Reading(times, "numbers", f"pd.to_numeric({code}{coerce})")]
    options = []
    for sign, assumption in ((".", "decimal commas"), ("", "commas that group digits")):
        if sign or not any(re.search(r",(?!\d{3}\b)|^0,", text) for text in texts):
            times = np.array([_number_in(text.replace(",", sign)) for text in texts])
            reader = f"pd.to_numeric({code}.str.replace(',', {sign!r}){coerce})"
            options.append(Reading(times, "numbers", reader, assumption))
    return options


def _seconds_in(duration: str) -> float:
    """The seconds in text such as "90 s", "01:30:00" or "2 days 01:30:00", or else NaN."""
    if parts := _WITH_UNIT.fullmatch(duration):
        return float(parts[1]) * UNITS[parts[2]]
    if not duration or not (parts := _DURATION.fullmatch(duration)):
        return np.nan
    return sum(float(x or 0) * unit for x, unit in zip(parts.groups(), (DAY, 3600, 60, 1)))


def _of_durations(texts: list[str], code: str, coerce: str) -> list[Reading]:
    """Durations and times of day. With two fields, they are hours and minutes or the next two."""
    spellings = [
        ("{}", code, "", DAY),
        ("{}:00", f"{code} + ':00'", "hours and minutes", DAY),
        ("00:{}", f"'00:' + {code}", "minutes and seconds", 3600.0),
    ]
    options = []
    for template, text_code, assumption, period in spellings:
        times = np.array([_seconds_in(template.format(text)) for text in texts])
        is_clock = not (times >= period).any() and any(":" in text for text in texts)
        reader = f"pd.to_timedelta({text_code}{coerce})"
        options.append(Reading(times, "durations", reader, assumption, period if is_clock else 0))
    return options


def _of_dates(texts: list[str], layout: str, code: str, coerce: str) -> Reading:
    """Dates in a ``layout`` of `datetime.strptime`, or in "ISO8601". It may be a time of day."""
    dates = [_date_in(text, layout) for text in texts]
    reader = f"pd.to_datetime({code}, format={layout!r}, utc=True{coerce})"
    is_clock = layout.startswith(("%H", "%I"))
    # A time of day is read as one of 1 January 1900.
    origin = datetime(1900, 1, 1, tzinfo=UTC)
    if not is_clock:
        origin = next((date for date in dates if date), origin)
    times = np.array([(date - origin).total_seconds() if date else np.nan for date in dates])
    if is_clock:
        return Reading(times, "durations", f"({reader} - pd.Timestamp('1900', tz='UTC'))", "", DAY)
    order = "".join(re.findall("%([dmy])", layout.replace("%Y", "%y")))[:2]
    return Reading(times, "dates", reader, _ORDERS.get(order, ""))


def _date_in(text: str, layout: str) -> datetime | None:
    try:
        is_iso = layout == "ISO8601"
        date = datetime.fromisoformat(text) if is_iso else datetime.strptime(text, layout)
    except (ValueError, re.error):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _layouts(sample: str) -> Iterator[str]:
    """The layouts for `datetime.strptime` that a date such as ``sample`` may have."""
    if _COMPACT_DATE.fullmatch(sample):
        fields = iter(["%Y", "%m", "%d", "%H", "%M", "%S"])
        yield re.sub(r"^\d{4}|\d\d", lambda _: next(fields), sample)
        return
    date, clock = sample, ""
    if parts := _CLOCK.fullmatch(sample):
        date, clock = parts["date"], "%I:%M" if parts["half"] else "%H:%M"
        clock += ":%S" if parts["seconds"] else ""
        clock += f"{parts['point']}%f" if parts["point"] else ""
        clock += f"{parts['gap']}%p" if parts["half"] else ""
        clock += parts["zone"] + ("%z" if parts["offset"] else "")
    for layout in _date_layouts(date) if date else [""]:
        if _date_in(sample, layout + clock):
            yield layout + clock


def _date_layouts(date: str) -> list[str]:
    """The layouts that a ``date`` with no time of day may have, by the fields that it shows."""
    field = r"\d+|[A-Za-z]{3,}"
    shape = "".join(
        "w" if text.isalpha() else "Y" if len(text) == 4 else "n"
        for text in re.findall(field, date)
    )
    # By the fields, where w is a word, Y has four digits and n has fewer.
    orders = {
        "Ynn": ["Ymd"],
        "Yn": ["Ym"] if "-" in date else [],
        "nnY": ["dmY"] if "." in date else ["dmY", "mdY"],
        "nnn": ["dmy"] if "." in date else ["dmy", "mdy", "ymd"],
        "nwY": ["dbY", "dBY"],
        "nwn": ["dby", "dBy"],
        "wnY": ["bdY", "BdY"],
        "Ywn": ["Ybd", "YBd"],
        "wnwY": ["adbY", "adBY", "AdbY", "AdBY"],
        "wwnY": ["abdY", "aBdY", "AbdY", "ABdY"],
    }
    between = re.split(field, date.replace("%", "%%"))
    return [
        between[0] + "".join(f"%{letter}{text}" for letter, text in zip(order, between[1:]))
        for order in orders.get(shape, [])
    ]
