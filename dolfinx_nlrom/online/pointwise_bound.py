"""A lower bound of the operator's gradient part, from small matrices that hold point by point.

The gradient part G(mu) of an operator is the integral of C(x, mu) grad u . grad v. An inequality
between two coefficients at every point carries over to their integrals. So a few small eigenvalue
problems compare G(mu) with a fixed form, at a cost that does not depend on the mesh.
`offline/stability/coercive/pointwise_comparison.py` finds the numbers.
"""

from dataclasses import dataclass

import numpy as np

from ..kernels.matrix_inequalities import largest_multiples
from ..parameters.expressions import Program


@dataclass(frozen=True, eq=False)
class PointwiseBound:
    """Gives a multiple l(mu) with G(mu) >= l(mu) B, for the gradient part G and a fixed matrix B.

    The cells of the mesh are in groups. On group g, the coefficient of G is at least the symmetric
    matrix C_g(mu) of order r. A reference field is a matrix N_g for each group, such that the form
    with this coefficient is at least value * B. If C_g(mu) - m N_g is semidefinite on every group,
    then l = m * value. This holds for any mu, and for each of the J reference fields.

    A symmetric matrix is stored as its lower triangle by rows, which has t = r (r + 1) / 2 entries.

    Attributes:
        entries: Gives the triangles of all C_g(mu), and then one more number: the deduction from
            the coercivity bound, for the rounding between these and the assembled matrices.
        references: The triangles of N_g for each reference field, shape (J, groups, t).
        centres: The triangles of C_g / trace(C_g) at the parameter value that each reference field
            serves best, shape (J, groups, t). A query tries the nearest fields first.
        values: The value of each reference field, shape (J,).
    """

    entries: Program
    references: np.ndarray
    centres: np.ndarray
    values: np.ndarray

    @property
    def packed(self) -> np.ndarray:
        """J, the number of groups, r and the three arrays in one flat array, for the kernel."""
        reference_count, group_count, triangle_size = self.references.shape
        order = int(np.sqrt(2 * triangle_size))
        counts = [reference_count, group_count, order]
        return np.concatenate([counts, self.values, self.references.ravel(), self.centres.ravel()])

    @property
    def workspace_size(self) -> int:
        """The number of doubles that the kernel works in.

        It keeps a distance to each reference field, and three sets of triangles: the C_g, their
        Cholesky factors, and the C_g / trace(C_g).
        """
        return len(self.values) + 3 * self.references[0].size

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the multiples l (n,) and the deductions (n,) at the parameter ``values`` (n, S).

        A multiple is zero where nothing is proved.
        """
        entries = self.entries(values)
        multiples = largest_multiples(entries, self.packed, np.empty(self.workspace_size))
        return multiples, entries[:, -1]
