"""Where the time of the offline stage goes.

The figures are for the user to read. No decision may depend on them, since results have to be the
same in every run and on every rank.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar


class Stopwatch:
    """Gives each moment to the innermost step that is open, so that the steps add up to the whole.

    Args:
        step: The step that gets the time outside all others.
        clock: Returns the present time in seconds.

    Attributes:
        seconds: The elapsed time of each step, in the order in which they first began.

    Example:
        On a clock that moves by a second whenever it is read:

        >>> import itertools
        >>> with Stopwatch("basis", itertools.count().__next__) as stopwatch:
        ...     with timed_step("projection"):
        ...         pass
        >>> describe_seconds(stopwatch.seconds)
        '3.00 s (basis 2.00, projection 1.00)'
    """

    def __init__(self, step: str, clock: Callable[[], float] = time.perf_counter) -> None:
        self.seconds = {step: 0.0}
        self._step = step
        self._clock = clock

    def __enter__(self) -> "Stopwatch":
        self._token = _running.set(self)
        self._step_start = self._clock()
        return self

    def __exit__(self, *_: object) -> None:
        self.switch_to(self._step)
        _running.reset(self._token)

    def switch_to(self, step: str) -> str:
        """Give the time from here on to ``step``, and return the step that had it."""
        now, previous = self._clock(), self._step
        self.seconds[previous] += now - self._step_start
        self.seconds.setdefault(step, 0.0)
        self._step, self._step_start = step, now
        return previous


_running: ContextVar[Stopwatch | None] = ContextVar("running stopwatch", default=None)


@contextmanager
def timed_step(step: str) -> Iterator[None]:
    """Count a block, or a decorated function, as ``step`` and not as the step around it.

    Outside a `Stopwatch` this does nothing. The block must not contain a ``yield``.
    """
    stopwatch = _running.get()
    if stopwatch is None:
        yield
        return
    enclosing = stopwatch.switch_to(step)
    try:
        yield
    finally:
        stopwatch.switch_to(enclosing)


def add_seconds(first: Mapping[str, float], second: Mapping[str, float]) -> dict[str, float]:
    """Return the sum of two records of seconds, step by step."""
    return {step: first.get(step, 0.0) + second.get(step, 0.0) for step in {**first, **second}}


def describe_seconds(seconds: Mapping[str, float]) -> str:
    """Return the total of ``seconds`` to about three digits, and each step to as many decimals.

    >>> describe_seconds({"assembly": 1.62, "basis": 12.5})
    '14.1 s (assembly 1.6, basis 12.5)'
    """
    total = sum(seconds.values())
    decimals = 2 if total < 10 else 1 if total < 100 else 0
    steps = ", ".join(f"{step} {part:.{decimals}f}" for step, part in seconds.items())
    return f"{total:.{decimals}f} s ({steps})"
