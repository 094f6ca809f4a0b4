"""Checks of simple arguments, with messages that name the argument."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from . import machine


def require_integer(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def require_positive(name: str, value: object, or_zero: bool = False) -> float:
    """Return ``value`` if it is a finite, positive number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {value}.")
    return number


def require_choice(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value`` if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {value!r}.")
    return value


def require_instance(name: str, value: object, kind: type, source: str) -> None:
    """Refuse ``value`` unless it is a ``kind``, which the user gets from ``source``."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, but it is a {type(value).__name__}.")


def require_memory(what: str, size: float, cure: str) -> None:
    """Refuse a computation that would take ``size`` bytes, if that is over half the memory."""
    if size > machine.memory_bytes() / 2:
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine.memory_bytes() / 1e9:.1f} GB. {cure}"
        )
