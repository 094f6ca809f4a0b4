"""The parameters' names and ranges, and the part of them that counts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.text import printable
from .expressions import Program
from .queries import ParsedValues, Values, parse


class Constraint(NamedTuple):
    """A ``program`` that is not zero where the constraint holds, its ``text``, and ``witnesses``:
    points (m, S) of the box that meet it. The first lies deepest inside."""

    program: Program
    text: str
    feasible_points: np.ndarray


@dataclass(frozen=True, eq=False)
class Box:
    """The parameter domain: ``names``, with ``lower`` and ``upper`` ends of shape (S,), and
    perhaps a ``constraint``."""

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    constraint: Constraint | None = None

    @property
    def midpoint(self) -> np.ndarray:
        """That of the ranges, shape (1, S)."""
        return ((self.lower + self.upper) / 2)[None]

    @property
    def centre(self) -> np.ndarray:
        """The midpoint, shape (1, S), or a witness if that breaks the constraint."""
        return self.or_feasible_point(self.midpoint)

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) meet the constraint, in the ranges or not."""
        if self.constraint is None:
            return np.ones(len(values), dtype=bool)
        return self.constraint.program(np.ascontiguousarray(values))[:, 0] != 0

    def or_feasible_point(self, values: np.ndarray) -> np.ndarray:
        """``values`` (n, S), with the first witness for each that breaks the constraint."""
        if self.constraint is None:
            return values
        return np.where(self.allows(values)[:, None], values, self.constraint.feasible_points[:1])

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The range of each parameter, by name."""
        return dict(zip(self.names, zip(self.lower.tolist(), self.upper.tolist())))

    def describe(self, row: np.ndarray) -> str:
        """Write the point ``row`` (S,) for a message."""
        return ", ".join(f"{printable(name)} = {value:.6g}" for name, value in zip(self.names, row))

    @property
    def widened_ends(self) -> list[np.ndarray]:
        """The lower and the upper ends, moved outwards by their rounding."""
        margin = 1e-15 * np.maximum(abs(self.lower), abs(self.upper))
        return [self.lower - margin, self.upper + margin]

    @property
    def is_logarithmic(self) -> np.ndarray:
        """Which ranges span a decade or more, shape (S,)."""
        near, far = np.sort(abs(np.array([self.lower, self.upper])), axis=0)
        return (self.lower * self.upper > 0) & (far >= 10 * near)

    def rows_within(self, values: np.ndarray) -> np.ndarray:
        """The rows of ``values`` (n, S) that are in the ranges."""
        return values[((self.lower <= values) & (values <= self.upper)).all(axis=1)]

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) are in the domain, up to the rounding of its ends."""
        lower, upper = self.widened_ends
        return ((lower <= values) & (values <= upper)).all(axis=1) & self.allows(values)

    def leading(self, count: int) -> "Box":
        """That of the first ``count`` parameters, which are all that the constraint reads."""
        own = self.constraint
        own = own and own._replace(feasible_points=own.feasible_points[:, :count].copy())
        return Box(self.names[:count], self.lower[:count], self.upper[:count], own)

    def with_range(self, name: str, lower: float, upper: float) -> "Box":
        """The same with one more parameter."""
        if own := self.constraint:
            more = np.full((len(own.feasible_points), 1), (lower + upper) / 2)
            own = own._replace(feasible_points=np.hstack([own.feasible_points, more]))
        ends = np.append(self.lower, lower), np.append(self.upper, upper)
        return Box((*self.names, name), *ends, own)

    def describe_outside(self, row: np.ndarray) -> str:
        """Words for the point ``row`` (S,), which is not in the domain."""
        if self.constraint and not self.allows(row[None])[0]:
            condition = printable(self.constraint.text)
            return f"{self.describe(row)} is outside the constraint {condition}"
        return f"{self.describe(row)} is outside the range {self.ranges}"

    def halves(self, axis: int, level: float, witnesses: np.ndarray | None = None) -> list["Box"]:
        """The parts below and above ``level`` of parameter ``axis``. They keep the constraint if
        ``witnesses`` (m, S) are given, of which each needs one."""
        cut = np.arange(len(self.names)) == axis
        parts = [
            Box(self.names, self.lower, np.where(cut, level, self.upper)),
            Box(self.names, np.where(cut, level, self.lower), self.upper),
        ]
        if self.constraint is None or witnesses is None:
            return parts
        return [
            replace(
                part,
                constraint=self.constraint._replace(feasible_points=part.rows_within(witnesses)),
            )
            for part in parts
        ]

    def parse(self, values: Values, argument: str = "values") -> ParsedValues:
        """The user's ``values``, as a new array of shape (n, S) and the shape of their batch."""
        return parse(self.names, values, argument)
