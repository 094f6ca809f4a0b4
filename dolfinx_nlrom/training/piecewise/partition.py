"""Cuts a box into cells, each with a chart, for as long as that makes queries quicker."""

import heapq
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...online.evaluator import query_cost
from ...online.history import History
from ...online.piecewise.atlas import Atlas, Chart
from ...online.reduced_problem import ReducedProblem
from ...online.surrogates import PiecewiseSurrogate
from ...parameters import sampling
from ...parameters.box import Box
from ...parameters.cell_tree import ROOT, CellTree
from ...parameters.cuts import Cut, best_cut
from .chart import Fit, Local, chart_of, localised, passes

MOST_CHARTS = 8192
# A cut has to promise this share of the cost of a query, or less.
_WORTHWHILE = 0.9
# Cells are not cut further than this, where their ends still differ in eight digits.
_DEEPEST = 27


class Charted(NamedTuple):
    """The ``charts`` of the cells of ``tree``, and the ``sweeps`` (charts, SWEEPS, 3) of each."""

    tree: CellTree
    charts: list[Chart]
    sweeps: np.ndarray

    @classmethod
    def joined(cls, cut: Cut, below: "Charted", above: "Charted") -> "Charted":
        """Those of the two sides of ``cut``."""
        tree = CellTree({ROOT: cut})
        tree.graft((0,), below.tree)
        tree.graft((1,), above.tree)
        return cls(tree, below.charts + above.charts, np.vstack([below.sweeps, above.sweeps]))

    def model(self, embedding: np.ndarray) -> PiecewiseSurrogate:
        """The model whose patches have the bases ``embedding``, side by side."""
        objective, *changes = self.sweeps.transpose(2, 0, 1)
        history = History(objective.mean(axis=0), *(change.max(axis=0) for change in changes))
        largest = max(self.charts, key=lambda chart: chart.blocks.system.size)
        return PiecewiseSurrogate(
            largest.blocks, embedding, history, Atlas.of(self.tree.packed(), self.charts)
        )


@dataclass(eq=False)
class _Cell:
    box: Box
    depth: int
    fits: list[Fit]
    cut: Cut | None = None
    halves: list["_Cell"] = field(default_factory=list)

    @property
    def sizes(self) -> list[int]:
        return [fit.size for fit in self.fits]


def _sample_count(blocks: ReducedProblem) -> int:
    return max(
        48 * min(len(blocks.box.names), 6), 4 * max(system.size for system in blocks.systems)
    )


def _cell_cost(blocks: ReducedProblem, sizes: list[int]) -> float:
    """Nanoseconds to fit and train a cell that has spaces of these ``sizes``."""
    queries = _sample_count(blocks) * (3 * query_cost(blocks) + 12 * query_cost(blocks, sizes))
    shares = [size / system.size for size, system in zip(sizes, blocks.systems)]
    factors = [
        s.residual_factor.size * len(s.defects) * share**2
        for s, share in zip(blocks.systems, shares)
    ]
    return 4e6 * len(sizes) + queries + sum(factors)


def is_affordable(blocks: ReducedProblem, budget: float) -> bool:
    """Whether ``budget`` nanoseconds pay for a few cells."""
    return 3 * _cell_cost(blocks, [system.size for system in blocks.systems]) < budget


