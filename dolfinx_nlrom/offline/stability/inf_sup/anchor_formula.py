"""The inf-sup bound that follows from one anchor, as an expression of the thetas.

Let the operator be A = sum_q theta_q A_q. At the anchor it is B = sum_q theta0_q A_q, with the
least singular value sigma. With a pivot term p and the scale s = theta_p / theta0_p,

    A / s = B + sum_q delta_q A_q,        delta_q = theta_q / s - theta0_q.

For a unit v, the numerical ranges of the B^-1 A_q give (v, B^-1 A v) / s >= c. This share c is one
at the anchor, and falls away from it. So |B^-1 A v| >= s c, and the inf-sup constant is at least
s c sigma. Terms that one parameter moves together have a narrower range than the sum of theirs. So
ranges are taken of some combinations, which span the same terms.

In a saddle point, the symmetric part S_q of each term is semidefinite, and only the skew part needs
a range. For r = A v / s and t_q = theta_q / (s theta0_q), Cauchy and Schwarz bound the rest:

    sum_q delta_q (v, B^-1 S_q v) >= -sqrt(m |r| / sigma),      m = max_q (t_q - 1)^2 / t_q.

So c <= |r| / sigma + sqrt(m |r| / sigma) with this contrast m, and the constant is at least

    s sigma (2 c / (sqrt(m) + sqrt(m + 4 c)))^2.

With c = 1 that is s sigma min_q min(t_q, 1 / t_q): min-theta for saddle points.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....parameters.expressions import ONE, ZERO, Expression, number, times, total
from ..proved_formula import ProvedFormula
from .numerical_ranges import AnchorSpectra

# Where a proof is missing, sigma is this share of the estimate. The rounding of the terms over such
# a sigma outweighs any c, so that no bound is claimed.
_UNPROVED_SIGMA = 1e-30


def as_expressions(array: np.ndarray) -> list[Expression]:
    """Return the entries of ``array`` as constant expressions, row by row."""
    return [number(entry) for entry in array.ravel()]


class AnchorConstants(NamedTuple):
    """The numbers that an anchor gives to the formula.

    They are expressions, so that they can be piecewise constant over several cells of the box.
    V is the number of terms that have a range, and so also that of their combinations.

    Attributes:
        thetas: The theta0 of all terms.
        sigma: A lower bound of the least singular value of B.
        ranges: The lower and the upper end of each combination's range, 2 V in all.
        weights: The V by V matrix, row by row, that turns the deltas of the terms into those of the
            combinations.
        estimate: What guides training in place of c sigma, where nothing is proved.
    """

    thetas: Sequence[Expression]
    sigma: Expression
    ranges: Sequence[Expression]
    weights: Sequence[Expression]
    estimate: Expression

    @classmethod
    def of(
        cls, thetas: np.ndarray, spectra: AnchorSpectra, weights: np.ndarray, estimate: float
    ) -> "AnchorConstants":
        """Return the constants of one anchor. Incomplete ``spectra`` give no bound anywhere."""
        if not spectra.is_complete:
            spectra = AnchorSpectra(_UNPROVED_SIGMA * estimate, np.zeros(spectra.ranges.shape))
        return cls(
            thetas=as_expressions(thetas),
            sigma=number(spectra.sigma),
            ranges=as_expressions(spectra.ranges),
            weights=as_expressions(weights),
            estimate=number(estimate),
        )

    def where(self, condition: Expression, others: "AnchorConstants") -> "AnchorConstants":
        """Return constants that are these where ``condition`` holds, and ``others`` elsewhere."""

        def select(if_true: Expression, if_false: Expression) -> Expression:
            if if_true[0] == "number" and if_true == if_false:
                return if_true
            return ("select", condition, if_true, if_false)

        return AnchorConstants(
            thetas=list(map(select, self.thetas, others.thetas)),
            sigma=select(self.sigma, others.sigma),
            ranges=list(map(select, self.ranges, others.ranges)),
            weights=list(map(select, self.weights, others.weights)),
            estimate=select(self.estimate, others.estimate),
        )


def _difference(left: Expression, right: Expression) -> Expression:
    return ("add", left, times(number(-1), right))


def _square(base: Expression) -> Expression:
    return ("pow", base, number(2))


@dataclass(frozen=True, eq=False)
class AnchorFormula:
    """The roles that the Q terms of an operator have in the formula, for any anchor.

    In the methods, ``anchor_thetas`` are the theta0 of all terms.

    Attributes:
        thetas: The thetas of all terms.
        pivot: The index of the term that sets the scale s, or None if s is one.
        varying: The indices of the terms that have a range.
        semidefinite: The indices of the terms whose symmetric part is left out of that range, and
            enters the contrast. Only a saddle point has any.
        signs: The sign of theta for which each symmetric part is semidefinite, or zero if any will
            do, shape (Q,).
        roundings: How far each term may be from what is assumed of it, in the norm, shape (Q,).
    """

    thetas: list[Expression]
    pivot: int | None
    varying: list[int]
    semidefinite: list[int]
    signs: np.ndarray
    roundings: np.ndarray

    def scale(self, anchor_thetas: Sequence[Expression]) -> Expression:
        """Return the scale s."""
        if self.pivot is None:
            return ONE
        return ("div", self.thetas[self.pivot], anchor_thetas[self.pivot])

    def term_deltas(self, anchor_thetas: Sequence[Expression]) -> list[Expression]:
        """Return the delta of each varying term."""
        scale = self.scale(anchor_thetas)
        return [_difference(("div", self.thetas[q], scale), anchor_thetas[q]) for q in self.varying]

    def combination_deltas(
        self, anchor_thetas: Sequence[Expression], weights: Sequence[Expression]
    ) -> list[Expression]:
        """Return the delta of each combination, for the ``weights`` of `AnchorConstants`."""
        term_deltas = self.term_deltas(anchor_thetas)
        count = len(term_deltas)
        deltas = []
        for row in range(count):
            pairs = zip(weights[row * count : (row + 1) * count], term_deltas)
            deltas.append(
                total([times(weight, delta) for weight, delta in pairs if weight != ZERO])
            )
        return deltas

    def contrast(self, anchor_thetas: Sequence[Expression]) -> Expression:
        """Return the contrast m of a saddle point."""
        scale = self.scale(anchor_thetas)
        ratios = [
            ("div", self.thetas[q], times(scale, anchor_thetas[q])) for q in self.semidefinite
        ]
        of_terms = [("div", _square(_difference(t, ONE)), t) for t in ratios]
        return functools.reduce(lambda left, right: ("max", left, right), of_terms, ZERO)

    def share(self, constants: AnchorConstants) -> Expression:
        """Return the share c, before rounding: one plus the least of each delta times its range."""
        deltas = self.combination_deltas(constants.thetas, constants.weights)
        least_changes = [
            ("min", times(delta, low), times(delta, high))
            for delta, low, high in zip(deltas, constants.ranges[::2], constants.ranges[1::2])
        ]
        return total([ONE, *least_changes])

    def bound(self, constants: AnchorConstants, least_share: float) -> ProvedFormula:
        """Return the inf-sup bound from the ``constants`` of an anchor, and where it holds.

        No bound is claimed where c is below ``least_share``.
        """
        scale = self.scale(constants.thetas)
        rounding = self._relative_rounding(constants, scale)
        share = _difference(self.share(constants), rounding)
        conditions = [("lt", number(least_share), share), ("lt", ZERO, scale)]
        factor = share
        if self.semidefinite:
            factor = self._saddle_point_factor(constants, share, rounding)
            conditions.append(("lt", ZERO, factor))
            for sign, theta in zip(self.signs, self.thetas):
                if sign:
                    conditions.append(("le", ZERO, times(number(sign), theta)))
        return ProvedFormula(
            is_proved=times(*conditions),
            factors=[scale, constants.sigma, factor],
            estimate_factors=[("abs", scale), constants.estimate],
        )

    def _relative_rounding(self, constants: AnchorConstants, scale: Expression) -> Expression:
        """Return the rounding of A / s and of B, over sigma. That is how far it can lower c."""

        def of_operator(thetas: Sequence[Expression]) -> Expression:
            pairs = zip(self.roundings, thetas)
            return total([times(number(rounding), ("abs", theta)) for rounding, theta in pairs])

        of_both = ("add", ("div", of_operator(self.thetas), scale), of_operator(constants.thetas))
        return ("div", of_both, constants.sigma)

    def _saddle_point_factor(
        self, constants: AnchorConstants, share: Expression, rounding: Expression
    ) -> Expression:
        """Return (2 c / (sqrt(m) + sqrt(m + 4 c)))^2, with room for the relative ``rounding``."""
        m = times(self.contrast(constants.thetas), ("add", ONE, rounding))
        roots = ("add", ("sqrt", m), ("sqrt", ("add", m, times(number(4), share))))
        return _difference(_square(("div", times(number(2), share), roots)), rounding)
