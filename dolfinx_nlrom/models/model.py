"""`Model`, the public face of every reduced model, and the package's ways to look inside one.

One stationary query goes like this:

1. `Model.solve` has the parameter box read the user's values into rows.
2. The model's surrogate answers them: see `online.surrogate`. That means evaluating the thetas,
   bounding the stability constant, finding the chart, solving the reduced system, and bounding the
   error by the residual. `online.query` defines all these steps in plain NumPy, and
   `online.evaluator` runs the compiled kernel that is tested against it. A curved manifold has
   its own solve, in `online.manifold.latent_equation`.
3. `Model.solve` calls a bound ``certified`` if it is finite and the surrogate is rigorous. It names
   the outputs, and returns a `Solution` in the shape of the user's batch.
"""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..common import checks
from ..common.text import printable
from ..common.timing import describe_seconds
from ..common.warning import warn_user
from ..online.basis_fields import BasisFields
from ..online.history import History
from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import StationarySurrogate
from ..parameters.box import Box
from ..parameters.queries import Values, as_nested_lists, in_batch_shape
from ..storage import modelfile
from .solution import Solution, batch_shape_of, field_weights

if TYPE_CHECKING:
    from dolfinx import fem


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model. It comes from `reduce`, `train`, `fit_snapshots` or `load`.

    ``print(model)`` says what kind it is, what its error bound rests on, and where the time of
    `reduce` and of the problem's construction went. The model of a transient is of a subclass,
    whose ``solve`` also takes signals.

    It can be pickled, for a process pool say. The copy answers queries but has no basis.

    Example:
        This continues the example of `reduce`.

        >>> model.parameters
        {'k': (0.1, 1.0), 'c': (0.0, 10.0)}
        >>> print(model)
        Linear reduced model of dimension ...
          parameters: k in [0.1, 1], c in [0, 10]
          outputs: mean
          stability: coercivity
          error bound: rigorous
          offline time: ... s (assembly ..., stability ..., basis ..., representation ...)
    """

    _surrogate: StationarySurrogate

    @property
    def history(self) -> History:
        """The record of training. `History` says what it holds for each kind of model."""
        return self._surrogate.history

    @property
    def latent_dim(self) -> int:
        """The number of unknowns of the online problem: with charts, those of the largest."""
        return self._surrogate.latent_dim

    @property
    def lifting_dim(self) -> int:
        """The size of the whole basis. It equals ``latent_dim`` in a linear model."""
        return self._surrogate.lifting_dim

    @property
    def charts(self) -> int:
        """The number of cells that have a space of their own. It is one unless piecewise linear."""
        return self._surrogate.chart_count

    @property
    def factorizations(self) -> int | None:
        """How many operators `reduce` factored to grow its spaces.

        A stationary model counts those of its primal and dual spaces, those of spaces that were
        abandoned for smaller cells, and the anchors of an inf-sup proof. A transient counts only
        those of its last space. The value is None if `reduce` was given a basis, or if the model
        comes from `train` or `fit_snapshots`.
        """
        return self._surrogate.factorizations

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name and in order."""
        return self._blocks.box.ranges

    def solve(self, values: Values) -> Solution:
        """Answer one query or a batch. This needs no other rank.

        A query outside the parameter ranges or the constraint is answered too, with a warning.

        Args:
            values: A mapping from names to numbers or to arrays that broadcast, or an array of
                shape (..., S) in the order of the parameters. With one parameter, a number is one
                query and a 1-D array is a batch. A table or a record is read by its labels.

        Returns:
            The outputs and the error bounds: numbers for one query, and arrays for a batch.

        Example:
            This continues the example of `reduce`.

            >>> model.solve({"k": 0.5, "c": 2}).certified
            True
            >>> sweep = model.solve({"k": [[0.1], [1]], "c": [0, 5, 10]})
            >>> sweep.outputs["mean"].shape
            (2, 3)
        """
        blocks, surrogate = self._blocks, self._surrogate
        rows, shape = blocks.box.parse(values)
        answers = surrogate.answer(rows)
        if answers.first_outside is not None:
            warn_outside(blocks.box, rows[answers.first_outside])

        error_bound, relative_error_bound, converged, scalars, bounds = answers.in_shape(shape)
        certified = (error_bound < math.inf) & self._is_rigorous
        names = self._scalar_output_names
        outputs = dict(zip(names, scalars)) if names else {}
        output_bounds = dict(zip(names, bounds)) if names else {}
        if not self._scalars_are_all_outputs:
            for name, (readings, reading_bounds) in surrogate.readings(rows, answers).items():
                outputs[name] = in_batch_shape(readings, shape)
                output_bounds[name] = in_batch_shape(reading_bounds, shape)
            outputs = blocks.join_complex_values(outputs)
            output_bounds = blocks.join_complex_bounds(output_bounds)

        return Solution(
            error_bound=error_bound,
            relative_error_bound=relative_error_bound,
            converged=converged,
            certified=certified,
            outputs=outputs,
            output_bounds=output_bounds,
            _surrogate=surrogate,
            _values=rows,
            _shape=shape,
            _answers=answers,
        )

    def reconstruct(self, solution: Solution) -> "fem.Function | list[fem.Function]":
        """Return the field of ``solution`` as a ``fem.Function``, with its boundary data.

        A batch gives lists of Functions, nested in its shape. Collective.

        Example:
            This continues the example of `reduce`.

            >>> field = model.reconstruct(model.solve({"k": 1, "c": 0}))
            >>> print(f"{field.x.array.max():.3f}")
            0.073
        """
        fields = fields_of(self)
        with fields.collective():
            functions = [fields.function(weights) for weights in field_weights_of(self, solution)]
        return as_nested_lists(functions, batch_shape_of(solution))

    def objective(self, output: str) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Return the function ``x -> (output, gradient)``, for ``scipy.optimize.minimize``.

        Args:
            output: The name of an output that is one real number.

        Example:
            This continues the example of `reduce`. The mean falls with both parameters.

            >>> from scipy.optimize import minimize
            >>> ranges = list(model.parameters.values())
            >>> best = minimize(model.objective("mean"), [0.5, 5], jac=True, bounds=ranges)
            >>> print(best.x.round(2))
            [ 1. 10.]
        """
        blocks = self._blocks
        checks.require_choice("output", output, blocks.output_names)
        if blocks.is_complex_output(output):
            raise ValueError(
                f"output {output!r} is complex. With its value s and its solution.output_gradients "
                "g, the square abs(s) ** 2 has the gradient 2 * (s.conjugate() * g).real."
            )
        if blocks.outputs[output].kind == "array":
            raise ValueError(
                f"output {output!r} is an array. Use solution.outputs and "
                "solution.output_gradients, with scipy.optimize.least_squares say."
            )

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            rows, _ = blocks.box.parse(x, "x")
            if len(rows) != 1:
                raise ValueError(f"x has shape {np.shape(x)}. For a batch, use model.solve.")
            solution = self.solve(rows)
            value = float(np.ravel(solution.outputs[output])[0])
            return value, solution.output_gradients[output][0]

        return value_and_gradient

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the model to a file for `load`, which has an example. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs, and the mesh, with
                which `plot.grid` and `plot.explore` need no FEniCSx.
        """
        modelfile.save(self._surrogate, path, basis)

    def __repr__(self) -> str:
        """Describe the kind of model, its parameters and outputs, and what its bound promises."""
        blocks = self._blocks
        lines = self._surrogate.describe_kind()
        if blocks.is_complex:
            lines.append("scalars: complex")
        if self.factorizations is not None:
            lines.append(f"factorisations: {self.factorizations}")
        ranges = [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in self.parameters.items()]
        lines.append(f"parameters: {', '.join(ranges) or 'none'}")
        if blocks.box.constraint is not None:
            lines.append(f"constraint: {blocks.box.constraint.text}")
        if blocks.outputs:
            lines.append(f"outputs: {', '.join(blocks.output_names)}")
        lines.append(f"stability: {self._surrogate.describe_stability()}")
        lines.append(f"error bound: {self._describe_bound()}")
        if self._surrogate.offline_seconds:
            lines.append(f"offline time: {describe_seconds(self._surrogate.offline_seconds)}")
        return "\n  ".join(map(printable, lines))

    def _describe_bound(self) -> str:
        """Say whether the error bound is rigorous, and what that rests on."""
        if not self._is_rigorous:
            return "an estimate"
        surrogate, probe_risk = self._surrogate, self._blocks.probe_risk
        chances = []
        if probe_risk:
            chances.append(f"{probe_risk:.0e} in each {surrogate.describe_query()}")
        if surrogate.risk:
            chances.append(f"{surrogate.risk:.0e} once for all queries")
        words = "rigorous"
        if chances:
            words += f" but for a chance of {', and of '.join(chances)}"
        if len(self._blocks.stability.stated):
            words += ", if the stated coercivity is right"
        return words

    # Every query reads the following, so they are computed once.

    @cached_property
    def _blocks(self) -> ReducedProblem:
        return self._surrogate.blocks

    @cached_property
    def _is_rigorous(self) -> bool:
        return self._surrogate.rigorous

    @cached_property
    def _scalar_output_names(self) -> list[str]:
        """The names of the outputs that `QueryAnswers` holds, in its order."""
        return [*self._blocks.duals, *self._blocks.quadratics]

    @cached_property
    def _scalars_are_all_outputs(self) -> bool:
        """Whether those are the user's outputs as they stand: all of them, real, and in order."""
        blocks = self._blocks
        return self._scalar_output_names == list(blocks.outputs) and not blocks.is_complex


