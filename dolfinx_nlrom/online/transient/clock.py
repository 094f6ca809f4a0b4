"""The equally spaced times of a transient, and the scheme that steps between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...common import checks
from ...tables.entries import real_array

# For each scheme, the weight w of the new time in the operator and in the load.
SCHEMES = {"implicit_euler": 1.0, "crank_nicolson": 0.5}
# Steps that differ from their mean by at most this share of it always count as equal.
_ALWAYS_EQUAL = 1e-6
# Steps that differ by more than this share never do, however coarsely the times are rounded.
_NEVER_EQUAL = 0.01


@dataclass(frozen=True)
class Clock:
    """Equal time steps. With the weight w of the scheme, step n solves

        C (u_n - u_n-1) / dt + A (w u_n + (1 - w) u_n-1) = w f_n + (1 - w) f_n-1.

    Attributes:
        start: The first time.
        dt: The length of a step.
        steps: The number of steps in the problem's ``times``. A query may make more or fewer.
        scheme: A key of `SCHEMES`.

    Example:
        >>> clock = Clock.of([0, 0.5, 1], "crank_nicolson")
        >>> clock.dt, clock.steps, clock.weight
        (0.5, 2, 0.5)
        >>> series = np.array([0.0, 1.0, 4.0])
        >>> print(clock.mean(series), clock.rate(series))
        [0.5 2.5] [2. 6.]
    """

    start: float
    dt: float
    steps: int
    scheme: str

    @classmethod
    def of(cls, times: ArrayLike, scheme: str) -> "Clock":
        """Check the user's arguments ``times`` and ``scheme``, and return their clock."""
        array = real_array(times, "times")
        cure = "Use np.linspace(start, end, steps + 1)."
        if array.ndim != 1 or len(array) < 2 or not np.isfinite(array).all():
            raise ValueError(f"times must be a row of at least two finite numbers. {cure}")
        steps = len(array) - 1
        dt = float(array[-1] - array[0]) / steps

        # Times in single precision, or far from zero, are only as equal as they can be.
        is_single = getattr(times, "dtype", None) == np.float32
        rounding = 4 * np.finfo(np.float32 if is_single else float).eps * abs(array).max()
        tolerance = np.clip(rounding, _ALWAYS_EQUAL * dt, _NEVER_EQUAL * dt)
        if not (dt > 0 and abs(np.diff(array) - dt).max() <= tolerance):
            raise ValueError(f"times must rise in equal steps. {cure}")
        scheme = checks.require_choice("scheme", scheme, SCHEMES)
        return cls(start=float(array[0]), dt=dt, steps=steps, scheme=scheme)

    @property
    def weight(self) -> float:
        """The weight w of the new time: 1 for implicit Euler, and 1/2 for Crank-Nicolson."""
        return SCHEMES[self.scheme]

    @property
    def is_implicit_euler(self) -> bool:
        """Whether the scheme is implicit Euler. The only other one is Crank-Nicolson."""
        return self.weight == 1

    @property
    def duration(self) -> float:
        """The span of the problem's ``times``."""
        return self.dt * self.steps

    def times(self, steps: int) -> np.ndarray:
        """Return the start and the end of each step, for a run of ``steps`` steps."""
        return np.linspace(self.start, self.start + self.dt * steps, steps + 1)

    def mean(self, series: np.ndarray) -> np.ndarray:
        """Return w x_n + (1 - w) x_n-1 for each step. Time is the first axis of ``series``."""
        if self.is_implicit_euler:
            return series[1:]
        return (series[1:] + series[:-1]) / 2

    def rate(self, series: np.ndarray) -> np.ndarray:
        """Return (x_n - x_n-1) / dt for each step. Time is the first axis of ``series``."""
        return (series[1:] - series[:-1]) / self.dt

    def damping(self, shift: float) -> float:
        """Return g = (1 - w s dt) / (1 + (1 - w) s dt), the scheme's exp(-s dt), for the shift s.

        In a sum over the steps with the weights g^2n, the scheme's time derivative is at least s
        times the identity. `error_estimator` rests on this.
        """
        shift_per_step = shift * self.dt
        return (1 - self.weight * shift_per_step) / (1 + (1 - self.weight) * shift_per_step)
