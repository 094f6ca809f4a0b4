"""The rational Arnoldi process on small dense matrices."""

import numpy as np

from . import single_solve
from .batch_solve import aligned
from .jit import jit
from .simd import LANES, pointer


@jit
def cholesky(matrix: np.ndarray, room: np.ndarray) -> bool:
    """Put the factor in ``room``, if there is one. LAPACK takes several times as long."""
    size = len(matrix)
    z = np.ones(LANES * size)  # First the one theta, and then the solution for no load.
    done = single_solve.by_cholesky(
        pointer(matrix), size, 1, 0, pointer(z), aligned(room), pointer(z)
    )
    return done and z[0] == 0


@jit
def _solve(factor: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """LAPACK's getrs in place, at a fraction of its cost for one vector. Or Cholesky's solve, if
    there are no ``pivots``."""
    size = len(x)
    if not len(pivots):
        single_solve.solve_again(aligned(factor), size, pointer(x))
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
def rational_arnoldi(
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
