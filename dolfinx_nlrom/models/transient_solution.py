"""The solution of a transient model: what time adds to a `BaseSolution`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..common import checks
from ..online.transient.signals import InputBatch
from ..online.transient.stepper import ReducedTrajectory
from ..online.transient.transient_gradients import batch_gradients
from ..online.transient.transient_query import batch_coefficients
from ..online.transient.transient_surrogate import TransientSurrogate
from .solution import BaseSolution, Column, require_origin


@dataclass(frozen=True, eq=False)
class TransientSolution(BaseSolution):
    """A trajectory with its bounds. Everything has the shape of the batch as its leading axes.

    It holds no state: fields, coefficients and gradients take the steps again.

    Attributes:
        error_bound: A bound on sqrt(dt * sum over the steps of |error|^2), for the signals that
            were given, against the full-order solution in the same steps.
        relative_error_bound: A bound on that over the same norm of the full-order solution.
        converged: True, since nothing is iterated.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: Each output at each time, by name. An array of sensors has one more axis.
        output_bounds: A bound on the absolute error of each output, at each time.

    Example:
        This continues the example of `reduce`.

        >>> heating = transient_model.solve({"k": 1, "c": 0}, {"power": 1})
        >>> print(heating.times[-1], f"{heating.outputs['mean'][-1]:.3f}", heating.certified)
        1.0 0.033 True
        >>> heating.output_gradients["mean"].shape
        (21, 2)
        >>> list(heating.to_dict())[:6]
        ['k', 'c', 't', 'power', 'mean', 'mean_bound']
    """

    outputs: Mapping[str, np.ndarray]
    output_bounds: Mapping[str, np.ndarray]
    _surrogate: TransientSurrogate = field(repr=False)
    _batch: InputBatch = field(repr=False)

    @cached_property
    def times(self) -> np.ndarray:
        """The start, and the end of each step."""
        return self._surrogate.clock.times(self._batch.steps)

    @property
    def latent(self) -> np.ndarray:
        """The `coefficients`, since the model is linear."""
        return self.coefficients

    def _flat_coefficients(self) -> np.ndarray:
        return batch_coefficients(self._surrogate, self._batch)

    def _flat_gradients(self) -> dict[str, np.ndarray]:
        return batch_gradients(self._surrogate, self._batch)

    def _rows_per_query(self) -> int:
        return len(self.times)

    def _time_columns(self) -> list[Column]:
        return [("t", np.tile(self.times, len(self._batch))), *signals_of(self).items()]


def signals_of(solution: TransientSolution) -> dict[str, np.ndarray]:
    """Return the signals (*batch, times) that the user's ``solution`` answers, by name."""
    checks.require_instance("solution", solution, TransientSolution, "a transient model's solve")
    return solution._batch.named_signals(solution._surrogate.inputs)


def trajectories_of(
    solution: TransientSolution, surrogate: TransientSurrogate
) -> list[ReducedTrajectory]:
    """Return the states of each query of ``solution``, which are computed on demand.

    ``solution`` is the user's argument, and must come from the model ``surrogate``.
    """
    checks.require_instance("solution", solution, TransientSolution, "this model's solve")
    require_origin(solution, surrogate.blocks)
    batch = solution._batch
    return [ReducedTrajectory(surrogate, batch, query) for query in range(len(batch))]
