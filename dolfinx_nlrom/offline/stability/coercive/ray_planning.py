"""The choice of the few constraints that sharpen a min-theta bound most.

For semidefinite parts, the coercivity constant alpha is a concave, homogeneous and rising function
of the thetas. So its value at any thetas c >= 0, which we call a *ray*, gives

    alpha(theta) >= alpha(c) * min over p of theta_p / c_p.

A ray need not belong to a parameter value. A good one has zeros for the parts that it can do
without, as in "only this wall is cooled", and no larger thetas than the constant responds to.

Rays are planned on estimates alone, one after the other, and only as many are kept as save more
than they cost. The plan has to be made whole: where three walls each need a ray, the first two gain
little by themselves. All of this is serial. P is the number of parts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..economy import Economy
from ..tuning import RayTuning

# Losses are compared to so many decimals of their logarithms, so that rounding decides no tie.
_DECIMALS = 4


@dataclass(frozen=True, eq=False)
class RayPlanner:
    """Plans rays for the thetas of m samples.

    Attributes:
        thetas: The thetas at the samples, shape (m, P).
        is_semidefinite: Marks the parts (P,) that are semidefinite with a theta of at least zero.
            The others must be negligible, and a ray leaves their thetas as they are at a sample.
        estimate: Gives upper estimates (j,) of the constant at any thetas (j, P).
        economy: What a sharper bound saves, and what a constraint costs.
        tuning: How long the search for each ray is.
    """

    thetas: np.ndarray
    is_semidefinite: np.ndarray
    estimate: Callable[[np.ndarray], np.ndarray]
    economy: Economy
    tuning: RayTuning

    def plan(self, bounds: np.ndarray, max_count: int) -> np.ndarray:
        """Return the rays (j, P) that pay best, where the samples have these ``bounds`` (m,) > 0.

        There are at most ``max_count``, and there may be none.
        """
        economy = self.economy
        constants = np.maximum(self.estimate(self.thetas), bounds)
        rays = np.empty((0, self.thetas.shape[1]))
        totals = [economy.later_seconds(float(_typical(constants / bounds)))]
        for count in range(1, max_count + 1):
            price = count * economy.constraint_seconds
            if price + economy.later_seconds() >= min(totals):
                break  # Not even a sharp bound would pay for so many rays.
            ray = self._best_ray(constants, bounds)
            rays = np.vstack([rays, ray])
            bounds = np.maximum(bounds, self._bounds_from(ray[None])[0])
            totals.append(price + economy.later_seconds(float(_typical(constants / bounds))))
        return rays[: np.argmin(np.log(totals).round(_DECIMALS))]

    def _best_ray(self, constants: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """Start from the best of the weakest samples, and improve one theta at a time."""

        def best_of(rays: np.ndarray) -> np.ndarray:
            losses = _typical(constants / np.maximum(bounds, self._bounds_from(rays)))
            return rays[np.argmin(np.log(losses).round(_DECIMALS))]

        weakest = np.argsort(np.log(bounds / constants).round(_DECIMALS), kind="stable")
        ray = best_of(self.thetas[weakest[: self.tuning.start_count]])
        for sweep in self.tuning.sweeps:
            factors = np.array([1.0, *sweep])
            for p in np.flatnonzero(self.is_semidefinite & (ray > 0)):
                trials = np.tile(ray, (len(factors), 1))
                trials[:, p] *= factors
                ray = best_of(trials)
        return ray

    def _bounds_from(self, rays: np.ndarray) -> np.ndarray:
        """Return the bound (j, m) that each of the ``rays`` (j, P) should give at each sample."""
        multiples = np.full((len(rays), len(self.thetas)), np.inf)
        for p in np.flatnonzero(self.is_semidefinite):
            with np.errstate(divide="ignore", invalid="ignore"):
                # A part that the ray does without gives infinity or NaN, which `fmin` passes over.
                multiples = np.fmin(multiples, self.thetas[:, p] / rays[:, p, None])
        levels = self.tuning.expected_share * self.estimate(rays)
        return levels[:, None] * np.where(np.isfinite(multiples), multiples, 0)


def _typical(losses: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis. A basis has to serve the worst samples too,
    so these weigh most."""
    return np.sqrt(np.mean(np.maximum(losses, 1) ** 2, axis=-1))
