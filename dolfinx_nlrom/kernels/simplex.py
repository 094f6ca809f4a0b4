"""The linear program of the successive constraint method, which `StabilityBound` describes:

    minimise theta @ y   subject to   lower <= y <= upper   and   points @ y >= values.

The result is not read off a solution y. It is computed from multipliers m >= 0 by weak duality, so
it is a lower bound of the minimum however those were found:

    bound = m @ values + sum over p of min(rest_p lower_p, rest_p upper_p),
    rest = theta - m @ points.

The multipliers come from a dual simplex method, since a call of a library for each query would cost
a hundred queries.
"""

from typing import NamedTuple

import numpy as np
from numba import intp

from .jit import helper, inline, jit
from .simd import Pointer, pointer, shift

# The rounding error of an entry of ``rest``, as a share of the sum of its absolute summands.
_REST_ROUNDING = 1e-15
# The bound is lowered by this share for the rounding of its own sum.
_SUM_ROUNDING = 1e-13

# The other constants affect only how sharp the bound is. A constraint counts as met if it fails by
# no more than these relative and absolute amounts, so that rounding does not keep the method going.
_RELATIVE_VIOLATION = 1e-10
_ABSOLUTE_VIOLATION = 1e-14
# No smaller entry is taken as a pivot.
_MIN_PIVOT = 1e-12
# The method stops after so many exchanges for each unknown, and as many more, in case it cycles.
_EXCHANGES_PER_UNKNOWN = 20
# Stands for "no constraint" or "no point" where the number of one is expected.
_NONE = -1


class _LinearProgram(NamedTuple):
    """The program for ``size`` unknowns and ``point_count`` points.

    Its constraints are numbered: first the points, and then for each unknown p the two constraints
    y_p >= lower_p and -y_p >= -upper_p. The ``thetas`` are ``stride`` doubles apart.
    """

    thetas: Pointer
    stride: int
    size: int
    point_count: int
    lower: Pointer
    upper: Pointer
    values: Pointer
    points: Pointer


class _Vertex(NamedTuple):
    """The state of the simplex method: as many active constraints as there are unknowns.

    Attributes:
        multipliers: The multiplier of each active constraint. Together they reproduce theta.
        column: The normal of the entering constraint, as a combination of the active ones'.
        y: The point at which all active constraints hold with equality.
        active_points: The number of each active constraint if it is a point's, and else `_NONE`.
        levels: The right-hand side of each active constraint.
        inverse: Row i says how y moves with level i, shape (size, size).
    """

    multipliers: Pointer
    column: Pointer
    y: Pointer
    active_points: Pointer
    levels: Pointer
    inverse: Pointer


def simplex_room(size: int) -> int:
    """The doubles of work space that `lower_bound` needs for ``size`` unknowns."""
    return size * (size + 6)


