"""The proof that one anchor bounds the inf-sup constant over one cell of the box.

The bound is useful where the share c of `anchor_formula.py` is not small. Lanczos steps narrow c
from both sides: the observed ranges give a c that is too large, and the proved ranges one that is
too small. Steps are made until the observed c shows that the cell is too large, or until the proved
c has come near it.
"""

from typing import NamedTuple

import numpy as np

from ....parameters.box import Box
from ....parameters.expressions import Program
from ...discrete.parallel import broadcast
from .anchor_formula import AnchorConstants, as_expressions
from .anchored_operator import AnchoredOperator, FactoredAnchor
from .numerical_ranges import AnchorSpectra, VaryingTerm

# The number of points on the line through the anchor along an axis, with both ends.
_LINE_POINTS = 5
# An entry of a secant below this share of its largest one is taken for rounding.
_SECANT_TOLERANCE = 1e-9
# This stands for the infinite uncertainty of a range that has no proved end yet.
_UNPROVED_GAP = 1e100


class LeastShares(NamedTuple):
    """The least c over the samples of a cell, by the ``observed`` and by the ``proved`` ranges.

    The proved one is minus infinity until sigma and all ends are proved.
    """

    observed: float
    proved: float


class CellProof:
    """The Lanczos steps at the anchor of one cell. All methods are collective.

    Use `begin` to make one. It can make steps until the operator is factored at another anchor.

    Attributes:
        anchor: The parameter values of the anchor, shape (S,).
        enclosure: The steps, for sigma and for the range of each combination of terms.
        shares: The least c in the cell, after the steps so far.
    """

    def __init__(
        self,
        operator: AnchoredOperator,
        anchor: FactoredAnchor,
        weights: np.ndarray,
        samples: np.ndarray,
        lines: np.ndarray,
    ) -> None:
        self.anchor = anchor.point
        self.enclosure = anchor.enclosure
        self._formula = operator.formula
        self._comm = operator.product.comm
        self._tuning = operator.tuning.cover
        self._thetas = operator.thetas_at(anchor.point)
        self._weights = weights
        self._samples = samples
        self._lines = lines
        deltas = self._formula.combination_deltas(
            as_expressions(self._thetas), as_expressions(weights)
        )
        self._largest_deltas = abs(Program.of(deltas)(samples)).max(axis=0)
        self.shares = self._least_shares()

    @classmethod
    def begin(
        cls,
        operator: AnchoredOperator,
        terms: list[VaryingTerm],
        box: Box,
        samples: np.ndarray,
        seed: int,
    ) -> "CellProof":
        """Factor an anchor in the cell, and make the first steps.

        Args:
            operator: The operator.
            terms: Its varying parts, with their norms.
            box: The cell.
            samples: The points at which the cell is judged, shape (m, S).
            seed: The seed of the random start.
        """

        def combinations_at(point: np.ndarray) -> list[VaryingTerm]:
            columns = _choose_combinations(operator, terms, box, point).T
            return [VaryingTerm.combination(terms, column) for column in columns]

        candidates = broadcast(operator.product.comm, operator.candidates_in(box, samples))
        anchor = operator.factor_anchor(candidates, seed, combinations_at)
        weights = np.linalg.inv(_choose_combinations(operator, terms, box, anchor.point))
        lines = _lines_through(box, anchor.point, operator.axes)
        return cls(operator, anchor, weights, samples, lines)

    def refine_or_ask_for_cut(self) -> bool:
        """Make steps until the cell is proved, or until it is shown to need a cut.

        Returns whether it needs a cut. If none can be made, `finish` proves what is possible.
        """
        while not self._needs_cut():
            may_stop = self.shares.observed >= self._tuning.needed_share
            if self._is_finished(may_stop):
                return False
            self._refine(may_stop)
        return True

    def finish(self) -> None:
        """Make steps until the proved c is near the observed one, however small that is."""
        while not self._is_finished(may_stop=True):
            self._refine(may_stop=True)

    def losses_along_axes(self) -> np.ndarray:
        """Return the largest observed 1 - c on the line through the anchor along each axis."""
        losses = 1 - self._shares_at(self.enclosure.observed, self._lines)
        return np.nan_to_num(losses).reshape(-1, _LINE_POINTS).max(axis=1)

    @property
    def estimate(self) -> float:
        """What stands for c sigma where nothing is proved: the needed c, and the observed sigma."""
        return float(self._tuning.needed_share * self.enclosure.observed.sigma)

    def constants(self) -> AnchorConstants:
        """Return the numbers that the steps have proved."""
        return AnchorConstants.of(self._thetas, self.enclosure.proved, self._weights, self.estimate)

    def _needs_cut(self) -> bool:
        """Return whether the observed c is too small, or the proved one will stay so."""
        tuning = self._tuning
        is_too_small = self.shares.observed < tuning.needed_share
        if self.enclosure.is_stuck:
            return is_too_small or -np.inf < self.shares.proved < tuning.stuck_share
        return is_too_small and len(self.enclosure) >= tuning.steps_before_cut

    def _is_finished(self, may_stop: bool) -> bool:
        """Return whether steps are futile, or ``may_stop`` holds and c and sigma are sharp."""
        if self.enclosure.is_stuck:
            return True
        is_share_sharp = self.shares.proved >= self._sufficient_share()
        return may_stop and is_share_sharp and self.enclosure.is_sigma_sharp

    def _sufficient_share(self) -> float:
        """Return the proved c that counts as near enough to the observed one."""
        tuning = self._tuning
        observed = self.shares.observed
        gap = tuning.proved_gap * max(1 - observed, 1)
        return min(tuning.proved_fraction * observed, observed - gap)

    def _refine(self, may_stop: bool) -> None:
        """Make one step for the ranges whose uncertainty lowers c most.

        If ``may_stop`` holds and c is sharp already, the step is for sigma alone.
        """
        enclosure = self.enclosure
        gaps = abs(enclosure.proved.ranges - enclosure.observed.ranges).max(axis=1)
        gaps = np.minimum(gaps, _UNPROVED_GAP)
        costs = gaps * self._largest_deltas
        is_costly = costs > self._tuning.refined_fraction * costs.max(initial=0)
        needs_ranges = self.shares.proved < self._sufficient_share() or not may_stop
        is_wanted = ((gaps == _UNPROVED_GAP) | is_costly) & needs_ranges
        enclosure.refine(broadcast(self._comm, is_wanted))
        self.shares = self._least_shares()

    def _least_shares(self) -> LeastShares:
        shares = LeastShares(
            observed=self._shares_at(self.enclosure.observed, self._samples).min(),
            proved=self._shares_at(self.enclosure.proved, self._samples).min(),
        )
        return broadcast(self._comm, shares)

    def _shares_at(self, spectra: AnchorSpectra, points: np.ndarray) -> np.ndarray:
        """Return c (m,) at the ``points`` (m, S), or minus infinity if ``spectra`` lack an end."""
        if not spectra.is_complete:
            return np.full(len(points), -np.inf)
        constants = AnchorConstants.of(self._thetas, spectra, self._weights, estimate=1.0)
        return Program.of([self._formula.share(constants)])(points)[:, 0]


