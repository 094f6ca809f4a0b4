"""The greedy search of the empirical interpolation method (Barrault, Maday, Nguyen, Patera)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...parameters.box import Box
from ...parameters.sampling import draw
from .tuning import SymbolicTuning


@dataclass(frozen=True)
class MagicPoints:
    """An interpolant ``g(x, mu) ~ sum_m g(x_m, mu) sum_j cardinal[m, j] q_j(x)``.

    The q_j solve ``g(x, mu_j) = sum_i lower[j, i] q_i(x)``. Found from that by substitution, their
    rounding cancels. Explicit weights of the g(x, mu_j) would be as large as one over the error.

    Attributes:
        points: The indices of the x_m, shape (M,).
        samples: The mu_j, shape (M, S).
        lower: Lower triangular, shape (M, M).
        cardinal: Upper triangular, shape (M, M).
        error: The largest error over fresh parameters, relative to the largest ``|g(x_m, mu)|``.
        worst: The fresh parameters with the largest errors, shape (3, S).
        worst_errors: Those errors, absolute, shape (3,).
        checks: Further points where the error peaks, shape (C,).
        check_weights: The interpolant there from the values at the x_m, shape (C, M).
        lowest: The points where ``g(x, mu) / g(x, centre)`` is least. Empty unless g is positive.
        lowest_share: How far the true minimum of that ratio fell below that over ``lowest``.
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


def search(
    evaluate: Callable[[np.ndarray], np.ndarray], box: Box, tol: float, tuning: SymbolicTuning
) -> MagicPoints:
    """Interpolate ``evaluate``, which maps values (n, S) to g at all points (n, points)."""
    rng = np.random.default_rng(0)
    count = 128 if len(box.names) == 1 else 384
    samples = np.vstack([box.centre, draw(box, count, rng)])
    snapshots = evaluate(samples)
    for attempt in range(4):
        picks, points = _greedy(snapshots, tol / 2, tuning.max_interpolation_terms)
        shapes = np.linalg.solve(snapshots[picks][:, points], snapshots[picks])
        fresh = draw(box, count, rng)
        values = evaluate(fresh)
        misses = abs(values - values[:, points] @ shapes)
        sizes = np.maximum(abs(values[:, points]).max(axis=1, initial=0), 1e-300)
        errors = misses.max(axis=1) / np.maximum(sizes, 1e-3 * abs(values).max(axis=1))
        if errors.max() <= tol or len(picks) == tuning.max_interpolation_terms or attempt == 3:
            break
        failed = np.argsort(-errors)[: count // 4]
        samples = np.vstack([samples, fresh[failed]])
        snapshots = np.vstack([snapshots, values[failed]])
    order = np.argsort(-errors)
    checks = np.array(list(dict.fromkeys(misses[order].argmax(axis=1)))[: tuning.check_points])
    return MagicPoints(
        points,
        samples[picks],
        *_factors(snapshots[picks][:, points]),
        float(errors.max()),
        fresh[order[:3]],
        misses[order[:3]].max(axis=1),
        checks,
        shapes[:, checks].T,
        *_lowest(snapshots, values),
    )


def _factors(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and the inverse of U, for ``table`` = L U with a unit diagonal in U."""
    lower, upper = table.copy(), np.eye(len(table))
    for j in range(len(table)):
        upper[j, j:] = lower[j, j:] / lower[j, j]
        lower[j:, j + 1 :] -= np.outer(lower[j:, j], upper[j, j + 1 :])
    return np.tril(lower), np.linalg.inv(upper)


def _greedy(snapshots: np.ndarray, tol: float, max_terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian elimination with full pivoting on the scaled snapshots, the first one first."""
    sizes = abs(snapshots).max(axis=1, keepdims=True)
    rest = snapshots / np.where(sizes > 0, sizes, 1)
    picks: list[int] = []
    points: list[int] = []
    while len(picks) < max_terms:
        errors = np.maximum(rest.max(axis=1), -rest.min(axis=1))
        if errors.max() <= max(tol, 1e-13):
            break
        # The first of those that tie, so that rounding does not choose between mirror images.
        pick = int(np.argmax(errors >= (1 - 1e-6) * errors.max()))
        point = int(np.argmax(abs(rest[pick]) >= (1 - 1e-6) * errors[pick]))
        shape = rest[pick] / rest[pick, point]
        for row in rest:
            row -= row[point] * shape
        picks.append(pick)
        points.append(point)
    return np.array(picks, dtype=int), np.array(points, dtype=int)


def _lowest(snapshots: np.ndarray, fresh: np.ndarray) -> tuple[np.ndarray, float]:
    support = np.flatnonzero(snapshots[0] > 0)
    if not len(support) or min(snapshots.min(), fresh.min()) < 0:
        return np.empty(0, dtype=int), 0.0
    centre = snapshots[0, support]
    ratios = np.vstack([snapshots[:, support], fresh[:, support]]) / centre
    least = ratios.min(axis=1)
    if least.min() <= 0:
        return np.empty(0, dtype=int), 0.0
    chosen = [int(ratios[least.argmin()].argmin())]
    while True:
        shares = least / ratios[:, chosen].min(axis=1)
        if shares.min() > 0.9 or len(chosen) == 32:
            return support[chosen], float(shares.min())
        chosen.append(int(ratios[shares.argmin()].argmin()))
