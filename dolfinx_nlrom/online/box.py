"""The parameters' names and ranges."""

from dataclasses import dataclass

import numpy as np

from .queries import Values, parse


@dataclass(frozen=True, eq=False)
class Box:
    """The parameter domain: ``names``, with ``lower`` and ``upper`` ends of shape (S,)."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray

    @property
    def centre(self) -> np.ndarray:
        """The midpoint, shape (1, S)."""
        return ((self.lower + self.upper) / 2)[None]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name."""
        return dict(zip(self.names, zip(self.lower.tolist(), self.upper.tolist())))

    def describe(self, row: np.ndarray) -> str:
        """Write the point ``row`` (S,) for a message."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, row))

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) are in the box, up to rounding."""
        margin = 1e-15 * np.maximum(abs(self.lower), abs(self.upper))
        return ((values >= self.lower - margin) & (values <= self.upper + margin)).all(axis=1)

    def parse(self, values: Values, argument: str = "values") -> tuple[np.ndarray, bool]:
        """Return ``values`` as a new array of shape (n, S), and whether they were a batch."""
        return parse(self.names, values, argument)
