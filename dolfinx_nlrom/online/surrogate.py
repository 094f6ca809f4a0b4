"""What every reduced model is as plain data: training makes it, a file holds it, `Model` asks it.

    Surrogate
        StationarySurrogate
            ManifoldSurrogate     manifold/manifold_surrogate.py, which includes the linear model
            PiecewiseSurrogate    piecewise/piecewise_surrogate.py
        TransientSurrogate        transient/transient_surrogate.py

Letters in shapes: n queries, S parameters, K columns of the embedding, m sensors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .answers import QueryAnswers, SensorReadings
from .basis_fields import BasisFields
from .evaluator import Evaluator
from .gradients import no_finite_gradient, output_gradients
from .history import History
from .manifold.latent_equation import Manifold
from .reduced_problem import ReducedProblem
from .reduced_system import row_chunks
from .tuning import DEFAULT_ONLINE_TUNING, OnlineTuning


@dataclass(frozen=True, eq=False)
class Surrogate(ABC):
    """The data that every kind of model has.

    Attributes:
        blocks: The problem in a small space. Only its ``fields`` hold the whole basis.
        embedding: The vectors of the model's small spaces as columns, in the coordinates of the
            whole basis. Shape (lifting_dim, K).
        history: The record of training.
        factorizations: How many operators were factored to build it, or None if that is not known.
        offline_seconds: The time of each step in which it was built, or None if that is not known.
    """

    blocks: ReducedProblem
    embedding: np.ndarray
    history: History
    factorizations: int | None = field(default=None, kw_only=True)
    offline_seconds: Mapping[str, float] | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def latent_dim(self) -> int:
        """The number of unknowns of the online problem."""

    @property
    def lifting_dim(self) -> int:
        """The size of the whole basis."""
        return len(self.embedding)

    @property
    def chart_count(self) -> int:
        """The number of cells of the parameter box that have a space of their own."""
        return 1

    @property
    def rigorous(self) -> bool:
        """Whether a finite error bound is proved, and not only an estimate."""
        return self.blocks.stability.rigorous and not self.blocks.interpolated

    @property
    def risk(self) -> float:
        """The chance that a proof from random vectors, on which the bound rests, has failed."""
        return self.blocks.stability.risk

    @abstractmethod
    def describe_kind(self) -> list[str]:
        """Return the first lines of the model's description: its kind and its sizes."""

    def describe_stability(self) -> str:
        """Return words for the stability constant that the error bound divides by."""
        stability = self.blocks.stability
        return f"inf-sup, {stability.derivation}" if stability.is_inf_sup else "coercivity"

    def describe_query(self) -> str:
        """Return words for one query, as far as the ``probe_risk`` of the blocks covers it."""
        return "query"

    def with_fields(self, fields: BasisFields | None) -> Self:
        """Return a copy whose whole basis is ``fields``."""
        return replace(self, blocks=replace(self.blocks, fields=fields))

    def __getstate__(self) -> dict[str, object]:
        # Cached properties are left out of a pickle, and are made again on first use.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


class SpaceQueries(NamedTuple):
    """The queries of a batch that were answered in one and the same small space.

    Attributes:
        queries: Their numbers in the batch.
        blocks: The problem in that space.
        manifold: The latent equation that was solved in it.
    """

    queries: np.ndarray
    blocks: ReducedProblem
    manifold: Manifold


@dataclass(frozen=True, eq=False)
class StationarySurrogate(Surrogate):
    """The model of an `AffineProblem`.

    `answer` does the work of a query. The other methods derive more from its result, on demand.

    Attributes:
        tuning: How a large batch is shared out. A model file does not hold this.
    """

    tuning: OnlineTuning = field(default=DEFAULT_ONLINE_TUNING, kw_only=True)

    @abstractmethod
    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at the parameter ``values`` (n, S), and bound the errors and the scalar outputs."""

    @abstractmethod
    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """Return the first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""

    @abstractmethod
    def query_groups(self, answers: QueryAnswers) -> Iterator[SpaceQueries]:
        """Yield the queries of ``answers`` in groups that share a small space."""

    @cached_property
    def evaluator(self) -> Evaluator:
        """The model laid out for the compiled kernel."""
        return Evaluator(self.blocks, tuning=self.tuning)

    def readings(self, values: np.ndarray, answers: QueryAnswers) -> SensorReadings:
        """Return the values and bounds of each array of sensors, for ``answers`` at ``values``."""
        return self.evaluator.readings(values, answers)

    def gradients(self, values: np.ndarray, answers: QueryAnswers) -> dict[str, np.ndarray]:
        """Return the gradient (n, S) or (n, m, S) of each output, for ``answers`` at ``values``.

        Raises:
            ValueError: A gradient is not finite.
        """
        query_count, parameter_count = values.shape
        gradients = {
            name: np.empty((query_count, *output.value_shape, parameter_count))
            for name, output in self.blocks.outputs.items()
        }
        if not gradients or not query_count:
            return gradients

        for group in self.query_groups(answers):
            system = group.blocks.system
            work_per_query = max(system.size, parameter_count) * len(system.defects)
            for chunk in row_chunks(len(group.queries), work_per_query, self.tuning):
                queries = group.queries[chunk]
                coordinates = answers.coordinates[queries, : system.size]
                parts = output_gradients(group.blocks, group.manifold, values[queries], coordinates)
                for name, part in parts.items():
                    gradients[name][queries] = part

        for name, gradient in gradients.items():
            is_finite = np.isfinite(gradient).reshape(query_count, -1).all(axis=1)
            if not is_finite.all():
                raise no_finite_gradient(name, self.blocks.box, values[is_finite.argmin()])
        return gradients
