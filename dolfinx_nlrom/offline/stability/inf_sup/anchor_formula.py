"""The inf-sup bound that follows from one anchor, as an expression of the thetas.

With the anchor B = sum_q theta0_q A_q, a pivot term p and s = theta_p / theta0_p,

    A / s = B + sum_q delta_q A_q,        delta_q = theta_q / s - theta0_q.

For a unit v, the ranges of the B^-1 A_q give (v, B^-1 A v) / s >= c. So |B^-1 A v| >= s c, and the
inf-sup constant is at least s c sigma. Terms that one parameter moves together have a narrower
range than the sum of theirs. So ranges are taken of some combinations, which span the same terms.

In a saddle point, the symmetric part S_q of each term is semidefinite, and only the skew part needs
a range. For r = A v / s and t_q = theta_q / (s theta0_q), Cauchy and Schwarz bound the rest:

    sum_q delta_q (v, B^-1 S_q v) >= -sqrt(m |r| / sigma),      m = max_q (t_q - 1)^2 / t_q.

So c <= |r| / sigma + sqrt(m |r| / sigma), and the constant is at least

    s sigma (2 c / (sqrt(m) + sqrt(m + 4 c)))^2.

With c = 1 that is s sigma min_q min(t_q, 1 / t_q): min-theta for saddle points.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....parameters.expressions import ONE, ZERO, Expression, number, times, total
from .numerical_ranges import Known

# Below this c a bound is too weak to train for, and none is claimed.
_LEAST = 0.05


class Constants(NamedTuple):
    """What one anchor gives: its ``thetas``, ``sigma``, the ``ranges`` of the combinations side by
    side, the rows of ``weights`` by which deltas give theirs, and the ``estimate`` that guides
    training where nothing is proved."""

    thetas: Sequence[Expression]
    sigma: Expression
    ranges: Sequence[Expression]
    weights: Sequence[Expression]
    estimate: Expression

    @classmethod
    def of(
        cls, thetas: np.ndarray, known: Known, weights: np.ndarray, estimate: float
    ) -> "Constants":
        """From plain numbers. A proof that is missing gives a tiny sigma, and so no bound."""
        sigma, ranges = known
        if not (sigma > 0 and np.isfinite(ranges).all()):
            sigma, ranges = 1e-30 * estimate, np.zeros(ranges.shape)
        own, ends, rows = (list(map(number, part.ravel())) for part in (thetas, ranges, weights))
        return cls(own, number(sigma), ends, rows, number(estimate))

    def where(self, below: Expression, others: "Constants") -> "Constants":
        """These where ``below`` holds, and the ``others`` elsewhere."""

        def select(own: Expression, other: Expression) -> Expression:
            return own if own[0] == "number" and own == other else ("select", below, own, other)

        return Constants(
            list(map(select, self.thetas, others.thetas)),
            select(self.sigma, others.sigma),
            list(map(select, self.ranges, others.ranges)),
            list(map(select, self.weights, others.weights)),
            select(self.estimate, others.estimate),
        )


def _less(left: Expression, right: Expression) -> Expression:
    return ("add", left, times(number(-1), right))


@dataclass(frozen=True, eq=False)
class Formula:
    """The parts that the terms play.

    Attributes:
        thetas: Those of all terms.
        pivot: The term that sets the scale, or None.
        varying: The terms that have a range.
        held: Those whose symmetric part is left out of that range.
        signs: The sign that makes each symmetric part semidefinite, or zero if any will do.
        roundings: How far each term may be from what is assumed of it, in the norm.
    """

    thetas: list[Expression]
    pivot: int | None
    varying: list[int]
    held: list[int]
    signs: np.ndarray
    roundings: np.ndarray

    def scale(self, anchor: Sequence[Expression]) -> Expression:
        """s, for the thetas ``anchor``."""
        return ONE if self.pivot is None else ("div", self.thetas[self.pivot], anchor[self.pivot])

    def changes(self, anchor: Sequence[Expression]) -> list[Expression]:
        """The delta of each varying term."""
        scale = self.scale(anchor)
        return [_less(("div", self.thetas[q], scale), anchor[q]) for q in self.varying]

    def combined(
        self, anchor: Sequence[Expression], weights: Sequence[Expression]
    ) -> list[Expression]:
        """The delta of each combination."""
        changes, count = self.changes(anchor), len(self.varying)
        rows = (weights[j * count : (j + 1) * count] for j in range(count))
        return [total([times(w, d) for w, d in zip(row, changes) if w != ZERO]) for row in rows]

    def contrast(self, anchor: Sequence[Expression]) -> Expression:
        """m."""
        scale = self.scale(anchor)
        ratios = [("div", self.thetas[q], times(scale, anchor[q])) for q in self.held]
        squares = [("div", ("pow", _less(t, ONE), number(2)), t) for t in ratios]
        return functools.reduce(lambda a, b: ("max", a, b), squares, ZERO)

    def share(self, at: Constants) -> Expression:
        """c, before rounding."""
        pairs = zip(self.combined(at.thetas, at.weights), at.ranges[::2], at.ranges[1::2])
        return total([ONE, *(("min", times(d, low), times(d, high)) for d, low, high in pairs)])

    def _rounding(self, thetas: Sequence[Expression]) -> Expression:
        return total([times(number(r), ("abs", t)) for r, t in zip(self.roundings, thetas)])

    def bound(self, at: Constants, distortion: float) -> Expression:
        """The bound, lowered by the ``distortion`` of a norm; or minus the estimate."""
        scale, own = self.scale(at.thetas), self._rounding(self.thetas)
        noise = ("div", ("add", ("div", own, scale), self._rounding(at.thetas)), at.sigma)
        factor = share = _less(self.share(at), noise)
        conditions = [("lt", number(_LEAST), share), ("lt", ZERO, scale)]
        if self.held:
            m = times(self.contrast(at.thetas), ("add", ONE, noise))
            roots = ("add", ("sqrt", m), ("sqrt", ("add", m, times(number(4), share))))
            factor = ("pow", ("div", times(number(2), share), roots), number(2))
            factor = _less(factor, noise)
            conditions.append(("lt", ZERO, factor))
            signed = zip(self.signs, self.thetas)
            conditions += [("le", ZERO, times(number(s), theta)) for s, theta in signed if s]
        proved = times(number((1 - distortion) * (1 - 1e-12)), scale, at.sigma, factor)
        return (
            "select",
            times(*conditions),
            proved,
            times(number(-1), ("abs", scale), at.estimate),
        )
