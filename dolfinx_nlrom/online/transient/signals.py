"""The ways to write input signals, and a batch of them with its parameter values."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..box import Box
from ..queries import Values, name_of, real_array
from .clock import Clock

Signal: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]
# Keys are names or Inputs.
Inputs: TypeAlias = Mapping[Any, Signal]


@dataclass(frozen=True, eq=False)
class Drive:
    """A batch of n queries, which stores nothing twice.

    Attributes:
        values: The parameter values that were given, shape (P, S).
        rows: Which of them each query has, shape (n,).
        signals: Those that were given for each input, each of shape (m, steps + 1).
        picks: Which of them each query has, for each input, shape (I, n).
        shape: That of the batch.
        steps: The number of time steps.
    """

    values: np.ndarray
    rows: np.ndarray
    signals: list[np.ndarray]
    picks: np.ndarray
    shape: tuple[int, ...]
    steps: int

    def __len__(self) -> int:
        return len(self.rows)

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Parameter values (S,), and the queries that have them."""
        order = np.argsort(self.rows, kind="stable")
        return zip(self.values, order.reshape(len(self.values), -1) if len(order) else ())

    def by_name(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """The signals of the inputs with these ``names``, each in the shape of the batch."""
        shape = *self.shape, self.steps + 1
        return {n: s[own].reshape(shape) for n, s, own in zip(names, self.signals, self.picks)}

    def channels(self, queries: np.ndarray, first: int, last: int) -> np.ndarray:
        """A one and then each input, at these times and those between: (times, queries, 1 + I)."""
        found = np.ones((last + 1 - first, len(queries), 1 + len(self.signals)))
        for j, (signal, picks) in enumerate(zip(self.signals, self.picks)):
            found[..., 1 + j] = signal[picks[queries], first : last + 1].T
        return found


def parse(
    box: Box,
    names: tuple[str, ...],
    clock: Clock,
    values: Values,
    inputs: Inputs | None,
    steps: int | None,
) -> Drive:
    """Read the user's arguments of these names, for the inputs called ``names``."""
    if isinstance(values, Mapping) and (strays := [n for n in map(name_of, values) if n in names]):
        raise ValueError(f"values has the inputs {strays}. Give them apart, as inputs={{...}}.")
    array, shape = box.parse(values)
    given = _by_name(names, inputs)
    _check_times(clock, inputs, given)
    arrays = {n: _numbers(s, f"inputs[{n!r}]") for n, s in given.items() if not callable(s)}
    steps = _steps(clock, arrays, steps)
    arrays |= {n: _sampled(s, clock.times(steps), n) for n, s in given.items() if callable(s)}
    signals = [np.atleast_1d(arrays[name]) for name in names]
    for name, signal in zip(names, signals):
        if not np.isfinite(signal).all():
            place = np.argwhere(~np.isfinite(signal))[0]
            raise ValueError(
                f"inputs[{name!r}] must be finite, but it is {signal[tuple(place)]} at the index "
                f"{', '.join(map(str, place))}. Fill the gap, with np.interp say."
            )
    shapes = [shape, *(signal.shape[:-1] for signal in signals)]
    try:
        whole = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"values is a batch of shape {shape}, and inputs has the batches "
            f"{dict(zip(names, shapes[1:]))} before the axis of time. Give shapes that broadcast: "
            "equal ones for pairs, or signals of shape (m, 1, times) for all combinations."
        ) from None
    picks = np.empty((len(shapes), *whole), dtype=np.int64)
    for j, own in enumerate(shapes):
        picks[j] = np.arange(math.prod(own)).reshape(own)
    picks = picks.reshape(len(shapes), -1)
    rows = [signal.reshape(-1, signal.shape[-1]) for signal in signals]
    rows = [np.broadcast_to(signal, (len(signal), steps + 1)) for signal in rows]
    return Drive(array, picks[0], rows, picks[1:], whole, steps)


def _by_name(names: tuple[str, ...], inputs: Inputs | None) -> dict[str, Signal]:
    if inputs is not None and not hasattr(inputs, "items"):
        raise TypeError(
            f"inputs must be a dict from the names {list(names)} to signals, not a "
            f"{type(inputs).__name__}."
        )
    pairs = () if inputs is None else inputs.items()
    given: dict[Any, Signal] = {name_of(key): signal for key, signal in pairs}
    if hasattr(inputs, "columns") and set(names) <= set(given):  # A table may have others too.
        return {name: given[name] for name in names}
    if set(given) != set(names):
        raise ValueError(
            f"inputs must name exactly the inputs {list(names)}. Unknown: "
            f"{[n for n in given if n not in names]}. Missing: "
            f"{[n for n in names if n not in given]}. Give 0 for one that is off."
        )
    return given


