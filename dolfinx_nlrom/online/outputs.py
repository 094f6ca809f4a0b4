"""The outputs of a reduced problem: their common interface, and the three stationary kinds.

| Class             | The output is            | Its bound is of the order of            |
|-------------------|--------------------------|-----------------------------------------|
| `LinearOutput`    | A linear functional      | The primal error times the dual error   |
| `QuadraticOutput` | A quadratic functional   | The field's error                       |
| `SensorArray`     | Many point values        | The field's error                       |
| `TransientOutput` | Any of these, over time  | The field's error at each time          |

The last is in `transient.transient_outputs`. `query` evaluates and bounds the others, and
`gradients` differentiates them. Offline, each is projected from a `FullOutput`.

Letters in shapes: K basis vectors, G Dirichlet extensions, Q terms of an output, m sensors.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from ..parameters.expressions import Program
from .reduced_system import ReducedSystem, restrict_table

# These words are those of the model file.
OutputKind: TypeAlias = Literal["linear", "quadratic", "array"]


@dataclass(frozen=True, eq=False)
class ReducedOutput(ABC):
    """An output on a reduced basis: all that is needed to evaluate it and to bound its error.

    `ReducedProblem.outputs` holds one of these for each output of any model.

    Attributes:
        thetas: The output's coefficients as functions of the parameters. Each subclass says what
            their order is.
    """

    thetas: Program

    @property
    @abstractmethod
    def kind(self) -> OutputKind:
        """Whether the output is a linear number, a quadratic number, or an array of sensors."""

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The shape of one value: () for a number, and (m,) for an array of sensors."""
        return ()

    @abstractmethod
    def restrict(self, change: np.ndarray) -> Self:
        """Return the output for the basis ``old @ change``. The columns of that are orthonormal."""


@dataclass(frozen=True, eq=False)
class LinearOutput(ReducedOutput):
    """The functional ``l(u)``, which is reported with its dual correction as ``l(u) + r(psi)``.

    Here u is the reduced solution and r its residual. psi solves ``A^T psi = l`` in a reduced space
    of its own, of dimension D.

    Attributes:
        thetas: The coefficients of the dual system, the value of l on the Dirichlet extensions, and
            the two interpolation errors.
        dual: The dual system. Its loads are the terms of l.
        functional: The terms of l on the primal basis, shape (Q, K).
        coupling: The primal residual terms tested on the dual basis, shape (residual terms, D).
        offset_defect: A bound on the rounding in the value of l on the extensions.
    """

    dual: ReducedSystem
    functional: np.ndarray
    coupling: np.ndarray
    offset_defect: Program

    @property
    def kind(self) -> OutputKind:
        return "linear"

    def restrict(self, change: np.ndarray) -> "LinearOutput":
        """Return the output for the primal basis ``old @ change``, with the same dual space."""
        coupling = restrict_table(self.coupling, self.dual.term_count, change)
        return replace(self, functional=self.functional @ change, coupling=coupling)

    def restrict_dual(self, change: np.ndarray) -> "LinearOutput":
        """Return the output for the dual basis ``old @ change``, with the same primal space."""
        return replace(self, dual=self.dual.restrict(change), coupling=self.coupling @ change)


@dataclass(frozen=True, eq=False)
class QuadraticOutput(ReducedOutput):
    """The output ``s(u) = b(u, u) + l(u) + c``. For the reduced solution u and its error e,

        s(u + e) - s(u) = g(e) + b(e, e),    g = l + b(u, .) + b(., u).

    So the output is off by at most |g|_* |e| + continuity |e|^2. The derivative g is the residual
    of u in a system with the load l and the operator -(b + b^T), and is measured as any other.

    Attributes:
        thetas: The coefficients of that system, the value of s on the Dirichlet extensions, and the
            two interpolation errors.
        derivative: That system, on the primal basis. It is never solved.
        margins: Two expressions. The first bounds the rounding in the value on the extensions. The
            second is the continuity: a number that is at least |b(v, v)| / |v|^2 for all v.
    """

    derivative: ReducedSystem
    margins: Program

    @property
    def kind(self) -> OutputKind:
        return "quadratic"

    def restrict(self, change: np.ndarray) -> "QuadraticOutput":
        """Return the output for the basis ``old @ change``."""
        return replace(self, derivative=self.derivative.restrict(change))


@dataclass(frozen=True, eq=False)
class SensorArray(ReducedOutput):
    """An array of m linear outputs ``l_j = sum_q theta_q l_qj``, which have no dual problem.

    Sensor j is off by at most sum_q |theta_q| |l_qj|_* times the bound on the field's error.

    Attributes:
        thetas: The Q coefficients, and then those of the G Dirichlet extensions.
        functional: The terms on the basis, shape (Q, K, m).
        on_extensions: The terms on the extensions, shape (Q, G, m).
        gains: What each term adds to each sensor's bound, shape (Q, 2 + G, m). The middle axis is
            for a unit of the field's error bound, of the norm of its coordinates, and of each
            extension's theta. The first is |l_qj|_*, and all others are for rounding.
    """

    functional: np.ndarray
    on_extensions: np.ndarray
    gains: np.ndarray

    @property
    def kind(self) -> OutputKind:
        return "array"

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.gains.shape[2:]

    def restrict(self, change: np.ndarray) -> "SensorArray":
        """Return the output for the basis ``old @ change``."""
        return replace(self, functional=change.T @ self.functional)
