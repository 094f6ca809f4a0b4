"""The reduced model."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from . import checks
from .blocks import Blocks, Fields, lift_thetas
from .features import PolynomialFeatures
from .gradients import output_gradients
from .manifold import Manifold
from .results import History, Solution
from .system import chunks


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reduced model. It comes from `reduce`, `train`, `fit_snapshots` or `load`.

    It can be pickled, for a process pool say. The copy answers queries but has no basis.

    Attributes:
        history: The course of training.
    """

    _blocks: Blocks  # In the manifold's span. Only their fields hold the whole basis.
    _manifold: Manifold
    _embedding: np.ndarray  # The manifold's span in the whole basis, shape (lifting_dim, K).
    history: History

    @property
    def latent_dim(self) -> int:
        """The number of unknowns of the online problem."""
        return self._manifold.latent_dim

    @property
    def lifting_dim(self) -> int:
        """The size of the whole basis. It equals ``latent_dim`` in a linear model."""
        return len(self._embedding)

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name and in order."""
        return self._blocks.box.ranges

    def solve(self, values: Any) -> Solution:
        """Answer one query or a batch. This needs no other rank.

        Args:
            values: A mapping from names to numbers or 1-D arrays, or an array of shape (S,) or
                (n, S) in the order of the parameters. With one parameter, a number is one query
                and a 1-D array is a batch.
        """
        box = self._blocks.box
        array, batch = box.parse(values)
        inside = None
        if batch or not all(a <= x <= b for x, (a, b) in zip(array[0].tolist(), self._ranges)):
            inside = box.contains(array)
            if inside.all():
                inside = None
            else:
                warnings.warn(
                    f"The query {box.describe(array[np.argmin(inside)])} is outside the range "
                    f"{box.ranges}. Check `certified` and the bound of the solution.",
                    stacklevel=2,
                )
        if batch:
            points, converged, bounds = self._answer_batch(array, inside)
            numbers: Any = bounds
            latent, certified = points[:, : self.latent_dim].copy(), bounds[0] < np.inf
        else:
            points, flags, bounds = self._answer(array, inside)
            numbers, converged = bounds[:, 0].tolist(), bool(flags[0])
            latent, certified = points[0, : self.latent_dim].copy(), numbers[0] < np.inf
        names = self._blocks.outputs
        return Solution(
            latent,
            numbers[0],
            numbers[1],
            converged,
            certified & self._rigorous,
            dict(zip(names, numbers[2::2])),
            dict(zip(names, numbers[3::2])),
            self,
            array,
            points,
        )

    def reconstruct(self, solution: Solution) -> Any:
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
            if not np.array_equal(solution._model._blocks.system.galerkin, blocks.system.galerkin):
                raise ValueError("solution comes from another model: reconstruct it with that one.")
            thetas = lift_thetas(blocks, blocks.thetas(solution._values))
            functions = [
                blocks.fields.function(self._embedding @ point, row)
                for point, row in zip(solution._points, thetas)
            ]
        return functions if solution.latent.ndim == 2 else functions[0]

    def objective(self, output: str) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """The function ``x -> (output, gradient)`` for ``scipy.optimize.minimize(jac=True)``."""
        checks.choice("output", output, self._blocks.outputs)

        def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
            row = self._blocks.box.parse(x, "x")[0]
            if len(row) != 1:
                raise ValueError(f"x has shape {np.shape(x)}. For a batch, use model.solve.")
            solution = self.solve(row)
            return float(solution.outputs[output][0]), solution.output_gradients[output][0]

        return value_and_gradient

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the model to a file for `load`. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        from .modelfile import save

        save(self, path, basis)

    def __repr__(self) -> str:
        manifold = self._manifold
        if self.latent_dim == self.lifting_dim:
            lines = [f"Linear reduced model of dimension {self.latent_dim}"]
        else:
            own = not isinstance(manifold.features, PolynomialFeatures)
            lines = [
                f"Manifold model: {self.latent_dim} latent coordinates, lifted to "
                f"{self.lifting_dim}",
                f"features: {manifold.lifting.shape[1]} from "
                f"{'a custom map' if own else manifold.features}",
                f"latent equation: {manifold.equation}",
            ]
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
    def _ranges(self) -> list[tuple[float, float]]:
        return list(self.parameters.values())

    @cached_property
    def _rigorous(self) -> bool:
        return self._blocks.coercivity.rigorous and not self._blocks.interpolated

    def _answer(self, values: np.ndarray, inside: np.ndarray | None) -> tuple[Any, Any, Any]:
        """Manifold points, convergence flags, and rows of bounds and of outputs with theirs."""
        blocks = self._blocks
        thetas = blocks.thetas.finite(values, blocks.box.names)
        points, converged = self._manifold.solve(thetas)
        coercivity = blocks.coercivity(values, inside)
        bounds = blocks.system.bounds(thetas, points, coercivity, blocks.boundary)
        if not blocks.outputs:
            return points, converged, np.array(bounds[:2])
        weights = blocks.system.weights(thetas, points)
        rows = list(bounds[:2])
        for output in blocks.outputs.values():
            own = output.thetas.finite(values, blocks.box.names)
            rows += output.evaluate(values, own, points, weights, coercivity, bounds)
        return points, converged, np.array(rows)

    def _answer_batch(self, values: np.ndarray, inside: np.ndarray | None) -> tuple[Any, Any, Any]:
        system, outputs = self._blocks.system, self._blocks.outputs
        points, converged = np.empty((len(values), system.size)), np.empty(len(values), dtype=bool)
        bounds = np.empty((2 + 2 * len(outputs), len(values)))
        width = max(len(s.defect) for s in [system, *(output.dual for output in outputs.values())])
        for rows in chunks(len(values), max(width, 128)):
            part = None if inside is None else inside[rows]
            points[rows], converged[rows], bounds[:, rows] = self._answer(values[rows], part)
        return points, converged, bounds

    def _gradients(self, values: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        blocks = self._blocks
        gradients = {name: np.empty(values.shape) for name in blocks.outputs}
        if not gradients or not len(values):
            return gradients
        width = max(blocks.system.size, values.shape[1]) * len(blocks.system.defect)
        for rows in chunks(len(values), width):
            found = output_gradients(blocks, self._manifold, values[rows], points[rows])
            for name, gradient in found.items():
                gradients[name][rows] = gradient
        for name, gradient in gradients.items():
            if not np.isfinite(gradient).all():
                row = values[np.argmin(np.isfinite(gradient).all(axis=1))]
                raise ValueError(
                    f"The output {name!r} has no finite gradient at {blocks.box.describe(row)}. "
                    "Keep to values where every theta is differentiable."
                )
        return gradients


def with_fields(model: Model, fields: Fields | None) -> Model:
    """``model`` with the basis ``fields``."""
    return replace(model, _blocks=replace(model._blocks, fields=fields))
