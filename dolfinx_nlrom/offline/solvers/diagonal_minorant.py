"""The proof of a positive diagonal matrix W with M >= W, for the inner product M.

This minorant scales every allowance for rounding and for a solver's residual, and Gershgorin's
discs. It is made of numbers c with M >= c D, for a positive diagonal D. Such a c is a lower bound
of the least eigenvalue of S = D^-1/2 M D^-1/2. There are three proofs, in the order of trial:

1. Weighted diagonal dominance, which costs a few solves, and suits an M-matrix or one near it.
2. The inertia of M - c D, which needs a factor.
3. Solves for random vectors, which need none, and leave the chance `RISK` of a false result.

All functions and methods are collective. A proof that fails gives the bound zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ..discrete.matrix import ROUNDING, Matrix
from ..discrete.parallel import global_any, global_max, global_sum
from .choice import SolverFactory
from .krylov import KrylovSolver
from .linear_solver import LinearSolver, SolverError

# The chance that the proof from random vectors gives a bound that is too high.
RISK = 1e-12
# That proof takes this many vectors. More of them raise its bound, and each costs solves.
_RANDOM_VECTORS = 8
_RANDOM_SEED = 100
# It gives up if so many solves leave the residual large. Each reaches at least this tolerance.
_MAX_RANDOM_SOLVES = 4
_ROUGHEST_RANDOM_SOLVE = 1e-2

# A second bound is proved if the first is below this number, and the contrast is above the next.
_WEAK_BOUND = 1e-6
_HIGH_CONTRAST = 1e3
# Dominance is tried while the comparison matrix keeps this share of a smooth vector's energy.
_KEPT_ENERGY = 0.5
# Its bound is accepted if it is this share of that vector's Rayleigh quotient.
_SHARP_ENOUGH = 0.2
# It takes at most so many solves, in which the positive entries count this much more than they are.
_MAX_DOMINANCE_SOLVES = 5
_OVERSHOOT = 1.25
# Positive entries off the diagonal count as rounding if twice their sum is this share of it.
_POSITIVE_ROUNDING = 1e-6
# Inverse iteration goes on while a step leaves less than this share of the estimate.
_SLOW_PROGRESS = 0.8
# Where nothing can be proved, the estimate of the eigenvalue is divided by this.
_ESTIMATE_MARGIN = 100


class DiagonalMinorant(NamedTuple):
    """A diagonal matrix W with M >= W.

    Attributes:
        diagonal: This rank's entries, shape (n,). They are zero if the proof has failed.
        risk: The chance that the inequality is false. It is one for a mere estimate.
    """

    diagonal: np.ndarray
    risk: float


class _EigenvalueBound(NamedTuple):
    """A number c with M >= c D, but for the chance ``risk``."""

    value: float
    risk: float = 0.0


@dataclass(frozen=True, eq=False)
class MinorantProver:
    """Proves a diagonal minorant of the inner product.

    Attributes:
        matrix: M, which is symmetric and has a positive diagonal.
        solver: A solver for M.
        solvers: The factory that made it.
        field_scales: The scale of the field of each free dof, shape (n,).
        majorant: A diagonal above |M|, shape (n,).
        rounding_share: The share of ``majorant`` that covers the rounding of a factorisation of
            M, or of a product with it.
    """

    matrix: Matrix
    solver: LinearSolver
    solvers: SolverFactory
    field_scales: np.ndarray
    majorant: np.ndarray
    rounding_share: float

    def prove(self) -> DiagonalMinorant:
        """Return a multiple of M's diagonal, or its mean with a minorant that is uniform.

        A stiff region that hangs on a soft one makes the first tiny in the soft region too. The
        second is constant on each field, and does not suffer from that.
        """
        comm = self.matrix.comm
        diagonal = self.matrix.diagonal()
        uniform = self.field_scales**2
        bound = self._eigenvalue_bound(diagonal)
        contrast = global_max(comm, diagonal / uniform) * global_max(comm, uniform / diagonal)
        if self.solvers.factor_fits and 0 < bound.value < _WEAK_BOUND and contrast > _HIGH_CONTRAST:
            second = self._eigenvalue_bound(uniform)
            mean = (bound.value * diagonal + second.value * uniform) / 2
            return DiagonalMinorant(mean, bound.risk + second.risk)
        return DiagonalMinorant(bound.value * diagonal, bound.risk)

    def _eigenvalue_bound(self, D: np.ndarray) -> _EigenvalueBound:
        """Return a c with M >= c D, by the first proof that applies."""
        if value := self._bound_by_dominance(D):
            return _EigenvalueBound(value)
        if self.solvers.factor_fits:
            return _EigenvalueBound(self._bound_by_inertia(D))
        return self._bound_without_factor(D)

    @property
    def _smooth_vector(self) -> np.ndarray:
        """A positive vector (n,) that is constant on each field, and has a like norm in each."""
        return 1 / self.field_scales

    def _bound_by_dominance(self, D: np.ndarray) -> float:
        """Apply Gershgorin's theorem with weights x that are near C^-1 D s, for a smooth vector s:

            c = min over i of (C x)_i / (D x)_i

        The comparison matrix C has M's diagonal, and -|M_ij| off it. The bound holds for any
        positive x, however inexact the solves. For an M-matrix C is M. A few small positive
        entries, as a Robin condition gives, are moved to the right-hand side of further solves.
        """
        matrix, smooth = self.matrix, self._smooth_vector
        comm, diagonal, absolute = matrix.comm, matrix.diagonal(), abs(matrix)

        def lost_by_comparison(x: np.ndarray) -> np.ndarray:
            """Return (M - C) x."""
            return matrix @ x + absolute @ x - 2 * diagonal * x

        x, lost = smooth, lost_by_comparison(smooth)
        is_m_matrix = not global_any(comm, lost > _POSITIVE_ROUNDING * diagonal * smooth)
        if is_m_matrix:
            return self._gershgorin_bound(D, self._weights_for(D * smooth))
        load = D * smooth
        for _ in range(_MAX_DOMINANCE_SOLVES):
            lost_energy, energy = global_sum(comm, [x @ lost, x @ (matrix @ x)])
            if not lost_energy < (1 - _KEPT_ENERGY) * energy:
                break
            x = self._weights_for(load)
            value = self._gershgorin_bound(D, x)
            energy, weight = global_sum(comm, [x @ (matrix @ x), x @ (D * x)])
            if value * weight > _SHARP_ENOUGH * energy > 0:
                return value
            lost = lost_by_comparison(x)
            load = D * smooth + _OVERSHOOT * lost
        return 0.0

    def _weights_for(self, load: np.ndarray) -> np.ndarray:
        """Return |M^-1 ``load``|, made positive, shape (n,)."""
        return np.maximum(abs(self.solver.solve(load[:, None])[:, 0]), 1e-300)

    def _gershgorin_bound(self, D: np.ndarray, x: np.ndarray) -> float:
        """Return the least (C x)_i / (D x)_i for the positive weights ``x``, or else zero."""
        matrix = self.matrix
        with np.errstate(all="ignore"):
            # The factor covers the rounding of a row's sum.
            excess = 2 * matrix.diagonal() * x - (1 + 8 * ROUNDING) * (abs(matrix) @ x)
            return 1 / global_max(matrix.comm, D * x / np.maximum(excess, 0))

    def _bound_by_inertia(self, D: np.ndarray) -> float:
        """Return the first c among e / 2, e / 8, ... for which M - c D - slack is definite.

        Here e is an estimate of the eigenvalue, and the diagonal slack covers the rounding of the
        factorisation.
        """
        estimate = self._estimate_eigenvalue(D)
        if not estimate > 0:
            return 0.0
        slack = self.rounding_share * self.majorant
        for trial in estimate / 2 / 4.0 ** np.arange(self.solvers.tuning.max_inertia_trials):
            if self.solvers.is_definite(self.matrix.plus_diagonal(-trial * D - slack)):
                return float(trial)
        return 0.0

    def _bound_without_factor(self, D: np.ndarray) -> _EigenvalueBound:
        """Prove a bound from random vectors, or else estimate one. ``D`` must be M's diagonal.

        The proof needs CG. If the user has chosen another method, the default solver is tried.
        """
        matrix, solver = self.matrix, self.solver
        slack = self.rounding_share * global_max(matrix.comm, self.majorant / matrix.diagonal())
        if isinstance(solver, KrylovSolver) and solver.stops_at_negative_curvature:
            return _EigenvalueBound(bound_from_random_vectors(matrix, solver, slack), RISK)
        default_solver = KrylovSolver(matrix, self.solvers.dofs, {}, self.solvers.tuning)
        try:
            return _EigenvalueBound(bound_from_random_vectors(matrix, default_solver, slack), RISK)
        except SolverError:
            return _EigenvalueBound(self._estimate_eigenvalue(D) / _ESTIMATE_MARGIN, risk=1.0)
        finally:
            default_solver.release()

    def _estimate_eigenvalue(self, D: np.ndarray) -> float:
        """Estimate the least eigenvalue of S from above, by inverse iteration."""
        root = np.sqrt(D)[:, None]
        start = self._smooth_vector + self.solvers.dofs.noise(1)[:, 0] / self.field_scales
        x = start[:, None] * root
        estimate = np.inf
        for _ in range(self.solvers.tuning.max_inverse_iterations):
            y = root * self.solver.solve(root * x)
            overlap, square = global_sum(self.matrix.comm, [np.sum(x * y), np.sum(y * y)])
            previous, estimate = estimate, overlap / square
            if not 0 < estimate < _SLOW_PROGRESS * previous:
                break
            x = y / np.sqrt(square)
        return float(estimate)


def bound_from_random_vectors(matrix: Matrix, solver: KrylovSolver, slack: float) -> float:
    """Return a c with M >= c diag(M), which holds but for the chance `RISK`. It needs no factor.

    Let X have m = 8 standard normal columns, and S Y = X - R. For the unit eigenvector v of the
    least eigenvalue, that eigenvalue times v^T Y is v^T X - v^T R. The square of |v^T X| has the
    chi-squared distribution, so it is above its quantile t^2 but for `RISK`, and then

        c = (t - |R|) / |Y| - slack      in the spectral norm.

    The eigenvalue is positive: CG stops at a direction of negative curvature, and without one it
    cannot shrink the residual's part along an eigenvector of a negative eigenvalue. The bound is
    some 50 times too low, which costs a factor of 7 in the allowances. In return the solves need
    only half their digits.

    Args:
        matrix: M, which is symmetric and has a positive diagonal.
        solver: A solver for M, which must be CG. The proof rests on PETSc's test of the curvature.
        slack: Covers the rounding of R.

    Raises:
        SolverError: If CG stops, or leaves |R| above t / 2.
    """

    def spectral_norm(columns: np.ndarray) -> float:
        gram = global_sum(matrix.comm, columns.T @ columns)
        return float(np.sqrt(np.linalg.eigvalsh(gram)[-1]))

    root = np.sqrt(matrix.diagonal())[:, None]
    t = np.sqrt(2 * gammaincinv(_RANDOM_VECTORS / 2, RISK))
    X = solver.dofs.normal_noise(_RANDOM_VECTORS, _RANDOM_SEED)
    Y = np.zeros(X.shape)
    R = X
    residual_norm = spectral_norm(R)
    for _ in range(_MAX_RANDOM_SOLVES):
        rtol = min(0.2 * t / residual_norm, _ROUGHEST_RANDOM_SOLVE)  # This aims at |R| = t / 5.
        Y += root * solver.solve_by_petsc(root * R, rtol)
        R = X - matrix @ (Y / root) / root
        residual_norm = spectral_norm(R)
        if residual_norm < t / 2:
            return max((t - residual_norm) / spectral_norm(Y) - slack, 0.0)
    raise SolverError("The linear solver did not converge: its residual stays large.")
