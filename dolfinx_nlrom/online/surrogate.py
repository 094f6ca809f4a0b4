"""A reduced model as plain data: what training makes, a file holds, and `Model` asks."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .blocks import Fields, ReducedProblem
from .gradients import output_gradients
from .history import History
from .manifold import Manifold
from .system import chunks

# The rows of `Answers.numbers`. Each output then has its value and its bound.
ERROR, RELATIVE, FIRST_OUTPUT = range(3)


class Answers(NamedTuple):
    """The manifold ``points`` (n, K), whether each ``converged``, and ``numbers`` (rows, n)."""

    points: np.ndarray
    converged: np.ndarray
    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A manifold in the basis of a reduced problem.

    Attributes:
        blocks: The problem in the manifold's span. Only its fields hold the whole basis.
        manifold: The manifold, and the latent equation.
        embedding: The manifold's span in the whole basis, shape (lifting_dim, K).
        history: The course of training.
    """

    blocks: ReducedProblem
    manifold: Manifold
    embedding: np.ndarray
    history: History

    @property
    def latent_dim(self) -> int:
        """The number of unknowns of the online problem."""
        return self.manifold.latent_dim

    @property
    def lifting_dim(self) -> int:
        """The size of the whole basis."""
        return len(self.embedding)

    def with_fields(self, fields: Fields | None) -> "Surrogate":
        """The same with the basis ``fields``."""
        return replace(self, blocks=replace(self.blocks, fields=fields))

    def answer(self, values: np.ndarray, inside: np.ndarray | None = None) -> Answers:
        """Solve at ``values`` (n, S). ``inside`` marks the box, if some lie outside it."""
        if len(values) == 1:
            return self._answer(values, inside)
        system, outputs = self.blocks.system, self.blocks.outputs
        points, converged = np.empty((len(values), system.size)), np.empty(len(values), dtype=bool)
        numbers = np.empty((FIRST_OUTPUT + 2 * len(outputs), len(values)))
        width = max(len(s.defect) for s in [system, *(output.dual for output in outputs.values())])
        for rows in chunks(len(values), max(width, 128)):
            part = None if inside is None else inside[rows]
            points[rows], converged[rows], numbers[:, rows] = self._answer(values[rows], part)
        return Answers(points, converged, numbers)

    def _answer(self, values: np.ndarray, inside: np.ndarray | None) -> Answers:
        blocks = self.blocks
        thetas = blocks.thetas.finite(values, blocks.box.names)
        points, converged = self.manifold.solve(thetas)
        coercivity = blocks.coercivity(values, inside)
        bounds = blocks.system.bounds(thetas, points, coercivity, blocks.boundary)
        rows = [bounds.error, bounds.relative]
        if blocks.outputs:
            weights = blocks.system.weights(thetas, points)
            for output in blocks.outputs.values():
                own = output.thetas.finite(values, blocks.box.names)
                rows += output.evaluate(values, own, points, weights, coercivity, bounds)
        return Answers(points, converged, np.array(rows))

    def gradients(self, values: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        """The gradient (n, S) of each output at ``values``, whose answers were ``points``."""
        blocks = self.blocks
        gradients = {name: np.empty(values.shape) for name in blocks.outputs}
        if not gradients or not len(values):
            return gradients
        width = max(blocks.system.size, values.shape[1]) * len(blocks.system.defect)
        for rows in chunks(len(values), width):
            found = output_gradients(blocks, self.manifold, values[rows], points[rows])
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
