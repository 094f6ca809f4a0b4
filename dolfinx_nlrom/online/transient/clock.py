"""The time steps and their scheme."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...common import checks
from ...tables.entries import real_array

# The weight of the new time in the operator and in the load.
SCHEMES = {"implicit_euler": 1.0, "crank_nicolson": 0.5}


@dataclass(frozen=True)
class Clock:
    """So many ``steps`` of the length ``dt`` from ``start``. With the ``scheme``'s weight w,

    M (u_n - u_n-1) / dt + A (w u_n + (1 - w) u_n-1) = w f_n + (1 - w) f_n-1.
    """

    start: float
    dt: float
    steps: int
    scheme: str

    @classmethod
    def of(cls, times: ArrayLike, scheme: str) -> "Clock":
        """From the user's arguments."""
        array, cure = real_array(times, "times"), "Use np.linspace(start, end, steps + 1)."
        if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
            raise ValueError(f"times must be a row of at least two finite numbers. {cure}")
        dt = float(array[-1] - array[0]) / (len(array) - 1)
        # Times in single precision, or far from zero, are only as equal as they can be.
        single = getattr(times, "dtype", None) == np.float32
        rounding = 4 * np.finfo(np.float32 if single else float).eps * abs(array).max()
        if not (
            dt > 0 and abs(np.diff(array) - dt).max() <= np.clip(rounding, 1e-6 * dt, 0.01 * dt)
        ):
            raise ValueError(f"times must rise in equal steps. {cure}")
        return cls(
            float(array[0]), dt, len(array) - 1, checks.require_choice("scheme", scheme, SCHEMES)
        )

    @property
    def weight(self) -> float:
        """That of the new time."""
        return SCHEMES[self.scheme]

    @property
    def duration(self) -> float:
        """That of all the steps."""
        return self.dt * self.steps

    def times(self, steps: int) -> np.ndarray:
        """The start, and the end of each of so many ``steps``."""
        return np.linspace(self.start, self.start + self.dt * steps, steps + 1)

    def mean(self, series: np.ndarray) -> np.ndarray:
        """w x_n + (1 - w) x_n-1, along the first axis of ``series``."""
        return series[1:] if self.weight == 1 else (series[1:] + series[:-1]) / 2

    def rate(self, series: np.ndarray) -> np.ndarray:
        """(x_n - x_n-1) / dt, along the first axis of ``series``."""
        return (series[1:] - series[:-1]) / self.dt

    def damping(self, shift: float) -> float:
        """The factor a step, under which the scheme's derivative is at least ``shift``."""
        step = shift * self.dt
        return (1 - self.weight * step) / (1 + (1 - self.weight) * step)
