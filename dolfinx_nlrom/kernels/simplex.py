"""The linear program of the successive constraint method."""

import numpy as np

from .jit import helper, inline, jit
from .simd import Pointer, pointer, shift


def simplex_room(size: int) -> int:
    """The doubles that `lower_bound` needs for ``size`` thetas."""
    return size * (size + 6)


def linear_program_bounds(
    thetas: np.ndarray, points: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """`lower_bound` for each row of ``thetas`` (n, P)."""
    constraints = np.concatenate([lower, upper, values, points.ravel()])
    return _each(
        np.ascontiguousarray(thetas), len(values), constraints, np.empty(simplex_room(len(lower)))
    )


@jit
def _each(thetas: np.ndarray, count: int, constraints: np.ndarray, room: np.ndarray) -> np.ndarray:
    bounds, size = np.empty(thetas.shape[0]), thetas.shape[1]
    for k in range(thetas.shape[0]):
        row = shift(pointer(thetas), k * size)
        bounds[k] = lower_bound(row, 1, size, count, pointer(constraints), pointer(room))
    return bounds


@inline
def _least(rest: float, summands: float, lower: float, upper: float) -> float:
    """The least ``rest * y`` for y in its range, if ``rest`` is off by 1e-15 of its summands."""
    less, more = rest - 1e-15 * summands, rest + 1e-15 * summands
    return min(less * lower, less * upper, more * lower, more * upper)


@inline
def lower_bound(
    thetas: Pointer, stride: int, size: int, count: int, constraints: Pointer, room: Pointer
) -> float:
    """Solve the linear program of `StabilityBound` with ``count`` points, for ``size`` thetas.

    The result is computed from multipliers m >= 0 by weak duality, so it is a lower bound however
    they were found:

        bound = m @ values + sum over p of min(rest_p lower_p, rest_p upper_p),
        rest = theta - m @ points

    It is lowered by 1e-13 for the rounding of that sum. With one point, the best m is zero or
    makes one rest vanish.
    """
    lower, upper = constraints, shift(constraints, size)
    if count != 1:
        return _simplex(thetas, stride, size, count, constraints, room)
    best, value, point = -np.inf, upper[size], shift(upper, size + 1)
    for q in range(size + 1):
        m = thetas[stride * q] / point[q] if q < size else 0.0
        if 0 <= m < np.inf:
            bound = m * value
            for p in range(size):
                theta, taken = thetas[stride * p], m * point[p]
                bound += _least(theta - taken, abs(theta) + abs(taken), lower[p], upper[p])
            best = max(best, bound)
    return best * (1 - 1e-13)


@helper
def _simplex(
    thetas: Pointer, stride: int, size: int, count: int, constraints: Pointer, room: Pointer
) -> float:
    """A dual simplex method. A library call for each query would cost a hundred queries."""
    lower, upper, values = constraints, shift(constraints, size), shift(constraints, 2 * size)
    points = shift(values, count)
    multipliers, column, y = room, shift(room, size), shift(room, 2 * size)
    active, level = shift(room, 3 * size), shift(room, 4 * size)
    inverse = shift(room, 5 * size)  # Row i: how y moves with active constraint i's value.
    for i in range(size * size):
        inverse[i] = 0.0
    for p in range(size):
        up = thetas[stride * p] < 0
        inverse[p * size + p], level[p] = (-1.0, -upper[p]) if up else (1.0, lower[p])
        multipliers[p], active[p] = abs(thetas[stride * p]), -1
    for _ in range(20 * size + 20):
        enter, worst, target = -1, 0.0, 0.0
        for p in range(size):
            total = 0.0
            for i in range(size):
                total += level[i] * inverse[i * size + p]
            y[p] = total
        for j in range(count + 2 * size):
            p = (j - count) >> 1
            if j < count:
                wanted, reached = values[j], 0.0
                for p in range(size):
                    reached += points[j * size + p] * y[p]
            else:
                wanted, reached = (-upper[p], -y[p]) if (j - count) & 1 else (lower[p], y[p])
            violation = wanted - reached - 1e-10 * abs(wanted) - 1e-14
            if violation > worst:
                enter, worst, target = j, violation, wanted
        if enter < 0:
            break
        leave, ratio = -1, np.inf
        for i in range(size):
            total = 0.0
            if enter < count:
                for p in range(size):
                    total += inverse[i * size + p] * points[enter * size + p]
            else:
                total = inverse[i * size + ((enter - count) >> 1)] * (1 - 2 * ((enter - count) & 1))
            column[i] = total
            if total > 1e-12 and multipliers[i] < ratio * total:
                leave, ratio = i, multipliers[i] / total
        if leave < 0:
            break
        pivot = shift(inverse, leave * size)
        for p in range(size):
            pivot[p] /= column[leave]
        for i in range(size):
            if i != leave:
                multipliers[i] = max(multipliers[i] - ratio * column[i], 0.0)
                for p in range(size):
                    inverse[i * size + p] -= column[i] * pivot[p]
        multipliers[leave], level[leave] = ratio, target
        active[leave] = enter if enter < count else -1
    bound = 0.0
    for p in range(size):
        rest, summands = thetas[stride * p], abs(thetas[stride * p])
        for i in range(size):
            if active[i] >= 0:
                taken = multipliers[i] * points[int(active[i]) * size + p]
                rest, summands = rest - taken, summands + abs(taken)
        bound += _least(rest, summands, lower[p], upper[p])
        if active[p] >= 0:
            bound += multipliers[p] * values[int(active[p])]
    return bound * (1 - 1e-13)
