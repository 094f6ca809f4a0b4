"""Samples: parameter values, with all that a reduced system needs to be solved and bounded."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..online.reduced_problem import ReducedProblem
from ..online.stability_bound import StabilityBound
from ..parameters.box import Box
from ..parameters.expressions import Program

# Values without a stability bound are rare if at least this share of all values have one.
_BOUNDED_SHARE = 0.99


class SampleRows:
    """A base for dataclasses whose fields are all arrays with a row for each sample.

    Indexing selects or overwrites the same rows of every field, and ``+`` joins two such records.
    """

    def _arrays(self) -> list[np.ndarray]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self._arrays()[0])

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(np.ascontiguousarray(array[rows]) for array in self._arrays()))

    def __setitem__(self, rows: np.ndarray, other: Self) -> None:
        for array, new_rows in zip(self._arrays(), other._arrays()):
            array[rows] = new_rows

    def __add__(self, other: Self) -> Self:
        return type(self)(*(np.concatenate(pair) for pair in zip(self._arrays(), other._arrays())))


@dataclass(frozen=True, eq=False)
class Samples(SampleRows):
    """A set of n points of the box of S parameters.

    Attributes:
        values: The parameter values, shape (n, S).
        thetas: The thetas of one reduced system there, with a row for each sample.
        stability: A lower bound of the coercivity or inf-sup constant there, or an estimate of it
            where none is proved. Shape (n,).
    """

    values: np.ndarray
    thetas: np.ndarray
    stability: np.ndarray

    @classmethod
    def at(
        cls, box: Box, thetas: Program, stability: StabilityBound, values: np.ndarray
    ) -> "Samples":
        """Evaluate ``thetas`` and ``stability`` at the ``values`` (n, S) of ``box``."""
        return cls(
            values=values,
            thetas=thetas.evaluate_finite(values, box.names),
            stability=stability.evaluate(values).values,
        )

    def require_stable(self, box: Box, cure: str) -> "Samples":
        """Return these samples if each has a positive stability bound. Else name the ``cure``."""
        is_stable = self.stability > 0
        if not is_stable.all():
            row = self.values[np.argmin(is_stable)]
            raise ValueError(
                f"No positive coercivity bound is known at {box.describe(row)}. {cure}"
            )
        return self


def stable_samples(blocks: ReducedProblem, values: np.ndarray) -> Samples:
    """The samples of ``blocks`` at ``values`` (n, S), which must all have a stability bound."""
    samples = Samples.at(blocks.box, blocks.thetas, blocks.stability, values)
    return samples.require_stable(blocks.box, "Narrow the parameter ranges, or state `coercivity`.")


def without_rare_zeros(bound: StabilityBound, values: np.ndarray) -> np.ndarray:
    """The rows of ``values`` (n, S), less those at which ``bound`` is zero, if they are rare.

    A pointwise bound can dip to zero between the reference fields of its proof. No space can serve
    such a value, and an answer there is not certified. To refuse the problem because a random draw
    has met one would make that a matter of the seed.
    """
    if bound.pointwise is None or not len(values):
        return values
    is_bounded = bound.evaluate(values).is_proved
    return values[is_bounded] if is_bounded.mean() >= _BOUNDED_SHARE else values
