"""The POD of the solutions in a cell, and how many of its modes a chart needs."""

from collections.abc import Callable

import numpy as np

from ...common.svd import thin_svd
from ..assessment import assess
from .cell_system import CellSystem


class CellPod:
    """The leading POD modes of one system's weighted solutions in one cell.

    The first ``size`` modes are the paper's V for this cell, and the others are its U.

    Args:
        cell_system: The system at the samples of the cell.
        expected_size: A guess of ``size``. A good one saves time, and keeps ``modes`` few.

    Attributes:
        modes: The modes in the system's whole basis, shape (K, k).
        system: The system on those k modes.
        extension_norms: Its Dirichlet extensions.
        size: The fewest leading modes whose linear model meets the limits at every sample.
    """

    def __init__(self, cell_system: CellSystem, expected_size: int) -> None:
        self.cell_system = cell_system
        self._limits = cell_system.trained_limits
        all_modes = _pod_modes(cell_system.weighted_solutions())
        # Half as many modes again as expected are usually enough, and cost less than all.
        self._fit(all_modes[:, : expected_size + expected_size // 2 + 2], expected_size)
        if self.size > self.system.size:
            self._fit(all_modes, expected_size)

    def _fit(self, modes: np.ndarray, expected_size: int) -> None:
        """Take these ``modes``, and find ``size``. It exceeds their number if they are too few."""
        self.modes = modes
        self.system = self.cell_system.system.restrict(modes)
        self.extension_norms = self.cell_system.extension_norms.restrict(modes)
        # No chart can do better than the whole basis, so that always passes.
        self._excesses = {self.cell_system.system.size: 0.0}
        self.size = smallest_passing_size(
            lambda size: self.excess(size) <= 1, expected_size, self.system.size
        )

    def excess(self, size: int) -> float:
        """The largest ratio of a sample's bound to its limit, with the first ``size`` modes."""
        if size not in self._excesses:
            samples = self.cell_system.samples
            solutions = assess(self.system.leading(size), self.extension_norms, samples)
            self._excesses[size] = float((solutions.bounds / self._limits).max())
        return self._excesses[size]


def _pod_modes(solutions: np.ndarray) -> np.ndarray:
    """All K POD modes of the rows of ``solutions`` (m, K), as columns, even if m is less than K."""
    count, size = solutions.shape
    padding = np.zeros((max(size - count, 0), size))
    return thin_svd(np.vstack([solutions, padding]))[2].T


def smallest_passing_size(passes: Callable[[int], bool], guess: int, max_size: int) -> int:
    """The least size from 1 to ``max_size`` that ``passes``, or ``max_size + 1`` if none does.

    Every size above one that passes is taken to pass too. The ``guess`` is nearly right as a rule,
    so the search steps away from it with strides that double, and bisects once it has a size that
    fails and one that passes.

    Example:
        >>> smallest_passing_size(lambda size: size >= 7, guess=5, max_size=20)
        7
        >>> smallest_passing_size(lambda size: False, guess=5, max_size=20)
        21
    """
    failing, passing = 0, max_size + 1
    size = min(guess, max_size)
    stride = 1
    while passing - failing > 1:
        if passes(size):
            passing = size
        else:
            failing = size
        if failing == 0:
            size = passing - stride
        elif passing > max_size:
            size = failing + stride
        else:
            size = (failing + passing) // 2
        size = min(max(size, failing + 1), passing - 1)
        stride *= 2
    return passing
