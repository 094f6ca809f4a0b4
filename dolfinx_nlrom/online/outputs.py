"""Linear outputs, corrected and bounded through the dual problem."""

from dataclasses import dataclass, replace

import numpy as np

from .expressions import Program
from .lifts import LiftNorms
from .system import OFFSET, Bounds, ReducedSystem, restrict_table


@dataclass(frozen=True, eq=False)
class Output:
    """The functional ``l(u)``, reported as ``l(u_rom) + r(psi)``.

    Here ``r`` is the residual of ``u_rom``, and ``psi`` solves ``A^T psi = l`` in a reduced
    space of its own, of dimension D.

    Attributes:
        thetas: The coefficients of the dual system, the value of ``l`` on the Dirichlet lifts,
            and the two interpolation errors.
        dual: The dual system.
        functional: The terms of ``l`` on the primal basis, shape (dual.loads, K).
        coupling: The primal generators tested on the dual basis, shape (columns, D).
        offset_defect: Bounds the rounding in the value of ``l`` on the lifts.
    """

    thetas: Program
    dual: ReducedSystem
    functional: np.ndarray
    coupling: np.ndarray
    offset_defect: Program

    def restrict(self, change: np.ndarray) -> "Output":
        """The output for the primal basis ``old @ change``."""
        coupling = restrict_table(self.coupling, self.dual.terms, change)
        return replace(self, functional=self.functional @ change, coupling=coupling)

    def evaluate(
        self,
        values: np.ndarray,
        thetas: np.ndarray,
        coordinates: np.ndarray,
        weights: np.ndarray,
        coercivity: np.ndarray,
        primal: Bounds,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and their error bounds, each of shape (n,).

        With the residuals r and s of the primal and dual solutions u and psi,
        l(u_h) - l(u) - r(psi) = s(u_h - u). So

            bound = coercivity * primal.error * dual.error
                    + primal.slack |psi| + dual.slack |u| + the rounding of the offset

        The slacks enter at first order, because r(psi) and l(u) are computed with their defects.
        The offset gets ``offset_defect``, and 1e-13 of itself for the sum of its terms.

        Args:
            values: The parameter values, shape (n, S).
            thetas: This output's coefficients, shape (n, len(self.thetas)).
            coordinates: The primal solutions, shape (n, K).
            weights: The generators' weights in their residuals, shape (n, columns).
            coercivity: Shape (n,).
            primal: The primal system's `ReducedSystem.bounds`.
        """
        psi = self.dual.solve(thetas)[0]
        dual = self.dual.bounds(
            thetas, psi, coercivity, LiftNorms.exact(np.empty((0, self.dual.size)))
        )
        plain = (self.dual.load(self.functional, thetas) * coordinates).sum(axis=1)
        value = thetas[:, OFFSET] + plain + ((weights @ self.coupling) * psi).sum(axis=1)
        size = np.maximum(primal.norm, np.linalg.norm(coordinates, axis=1))
        slack = primal.slack * dual.norm + dual.slack * size + 1e-13 * abs(thetas[:, OFFSET])
        slack += self.offset_defect(values)[:, 0]
        with np.errstate(invalid="ignore"):
            bound = coercivity * primal.error * dual.error + slack
        return value, np.where(np.isfinite(bound), bound, np.inf)
