"""Covers the parameter box with cells, in each of which one anchor bounds the inf-sup constant."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.progress import logger, progress_bar
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.cell_tree import CellTree, Path
from ....parameters.cuts import cell_middle, cut_along
from ....parameters.expressions import Expression, Program, number
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import agreed, broadcast
from ...solvers.factor import SolverError
from ...solvers.inner_product import InnerProduct
from ...solvers.inverse import MeasuredInverse
from .. import advice
from .anchor_formula import Constants, Formula
from .numerical_ranges import Known, Ranges, Varying

MOST_ANCHORS = 400
# A cell is cut if its share c is below this. A cut aims at the second share. The bound can
# exceed the error by about 1 / c.
_NEEDED, _AIM = 0.27, 0.33
# A range is cut into about so many pieces at most. One is the band around a resonance.
_FINEST = 500
# One anchor cuts its cell into so many at most: its ranges may be far wider than its neighbours'.
_MOST_PIECES = 6
# A saddle point's bound weakens with the contrast m. Up to so many cells are spent on lowering it.
_CONTRAST, _FEW_CELLS = 6.0, 12


class Cell(NamedTuple):
    """A ``box`` with its ``anchor`` (S,), what is ``proved`` there, the ``constants``, and its
    ``share`` of the whole box."""

    box: Box
    anchor: np.ndarray
    proved: Known
    constants: Constants
    share: float


class _Task(NamedTuple):
    """A cell that ``path`` leads to, of which so many ``pieces`` (S,) would make each range."""

    path: Path
    box: Box
    pieces: np.ndarray


@dataclass(frozen=True, eq=False)
class Operator:
    """The ``matrices`` of the terms of ``formula``, and the ``rests`` that need a range."""

    product: InnerProduct
    box: Box
    matrices: list[Matrix]
    rests: dict[int, Matrix]
    formula: Formula

    def thetas(self, row: np.ndarray) -> np.ndarray:
        """Those at the parameter values ``row`` (S,)."""
        return Program.of(self.formula.thetas).evaluate_finite(row[None], self.box.names)[0]

    def anchored(
        self,
        rows: np.ndarray,
        seed: int,
        terms: Callable[[np.ndarray], list[Varying]] = lambda _: [],
    ) -> tuple[np.ndarray, Ranges]:
        """The first of ``rows`` (m, S) where it is regular, and some steps for its ``terms``."""
        for row in rows:
            thetas = self.thetas(row)
            try:
                with agreed(self.product.comm):
                    inverse = MeasuredInverse(
                        self.product, linear_combination(thetas, self.matrices)
                    )
                    ranges = Ranges(inverse, terms(row), seed)
                    while len(ranges) < 3:
                        ranges.refine(np.ones(len(ranges.terms), dtype=bool))
            except SolverError:
                if self.product.solvers.options:
                    raise
                continue
            if ranges.seen.sigma > 0.01 * abs(thetas) @ self.formula.roundings:
                return row, ranges
            inverse.release()
        matrix = linear_combination(self.thetas(rows[0]), self.matrices)
        raise ValueError(
            f"The problem is singular at {self.box.describe(rows[0])} to within rounding, and at "
            "all other values that were tried. "
            + advice.on_singular_operator(self.product.dofs, matrix)
        )


def candidates(box: Box, samples: np.ndarray) -> np.ndarray:
    """Places (3, S) for the anchor of ``box``: its middle, and some ``samples`` that are near."""
    centre, widths = cell_middle(box)[None], box.upper - box.lower + 1e-300
    nearest = samples[np.argsort(np.sum(((samples - centre) / widths) ** 2, axis=1), kind="stable")]
    return np.vstack(
        [centre[box.allows(centre)], nearest[[0, len(nearest) // 4, len(nearest) // 2]]]
    )[:3]


class Cover:
    """Cuts the box breadth first, until each cell is proved or too small, or anchors run out.

    Attributes:
        tree: The cuts.
        cells: The leaves. There are none if a proof would cost too much.
        anchors: How many operators were factored.
        ends: How many ends of spectra the proofs rest on.
        ran_out: Whether a cell was left uncut for lack of anchors.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, self.formula, self.comm = operator, operator.formula, operator.product.comm
        self.tree = CellTree()
        self.cells: dict[Path, Cell] = {}
        self._varying = [Varying.of(operator.product, rest) for rest in operator.rests.values()]
        self.anchors, self.ends = 0, len(self._varying)
        box, program = operator.box, Program.of(self.formula.thetas)
        self._axes = sorted(program.parameters_read_by(len(program)))
        self._design = sampling.draw_design(len(box.names), 256, np.random.default_rng(5))
        self._pending = deque([_Task((), box, np.ones(len(box.names)))])
        self._forecasts: list[float] = []
        self.ran_out = False
        with progress_bar("stability", rank=self.comm.rank) as bar:
            while self._pending and not self._is_hopeless():
                task = self._pending.popleft()
                samples = self.samples(task.box)
                if counts := self._for_contrast(task, samples) or self._prove(task, samples):
                    self._split(task, counts)
                bar.update()
        logger.info("stability: %d cells from %d anchors", len(self.cells), self.anchors)

    def samples(self, box: Box) -> np.ndarray:
        """Some points (m, S) of ``box``, with its corners."""
        return sampling.place_design(self._design, box)

    def _is_hopeless(self) -> bool:
        forecasts = self._forecasts
        return not self.cells and len(forecasts) > 6 and min(forecasts) > 2 * MOST_ANCHORS

    def _split(self, task: _Task, counts: dict[int, int]) -> None:
        """Cut ``task`` into ``counts[axis]`` even pieces along each axis."""
        axis = max(counts, key=lambda axis: counts[axis])
        if (count := counts[axis]) == 1:
            self._pending.append(task)
            return
        cut = self.tree.cuts[task.path] = cut_along(
            task.box, self.samples(task.box), axis, count // 2 / count
        )
        for side, (half, own) in enumerate(zip(cut.halves(task.box), (count // 2, -(-count // 2)))):
            pieces = task.pieces.copy()
            pieces[axis] *= count / own
            self._split(_Task((*task.path, side), half, pieces), counts | {axis: own})

    def _for_contrast(self, task: _Task, samples: np.ndarray) -> dict[int, int]:
        """A cut that halves a high contrast, if there is one. That needs no anchor."""

        def contrast(box: Box) -> float:
            own = self.samples(box)
            anchor = list(map(number, self.operator.thetas(candidates(box, own)[0])))
            return float(Program.of([self.formula.contrast(anchor)])(own).max())

        if len(self.cells) + len(self._pending) + 2 > _FEW_CELLS or not self.formula.held:
            return {}
        now = contrast(task.box)
        halves = [cut_along(task.box, samples, axis).halves(task.box) for axis in self._axes]
        after = np.array([max(map(contrast, pair)) for pair in halves] + [np.inf])
        better = now > _CONTRAST and after.min() < now / 2
        return broadcast(self.comm, {self._axes[after.round(6).argmin()]: 2} if better else {})

    def _directions(self, box: Box, anchor: np.ndarray) -> np.ndarray:
        """Combinations (terms, terms) as columns. The change across ``box`` along each axis takes
        the place of a term, if it is far from the span of those before."""
        changes = self.formula.changes(list(map(number, self.operator.thetas(anchor))))
        table = Program.of(changes)(_along_axes(box, anchor, self._axes))
        norms = np.array([term.norm + 1e-300 for term in self._varying])
        found, free = np.eye(len(norms)), np.ones(len(norms), dtype=bool)
        for secant in np.nan_to_num(table[4::5] - table[::5], posinf=0, neginf=0) * norms:
            secant[abs(secant) < 1e-9 * abs(secant).max(initial=0)] = 0
            parts = abs(np.linalg.solve(found, secant)) * free
            if parts.max(initial=0) > 0.2 * abs(secant).max(initial=0):
                j = int(np.argmax((parts / parts.max()).round(6)))
                found[:, j], free[j] = secant / secant[abs(secant).argmax()], False
        return broadcast(self.comm, found * norms / norms[:, None])

    def _prove(self, task: _Task, samples: np.ndarray) -> dict[int, int]:
        """Make a cell of ``task``, or return the pieces that it needs along each axis."""
        operator, formula = self.operator, self.formula
        self.anchors += 1
        rows, seed = candidates(task.box, samples), 1000 + 64 * self.anchors

        def combinations(row: np.ndarray) -> list[Varying]:
            return [Varying.combined(self._varying, d) for d in self._directions(task.box, row).T]

        anchor, ranges = operator.anchored(rows, seed, combinations)
        thetas, weights = operator.thetas(anchor), np.linalg.inv(self._directions(task.box, anchor))

        def shares(known: Known, values: np.ndarray) -> np.ndarray:
            if not (known.sigma > 0 and np.isfinite(known.ranges).all()):
                return np.full(len(values), -np.inf)
            return Program.of([formula.share(Constants.of(thetas, known, weights, 1.0))])(values)[
                :, 0
            ]

        changes = formula.combined(list(map(number, thetas)), list(map(number, weights.ravel())))
        reach = abs(Program.of(changes)(samples)).max(axis=0)
        affordable = self.anchors + len(self._pending) + _MOST_PIECES <= MOST_ANCHORS
        may_cut = affordable
        while True:
            seen, proved = (shares(known, samples).min() for known in (ranges.seen, ranges.proved))
            seen, proved = broadcast(self.comm, (seen, proved))
            # A few steps more than show the failure also show how large it is.
            failed = seen < _NEEDED and (len(ranges) > 5 or ranges.is_stuck)
            if may_cut and (failed or (ranges.is_stuck and -np.inf < proved < 0.1)):
                losses = 1 - shares(ranges.seen, _along_axes(task.box, anchor, self._axes))
                losses = np.nan_to_num(losses).reshape(len(self._axes), -1).max(axis=1)
                if counts := broadcast(self.comm, self._planned(task, losses, 1 - seen)):
                    ranges.inverse.release()
                    return counts
                may_cut = False
            enough = min(0.65 * seen, seen - 0.1 * max(1 - seen, 1))
            settled = seen >= _NEEDED or not may_cut
            if ranges.is_stuck or (settled and proved >= enough and ranges.is_sharp):
                break
            gaps = np.minimum(abs(ranges.proved.ranges - ranges.seen.ranges).max(axis=1), 1e100)
            wanted = (gaps == 1e100) | (gaps * reach > 0.2 * (gaps * reach).max(initial=0))
            ranges.refine(broadcast(self.comm, wanted & (proved < enough or not settled)))
        ranges.inverse.release()
        self.ran_out |= seen < _NEEDED and not affordable
        self.ends += ranges.starts * (1 + 2 * len(changes))
        logger.info("stability: cell %s, %d steps, share %.2f", task.path, len(ranges), proved)
        constants = Constants.of(thetas, ranges.proved, weights, _NEEDED * ranges.seen.sigma)
        self.cells[task.path] = Cell(
            task.box, anchor, ranges.proved, constants, 1 / task.pieces.prod()
        )
        return {}

    def _planned(self, task: _Task, losses: np.ndarray, total: float) -> dict[int, int]:
        """The pieces along each axis after which its ``losses``, which add up to about the
        ``total`` at a corner, would be small enough. None if the worst axis is too fine."""
        finer = np.ceil(_FINEST / task.pieces[self._axes] - 0.3)
        losses = np.clip(losses, 0, 1e6) + 1e-3 / task.pieces[self._axes]
        if finer[worst := losses.round(6).argmax()] < 2:
            return {}
        losses *= np.clip(total, 1.01 * (1 - _AIM), 1e6) / losses.sum()
        counts, first = np.ones(len(losses)), None
        while (losses / counts).sum() > 1 - _AIM and counts.prod() < 1e3 * MOST_ANCHORS:
            first = counts.copy() if counts.prod() <= _MOST_PIECES else first
            axis = np.argmax((losses / (counts + 1)).round(6))
            counts[axis] += 1 + counts[axis] // 8
        self._forecasts.append(counts.prod() * task.pieces.prod())
        if counts.prod() > _MOST_PIECES and first is not None:
            counts = np.minimum(first, np.ceil(np.sqrt(counts)))
        counts = np.clip(counts, 1, np.maximum(finer, 1))
        counts[worst] += counts.prod() == 1  # A tie may have gone to an axis that is too fine.
        return dict(zip(self._axes, counts.astype(int).tolist()))

    def constants(self, path: Path = ()) -> Constants:
        """Those of the cell that holds the query, as expressions of the parameters."""
        if path in self.cells:
            return self.cells[path].constants
        cut = self.tree.cuts[path]
        below: Expression = ("lt", ("parameter", cut.axis), number(cut.level))
        return self.constants((*path, 0)).where(below, self.constants((*path, 1)))


def _along_axes(box: Box, anchor: np.ndarray, axes: list[int]) -> np.ndarray:
    """Points (5 for each axis, S) on the lines through ``anchor``."""
    points = np.tile(anchor, (len(axes), 5, 1))
    for line, axis in zip(points, axes):
        line[:, axis] = np.linspace(box.lower[axis], box.upper[axis], 5)
    return points.reshape(-1, len(anchor))
