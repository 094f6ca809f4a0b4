"""The factor of the operator at an anchor, kept for the next step that needs that matrix.

A proof may be for a scaled operator J D A D. It is A that is factored all the same. That may be
symmetric, and its factor serves another scaling too, and then growth.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..discrete.matrix import Matrix
from ..discrete.parallel import at_call_end
from ..solvers.inner_product import InnerProduct
from ..solvers.inverse import MeasuredInverse
from ..solvers.linear_solver import LinearSolver


class Scaling(NamedTuple):
    """The diagonals (n,) of J and D in J D A D, on this rank's n free dofs.

    If both are constant on each field, with D <= 1 and |J| D <= 1, no singular value of J D A D is
    above that of A. So a bound for the scaled operator holds for the problem itself.
    """

    row_factors: np.ndarray
    weights: np.ndarray

    def of(self, matrix: Matrix) -> Matrix:
        """Return J D A D for the ``matrix`` A. Collective."""
        J = sp.diags(self.row_factors, format="csr")
        return matrix.diagonally_scaled(self.weights).premultiplied(J)


class KeptFactor:
    """Holds the solver for the operator at one parameter value, until the public call ends.

    Its methods are collective.

    Attributes:
        point: The parameter values (S,) of the latest factor. They stay after it is freed or
            taken, so that a later call can factor the same matrix.
    """

    def __init__(self) -> None:
        self.point = np.empty(0)
        self._solver: LinearSolver | None = None
        self._inverse: MeasuredInverse | None = None
        at_call_end(self.release)

    def inverse_at(
        self, point: np.ndarray, product: InnerProduct, matrix: Matrix, scaling: Scaling | None
    ) -> MeasuredInverse:
        """Return the inverse of the operator's ``matrix`` at ``point``, after any ``scaling``.

        The matrix is factored unless the factor that is held is for this point. The result serves
        until the next call of any method here.
        """
        solver = self.take(point)
        if solver is None:
            self.release()
            solver = product.solvers(matrix, coercive=False)
        self.point, self._solver = point, solver
        left = right = np.ones((len(product.minorant), 1))
        if scaling is not None:
            right = scaling.weights[:, None]
            left, matrix = scaling.row_factors[:, None] * right, scaling.of(matrix)
        self._inverse = MeasuredInverse(product, matrix, _LentSolver(solver, left, right))
        return self._inverse

    def take(self, point: np.ndarray) -> LinearSolver | None:
        """Give away the solver if it is held and is for ``point``. The caller has to release it."""
        if not np.array_equal(point, self.point):
            return None
        if self._inverse is not None:
            self._inverse.release()  # It may have made a solver of its own for the transpose.
        solver, self._solver, self._inverse = self._solver, None, None
        return solver

    def release(self) -> None:
        """Free the factor, if one is held."""
        solver = self.take(self.point)
        if solver is not None:
            solver.release()


@dataclass(frozen=True, eq=False)
class _LentSolver:
    """A `LinearSolver` for L A R from the ``solver`` of A, which it does not own.

    ``left`` and ``right`` are the diagonals (n, 1) of L and R.
    """

    solver: LinearSolver
    left: np.ndarray
    right: np.ndarray
    is_direct = proves_definite = stops_at_negative_curvature = False

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self.solver.solve(vectors / self.left) / self.right

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        return self.solve(vectors)

    def search_directions(self, residuals: np.ndarray, error: float) -> np.ndarray:
        return self.solve(residuals)

    def transposed(self) -> "_LentSolver | None":
        solver = self.solver.transposed()
        return None if solver is None else _LentSolver(solver, self.right, self.left)

    def keep_for_next_call(self) -> None:
        pass

    def release(self) -> None:
        pass
