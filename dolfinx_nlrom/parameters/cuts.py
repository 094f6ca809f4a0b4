"""Where to cut a cell of the parameter box in two.

A cut is across one parameter, and through the middle of its range. `best_cut` chooses the parameter
by the POD of the solutions in the two halves: the fewer modes they need, the better the cut.
"""

from typing import NamedTuple

import numpy as np

from ..common.svd import thin_svd
from .box import Box

# The middle of a range is geometric if its ends differ by this factor or more.
_GEOMETRIC_RATIO = 4
# Under a constraint, the middle is given up if the share of the samples below it is further than
# this from a half.
_MAX_IMBALANCE = 0.35
# A half with a smaller share of the samples has too few for a POD, and is expected to gain nothing.
_MIN_HALF_SHARE = 1 / 8
# The most feasible points that a cut keeps for each half.
_FEASIBLE_POINTS_PER_HALF = 16
# Added to a POD tail before its logarithm is taken: a share of the first squared singular value
# that is at the level of rounding, and a number for the case that all are zero.
_TAIL_ROUNDING = 1e-32
_TINY = 1e-300


class Cut(NamedTuple):
    """A cut of a cell across one parameter.

    Attributes:
        axis: The number of that parameter.
        level: Its value on the cut.
        size_ratio: The share of the cell's basis vectors that a half is expected to need.
        feasible_points: Under a constraint, some samples (m, S) of each half. Otherwise None.
    """

    axis: int
    level: float
    size_ratio: float = 1.0
    feasible_points: np.ndarray | None = None

    def halves(self, cell: Box) -> list[Box]:
        """The parts of ``cell`` below and above this cut."""
        return cell.halves(self.axis, self.level, self.feasible_points)


def cell_middle(cell: Box, share: float = 0.5) -> np.ndarray:
    """The point (S,) that has this ``share`` of each range of ``cell`` below it.

    A range that spans a factor of four or more is measured on a logarithmic scale.

    Example:
        >>> cell_middle(Box(("k", "t"), np.array([1.0, 1.0]), np.array([100.0, 3.0]))).tolist()
        [10.0, 2.0]
    """
    lower, upper = cell.lower, cell.upper
    geometric = np.sign(lower) * abs(lower) ** (1 - share) * abs(upper) ** share
    arithmetic = (1 - share) * lower + share * upper
    return np.where(cell.spans_factor(_GEOMETRIC_RATIO), geometric, arithmetic)


def cut_along(cell: Box, values: np.ndarray, axis: int, share: float = 0.5) -> Cut:
    """The cut of parameter number ``axis`` that has this ``share`` of its range below it.

    Under a constraint, the samples ``values`` (m, S) of the ``cell`` give each half its feasible
    points, and move a cut that would leave one half nearly empty.
    """
    level = float(_cut_levels(cell, values, share)[axis])
    if cell.constraint is None:
        return Cut(axis, level)
    # A sample on the cut serves both halves.
    by_half = [_central_points(half.rows_within(values), cell) for half in cell.halves(axis, level)]
    return Cut(axis, level, feasible_points=np.vstack(by_half))


def best_cut(cell: Box, values: np.ndarray, solutions: list[np.ndarray], sizes: list[int]) -> Cut:
    """The cut through the middle of ``cell`` after which the halves need the fewest vectors.

    A half needs as many as bring its POD tail down to that of the cell at its present size. The
    ``size_ratio`` of a cut is the mean, over its halves and the systems, of that number over the
    present size. A parameter that only scales the solution gains nothing, and so is not cut.

    Args:
        cell: The cell.
        values: Samples in it, shape (m, S).
        solutions: For each system, the weighted coordinates (m, K) of its solutions at the samples.
        sizes: How many vectors each system has in this cell.
    """
    levels = _cut_levels(cell, values)
    size_ratios = np.zeros(len(cell.names))
    for coordinates, size in zip(solutions, sizes):
        pod = _TruncatedPod(coordinates, size)
        for axis, level in enumerate(levels):
            for is_in_half in (values[:, axis] < level, values[:, axis] >= level):
                size_ratios[axis] += pod.size_ratio(is_in_half) / 2 / len(sizes)
    # Rounded, so that rounding errors do not decide between cuts that are equally good.
    axis = int(np.argmin(size_ratios.round(3)))
    return cut_along(cell, values, axis)._replace(size_ratio=float(size_ratios[axis]))


class _TruncatedPod:
    """The solutions ``coordinates`` (m, K) of a cell, and what ``size`` POD modes leave of them."""

    def __init__(self, coordinates: np.ndarray, size: int) -> None:
        # Far modes do not count, and leaving them out makes the many small SVDs cheap.
        modes = thin_svd(coordinates)[2][: 2 * size + 2]
        self._coordinates = coordinates @ modes.T
        self._size = min(size, len(modes) - 1)
        self._log_tail = _log_tails(self._coordinates)[self._size]

    def size_ratio(self, is_selected: np.ndarray) -> float:
        """How many modes of their own the selected solutions need for the same tail, over ``size``.

        The number is interpolated between whole ones, on the logarithm of the tail.
        """
        if is_selected.sum() < _MIN_HALF_SHARE * len(is_selected):
            return 1.0
        log_tails = _log_tails(self._coordinates[is_selected])
        needed = np.interp(-self._log_tail, -log_tails, np.arange(len(log_tails)))
        # A size of zero, as in a basis of one vector, cannot be lowered.
        return needed / self._size if self._size else needed + 1


def _log_tails(coordinates: np.ndarray) -> np.ndarray:
    """The log of the mean square that the first 0, 1, ... K POD modes leave of the rows (m, K)."""
    squares = np.zeros(coordinates.shape[1] + 1)
    singular_values = np.linalg.svd(coordinates, compute_uv=False)
    squares[: len(singular_values)] = singular_values**2 / max(len(coordinates), 1)
    tails = np.cumsum(squares[::-1])[::-1]
    return np.log(tails + _TAIL_ROUNDING * squares[0] + _TINY)


def _cut_levels(cell: Box, values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """The level (S,) at which each parameter would be cut: as a rule, the `cell_middle`.

    Where a constraint leaves few of the samples ``values`` (m, S) on one side of that, the level
    is the middle of the samples' own range.
    """
    levels = cell_middle(cell, share)
    if cell.constraint is None:
        return levels
    is_lopsided = abs((values < levels).mean(axis=0) - 0.5) > _MAX_IMBALANCE
    return np.where(is_lopsided, (values.min(axis=0) + values.max(axis=0)) / 2, levels)


def _central_points(values: np.ndarray, cell: Box) -> np.ndarray:
    """A few of the ``values`` (m, S), from the nearest to their mean outwards, in even strides."""
    offsets = (values - values.mean(axis=0)) / (cell.upper - cell.lower)
    outwards = np.argsort(np.linalg.norm(offsets, axis=1))
    return values[outwards[:: len(values) // _FEASIBLE_POINTS_PER_HALF + 1]]
