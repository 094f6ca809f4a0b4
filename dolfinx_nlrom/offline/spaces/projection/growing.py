"""The interface through which the growth of a space sees the projection of its equation."""

from typing import Protocol

import numpy as np

from ....online.reduced_system import ReducedSystem
from ...solvers.linear_solver import LinearSolver


class GrowingProjection(Protocol):
    """An equation, projected on an orthonormal basis that grows.

    `projector.Projector` gives residual norms that are bounds. `sketch.Sketch` gives estimates, at
    a lower cost. A round of growth calls `system`, chooses some residuals from it, makes new
    vectors of them with `preconditioned`, and hands these to `extend`. All methods are collective.
    """

    def extend(self, vectors: np.ndarray, allowed_defects: np.ndarray) -> None:
        """Take in the newest ``vectors`` (n, k) of the basis.

        Args:
            vectors: They are orthonormal, and orthogonal to the earlier ones.
            allowed_defects: For each term of the operator, a defect of its new residual terms at
                which an iterative solver may stop. This permission may be ignored.
        """

    def system(self) -> ReducedSystem:
        """Return the reduced system on the basis so far."""

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """Return the solutions (n, k) that ``solver`` gives for k residuals.

        Args:
            weights: A row for each residual, with the weight of each residual term of the last
                `system`. The basis must not have grown since that call.
            solver: The preconditioner. None stands for the inverse of the inner product.
        """
