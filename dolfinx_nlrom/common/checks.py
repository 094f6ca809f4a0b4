"""Checks of simple arguments, with messages that name the argument.

In each check, ``name`` is what the user calls the argument. A value of the wrong type raises a
``TypeError``, and one out of range a ``ValueError``. ``True`` and ``False`` are not numbers here.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real

from . import machine


def require_integer(name: str, value: object, least: int = 1) -> int:
    """Return ``value`` as an ``int``, or refuse it unless it is an integer of at least ``least``.

    >>> require_integer("samples", 0)
    Traceback (most recent call last):
    ValueError: samples must be at least 1, not 0.
    """
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def require_positive(name: str, value: object, or_zero: bool = False) -> float:
    """Return ``value`` as a ``float``, or refuse it unless it is a finite, positive number.

    With ``or_zero``, zero passes too.
    """
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    has_right_sign = number >= 0 if or_zero else number > 0
    if not (math.isfinite(number) and has_right_sign):
        wanted = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {wanted}, not {value}.")
    return number


def require_choice(name: str, value: object, options: Collection[str]) -> str:
    """Return ``value``, or refuse it with a ``ValueError`` unless it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, not {value!r}.")
    return value


def require_instance(name: str, value: object, kind: type, source: str) -> None:
    """Refuse ``value`` unless it is of the class ``kind``.

    The message names ``source``, the public call from which the user gets such an object.
    """
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, but it is a {type(value).__name__}.")


def require_memory(what: str, size: float, cure: str) -> None:
    """Raise a ``MemoryError`` if a computation would take more than half the memory.

    Args:
        what: The computation, in words that can start a sentence.
        size: The bytes that it would take.
        cure: A sentence that tells the user what to change.
    """
    memory = machine.memory_bytes()
    if size > memory / 2:
        raise MemoryError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{memory / 1e9:.1f} GB. {cure}"
        )
