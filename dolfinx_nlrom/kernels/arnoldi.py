"""The rational Arnoldi process on small dense matrices, for `RationalKrylov`.

A query of a transient makes some tens of solves with one right-hand side each, between which it
orthogonalises. The whole process is compiled, solves included, because up to a few hundred
unknowns the calls from Python would take much of the time. The Cholesky factor and its solve are
also faster than LAPACK's, and the LU solve is as fast: see benchmarks/rational_krylov.py.
"""

import numpy as np

from . import single_solve
from .galerkin_table import GalerkinTable
from .jit import inline, jit
from .simd import LANES, aligned, pointer

# A chain ends when orthogonalisation leaves less than this of a vector whose largest entry is one.
_DROP_TOLERANCE = 1e-10


@jit
def factor_by_cholesky(matrix: np.ndarray, room: np.ndarray) -> bool:
    """Factor a symmetric ``matrix`` into ``room``, and return whether it is positive definite.

    ``room`` has `single_solve.cholesky_doubles`.
    """
    size = len(matrix)
    # The matrix is passed as a system with one term and no load. This array first holds the theta
    # of that term, and then the solution, which is zero if the factor is finite.
    packs = np.ones(LANES * size)
    table = GalerkinTable(pointer(matrix), size, 1, 0, True)
    is_definite = single_solve.solve_by_cholesky(
        table, pointer(packs), aligned(room), pointer(packs)
    )
    return is_definite and packs[0] == 0


@jit
def substitute(factor: np.ndarray, pivots: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand side ``x`` with the solution.

    Args:
        factor: The room of `factor_by_cholesky`, or the flat LU factors of LAPACK's ``getrf``.
        pivots: The row exchanges of ``getrf``, or no entries for a Cholesky factor.
        x: A contiguous vector.
    """
    size = len(x)
    if not len(pivots):
        single_solve.substitute_cholesky(aligned(factor), size, pointer(x))
        return
    for i in range(size):
        x[i], x[pivots[i]] = x[pivots[i]], x[i]
    # LAPACK stores by columns. Loops over slices that start at zero are those that vectorise.
    for j in range(size):
        known = x[j]
        below_diagonal, unknown = factor[j * size + j + 1 :], x[j + 1 :]
        for i in range(len(unknown)):
            unknown[i] -= known * below_diagonal[i]
    for j in range(size - 1, -1, -1):
        column = factor[j * size :]
        known = x[j] / column[j]
        x[j] = known
        for i in range(j):
            x[i] -= known * column[i]


@jit
def rational_arnoldi(
    factors: np.ndarray, pivots: np.ndarray, mass: np.ndarray, loads: np.ndarray, depth: int
) -> np.ndarray:
    """An orthonormal basis of the rational Krylov subspace of all ``loads``, as rows (k, K).

    Each load starts a chain. A chain's next vector is the solution for the mass times its last one.
    The chains take turns, and one ends early once it adds nothing new.

    Args:
        factors: A row for each pole s, with the factor of s M + A that `substitute` takes.
        pivots: A row for each pole, with the pivots of that factor.
        mass: The matrix M (K, K), which multiplies rows.
        loads: Shape (chains, K).
        depth: The largest number of vectors in a chain.
    """
    size = len(mass)
    basis = np.empty((depth * len(loads), size))
    count = 0
    right_sides = loads.copy()
    is_alive = np.ones(len(loads), np.bool_)
    for level in range(depth):
        pole = level % len(factors)
        for chain in range(len(loads)):
            if not is_alive[chain]:
                continue
            x = right_sides[chain]
            substitute(factors[pole], pivots[pole], x)
            _scale_to_unit_peak(x)
            _orthogonalise(x, basis, count)
            length = np.sqrt(_dot(x, x))
            is_alive[chain] = length > _DROP_TOLERANCE
            if is_alive[chain]:
                for i in range(size):
                    basis[count, i] = x[i] / length
                np.dot(basis[count], mass, x)
                count += 1
    return basis[:count]


@inline
def _scale_to_unit_peak(x: np.ndarray) -> None:
    peak = 0.0
    for i in range(len(x)):
        peak = max(peak, abs(x[i]))
    for i in range(len(x)):
        x[i] /= peak


@inline
def _orthogonalise(x: np.ndarray, basis: np.ndarray, count: int) -> None:
    """Take the first ``count`` rows of ``basis`` out of ``x``: twice, to reach the last digit."""
    for _ in range(2):
        for k in range(count):
            row = basis[k]
            overlap = _dot(row, x)
            for i in range(len(x)):
                x[i] -= overlap * row[i]


@jit
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total
