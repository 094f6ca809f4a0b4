"""`validate`: the true errors of a model, from full-order solves, beside its bounds.

The norm of a stationary field is that of the problem's inner product. The norm of a trajectory is

    sqrt(dt * sum over the steps n >= 1 of |u_n|^2),

which is the one that a transient model bounds. Both are the root of a weighted sum of squares over
the fields of one query, so one comparison serves both.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.progress import progress_bar
from ..common.warning import warn_user
from ..models.model import Model, blocks_of, field_weights_of, stationary_surrogate_of
from ..models.solution import Solution
from ..models.transient_model import TransientModel, frames_of, transient_surrogate_of
from ..models.transient_solution import TransientSolution
from ..online.reduced_problem import ReducedProblem
from ..online.transient.signals import Inputs
from ..parameters.box import Box
from ..parameters.queries import Values
from .discrete.parallel import collective_call
from .problems.affine_problem import AffineProblem, discretisation_of
from .problems.discretisation import Discretisation
from .problems.transient_discretisation import TransientDiscretisation
from .problems.transient_problem import TransientProblem, transient_discretisation_of
from .spaces.distributed_fields import free_basis

# The relative error that a full-order solution may have, which is no fault of the model.
_SOLVER_ERROR = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """True errors beside their bounds. Every array has an entry for each query.

    Attributes:
        parameters: The values of each parameter, by name.
        norm: The norm of the full-order solution, in the problem's inner product.
        error: The norm of the model's error.
        error_bound: The model's bound on it.
        best_error: The error of the best approximation in the model's whole basis.
        certified: Whether the model called its bound rigorous.
        output_errors: The absolute error of each output, by name.
        output_bounds: The model's bounds on these, by name.

    Example:
        With the model of `reduce`'s example, the bound holds at both queries:

        >>> validation = nlrom.validate(problem, model, {"k": [0.2, 0.9], "c": 3})
        >>> validation.parameters["k"]
        array([0.2, 0.9])
        >>> print(validation.certified.all(), (validation.effectivity >= 1).all())
        True True
    """

    parameters: dict[str, np.ndarray]
    norm: np.ndarray
    error: np.ndarray
    error_bound: np.ndarray
    best_error: np.ndarray
    certified: np.ndarray
    output_errors: dict[str, np.ndarray]
    output_bounds: dict[str, np.ndarray]

    @property
    def relative_error(self) -> np.ndarray:
        """The ratio ``error / norm``, or zero where both are zero."""
        return ratio_without_nan(self.error, self.norm, both_zero=0.0)

    @property
    def effectivity(self) -> np.ndarray:
        """The ratio ``error_bound / error``, or one where both are zero."""
        return ratio_without_nan(self.error_bound, self.error, both_zero=1.0)

    def __repr__(self) -> str:
        if not len(self.error):
            return "Validation at no parameter value"
        return (
            f"Validation at {len(self.error)} parameter values, {self.certified.sum()} certified\n"
            f"  relative error: at most {self.relative_error.max():.2e}\n"
            f"  bound / error: {self.effectivity.min():.3g} to {self.effectivity.max():.3g}"
        )


def ratio_without_nan(top: np.ndarray, bottom: np.ndarray, both_zero: float) -> np.ndarray:
    """Return ``top / bottom`` for numbers that are not negative, with ``both_zero`` for 0 / 0.

    >>> ratio_without_nan(np.array([1.0, 1.0, 0.0]), np.array([2.0, 0.0, 0.0]), both_zero=1.0)
    array([0.5, inf, 1. ])
    """
    over_zero = np.where(top > 0, np.inf, both_zero)
    return np.divide(top, bottom, out=over_zero, where=bottom > 0)


def validate(
    problem: AffineProblem | TransientProblem,
    model: Model,
    values: Values,
    inputs: Inputs | None = None,
    *,
    steps: int | None = None,
) -> Validation:
    """Solve ``problem`` in full at ``values``, and measure the errors of ``model``. Collective.

    The true outputs are assembled by DOLFINx from the forms as they were written. A transient's
    norms are those of whole trajectories, and its outputs' errors have an axis of time. There is a
    warning if a certified bound is below the true error.

    Args:
        problem: The problem.
        model: A model of it, which has its basis.
        values: Parameter values, as for `Model.solve`.
        inputs: For a transient, the signals, as for its ``solve``.
        steps: For a transient, the number of steps, as for its ``solve``.

    Returns:
        The errors and their bounds, with one entry for each query.

    Example:
        With the problems and the models of `reduce`'s example:

        >>> validation = nlrom.validate(problem, model, [[0.1, 0], [0.5, 2], [1, 10]])
        >>> validation
        Validation at 3 parameter values, 3 certified
          relative error: at most ...
          bound / error: ... to ...
        >>> print(validation.relative_error.max() <= 1e-4)
        True
        >>> in_time = nlrom.validate(transient, transient_model, [0.5, 2], {"power": np.sin})
        >>> in_time.error.shape, in_time.output_errors["mean"].shape
        ((1,), (1, 21))
    """
    solution: Solution | TransientSolution
    if isinstance(problem, TransientProblem):
        transient = transient_discretisation_of(problem)
        with collective_call(transient.comm), progress_bar("validate", rank=transient.comm.rank):
            validation, solution = _validate_transient(transient, model, values, inputs, steps)
    else:
        discrete = discretisation_of(problem)
        with collective_call(discrete.comm), progress_bar("validate", rank=discrete.comm.rank):
            if inputs is not None or steps is not None:
                raise TypeError("inputs and steps are for a TransientProblem. Leave them out.")
            validation, solution = _validate_stationary(discrete, model, values)
    false_bound = _describe_false_bound(validation, solution.outputs)
    if false_bound is not None:
        warn_user(
            f"A certified {false_bound} is below the true error. Check that model was built from "
            "this problem, and that a stated coercivity is right."
        )
    return validation


def _validate_stationary(
    discrete: Discretisation, model: Model, values: Values
) -> tuple[Validation, Solution]:
    """Return the validation of a stationary ``model``, and the model's solution. Collective."""
    comparison = _FieldComparison(discrete, discrete.box, stationary_surrogate_of(model).blocks)
    rows, _ = discrete.parse_values(values, "values")
    solution = model.solve(rows)
    model_fields = field_weights_of(model, solution)
    for row, model_weights, free in zip(rows, model_fields, discrete.full_order_solutions(rows)):
        thetas = discrete.extensions.theta_program(row[None])[0]
        comparison.add(row, free, thetas, model_weights)
    return comparison.summarise(rows, solution, time_weights=np.ones(1)), solution


