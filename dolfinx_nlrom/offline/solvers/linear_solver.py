"""The interface that every solver of a full-order linear system has.

A new solver implements `LinearSolver`, and is chosen in `choice.SolverFactory.__call__`.
"""

from typing import Protocol

import numpy as np


class SolverError(RuntimeError):
    """A matrix could not be factored, or a solve did not converge.

    Callers take this as evidence that the matrix is singular or not definite. So a failure with
    another cause, such as a lack of memory, must not be raised as a `SolverError`.
    """


class LinearSolver(Protocol):
    """Solves systems with one matrix A on the free dofs. All methods are collective.

    No bound trusts a solver: where its error matters, the caller measures the residual. An inexact
    solver therefore makes bounds less sharp, but never false.

    These methods are not all that the package asks of a solver. The places below test for the
    classes `SharedFactor` and `KrylovSolver`, to use what only those can do. A solver of another
    class takes the other branch, except where noted.

    Of a `SharedFactor`:

    - The count of negative pivots, to refuse an indefinite norm early:
      `InnerProduct._is_plainly_indefinite`.
    - A copy that each rank holds whole: `InnerProduct.replicated`. This has no other branch, so
      `SolverFactory.is_direct` must be false for any other solver.
    - Its ordering, to factor again with a better one: `InnerProduct.prepare_solves`.
    - Single entries of the inverse, for the dual norms of sensors:
      `InnerProduct._dual_norms_from_inverse`.
    - Solves with the transpose from the same factor: `MeasuredInverse.solve`.

    Of a `KrylovSolver`:

    - ``lingers``, which keeps the multigrid for the next call: `InnerProduct.__init__`.
    - CG, which the proof from random vectors needs: `MinorantProver._bound_without_factor`. Beside
      any other solver, that builds a `KrylovSolver` of its own.
    - An early `release`, once the mass is proved definite: `mass_bounds.prove_mass_definite`.
    """

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return A^-1 ``vectors``, as accurately as this solver is set up to.

        Both blocks have this rank's rows, shape (n, k). ``vectors`` is not changed.

        Raises:
            SolverError: On all ranks, if the solve fails.
        """

    def solve_roughly(self, vectors: np.ndarray, enough: float) -> np.ndarray:
        """Return A^-1 ``vectors`` as `solve` does, but allow the relative residual ``enough``.

        The solver may ignore this permission. Zero asks for the accuracy of `solve`.
        """

    def release(self) -> None:
        """Free the factor or the preconditioner. A direct solver cannot solve after this."""
