"""The user's parameter values and input signals, read into one batch of transient queries.

A signal is a number, a function of the time, or an array with a value for each time on its last
axis. The leading axes of all signals broadcast with those of the parameter values.

Letters in shapes: n queries, S parameters, I inputs.
"""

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
# A signal for each input. A key is the input's name, or the `Input` itself.
Inputs: TypeAlias = Mapping[Any, Signal]


@dataclass(frozen=True, eq=False)
class InputBatch:
    """A batch of n transient queries. What broadcasting would repeat is stored only once.

    Attributes:
        values: The sets of parameter values that were given, shape (sets, S).
        value_indices: The row of ``values`` that each query has, shape (n,).
        signals: For each input, the signals that were given, shape (signals, steps + 1).
        signal_indices: For each input, the row of its signals that each query has, shape (I, n).
        shape: The shape of the batch. The queries are numbered in its C order.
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
        """Yield each set of parameter values (S,), with the numbers of the queries that have it."""
        if not len(self):
            return
        # Broadcasting uses every set equally often.
        queries = np.argsort(self.value_indices, kind="stable").reshape(len(self.values), -1)
        yield from zip(self.values, queries)

    def named_signals(self, names: tuple[str, ...]) -> dict[str, np.ndarray]:
        """Return each input's signals, shape (*batch, steps + 1), under the inputs' ``names``."""
        return {
            name: signals[indices].reshape(*self.shape, self.steps + 1)
            for name, signals, indices in zip(names, self.signals, self.signal_indices)
        }

    def channels(self, queries: np.ndarray, first: int, last: int) -> np.ndarray:
        """Return the channels of some ``queries``: a one, and then the value of each input.

        The shape is (times, queries, 1 + I), for the time indices ``first`` to ``last`` inclusive.
        """
        channels = np.ones((last + 1 - first, len(queries), 1 + len(self.signals)))
        for i, (signals, indices) in enumerate(zip(self.signals, self.signal_indices)):
            channels[..., 1 + i] = signals[indices[queries], first : last + 1].T
        return channels


def parse(
    box: Box,
    names: tuple[str, ...],
    clock: Clock,
    values: Values,
    inputs: Inputs | None,
    steps: int | None,
) -> InputBatch:
    """Check the arguments of a transient's ``solve``, and return their batch.

    Args:
        box: The parameters.
        names: The names of the inputs.
        clock: The problem's time steps.
        values: The user's parameter values.
        inputs: The user's signals.
        steps: The user's number of steps, or None.
    """
    _refuse_inputs_among_values(values, names)
    rows, values_shape = box.parse(values)

    given = signals_by_name(names, inputs, clock)
    arrays = {name: signal for name, signal in given.items() if not callable(signal)}
    steps = _count_steps(clock, arrays, steps)
    for name, signal in given.items():
        if callable(signal):
            arrays[name] = _sample(signal, clock.times(steps), name)
    signals = [np.atleast_1d(arrays[name]) for name in names]

    signal_shapes = [signal.shape[:-1] for signal in signals]
    shape = _batch_shape(values_shape, dict(zip(names, signal_shapes)))
    indices = _broadcast_indices([values_shape, *signal_shapes], shape)
    return InputBatch(
        values=rows,
        value_indices=indices[0],
        signals=[_as_rows(signal, steps) for signal in signals],
        signal_indices=indices[1:],
        shape=shape,
        steps=steps,
    )


def _refuse_inputs_among_values(values: Values, input_names: tuple[str, ...]) -> None:
    if not isinstance(values, Mapping):
        return
    misplaced = [name for name in map(name_of, values) if name in input_names]
    if misplaced:
        raise ValueError(f"values has the inputs {misplaced}. Give them apart, as inputs={{...}}.")


def _batch_shape(
    values_shape: tuple[int, ...], signal_shapes: dict[str, tuple[int, ...]]
) -> tuple[int, ...]:
    """Broadcast the batch shape of the parameter values with that of each input's signals."""
    try:
        return np.broadcast_shapes(values_shape, *signal_shapes.values())
    except ValueError:
        raise ValueError(
            f"values is a batch of shape {values_shape}, and inputs has the batches "
            f"{signal_shapes} before the axis of time. Give shapes that broadcast: "
            "equal ones for pairs, or signals of shape (m, 1, times) for all combinations."
        ) from None


