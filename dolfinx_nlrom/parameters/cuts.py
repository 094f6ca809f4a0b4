"""Where to cut a cell of the parameter box, judged by the POD of the solutions in its halves."""

from typing import NamedTuple

import numpy as np

from ..common.svd import thin_svd
from .box import Box


class Cut(NamedTuple):
    """Parameter ``axis`` at ``level``. A half is expected to need this ``share`` of the vectors.

    Under a constraint, ``witnesses`` (m, S) has some samples of each half.
    """

    axis: int
    level: float
    size_ratio: float = 1.0
    feasible_points: np.ndarray | None = None

    def halves(self, cell: Box) -> list[Box]:
        """The two parts of ``cell``."""
        return cell.halves(self.axis, self.level, self.feasible_points)


def cell_middle(cell: Box, share: float = 0.5) -> np.ndarray:
    """The point (S,) that ``share`` of each range is below: on the log scale for a range that
    spans a factor of four."""
    low, high = cell.lower, cell.upper
    wide = (low * high > 0) & (
        np.maximum(abs(low), abs(high)) >= 4 * np.minimum(abs(low), abs(high))
    )
    geometric = np.sign(low) * abs(low) ** (1 - share) * abs(high) ** share
    return np.where(wide, geometric, (1 - share) * low + share * high)


def best_cut(cell: Box, values: np.ndarray, solutions: list[np.ndarray], sizes: list[int]) -> Cut:
    """The cut through the `cell_middle` after which the halves need the fewest vectors.

    A half needs as many as bring its POD tail down to that of the cell at its present size.
    A parameter that only scales the solution gains nothing, and so is not cut.

    Args:
        cell: The cell.
        values: Samples in it, shape (m, S).
        solutions: For each system, the weighted coordinates (m, K) at the samples.
        sizes: How many vectors each system has in this cell.
    """
    levels, needed = _levels(cell, values), np.zeros(len(cell.names))
    for coordinates, size in zip(solutions, sizes):
        # Far modes do not count, and leaving them out makes the many small SVDs cheap.
        modes = thin_svd(coordinates)[2][: 2 * size + 2]
        coordinates = coordinates @ modes.T
        size = min(size, len(modes) - 1)
        target = _log_tails(coordinates)[size]
        for axis, level in enumerate(levels):
            for half in (values[:, axis] < level, values[:, axis] >= level):
                tails = _log_tails(coordinates[half]) if 4 * half.sum() >= len(half) / 2 else None
                found = size if tails is None else np.interp(-target, -tails, np.arange(len(tails)))
                needed[axis] += found / max(size, 1) / 2 / len(sizes) + (not size) / 2 / len(sizes)
    axis = int(np.argmin(needed.round(3)))
    return cut_along(cell, values, axis)._replace(size_ratio=float(needed[axis]))


def cut_along(cell: Box, values: np.ndarray, axis: int, share: float = 0.5) -> Cut:
    """The cut through the `cell_middle` of parameter ``axis``, for the samples ``values`` (m, S)."""
    level = float(_levels(cell, values, share)[axis])
    # Each half gets its own, the most central first. A sample on the cut serves both.
    sides = [half.rows_within(values) for half in cell.halves(axis, level) if cell.constraint]
    witnesses = np.vstack([_central(side, cell)[:16] for side in sides]) if sides else None
    return Cut(axis, level, 1.0, witnesses)


def _levels(cell: Box, values: np.ndarray, share: float = 0.5) -> np.ndarray:
    """The `cell_middle`, unless a constraint leaves little or nothing on one side of it."""
    levels = cell_middle(cell, share)
    lopsided = bool(cell.constraint) & (abs((values < levels).mean(axis=0) - 0.5) > 0.35)
    return np.where(lopsided, (values.min(axis=0) + values.max(axis=0)) / 2, levels)


def _central(values: np.ndarray, cell: Box) -> np.ndarray:
    """``values`` (m, S) from the nearest to their mean outwards, thinned out evenly."""
    distances = np.linalg.norm((values - values.mean(axis=0)) / (cell.upper - cell.lower), axis=1)
    return values[np.argsort(distances)[:: len(values) // 16 + 1]]


def _log_tails(coordinates: np.ndarray) -> np.ndarray:
    """The log of the mean square that the first 0, 1, ... K modes leave of the rows (m, K)."""
    squares = np.zeros(coordinates.shape[1] + 1)
    singular = np.linalg.svd(coordinates, compute_uv=False)
    squares[: len(singular)] = singular**2 / max(len(coordinates), 1)
    return np.log(np.cumsum(squares[::-1])[::-1] + 1e-32 * squares[0] + 1e-300)
