"""The recurrences of a transient: its time steps, and its error bounds."""

import math

import numpy as np

from .bounds import error_bound
from .jit import jit


@jit
def propagate(z: np.ndarray, propagator: np.ndarray) -> None:
    """Add z[n - 1] @ ``propagator`` to each z[n] (b, K) in turn."""
    count, size = z.shape[1:]
    image = np.empty((count, size))
    for n in range(1, len(z)):
        if count > 1:
            np.dot(z[n - 1], propagator, image)
        else:
            np.dot(z[n - 1, 0], propagator, image[0])
        for b in range(count):
            for i in range(size):
                entry = z[n, b, i] + image[b, i]
                # A state that decays would turn denormal, and slow.
                z[n, b, i] = 0.0 if abs(entry) < 1e-200 else entry


@jit
def bound_step_errors(
    residuals: np.ndarray,
    slack: np.ndarray,
    alpha: float,
    growth: float,
    retained: float,
    felt: float,
    sums: np.ndarray,
    energies: np.ndarray,
) -> np.ndarray:
    """Zero, and then a bound on the error after each step. Updates ``sums`` and ``energies``."""
    errors = np.zeros((len(residuals) + 1, len(sums)))
    for n in range(len(residuals)):
        for b in range(len(sums)):
            own = error_bound(residuals[n, b], slack[n, b], alpha)
            sums[b] = growth * sums[b] + own * own
            recent = (own + math.sqrt(own * own + felt * energies[b])) / 2
            energies[b] = retained * (energies[b] + own * own)
            errors[n + 1, b] = recent if recent * recent < sums[b] else math.sqrt(sums[b])
    return errors
