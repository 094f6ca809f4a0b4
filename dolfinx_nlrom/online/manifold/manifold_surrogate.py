"""The model with one manifold, ``u = V c + U X h(c)``. With no lifting X it is a linear model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..answers import QueryAnswers
from ..reduced_system import row_chunks
from ..surrogate import SpaceQueries, StationarySurrogate
from .features import PolynomialFeatures
from .latent_equation import Manifold

# The numbers that the latent solve is taken to need for a query, which `row_chunks` turns into the
# length of a chunk. A larger value gives shorter chunks: less memory, and more calls.
_WORK_PER_QUERY = 512


@dataclass(frozen=True, eq=False)
class ManifoldSurrogate(StationarySurrogate):
    """A model with one manifold, or one linear space, for the whole parameter box.

    The ``blocks`` and the ``embedding`` are those of the manifold's span. Its first vectors are the
    first ``latent_dim`` of the whole basis.

    Attributes:
        manifold: The manifold in that span, with its latent equation.
    """

    manifold: Manifold

    @property
    def latent_dim(self) -> int:
        """The number of latent coordinates."""
        return self.manifold.latent_dim

    def describe_kind(self) -> list[str]:
        """Return the lines with the dimensions and, for a manifold, its features and equation."""
        if self.latent_dim >= self.lifting_dim:
            return [f"Linear reduced model of dimension {self.latent_dim}"]
        manifold = self.manifold
        is_polynomial = isinstance(manifold.features, PolynomialFeatures)
        source = manifold.features if is_polynomial else "a custom map"
        return [
            f"Manifold model: {self.latent_dim} latent coordinates, lifted to {self.lifting_dim}",
            f"features: {manifold.lifting.shape[1]} from {source}",
            f"latent equation: {manifold.equation}",
        ]

    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at the parameter ``values`` (n, S), and bound the errors and the scalar outputs.

        The evaluator solves a linear model by itself. Otherwise the latent equation is solved
        first, and the evaluator bounds the points that this gives.
        """
        if self.manifold.is_linear:
            return self.evaluator(values)
        blocks = self.blocks
        coordinates = np.empty((len(values), blocks.system.size))
        is_converged = np.empty(len(values), dtype=bool)
        for chunk in row_chunks(len(values), _WORK_PER_QUERY, self.tuning):
            thetas = blocks.thetas.evaluate_finite(values[chunk], blocks.box.names)
            coordinates[chunk], is_converged[chunk] = self.manifold.solve(thetas)
        answers = self.evaluator(values, coordinates)
        answers.set_converged(is_converged)
        return answers

    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """Return the first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""
        if size <= self.latent_dim:
            return answers.coordinates[:, :size].copy()
        return answers.coordinates @ self.embedding[:size].T

    def query_groups(self, answers: QueryAnswers) -> Iterator[SpaceQueries]:
        """Yield all queries as one group, since there is one space."""
        yield SpaceQueries(np.arange(len(answers.coordinates)), self.blocks, self.manifold)
