"""The greedy search of the empirical interpolation method (Barrault, Maday, Nguyen, Patera).

A coefficient g(x, mu) is approximated by a combination of M of its own snapshots g(x, mu_j), which
agrees with it at M *magic points* x_m. The search is Gaussian elimination with full pivoting on a
table of snapshots: each step takes the snapshot that is interpolated worst, and the point where
its error peaks.

Here x runs through a fixed list of P points, and mu has S components.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...parameters.box import Box
from ...parameters.sampling import draw
from .tuning import SymbolicTuning

# The elimination stops at this error, relative to each snapshot's peak. What is left is rounding.
_ROUNDING_ERROR = 1e-13
# Of the candidates within this share of the largest, the first is the pivot. So rounding does not
# choose between mirror images.
_TIE_WIDTH = 1e-6
# An error is relative to the largest value at the magic points, but to no less than this share of
# the peak over all points.
_LEAST_SHARE_OF_PEAK = 1e-3
# This many of the fresh samples with the largest errors are reported.
_WORST_SAMPLES = 3
# Keeps a divisor from being zero.
_TINY = 1e-300


@dataclass(frozen=True)
class MagicPoints:
    """An interpolant ``g(x, mu) ~ sum_m g(x_m, mu) sum_j cardinal[m, j] q_j(x)``.

    The q_j solve ``g(x, mu_j) = sum_i lower[j, i] q_i(x)``. If they are found from that by
    substitution, their rounding cancels. Explicit weights of the g(x, mu_j) would be as large as
    one over the error.

    Attributes:
        points: The indices of the x_m, shape (M,).
        samples: The mu_j, shape (M, S).
        lower: Lower triangular, shape (M, M).
        cardinal: Upper triangular, shape (M, M).
        error: The largest error over fresh parameters, relative to the largest ``|g(x_m, mu)|``.
        worst_samples: The three fresh parameter values with the largest errors, shape (3, S).
        worst_errors: The absolute errors at ``worst_samples``, shape (3,).
        check_points: The indices of C further points where the error peaks, shape (C,).
        check_weights: Give the interpolant there from the values at the x_m, shape (C, M).
        lowest_points: The indices of the points where ``g(x, mu) / g(x, centre)`` is least for some
            mu. It is empty unless g is positive.
        lowest_share: The least quotient, over the samples, of the true minimum of that ratio and of
            its minimum over ``lowest_points``.
    """

    points: np.ndarray
    samples: np.ndarray
    lower: np.ndarray
    cardinal: np.ndarray
    error: float
    worst_samples: np.ndarray
    worst_errors: np.ndarray
    check_points: np.ndarray
    check_weights: np.ndarray
    lowest_points: np.ndarray
    lowest_share: float


class _Pivots(NamedTuple):
    """The indices (M,) of the ``snapshots`` that were chosen, and those of their ``points``."""

    snapshots: np.ndarray
    points: np.ndarray


class _FreshCheck(NamedTuple):
    """An interpolant tried at n parameter values from which it was not built.

    Attributes:
        cardinal_functions: The interpolant, shape (M, P). Row m is one at x_m, and zero at the
            other magic points.
        samples: The parameter values, shape (n, S).
        values: The coefficient there, shape (n, P).
        errors: The absolute error of the interpolant, shape (n, P).
        relative_errors: The largest relative error at each sample, shape (n,).
    """

    cardinal_functions: np.ndarray
    samples: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    relative_errors: np.ndarray


def find_magic_points(
    evaluate: Callable[[np.ndarray], np.ndarray], box: Box, tol: float, tuning: SymbolicTuning
) -> MagicPoints:
    """Interpolate a coefficient g over the parameter ``box``.

    The search aims at half of ``tol`` on its samples, and is then checked at fresh ones. If it
    fails there, the worst quarter of them join the samples, and it starts again.

    Args:
        evaluate: Maps parameter values (n, S) to g at all points, shape (n, P).
        box: The ranges of the parameters.
        tol: The error to reach, relative to the peak of g over x at each parameter value. The
            result says in ``error`` whether it was reached.
        tuning: Has the limits of the search.
    """
    rng = np.random.default_rng(0)
    count = tuning.search_samples_one_parameter if len(box.names) == 1 else tuning.search_samples
    samples = np.vstack([box.centre, draw(box, count, rng)])
    snapshots = evaluate(samples)
    rounds_left = tuning.search_rounds
    while True:
        pivots = _choose_pivots(snapshots, tol / 2, tuning.max_interpolation_terms)
        fresh = _check_interpolant(evaluate, draw(box, count, rng), snapshots, pivots)
        rounds_left -= 1
        is_accurate = fresh.relative_errors.max() <= tol
        is_full = len(pivots.points) == tuning.max_interpolation_terms
        if is_accurate or is_full or not rounds_left:
            return _describe_interpolant(samples, snapshots, pivots, fresh, tuning)
        added = np.argsort(-fresh.relative_errors)[: count // 4]
        samples = np.vstack([samples, fresh.samples[added]])
        snapshots = np.vstack([snapshots, fresh.values[added]])
        del fresh  # It holds two tables of the size of the snapshots.


def _describe_interpolant(
    samples: np.ndarray,
    snapshots: np.ndarray,
    pivots: _Pivots,
    fresh: _FreshCheck,
    tuning: SymbolicTuning,
) -> MagicPoints:
    """Return the result of a search that ended with these ``snapshots`` (n, P) at ``samples``."""
    chosen, points = pivots
    worst_first = np.argsort(-fresh.relative_errors)
    error_peaks = dict.fromkeys(fresh.errors[worst_first].argmax(axis=1))
    check_points = np.array(list(error_peaks)[: tuning.check_points])
    worst = worst_first[:_WORST_SAMPLES]
    lower, cardinal = _triangular_factors(snapshots[chosen][:, points])
    lowest_points, lowest_share = _choose_lowest_points(snapshots, fresh.values, tuning)
    return MagicPoints(
        points=points,
        samples=samples[chosen],
        lower=lower,
        cardinal=cardinal,
        error=float(fresh.relative_errors.max()),
        worst_samples=fresh.samples[worst],
        worst_errors=fresh.errors[worst].max(axis=1),
        check_points=check_points,
        check_weights=fresh.cardinal_functions[:, check_points].T,
        lowest_points=lowest_points,
        lowest_share=lowest_share,
    )


def _choose_pivots(snapshots: np.ndarray, tol: float, max_terms: int) -> _Pivots:
    """Eliminate with full pivoting until no entry of the ``snapshots`` (n, P) exceeds ``tol``.

    Each snapshot is scaled to a peak of one. So all tie at the start, and the first is taken first.
    """
    peaks = abs(snapshots).max(axis=1, keepdims=True)
    remainders = snapshots / np.where(peaks > 0, peaks, 1)
    chosen: list[int] = []
    points: list[int] = []
    while len(chosen) < max_terms:
        errors = np.maximum(remainders.max(axis=1), -remainders.min(axis=1))
        if errors.max() <= max(tol, _ROUNDING_ERROR):
            break
        snapshot = _first_of_largest(errors)
        point = _first_of_largest(abs(remainders[snapshot]))
        pivot_row = remainders[snapshot] / remainders[snapshot, point]
        for remainder in remainders:
            remainder -= remainder[point] * pivot_row
        chosen.append(snapshot)
        points.append(point)
    return _Pivots(np.array(chosen, dtype=int), np.array(points, dtype=int))


def _first_of_largest(sizes: np.ndarray) -> int:
    return int(np.argmax(sizes >= (1 - _TIE_WIDTH) * sizes.max()))


def _check_interpolant(
    evaluate: Callable[[np.ndarray], np.ndarray],
    samples: np.ndarray,
    snapshots: np.ndarray,
    pivots: _Pivots,
) -> _FreshCheck:
    """Measure the error at ``samples`` of the interpolant that ``pivots`` of ``snapshots`` give."""
    chosen, points = pivots
    cardinal_functions = np.linalg.solve(snapshots[chosen][:, points], snapshots[chosen])
    values = evaluate(samples)
    errors = abs(values - values[:, points] @ cardinal_functions)
    sizes = np.maximum(abs(values[:, points]).max(axis=1, initial=0), _TINY)
    sizes = np.maximum(sizes, _LEAST_SHARE_OF_PEAK * abs(values).max(axis=1))
    return _FreshCheck(
        cardinal_functions=cardinal_functions,
        samples=samples,
        values=values,
        errors=errors,
        relative_errors=errors.max(axis=1) / sizes,
    )


def _triangular_factors(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L and the inverse of U, for ``table`` = L U with a unit diagonal in U."""
    lower = table.copy()
    upper = np.eye(len(table))
    for j in range(len(table)):
        upper[j, j:] = lower[j, j:] / lower[j, j]
        lower[j:, j + 1 :] -= np.outer(lower[j:, j], upper[j, j + 1 :])
    return np.tril(lower), np.linalg.inv(upper)


def _choose_lowest_points(
    snapshots: np.ndarray, fresh_values: np.ndarray, tuning: SymbolicTuning
) -> tuple[np.ndarray, float]:
    """Return the ``lowest_points`` and the ``lowest_share`` of `MagicPoints`.

    The first of the ``snapshots`` is at the centre of the box. Each step adds the point of the
    minimum at the sample for which the points so far overestimate that minimum most.
    """
    no_points = np.empty(0, dtype=int), 0.0
    support = np.flatnonzero(snapshots[0] > 0)
    if not len(support) or min(snapshots.min(), fresh_values.min()) < 0:
        return no_points
    ratios = np.vstack([snapshots[:, support], fresh_values[:, support]]) / snapshots[0, support]
    minima = ratios.min(axis=1)
    if minima.min() <= 0:
        return no_points
    chosen = [int(ratios[minima.argmin()].argmin())]
    while True:
        shares = minima / ratios[:, chosen].min(axis=1)
        if shares.min() > tuning.lowest_share_target or len(chosen) == tuning.max_lowest_points:
            return support[chosen], float(shares.min())
        chosen.append(int(ratios[shares.argmin()].argmin()))
