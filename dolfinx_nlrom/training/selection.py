"""The interface of representation.py that reduction.py uses."""

from collections.abc import Callable

import numpy as np

from ..online.manifold.features import FeatureMap
from ..online.reduced_problem import ReducedProblem
from ..online.surrogates import StationarySurrogate
from . import representation
from .enrichment import Assessment
from .representation import ModelRequest, RepresentationTask, choose_representation
from .tuning import TrainingTuning


def lifting_may_help(solutions: Assessment, rtol: float) -> bool:
    """See `representation.lifting_may_help`."""
    return representation.lifting_may_help(solutions, rtol, TrainingTuning())


class Selection:
    """See `choose_representation`."""

    def __init__(
        self,
        blocks: ReducedProblem,
        values: np.ndarray,
        draw: Callable[[], np.ndarray],
        rtol: float,
        reached: float | None,
    ) -> None:
        self._task = RepresentationTask(blocks, values, draw, rtol, reached, TrainingTuning())
        self.notes: list[str] = []

    def fastest(self, budget: float, rng: np.random.Generator) -> tuple[StationarySurrogate, float]:
        """Charts or one linear space."""
        return choose_representation(self._task, ModelRequest(), budget, rng)[:2]

    def best(
        self, linear: bool, latent_dim: int | None, features: FeatureMap | None
    ) -> tuple[StationarySurrogate, float]:
        """The model that these arguments ask for."""
        request = ModelRequest(linear, latent_dim, features)
        result = choose_representation(self._task, request, 0, np.random.default_rng(0))
        self.notes = list(result.notes)
        return result[:2]
