"""The operator's gradient part G(mu), as the two pointwise comparisons take it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....parameters.expressions import Expression, Program, number, times, total
from .coefficient_table import CoefficientTable


class CentralCoefficient(NamedTuple):
    """The coefficient of G at the centre of the box, on each kind of mesh cell.

    Attributes:
        matrices: The coefficient, shape (kinds, d, d), for the d entries of a gradient.
        eigenvalues: Its eigenvalues, shape (kinds, d).
        eigenvectors: Its eigenvectors as columns, shape (kinds, d, d).
        is_kernel: Which eigenvalues are zero to within rounding, shape (kinds, d).
    """

    matrices: np.ndarray
    eigenvalues: np.ndarray
    eigenvectors: np.ndarray
    is_kernel: np.ndarray

    @property
    def kernel_vectors(self) -> np.ndarray:
        """The ``eigenvectors``, with zero in place of those outside the kernel."""
        return self.eigenvectors * self.is_kernel[:, None]


@dataclass(frozen=True, eq=False)
class GradientPart:
    """The sum G(mu) over P terms of theta_p(mu) times the integral of C_p grad u . grad v.

    Attributes:
        table: The coefficients C_p on each kind of mesh cell.
        thetas: The thetas of the terms.
        samples: The m parameter values that a bound has to serve, shape (m, S). The first is the
            centre of the box.
        theta_values: The thetas at the samples, shape (m, P).
        central: The coefficient of G at the centre.
        deduction: What to subtract from the coercivity bound, for the difference between the table
            and the assembled matrices.
    """

    table: CoefficientTable
    thetas: list[Expression]
    samples: np.ndarray
    theta_values: np.ndarray
    central: CentralCoefficient
    deduction: Expression

    def entries_program(self, matrices: np.ndarray, radii: np.ndarray) -> Program:
        """Return `PointwiseBound.entries` for the matrices

            C_g(mu) = sum over p of theta_p(mu) matrices[g, p] - |theta_p(mu)| radii[g, p] I,

        where ``matrices`` has the shape (groups, P, r, r) and ``radii`` the shape (groups, P).
        """
        moduli: list[Expression] = [("abs", theta) for theta in self.thetas]
        entries = []
        for of_group, radii_of_group in zip(matrices, radii):
            for i, j in zip(*np.tril_indices(matrices.shape[-1])):
                summands = _nonzero_products(of_group[:, i, j], self.thetas)
                if i == j:
                    summands += _nonzero_products(-radii_of_group, moduli)
                entries.append(total(summands))
        return Program.of([*entries, self.deduction])


def _nonzero_products(weights: np.ndarray, factors: list[Expression]) -> list[Expression]:
    return [times(number(weight), factor) for weight, factor in zip(weights, factors) if weight]
