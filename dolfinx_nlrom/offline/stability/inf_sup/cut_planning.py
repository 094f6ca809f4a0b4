"""Along which axes, and into how many pieces, an inf-sup proof cuts a cell of the box.

The loss 1 - c of `anchor_formula.py` grows about linearly with the distance from the anchor, and
the losses along the axes add up at a corner. So if a cell has the loss l_j along axis j and is cut
into n_j pieces there, each piece has about the loss

    sum over j of l_j / n_j.

The plan is a small set of n_j that brings this down to the target. A saddle point has a second
reason for a cut, which needs no anchor: a high contrast m.

All of this is serial. A is the number of axes that the operator depends on.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....parameters.box import Box
from ....parameters.cuts import cut_along
from ....parameters.expressions import Program
from ...solvers.costs import SolverCosts
from ..tuning import CoverTuning
from .anchored_operator import AnchoredOperator

# Losses are cut off here. They are infinite where a theta is, and would make the plan so.
_LARGEST_LOSS = 1e6
# Each axis gets this loss over its pieces so far, so that a tie goes to the coarsest axis.
_TIE_BREAKING_LOSS = 1e-3
# The total loss counts as at least this many times the target's, so that the plan has a cut.
_LEAST_EXCESS = 1.01
# An axis gets a further piece only if its limit has room for more than this share of one.
_LEAST_SHARE_OF_PIECE = 0.3
# The plan is not followed beyond so many times the largest number of anchors.
_FORECAST_HORIZON = 1e3
# A count grows by one and by itself over this in each round, so that large ones take few rounds.
_GROWTH_DIVISOR = 8


class PlannedPieces(NamedTuple):
    """How to cut a cell.

    Attributes:
        pieces: The number of pieces to cut now along each axis, shape (A,).
        needed_cells: The number of cells that this one is expected to need in the end.
    """

    pieces: np.ndarray
    needed_cells: float


def plan_cuts(
    losses: np.ndarray, total_loss: float, fineness: np.ndarray, tuning: CoverTuning
) -> PlannedPieces | None:
    """Return the cuts for a cell whose c is too small, or None if its worst axis is too fine.

    Args:
        losses: The loss along each axis through the anchor, shape (A,).
        total_loss: The largest loss in the cell. The ``losses`` are scaled to sum to it.
        fineness: How many such cells would span the whole range along each axis, shape (A,).
        tuning: The target, and the limits on the pieces.

    Example:
        Only the first of two axes loses much, and three pieces bring its loss below two thirds.

        >>> plan = plan_cuts(np.array([1.5, 0.0]), 1.5, np.ones(2), CoverTuning())
        >>> plan.pieces.tolist(), float(plan.needed_cells)
        ([3, 1], 3.0)
    """
    max_pieces = np.ceil(tuning.max_pieces_of_range / fineness - _LEAST_SHARE_OF_PIECE)
    losses = np.clip(losses, 0, _LARGEST_LOSS) + _TIE_BREAKING_LOSS / fineness
    worst_axis = losses.round(6).argmax()
    if max_pieces[worst_axis] < 2:
        return None
    target_loss = 1 - tuning.target_share
    losses *= np.clip(total_loss, _LEAST_EXCESS * target_loss, _LARGEST_LOSS) / losses.sum()
    needed, affordable = _pieces_for_target(losses, target_loss, tuning)
    pieces = needed
    if needed.prod() > tuning.max_pieces_of_cell:
        # The pieces will be cut again by their own anchors, so go at most half of the way.
        pieces = np.minimum(affordable, np.ceil(np.sqrt(needed)))
    pieces = np.clip(pieces, 1, np.maximum(max_pieces, 1))
    if pieces.prod() == 1:  # A tie may have gone to an axis that is too fine.
        pieces[worst_axis] += 1
    return PlannedPieces(pieces.astype(int), needed.prod())


def _pieces_for_target(
    losses: np.ndarray, target_loss: float, tuning: CoverTuning
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pieces (A,) that meet the target, and the last on the way that one cell may make.

    Each round gives more pieces to the axis that would still have the largest loss with one more.
    """
    pieces = np.ones(len(losses))
    affordable = pieces.copy()
    horizon = _FORECAST_HORIZON * tuning.max_anchors
    while (losses / pieces).sum() > target_loss and pieces.prod() < horizon:
        if pieces.prod() <= tuning.max_pieces_of_cell:
            affordable = pieces.copy()
        axis = np.argmax((losses / (pieces + 1)).round(6))
        pieces[axis] += 1 + pieces[axis] // _GROWTH_DIVISOR
    return pieces, affordable


def axis_that_halves_contrast(
    operator: AnchoredOperator, box: Box, samples_of: Callable[[Box], np.ndarray]
) -> int | None:
    """Return the axis of a cut that halves a high contrast in the ``box``, if it is worth making.

    ``samples_of`` gives the points (m, S) at which a cell is judged.
    """

    def largest_contrast(cell: Box) -> float:
        samples = samples_of(cell)
        anchor_thetas = operator.anchor_thetas(operator.candidates_in(cell, samples)[0])
        return float(Program.of([operator.formula.contrast(anchor_thetas)])(samples).max())

    tuning = operator.tuning.cover
    before = largest_contrast(box)
    if not (before > tuning.max_contrast and operator.axes):
        return None
    samples = samples_of(box)
    halves = [cut_along(box, samples, axis).halves(box) for axis in operator.axes]
    after = np.array([max(largest_contrast(half) for half in pair) for pair in halves])
    costs = operator.product.solvers.costs
    if after.min() < before / 2 and is_worth_an_anchor(before, after.min(), costs, tuning):
        return operator.axes[after.round(6).argmin()]
    return None


def is_worth_an_anchor(
    before: float, after: float, costs: SolverCosts, tuning: CoverTuning
) -> bool:
    """Return whether to spend an anchor on lowering a contrast m from ``before`` to ``after``.

    The bound is about 1 / (m + 2) of the anchor's singular value. Each decade of it saves some
    basis vectors, and a sharp bound is worth a moment for its own sake.

    Example:
        >>> cheap, dear = SolverCosts(0.02, 1e-4, 0.02, 1e-5), SolverCosts(2.0, 3e-3, 2.0, 1e-3)
        >>> [is_worth_an_anchor(30, 4, costs, CoverTuning()) for costs in (cheap, dear)]
        [True, False]
    """
    if before > tuning.intolerable_contrast:
        return True
    decades = math.log10((before + 2) / (after + 2))
    saving = decades * (tuning.solves_of_a_decade * costs.solve + tuning.seconds_for_a_decade)
    return costs.setup + tuning.solves_of_an_anchor * costs.solve < saving
