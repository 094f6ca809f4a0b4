"""Units of time, and what the label of a column says about the time."""

import re
from typing import NamedTuple

from ....tables import column_names

MINUTE = 60.0
HOUR = 3600.0
DAY = 86400.0
# The seconds in each of the usual units. A problem's time is taken to have one of them.
UNITS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": MINUTE,
    "h": HOUR,
    "d": DAY,
    "week": 7 * DAY,
    "year": 365.25 * DAY,
}

# Other words for these units. Each may have a plural.
_WORDS_FOR_UNITS = {
    "ns": ["nanosecond"],
    "us": ["\u03bcs", "usec", "microsecond", "micro"],
    "ms": ["msec", "millisecond", "milli"],
    "s": ["sec", "second"],
    "min": ["min", "minute"],
    "h": ["hr", "hour"],
    "d": ["day"],
    "week": ["week", "wk"],
    "year": ["year", "yr"],
}
_SECONDS_IN_WORD = UNITS | {
    word + plural: UNITS[unit]
    for unit, words in _WORDS_FOR_UNITS.items()
    for word in words
    for plural in ("", "s")
}

# A label is the time if it has nothing but these words, a unit of time, and the qualifiers.
_TIME_WORDS = frozenset(
    "t ts time times timestamp timestamps date dates datetime elapsed unixtime "
    "zeit uhrzeit datum tiempo fecha".split()
)
_QUALIFIERS = frozenset("stamp in and utc gmt local unix epoch iso".split())


class LabelMeaning(NamedTuple):
    """What a label says.

    Attributes:
        is_time: Whether it is a name for the time.
        unit: The seconds in the unit of time that it has, or None if it has none.
    """

    is_time: bool
    unit: float | None


def meaning_of(label: object) -> LabelMeaning:
    """Return what the ``label`` of a column or an index says about the time.

    Example:
        >>> meaning_of("ElapsedTime [min]")
        LabelMeaning(is_time=True, unit=60.0)
        >>> meaning_of("t [mm]")
        LabelMeaning(is_time=False, unit=None)
    """
    quantity, bracket = column_names.split_unit(column_names.label_text(label) or "")
    words = _words_in(quantity)
    # A unit is in brackets, or is the last word.
    unit_words = [word for word in [bracket.lower(), *words[-1:]] if word in _SECONDS_IN_WORD]
    unit = _SECONDS_IN_WORD[unit_words[0]] if unit_words else None

    if unit is None and (quantity == "T" or (bracket and words == ["t"])):
        return LabelMeaning(False, None)  # It is a temperature or a thickness.
    if len(quantity) == 1 and quantity in _SECONDS_IN_WORD and not bracket:
        return LabelMeaning(False, None)  # The symbols h, d and s usually stand for something else.
    other_words = set(words) - _QUALIFIERS - set(unit_words)
    return LabelMeaning(bool(other_words) and other_words <= _TIME_WORDS, unit)


def _words_in(text: str) -> list[str]:
    """Return the words of ``text`` in lower case. Underscores and CamelCase part words too."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W_]+", spaced.lower())