def _validate_transient(
    discrete: TransientDiscretisation,
    model: Model,
    values: Values,
    inputs: Inputs | None,
    steps: int | None,
) -> tuple[Validation, TransientSolution]:
    """Return the validation of a transient ``model``, and the model's solution. Collective."""
    blocks = blocks_of(model)
    if not isinstance(model, TransientModel):
        raise TypeError("model is stationary, and problem is transient. Give reduce(problem).")
    surrogate, clock = transient_surrogate_of(model), discrete.clock
    # The number of steps may differ, since a query can choose its own.
    has_same_clock = replace(surrogate.clock, steps=clock.steps) == clock
    if surrogate.inputs != discrete.input_names or not has_same_clock:
        raise ValueError("model has other inputs, times or scheme. Give the problem it reduces.")

    comparison = _FieldComparison(discrete, discrete.parameter_box, blocks)
    batch = discrete.parse_inputs(values, inputs, steps)
    solution = model.solve(values, batch.named_signals(surrogate.inputs), steps=batch.steps)
    for query, model_states in enumerate(frames_of(model, solution, np.array)):
        for time, (row, free, thetas) in enumerate(discrete.trajectory(batch, query)):
            comparison.add(row, free, thetas, model_states[time])
    time_weights = np.append(0, np.full(batch.steps, clock.dt))  # The start does not count.
    rows = batch.values[batch.value_indices]
    return comparison.summarise(rows, solution, time_weights), solution


