"""Covers the parameter box with cells, in each of which one anchor bounds the inf-sup constant.

The cells are taken breadth first, starting from the whole box. Each is either proved from an anchor
of its own, or cut into pieces that join the queue. A cell that may not be cut, because it is too
small or because the anchors have run out, keeps whatever its anchor proves. That leaves a gap
around a resonance.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....common.progress import logger, progress_bar
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.cell_tree import ROOT, CellTree, Path, half_paths
from ....parameters.cuts import Cut, cut_along
from ....parameters.expressions import number
from ...discrete.parallel import broadcast
from .anchor_formula import AnchorConstants
from .anchored_operator import AnchoredOperator
from .cell_proof import CellProof
from .cut_planning import axis_that_halves_contrast, plan_cuts
from .numerical_ranges import VaryingTerm

# The seed of the design from which each cell takes its samples.
_DESIGN_SEED = 5
# Anchor k has the seed _FIRST_SEED + k _SEED_STRIDE, and so a random start of its own.
_FIRST_SEED = 1000
_SEED_STRIDE = 64


class ProvedCell(NamedTuple):
    """A leaf of a cover, with what its anchor has proved.

    Attributes:
        box: The cell.
        volume: Its share of the whole box, as the cuts measure it.
        anchor: The parameter values of its anchor, shape (S,).
        sigma: A lower bound of the least singular value there, or zero if none was proved.
        estimate: What guides training where the cell has no bound. It is a fixed share of the
            observed singular value.
        constants: The numbers for `AnchorFormula`.
    """

    box: Box
    volume: float
    anchor: np.ndarray
    sigma: float
    estimate: float
    constants: AnchorConstants


@dataclass(eq=False)
class Cover:
    """The cells of a proof, and what it has cost.

    Attributes:
        operator: The operator.
        design: The points from which each cell takes its samples.
        tree: The cuts.
        cells: The leaves of the tree. There are none if the proof was given up as too costly.
        anchor_count: The number of anchors, with those of the cells that were cut.
        end_count: The number of ends of spectra that the proof rests on. Each may be wrong with
            the chance `lanczos.RISK`.
        ran_out: Whether a cell was left uncut for lack of anchors.
    """

    operator: AnchoredOperator
    design: sampling.UnitDesign
    tree: CellTree = field(default_factory=CellTree)
    cells: dict[Path, ProvedCell] = field(default_factory=dict)
    anchor_count: int = 0
    end_count: int = 0
    ran_out: bool = False

    def samples(self, box: Box) -> np.ndarray:
        """Return the points (m, S) at which the cell ``box`` is judged. Its corners are some."""
        return sampling.place_design(self.design, box)

    def constants(self, path: Path = ROOT) -> AnchorConstants:
        """Return the constants of the leaf that holds a query, as expressions of the parameters.

        Only the leaves inside the cell at ``path`` are considered.
        """

        def join(cut: Cut, below: AnchorConstants, above: AnchorConstants) -> AnchorConstants:
            return below.where(("lt", ("parameter", cut.axis), number(cut.level)), above)

        return self.tree.fold(lambda leaf: self.cells[leaf].constants, join, path)


class _PendingCell(NamedTuple):
    """A cell that is neither proved nor cut yet.

    Attributes:
        path: Its place in the tree.
        box: The cell.
        fineness: How many such cells would span the whole range of each parameter, shape (S,).
    """

    path: Path
    box: Box
    fineness: np.ndarray


def cover_box(operator: AnchoredOperator) -> Cover:
    """Prove and cut cells until the operator's box is covered, or that is hopeless. Collective."""
    covering = _Covering(operator)
    with progress_bar("stability", rank=operator.product.comm.rank) as bar:
        while covering.pending and not covering.is_hopeless():
            cell = covering.pending.popleft()
            pieces = covering.pieces_for_contrast(cell) or covering.prove_or_plan(cell)
            if pieces:
                covering.cut(cell, pieces)
            bar.update()
    cover = covering.cover
    logger.info("stability: %d cells from %d anchors", len(cover.cells), cover.anchor_count)
    return cover


