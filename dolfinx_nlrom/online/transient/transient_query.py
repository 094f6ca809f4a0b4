"""The evaluation of a batch of transient queries: the steps, their error bound and the outputs.

The work is nested in three levels:

1. Queries with the same parameter values share a `Stepper` and the tables of the error bound.
2. A chunk of those queries makes its steps together, with one `ErrorEstimator`.
3. The steps come in windows. The outputs are read off each window, which is then dropped.

Letters in shapes: n queries, K basis vectors, and m sensors in an array.
"""

from typing import NamedTuple

import numpy as np

from .error_estimator import ErrorEstimator, ResidualNorms, StateBounds, recursion_constants
from .signals import InputBatch
from .stepper import Stepper, TimeWindow
from .transient_outputs import OutputThetas, TransientOutput
from .transient_surrogate import TransientSurrogate


class TransientAnswers(NamedTuple):
    """The numbers that a `TransientSolution` reports, with the queries on the first axis.

    Attributes:
        errors: The bounds on the errors of the trajectories, shape (n,).
        relative: The bounds on their relative errors, shape (n,).
        outputs: Each output at each time by name, shape (n, times), or (n, times, m) for sensors.
        output_bounds: Bounds on their errors, in the same shapes.
    """

    errors: np.ndarray
    relative: np.ndarray
    outputs: dict[str, np.ndarray]
    output_bounds: dict[str, np.ndarray]


# Where no stability bound is known, infinities meet zeros on the way to an infinite bound.
@np.errstate(all="ignore")
def answer_batch(surrogate: TransientSurrogate, batch: InputBatch) -> TransientAnswers:
    """Make all the steps of ``batch``, and return the outputs and bounds. No state is kept.

    Raises:
        OverflowError: A state is not finite.
    """
    shapes = {
        name: (len(batch), batch.steps + 1, *output.value_shape)
        for name, output in surrogate.outputs.items()
    }
    answers = TransientAnswers(
        errors=np.empty(len(batch)),
        relative=np.empty(len(batch)),
        outputs={name: np.empty(shape) for name, shape in shapes.items()},
        output_bounds={name: np.empty(shape) for name, shape in shapes.items()},
    )
    for row, group in batch.groups():
        _answer_group(surrogate, batch, row, group, answers)
    return answers


def _answer_group(
    surrogate: TransientSurrogate,
    batch: InputBatch,
    row: np.ndarray,
    group: np.ndarray,
    answers: TransientAnswers,
) -> None:
    """Fill in the ``answers`` of the ``group`` of queries whose parameter values are ``row``."""
    stepper = Stepper(surrogate, row)
    output_thetas = surrogate.output_thetas(row)
    residual_norms = ResidualNorms(surrogate, stepper, residual_count=batch.steps * len(group))
    mass_continuity = float(stepper.thetas.mass_continuity)
    constants = recursion_constants(surrogate, row, batch.steps, mass_continuity)
    outputs = surrogate.outputs
    if stepper.basis is not None:
        outputs = {name: output.restrict(stepper.basis.T) for name, output in outputs.items()}

    for queries in stepper.chunks(group):
        estimator = ErrorEstimator(residual_norms, constants, len(queries))
        for window in stepper.windows(batch, queries):
            if not np.isfinite(window.states[-1]).all():
                raise OverflowError(
                    f"The solution overflows at {surrogate.blocks.box.describe(row)}. Keep to the "
                    "parameter ranges, and check the units of inputs."
                )
            state_bounds = estimator.advance(window)
            _record_outputs(outputs, output_thetas, window, state_bounds, queries, answers)
        answers.errors[queries], answers.relative[queries] = estimator.total_bounds()


def _record_outputs(
    outputs: dict[str, TransientOutput],
    thetas: dict[str, OutputThetas],
    window: TimeWindow,
    state_bounds: StateBounds,
    queries: np.ndarray,
    answers: TransientAnswers,
) -> None:
    """Write the ``outputs`` and their bounds in one ``window`` of ``queries`` into ``answers``."""
    # The first time of a later window has been recorded as the last of the one before.
    skipped = 0 if window.is_initial else 1
    times = slice(window.start + skipped, window.stop)

    def flatten(series: np.ndarray) -> np.ndarray:
        """Merge the axes of the new times and of the queries."""
        return series[skipped:].reshape(-1, *series.shape[2:])

    def by_query(rows: np.ndarray, value_shape: tuple[int, ...]) -> np.ndarray:
        """Part those axes again, with the queries first."""
        return rows.reshape(-1, len(queries), *value_shape).swapaxes(0, 1)

    states = flatten(window.states)
    magnitudes, errors, norms = map(flatten, state_bounds)
    for name, output in outputs.items():
        values = output.values(thetas[name], states)
        bounds = output.bounds(thetas[name], magnitudes, errors, norms)
        answers.outputs[name][queries, times] = by_query(values, output.value_shape)
        answers.output_bounds[name][queries, times] = by_query(bounds, output.value_shape)


def batch_coefficients(surrogate: TransientSurrogate, batch: InputBatch) -> np.ndarray:
    """Make the steps of ``batch``, and return the coordinates in the basis, shape (n, times, K)."""
    size = surrogate.latent_dim
    coefficients = np.empty((len(batch), batch.steps + 1, size))
    for row, group in batch.groups():
        stepper = Stepper(surrogate, row)
        for queries in stepper.chunks(group):
            for window in stepper.windows(batch, queries):
                coordinates = stepper.prolong(window.states)[..., :size]
                coefficients[queries, window.start : window.stop] = coordinates.swapaxes(0, 1)
    return coefficients
