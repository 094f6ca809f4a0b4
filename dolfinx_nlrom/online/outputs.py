"""Linear outputs, corrected and bounded through the dual problem."""

from dataclasses import dataclass, replace

import numpy as np

from .expressions import Program
from .system import ReducedSystem, restrict_table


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

    def restrict_dual(self, change: np.ndarray) -> "Output":
        """The output for the dual basis ``old @ change``."""
        return replace(self, dual=self.dual.restrict(change), coupling=self.coupling @ change)
