"""The model of a transient: what time adds to a `Model`.

`TransientModel.solve` has `online.transient.signals` read the arguments, and
`online.transient.transient_query` make the steps and bound their error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np

from ..common import checks
from ..online.transient import signals
from ..online.transient.signals import Inputs
from ..online.transient.state_space import state_space_matrices
from ..online.transient.stepper import ReducedTrajectory
from ..online.transient.transient_query import answer_batch
from ..online.transient.transient_surrogate import TransientSurrogate
from ..parameters.queries import Values, as_nested_lists, in_batch_shape
from .frames import Frames
from .model import Model, fields_of, warn_outside
from .solution import batch_shape_of
from .transient_solution import TransientSolution, trajectories_of

if TYPE_CHECKING:
    from dolfinx import fem
    from scipy.signal import StateSpace

T = TypeVar("T")


# The public API promises that this is a `Model`, although its queries take and give other types.
# So the type checker is told to ignore the overrides.
@dataclass(frozen=True, eq=False, repr=False)
class TransientModel(Model):
    """The `Model` of a `TransientProblem`, which answers any parameter values and any signals.

    Example:
        This continues the example of `reduce`.

        >>> transient_model.inputs, len(transient_model.times)
        (('power',), 21)
        >>> isinstance(transient_model, nlrom.Model)
        True
    """

    _surrogate: TransientSurrogate  # type: ignore[assignment]

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the inputs, in order."""
        return self._surrogate.inputs

    @property
    def times(self) -> np.ndarray:
        """The ``times`` of the problem, which are those of a query unless it asks for others."""
        clock = self._surrogate.clock
        return clock.times(clock.steps)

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

        Returns:
            The outputs and their bounds at each time, and the error bounds of the whole run.

        Example:
            This continues the example of `reduce`. Two designs each get one signal, for 100 steps.

            >>> runs = transient_model.solve({"k": [0.2, 1], "c": 2}, {"power": np.sin}, steps=100)
            >>> runs.outputs["mean"].shape, runs.error_bound.shape
            ((2, 101), (2,))
        """
        surrogate = self._surrogate
        box = surrogate.blocks.box
        batch = signals.parse(box, surrogate.inputs, surrogate.clock, values, inputs, steps)
        self._warn_if_outside(batch.values)
        answers = answer_batch(surrogate, batch)

        def per_query(entries: np.ndarray) -> Any:  # noqa: ANN401
            """Give ``entries`` (n,) the batch's shape, or return one query's as a Python scalar."""
            return in_batch_shape(entries, batch.shape) if batch.shape else entries.item()

        def per_output(series: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: in_batch_shape(rows, batch.shape) for name, rows in series.items()}

        return TransientSolution(
            error_bound=per_query(answers.errors),
            relative_error_bound=per_query(answers.relative),
            converged=per_query(np.ones(len(batch), dtype=bool)),
            certified=per_query((answers.errors < np.inf) & surrogate.rigorous),
            outputs=per_output(answers.outputs),
            output_bounds=per_output(answers.output_bounds),
            _surrogate=surrogate,
            _values=batch.values[batch.value_indices],
            _shape=batch.shape,
            _batch=batch,
        )

    def reconstruct(  # type: ignore[override]
        self, solution: TransientSolution
    ) -> "Frames[fem.Function] | list[Frames[fem.Function]]":
        """Return a sequence with the ``fem.Function`` of each time, or lists of them for a batch.

        Each Function is built when it is asked for. That is collective, and so is this call.

        Example:
            This continues the example of `reduce`.

            >>> heating = transient_model.solve({"k": 1, "c": 0}, {"power": 1})
            >>> functions = transient_model.reconstruct(heating)
            >>> print(len(functions), f"{functions[-1].x.array.max():.3f}")
            21 0.073
        """
        fields = fields_of(self)
        with fields.collective():
            frames = frames_of(self, solution, fields.function)
        return as_nested_lists(frames, batch_shape_of(solution))

    def state_space(self, values: Values, outputs: Sequence[str] | None = None) -> "StateSpace":
        """Return the reduced system in continuous time, from the inputs to the outputs.

        It maps the inputs' changes since the start to what these add to the outputs. The rest is
        ``solve`` with each input held at its first value. The bounds are for ``solve`` alone.

        Args:
            values: One set of parameter values.
            outputs: The names of linear outputs. The default is all, in their order. An array of
                sensors has a row for each.

        Example:
            This continues the example of `reduce`. The static gain is the stationary mean.

            >>> plant = transient_model.state_space({"k": 1, "c": 0})
            >>> gain = plant.D - plant.C @ np.linalg.solve(plant.A, plant.B)
            >>> print(gain.round(3))
            [[0.033]]
        """
        from scipy.signal import StateSpace  # It is slow to import.

        surrogate = self._surrogate
        box = surrogate.blocks.box
        rows, shape = box.parse(values)
        if len(rows) != 1:
            raise ValueError(f"values is a batch of shape {shape}. Give one set of values.")
        names = self._linear_output_names(outputs)
        self._warn_if_outside(rows)
        if not surrogate.is_mass_definite(rows[0]):
            raise ValueError(
                f"The mass is not known to be definite at {box.describe(rows[0])}. "
                "Keep values to the parameter ranges."
            )
        return StateSpace(*state_space_matrices(surrogate, rows[0], names))

    def objective(self, output: str) -> NoReturn:
        """Raise a ValueError, since an output of a transient has a value for each time."""
        raise ValueError(
            f"output {output!r} has a value for each time. Make your number and its gradient from "
            "solution.outputs and solution.output_gradients."
        )

    def _linear_output_names(self, wanted: Sequence[str] | None) -> list[str]:
        """Check the argument ``outputs`` of `state_space`, and return the names that it means."""
        outputs = self._surrogate.outputs
        if wanted is None:
            wanted = list(outputs)
        elif isinstance(wanted, str):
            wanted = [wanted]
        names = [checks.require_choice("outputs", name, outputs) for name in wanted]
        if not (names and self.inputs):
            raise ValueError(
                "A state space needs `inputs` and `outputs`. Give at least one of each."
            )
        quadratic = [name for name in names if outputs[name].is_quadratic]
        if quadratic:
            linear = [name for name, output in outputs.items() if not output.is_quadratic]
            raise ValueError(
                f"The outputs {quadratic} are quadratic, which a state space cannot hold. Name "
                f"linear ones: state_space(values, outputs={linear})."
            )
        return names

    def _warn_if_outside(self, rows: np.ndarray) -> None:
        """Warn of the first of the parameter values ``rows`` (n, S) that is outside the box."""
        box = self._surrogate.blocks.box
        is_inside = box.contains(rows)
        if not is_inside.all():
            warn_outside(box, rows[is_inside.argmin()])


def transient_surrogate_of(model: TransientModel) -> TransientSurrogate:
    """Return the plain data behind ``model``."""
    return model._surrogate


def frames_of(
    model: TransientModel, solution: TransientSolution, make: Callable[[np.ndarray], T]
) -> list[Frames[T]]:
    """Return a lazy sequence over time for each query of the user's ``solution`` of ``model``.

    Its item for a time is ``make(state)``. The state has the weights of the basis vectors and of
    the extensions, as `BasisFields` takes them.
    """

    def frames(trajectory: ReducedTrajectory) -> Frames[T]:
        return Frames(lambda index: make(trajectory.state(index)), range(len(trajectory)))

    return [frames(trajectory) for trajectory in trajectories_of(solution, model._surrogate)]
