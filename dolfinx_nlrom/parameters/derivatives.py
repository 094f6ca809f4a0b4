"""Derivatives of a `Program` with respect to the parameters.

The forward chain rule gives nearly all of them. It fails at a kink, at the end of a branch, and
where it meets 0 times infinity, as in ``sqrt(p) ** 2`` at 0. There the derivative is taken to be
the mean of its one-sided limits, which are found by the chain rule at points that come ever closer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..kernels.operations import OPERATIONS
from .box import Box
from .expressions import Program

# The partial derivatives of each operation in its operands, from the operands a and b and the value
# v. An operation with one operand has one partial derivative, and ignores b.
_PARTIALS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[ArrayLike, ...]]] = {
    "add": lambda a, b, v: (1, 1),
    "mul": lambda a, b, v: (b, a),
    "div": lambda a, b, v: (1 / b, -v / b),
    "pow": lambda a, b, v: (
        np.where(b == 0, 0, b * a ** (b - 1)),
        np.where(v == 0, 0, v * np.log(a)),
    ),
    "min": lambda a, b, v: (np.where(a <= b, 1, 0), np.where(a > b, 1, 0)),
    "max": lambda a, b, v: (np.where(a >= b, 1, 0), np.where(a < b, 1, 0)),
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
# These are constant, except where their operands are equal.
_COMPARISONS = ("lt", "le", "eq")

# A one-sided limit is approached through these distances, as shares of the parameter's size.
_DISTANCES = 10.0 ** -np.arange(4, 14)
# The slopes at two distances in turn have to agree to half this share, for a limit to exist.
_SETTLED = 1e-4
# An expression jumps if it changes by more than this many times what its slope explains.
_JUMP_FACTOR = 10
# Stands in for a size of zero, by which nothing may be divided.
_TINY = 1e-300


def derivatives(program: Program, box: Box, values: np.ndarray) -> np.ndarray:
    """The derivatives (n, S, count) of the expressions of ``program`` at ``values`` (n, S).

    Where the chain rule fails, a derivative is the mean of the one-sided limits from inside
    ``box``, on the sides where the expression is continuous. It is NaN if there is no such limit.

    Example:
        ``max(p, 0)`` has the slopes 0 and 1, and their mean at its kink:

        >>> ramp = Program.of([("max", ("parameter", 0), ("number", 0.0))])
        >>> box = Box(("p",), np.array([-1.0]), np.array([1.0]))
        >>> derivatives(ramp, box, np.array([[-0.5], [0.0], [0.5]])).ravel().tolist()
        [0.0, 0.5, 1.0]
    """
    with np.errstate(all="ignore"):
        slopes, is_doubtful = _chain_rule(program, values)
        for axis in range(values.shape[1]):
            rows = np.flatnonzero(is_doubtful[:, axis].any(axis=1))
            if len(rows):
                limits = _mean_of_limits(program, box, values[rows], axis)
                slopes[rows, axis] = np.where(is_doubtful[rows, axis], limits, slopes[rows, axis])
    return slopes


def _chain_rule(program: Program, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives (n, S, count) by the chain rule, and which of them cannot be trusted."""
    steps = _DifferentiatedSteps(program, values)
    for step, (operation, *operands) in enumerate(program.code.tolist()):
        name = OPERATIONS[operation]
        if name == "parameter":
            steps.set_parameter(step, operands[0])
        elif name == "select":
            steps.set_selection(step, *operands)
        elif name != "number":
            steps.set_function(step, name, operands[: program.arity(step)])
    slopes = steps.slopes[program.results].transpose(1, 2, 0)
    is_at_kink = steps.is_at_kink[program.results].transpose(1, 2, 0)
    return slopes, is_at_kink | ~np.isfinite(slopes)


