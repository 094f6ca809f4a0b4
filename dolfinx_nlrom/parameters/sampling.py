"""Samples of the parameter box.

Sampling has two steps. A design is drawn in the unit cube, and is then placed in a box. So one
design can serve many cells.
"""

import itertools
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..common import checks
from .box import Box
from .constraint import moved_inside
from .queries import Values

# How many samples are drawn if the user does not say: for one parameter, and for several.
_DEFAULT_COUNT_FOR_ONE = 512
_DEFAULT_COUNT = 2048
# This share of the Sobol points are stretched away from the centre, by this factor, and clipped to
# the cube. Each of their coordinates then lies on a face with a chance of a third.
_STRETCHED_SHARE = 0.4
_STRETCH = 1.5
# One point in so many stays on the linear scale, since users query a wide range on either scale.
_LINEAR_ONE_IN = 4


class UnitDesign(NamedTuple):
    """Samples that are not yet placed in a box.

    Attributes:
        unit: Points of the unit cube, shape (n, S).
        log: Which points take the logarithmic scale in a range that has one, shape (n,).
    """

    unit: np.ndarray
    is_logarithmic: np.ndarray


def draw_design(size: int, count: int, rng: np.random.Generator) -> UnitDesign:
    """A design of ``count`` points for ``size`` parameters: corners, and then a Sobol sequence.

    Errors peak on the boundary, so with several parameters some points of the scrambled sequence
    are moved onto faces and edges.
    """
    corners = _draw_corners(size, count // 2, rng)
    sobol_count = count - len(corners)
    # Sobol points are balanced in powers of two, so the next such number is drawn.
    points = qmc.Sobol(size, rng=rng).random_base2((sobol_count - 1).bit_length())[:sobol_count]
    if size > 1:
        is_stretched = rng.random(sobol_count) < _STRETCHED_SHARE
        points[is_stretched] = np.clip(_STRETCH * points[is_stretched] - (_STRETCH - 1) / 2, 0, 1)
    is_logarithmic = rng.permutation(sobol_count) % _LINEAR_ONE_IN > 0
    return UnitDesign(
        unit=np.vstack([corners, points]),
        is_logarithmic=np.concatenate([np.zeros(len(corners), dtype=bool), is_logarithmic]),
    )


def _draw_corners(size: int, max_count: int, rng: np.random.Generator) -> np.ndarray:
    """The corners of the unit cube in ``size`` dimensions: all, or ``max_count`` random ones."""
    if 2**size <= max_count:
        return np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    return (rng.random((max_count, size)) < 0.5).astype(float)


def place_design(design: UnitDesign, box: Box) -> np.ndarray:
    """The points of ``design`` in ``box``, shape (n, S).

    A range of a decade or more has a logarithmic scale. Points that break the box's constraint are
    moved until they meet it.
    """
    unit, is_logarithmic = design
    values = box.lower + unit * (box.upper - box.lower)
    for axis in np.flatnonzero(box.is_logarithmic):
        lower, upper = box.lower[axis], box.upper[axis]
        values[is_logarithmic, axis] = lower * (upper / lower) ** unit[is_logarithmic, axis]
    # Rounding must move no point out of the box, and none off an upper face.
    values = np.where(unit == 1, box.upper, np.clip(values, box.lower, box.upper))
    is_corner = ((unit == 0) | (unit == 1)).all(axis=1)
    return moved_inside(values, box, is_corner)


def draw(box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` new samples of ``box``, shape (count, S).

    Example:
        The corners come first:

        >>> box = Box(("k", "t"), np.array([0.1, -1.0]), np.array([10.0, 1.0]))
        >>> draw(box, 100, np.random.default_rng(0))[:4].tolist()
        [[0.1, -1.0], [0.1, 1.0], [10.0, -1.0], [10.0, 1.0]]
    """
    return place_design(draw_design(len(box.names), count, rng), box)


def parse_or_draw(box: Box, samples: int | Values | None, rng: np.random.Generator) -> np.ndarray:
    """The user's argument ``samples`` as an array (n, S).

    It is a number of samples to draw, or None for the default number, or parameter values. Those
    must meet the constraint, but may lie outside the ranges.
    """
    if samples is None:
        return draw(box, _DEFAULT_COUNT_FOR_ONE if len(box.names) == 1 else _DEFAULT_COUNT, rng)
    if isinstance(samples, Integral):
        return draw(box, checks.require_integer("samples", samples), rng)
    values, _ = box.parse(samples, "samples")
    if not len(values):
        raise ValueError("samples is empty. Give parameter values, or how many to draw.")
    is_feasible = box.allows(values)
    if not is_feasible.all():
        raise ValueError(
            f"samples: {box.describe_outside(values[np.argmin(is_feasible)])}. Keep the rows that "
            "meet it, or give how many to draw."
        )
    return values