class Partition:
    """The cells of ``box`` for the problem ``blocks``, which serves that box to ``rtol``.

    Args:
        blocks: The problem on a patch's basis.
        box: The patch's part of the parameter box.
        rtol: The relative bound to meet.
        rng: Draws the samples.
        extra: Further samples (m, S) on which the charts are checked.
    """

    def __init__(
        self,
        blocks: ReducedProblem,
        box: Box,
        rtol: float,
        rng: np.random.Generator,
        extra: np.ndarray,
    ) -> None:
        self.blocks, self.rtol, self._extra = blocks, rtol, extra
        count = _sample_count(blocks)
        # Each cell gets the same designs, scaled to itself: one to fit, and others to check.
        self._designs = [sampling.draw_design(len(box.names), count * k, rng) for k in (1, 2, 2)]
        self._root = self._cell(box, 0, [system.size for system in blocks.systems])

    def _cell(self, box: Box, depth: int, guesses: list[int]) -> _Cell:
        systems = localised(self.blocks, sampling.place_design(self._designs[0], box), self.rtol)
        return _Cell(box, depth, [Fit(local, guess) for local, guess in zip(systems, guesses)])

    def _plan(self, cell: _Cell) -> Cut:
        systems = [fit.local for fit in cell.fits]
        values, solutions = systems[0].samples.values, [local.weighted() for local in systems]
        return best_cut(cell.box, values, solutions, cell.sizes)

    def _split(self, cell: _Cell, cut: Cut) -> list[_Cell]:
        guesses = [max(round(size * min(cut.size_ratio, 1)), 1) for size in cell.sizes]
        halves = cut.halves(cell.box)
        cell.cut, cell.halves = cut, [self._cell(box, cell.depth + 1, guesses) for box in halves]
        return cell.halves

    def for_speed(self, budget: float) -> float:
        """Cut where the mean query gains most, for about ``budget`` nanoseconds.

        Returns the mean `query_cost`, in which each cut halves a cell's weight.
        """
        queue: list[tuple[float, int, _Cell, Cut]] = []
        count, new = itertools.count(), [self._root]
        while budget > 0:
            for cell in new:
                cut, now = self._plan(cell), query_cost(self.blocks, cell.sizes)
                after = query_cost(self.blocks, [cut.size_ratio * size for size in cell.sizes])
                if after < _WORTHWHILE * now and cell.depth < _DEEPEST:
                    heapq.heappush(
                        queue, (round((after - now) / 2**cell.depth, 3), next(count), cell, cut)
                    )
            if not queue:
                break
            cell, cut = heapq.heappop(queue)[2:]
            new = self._split(cell, cut)
            budget -= sum(_cell_cost(self.blocks, half.sizes) for half in new)
            # With many parameters, a half has too few samples to tell, and promises too much.
            if sum(sum(half.sizes) for half in new) > 1.94 * sum(cell.sizes):
                new = []
        return self._pruned(self._root)

    def _pruned(self, cell: _Cell) -> float:
        """Undo the cuts that gained nothing, and return the mean cost."""
        own = query_cost(self.blocks, cell.sizes)
        if cell.halves and (cost := sum(map(self._pruned, cell.halves)) / 2) < 0.95 * own:
            return cost
        cell.cut, cell.halves = None, []
        return own

    def for_size(self, most: int) -> None:
        """Cut until ``most`` vectors serve each cell, it is futile, or there are `MOST_CHARTS`."""
        pending, count = [self._root], 1
        while pending and count < MOST_CHARTS:
            cell = pending.pop(0)
            if cell.fits[0].size > most and cell.depth < _DEEPEST:
                cut = self._plan(replace(cell, fits=cell.fits[:1]))
                if cut.size_ratio < 0.995:
                    pending, count = pending + self._split(cell, cut), count + 1

    def charted(self, most: int | None = None, cell: _Cell | None = None) -> Charted:
        """Train the chart of each cell, with at most ``most`` vectors."""
        cell = cell or self._root
        if cell.cut is not None:
            return Charted.joined(cell.cut, *(self.charted(most, half) for half in cell.halves))
        checks: list[list[Local]] = []
        results = []
        for i, fit in enumerate(cell.fits):
            limit = fit.local.system.size if i or most is None else most
            for k, design in enumerate([*self._designs[1:], None]):
                basis, sweeps = fit.trained(limit)
                if design is None or basis.shape[1] == fit.local.system.size:
                    break
                if k == len(checks):
                    values = np.vstack(
                        [sampling.place_design(design, cell.box), cell.box.rows_within(self._extra)]
                    )
                    checks.append(localised(self.blocks, values, self.rtol))
                if passes(checks[k][i], basis):
                    break
                fit = Fit(fit.local.joined(checks[k][i]), fit.size)
            results.append((basis, sweeps))
        bases, sweeps = zip(*results)
        return Charted(CellTree(), [chart_of(self.blocks, list(bases))], np.array(sweeps[:1]))
