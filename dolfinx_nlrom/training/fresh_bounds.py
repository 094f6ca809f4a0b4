"""The relative error bounds by which a trained model is judged at fresh parameter values."""

import numpy as np

from ..online.surrogate import StationarySurrogate


def relative_bounds(surrogate: StationarySurrogate, values: np.ndarray) -> np.ndarray:
    """The relative error bound (n,) of ``surrogate`` at the parameter ``values`` (n, S).

    In a band around a resonance no inf-sup bound is known, and the error bound of every model is
    infinite. That says nothing about this one, so the result is zero there.
    """
    bounds = surrogate.answer(values).relative_error_bounds
    stability = surrogate.blocks.stability
    if stability.is_inf_sup:
        return np.where(stability.evaluate(values).is_proved, bounds, 0)
    return bounds


def worst_bound(surrogate: StationarySurrogate, values: np.ndarray) -> float:
    """The largest of the `relative_bounds` of ``surrogate`` at ``values`` (n, S)."""
    return float(relative_bounds(surrogate, values).max())
