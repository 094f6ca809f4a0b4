"""The faces of a transient that need no FEniCSx: its model, and the model's solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NoReturn, TypeVar, overload

import numpy as np

from ..common import checks
from ..common.warning import warn_user
from ..online.transient import signals, transient_query
from ..online.transient.signals import InputBatch, Inputs
from ..online.transient.stepper import Course
from ..online.transient.transient_surrogate import TransientSurrogate
from ..parameters.queries import Values, as_nested_lists, in_batch_shape
from .model import Model, as_columns, check_origin, described, fields_of

if TYPE_CHECKING:
    from dolfinx import fem
    from scipy.signal import StateSpace

T = TypeVar("T")


class Frames(Sequence[T]):
    """An item for each time, which is made when it is asked for."""

    def __init__(self, make: Callable[[int], T], indices: range) -> None:
        self._make, self._indices = make, indices

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> "Frames[T]": ...

    def __getitem__(self, index: int | slice) -> "T | Frames[T]":
        if isinstance(index, slice):
            return Frames(self._make, self._indices[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"There are {len(self)} times, and the index is {index}.")
        return self._make(self._indices[index])

    def __repr__(self) -> str:
        return f"Frames of {len(self)} times, each built on demand"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"A trajectory has no {name!r}: it is a sequence with an item for each time. Index "
                "it, as in [-1]. plot.series writes all of it for ParaView."
            )


@dataclass(frozen=True, eq=False)
class TransientSolution:
    """A trajectory with its bounds. Everything has the shape of the batch as its leading axes.

    It holds no state: fields, coefficients and gradients take the steps again.

    Attributes:
        error_bound: A bound on sqrt(dt * sum over the steps of |error|^2), for the signals that
            were given, against the full-order solution in the same steps.
        relative_error_bound: A bound on that over the like norm of the full-order solution.
        converged: True, since nothing is iterated.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: Each output at each time, by name. An array of sensors has one more axis.
        output_bounds: A bound on the absolute error of each, at each time.
    """

    error_bound: float | np.ndarray
    relative_error_bound: float | np.ndarray
    converged: bool | np.ndarray
    certified: bool | np.ndarray
    outputs: Mapping[str, np.ndarray]
    output_bounds: Mapping[str, np.ndarray]
    _transient: TransientSurrogate = field(repr=False)
    _drive: InputBatch = field(repr=False)

    @cached_property
    def times(self) -> np.ndarray:
        """The start, and the end of each step."""
        return self._transient.clock.times(self._drive.steps)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution less its lifts and its initial state, in the basis: (times, lifting_dim)."""
        return in_batch_shape(
            transient_query.coefficients(self._transient, self._drive), self._drive.shape
        )

    @property
    def latent(self) -> np.ndarray:
        """The `coefficients`, since the model is linear."""
        return self.coefficients

    @cached_property
    def output_gradients(self) -> Mapping[str, np.ndarray]:
        """That of each output by the parameters, shape (times, S) or (times, m, S), by name."""
        found = transient_query.gradients(self._transient, self._drive)
        return _as_outputs(self._transient, found, self._drive.shape)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns with a row for each time of each query, as `pandas.DataFrame` takes them.

        They are those of `Solution.to_dict`, with ``t`` and the inputs after the parameters.
        """
        drive, model = self._drive, self._transient
        count, shape = len(drive), (*drive.shape, drive.steps + 1)
        columns = list(
            zip(model.blocks.box.names, drive.values[drive.value_indices].T.repeat(shape[-1], 1))
        )
        columns.append(("t", np.tile(self.times, count)))
        columns += drive.by_name(model.inputs).items()
        return as_columns(columns, self, shape, shape[-1])


def _as_outputs(
    model: TransientSurrogate, found: Mapping[str, np.ndarray], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """Arrays (n, times, m, ...) in the ``shape`` of their batch. Only sensors keep the axis m."""
    return {
        name: in_batch_shape(found[name] if gauge.is_array else found[name][:, :, 0], shape)
        for name, gauge in model.gauges.items()
    }


@dataclass(frozen=True, eq=False, repr=False)
class TransientModel(Model):
    """The `Model` of a `TransientProblem`."""

    _surrogate: TransientSurrogate  # type: ignore[assignment]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in order."""
        return self._surrogate.inputs

    @property
    def times(self) -> np.ndarray:
        """Those of the problem."""
        return self._surrogate.clock.times(self._surrogate.clock.steps)

    def solve(  # type: ignore[override]
        self, values: Values, inputs: Inputs | None = None, *, steps: int | None = None
    ) -> TransientSolution:
        """Answer one query or a batch with a trajectory. This needs no other rank.

        Args:
            values: Parameter values, as for `Model.solve`.
            inputs: A signal for each input, by name: a number, a function of t, or an array with a
                value for each time on its last axis. A longer array goes on in steps of the same
                length. Leading axes are a batch, which broadcasts with that of ``values``.
            steps: How many to make. The default is that of the arrays, or else of ``times``.
        """
        model, box = self._surrogate, self._surrogate.blocks.box
        drive = signals.parse(box, model.inputs, model.clock, values, inputs, steps)
        self._warn_outside(drive.values)
        found = transient_query.answer_batch(model, drive)
        certified = (found.errors < np.inf) & model.rigorous
        verdicts = found.errors, found.relative, np.ones(len(drive), dtype=bool), certified
        error, relative, converged, proved = (
            in_batch_shape(part, drive.shape) if drive.shape else part.item() for part in verdicts
        )
        outputs, bounds = (_as_outputs(model, p, drive.shape) for p in (found.values, found.bounds))
        return TransientSolution(error, relative, converged, proved, outputs, bounds, model, drive)

    def _warn_outside(self, values: np.ndarray) -> None:
        box = self._surrogate.blocks.box
        if not (inside := box.contains(values)).all():
            warn_user(
                f"The query {box.describe_outside(values[inside.argmin()])}. Check `certified` and the "
                "bound of the solution."
            )

    def reconstruct(  # type: ignore[override]
        self, solution: TransientSolution
    ) -> "Frames[fem.Function] | list[Frames[fem.Function]]":
        """A sequence with the ``fem.Function`` of each time, or a list of them for a batch.

        Each Function is built when it is asked for, which is collective.
        """
        fields = fields_of(self)
        with fields.collective():
            found = frames_of(self, solution, fields.function)
        return as_nested_lists(found, solution._drive.shape)

    def state_space(self, values: Values, outputs: Sequence[str] | None = None) -> "StateSpace":
        """The reduced system in continuous time, from the inputs to the outputs.

        It maps the inputs' changes since the start to what these add to the outputs. The rest is
        ``solve`` with each input held at its first value. The bounds are for ``solve`` alone.

        Args:
            values: One set of parameter values.
            outputs: The names of linear outputs. The default is all, in their order. An array of
                sensors has a row for each.
        """
        from scipy.signal import StateSpace  # It is slow to import.

        model = self._surrogate
        rows, shape = self._surrogate.blocks.box.parse(values)
        if len(rows) != 1:
            raise ValueError(f"values is a batch of shape {shape}. Give one set of values.")
        listed = (
            [outputs] if isinstance(outputs, str) else model.gauges if outputs is None else outputs
        )
        names = [checks.require_choice("outputs", name, model.gauges) for name in listed]
        if not (names and model.inputs):
            raise ValueError(
                "A state space needs `inputs` and `outputs`. Give at least one of each."
            )
        if quadratic := [name for name in names if len(model.gauges[name].bilinear)]:
            linear = [name for name, gauge in model.gauges.items() if not len(gauge.bilinear)]
            raise ValueError(
                f"The outputs {quadratic} are quadratic, which a state space cannot hold. Name "
                f"linear ones: state_space(values, outputs={linear})."
            )
        self._warn_outside(rows)
        if not model.mass_stability(rows)[0] > 0:
            raise ValueError(
                f"The mass is not known to be definite at {model.blocks.box.describe(rows[0])}. "
                "Keep values to the parameter ranges."
            )
        return StateSpace(*transient_query.state_space(model, rows[0], names))

    def objective(self, output: str) -> NoReturn:
        """Refuse: an output has a value for each time."""
        raise ValueError(
            f"output {output!r} has a value for each time. Make your number and its gradient from "
            "solution.outputs and solution.output_gradients."
        )

    def __repr__(self) -> str:
        model, clock = self._surrogate, self._surrogate.clock
        lines = [
            f"Transient linear model of dimension {self.latent_dim}",
            f"time: {clock.steps} steps of {clock.dt:g} from {clock.start:g}, by {clock.scheme}",
            f"inputs: {', '.join(model.inputs) or 'none'}",
        ]
        stability = f"coercivity of a + {model.shift:g} m" if model.shift else "coercivity"
        risk = model.mass_stability.risk + (
            model.unshifted_stability.risk if model.unshifted_stability else 0
        )
        return described(self, lines, list(model.gauges), stability, risk)


def transient_surrogate_of(model: TransientModel) -> TransientSurrogate:
    """The inside of ``model``."""
    return model._surrogate


def signals_of(solution: TransientSolution) -> dict[str, np.ndarray]:
    """Those that the user's ``solution`` answers, by name."""
    checks.require_instance("solution", solution, TransientSolution, "a transient model's solve")
    return solution._drive.by_name(solution._transient.inputs)


def frames_of(
    model: TransientModel, solution: TransientSolution, make: Callable[[np.ndarray], T]
) -> list[Frames[T]]:
    """For each query of the user's ``solution``: what ``make`` makes of each state (K + G,)."""
    checks.require_instance("solution", solution, TransientSolution, "this model's solve")
    check_origin(solution._transient.blocks, model._surrogate.blocks)

    def series(course: Course) -> Frames[T]:
        return Frames(lambda index: make(course(index)), range(len(course)))

    return [
        series(Course(model._surrogate, solution._drive, k)) for k in range(len(solution._drive))
    ]
