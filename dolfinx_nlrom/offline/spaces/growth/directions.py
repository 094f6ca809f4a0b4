"""The serial choices of a round of growth: its samples, and the residuals that it follows."""

import numpy as np
import scipy.linalg

from ....common.svd import thin_svd
from ....online.reduced_system import ReducedSystem, real_rows, row_norms
from ....training.assessment import Assessment

_TINY = 1e-300


def select_active_samples(assessment: Assessment, tol: float, count: int) -> np.ndarray:
    """Choose about ``count`` of the samples that can still improve, and return their rows.

    Half of them are the worst. The other half is spread evenly over the rest, so that the new
    vectors serve all of the box. A complex sample counts twice.
    """
    rows = np.flatnonzero(assessment.can_improve(tol))
    worst_first = rows[np.argsort(-assessment.bounds[rows], kind="stable")]
    half = count // (4 if np.iscomplexobj(assessment.coordinates) else 2)
    others = np.sort(worst_first[half:])
    spread_out = others[:: len(others) // half + 1]
    return np.sort(np.concatenate([worst_first[:half], spread_out]))


def vary_worst_samples(
    values: np.ndarray, worst: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return ``count`` variants of the rows ``worst`` of ``values``, each new in one column.

    The new entry is that of a random other row. A bound peaks along a few edges of the box, which
    random samples seldom meet, and these variants search the edges through the worst ones so far.
    """
    variants = values[np.resize(worst, count)]
    columns = rng.integers(values.shape[1], size=count)
    variants[np.arange(count), columns] = values[rng.integers(len(values), size=count), columns]
    return np.unique(variants, axis=0)


def independent_rows(residuals: np.ndarray, least: float, cutoff: float) -> np.ndarray:
    """Order the rows of ``residuals`` so that each adds the most to the span of those before it.

    The order ends where a row adds less than ``least``, or less than ``cutoff`` times the first.
    It has at least one row.
    """
    triangle, order = scipy.linalg.qr(residuals.T, mode="r", pivoting=True)
    new_parts = abs(triangle.diagonal())
    return order[: max(np.sum(new_parts > max(least, cutoff * new_parts[0])), 1)]


def leading_directions(
    system: ReducedSystem,
    weights: np.ndarray,
    bounds: np.ndarray,
    *,
    tol: float,
    max_count: int,
    cutoff: float,
) -> np.ndarray:
    """Find the leading singular directions of some residuals, in the dual norm.

    Each residual is first scaled to the size of its bound, which is capped at one. A direction is
    worth adding if it is not far below the first, and is alone enough to hold some sample above
    half of ``tol``. The first direction is always taken.

    Args:
        system: The system whose residuals these are.
        weights: The n residuals as weights of the residual terms, shape (n, terms).
        bounds: The relative error bound that each residual causes, shape (n,).
        tol: The bound to reach.
        max_count: The most directions to return.
        cutoff: The least singular value to take, as a fraction of the first.

    Returns:
        Real residuals of unit dual norm, as weights of the residual terms, one in each row.
    """
    weights = real_rows(weights)
    residuals = weights @ system.residual_factor
    norms = row_norms(residuals, len(bounds))
    scales = np.minimum(bounds, 1.0) / np.where(norms > 0, norms, 1)
    scales = np.resize(scales, (len(weights), 1))  # Imaginary parts repeat the scales.
    left_vectors, singular_values, _ = thin_svd(residuals * scales)

    largest_parts = abs(left_vectors).max(axis=0) * singular_values
    is_useful = (singular_values > cutoff * singular_values[0]) & (largest_parts > tol / 2)
    is_useful[0] = True
    combinations = left_vectors[:, is_useful] / (singular_values[is_useful] + _TINY)
    return combinations[:, :max_count].T @ (weights * scales)
