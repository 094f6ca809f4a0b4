"""Finds parameter values at which the stability bound is far lower than it is close by.

A bound that is pieced together from many reference fields, as that from Korn's inequality is, has
narrow dips between them. A residual varies smoothly there, so the error bound has spikes, which
some thousand random samples miss. The stability bound is cheap, so its dips are sought separately.
"""

import numpy as np

from ...online.stability_bound import StabilityBound
from ...online.surrogate import StationarySurrogate
from ...parameters import sampling
from ...parameters.box import Box
from ...training.fresh_bounds import relative_bounds
from ...training.samples import without_rare_zeros
from .tuning import DipTuning


def draw_stable(
    bound: StabilityBound, box: Box, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw ``count`` values from ``box``, less the rare ones where a dip of ``bound`` is zero."""
    return without_rare_zeros(bound, sampling.draw(box, count, rng))


def with_dips(
    bound: StabilityBound, box: Box, values: np.ndarray, seed: int, tuning: DipTuning
) -> np.ndarray:
    """Put the deepest dips of ``bound`` before the samples ``values``, if these show any dip."""
    if bound.pointwise is None or _depths(bound, box, values, tuning).max() < tuning.min_depth:
        return values
    searched = sampling.draw(box, tuning.searched_values, np.random.default_rng([seed, 1]))
    depths = _depths(bound, box, searched, tuning)
    deepest = np.argsort(-depths, kind="stable")[: tuning.max_kept]
    dips = searched[deepest[depths[deepest] > tuning.min_depth]]
    return np.vstack([dips, values])


def dip_obstacle(
    surrogate: StationarySurrogate, box: Box, rtol: float, tuning: DipTuning
) -> str | None:
    """Name a dip of the stability bound and its cure, if ``rtol`` is missed most in one."""
    bound = surrogate.blocks.stability
    if bound.is_inf_sup:
        return None
    values = sampling.draw(box, tuning.searched_values, np.random.default_rng(0))
    relative = relative_bounds(surrogate, values)
    if relative.max() <= rtol:
        return None
    worst = values[[relative.argmax()]]
    fall = "to zero"
    if bound(worst)[0] > 0:
        depth = _depths(bound, box, worst, tuning)[0]
        if depth < tuning.min_depth:
            return None
        fall = f"by a factor of {depth:.2g}"
    return (
        f"The coercivity bound dips {fall} at {box.describe(worst[0])}, and the error bound peaks "
        "there. State `coercivity`, or narrow the parameter ranges."
    )


def _depths(bound: StabilityBound, box: Box, values: np.ndarray, tuning: DipTuning) -> np.ndarray:
    """For each row of ``values``, the largest bound at some neighbours over the bound at the row.

    The depth is zero where the row has no positive bound.
    """
    rng = np.random.default_rng(0)
    nearby_bounds = np.zeros(len(values))
    for _ in range(tuning.neighbours):
        neighbours = _random_neighbours(box, values, tuning.neighbour_distance, rng)
        nearby_bounds = np.fmax(
            nearby_bounds, np.where(box.allows(neighbours), bound(neighbours), 0)
        )
    bounds = bound(values)
    return np.divide(nearby_bounds, bounds, out=np.zeros(len(values)), where=bounds > 0)


def _random_neighbours(
    box: Box, values: np.ndarray, distance: float, rng: np.random.Generator
) -> np.ndarray:
    """Move each row of ``values`` the fraction ``distance`` of the way to a random point."""
    targets = box.lower + rng.random(values.shape) * (box.upper - box.lower)
    neighbours = values + distance * (targets - values)
    on_log_scale = box.is_logarithmic
    ratios = targets[:, on_log_scale] / values[:, on_log_scale]
    neighbours[:, on_log_scale] = values[:, on_log_scale] * abs(ratios) ** distance
    return neighbours
