"""The public faces that need no FEniCSx: `Model`, its `Solution`, and `Blocks`."""

import math
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .online import checks
from .online.blocks import ReducedProblem, lift_thetas
from .online.evaluator import Answers
from .online.features import PolynomialFeatures
from .online.history import History
from .online.kernel import CONVERGED, ERROR, FIRST_OUTPUT, RELATIVE
from .online.queries import Values
from .online.surrogate import Piecewise, Smooth, Surrogate
from .storage import modelfile

if TYPE_CHECKING:
    from dolfinx import fem


@dataclass(frozen=True, eq=False)
class Solution:
    """The answer to a query. Everything has a leading batch axis if the query had one.

    Attributes:
        error_bound: A bound on the distance to the full-order solution, in the norm of the
            problem's inner product. Infinite where no positive coercivity bound is known.
        relative_error_bound: A bound on that distance over the full-order solution's norm.
            Infinite where that norm has no positive lower bound.
        converged: Whether the latent equation was solved. The bounds hold either way.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: The value of each output, by name.
        output_bounds: A bound on the absolute error of each output, by name.
    """

    error_bound: float | np.ndarray
    relative_error_bound: float | np.ndarray
    converged: bool | np.ndarray
    certified: bool | np.ndarray
    outputs: Mapping[str, float | np.ndarray]
    output_bounds: Mapping[str, float | np.ndarray]
    _surrogate: Surrogate = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _answers: Answers = field(repr=False)
    _batch: bool = field(repr=False)

    @cached_property
    def latent(self) -> np.ndarray:
        """The leading ``latent_dim`` of the `coefficients`."""
        latent = self._surrogate.coefficients(self._answers, self._surrogate.latent_dim)
        return latent if self._batch else latent[0]

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution less its Dirichlet lift, in the basis, shape (lifting_dim,)."""
        coefficients = self._surrogate.coefficients(self._answers, self._surrogate.lifting_dim)
        return coefficients if self._batch else coefficients[0]

    @cached_property
    def output_gradients(self) -> Mapping[str, np.ndarray]:
        """The gradient of each output with respect to the parameters, shape (S,), by name."""
        gradients = self._surrogate.gradients(self._values, self._answers)
        return gradients if self._batch else {k: g[0] for k, g in gradients.items()}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model. It comes from `reduce`, `train`, `fit_snapshots` or `load`.

    It can be pickled, for a process pool say. The copy answers queries but has no basis.
    """

    _surrogate: Surrogate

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
        return len(self._surrogate.atlas) if isinstance(self._surrogate, Piecewise) else 1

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
            values: A mapping from names to numbers or 1-D arrays, or an array of shape (S,) or
                (n, S) in the order of the parameters. With one parameter, a number is one query
                and a 1-D array is a batch. A table or a record is read by its labels.
        """
        box = self._blocks.box
        array, batch = box.parse(values)
        answers = self._surrogate.answer(array)
        if answers.outside is not None:
            warnings.warn(
                f"The query {box.describe(array[answers.outside])} is outside the range "
                f"{box.ranges}. Check `certified` and the bound of the solution.",
                stacklevel=2,
            )
        numbers = answers.numbers if batch else answers.numbers.ravel().tolist()
        names = self._blocks.outputs
        return Solution(
            numbers[ERROR],
            numbers[RELATIVE],
            numbers[CONVERGED] > 0,
            (numbers[ERROR] < math.inf) & self._rigorous,
            dict(zip(names, numbers[FIRST_OUTPUT::2])) if names else {},
            dict(zip(names, numbers[FIRST_OUTPUT + 1 :: 2])) if names else {},
            self._surrogate,
            array,
            answers,
            batch,
        )

    def reconstruct(self, solution: Solution) -> "fem.Function | list[fem.Function]":
        """The field of ``solution`` as a ``fem.Function``, with its boundary data. Collective.

        A batch gives a list of Functions.
        """
        blocks = self._blocks
        if blocks.fields is None:
            raise ValueError(
                "This model has no basis, because it was pickled or saved with basis=False. "
                "Reconstruct with the original, or with load(path, V) of a file that has one."
            )
        with blocks.fields.together():
            checks.instance("solution", solution, Solution, "model.solve")
            if not np.array_equal(
                solution._surrogate.blocks.system.galerkin, blocks.system.galerkin
            ):
                raise ValueError("solution comes from another model: reconstruct it with that one.")
            functions = [reconstruct_one(self, solution, k) for k in range(len(solution._values))]
        return functions if solution._batch else functions[0]

    def objective(self, output: str) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The function ``x -> (output, gradient)`` for ``scipy.optimize.minimize(jac=True)``."""
        checks.choice("output", output, self._blocks.outputs)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            row = self._blocks.box.parse(x, "x")[0]
            if len(row) != 1:
                raise ValueError(f"x has shape {np.shape(x)}. For a batch, use model.solve.")
            solution = self.solve(row)
            return float(np.ravel(solution.outputs[output])[0]), solution.output_gradients[output][
                0
            ]

        return value_and_gradient

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the model to a file for `load`. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        modelfile.save(self._surrogate, path, basis)

    def __repr__(self) -> str:
        surrogate = self._surrogate
        if isinstance(surrogate, Piecewise):
            patches = int(surrogate.atlas.patches[:, 0].max()) + 1
            lines = [
                f"Piecewise linear model: {self.charts} charts of dimension up to "
                f"{self.latent_dim}, lifted to {self.lifting_dim}"
                + f" in {patches} patches"
                * (patches > 1)
            ]
        elif isinstance(surrogate, Smooth) and self.latent_dim < self.lifting_dim:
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
        if self.factorizations is not None:
            lines.append(f"factorisations: {self.factorizations}")
        ranges = (f"{name} in [{a:g}, {b:g}]" for name, (a, b) in self.parameters.items())
        lines.append(f"parameters: {', '.join(ranges)}")
        if self._blocks.outputs:
            lines.append(f"outputs: {', '.join(self._blocks.outputs)}")
        coercivity, promise = self._blocks.coercivity, "rigorous"
        if coercivity.risk:
            promise += f" but for a chance of {coercivity.risk:.0e}"
        if len(coercivity.stated):
            promise += ", if the stated coercivity is right"
        lines.append(f"error bound: {promise if self._rigorous else 'an estimate'}")
        return "\n  ".join(lines)

    @cached_property
    def _blocks(self) -> ReducedProblem:
        return self._surrogate.blocks

    @cached_property
    def _rigorous(self) -> bool:
        return self._blocks.coercivity.rigorous and not self._blocks.interpolated


def reconstruct_one(model: Model, solution: Solution, k: int) -> "fem.Function":
    """The field of query ``k`` of ``solution``, from a ``model`` that has its basis. Collective."""
    blocks = model._blocks
    assert blocks.fields is not None
    thetas = lift_thetas(blocks, blocks.thetas(solution._values[k, None]))[0]
    return blocks.fields.function(np.atleast_2d(solution.coefficients)[k], thetas)


def surrogate_of(model: Model, argument: str = "model") -> Surrogate:
    """The inside of the user's ``argument``, which must be a model."""
    checks.instance(argument, model, Model, "reduce, train or load")
    return model._surrogate


class Blocks(ReducedProblem):
    """A problem projected on a basis: the result of `project`, and the input of `train`.

    Its attributes are internal.
    """

    def __repr__(self) -> str:
        return (
            f"Blocks({self.system.size} basis vectors, {self.system.terms} operator terms, "
            f"{self.system.loads} load terms, parameters {list(self.box.names)})"
        )

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the blocks to a file for `load`, so that `train` can run elsewhere. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        modelfile.save(self, path, basis)
