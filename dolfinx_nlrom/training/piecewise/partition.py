"""Cutting a box into cells, and training the chart of each.

A smaller cell needs fewer vectors, so its queries are quicker. A `ChartPartition` starts from one
cell, and is used in two steps:

1. Cut, either where queries gain most until a budget is spent (`reduce`), or until every cell
   needs at most a given number of vectors (`train`). Cells are judged by their POD alone.
2. Train the chart of each leaf on the residual, and check it at fresh samples.

All costs are nanoseconds by a fixed count of operations. No clock is read, so the result can be
repeated.
"""

import functools
import heapq
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...common.progress import progress_bar
from ...online.evaluator import query_cost
from ...online.reduced_problem import ReducedProblem
from ...parameters import sampling
from ...parameters.box import Box
from ...parameters.cell_tree import ROOT, CellTree, Path, half_paths
from ...parameters.cuts import Cut, best_cut
from ..tuning import ChartTuning
from .cell_pod import CellPod
from .cell_system import CellSystem, cell_systems
from .chart_tree import ChartTree, build_chart
from .sweeps import TrainedBasis, train_basis

# The estimated work of a cell: some nanoseconds for each system whatever its size, and for each
# sample as much as so many queries in the whole basis and so many in the chart.
_OVERHEAD_PER_SYSTEM = 4e6
_WHOLE_QUERIES_PER_SAMPLE = 3
_CHART_QUERIES_PER_SAMPLE = 12


def fast_charts(
    blocks: ReducedProblem,
    box: Box,
    rtol: float,
    rng: np.random.Generator,
    extra_values: np.ndarray,
    budget: float,
    tuning: ChartTuning,
) -> ChartTree:
    """The fastest charts of ``box`` that about ``budget`` nanoseconds find.

    The other arguments are those of `ChartPartition`.
    """
    partition = ChartPartition(blocks, box, rtol, rng, extra_values, tuning)
    partition.cut_for_speed(budget)
    return partition.train_charts()


def are_charts_affordable(blocks: ReducedProblem, budget: float, tuning: ChartTuning) -> bool:
    """Whether ``budget`` nanoseconds pay for the few cells that a first cut takes."""
    whole_sizes = [system.size for system in blocks.systems]
    return tuning.min_affordable_cells * _cell_cost(blocks, whole_sizes, tuning) < budget


def _samples_per_cell(blocks: ReducedProblem, tuning: ChartTuning) -> int:
    parameter_count = min(len(blocks.box.names), tuning.max_counted_parameters)
    vector_count = max(system.size for system in blocks.systems)
    return max(
        tuning.samples_per_parameter * parameter_count, tuning.samples_per_vector * vector_count
    )


def _cell_cost(blocks: ReducedProblem, sizes: Sequence[int], tuning: ChartTuning) -> float:
    """The nanoseconds to fit and train a cell in which the systems need these ``sizes``."""
    whole_queries = _WHOLE_QUERIES_PER_SAMPLE * query_cost(blocks)
    chart_queries = _CHART_QUERIES_PER_SAMPLE * query_cost(blocks, sizes)
    solves = _samples_per_cell(blocks, tuning) * (whole_queries + chart_queries)
    # Restricting a system to a chart takes a QR factorisation of its residual terms.
    restrictions = sum(
        system.residual_factor.size * len(system.defects) * (size / system.size) ** 2
        for system, size in zip(blocks.systems, sizes)
    )
    return _OVERHEAD_PER_SYSTEM * len(sizes) + solves + restrictions


class _FittedCell(NamedTuple):
    """A cell's part of the ``box``, and the POD of each system there, with the primal first."""

    box: Box
    pods: list[CellPod]

    @property
    def sizes(self) -> list[int]:
        """How many vectors each system needs in this cell."""
        return [pod.size for pod in self.pods]

    def plan_cut(self) -> Cut:
        """The cut after which the halves are expected to need the fewest vectors."""
        values = self.pods[0].cell_system.samples.values
        solutions = [pod.cell_system.weighted_solutions() for pod in self.pods]
        return best_cut(self.box, values, solutions, self.sizes)


