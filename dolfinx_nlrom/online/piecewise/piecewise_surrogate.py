"""The piecewise linear model, which answers a query in the chart of the cell that it lies in.

There are three levels of coordinates. A query is solved in those of its chart. The chart's
``lifting`` maps them to the basis of its patch, and the patch's columns of the ``embedding`` map
those to the whole basis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..answers import QueryAnswers
from ..evaluator import Evaluator
from ..manifold.latent_equation import linear_manifold
from ..surrogate import SpaceQueries, StationarySurrogate
from .atlas import Atlas, Chart


@dataclass(frozen=True, eq=False)
class PiecewiseSurrogate(StationarySurrogate):
    """A small linear space for each cell of the parameter box.

    The ``blocks`` are the problem of the largest chart, and supply what all charts share. The
    ``embedding`` has the bases of the patches side by side.

    Attributes:
        atlas: The tree of cells, and the tables of every chart.
    """

    atlas: Atlas

    @property
    def latent_dim(self) -> int:
        """The size of the largest chart."""
        return min(self.atlas.largest_size, self.lifting_dim)

    @property
    def chart_count(self) -> int:
        """The number of cells."""
        return len(self.atlas)

    def describe_kind(self) -> list[str]:
        """Return the line with the numbers of charts, of unknowns and of patches."""
        line = (
            f"Piecewise linear model: {self.chart_count} charts of dimension up to "
            f"{self.latent_dim}, lifted to {self.lifting_dim}"
        )
        patch_count = len(self._patch_columns)
        if patch_count > 1:
            line += f" in {patch_count} patches"
        return [line]

    @cached_property
    def evaluator(self) -> Evaluator:
        """All charts, laid out for the compiled kernel."""
        return Evaluator(self.blocks, self.atlas, tuning=self.tuning)

    def answer(self, values: np.ndarray) -> QueryAnswers:
        """Solve at the parameter ``values`` (n, S), each in its chart, and bound the errors."""
        return self.evaluator(values)

    def coefficients(self, answers: QueryAnswers, size: int) -> np.ndarray:
        """Return the first ``size`` coefficients (n, size) of ``answers`` in the whole basis."""
        coefficients = np.empty((len(answers.coordinates), size))
        for queries, chart in self._queries_by_chart(answers):
            basis = self.embedding[:size, self._patch_columns[chart.patch]] @ chart.lifting
            coefficients[queries] = answers.coordinates[queries, : basis.shape[1]] @ basis.T
        return coefficients

    def query_groups(self, answers: QueryAnswers) -> Iterator[SpaceQueries]:
        """Yield a group for each chart that has answered a query."""
        for queries, chart in self._queries_by_chart(answers):
            yield SpaceQueries(queries, chart.blocks, linear_manifold(chart.blocks.system))

    def _queries_by_chart(self, answers: QueryAnswers) -> Iterator[tuple[np.ndarray, Chart]]:
        """Yield the numbers of the queries that each chart has answered, and that chart."""
        charts = answers.charts
        order = np.argsort(charts, kind="stable")
        used_charts, starts = np.unique(charts[order], return_index=True)
        for index, queries in zip(used_charts, np.split(order, starts[1:])):
            yield queries, self.atlas.chart(index, self.blocks, self._system_starts)

    @cached_property
    def _system_starts(self) -> np.ndarray:
        return self.atlas.system_starts(self.blocks)

    @cached_property
    def _patch_columns(self) -> list[slice]:
        """The columns of the embedding that belong to each patch."""
        sizes = np.unique(self.atlas.patches, axis=0)[:, 1]
        return [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes))]