def _broadcast_indices(shapes: list[tuple[int, ...]], batch_shape: tuple[int, ...]) -> np.ndarray:
    """Return, for an array of each of the ``shapes``, the flat index that each query reads.

    Example:
        >>> _broadcast_indices([(3,), (2, 1)], (2, 3))
        array([[0, 1, 2, 0, 1, 2],
               [0, 0, 0, 1, 1, 1]])
    """
    indices = np.empty((len(shapes), *batch_shape), dtype=np.int64)
    for i, shape in enumerate(shapes):
        indices[i] = np.arange(math.prod(shape)).reshape(shape)
    return indices.reshape(len(shapes), -1)


def _as_rows(signals: np.ndarray, steps: int) -> np.ndarray:
    """View ``signals`` as rows of ``steps + 1`` values. A single value stands for all times."""
    rows = signals.reshape(-1, signals.shape[-1])
    return np.broadcast_to(rows, (len(rows), steps + 1))


def _count_steps(clock: Clock, arrays: Mapping[str, np.ndarray], steps: int | None) -> int:
    """Return the number of steps of the run, and check that the signal ``arrays`` suit it.

    It is the user's ``steps`` if that is given. Otherwise it is the problem's, or that of the
    arrays if they are longer.
    """
    lengths = _signal_lengths(arrays)
    if steps is None:
        _refuse_transposed_signals(clock, arrays)
        steps = max([clock.steps, *(length - 1 for length in lengths.values())])
        cure = "A signal may be longer than `times` if all are. For a shorter run, give steps."
    else:
        steps = checks.require_integer("steps", steps)
        cure = "Leave out steps, or make them agree."
    for name, length in lengths.items():
        if length != steps + 1:
            raise ValueError(
                f"inputs[{name!r}] has the length {length}, and needs {steps + 1}: a value for "
                f"each time along its last axis, the start included. {cure}"
            )
    return steps


def _signal_lengths(arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    """Return the number of times of each array that is not constant in time, by name.

    A number is constant, and so is a batch of numbers of the shape (..., 1).
    """
    lengths = {}
    for name, array in arrays.items():
        if array.ndim == 1 or (array.ndim > 1 and array.shape[-1] > 1):
            lengths[name] = array.shape[-1]
    for name, array in arrays.items():
        if array.ndim > 1 and array.shape[-1] == 0:
            lengths[name] = 0
    return lengths


def _refuse_transposed_signals(clock: Clock, arrays: Mapping[str, np.ndarray]) -> None:
    """Refuse a matrix whose first axis, and not its last, has the length of the problem's times."""
    times = clock.steps + 1
    for name, array in arrays.items():
        if array.ndim == 2 and array.shape[0] == times and array.shape[1] != times:
            raise ValueError(
                f"inputs[{name!r}] has the shape {array.shape}, with a row for each time. Time "
                "is the last axis, so transpose it. If it is a batch as it stands, give steps."
            )


def _sample(function: Callable[[Any], ArrayLike], times: np.ndarray, name: str) -> np.ndarray:
    """Return the values (..., times) of the ``function`` that the user gave for the input ``name``.

    It is first called with all times at once. If it cannot take them, it is called for each.
    """
    samples = None
    with suppress(TypeError, ValueError, IndexError):
        at_once = np.asarray(function(times.copy()))
        is_real = at_once.dtype.kind in "fiub"
        if at_once.shape[-1:] == times.shape and is_real:
            samples = at_once.astype(float)
    if samples is None:
        one_by_one = [function(t) for t in times.tolist()]
        argument = f"The values of inputs[{name!r}]"
        samples = np.moveaxis(entries.parse_numbers(one_by_one, argument, switches=True), 0, -1)
    check_finite(name, samples, samples)
    return samples
