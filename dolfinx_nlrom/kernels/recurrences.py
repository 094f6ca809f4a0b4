"""The recurrences of a transient, which NumPy cannot vectorise: its steps and their bounds."""

import math

import numpy as np

from .bounds import error_bound
from .jit import jit

# Smaller entries of a state are set to zero. A state that decays would turn denormal, and slow.
_SMALLEST_ENTRY = 1e-200


@jit
def propagate(z: np.ndarray, propagator: np.ndarray) -> None:
    """Make the time steps ``z[n] += z[n - 1] @ propagator`` in place, for n = 1, 2, ...

    ``z`` has shape (times, queries, K). It comes with the first state in ``z[0]``, and with what
    the loads add in each later step.
    """
    count, size = z.shape[1:]
    image = np.empty((count, size))
    for n in range(1, len(z)):
        if count > 1:
            np.dot(z[n - 1], propagator, image)
        else:
            np.dot(z[n - 1, 0], propagator, image[0])
        for query in range(count):
            for i in range(size):
                entry = z[n, query, i] + image[query, i]
                z[n, query, i] = 0.0 if abs(entry) < _SMALLEST_ENTRY else entry


@jit
def bound_step_errors(
    residual_norms: np.ndarray,
    slack: np.ndarray,
    stability: float,
    growth: float,
    retention: float,
    energy_weight: float,
    sums: np.ndarray,
    energies: np.ndarray,
) -> np.ndarray:
    """Bound the error after each of some time steps, by the lesser of two recursions.

    `online.transient.error_estimator` proves them. With R_n for the `error_bound` of step n,

        S_n = growth S_n-1 + R_n^2,        |e_n| <= sqrt(S_n),
        E_n = retention (E_n-1 + R_n^2),   |e_n| <= (R_n + sqrt(R_n^2 + energy_weight E_n-1)) / 2.

    Args:
        residual_norms: The norm of each step's residual, shape (steps, queries).
        slack: What defects, rounding and interpolation add to each, of the same shape.
        stability: The coercivity bound.
        growth: The factor on the sum S in each step.
        retention: The factor on the energy E in each step.
        energy_weight: The weight of E in the second bound. Infinity leaves only the first.
        sums: S before these steps, shape (queries,). It is updated in place.
        energies: E before these steps, shape (queries,). It is updated in place.

    Returns:
        A row of zeros, and then the bound after each step, shape (steps + 1, queries).
    """
    errors = np.zeros((len(residual_norms) + 1, len(sums)))
    for n in range(len(residual_norms)):
        for query in range(len(sums)):
            R = error_bound(residual_norms[n, query], slack[n, query], stability)
            sums[query] = growth * sums[query] + R * R
            recent = (R + math.sqrt(R * R + energy_weight * energies[query])) / 2
            energies[query] = retention * (energies[query] + R * R)
            # An infinite weight on a zero energy gives NaN, which fails this test.
            is_sharper = recent * recent < sums[query]
            errors[n + 1, query] = recent if is_sharper else math.sqrt(sums[query])
    return errors
