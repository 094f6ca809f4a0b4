"""The operators whose inverses turn residuals into new basis vectors."""

import math

import numpy as np
from scipy.linalg import eigh

from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.matrix import linear_combination
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import LinearSolver
from ...stability.kept_factor import KeptFactor
from ..tuning import GrowthTuning

# A theta that can vanish is compared as if it were at least this fraction of its peak.
_SMALLEST_THETA = 1e-3
# A theta of the other sign counts as much as a factor of e to this power.
_SIGN_PENALTY = 3
_TINY = 1e-300


class Preconditioners:
    """Solvers for the operator of ``equation`` at a few parameter values.

    Attributes:
        solvers: One for each operator. An entry is None if the residual's representer is already
            the preconditioned residual: the operator is then a multiple of the inner product, or
            the anchor by which residuals are measured.
    """

    def __init__(self, product: InnerProduct, equation: Equation, tuning: GrowthTuning) -> None:
        self._product = product
        self._equation = equation
        self._tuning = tuning
        self._thetas: list[np.ndarray] = []
        self.solvers: list[LinearSolver | None] = []

    def __len__(self) -> int:
        return len(self.solvers)

    @property
    def has_room(self) -> bool:
        """Whether another operator may be added."""
        if self._equation.anchor_norm:
            return not self.solvers
        factory = self._product.solvers
        if factory.is_direct:
            is_memory_left = (
                sum(solver is not None for solver in self.solvers) < factory.max_factors
            )
            return is_memory_left and len(self) < self._tuning.max_direct_preconditioners
        return len(self) < self._tuning.max_iterative_preconditioners

    def add(self, point: np.ndarray, kept: KeptFactor | None = None) -> None:
        """Set up a solver for the operator at ``point``, or take the ``kept`` one. Collective."""
        equation, product = self._equation, self._product
        thetas = self._operator_thetas(point[None])[0]
        matrix = linear_combination(thetas, equation.matrices)
        solver = kept.take(point) if kept else None
        if not (solver or equation.anchor_norm) and matrix.multiple_of(product.matrix) is None:
            solver = product.solvers.preconditioner(matrix, not equation.least_squares)
        self._thetas.append(thetas)
        self.solvers.append(solver)

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """For each row of ``values``, the index of the operator that preconditions it best."""
        thetas = self._operator_thetas(values)
        return np.argmin([_log_contrast(thetas, factored) for factored in self._thetas], axis=0)

    def apply(self, residuals: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Solve for each column of ``residuals`` with its operator in ``indices``. Collective."""
        solvers = [solver or self._product.solver for solver in self.solvers]
        if (indices == indices[0]).all():
            return solvers[indices[0]].solve(residuals)
        solutions = np.empty(residuals.shape, order="F")
        for index in np.unique(indices):
            solutions[:, indices == index] = solvers[index].solve(residuals[:, indices == index])
        return solutions

    def condition(self, values: np.ndarray, system: ReducedSystem) -> float:
        """Estimate the condition number of the preconditioned operator at one row of ``values``.

        It is taken on the later half of the basis of the symmetric ``system``, since a few smooth
        modes do not slow growth once the earlier vectors hold them.
        """
        later = slice(system.size // 2, None)
        terms = system.operator_rows(system.galerkin)[:, later, later]
        operator = np.tensordot(self._operator_thetas(values[None])[0], terms, 1)
        factored = np.tensordot(self._thetas[self.nearest(values[None])[0]], terms, 1)
        try:
            least, largest = eigh(operator, factored, eigvals_only=True)[[0, -1]]
        except np.linalg.LinAlgError:
            return math.inf
        return largest / least if least > 0 else math.inf

    def release(self) -> None:
        """Free the memory of the solvers. Collective."""
        for solver in self.solvers:
            if solver is not None:
                solver.release()

    def _operator_thetas(self, values: np.ndarray) -> np.ndarray:
        """The real thetas of the operator at each row of ``values``.

        A transient's rows have a frequency w where its operator reads s. So A + w C preconditions
        A + i w C, which keeps the factors and the new vectors real.
        """
        return self._equation.thetas(values)[:, : len(self._equation.matrices)]


def _log_contrast(thetas: np.ndarray, factored: np.ndarray) -> np.ndarray:
    """Measure how far each row of ``thetas`` is from a multiple of the thetas ``factored``.

    The result is log(max_p r_p / min_p r_p) for the ratios r_p = |theta_p / factored_p|. For
    semidefinite terms that bounds the log of the preconditioned operator's condition number.
    """
    can_vanish = thetas.min(axis=0) <= 0
    offsets = np.where(can_vanish, _SMALLEST_THETA * abs(thetas).max(axis=0), 0.0) + _TINY
    log_ratios = np.log(abs(thetas) + offsets) - np.log(abs(factored) + offsets)
    sign_changes = (thetas * factored < 0).sum(axis=1)
    return np.ptp(log_ratios, axis=1) + _SIGN_PENALTY * sign_changes
