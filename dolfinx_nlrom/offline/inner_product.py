"""The inner product M, its inverse, and cheap bounds on dual norms."""

import numpy as np

from .factor import BEST_ORDERING, SharedFactor, SolverError
from .matrix import ROUNDING, Matrix
from .parallel import largest, summed
from .solvers import Solver, Solvers

# The relative rounding error allowed for in each entry of a matrix or of its product.
ALLOWANCE = 4 * ROUNDING
# For this many right-hand sides a rank, a better ordering pays for a new factorisation.
_MANY = 400


class InnerProduct:
    """Checks that ``matrix`` is symmetric positive definite, and factors it. Collective.

    Args:
        matrix: M on the free dofs.
        solvers: Makes its solver.
        name: What messages call it.
        cure: What they advise if it is not definite.

    Attributes:
        floor: A low estimate of the least eigenvalue of M scaled to a unit diagonal. It only
            scales allowances for rounding and for solver residuals.
    """

    def __init__(self, matrix: Matrix, solvers: Solvers, name: str, cure: str) -> None:
        self.matrix, self.solvers, self.dofs, self.comm = matrix, solvers, solvers.dofs, matrix.comm
        if not matrix.is_symmetric:
            raise ValueError(f"{name} is not symmetric. Use its symmetric part, or leave it out.")
        singular = ValueError(f"{name} is singular, or not positive definite. {cure}")
        if largest(self.comm, matrix.diagonal() <= 0) > 0:
            raise singular
        self._root = np.sqrt(matrix.diagonal())
        try:
            self.solver: Solver = solvers(matrix)
        except SolverError:
            raise singular from None
        if isinstance(self.solver, SharedFactor):
            if self.solver.factor.negative_count:
                raise singular
        elif solvers.fits and not solvers.is_definite(matrix):
            raise singular
        try:
            least = self._least_eigenvalue()
        except SolverError as error:
            raise SolverError(
                f"{error} It was solving with {name}, which may be singular."
            ) from None
        if not least > 64 * ROUNDING:
            raise singular
        self.floor = least / 2

    def _least_eigenvalue(self) -> float:
        """Inverse iteration, from a start that is rich in smooth modes."""
        x = (1 + self.dofs.noise(1)) * self._root[:, None]
        least = np.inf
        for _ in range(20):
            y = self._root[:, None] * self.solver.solve(self._root[:, None] * x)
            overlap, square = summed(self.comm, [np.sum(x * y), np.sum(y * y)])
            previous, least = least, overlap / square
            if not 0 < least < 0.8 * previous:
                break
            x = y / np.sqrt(square)
        return float(least)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The inner products (j, k) of the columns of ``left`` (n, j) and ``right`` (n, k)."""
        return summed(self.comm, left.T @ (self.matrix @ right))

    def norms(self, vectors: np.ndarray) -> np.ndarray:
        """The norm of each column."""
        squares = summed(self.comm, np.einsum("ij,ij->j", vectors, self.matrix @ vectors))
        return np.sqrt(np.maximum(squares, 0))

    def _scaled_norms(self, vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
        squares = np.einsum("i,ij,ij->j", weights, vectors, vectors)
        return np.sqrt(summed(self.comm, squares) / self.floor)

    def dual_bounds(self, functionals: np.ndarray) -> np.ndarray:
        """An upper bound of each column's dual norm, with no solve. Crude, so for tiny ones."""
        return self._scaled_norms(functionals, self._root**-2)

    def magnitudes(self, vectors: np.ndarray) -> np.ndarray:
        """Times `spread` of A, this bounds the dual norm of A times each column."""
        return self._scaled_norms(vectors, self._root**2)

    def rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Times `spread` of A, this bounds the dual norm of the rounding in A times each column."""
        return ALLOWANCE * self.magnitudes(vectors)

    def gram_rounding(self, vectors: np.ndarray) -> np.ndarray:
        """Numbers (k,) whose products bound the rounding in the columns' inner products."""
        return np.sqrt(ALLOWANCE * self.spread(self.matrix) * self.floor) * self.magnitudes(vectors)

    def prepare(self, count: int) -> None:
        """Get ready to solve for ``count`` right-hand sides."""
        solver, many = self.solver, count >= _MANY * self.comm.size
        if many and isinstance(solver, SharedFactor) and solver.factor.ordering != BEST_ORDERING:
            self.solver = SharedFactor(self.matrix, BEST_ORDERING)

    def spread(self, matrix: Matrix) -> float:
        """The largest absolute row sum of ``matrix``, scaled like M to its unit diagonal."""
        return largest(self.comm, abs(matrix) @ (1 / self._root) / self._root)

    def gershgorin(self, matrix: Matrix) -> float:
        """A lower bound of ``v^T matrix v / v^T M v``, at most zero, from diagonal dominance."""
        diagonal = matrix.diagonal()
        sums = abs(matrix) @ np.ones(len(diagonal))
        shortfall = sums * (1 + 4 * ROUNDING) - diagonal - abs(diagonal)
        return -max(largest(self.comm, shortfall / self._root**2), 0) / self.floor

    def size(self, form: Matrix | np.ndarray) -> float:
        """The dual norm of a vector, or an estimate of a matrix's norm by power iteration."""
        if isinstance(form, np.ndarray):
            return float(self.norms(self.solver.solve(form[:, None]))[0])
        x, size = self.dofs.noise(1), 0.0
        for matrix in [form, form if form.is_symmetric else form.transpose()] * 4:
            x = self.solver.solve(matrix @ (x / (self.norms(x)[0] or 1.0)))
            size = float(self.norms(x)[0])
        return size
