"""Parameter values with their thetas and stability bounds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..online.stability_bound import StabilityBound
from ..parameters.box import Box
from ..parameters.expressions import Program


def without_rare_zeros(bound: StabilityBound, values: np.ndarray) -> np.ndarray:
    """The rows of ``values`` (n, S) where ``bound`` is positive, if that is 99 % of them. Else all.

    A bound from a table of coefficients can dip to zero between its anchors. No space can serve
    such a value, and an answer there is not certified. To refuse the problem because a random draw
    has met one would make that a matter of the seed.
    """
    if bound.pointwise is None or not len(values):
        return values
    is_bounded = bound(values) > 0
    return values[is_bounded] if is_bounded.mean() >= 0.99 else values


class SampleRows:
    """A dataclass of arrays with a row for each sample, which are selected and joined together."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(np.ascontiguousarray(part[rows]) for part in vars(self).values()))

    def __setitem__(self, rows: np.ndarray, other: Self) -> None:
        for part, new in zip(vars(self).values(), vars(other).values()):
            part[rows] = new

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))


@dataclass(frozen=True, eq=False)
class Samples(SampleRows):
    """Parameter ``values`` (n, S), with their ``thetas`` and ``coercivity`` bounds (n,)."""

    values: np.ndarray
    thetas: np.ndarray
    stability: np.ndarray

    @classmethod
    def at(
        cls, box: Box, thetas: Program, coercivity: StabilityBound, values: np.ndarray
    ) -> "Samples":
        """Evaluate ``thetas`` and ``coercivity`` at ``values``."""
        return cls(
            values, thetas.evaluate_finite(values, box.names), coercivity.bound_or_estimate(values)
        )

    def require_stable(self, box: Box, cure: str) -> "Samples":
        """Refuse samples that have no positive coercivity bound."""
        if not (self.stability > 0).all():
            row = self.values[np.argmin(self.stability > 0)]
            raise ValueError(
                f"No positive coercivity bound is known at {box.describe(row)}. {cure}"
            )
        return self
