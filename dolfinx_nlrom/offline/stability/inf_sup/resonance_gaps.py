"""The parts of the box that a cover leaves without a bound, and the warning that names them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....parameters.box import Box
from ....parameters.expressions import Program
from ...discrete.parallel import broadcast
from .box_cover import Cover

# Gaps that are closer than this share of every range are named as one place.
_TOUCHING = 0.005
# A warning names so many places at most.
_NAMED_PLACES = 8


class ResonanceGap(NamedTuple):
    """The samples of one cell of the box at which no bound is proved.

    Attributes:
        lower: The least value of each parameter among them, shape (S,).
        upper: The largest value of each parameter among them, shape (S,).
        volume: Their share of the whole box.
        anchor: The anchor of the cell, shape (S,).
        estimate: The cell's estimate of the inf-sup constant.
    """

    lower: np.ndarray
    upper: np.ndarray
    volume: float
    anchor: np.ndarray
    estimate: float


def find_gaps(cover: Cover) -> list[ResonanceGap]:
    """Return a gap for each cell of the ``cover`` that has a sample with no bound. Collective."""
    operator = cover.operator
    least_share = operator.tuning.cover.least_share
    gaps = []
    for cell in cover.cells.values():
        samples = cover.samples(cell.box)
        bound = operator.formula.bound(cell.constants, least_share)
        is_missed = Program.of([bound.is_proved])(samples)[:, 0] == 0
        if is_missed.any():
            gap = ResonanceGap(
                lower=samples[is_missed].min(axis=0),
                upper=samples[is_missed].max(axis=0),
                volume=is_missed.mean() * cell.volume,
                anchor=cell.anchor,
                estimate=cell.estimate,
            )
            gaps.append(gap)
    return broadcast(operator.product.comm, gaps)


def total_volume(gaps: list[ResonanceGap]) -> float:
    """Return the share of the box that has no bound."""
    return sum(gap.volume for gap in gaps)


def describe_gaps(cover: Cover, gaps: list[ResonanceGap]) -> str:
    """Return the warning that says where the ``gaps`` are, and what can be done."""
    box = cover.operator.box
    cut_axes = sorted({cut.axis for cut in cover.tree.cuts.values()})
    axes = cut_axes or list(range(len(box.names)))
    places = [_describe_place(box, axes, touching) for touching in _group_touching(box, gaps)]
    listed = "; ".join(places[:_NAMED_PLACES])
    if len(places) > _NAMED_PLACES:
        listed += f"; and {len(places) - _NAMED_PLACES} more places"
    return (
        f"The problem has a resonance, is nearly singular, or jumps, for {listed}. About "
        f"{100 * total_volume(gaps):.2g} % of the box has no error bound, and answers "
        "there are not certified. Add damping, or narrow the ranges, to certify all."
    )


def _group_touching(box: Box, gaps: list[ResonanceGap]) -> list[list[ResonanceGap]]:
    """Return the groups of ``gaps`` that nearly touch, in the order of their parameter values."""
    lower = np.array([gap.lower for gap in gaps])
    upper = np.array([gap.upper for gap in gaps])
    is_beyond = (lower[:, None] - upper > _TOUCHING * (box.upper - box.lower)).any(axis=2)
    count, labels = connected_components(~(is_beyond | is_beyond.T))
    groups = [[gaps[i] for i in np.flatnonzero(labels == label)] for label in range(count)]
    return sorted(groups, key=lambda group: tuple(group[0].lower))


def _describe_place(box: Box, axes: list[int], gaps: list[ResonanceGap]) -> str:
    """Return words for the ranges that some ``gaps`` span along the ``axes``.

    With several axes a resonance fills little of those ranges, so one point near it is named too.
    """
    lower = np.min([gap.lower for gap in gaps], axis=0)
    upper = np.max([gap.upper for gap in gaps], axis=0)
    ranges = " and ".join(f"{box.names[j]} in [{lower[j]:.5g}, {upper[j]:.5g}]" for j in axes)
    if len(axes) == 1:
        return ranges
    worst = min(gaps, key=lambda gap: gap.estimate)
    return f"{ranges}, such as at {box.describe(worst.anchor)}"