class _OfferedCut(NamedTuple):
    """A ``cut`` of the cell at ``path``, in a heap whose first entry gains most.

    ``cost_change`` is what the cut is expected to add to the mean query, so it is negative. Among
    equal ones the lower ``number``, which was offered first, wins.
    """

    cost_change: float
    number: int
    path: Path
    cut: Cut


class ChartPartition:
    """A tree of cells over ``box``, each with the POD of its solutions.

    Args:
        blocks: The problem on a basis that serves ``box``.
        box: The whole parameter box, or the part of it that one patch covers.
        rtol: The relative bound that the charts have to meet.
        rng: Draws the samples.
        extra_values: Further parameter values (m, S) at which the charts are checked.
        tuning: The tuning constants.
    """

    def __init__(
        self,
        blocks: ReducedProblem,
        box: Box,
        rtol: float,
        rng: np.random.Generator,
        extra_values: np.ndarray,
        tuning: ChartTuning,
    ) -> None:
        self._blocks = blocks
        self._rtol = rtol
        self._extra_values = extra_values
        self._tuning = tuning
        # Every cell gets the same designs, scaled to itself: one to fit, and others to check.
        count = _samples_per_cell(blocks, tuning)
        self._fit_design = sampling.draw_design(len(box.names), count, rng)
        self._check_designs = [
            sampling.draw_design(len(box.names), factor * count, rng)
            for factor in tuning.check_factors
        ]
        self._tree = CellTree()
        self._cells = {ROOT: self._fit_cell(box, [system.size for system in blocks.systems])}

    @progress_bar("cutting the box")
    def cut_for_speed(self, budget: float) -> float:
        """Cut where the mean query gains most, for about ``budget`` nanoseconds.

        Returns:
            The `query_cost` of the mean query. In that mean, each cut halves a cell's weight.
        """
        offers: list[_OfferedCut] = []
        numbers = itertools.count()
        new_paths: Sequence[Path] = [ROOT]
        while budget > 0:
            for path in new_paths:
                offer = self._offer_cut(path, next(numbers))
                if offer is not None:
                    heapq.heappush(offers, offer)
            if not offers:
                break
            best = heapq.heappop(offers)
            halves = self._split(best.path, best.cut)
            budget -= sum(_cell_cost(self._blocks, half.sizes, self._tuning) for half in halves)

            mean_size = sum(sum(half.sizes) for half in halves) / 2
            size_before = sum(self._cells[best.path].sizes)
            is_disappointing = mean_size > self._tuning.disappointing_size_share * size_before
            new_paths = [] if is_disappointing else half_paths(best.path)

        mean_cost = self._undo_idle_cuts(ROOT)
        self._cells = {path: self._cells[path] for path in self._tree.leaves()}
        return mean_cost

    @progress_bar("cutting the box")
    def cut_for_size(self, max_size: int) -> None:
        """Cut until the primal system needs at most ``max_size`` vectors in each cell.

        Large cells are cut first. A cell is left if no cut helps it, or at the tuning's limits.
        """
        tuning = self._tuning
        pending = deque([ROOT])
        while pending and len(self._tree.cuts) + 1 < tuning.max_charts:
            path = pending.popleft()
            cell = self._cells[path]
            if cell.sizes[0] <= max_size or len(path) >= tuning.max_depth:
                continue
            cut = _FittedCell(cell.box, cell.pods[:1]).plan_cut()  # For the primal system alone.
            if cut.size_ratio < tuning.futile_size_share:
                self._split(path, cut)
                pending.extend(half_paths(path))

    def check_also_at(self, values: np.ndarray) -> None:
        """Let `train_charts` check its charts at these further parameter ``values`` (m, S)."""
        self._extra_values = np.vstack([self._extra_values, values])

    def train_charts(self, max_size: int | None = None) -> ChartTree:
        """Train the chart of each leaf, with at most ``max_size`` primal vectors if given."""
        charts, sweeps = [], []
        with progress_bar("charts", len(self._tree.cuts) + 1) as bar:
            for path in self._tree.leaves():
                trained = self._train_cell(self._cells[path], max_size)
                charts.append(build_chart(self._blocks, [space.basis for space in trained]))
                sweeps.append(trained[0].sweeps)
                bar.update()
        shape = (len(charts), self._tuning.sweeps, 3)
        return ChartTree(self._tree, charts, np.array(sweeps).reshape(shape))

    def _systems_at(self, values: np.ndarray) -> list[CellSystem]:
        return cell_systems(self._blocks, values, self._rtol, self._tuning)

    def _fit_cell(self, box: Box, expected_sizes: Sequence[int]) -> _FittedCell:
        systems = self._systems_at(sampling.place_design(self._fit_design, box))
        pods = [CellPod(system, size) for system, size in zip(systems, expected_sizes)]
        return _FittedCell(box, pods)

    def _split(self, path: Path, cut: Cut) -> list[_FittedCell]:
        """Make the ``cut`` of the leaf at ``path``, and return its two halves."""
        cell = self._cells[path]
        expected_sizes = [max(round(size * min(cut.size_ratio, 1)), 1) for size in cell.sizes]
        halves = [self._fit_cell(box, expected_sizes) for box in cut.halves(cell.box)]
        self._tree.cuts[path] = cut
        self._cells.update(zip(half_paths(path), halves))
        return halves

    def _offer_cut(self, path: Path, number: int) -> _OfferedCut | None:
        """The best cut of the leaf at ``path``, or None if it promises too little."""
        cell, depth = self._cells[path], len(path)
        if depth >= self._tuning.max_depth:
            return None
        cut = cell.plan_cut()
        cost_before = query_cost(self._blocks, cell.sizes)
        cost_after = query_cost(self._blocks, [cut.size_ratio * size for size in cell.sizes])
        if cost_after < self._tuning.promised_cost_share * cost_before:
            # Rounded, so that rounding errors do not decide between cuts that are equally good.
            cost_change = round((cost_after - cost_before) / 2**depth, 3)
            return _OfferedCut(cost_change=cost_change, number=number, path=path, cut=cut)
        return None

    def _undo_idle_cuts(self, path: Path) -> float:
        """Undo the cuts in the cell at ``path`` that gain too little. Return its mean cost."""
        uncut_cost = query_cost(self._blocks, self._cells[path].sizes)
        if path not in self._tree.cuts:
            return uncut_cost
        cut_cost = sum(self._undo_idle_cuts(half) for half in half_paths(path)) / 2
        if cut_cost < self._tuning.kept_cost_share * uncut_cost:
            return cut_cost
        self._tree.prune(path)
        return uncut_cost

    def _train_cell(self, cell: _FittedCell, max_primal_size: int | None) -> list[TrainedBasis]:
        """The trained and checked space of each system in ``cell``."""

        @functools.cache  # The systems share the samples of a check, if any of them needs it.
        def fresh_systems(check: int) -> list[CellSystem]:
            drawn = sampling.place_design(self._check_designs[check], cell.box)
            return self._systems_at(np.vstack([drawn, cell.box.rows_within(self._extra_values)]))

        max_sizes = [system.size for system in self._blocks.systems]
        if max_primal_size is not None:
            max_sizes[0] = max_primal_size
        return [
            self._train_and_check(cell.pods[index], max_size, index, fresh_systems)
            for index, max_size in enumerate(max_sizes)
        ]

    def _train_and_check(
        self,
        pod: CellPod,
        max_size: int,
        system_index: int,
        fresh_systems: Callable[[int], list[CellSystem]],
    ) -> TrainedBasis:
        """Train one system's space in a cell, and again with the samples of each check it fails.

        Args:
            pod: The POD of the system in the cell.
            max_size: The most vectors of the space.
            system_index: The place of the system among those of the problem.
            fresh_systems: Gives all systems at the samples of the check with a given number.
        """
        trained = train_basis(pod, max_size)
        for check in range(len(self._check_designs)):
            if trained.basis.shape[1] == pod.cell_system.system.size:
                break  # No space is better than the whole basis.
            fresh = fresh_systems(check)[system_index]
            if fresh.is_served_by(trained.basis):
                break
            pod = CellPod(pod.cell_system.with_samples_of(fresh), pod.size)
            trained = train_basis(pod, max_size)
        return trained
