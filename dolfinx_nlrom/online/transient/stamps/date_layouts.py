"""The layouts in which a date or a time of day may be written as text.

A layout is a format of `datetime.strptime`, which pandas takes too, or `ISO_LAYOUT`.
"""

import re
from collections.abc import Iterator
from datetime import UTC, datetime

# The name by which pandas knows the layouts of ISO 8601.
ISO_LAYOUT = "ISO8601"

# Such as 20240131_235900, or 2024-01-31_23-59.
_COMPACT_DATE = re.compile(r"\d{4}[-_]?\d\d[-_]?\d\d[-_ ]\d\d[-_:]?\d\d(?:[-_:]?\d\d)?")
# Any text that ends in a time of day, such as 11:59:00.5 PM, or 23:59 UTC+01:00.
_DATE_AND_TIME = re.compile(
    r"(?P<date>.*?)\d\d?:\d\d(?P<seconds>:\d\d(?:(?P<point>[.,])\d+)?)?"
    r"(?:(?P<gap> ?)(?P<half>[AP]M))?(?P<zone> ?[A-Z]*)(?P<offset>[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
# A number, or the name of a month or a day.
_FIELD = re.compile(r"\d+|[A-Za-z]{3,}")
_WORDS_FOR_ORDERS = {"dm": "the day first", "md": "the month first", "ym": "the year first"}


def parse_date(text: str, layout: str) -> datetime | None:
    """Return the date in ``text``, or None if it has another ``layout``. No zone means UTC."""
    try:
        if layout == ISO_LAYOUT:
            date = datetime.fromisoformat(text)
        else:
            date = datetime.strptime(text, layout)
    except (ValueError, re.error):
        return None
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def possible_layouts(sample: str) -> Iterator[str]:
    """Yield the formats of `datetime.strptime` that a date such as ``sample`` may have.

    Example:
        >>> list(possible_layouts("01/03/2024 23:57"))
        ['%d/%m/%Y %H:%M', '%m/%d/%Y %H:%M']
    """
    if _COMPACT_DATE.fullmatch(sample):
        directives = iter(["%Y", "%m", "%d", "%H", "%M", "%S"])
        yield re.sub(r"^\d{4}|\d\d", lambda _: next(directives), sample)
        return
    parts = _DATE_AND_TIME.fullmatch(sample)
    date = parts["date"] if parts else sample
    time_layout = _layout_of_time(parts) if parts else ""
    for date_layout in _layouts_of_date(date) if date else [""]:
        if parse_date(sample, date_layout + time_layout):
            yield date_layout + time_layout


def is_time_of_day(layout: str) -> bool:
    """Return whether ``layout`` starts with the hour, and so has no date."""
    return layout.startswith(("%H", "%I"))


def order_in_words(layout: str) -> str:
    """Return words such as "the day first" for the order in ``layout``, or an empty string."""
    letters = re.findall("%([dmy])", layout.replace("%Y", "%y"))
    return _WORDS_FOR_ORDERS.get("".join(letters[:2]), "")


def _layout_of_time(parts: re.Match[str]) -> str:
    """Return the layout of the time of day in a match of `_DATE_AND_TIME`."""
    layout = "%I:%M" if parts["half"] else "%H:%M"
    if parts["seconds"]:
        layout += ":%S"
    if parts["point"]:
        layout += f"{parts['point']}%f"
    if parts["half"]:
        layout += f"{parts['gap']}%p"
    layout += parts["zone"]
    if parts["offset"]:
        layout += "%z"
    return layout


def _layouts_of_date(date: str) -> list[str]:
    """Return the layouts that a ``date`` with no time of day may have, by the fields it shows."""
    # The keys are the kinds of the fields. The values have a directive's letter for each field.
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
    kinds = "".join(map(_kind_of_field, _FIELD.findall(date)))
    prefix, *separators = _FIELD.split(date.replace("%", "%%"))
    return [
        prefix + "".join(f"%{letter}{separator}" for letter, separator in zip(order, separators))
        for order in orders.get(kinds, [])
    ]


def _kind_of_field(field: str) -> str:
    """Return "w" for a word, "Y" for four digits, and "n" for any other number."""
    if field.isalpha():
        return "w"
    return "Y" if len(field) == 4 else "n"
