"""Samples of the parameter box."""

import itertools
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from ..common import checks
from .box import Box
from .constraint import moved_inside
from .queries import Values


class UnitDesign(NamedTuple):
    """Points (count, S) of the ``unit`` cube, and which rows (count,) are for a ``log`` scale."""

    unit: np.ndarray
    log: np.ndarray


def draw_design(size: int, count: int, rng: np.random.Generator) -> UnitDesign:
    """``count`` points for ``size`` parameters: corners, and a scrambled Sobol sequence.

    Errors peak on the boundary, so with several parameters some points are moved onto faces and
    edges. Every fourth point stays on the linear scale, since users query a range on either.
    """
    if 2**size <= count // 2:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    else:
        corners = 1.0 * (rng.random((count // 2, size)) < 0.5)
    count -= len(corners)
    unit = qmc.Sobol(size, rng=rng).random_base2((count - 1).bit_length())[:count]
    if size > 1:
        outer = rng.random(count) < 0.4
        unit[outer] = np.clip(1.5 * unit[outer] - 0.25, 0, 1)
    log = np.concatenate([np.zeros(len(corners), dtype=bool), rng.permutation(count) % 4 > 0])
    return UnitDesign(np.vstack([corners, unit]), log)


def place_design(points: UnitDesign, box: Box) -> np.ndarray:
    """``points`` in ``box``, shape (count, S). A range of a decade or more has a log scale.

    Those that break its constraint are moved until they meet it.
    """
    values = box.lower + points.unit * (box.upper - box.lower)
    for j in np.flatnonzero(box.is_logarithmic):
        low, high = box.lower[j], box.upper[j]
        values[points.log, j] = low * (high / low) ** points.unit[points.log, j]
    values = np.where(points.unit == 1, box.upper, np.clip(values, box.lower, box.upper))
    corners = ((points.unit == 0) | (points.unit == 1)).all(axis=1)
    return moved_inside(values, box, corners)


def draw(box: Box, count: int, rng: np.random.Generator) -> np.ndarray:
    """A new `draw_design` of ``count`` points in ``box``, shape (count, S)."""
    return place_design(draw_design(len(box.names), count, rng), box)


def parse_or_draw(box: Box, samples: int | Values | None, rng: np.random.Generator) -> np.ndarray:
    """The argument ``samples`` as an array (n, S): values, a number to draw, or None."""
    if samples is None:
        samples = 512 if len(box.names) == 1 else 2048
    if isinstance(samples, Integral):
        return draw(box, checks.require_integer("samples", samples), rng)
    values = box.parse(samples, "samples")[0]
    if not len(values):
        raise ValueError("samples is empty. Give parameter values, or how many to draw.")
    if not (allowed := box.allows(values)).all():
        raise ValueError(
            f"samples: {box.describe_outside(values[np.argmin(allowed)])}. Keep the rows that meet it, or "
            "give how many to draw."
        )
    return values
