"""The ways to write input signals, and a batch of them with its parameter values."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...common import checks
from ...parameters.box import Box
from ...parameters.queries import Values
from ...tables import entries
from ...tables.column_names import name_of
from .clock import Clock
from .logs import check_finite, signals_by_name

Signal: TypeAlias = ArrayLike | Callable[[Any], ArrayLike]
# Keys are names or Inputs.
Inputs: TypeAlias = Mapping[Any, Signal]


@dataclass(frozen=True, eq=False)
class InputBatch:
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
    value_indices: np.ndarray
    signals: list[np.ndarray]
    signal_indices: np.ndarray
    shape: tuple[int, ...]
    steps: int

    def __len__(self) -> int:
        return len(self.value_indices)

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Parameter values (S,), and the queries that have them."""
        order = np.argsort(self.value_indices, kind="stable")
        return zip(self.values, order.reshape(len(self.values), -1) if len(order) else ())

    def by_name(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """The signals of the inputs with these ``names``, each in the shape of the batch."""
        shape = *self.shape, self.steps + 1
        return {
            n: s[own].reshape(shape) for n, s, own in zip(names, self.signals, self.signal_indices)
        }

    def channels(self, queries: np.ndarray, first: int, last: int) -> np.ndarray:
        """A one and then each input, at these times and those between: (times, queries, 1 + I)."""
        found = np.ones((last + 1 - first, len(queries), 1 + len(self.signals)))
        for j, (signal, picks) in enumerate(zip(self.signals, self.signal_indices)):
            found[..., 1 + j] = signal[picks[queries], first : last + 1].T
        return found


def parse(
    box: Box,
    names: tuple[str, ...],
    clock: Clock,
    values: Values,
    inputs: Inputs | None,
    steps: int | None,
) -> InputBatch:
    """Read the user's arguments of these names, for the inputs called ``names``."""
    if isinstance(values, Mapping) and (strays := [n for n in map(name_of, values) if n in names]):
        raise ValueError(f"values has the inputs {strays}. Give them apart, as inputs={{...}}.")
    array, shape = box.parse(values)
    given = signals_by_name(names, inputs, clock)
    arrays = {name: signal for name, signal in given.items() if not callable(signal)}
    steps = _steps(clock, arrays, steps)
    arrays |= {n: _sampled(s, clock.times(steps), n) for n, s in given.items() if callable(s)}
    signals = [np.atleast_1d(arrays[name]) for name in names]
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
    for j, batch in enumerate(shapes):
        picks[j] = np.arange(math.prod(batch)).reshape(batch)
    picks = picks.reshape(len(shapes), -1)
    rows = [signal.reshape(-1, signal.shape[-1]) for signal in signals]
    rows = [np.broadcast_to(signal, (len(signal), steps + 1)) for signal in rows]
    return InputBatch(array, picks[0], rows, picks[1:], whole, steps)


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
        steps, cure = checks.require_integer("steps", steps), "Leave out steps, or make them agree."
    for name, length in lengths.items():
        if length != steps + 1:
            raise ValueError(
                f"inputs[{name!r}] has the length {length}, and needs {steps + 1}: a value for "
                f"each time along its last axis, the start included. {cure}"
            )
    return steps


def _sampled(function: Callable[[Any], ArrayLike], times: np.ndarray, name: str) -> np.ndarray:
    """The values (..., times) of a ``function`` that takes all times at once, or one at a time."""
    samples = None
    with suppress(TypeError, ValueError, IndexError):
        at_once = np.asarray(function(times.copy()))
        if at_once.shape[-1:] == times.shape and at_once.dtype.kind in "fiub":
            samples = at_once.astype(float)
    if samples is None:
        one_by_one = [function(t) for t in times.tolist()]
        argument = f"The values of inputs[{name!r}]"
        samples = np.moveaxis(entries.parse_numbers(one_by_one, argument, switches=True), 0, -1)
    check_finite(name, samples, samples)
    return samples