def linear_program_bounds(
    thetas: np.ndarray, points: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """A lower bound of the program's minimum for each row of ``thetas`` (n, P).

    ``points`` has shape (J, P), ``values`` (J,), and ``lower`` and ``upper`` (P,).

    Example:
        Minimise 2 y_0 + 3 y_1 in the unit square, subject to y_0 + y_1 >= 1.

        >>> thetas, points, values = np.array([[2.0, 3.0]]), np.ones((1, 2)), np.ones(1)
        >>> linear_program_bounds(thetas, points, values, np.zeros(2), np.ones(2)).round(9)
        array([2.])
    """
    constraints = np.concatenate([lower, upper, values, points.ravel()])
    room = np.empty(simplex_room(len(lower)))
    return _bound_each(np.ascontiguousarray(thetas), len(values), constraints, room)


@jit
def _bound_each(
    thetas: np.ndarray, point_count: int, constraints: np.ndarray, room: np.ndarray
) -> np.ndarray:
    count, size = thetas.shape
    bounds = np.empty(count)
    for query in range(count):
        row = shift(pointer(thetas), query * size)
        bounds[query] = lower_bound(row, 1, size, point_count, pointer(constraints), pointer(room))
    return bounds


@inline
def lower_bound(
    thetas: Pointer, stride: int, size: int, point_count: int, constraints: Pointer, room: Pointer
) -> float:
    """A lower bound of the program's minimum for one query.

    Args:
        thetas: The objective.
        stride: The number of doubles from one theta to the next.
        size: The number of unknowns.
        point_count: The number of points.
        constraints: The arrays lower, upper, values and points, one after the other.
        room: Work space of `simplex_room` doubles.
    """
    program = _LinearProgram(
        thetas=thetas,
        stride=intp(stride),
        size=size,
        point_count=point_count,
        lower=constraints,
        upper=shift(constraints, size),
        values=shift(constraints, 2 * size),
        points=shift(constraints, 2 * size + point_count),
    )
    if point_count == 1:
        return _bound_with_one_point(program)
    return _bound_by_simplex(program, room)


@inline
def _least_product(rest: float, summands: float, lower: float, upper: float) -> float:
    """The least ``rest * y`` for y in its range, if ``rest`` has these absolute ``summands``."""
    less = rest - _REST_ROUNDING * summands
    more = rest + _REST_ROUNDING * summands
    return min(less * lower, less * upper, more * lower, more * upper)


@inline
def _bound_with_one_point(program: _LinearProgram) -> float:
    """Try each candidate for the best multiplier: it is zero, or makes one entry of rest vanish."""
    thetas, stride, size, point = program.thetas, program.stride, program.size, program.points
    best, value = -np.inf, program.values[0]
    for q in range(size + 1):
        multiplier = thetas[stride * q] / point[q] if q < size else 0.0
        if 0 <= multiplier < np.inf:
            bound = multiplier * value
            for p in range(size):
                theta, taken = thetas[stride * p], multiplier * point[p]
                bound += _least_product(
                    theta - taken, abs(theta) + abs(taken), program.lower[p], program.upper[p]
                )
            best = max(best, bound)
    return best * (1 - _SUM_ROUNDING)


@helper
def _bound_by_simplex(program: _LinearProgram, room: Pointer) -> float:
    """Exchange an active constraint for the most violated one, until none is violated."""
    vertex = _best_corner(program, room)
    for _ in range(_EXCHANGES_PER_UNKNOWN * (program.size + 1)):
        _update_y(program.size, vertex)
        entering, level = _most_violated(program, vertex.y)
        if entering == _NONE:
            break
        leaving, ratio = _ratio_test(program, vertex, entering)
        if leaving == _NONE:
            break
        _exchange(program.size, vertex, leaving, ratio)
        vertex.levels[leaving] = level
        vertex.active_points[leaving] = entering if entering < program.point_count else _NONE
    return _dual_bound(program, vertex)


@inline
def _best_corner(program: _LinearProgram, room: Pointer) -> _Vertex:
    """Start in ``room`` at the corner of the ranges that would be the minimum with no points."""
    size = program.size
    vertex = _Vertex(
        multipliers=room,
        column=shift(room, size),
        y=shift(room, 2 * size),
        active_points=shift(room, 3 * size),
        levels=shift(room, 4 * size),
        inverse=shift(room, 5 * size),
    )
    for i in range(size * size):
        vertex.inverse[i] = 0.0
    for p in range(size):
        theta = program.thetas[program.stride * p]
        vertex.inverse[p * size + p] = -1.0 if theta < 0 else 1.0
        vertex.levels[p] = -program.upper[p] if theta < 0 else program.lower[p]
        vertex.multipliers[p] = abs(theta)
        vertex.active_points[p] = _NONE
    return vertex


@inline
def _update_y(size: int, vertex: _Vertex) -> None:
    for p in range(size):
        total = 0.0
        for i in range(size):
            total += vertex.levels[i] * vertex.inverse[i * size + p]
        vertex.y[p] = total


@inline
def _range_constraint(program: _LinearProgram, constraint: int) -> tuple[int, bool]:
    """The unknown that a constraint after the points limits, and whether it does so from above."""
    place = constraint - program.point_count
    return place // 2, place % 2 == 1


@inline
def _most_violated(program: _LinearProgram, y: Pointer) -> tuple[int, float]:
    """The constraint that ``y`` violates most, or `_NONE`, and its right-hand side."""
    size = program.size
    entering, entering_level, worst = _NONE, 0.0, 0.0
    for j in range(program.point_count + 2 * size):
        if j < program.point_count:
            level, reached = program.values[j], 0.0
            for p in range(size):
                reached += program.points[j * size + p] * y[p]
        else:
            p, is_upper = _range_constraint(program, j)
            level = -program.upper[p] if is_upper else program.lower[p]
            reached = -y[p] if is_upper else y[p]
        violation = level - reached - _RELATIVE_VIOLATION * abs(level) - _ABSOLUTE_VIOLATION
        if violation > worst:
            entering, entering_level, worst = j, level, violation
    return entering, entering_level


@inline
def _ratio_test(program: _LinearProgram, vertex: _Vertex, entering: int) -> tuple[int, float]:
    """Fill the vertex's column, and raise the ``entering`` multiplier until another one is zero.

    Returns:
        The place of that other constraint, or `_NONE`, and the entering multiplier.
    """
    size = program.size
    leaving, ratio = _NONE, np.inf
    for i in range(size):
        entry = 0.0
        if entering < program.point_count:
            for p in range(size):
                entry += vertex.inverse[i * size + p] * program.points[entering * size + p]
        else:
            p, is_upper = _range_constraint(program, entering)
            entry = -vertex.inverse[i * size + p] if is_upper else vertex.inverse[i * size + p]
        vertex.column[i] = entry
        if entry > _MIN_PIVOT and vertex.multipliers[i] < ratio * entry:
            leaving, ratio = i, vertex.multipliers[i] / entry
    return leaving, ratio


@inline
def _exchange(size: int, vertex: _Vertex, leaving: int, ratio: float) -> None:
    """Update the inverse and the multipliers, for a new constraint in the place ``leaving``."""
    multipliers, column, inverse = vertex.multipliers, vertex.column, vertex.inverse
    pivot_row = shift(inverse, leaving * size)
    for p in range(size):
        pivot_row[p] /= column[leaving]
    for i in range(size):
        if i != leaving:
            multipliers[i] = max(multipliers[i] - ratio * column[i], 0.0)
            for p in range(size):
                inverse[i * size + p] -= column[i] * pivot_row[p]
    multipliers[leaving] = ratio


@inline
def _dual_bound(program: _LinearProgram, vertex: _Vertex) -> float:
    """The bound of weak duality, from the multipliers of the active points."""
    size, multipliers, active_points = program.size, vertex.multipliers, vertex.active_points
    bound = 0.0
    for p in range(size):
        rest = program.thetas[program.stride * p]
        summands = abs(rest)
        for i in range(size):
            if active_points[i] >= 0:
                taken = multipliers[i] * program.points[int(active_points[i]) * size + p]
                rest -= taken
                summands += abs(taken)
        bound += _least_product(rest, summands, program.lower[p], program.upper[p])
        if active_points[p] >= 0:
            bound += multipliers[p] * program.values[int(active_points[p])]
    return bound * (1 - _SUM_ROUNDING)
