"""The parameter domain: a range for each parameter, and perhaps a constraint that joins them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..common.text import printable
from .expressions import Program
from .queries import ParsedValues, Values, parse

# A value that is outside a range by at most this share of its larger end counts as inside. That is
# a few roundings, as in an end that the user has computed.
_END_ROUNDING = 1e-15
# A range whose ends differ by this factor or more is sampled and drawn on a logarithmic scale.
_LOGARITHMIC_RATIO = 10


class Constraint(NamedTuple):
    """A condition that selects the part of a box that counts.

    Attributes:
        program: One expression, which is not zero where the condition holds.
        text: The condition, written for messages.
        feasible_points: Some points (m, S) of the box at which it holds. The first lies deepest
            inside. Samples that break the condition are moved towards these.
    """

    program: Program
    text: str
    feasible_points: np.ndarray


@dataclass(frozen=True, eq=False)
class Box:
    """The domain of S parameters, or a cell of it.

    Attributes:
        names: The name of each parameter.
        lower: The lower end of each range, shape (S,).
        upper: The upper end of each range, shape (S,).
        constraint: The condition that points of the domain meet, or None.

    Example:
        >>> box = Box(("k", "t"), np.array([0.1, -1.0]), np.array([10.0, 1.0]))
        >>> box.contains(np.array([[1.0, 0.0], [1.0, 2.0]])).tolist()
        [True, False]
        >>> [half.ranges["t"] for half in box.halves(axis=1, level=0.5)]
        [(-1.0, 0.5), (0.5, 1.0)]
    """

    names: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    constraint: Constraint | None = None

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lower and the upper end of each parameter, by name."""
        return dict(zip(self.names, zip(self.lower.tolist(), self.upper.tolist())))

    @property
    def widened_ends(self) -> list[np.ndarray]:
        """The lower and the upper ends, each of shape (S,), moved outwards by their rounding."""
        margin = _END_ROUNDING * np.maximum(abs(self.lower), abs(self.upper))
        return [self.lower - margin, self.upper + margin]

    @property
    def is_logarithmic(self) -> np.ndarray:
        """Which ranges have one sign and span a decade or more, shape (S,)."""
        return self.spans_factor(_LOGARITHMIC_RATIO)

    def spans_factor(self, ratio: float) -> np.ndarray:
        """Which ranges have ends of one sign that differ by ``ratio`` or more, shape (S,)."""
        smaller = np.minimum(abs(self.lower), abs(self.upper))
        larger = np.maximum(abs(self.lower), abs(self.upper))
        return (self.lower * self.upper > 0) & (larger >= ratio * smaller)

    @property
    def midpoint(self) -> np.ndarray:
        """The arithmetic middle of the ranges, shape (1, S). It may break the constraint."""
        return ((self.lower + self.upper) / 2)[None]

    @property
    def centre(self) -> np.ndarray:
        """The `midpoint`, or a feasible point if that breaks the constraint. Shape (1, S)."""
        return self.or_feasible_point(self.midpoint)

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) meet the constraint, in the ranges or not."""
        if self.constraint is None:
            return np.ones(len(values), dtype=bool)
        return self.constraint.program(np.ascontiguousarray(values))[:, 0] != 0

    def contains(self, values: np.ndarray) -> np.ndarray:
        """Which rows of ``values`` (n, S) are in the domain, up to the rounding of its ends."""
        lower, upper = self.widened_ends
        return ((lower <= values) & (values <= upper)).all(axis=1) & self.allows(values)

    def rows_within(self, values: np.ndarray) -> np.ndarray:
        """The rows of ``values`` (n, S) that are in the ranges, whatever the constraint says."""
        return values[((self.lower <= values) & (values <= self.upper)).all(axis=1)]

    def or_feasible_point(self, values: np.ndarray) -> np.ndarray:
        """``values`` (n, S), with the first feasible point for each that breaks the constraint."""
        if self.constraint is None:
            return values
        return np.where(self.allows(values)[:, None], values, self.constraint.feasible_points[:1])

    def leading(self, count: int) -> "Box":
        """The box of the first ``count`` parameters. The constraint must read no others."""
        constraint = self.constraint
        if constraint is not None:
            points = constraint.feasible_points[:, :count].copy()
            constraint = constraint._replace(feasible_points=points)
        return Box(self.names[:count], self.lower[:count], self.upper[:count], constraint)

    def with_range(self, name: str, lower: float, upper: float) -> "Box":
        """This box with one more parameter at the end, which the constraint does not read."""
        constraint = self.constraint
        if constraint is not None:
            new_column = np.full((len(constraint.feasible_points), 1), (lower + upper) / 2)
            points = np.hstack([constraint.feasible_points, new_column])
            constraint = constraint._replace(feasible_points=points)
        return Box(
            names=(*self.names, name),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            constraint=constraint,
        )

    def halves(
        self, axis: int, level: float, feasible_points: np.ndarray | None = None
    ) -> list["Box"]:
        """The two parts of this box, below and above ``level`` of parameter number ``axis``.

        They keep the constraint only if ``feasible_points`` (m, S) are given. Each part takes
        those that lie in it, and needs at least one.
        """
        is_cut = np.arange(len(self.names)) == axis
        parts = [
            Box(self.names, self.lower, np.where(is_cut, level, self.upper)),
            Box(self.names, np.where(is_cut, level, self.lower), self.upper),
        ]
        if self.constraint is None or feasible_points is None:
            return parts
        constrained_parts = []
        for part in parts:
            constraint = self.constraint._replace(feasible_points=part.rows_within(feasible_points))
            constrained_parts.append(replace(part, constraint=constraint))
        return constrained_parts

    def parse(self, values: Values, argument: str = "values") -> ParsedValues:
        """The user's ``values`` as a new array (n, S), and the shape of their batch.

        Errors call them by the name ``argument``. They need not lie in the box.
        """
        return parse(self.names, values, argument)

    def describe(self, row: np.ndarray) -> str:
        """The point ``row`` (S,) for a message, such as ``k = 1, t = 0.5``."""
        return ", ".join(f"{printable(name)} = {value:.6g}" for name, value in zip(self.names, row))

    def describe_outside(self, row: np.ndarray) -> str:
        """A clause for a message, which says why the point ``row`` (S,) is not in the domain."""
        if self.constraint is not None and not self.allows(row[None])[0]:
            condition = printable(self.constraint.text)
            return f"{self.describe(row)} is outside the constraint {condition}"
        return f"{self.describe(row)} is outside the range {self.ranges}"
