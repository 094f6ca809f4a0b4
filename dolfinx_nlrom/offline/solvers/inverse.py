"""The inverse of an operator that need not be coercive, with the error of each solve."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..discrete.matrix import Matrix
from .choice import LinearSolver
from .factor import SharedFactor
from .inner_product import InnerProduct


class MeasuredSolve(NamedTuple):
    """The ``vectors`` x (n, k) for some functionals f, and ``defects`` (k,) >= |f - B x|_*."""

    vectors: np.ndarray
    defects: np.ndarray


class MeasuredInverse:
    """Solves with the ``matrix`` B, or with its transpose. All methods are collective."""

    def __init__(
        self, product: InnerProduct, matrix: Matrix, solver: LinearSolver | None = None
    ) -> None:
        self.product, self.matrix = product, matrix
        self._solvers = {False: solver or product.solvers(matrix, coercive=False)}

    @cached_property
    def _transpose(self) -> Matrix:
        return self.matrix.transpose_or_self()

    def solve(self, functionals: np.ndarray, transposed: bool = False) -> MeasuredSolve:
        """Solve for ``functionals`` (n, k)."""
        product, solver = self.product, self._solvers[False]
        matrix = self._transpose if transposed else self.matrix
        if isinstance(solver, SharedFactor):
            found = solver.solve(functionals, transposed)
        else:
            if (own := matrix is not self.matrix) not in self._solvers:
                self._solvers[own] = product.solvers(matrix, coercive=False)
            found = self._solvers[own].solve(functionals)
        defects = product.crude_dual_norms(functionals - matrix @ found)
        return MeasuredSolve(
            found, defects + product.matvec_rounding(found, product.amplification(matrix))
        )

    def release(self) -> None:
        """Free the factors."""
        for solver in self._solvers.values():
            solver.release()
