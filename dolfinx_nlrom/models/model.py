"""The public faces that need no FEniCSx: `Model`, its `Solution`, and `Blocks`."""

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ..common import checks
from ..common.text import printable
from ..common.warning import warn_user
from ..kernels.compiled_query import CONVERGED, ERROR, FIRST_OUTPUT, RELATIVE
from ..online.evaluator import QueryAnswers
from ..online.history import History
from ..online.manifold.features import PolynomialFeatures
from ..online.reduced_problem import IMAGINARY_SUFFIX, BasisFields, ReducedProblem, extension_thetas
from ..online.surrogates import ManifoldSurrogate, PiecewiseSurrogate, StationarySurrogate
from ..parameters.queries import Values, as_nested_lists, in_batch_shape
from ..storage import modelfile

if TYPE_CHECKING:
    from dolfinx import fem

_VERDICTS = ("error_bound", "relative_error_bound", "certified", "converged")


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a query. Everything has the shape of the query's batch as its leading axes.

    Attributes:
        error_bound: A bound on the distance to the full-order solution, in the norm of the
            problem's inner product. Infinite where no positive stability bound is known.
        relative_error_bound: A bound on that distance over the full-order solution's norm.
            Infinite where that norm has no positive lower bound.
        converged: Whether the latent equation was solved. The bounds hold either way.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: The value of each output, by name. An array of sensors has one more axis.
        output_bounds: A bound on the absolute error of each output, by name.
    """

    error_bound: float | np.ndarray
    relative_error_bound: float | np.ndarray
    converged: bool | np.ndarray
    certified: bool | np.ndarray
    outputs: Mapping[str, complex | np.ndarray]
    output_bounds: Mapping[str, float | np.ndarray]
    _surrogate: StationarySurrogate = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _answers: QueryAnswers = field(repr=False)
    _shape: tuple[int, ...] = field(repr=False)

    @cached_property
    def latent(self) -> np.ndarray:
        """The leading ``latent_dim`` of the `coefficients`."""
        latent = self._surrogate.coefficients(self._answers, self._surrogate.latent_dim)
        return in_batch_shape(latent, self._shape)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution less its Dirichlet lift, in the basis, shape (lifting_dim,)."""
        coefficients = self._surrogate.coefficients(self._answers, self._surrogate.lifting_dim)
        return in_batch_shape(coefficients, self._shape)

    @cached_property
    def output_gradients(self) -> Mapping[str, np.ndarray]:
        """The gradient of each output by the parameters, shape (S,) or (m, S), by name."""
        found = self._surrogate.gradients(self._values, self._answers)
        gradients = self._surrogate.blocks.joined(found)
        return {name: in_batch_shape(gradient, self._shape) for name, gradient in gradients.items()}

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns with a row for each query, as `pandas.DataFrame` takes them.

        They are the parameters, each output with its ``NAME_bound``, and ``error_bound``,
        ``relative_error_bound``, ``certified`` and ``converged``. Sensor j of an array is
        ``NAME[j]``. A name that is taken already gets an underscore at its end.
        """
        columns = list(zip(self._surrogate.blocks.box.names, self._values.T))
        return as_columns(columns, self, self._shape)


class _Answered(Protocol):
    @property
    def outputs(self) -> Mapping[str, complex | np.ndarray]: ...

    @property
    def output_bounds(self) -> Mapping[str, float | np.ndarray]: ...


def as_columns(
    columns: list[tuple[str, np.ndarray]], found: _Answered, shape: tuple[int, ...], times: int = 1
) -> dict[str, np.ndarray]:
    """The table of these first ``columns``, and of a solution whose rows have that ``shape``. Each
    query has so many ``times``."""
    count = math.prod(shape)
    for name, value in found.outputs.items():
        places = list(np.ndindex(np.shape(value)[len(shape) :]))
        values, bounds = (
            np.reshape(part, (count, len(places))) for part in (value, found.output_bounds[name])
        )
        for j, place in enumerate(places):
            label = f"{name}[{j}]" if place else name
            columns += [(label, values[:, j]), (f"{label}_bound", bounds[:, j])]
    table: dict[str, np.ndarray] = {}
    for name, column in columns + [(n, np.repeat(getattr(found, n), times)) for n in _VERDICTS]:
        while name in table:
            name += "_"
        table[name] = np.array(column).reshape(count)
    return table


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model. It comes from `reduce`, `train`, `fit_snapshots` or `load`.

    It can be pickled, for a process pool say. The copy answers queries but has no basis.
    """

    _surrogate: StationarySurrogate

    @property
    def history(self) -> History:
        """The course of training."""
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
        return len(self._surrogate.atlas) if isinstance(self._surrogate, PiecewiseSurrogate) else 1

    @property
    def factorizations(self) -> int | None:
        """How many operators `reduce` factored to grow its spaces, or None if it grew none."""
        return self._surrogate.factorizations

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name and in order."""
        return self._blocks.box.ranges

    def solve(self, values: Values) -> Solution:
        """Answer one query or a batch. This needs no other rank.

        Args:
            values: A mapping from names to numbers or to arrays that broadcast, or an array of
                shape (..., S) in the order of the parameters. With one parameter, a number is one
                query and a 1-D array is a batch. A table or a record is read by its labels.
        """
        box = self._blocks.box
        array, shape = box.parse(values)
        answers = self._surrogate.answer(array)
        if answers.first_outside is not None:
            warn_user(
                f"The query {box.describe_outside(array[answers.first_outside])}. Check `certified` and the "
                "bound of the solution."
            )
        rows = answers.numbers
        numbers = rows.reshape(len(rows), *shape) if shape else rows.ravel().tolist()
        names = self._scalars
        outputs = dict(zip(names, numbers[FIRST_OUTPUT::2])) if names else {}
        bounds = dict(zip(names, numbers[FIRST_OUTPUT + 1 :: 2])) if names else {}
        if not self._plain:
            for name, (value, bound) in self._surrogate.readings(array, answers).items():
                outputs[name], bounds[name] = (
                    in_batch_shape(value, shape),
                    in_batch_shape(bound, shape),
                )
            outputs, bounds = self._blocks.joined(outputs), self._blocks.joined(bounds, True)
        return Solution(
            numbers[ERROR],
            numbers[RELATIVE],
            numbers[CONVERGED] > 0,
            (numbers[ERROR] < math.inf) & self._rigorous,
            outputs,
            bounds,
            self._surrogate,
            array,
            answers,
            shape,
        )

    def reconstruct(self, solution: Solution) -> "fem.Function | list[fem.Function]":
        """The field of ``solution`` as a ``fem.Function``, with its boundary data. Collective.

        A batch gives a list of Functions.
        """
        fields = fields_of(self)
        with fields.collective():
            functions = [fields.function(weights) for weights in field_weights_of(self, solution)]
        return as_nested_lists(functions, solution._shape)

    def objective(self, output: str) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The function ``x -> (output, gradient)`` for ``scipy.optimize.minimize(jac=True)``."""
        checks.require_choice("output", output, self._output_names)
        if self._blocks.is_complex and output + IMAGINARY_SUFFIX in self._blocks.outputs:
            raise ValueError(
                f"output {output!r} is complex. With its value s and its solution.output_gradients "
                "g, the square abs(s) ** 2 has the gradient 2 * (s.conjugate() * g).real."
            )
        if output in self._blocks.sensors:
            raise ValueError(
                f"output {output!r} is an array. Use solution.outputs and "
                "solution.output_gradients, with scipy.optimize.least_squares say."
            )

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            row = self._blocks.box.parse(x, "x")[0]
            if len(row) != 1:
                raise ValueError(f"x has shape {np.shape(x)}. For a batch, use model.solve.")
            solution = self.solve(row)
            gradient = solution.output_gradients[output][0]
            return float(np.ravel(solution.outputs[output])[0]), gradient

        return value_and_gradient

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the model to a file for `load`. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs, and the mesh, with
                which `plot.grid` and `plot.explore` need no FEniCSx.
        """
        modelfile.save(self._surrogate, path, basis)

    def __repr__(self) -> str:
        surrogate = self._surrogate
        if isinstance(surrogate, PiecewiseSurrogate):
            patches = int(surrogate.atlas.patches[:, 0].max()) + 1
            lines = [
                f"Piecewise linear model: {self.charts} charts of dimension up to "
                f"{self.latent_dim}, lifted to {self.lifting_dim}"
                + f" in {patches} patches"
                * (patches > 1)
            ]
        elif isinstance(surrogate, ManifoldSurrogate) and self.latent_dim < self.lifting_dim:
            manifold = surrogate.manifold
            own = not isinstance(manifold.features, PolynomialFeatures)
            lines = [
                f"Manifold model: {self.latent_dim} latent coordinates, lifted to "
                f"{self.lifting_dim}",
                f"features: {manifold.lifting.shape[1]} from "
                f"{'a custom map' if own else manifold.features}",
                f"latent equation: {manifold.equation}",
            ]
        else:
            lines = [f"Linear reduced model of dimension {self.latent_dim}"]
        lines += ["scalars: complex"] * self._blocks.is_complex
        bound = self._blocks.stability
        stability = f"inf-sup, {bound.derivation}" if bound.is_inf_sup else "coercivity"
        return described(self, lines, self._output_names, stability)

    @cached_property
    def _blocks(self) -> ReducedProblem:
        return self._surrogate.blocks

    @cached_property
    def _output_names(self) -> list[str]:
        return list(self._blocks.joined(dict.fromkeys(self._blocks.outputs, 0.0)))

    @cached_property
    def _scalars(self) -> list[str]:
        """The outputs that the kernel gives, in its order."""
        return [*self._blocks.duals, *self._blocks.quadratics]

    @cached_property
    def _plain(self) -> bool:
        return self._scalars == list(self._blocks.outputs) and not self._blocks.is_complex

    @cached_property
    def _rigorous(self) -> bool:
        return self._surrogate.rigorous


def described(
    model: Model, lines: list[str], outputs: list[str], stability: str, risk: float = 0.0
) -> str:
    """The description of ``model``: the ``lines`` of its kind, and then those that all kinds have.

    ``risk`` is the chance that a proof failed, beyond that of the model's coercivity bound.
    """
    if model.factorizations is not None:
        lines.append(f"factorisations: {model.factorizations}")
    ranges = (f"{name} in [{a:g}, {b:g}]" for name, (a, b) in model.parameters.items())
    lines.append(f"parameters: {', '.join(ranges) or 'none'}")
    if constraint := model._blocks.box.constraint:
        lines.append(f"constraint: {constraint.text}")
    if outputs:
        lines.append(f"outputs: {', '.join(outputs)}")
    coercivity, promise = model._blocks.stability, "rigorous"
    lines.append(f"stability: {stability}")
    if risk := risk + coercivity.risk:
        promise += f" but for a chance of {risk:.0e}"
    if len(coercivity.stated):
        promise += ", if the stated coercivity is right"
    lines.append(f"error bound: {promise if model._rigorous else 'an estimate'}")
    return "\n  ".join(map(printable, lines))


def fields_of(model: Model) -> BasisFields:
    """The basis of the user's ``model``."""
    fields = blocks_of(model).fields
    if fields is None:
        raise ValueError(
            "This model has no basis, because it was pickled or saved with basis=False. "
            "For its fields, use the original, or load a file that has the basis."
        )
    return fields


