"""`validate`: a model beside full-order solves."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online import checks
from ..online.blocks import lift_thetas
from ..online.model import Model
from .fields import free_basis
from .parallel import agreed, stage, summed
from .problem import AffineProblem, check_problem


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """True errors beside their bounds. Every array has an entry for each parameter value.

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
        return ratio(self.error, self.norm, 0.0)

    @property
    def effectivity(self) -> np.ndarray:
        """``error_bound / error``, or one where both are zero."""
        return ratio(self.error_bound, self.error, 1.0)

    def __repr__(self) -> str:
        if not len(self.error):
            return "Validation at no parameter value"
        return (
            f"Validation at {len(self.error)} parameter values, {self.certified.sum()} certified\n"
            f"  relative error: at most {self.relative_error.max():.2e}\n"
            f"  bound / error: {self.effectivity.min():.3g} to {self.effectivity.max():.3g}"
        )


def ratio(top: np.ndarray, bottom: np.ndarray, both_zero: float) -> np.ndarray:
    """``top / bottom`` without NaN."""
    return np.divide(top, bottom, out=np.where(top > 0, np.inf, both_zero), where=bottom > 0)


def validate(problem: AffineProblem, model: Model, values: Any) -> Validation:
    """Solve ``problem`` in full at ``values``, and measure the errors of ``model``. Collective."""
    comm = check_problem(problem)
    with stage(comm):
        return _measure(problem, model, values)


def _measure(problem: AffineProblem, model: Model, values: Any) -> Validation:
    comm = problem._comm
    with agreed(comm):
        checks.instance("model", model, Model, "reduce, train or load")
        fields: Any = model._blocks.fields
        basis = free_basis(model._blocks, problem._box, problem._dofs, "model")
    array, _ = problem._parse(values, "values")
    solution = model.solve(array)
    dofs, lifts, product = problem._dofs, problem._lifts, problem._product
    names = [name for name in solution.outputs if name in problem._outputs]
    own_thetas = lift_thetas(model._blocks, model._blocks.thetas(array))
    rows = np.empty((3 + len(names), len(array)))
    with stage(comm):
        for k, free in enumerate(problem._solutions(array)):
            thetas = lifts.program(array[k, None])[0]
            reduced = fields.function(solution.coefficients[k], own_thetas[k])
            error = free + lifts.free @ thetas - reduced.x.array[dofs.free]
            rest = error - basis @ product.gram(basis, error[:, None])[:, 0]
            rows[:3, k] = lifts.norm(free, thetas), *product.norms(np.stack([error, rest], axis=1))
            for i, name in enumerate(names, 3):
                form = problem._outputs[name].as_written(array[k])
                exact = (
                    0.0
                    if form is None
                    else summed(comm, form.free @ free) + lifts.value(form) @ thetas
                )
                rows[i, k] = abs(exact - solution.outputs[name][k])
    if (solution.certified & (rows[1] > solution.error_bound + 1e-8 * rows[0])).any():
        warnings.warn(
            "A certified bound is below the true error. Check that model was built from this "
            "problem, and that a stated coercivity is right.",
            stacklevel=3,
        )
    return Validation(
        dict(zip(problem._box.names, array.T)),
        rows[0],
        rows[1],
        solution.error_bound,
        rows[2],
        solution.certified,
        dict(zip(names, rows[3:])),
        {name: solution.output_bounds[name] for name in names},
    )