def _describe_false_bound(
    validation: Validation, outputs: Mapping[str, complex | np.ndarray]
) -> str | None:
    """Return words for a certified bound that is below its error, or None if all hold.

    The error may exceed the bound by that of the full-order solve. For an output, that is taken
    relative to the largest of the model's ``outputs`` of this name.
    """
    certified = validation.certified
    excess = validation.error - validation.error_bound
    if (certified & (excess > _SOLVER_ERROR * validation.norm)).any():
        return "bound"
    for name, errors in validation.output_errors.items():
        excess = (errors - validation.output_bounds[name])[certified]
        if (excess > _SOLVER_ERROR * np.abs(outputs[name]).max(initial=0)).any():
            return f"bound of the output {name!r}"
    return None


class _FieldNorms(NamedTuple):
    """The norms of one full-order field, of the model's error, and of the best error."""

    norm: float
    error: float
    best_error: float


class _FieldComparison:
    """Holds the fields of a model against full-order ones, one after the other. Collective.

    Args:
        discrete: The problem.
        box: The parameters that the model must have.
        blocks: The model's projected problem, with its basis.
    """

    def __init__(self, discrete: Discretisation, box: Box, blocks: ReducedProblem) -> None:
        self._discrete = discrete
        self._box = box
        self._blocks = blocks
        self._basis = free_basis(blocks, box, discrete.dofs, "model")
        self._norms: list[_FieldNorms] = []
        self._true_outputs: list[dict[str, np.ndarray]] = []

    def add(
        self, row: np.ndarray, free: np.ndarray, thetas: np.ndarray, model_weights: np.ndarray
    ) -> None:
        """Measure the model's error in one field, and evaluate the true outputs. Collective.

        Args:
            row: The values of the parameters, and then of the inputs if there are any.
            free: The free part of the full-order field.
            thetas: The thetas of that field's Dirichlet extensions.
            model_weights: The model's field, as weights of its basis vectors and its extensions.
        """
        discrete, fields = self._discrete, self._blocks.fields
        dofs, product, extensions = discrete.dofs, discrete.product, discrete.extensions
        assert fields is not None
        reduced = dofs.space.owned_rows(fields.function(model_weights).x.array)[dofs.free]
        error = (free + extensions.free @ thetas - reduced)[:, None]
        # The model's field is in the basis, so the best error is its error's part outside that.
        best_error = error - self._basis @ product.gram(self._basis, error)
        error_norm, best_error_norm = product.norms(np.hstack([error, best_error]))
        norm = extensions.solution_norm(free, thetas)
        self._norms.append(_FieldNorms(norm, error_norm, best_error_norm))

        field = extensions.added_to(free, thetas)
        self._true_outputs.append(discrete.written_outputs.evaluate(row, field))

    def summarise(
        self, rows: np.ndarray, solution: Solution | TransientSolution, time_weights: np.ndarray
    ) -> Validation:
        """Return the validation of the fields that were added, query by query.

        Args:
            rows: The parameter values of each query.
            solution: The model's answer to these queries.
            time_weights: The weight of the squared norm of each field of a query. A stationary
                query has one field.
        """
        query_count = len(rows)
        shape = query_count, len(time_weights), len(_FieldNorms._fields)
        squares = np.reshape(self._norms, shape) ** 2
        norm, error, best_error = np.sqrt(time_weights @ squares).T

        batch_axes = np.ndim(solution.error_bound)
        output_errors, output_bounds = {}, {}
        for name, reduced in solution.outputs.items():
            if name not in self._discrete.outputs:
                continue
            output_shape = query_count, *np.shape(reduced)[batch_axes:]
            true = np.reshape([outputs[name] for outputs in self._true_outputs], output_shape)
            output_errors[name] = abs(true - np.reshape(reduced, output_shape))
            output_bounds[name] = np.reshape(solution.output_bounds[name], output_shape)
        return Validation(
            parameters=dict(zip(self._box.names, rows.T)),
            norm=norm,
            error=error,
            error_bound=np.ravel(solution.error_bound),
            best_error=best_error,
            certified=np.ravel(solution.certified),
            output_errors=output_errors,
            output_bounds=output_bounds,
        )
