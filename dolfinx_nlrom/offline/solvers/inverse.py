"""The inverse of an operator that need not be coercive, with the error of each solve."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..discrete.matrix import Matrix
from .inner_product import InnerProduct
from .linear_solver import LinearSolver


class MeasuredSolve(NamedTuple):
    """Approximate solutions of B x = f for k functionals f.

    Attributes:
        vectors: The solutions x, shape (n, k).
        defects: Bounds on |f - B x|_*, shape (k,).
    """

    vectors: np.ndarray
    defects: np.ndarray


class MeasuredInverse:
    """Solves with a matrix B or its transpose, and bounds the residuals. All is collective.

    Args:
        product: The inner product, in whose dual norm the residuals are measured.
        matrix: B.
        solver: A solver for B, if one exists already.
    """

    def __init__(
        self, product: InnerProduct, matrix: Matrix, solver: LinearSolver | None = None
    ) -> None:
        self.product = product
        self.matrix = matrix
        self._solver = solver or product.solvers(matrix, coercive=False)

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.transpose_or_self()

    @cached_property
    def _transpose_solver(self) -> LinearSolver:
        return self._solver.transposed() or self.product.solvers(self._transpose, coercive=False)

    def solve(self, functionals: np.ndarray, transposed: bool = False) -> MeasuredSolve:
        """Solve B x = f, or B^T x = f if ``transposed``, for the ``functionals`` (n, k)."""
        product = self.product
        matrix = self._transpose if transposed else self.matrix
        solver = self._solver if matrix is self.matrix else self._transpose_solver
        vectors = solver.solve(functionals)
        residual_norms = product.crude_dual_norms(functionals - matrix @ vectors)
        rounding = product.matvec_rounding(vectors, product.amplification(matrix))
        return MeasuredSolve(vectors, residual_norms + rounding)

    def release(self) -> None:
        """Free the factors or the preconditioners."""
        self._solver.release()
        if "_transpose_solver" in vars(self):
            self._transpose_solver.release()
