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

    Attributes:
        is_direct: Whether it is a `SharedFactor`, of which each rank can take a copy.
        proves_definite: Whether it holds a Cholesky factor in double precision. Making that has
            tested A as `SolverFactory.is_definite` does.
        stops_at_negative_curvature: Whether it is the method of conjugate gradients, which fails
            at a direction x with x^T A x <= 0. The proof from random vectors needs that.
    """

    @property
    def is_direct(self) -> bool: ...

    @property
    def proves_definite(self) -> bool: ...

    @property
    def stops_at_negative_curvature(self) -> bool: ...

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

    def search_directions(self, residuals: np.ndarray, error: float) -> np.ndarray:
        """Return A^-1 ``residuals``, but allow about the relative ``error`` in the energy norm.

        This is for vectors that enter no bound. The error may be as large as a tenth, and a
        tolerance of the user's does not hold.
        """

    def transposed(self) -> "LinearSolver | None":
        """Return a solver for A^T that needs no set-up of its own, or None if there is none."""

    def keep_for_next_call(self) -> None:
        """Keep the set-up past the end of this public call, for the next one that solves."""

    def release(self) -> None:
        """Free the factor or the preconditioner. A direct solver cannot solve after this."""
