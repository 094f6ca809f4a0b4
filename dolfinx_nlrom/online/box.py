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

    @property
    def widened(self) -> list[np.ndarray]:
        """The lower and the upper ends, moved outwards by their rounding."""
        margin = 1e-15 * np.maximum(abs(self.lower), abs(self.upper))
        return [self.lower - margin, self.upper + margin]

    @property
    def logarithmic(self) -> np.ndarray:
        """Which ranges span a decade or more, shape (S,)."""
        near, far = np.sort(abs(np.array([self.lower, self.upper])), axis=0)
        return (self.lower * self.upper > 0) & (far >= 10 * near)

    def within(self, values: np.ndarray) -> np.ndarray:
        """The rows of ``values`` (n, S) that are in the box."""
        return values[((self.lower <= values) & (values <= self.upper)).all(axis=1)]

    def halves(self, axis: int, level: float) -> tuple["Box", "Box"]:
        """The parts below and above ``level`` of parameter ``axis``."""
        cut = np.arange(len(self.names)) == axis
        return (
            Box(self.names, self.lower, np.where(cut, level, self.upper)),
            Box(self.names, np.where(cut, level, self.lower), self.upper),
        )

    def parse(self, values: Values, argument: str = "values") -> tuple[np.ndarray, bool]:
        """Return ``values`` as a new array of shape (n, S), and whether they were a batch."""
        return parse(self.names, values, argument)
