"""Derivatives of a `Program` with respect to the parameters, by the forward chain rule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.operations import OPERATIONS
from .box import Box
from .expressions import Program

# The partial derivatives of each operation, from its operands a, b and its value v.
_PARTIALS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[ArrayLike, ...]]] = {
    "add": lambda a, b, v: (1, 1),
    "mul": lambda a, b, v: (b, a),
    "div": lambda a, b, v: (1 / b, -v / b),
    "pow": lambda a, b, v: (np.where(b == 0, 0, b * a ** (b - 1)), np.where(v, v * np.log(a), 0)),
    "min": lambda a, b, v: (a <= b, a > b),
    "max": lambda a, b, v: (a >= b, a < b),
    "atan2": lambda a, b, v: (b / (a * a + b * b), -a / (a * a + b * b)),
    "abs": lambda a, b, v: (np.sign(a),),
    "sqrt": lambda a, b, v: (0.5 / v,),
    "exp": lambda a, b, v: (v,),
    "ln": lambda a, b, v: (1 / a,),
    "cos": lambda a, b, v: (-np.sin(a),),
    "sin": lambda a, b, v: (np.cos(a),),
    "tan": lambda a, b, v: (1 + v * v,),
    "acos": lambda a, b, v: (-1 / np.sqrt(1 - a * a),),
    "asin": lambda a, b, v: (1 / np.sqrt(1 - a * a),),
    "atan": lambda a, b, v: (1 / (1 + a * a),),
    "cosh": lambda a, b, v: (np.sinh(a),),
    "sinh": lambda a, b, v: (np.cosh(a),),
    "tanh": lambda a, b, v: (1 - v * v,),
    "erf": lambda a, b, v: (2 / np.sqrt(np.pi) * np.exp(-a * a),),
}
_COMPARISONS = ("lt", "le", "eq")
# A one-sided limit is approached through these distances, as shares of the range.
_DISTANCES = 10.0 ** -np.arange(4, 14)
# It has settled when two slopes in turn agree to this share. Rounding may part them again.
_SETTLED = 1e-4


def derivatives(program: Program, box: Box, values: np.ndarray) -> np.ndarray:
    """The derivatives (n, S, count) of ``program`` at ``values`` (n, S).

    The chain rule fails at a kink, at the end of a branch, and where it meets 0 times infinity,
    as in ``sqrt(p) ** 2`` at 0. There the derivative is the mean of the one-sided limits from
    inside ``box``, on the sides where the expression is continuous. It is NaN if there is none.
    """
    with np.errstate(all="ignore"):
        slopes, doubtful = _chain_rule(program, values)
        for j, column in enumerate(doubtful.transpose(1, 0, 2)):
            rows = np.flatnonzero(column.any(axis=1))
            if len(rows):
                limits = _limits(program, box, values[rows], j)
                slopes[rows, j] = np.where(column[rows], limits, slopes[rows, j])
    return slopes


def _chain_rule(program: Program, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives (n, S, count), and which of them cannot be trusted."""
    steps = len(program.code)
    slots = replace(program, results=np.arange(steps))(values).T[..., None]
    slopes = np.zeros((steps, *values.shape))
    kinked = np.zeros(slopes.shape, dtype=bool)
    depends = np.zeros((steps, values.shape[1]), dtype=bool)
    for i, (op, first, second, third) in enumerate(program.code):
        name = OPERATIONS[op]
        if name == "parameter":
            slopes[i, :, first] = depends[i, first] = True
        elif name == "select":  # The branch that is not taken may be undefined.
            taken = slots[first] != 0
            slopes[i] = np.where(taken, slopes[second], slopes[third])
            kinked[i] = kinked[first] | np.where(taken, kinked[second], kinked[third])
            depends[i] = depends[[first, second, third]].any(axis=0)
        elif name != "number":
            a, b = slots[first], slots[second]
            partials = (0, 0) if name in _COMPARISONS else _PARTIALS[name](a, b, slots[i])
            for partial, j in zip(partials, (first, second)):
                if name not in _COMPARISONS:
                    slopes[i] += np.where(depends[j], partial * slopes[j], 0)
                depends[i] |= depends[j]
                kinked[i] |= kinked[j]
            if name in ("abs", "min", "max", *_COMPARISONS):
                kinked[i] |= (a == (0 if name == "abs" else b)) & depends[i]
    found = slopes[program.results].transpose(1, 2, 0)
    return found, kinked[program.results].transpose(1, 2, 0) | ~np.isfinite(found)


def _limits(program: Program, box: Box, values: np.ndarray, j: int) -> np.ndarray:
    """The mean (n, count) of the one-sided derivatives with respect to parameter ``j``."""
    low, high = box.lower[j], box.upper[j]
    here, length = program(values), np.maximum(high - low, abs(values[:, [j]]))
    others = [program(point) for point in (box.centre, box.lower[None], box.upper[None])]
    size = abs(here) + np.nan_to_num(np.abs(others), posinf=0).max(axis=0)
    total, count = np.zeros(here.shape), np.zeros(here.shape)
    for sign, end in ((1, high), (-1, low)):
        step = sign * length * np.eye(values.shape[1])[j]
        limit, gap = np.full(here.shape, np.nan), np.full(here.shape, _SETTLED)
        going, far = (values[:, [j]] != end) & np.isfinite(here), limit
        for h in _DISTANCES:
            near, change = (
                _chain_rule(program, values + h * step)[0][:, j],
                program(values + h * step) - here,
            )
            near[(change == 0) & ~np.isfinite(near)] = 0  # As sqrt(p * q) is in p, where q is 0.
            scale = abs(near) + size / length
            apart = abs(near - far) / np.maximum(scale, 1e-300)
            better = going & (apart < gap / 2) & (abs(change) <= 10 * h * length * scale)
            going = going & (better | np.isnan(limit))
            limit, gap, far = np.where(better, near, limit), np.where(better, apart, gap), near
        total += np.nan_to_num(limit)
        count += ~np.isnan(limit)
    return total / count
