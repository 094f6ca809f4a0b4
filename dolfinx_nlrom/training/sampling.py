"""Samples of the parameter box, and what the trainer needs to know about them."""

import itertools
from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from scipy.stats import qmc

from ..online import checks
from ..online.box import Box
from ..online.coercivity import Coercivity
from ..online.expressions import Program
from ..online.queries import Values


def corners(box: Box, most: int, rng: np.random.Generator) -> np.ndarray:
    """The corners of ``box``, or a random ``most`` of them. Shape (n, S)."""
    size = len(box.names)
    if 2**size <= most:
        high = np.array(list(itertools.product([False, True], repeat=size)))
    else:
        high = rng.random((most, size)) < 0.5
    return np.where(high, box.upper, box.lower)


def draw(box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` points (count, S): corners, and a scrambled Sobol sequence.

    A range of a decade or more is sampled on the log scale, except by every fourth point, since
    users query it on either scale. Errors peak on the boundary, so with several parameters some
    points are moved onto faces and edges.
    """
    fixed = corners(box, count // 2, rng)
    count, size = count - len(fixed), len(box.names)
    unit = qmc.Sobol(size, rng=rng).random_base2((count - 1).bit_length())[:count]
    if size > 1:
        outer = rng.random(count) < 0.4
        unit[outer] = np.clip(1.5 * unit[outer] - 0.25, 0, 1)
    values = box.lower + unit * (box.upper - box.lower)
    rows = rng.permutation(count) % 4 > 0
    for j, (low, high) in enumerate(box.ranges.values()):
        if low * high > 0 and max(low / high, high / low) >= 10:
            values[rows, j] = low * (high / low) ** unit[rows, j]
    return np.vstack([fixed, np.clip(values, box.lower, box.upper)])


def choose(box: Box, samples: int | Values | None, rng: np.random.Generator) -> np.ndarray:
    """The argument ``samples`` as an array (n, S): values, a number to draw, or None."""
    if samples is None:
        samples = 512 if len(box.names) == 1 else 2048
    if isinstance(samples, Integral):
        return draw(box, checks.integer("samples", samples), rng)
    values = box.parse(samples, "samples")[0]
    if not len(values):
        raise ValueError("samples is empty. Give parameter values, or how many to draw.")
    return values


class Rows:
    """A dataclass of arrays with a row for each sample, which are selected and joined together."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(np.ascontiguousarray(part[rows]) for part in vars(self).values()))

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))


@dataclass(frozen=True, eq=False)
class Samples(Rows):
    """Parameter ``values`` (n, S), with their ``thetas`` and ``coercivity`` bounds (n,)."""

    values: np.ndarray
    thetas: np.ndarray
    coercivity: np.ndarray

    @classmethod
    def at(cls, box: Box, thetas: Program, coercivity: Coercivity, values: np.ndarray) -> "Samples":
        """Evaluate ``thetas`` and ``coercivity`` at ``values``."""
        return cls(values, thetas.finite(values, box.names), coercivity(values))

    def bounded(self, box: Box, cure: str) -> "Samples":
        """Refuse samples that have no positive coercivity bound."""
        if not (self.coercivity > 0).all():
            row = self.values[np.argmin(self.coercivity > 0)]
            raise ValueError(
                f"No positive coercivity bound is known at {box.describe(row)}. {cure}"
            )
        return self
