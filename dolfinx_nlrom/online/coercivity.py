"""A lower bound of the coercivity constant as plain data."""

from dataclasses import dataclass

import numpy as np

from .expressions import Program
from .jit import jit


@dataclass(frozen=True, eq=False)
class Coercivity:
    """What is known about ``y_p = a_p(v, v) / (v, v)``, and the bound that follows from it.

    For every ``v``, ``lower <= y <= upper`` and ``points @ y >= values``. The least
    ``theta @ y`` under these constraints bounds the coercivity constant for *any* parameter
    value. This is the successive constraint method. Min-theta is the case of one point and
    ``lower = 0``.

    Attributes:
        thetas: The P coefficients of the operator's symmetric part.
        stated: The user's own bound, or no expression. It is trusted inside the box alone.
        points: Thetas where the constant is known, shape (J, P).
        values: Lower bounds of the constant there, shape (J,).
        lower: Shape (P,).
        upper: Shape (P,).
        rigorous: False if any of these numbers is only an estimate.
        risk: The chance that a proof from random vectors has failed.
    """

    thetas: Program
    stated: Program
    points: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rigorous: bool
    risk: float

    def __call__(self, values: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        """The bound at ``values`` (n, S). ``inside`` marks the box, if some lie outside it."""
        if not self.stated.results.size:
            return self._proven(values)
        bound = self.stated(values)[:, 0]
        if inside is not None:
            bound[~inside] = np.fmin(bound[~inside], self._proven(values[~inside]))
        return bound

    def _proven(self, values: np.ndarray) -> np.ndarray:
        return lower_bounds(self.thetas(values), self.points, self.values, self.lower, self.upper)


@jit
def lower_bounds(
    thetas: np.ndarray, points: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Solve the linear program of `Coercivity` for each row of ``thetas`` (n, P).

    A dual simplex method, because a library call for each query would cost a hundred times the
    rest of the online stage. The result is recomputed from the multipliers by weak duality, so
    it is a lower bound however far the iteration got. For any multipliers m >= 0,

        bound = m @ values + sum over p of min(rest_p lower_p, rest_p upper_p),
        rest = theta - m @ points

    Each rest is widened by 1e-15 of its summands, and the bound lowered by 1e-13, for rounding.
    """
    size, count = lower.size, values.size
    bounds = np.empty(thetas.shape[0])
    inverse = np.empty((size, size))  # Row i: how y moves with active constraint i's value.
    multipliers, column, y = np.empty(size), np.empty(size), np.empty(size)
    active, level = np.empty(size, dtype=np.int64), np.empty(size)
    for k in range(thetas.shape[0]):
        inverse[:] = 0.0
        for p in range(size):
            up = thetas[k, p] < 0
            inverse[p, p], level[p] = (-1.0, -upper[p]) if up else (1.0, lower[p])
            multipliers[p], active[p] = abs(thetas[k, p]), -1
        for _ in range(20 * size + 20):
            y[:] = 0.0
            for i in range(size):
                for p in range(size):
                    y[p] += level[i] * inverse[i, p]
            enter, worst, target = -1, 0.0, 0.0
            for j in range(count + 2 * size):
                p = (j - count) // 2
                if j < count:
                    wanted, reached = values[j], 0.0
                    for p in range(size):
                        reached += points[j, p] * y[p]
                else:
                    wanted, reached = (-upper[p], -y[p]) if (j - count) % 2 else (lower[p], y[p])
                violation = wanted - reached - 1e-10 * abs(wanted) - 1e-14
                if violation > worst:
                    enter, worst, target = j, violation, wanted
            if enter < 0:
                break
            leave, ratio = -1, np.inf
            for i in range(size):
                if enter < count:
                    column[i] = 0.0
                    for p in range(size):
                        column[i] += inverse[i, p] * points[enter, p]
                else:
                    column[i] = inverse[i, (enter - count) // 2] * (1 - 2 * ((enter - count) % 2))
                if column[i] > 1e-12 and multipliers[i] / column[i] < ratio:
                    leave, ratio = i, multipliers[i] / column[i]
            if leave < 0:
                break
            for p in range(size):
                inverse[leave, p] /= column[leave]
            for i in range(size):
                if i != leave:
                    multipliers[i] = max(multipliers[i] - ratio * column[i], 0.0)
                    for p in range(size):
                        inverse[i, p] -= column[i] * inverse[leave, p]
            multipliers[leave], level[leave] = ratio, target
            active[leave] = enter if enter < count else -1
        bound = 0.0
        for i in range(size):
            if active[i] >= 0:
                bound += multipliers[i] * values[active[i]]
        for p in range(size):
            rest, rounding = thetas[k, p], abs(thetas[k, p])
            for i in range(size):
                if active[i] >= 0:
                    rest -= multipliers[i] * points[active[i], p]
                    rounding += abs(multipliers[i] * points[active[i], p])
            less, more = rest - 1e-15 * rounding, rest + 1e-15 * rounding
            bound += min(less * lower[p], less * upper[p], more * lower[p], more * upper[p])
        bounds[k] = bound * (1 - 1e-13)
    return bounds