def _choose_combinations(
    operator: AnchoredOperator, terms: list[VaryingTerm], box: Box, anchor: np.ndarray
) -> np.ndarray:
    """Return the V combinations of the V ``terms`` whose ranges are taken, as columns (V, V).

    Terms that one parameter moves together have a narrower range than the sum of theirs. So the
    combinations start as the single terms. Then the change of the operator across the ``box`` along
    each axis takes the place of a term, if it is far from the span of the changes before. Terms are
    compared in units of their norms. Collective.
    """
    deltas = operator.formula.term_deltas(operator.anchor_thetas(anchor))
    on_lines = Program.of(deltas)(_lines_through(box, anchor, operator.axes))
    changes = on_lines[_LINE_POINTS - 1 :: _LINE_POINTS] - on_lines[::_LINE_POINTS]
    norms = np.array([term.norm + 1e-300 for term in terms])
    columns = np.eye(len(terms))
    is_single_term = np.ones(len(terms), dtype=bool)
    for secant in np.nan_to_num(changes, posinf=0, neginf=0) * norms:
        size = abs(secant).max(initial=0)
        secant[abs(secant) < _SECANT_TOLERANCE * size] = 0
        new_parts = np.where(is_single_term, abs(np.linalg.solve(columns, secant)), 0)
        if new_parts.max(initial=0) > operator.tuning.cover.least_independence * size:
            replaced = int(np.argmax((new_parts / new_parts.max()).round(6)))
            columns[:, replaced] = secant / secant[abs(secant).argmax()]
            is_single_term[replaced] = False
    return broadcast(operator.product.comm, columns * norms / norms[:, None])


def _lines_through(box: Box, anchor: np.ndarray, axes: list[int]) -> np.ndarray:
    """Return points across the ``box`` on the line through the ``anchor`` along each of the axes.

    The shape is (len(axes) * `_LINE_POINTS`, S), with one line after the other.
    """
    points = np.tile(anchor, (len(axes), _LINE_POINTS, 1))
    for line, axis in zip(points, axes):
        line[:, axis] = np.linspace(box.lower[axis], box.upper[axis], _LINE_POINTS)
    return points.reshape(-1, len(anchor))
