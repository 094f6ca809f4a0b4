"""Proves floors: for a positive diagonal D, numbers with M >= floor D.

A floor is a lower bound of the least eigenvalue of S = D^-1/2 M D^-1/2. It scales every allowance
for rounding and for solver residuals, and Gershgorin's discs. There are three proofs. All
functions are collective, and give zero where they prove nothing.
"""

import numpy as np
from scipy.special import gammaincinv

from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import global_max, global_sum
from .choice import LinearSolver, SolverFactory
from .factor import SolverError
from .krylov import KrylovSolver

# The chance that the proof from random vectors gives a floor that is too high.
RISK = 1e-12
_VECTORS = 8


def may_dominate(matrix: Matrix, smooth: np.ndarray) -> bool:
    """Whether no entry off the diagonal is positive beyond rounding, as `by_dominance` needs.

    The positive vector ``smooth`` weighs the columns.
    """
    positive_parts = abs(matrix) @ smooth + matrix @ smooth
    return global_max(matrix.comm, positive_parts - (2 + 1e-6) * matrix.diagonal() * smooth) == 0


def by_dominance(matrix: Matrix, D: np.ndarray, smooth: np.ndarray, solver: LinearSolver) -> float:
    """Gershgorin's theorem with the weights x = |M^-1 D ``smooth``|, which suit an M-matrix:

        floor = min over i of (M_ii x_i - sum over j != i of |M_ij| x_j) / (D_i x_i)

    It holds for any positive x, however inexact the solve.
    """
    weights = np.maximum(abs(solver.solve((D * smooth)[:, None])[:, 0]), 1e-300)
    with np.errstate(all="ignore"):
        # The factor covers the rounding of a row's sum.
        excess = 2 * matrix.diagonal() * weights - (1 + 8 * ROUNDING) * (abs(matrix) @ weights)
        return 1 / global_max(matrix.comm, D * weights / np.maximum(excess, 0))


def estimate(matrix: Matrix, D: np.ndarray, start: np.ndarray, solver: LinearSolver) -> float:
    """The eigenvalue from above, by inverse iteration. This only says which floor to try."""
    root = np.sqrt(D)[:, None]
    x, least = start[:, None] * root, np.inf
    for _ in range(20):
        y = root * solver.solve(root * x)
        overlap, square = global_sum(matrix.comm, [np.sum(x * y), np.sum(y * y)])
        previous, least = least, overlap / square
        if not 0 < least < 0.8 * previous:
            break
        x = y / np.sqrt(square)
    return float(least)


def by_inertia(
    matrix: Matrix, D: np.ndarray, solvers: SolverFactory, guess: float, slack: np.ndarray
) -> float:
    """The first of guess / 2, guess / 8, ... for which M - floor D - slack has a Cholesky factor.

    The diagonal ``slack`` covers the rounding of the factorisation.
    """
    for floor in guess / 2 / 4.0 ** np.arange(12) if guess > 0 else ():
        if solvers.is_definite(matrix.plus_diagonal(-floor * D - slack)):
            return float(floor)
    return 0.0


def by_chance(matrix: Matrix, solver: KrylovSolver, slack: float) -> float:
    """A floor for D = diag(M) that holds but for the chance `RISK`, with no factor.

    ``solver`` must be CG.

    Let X have m = 8 standard normal columns, and S Y = X - R. For the unit eigenvector v of the
    least eigenvalue, that eigenvalue times v^T Y is v^T X - v^T R. The square of |v^T X| has the
    chi-squared distribution, so it is above its quantile t^2 but for `RISK`, and then

        floor = (t - |R|) / |Y| - slack      in the spectral norm.

    The eigenvalue is positive: CG stops at a direction of negative curvature, and without one it
    cannot shrink the residual's part along an eigenvector of a negative eigenvalue. The floor is
    some 50 times too low, which costs a factor of 7 in the allowances. In return the solves need
    only half their digits. ``slack`` covers the rounding of R.
    """
    comm, root = matrix.comm, np.sqrt(matrix.diagonal())[:, None]
    X, quantile = (
        solver.dofs.normal_noise(_VECTORS, 100),
        np.sqrt(2 * gammaincinv(_VECTORS / 2, RISK)),
    )

    def norm(columns: np.ndarray) -> float:
        return float(np.sqrt(np.linalg.eigvalsh(global_sum(comm, columns.T @ columns))[-1]))

    Y, R = np.zeros(X.shape), X
    for _ in range(4):
        Y += root * solver.solve(root * R, min(0.2 * quantile / norm(R), 1e-2))
        R = X - matrix @ (Y / root) / root
        if norm(R) < quantile / 2:
            return max((quantile - norm(R)) / norm(Y) - slack, 0.0)
    raise SolverError("The linear solver did not converge: its residual stays large.")
