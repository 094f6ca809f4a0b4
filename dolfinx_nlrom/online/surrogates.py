"""Reduced models as plain data: what training makes, a file holds, and `Model` asks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..kernels.compiled_query import CHART, CONVERGED
from .evaluator import Evaluator, QueryAnswers, SensorReadings
from .gradients import output_gradients
from .history import History
from .manifold.latent_equation import Manifold, linear_manifold
from .piecewise.atlas import Atlas, Chart
from .reduced_problem import BasisFields, ReducedProblem
from .reduced_system import row_chunks


@dataclass(frozen=True, eq=False)
class Surrogate(ABC):
    """What all models have.

    Attributes:
        blocks: The problem in a small space. Only its fields hold the whole basis.
        embedding: Small bases in the whole one, shape (lifting_dim, K).
        history: The course of training.
        factorizations: How many operators were factored for it, if that is known.
    """

    blocks: ReducedProblem
    embedding: np.ndarray
    history: History
    factorizations: int | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def latent_dim(self) -> int:
        """The number of unknowns of the online problem."""

    @property
    def lifting_dim(self) -> int:
        """The size of the whole basis."""
        return len(self.embedding)

    @property
    def rigorous(self) -> bool:
        """Whether a finite bound is more than an estimate."""
        return self.blocks.stability.rigorous and not self.blocks.interpolated

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def with_fields(self, fields: BasisFields | None) -> Self:
        """The same with the basis ``fields``."""
        return replace(self, blocks=replace(self.blocks, fields=fields))


@dataclass(frozen=True, eq=False)
class StationarySurrogate(Surrogate):
    """What all stationary models have."""

    @abstractmethod
    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at ``values`` (n, S)."""

    @abstractmethod
    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """The first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""

    @abstractmethod
    def _groups(
        self, answers: QueryAnswers
    ) -> Iterator[tuple[np.ndarray, ReducedProblem, Manifold]]:
        """The queries that share a space, with its problem and its latent equation."""

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.blocks)

    def readings(self, values: np.ndarray, answers: QueryAnswers) -> SensorReadings:
        """Those of each array of sensors at ``values`` (n, S), which gave ``answers``."""
        return self._evaluator.readings(values, answers)

    def gradients(self, values: np.ndarray, answers: QueryAnswers) -> dict[str, np.ndarray]:
        """The gradient (n, S) or (n, m, S) of each output at ``values``, which gave ``answers``."""
        widths = {name: output.gains.shape[2:] for name, output in self.blocks.sensors.items()}
        gradients = {
            name: np.empty((len(values), *widths.get(name, ()), values.shape[1]))
            for name in self.blocks.outputs
        }
        if not gradients or not len(values):
            return gradients
        for group, blocks, manifold in self._groups(answers):
            size = blocks.system.size
            for part in row_chunks(
                len(group), max(size, values.shape[1]) * len(blocks.system.defects)
            ):
                rows = group[part]
                found = output_gradients(
                    blocks, manifold, values[rows], answers.coordinates[rows, :size]
                )
                for name, gradient in found.items():
                    gradients[name][rows] = gradient
        for name, gradient in gradients.items():
            if not np.isfinite(gradient).all():
                row = values[np.argmin(np.isfinite(gradient).reshape(len(values), -1).all(axis=1))]
                raise ValueError(
                    f"The output {name!r} has no finite gradient at "
                    f"{self.blocks.box.describe(row)}. Keep to values where every theta is "
                    "differentiable."
                )
        return gradients


@dataclass(frozen=True, eq=False)
class ManifoldSurrogate(StationarySurrogate):
    """One ``manifold``, or one linear space. ``blocks`` and ``embedding`` are those of its span."""

    manifold: Manifold

    @property
    def latent_dim(self) -> int:
        """The number of latent coordinates."""
        return self.manifold.latent_dim

    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at ``values`` (n, S). The kernel solves a linear model, and bounds any other."""
        blocks, manifold = self.blocks, self.manifold
        if manifold.is_linear:
            return self._evaluator(values)
        points, converged = np.empty((len(values), blocks.system.size)), np.empty(len(values))
        for rows in row_chunks(len(values), 512):
            thetas = blocks.thetas.evaluate_finite(values[rows], blocks.box.names)
            points[rows], converged[rows] = manifold.solve(thetas)
        answers = self._evaluator(values, points)
        answers.numbers[CONVERGED] = converged
        return answers

    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """The first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""
        if size <= self.latent_dim:
            return answers.coordinates[:, :size].copy()
        return answers.coordinates @ self.embedding[:size].T

    def _groups(
        self, answers: QueryAnswers
    ) -> Iterator[tuple[np.ndarray, ReducedProblem, Manifold]]:
        yield np.arange(len(answers.coordinates)), self.blocks, self.manifold


@dataclass(frozen=True, eq=False)
class PiecewiseSurrogate(StationarySurrogate):
    """The charts of ``atlas``.

    ``blocks`` is the largest chart's problem, and ``embedding`` has the patches side by side.
    """

    atlas: Atlas

    @property
    def latent_dim(self) -> int:
        """The size of the largest chart."""
        return min(self.atlas.largest_size, self.lifting_dim)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.blocks, self.atlas)

    @cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each system starts in the tables, and each patch in the embedding."""
        sizes = np.unique(self.atlas.patches, axis=0)[:, 1]
        return self.atlas.system_starts(self.blocks), np.concatenate([[0], np.cumsum(sizes)])

    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at ``values`` (n, S)."""
        return self._evaluator(values)

    def _charts(self, answers: QueryAnswers) -> Iterator[tuple[np.ndarray, Chart]]:
        numbers = answers.numbers[CHART].astype(np.int64)
        order = np.argsort(numbers, kind="stable")
        used, firsts = np.unique(numbers[order], return_index=True)
        for j, rows in zip(used, np.split(order, firsts[1:])):
            yield rows, self.atlas.chart(j, self.blocks, self._starts[0])

    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """The first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""
        found, ends = np.empty((len(answers.coordinates), size)), self._starts[1]
        for rows, chart in self._charts(answers):
            basis = self.embedding[:size, ends[chart.patch] : ends[chart.patch + 1]] @ chart.lifting
            found[rows] = answers.coordinates[rows, : basis.shape[1]] @ basis.T
        return found

    def _groups(
        self, answers: QueryAnswers
    ) -> Iterator[tuple[np.ndarray, ReducedProblem, Manifold]]:
        return (
            (rows, c.blocks, linear_manifold(c.blocks.system)) for rows, c in self._charts(answers)
        )