def field_weights_of(model: Model, solution: Solution) -> np.ndarray:
    """The weights (n, K + G) of the basis vectors and the lifts in the user's ``solution``."""
    blocks, surrogate = model._blocks, model._surrogate
    checks.require_instance("solution", solution, Solution, "model.solve")
    check_origin(solution._surrogate.blocks, blocks)
    coefficients = solution.coefficients.reshape(len(solution._values), surrogate.lifting_dim)
    return np.hstack([coefficients, extension_thetas(blocks, blocks.thetas(solution._values))])


def check_origin(theirs: ReducedProblem, ours: ReducedProblem) -> None:
    """Refuse a solution of ``theirs``, unless that is ``ours``."""
    if not np.array_equal(theirs.system.galerkin, ours.system.galerkin):
        raise ValueError("solution comes from another model: give it with that one.")


def blocks_of(model: Model, argument: str = "model") -> ReducedProblem:
    """Those of the user's ``argument``, which must be a model."""
    checks.require_instance(argument, model, Model, "reduce, train or load")
    return model._blocks


def stationary_surrogate_of(model: Model, argument: str = "model") -> StationarySurrogate:
    """The inside of the user's ``argument``, which must be a stationary model."""
    checks.require_instance(argument, model, Model, "reduce, train or load")
    if not isinstance(model._surrogate, StationarySurrogate):
        raise TypeError(f"{argument} is transient, and this needs the model of an AffineProblem.")
    return model._surrogate


class Blocks(ReducedProblem):
    """A problem projected on a basis: the result of `project`, and the input of `train`.

    Its attributes are internal.
    """

    def __repr__(self) -> str:
        return (
            f"Blocks({self.system.size} basis vectors, {self.system.term_count} operator terms, "
            f"{self.system.load_count} load terms, parameters {list(self.box.names)})"
        )

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the blocks to a file for `load`, so that `train` can run elsewhere. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        modelfile.save(self, path, basis)
