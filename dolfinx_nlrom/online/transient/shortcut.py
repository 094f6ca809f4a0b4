"""A far smaller space that serves every signal at one parameter value.

The model's space has to serve the whole box. At one point of it, the response to a load f lies
close to the rational Krylov space of q_1 = (s_1 M + A)^-1 f and q_j = (s_j M + A)^-1 M q_j-1. The
steps are made there. The bound is that of the states which result, so it does not rely on this.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf

from .. import lone
from ..dense import aligned
from ..jit import jit
from ..lanes import LANES, pointer


class Shortcut(NamedTuple):
    """The ``poles`` s, which take turns, and the ``depth``: the number of vectors for each load."""

    poles: tuple[float, ...]
    depth: int

    def frame(
        self, operator: np.ndarray, mass: np.ndarray, loads: np.ndarray, symmetric: bool
    ) -> np.ndarray:
        """Orthonormal rows (k, K) in the order of j, for ``loads`` (b, K). The matrices (K, K)
        multiply rows. There are none if some s M + A is singular, or if there is no load."""
        size, count = len(mass), len(self.poles)
        pivots = np.empty((count, 0 if symmetric else size), np.int32)
        factors = np.empty((count, (size + 10) * (size + 3 * LANES) if symmetric else size**2))
        for pole, factor, order in zip(self.poles, factors, pivots):
            matrix = np.multiply(mass, pole, None if symmetric else factor.reshape(size, size))
            matrix += operator
            if symmetric:
                failed = not _cholesky(matrix, factor)
            else:
                _, order[:], failed = dgetrf(matrix.T, overwrite_a=True)
            if failed:
                return loads[:0]
        return _arnoldi(factors, pivots, mass, loads, self.depth)


@jit
def _cholesky(matrix: np.ndarray, room: np.ndarray) -> bool:
    """Put the factor in ``room``, if there is one. LAPACK takes several times as long."""
    size = len(matrix)
    z = np.ones(LANES * size)  # First the one theta, and then the solution for no load.
    done = lone.by_cholesky(pointer(matrix), size, 1, 0, pointer(z), aligned(room), pointer(z))
    return done and z[0] == 0


@jit
def _solve(factor: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """LAPACK's getrs in place, at a fraction of its cost for one vector. Or Cholesky's solve, if
    there are no ``pivots``."""
    size = len(x)
    if not len(pivots):
        lone.solve_again(aligned(factor), size, pointer(x))
        return
    for i in range(size):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
    for j in range(size):
        known, column, rest = x[j], factor[j * size + j + 1 :], x[j + 1 :]
        for i in range(len(rest)):
            rest[i] -= known * column[i]
    for j in range(size - 1, -1, -1):
        column = factor[j * size :]
        x[j] = known = x[j] / column[j]
        for i in range(j):
            x[i] -= known * column[i]


@jit
def _arnoldi(
    factors: np.ndarray, pivots: np.ndarray, mass: np.ndarray, loads: np.ndarray, depth: int
) -> np.ndarray:
    """Each load starts a chain, which ends early once it adds nothing."""
    size, count = len(mass), 0
    rows, images = np.empty((depth * len(loads), size)), loads.copy()
    alive = np.ones(len(loads), np.bool_)
    for j in range(depth):
        for chain in range(len(loads)):
            if not alive[chain]:
                continue
            x, peak = images[chain], 0.0
            _solve(factors[j % len(factors)], pivots[j % len(factors)], x)
            for i in range(size):
                peak = max(peak, abs(x[i]))
            for i in range(size):
                x[i] /= peak
            for k in range(2 * count):  # Twice, for orthogonality to the last digit.
                row = rows[k % count]
                share = _dot(row, x)
                for i in range(size):
                    x[i] -= share * row[i]
            length = np.sqrt(_dot(x, x))
            alive[chain] = length > 1e-10
            if alive[chain]:
                for i in range(size):
                    rows[count, i] = x[i] / length
                np.dot(rows[count], mass, x)
                count += 1
    return rows[:count]


@jit
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total
