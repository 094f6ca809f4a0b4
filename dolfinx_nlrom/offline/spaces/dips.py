"""Parameter values at which the stability bound is far lower than it is close by.

A bound that is pieced together from many anchors, as that from Korn's inequality is, has narrow
dips between them. A residual varies smoothly there, so the error bound has spikes, which some
thousand random samples miss. The stability bound is cheap, so its dips are sought separately.
"""

import numpy as np

from ...online.stability_bound import StabilityBound
from ...online.surrogates import StationarySurrogate
from ...parameters import sampling
from ...parameters.box import Box
from ...training.samples import without_rare_zeros
from ...training.train import relative_bounds

# A neighbour lies this share of the way to another sample, and each sample has so many.
_STEP, _NEIGHBOURS = 0.03, 3
# The bound dips where a neighbour's is larger by this factor.
_DEEP = 2.0
# So many values are searched, and at most so many of them join the samples.
_SEARCHED, _KEPT = 2**16, 512


def depths(bound: StabilityBound, box: Box, values: np.ndarray) -> np.ndarray:
    """For each row of ``values`` (n, S): the largest bound at some neighbours, over that at the
    row. Zero where the row has no positive bound."""
    rng, logarithmic = np.random.default_rng(0), box.is_logarithmic
    nearby = np.zeros(len(values))
    for _ in range(_NEIGHBOURS):
        targets = box.lower + rng.random(values.shape) * (box.upper - box.lower)
        neighbours = values + _STEP * (targets - values)
        ratios = targets[:, logarithmic] / values[:, logarithmic]
        neighbours[:, logarithmic] = values[:, logarithmic] * abs(ratios) ** _STEP
        nearby = np.fmax(nearby, bound(neighbours) * box.allows(neighbours))
    at_rows = bound(values)
    return np.divide(nearby, at_rows, out=np.zeros(len(values)), where=at_rows > 0)


def with_dips(bound: StabilityBound, box: Box, values: np.ndarray, seed: int) -> np.ndarray:
    """The samples ``values`` (n, S), after the deepest dips of ``bound`` if they show any."""
    if bound.pointwise is None or depths(bound, box, values).max() < _DEEP:
        return values
    searched = sampling.draw(box, _SEARCHED, np.random.default_rng([seed, 1]))
    depth = depths(bound, box, searched)
    deepest = np.argsort(-depth, kind="stable")[:_KEPT]
    return np.vstack([searched[deepest[depth[deepest] > _DEEP]], values])


def draw(bound: StabilityBound, box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """`sampling.draw`, without the rare values at which a dip of ``bound`` reaches zero."""
    return without_rare_zeros(bound, sampling.draw(box, count, rng))


def dip_as_obstacle(model: StationarySurrogate, box: Box, rtol: float) -> str | None:
    """Words for a dip of the stability bound, if ``model`` misses ``rtol`` most in one."""
    bound, values = model.blocks.stability, sampling.draw(box, _SEARCHED, np.random.default_rng(0))
    relative = relative_bounds(model, values)
    worst = values[[relative.argmax()]]
    depth, at_worst = depths(bound, box, worst)[0], bound(worst)[0]
    if relative.max() <= rtol or bound.is_inf_sup or (at_worst > 0 and depth < _DEEP):
        return None
    fall = f"by a factor of {depth:.2g}" if at_worst > 0 else "to zero"
    return (
        f"The coercivity bound dips {fall} at {box.describe(worst[0])}, and the error bound peaks "
        "there. State `coercivity`, or narrow the parameter ranges."
    )
