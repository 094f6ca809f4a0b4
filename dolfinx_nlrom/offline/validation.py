"""`validate`: a model beside full-order solves."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..common.warning import warn_user
from ..models.model import Model, Solution, blocks_of, field_weights_of, stationary_surrogate_of
from ..models.transient_model import (
    TransientModel,
    TransientSolution,
    frames_of,
    transient_surrogate_of,
)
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
# A `Validation`, and the model's outputs by name.
_Result: TypeAlias = tuple["Validation", Mapping[str, complex | np.ndarray]]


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
        """``error / norm``, or zero where both are."""
        return ratio_without_nan(self.error, self.norm, 0.0)

    @property
    def effectivity(self) -> np.ndarray:
        """``error_bound / error``, or one where both are zero."""
        return ratio_without_nan(self.error_bound, self.error, 1.0)

    def __repr__(self) -> str:
        if not len(self.error):
            return "Validation at no parameter value"
        return (
            f"Validation at {len(self.error)} parameter values, {self.certified.sum()} certified\n"
            f"  relative error: at most {self.relative_error.max():.2e}\n"
            f"  bound / error: {self.effectivity.min():.3g} to {self.effectivity.max():.3g}"
        )


def ratio_without_nan(top: np.ndarray, bottom: np.ndarray, both_zero: float) -> np.ndarray:
    """``top / bottom`` without NaN."""
    return np.divide(top, bottom, out=np.where(top > 0, np.inf, both_zero), where=bottom > 0)


def validate(
    problem: AffineProblem | TransientProblem,
    model: Model,
    values: Values,
    inputs: Inputs | None = None,
    *,
    steps: int | None = None,
) -> Validation:
    """Solve ``problem`` in full at ``values``, and measure the errors of ``model``. Collective.

    The true outputs are assembled by DOLFINx from the forms as they were written.
    A transient takes ``inputs`` and ``steps`` as its ``solve`` does. Its norms are those of whole
    trajectories, and its outputs' errors have an axis of time.
    """
    if isinstance(problem, TransientProblem):
        with collective_call((evolution := transient_discretisation_of(problem)).comm):
            validation, outputs = _in_time(evolution, model, values, inputs, steps)
    else:
        with collective_call((discrete := discretisation_of(problem)).comm):
            if inputs is not None or steps is not None:
                raise TypeError("inputs and steps are for a TransientProblem. Leave them out.")
            validation, outputs = _stationary(discrete, model, values)
    if false_bound := _false_bound(validation, outputs):
        warn_user(
            f"A certified {false_bound} is below the true error. Check that model was built from "
            "this problem, and that a stated coercivity is right."
        )
    return validation


def _false_bound(validation: Validation, outputs: Mapping[str, complex | np.ndarray]) -> str | None:
    """Words for a certified bound that the error exceeds by more than a full-order solve's own."""
    certified = validation.certified
    excess = validation.error - validation.error_bound
    if (certified & (excess > _SOLVER_ERROR * validation.norm)).any():
        return "bound"
    for name, errors in validation.output_errors.items():
        excess = (errors - validation.output_bounds[name])[certified]
        if (excess > _SOLVER_ERROR * np.abs(outputs[name]).max(initial=0)).any():
            return f"bound of the output {name!r}"
    return None


class _Comparison:
    """Holds the fields of a model with these ``blocks`` against full-order ones."""

    def __init__(self, discrete: Discretisation, box: Box, blocks: ReducedProblem) -> None:
        self._discrete, self._box, self._blocks = discrete, box, blocks
        self._basis = free_basis(blocks, box, discrete.dofs, "model")
        self._norms: list[np.ndarray] = []
        self._outputs: list[dict[str, np.ndarray]] = []

    def add(
        self, row: np.ndarray, free: np.ndarray, thetas: np.ndarray, weights: np.ndarray
    ) -> None:
        """The solution at ``row`` has this ``free`` part and lifts' ``thetas``, and the model's
        has these ``weights``. Collective."""
        own, fields = self._discrete, self._blocks.fields
        assert fields is not None
        reduced = own.dofs.space.owned_rows(fields.function(weights).x.array)[own.dofs.free]
        miss = (free + own.extensions.free @ thetas - reduced)[:, None]
        rest = miss - self._basis @ own.product.gram(self._basis, miss)
        errors = own.product.norms(np.hstack([miss, rest]))
        self._norms.append(np.append(own.extensions.solution_norm(free, thetas), errors))
        field = own.dofs.embed(free) + own.extensions.full @ thetas
        self._outputs.append(own.written_outputs.at(row, field))

    def result(
        self, values: np.ndarray, solution: Solution | TransientSolution, weights: np.ndarray
    ) -> Validation:
        """For the queries at ``values`` (n, S). Each has a field for each of the ``weights``,
        which go with the squares of their norms."""
        count = len(values)
        squares = np.reshape(self._norms, (count, len(weights), 3)) ** 2
        norm, error, best = np.sqrt(weights @ squares).T
        batch, misses, bounds = np.ndim(solution.error_bound), {}, {}
        for name in [name for name in solution.outputs if name in self._discrete.outputs]:
            shape = count, *np.shape(solution.outputs[name])[batch:]
            true = np.reshape([outputs[name] for outputs in self._outputs], shape)
            misses[name] = abs(true - np.reshape(solution.outputs[name], shape))
            bounds[name] = np.reshape(solution.output_bounds[name], shape)
        bound, certified = np.ravel(solution.error_bound), np.ravel(solution.certified)
        parameters = dict(zip(self._box.names, values.T))
        return Validation(parameters, norm, error, bound, best, certified, misses, bounds)


def _stationary(discrete: Discretisation, model: Model, values: Values) -> _Result:
    comparison = _Comparison(discrete, discrete.box, stationary_surrogate_of(model).blocks)
    array, _ = discrete.parse_values(values, "values")
    solution = model.solve(array)
    for row, weights, free in zip(
        array, field_weights_of(model, solution), discrete.full_order_solutions(array)
    ):
        comparison.add(row, free, discrete.extensions.theta_program(row[None])[0], weights)
    return comparison.result(array, solution, np.ones(1)), solution.outputs


def _in_time(
    evolution: TransientDiscretisation,
    model: Model,
    values: Values,
    inputs: Inputs | None,
    steps: int | None,
) -> _Result:
    blocks = blocks_of(model)
    if not isinstance(model, TransientModel):
        raise TypeError("model is stationary, and problem is transient. Give reduce(problem).")
    transient, clock = transient_surrogate_of(model), evolution.clock
    if (
        transient.inputs != evolution.input_names
        or replace(transient.clock, steps=clock.steps) != clock
    ):
        raise ValueError("model has other inputs, times or scheme. Give the problem it reduces.")
    comparison = _Comparison(evolution, evolution.parameter_box, blocks)
    drive = evolution.parse_inputs(values, inputs, steps)
    solution = model.solve(values, drive.by_name(transient.inputs), steps=drive.steps)
    for query, states in enumerate(frames_of(model, solution, np.array)):
        for index, (row, free, thetas) in enumerate(evolution.trajectory(drive, query)):
            comparison.add(row, free, thetas, states[index])
    weights = np.append(0, np.full(drive.steps, clock.dt))
    return comparison.result(drive.values[drive.value_indices], solution, weights), solution.outputs