class _DifferentiatedSteps:
    """The derivatives of every step of a program at n points, filled in from the first step on.

    Attributes:
        results: The value of each step, shape (steps, n, 1).
        slopes: Its derivative in each parameter, shape (steps, n, S).
        is_at_kink: Whether that derivative has passed through a kink, or through a comparison of
            equal numbers. Shape (steps, n, S).
        depends: Whether the step reads each parameter at all, shape (steps, S). If not, its
            derivative is zero even beside a partial derivative that is infinite.
    """

    def __init__(self, program: Program, values: np.ndarray) -> None:
        count = len(program.code)
        self.results = replace(program, results=np.arange(count))(values).T[..., None]
        self.slopes = np.zeros((count, *values.shape))
        self.is_at_kink = np.zeros(self.slopes.shape, dtype=bool)
        self.depends = np.zeros((count, values.shape[1]), dtype=bool)

    def set_parameter(self, step: int, axis: int) -> None:
        """Differentiate a ``step`` that is parameter number ``axis``."""
        self.slopes[step, :, axis] = 1
        self.depends[step, axis] = True

    def set_selection(self, step: int, condition: int, if_true: int, if_false: int) -> None:
        """Differentiate a "select". The branch that is not taken may be undefined."""
        holds = self.results[condition] != 0
        self.slopes[step] = np.where(holds, self.slopes[if_true], self.slopes[if_false])
        is_branch_at_kink = np.where(holds, self.is_at_kink[if_true], self.is_at_kink[if_false])
        self.is_at_kink[step] = self.is_at_kink[condition] | is_branch_at_kink
        self.depends[step] = self.depends[[condition, if_true, if_false]].any(axis=0)

    def set_function(self, step: int, name: str, operands: list[int]) -> None:
        """Differentiate the operation ``name`` of the one or two earlier steps ``operands``."""
        a, b = self.results[operands[0]], self.results[operands[-1]]
        for operand in operands:
            self.depends[step] |= self.depends[operand]
            self.is_at_kink[step] |= self.is_at_kink[operand]
        if name not in _COMPARISONS:
            for operand, partial in zip(operands, _PARTIALS[name](a, b, self.results[step])):
                contribution = partial * self.slopes[operand]
                self.slopes[step] += np.where(self.depends[operand], contribution, 0)
        if name == "abs":
            self.is_at_kink[step] |= (a == 0) & self.depends[step]
        elif name in ("min", "max", *_COMPARISONS):
            self.is_at_kink[step] |= (a == b) & self.depends[step]


def _mean_of_limits(program: Program, box: Box, values: np.ndarray, axis: int) -> np.ndarray:
    """The mean (n, count) of the one-sided derivatives in parameter ``axis`` that exist."""
    lower, upper = box.lower[axis], box.upper[axis]
    coordinates = values[:, [axis]]
    lengths = np.maximum(upper - lower, abs(coordinates))
    # Slopes that are near zero are compared on the scale of the expression's size in the box.
    elsewhere = [program(point) for point in (box.centre, box.lower[None], box.upper[None])]
    sizes = abs(program(values)) + np.nan_to_num(np.abs(elsewhere), posinf=0).max(axis=0)

    sums, counts = np.zeros(sizes.shape), np.zeros(sizes.shape)
    for sign, end in ((1, upper), (-1, lower)):
        limits = _one_sided_limits(program, values, axis, sign * lengths, sizes / lengths)
        exists = (coordinates != end) & ~np.isnan(limits)  # No limit is taken from outside the box.
        sums += np.where(exists, np.nan_to_num(limits), 0)
        counts[exists] += 1
    return sums / counts


def _one_sided_limits(
    program: Program, values: np.ndarray, axis: int, reaches: np.ndarray, typical_slopes: np.ndarray
) -> np.ndarray:
    """The limits (n, count) of the derivatives in parameter ``axis`` from one side, or NaN.

    The slopes at ever smaller distances first agree better and better, until rounding parts them
    again. The limit is the last slope that halves the disagreement with the one before.

    Args:
        program: The expressions.
        values: The points, shape (n, S).
        axis: The number of the parameter.
        reaches: The signed lengths (n, 1) of which the distances are shares.
        typical_slopes: The sizes (n, count) that are added to a slope's own, to compare two.
    """
    at_point = program(values)
    direction = reaches * np.eye(values.shape[1])[axis]
    limits = np.full(at_point.shape, np.nan)
    previous_slopes = np.full(at_point.shape, np.nan)
    best_disagreement = np.full(at_point.shape, _SETTLED)
    is_improving = np.isfinite(at_point)
    for distance in _DISTANCES:
        nearby = values + distance * direction
        slopes = _chain_rule(program, nearby)[0][:, axis]
        change = program(nearby) - at_point
        # What does not change has no slope: sqrt(p * q) in p, for example, where q is 0.
        slopes[(change == 0) & ~np.isfinite(slopes)] = 0

        scale = abs(slopes) + typical_slopes
        disagreement = abs(slopes - previous_slopes) / np.maximum(scale, _TINY)
        is_continuous = abs(change) <= _JUMP_FACTOR * distance * abs(reaches) * scale
        is_better = is_improving & is_continuous & (disagreement < best_disagreement / 2)
        is_improving &= is_better | np.isnan(limits)

        limits = np.where(is_better, slopes, limits)
        best_disagreement = np.where(is_better, disagreement, best_disagreement)
        previous_slopes = slopes
    return limits