def warn_outside(box: Box, row: np.ndarray) -> None:
    """Warn that the query with the parameter values ``row`` (S,) is outside ``box``."""
    warn_user(
        f"The query {box.describe_outside(row)}. Check `certified` and the bound of the solution."
    )


def with_offline_seconds(model: Model, seconds: Mapping[str, float]) -> Model:
    """Return a copy of ``model`` that knows the ``seconds`` of each step in which it was built."""
    return type(model)(replace(model._surrogate, offline_seconds=seconds))


def blocks_of(model: Model, argument: str = "model") -> ReducedProblem:
    """Return the reduced problem in ``model``. Messages call that by the name ``argument``."""
    checks.require_instance(argument, model, Model, "reduce, train or load")
    return model._blocks


def stationary_surrogate_of(model: Model, argument: str = "model") -> StationarySurrogate:
    """Return the surrogate of ``model``, the user's ``argument``, and refuse a transient one."""
    checks.require_instance(argument, model, Model, "reduce, train or load")
    if not isinstance(model._surrogate, StationarySurrogate):
        raise TypeError(f"{argument} is transient, and this needs the model of an AffineProblem.")
    return model._surrogate


def fields_of(model: Model) -> BasisFields:
    """Return the basis of the user's ``model``, and refuse a model that has none."""
    fields = blocks_of(model).fields
    if fields is None:
        raise ValueError(
            "This model has no basis, because it was pickled or saved with basis=False. "
            "For its fields, use the original, or load a file that has the basis."
        )
    return fields


def field_weights_of(model: Model, solution: Solution) -> np.ndarray:
    """Return the weights of the basis and the extensions in the user's ``solution`` of ``model``.

    There is a row for each query, as `BasisFields` takes it.
    """
    return field_weights(solution, model._blocks)