def _check_times(clock: Clock, inputs: Inputs | None, given: Mapping[str, Signal]) -> None:
    """Refuse signals that come with times in other steps than those of the ``clock``."""
    cure = "Resample it: lambda t: np.interp(t, its_times, its_values)."
    stamps = {}
    if inputs is not None and hasattr(inputs, "columns"):
        labels = [label for label in ("t", "time") if label in inputs and label not in given]
        stamps = {f"The column {label!r} of inputs": np.asarray(inputs[label]) for label in labels}
    timed = bool(stamps)
    for name, signal in given.items():
        if isinstance(signal, tuple) and len(signal) == 2:
            first = _numbers(signal[0], f"inputs[{name!r}]")
            if first.ndim == 1 and len(first) > 1 and (np.diff(first) > 0).all():
                raise ValueError(
                    f"inputs[{name!r}] looks like a pair of times and values. {cure} For a batch "
                    "of two signals, use np.stack."
                )
        if hasattr(signal, "iloc") and not (hasattr(signal, "columns") or timed):
            index = np.asarray(getattr(signal, "index", ()))
            # Successive whole numbers only count the rows.
            if index.dtype.kind not in "iu" or (np.diff(index) != 1).any():
                stamps[f"The index of inputs[{name!r}]"] = index
    for label, times in stamps.items():
        if times.dtype.kind not in "fiumM" or len(times) < 2:
            continue
        gaps = np.diff(times).astype(float)
        # The unit of the problem's time is not known, so dates need only be evenly spaced.
        step = gaps[0] if times.dtype.kind in "mM" else clock.dt
        if not (abs(gaps - step) <= 0.01 * step).all():
            raise ValueError(
                f"{label} is not in even steps of {clock.dt:g}, as the problem's times are. {cure} "
                "If those are not times, give plain arrays."
            )


def _steps(clock: Clock, arrays: Mapping[str, np.ndarray], steps: int | None) -> int:
    """The user's ``steps``, or those of the arrays, or else those of the problem."""
    lengths = {n: a.shape[-1] for n, a in arrays.items() if a.ndim == 1 or a.shape[1:][-1:] > (1,)}
    lengths |= {name: 0 for name, array in arrays.items() if array.shape[-1:] == (0,)}
    if steps is None:
        for name, array in arrays.items():
            if array.ndim == 2 and len(array) == clock.steps + 1 != array.shape[1]:
                raise ValueError(
                    f"inputs[{name!r}] has the shape {array.shape}, with a row for each time. Time "
                    "is the last axis, so transpose it. If it is a batch as it stands, give steps."
                )
        steps = max([clock.steps, *(length - 1 for length in lengths.values())])
        cure = "A signal may be longer than `times` if all are. For a shorter run, give steps."
    else:
        steps, cure = checks.integer("steps", steps), "Leave out steps, or make them agree."
    for name, length in lengths.items():
        if length != steps + 1:
            raise ValueError(
                f"inputs[{name!r}] has the length {length}, and needs {steps + 1}: a value for "
                f"each time along its last axis, the start included. {cure}"
            )
    return steps


def _sampled(function: Callable[[Any], ArrayLike], times: np.ndarray, name: str) -> np.ndarray:
    """The values (..., times) of a ``function`` that takes all times at once, or one at a time."""
    with suppress(TypeError, ValueError, IndexError):
        found = np.asarray(function(times.copy()))
        if found.shape[-1:] == times.shape and found.dtype.kind in "fiub":
            return found.astype(float)
    found = _numbers([function(t) for t in times.tolist()], f"The values of inputs[{name!r}]")
    return np.moveaxis(found, 0, -1)


def _numbers(signal: object, argument: str) -> np.ndarray:
    """A new array of floats. A switch, such as ``times < 5``, is zero or one."""
    with suppress(ValueError, TypeError):
        if np.ma.is_masked(signal):
            return np.ma.filled(np.ma.asarray(signal, dtype=float), np.nan)
        if (array := np.asarray(signal)).dtype == bool:
            return array.astype(float)
    return real_array(signal, argument)
