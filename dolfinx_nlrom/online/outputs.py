"""The three kinds of output: a linear one with its dual problem, a quadratic one, and an array."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..parameters.expressions import Program
from .reduced_system import ReducedSystem, restrict_table


@dataclass(frozen=True, eq=False)
class LinearOutput:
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

    def restrict(self, change: np.ndarray) -> "LinearOutput":
        """The output for the primal basis ``old @ change``."""
        coupling = restrict_table(self.coupling, self.dual.term_count, change)
        return replace(self, functional=self.functional @ change, coupling=coupling)

    def restrict_dual(self, change: np.ndarray) -> "LinearOutput":
        """The output for the dual basis ``old @ change``."""
        return replace(self, dual=self.dual.restrict(change), coupling=self.coupling @ change)


@dataclass(frozen=True, eq=False)
class QuadraticOutput:
    """``s(u) = b(u, u) + l(u) + c``. For the reduced solution u and its error e,

        s(u + e) - s(u) = g(e) + b(e, e),    g = l + b(u, .) + b(., u).

    So the output is off by at most |g|_* |e| + continuity |e|^2. The derivative g is the residual
    of a system whose terms are those of -(b + b^T), and is measured as any other.

    Attributes:
        thetas: The coefficients of that system, the value of s on the Dirichlet lifts, and the two
            interpolation errors.
        form: That system, on the primal basis.
        margins: A bound on the rounding in the value on the lifts, and the continuity: a number
            that is at least |b(v, v)| / |v|^2 for all v.
    """

    thetas: Program
    derivative: ReducedSystem
    margins: Program

    def restrict(self, change: np.ndarray) -> "QuadraticOutput":
        """The output for the primal basis ``old @ change``."""
        return replace(self, derivative=self.derivative.restrict(change))


@dataclass(frozen=True, eq=False)
class SensorArray:
    """m linear outputs ``l_j = sum_q theta_q l_qj``, with no dual problem.

    Each is off by at most sum_q |theta_q| |l_qj|_* times the bound on the field.

    Attributes:
        thetas: The Q coefficients, and then those of the G Dirichlet lifts.
        functional: The terms on the primal basis, shape (Q, K, m).
        on_lifts: The terms on the lifts, shape (Q, G, m).
        gains: What the bound gains for a unit of the field's bound, of the norm of its free part,
            and of each lift's theta. All but the first are for rounding. Shape (Q, 2 + G, m).
    """

    thetas: Program
    functional: np.ndarray
    on_extensions: np.ndarray
    gains: np.ndarray

    def restrict(self, change: np.ndarray) -> "SensorArray":
        """The output for the primal basis ``old @ change``."""
        return replace(self, functional=change.T @ self.functional)


ReducedOutput: TypeAlias = LinearOutput | QuadraticOutput | SensorArray