class _Covering:
    """The state of `cover_box`, and its steps.

    The cuts of a cell are given as ``pieces``: the number of equal pieces by the index of each
    parameter. An empty dict means no cut.

    Attributes:
        cover: The cuts and the proved cells so far.
        pending: The queue of cells.
    """

    def __init__(self, operator: AnchoredOperator) -> None:
        box = operator.box
        self._operator = operator
        self._comm = operator.product.comm
        self._tuning = operator.tuning.cover
        self._terms = [
            VaryingTerm.of(operator.product, part, operator.tuning.ranges)
            for part in operator.varying_parts.values()
        ]
        # From each plan: how many cells the whole box would need, if all of it were like that cell.
        self._forecasts: list[float] = []
        rng = np.random.default_rng(_DESIGN_SEED)
        design = sampling.draw_design(len(box.names), self._tuning.cell_sample_count, rng)
        # The norm of each term is one end of a spectrum.
        self.cover = Cover(operator, design, end_count=len(self._terms))
        self.pending = deque([_PendingCell(ROOT, box, np.ones(len(box.names)))])

    def is_hopeless(self) -> bool:
        """Return whether no cell is proved yet, and several plans all foresee far too many."""
        tuning = self._tuning
        if self.cover.cells or len(self._forecasts) < tuning.hopeless_forecasts:
            return False
        return min(self._forecasts) > tuning.hopeless_excess * tuning.max_anchors

    def pieces_for_contrast(self, cell: _PendingCell) -> dict[int, int]:
        """Return a cut that halves the high contrast of a saddle point, if that is worth an anchor.

        To find it costs no anchor. Collective.
        """
        count_after_cut = len(self.cover.cells) + len(self.pending) + 2
        is_saddle_point = bool(self._operator.formula.semidefinite)
        if not is_saddle_point or count_after_cut > self._tuning.max_contrast_cells:
            return {}
        axis = axis_that_halves_contrast(self._operator, cell.box, self.cover.samples)
        return broadcast(self._comm, {} if axis is None else {axis: 2})

    def prove_or_plan(self, cell: _PendingCell) -> dict[int, int]:
        """Spend an anchor on the ``cell``. Make it a leaf, or return the cuts that it needs.

        Collective.
        """
        cover = self.cover
        tuning = self._tuning
        cover.anchor_count += 1
        seed = _FIRST_SEED + _SEED_STRIDE * cover.anchor_count
        proof = CellProof.begin(
            self._operator, self._terms, cell.box, cover.samples(cell.box), seed
        )
        anchors_after_cut = cover.anchor_count + len(self.pending) + tuning.max_pieces_of_cell
        can_afford_cut = anchors_after_cut <= tuning.max_anchors
        if not can_afford_cut:
            proof.finish()
            cover.ran_out |= proof.shares.observed < tuning.needed_share
        elif proof.refine_or_ask_for_cut():
            pieces = self._plan(cell, proof)
            if pieces:
                return pieces
            proof.finish()
        self._add_leaf(cell, proof)
        return {}

    def cut(self, cell: _PendingCell, pieces: dict[int, int]) -> None:
        """Cut the ``cell`` into the ``pieces`` by a series of cuts in two, and queue them."""
        axis = max(pieces, key=lambda axis: pieces[axis])
        count = pieces[axis]
        if count == 1:
            self.pending.append(cell)
            return
        below = count // 2
        cut = cut_along(cell.box, self.cover.samples(cell.box), axis, below / count)
        self.cover.tree.cuts[cell.path] = cut
        halves = zip(half_paths(cell.path), cut.halves(cell.box), (below, count - below))
        for path, box, count_in_half in halves:
            fineness = cell.fineness.copy()
            fineness[axis] *= count / count_in_half
            self.cut(_PendingCell(path, box, fineness), pieces | {axis: count_in_half})

    def _plan(self, cell: _PendingCell, proof: CellProof) -> dict[int, int]:
        """Return the cuts for a cell whose ``proof`` has failed, or none if it is too small."""
        axes = self._operator.axes
        total_loss = 1 - proof.shares.observed
        plan = plan_cuts(proof.losses_along_axes(), total_loss, cell.fineness[axes], self._tuning)
        plan = broadcast(self._comm, plan)
        if plan is None:
            return {}
        self._forecasts.append(plan.needed_cells * cell.fineness.prod())
        return dict(zip(axes, plan.pieces.tolist()))

    def _add_leaf(self, cell: _PendingCell, proof: CellProof) -> None:
        """Record what the ``proof`` has shown for the ``cell``."""
        enclosure = proof.enclosure
        # Each start has one end for sigma, and two for each range.
        self.cover.end_count += enclosure.start_count * (1 + 2 * len(enclosure.terms))
        logger.info(
            "stability: cell %s, %d steps, share %.2f",
            cell.path,
            len(enclosure),
            proof.shares.proved,
        )
        self.cover.cells[cell.path] = ProvedCell(
            box=cell.box,
            volume=1 / cell.fineness.prod(),
            anchor=proof.anchor,
            sigma=enclosure.proved.sigma,
            estimate=proof.estimate,
            constants=proof.constants(),
        )
