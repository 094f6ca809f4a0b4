"""`validate`: a model beside full-order solves."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..model import Model, surrogate_of, weights_of
from ..online.queries import Values
from .discrete.parallel import stage
from .problem import AffineProblem, discretisation_of
from .spaces.fields import free_basis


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


def validate(problem: AffineProblem, model: Model, values: Values) -> Validation:
    """Solve ``problem`` in full at ``values``, and measure the errors of ``model``. Collective."""
    discrete = discretisation_of(problem)
    dofs, lifts, product = discrete.dofs, discrete.lifts, discrete.product
    with stage(discrete.comm):
        blocks = surrogate_of(model).blocks
        basis = free_basis(blocks, discrete.box, dofs, "model")
        assert blocks.fields is not None
        array, _ = discrete.parse(values, "values")
        solution = model.solve(array)
        norm, error, best = np.empty((3, len(array)))
        weights, found = weights_of(model, solution), solution.outputs
        misses = {
            name: np.empty(np.shape(found[name])) for name in found if name in discrete.outputs
        }
        for k, free in enumerate(discrete.solutions(array)):
            thetas = lifts.program(array[k, None])[0]
            reduced = dofs.space.rows_of(blocks.fields.function(weights[k]).x.array)[dofs.free]
            miss = (free + lifts.free @ thetas - reduced)[:, None]
            rest = miss - basis @ product.gram(basis, miss)
            norm[k], (error[k], best[k]) = (
                lifts.norm(free, thetas),
                product.norms(np.hstack([miss, rest])),
            )
            true = blocks.joined(
                {n: o.at(array[k], free, lifts) for n, o in discrete.outputs.items()}
            )
            for name, column in misses.items():
                column[k] = abs(true[name] - np.asarray(found[name])[k])
    bound, certified = np.asarray(solution.error_bound), np.asarray(solution.certified)
    if (certified & (error > bound + 1e-8 * norm)).any():
        warnings.warn(
            "A certified bound is below the true error. Check that model was built from this "
            "problem, and that a stated coercivity is right.",
            stacklevel=2,
        )
    bounds = {name: np.asarray(solution.output_bounds[name]) for name in misses}
    parameters = dict(zip(discrete.box.names, array.T))
    return Validation(parameters, norm, error, bound, best, certified, misses, bounds)
