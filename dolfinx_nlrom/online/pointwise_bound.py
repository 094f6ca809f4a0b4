"""A lower bound of the operator's gradient part, from small matrices that hold point by point."""

from dataclasses import dataclass

import numpy as np

from ..kernels.matrix_inequalities import largest_multiples
from ..parameters.expressions import Program


@dataclass(frozen=True, eq=False)
class PointwiseBound:
    """Gives a number l(mu) with G(mu) >= l(mu) B, for the gradient part G and a fixed matrix B.

    The cells of the mesh are in groups. On group g, the coefficient of G is at least the small
    matrix C_g(mu). An anchor is a field of such matrices N_g whose form is at least value * B. So
    if C_g - m N_g is semidefinite on every group, then l = m * value. This holds for any mu.

    Attributes:
        entries: The lower triangles of all C_g, by rows. The last result is a deduction from the
            coercivity bound, for the rounding between these and the assembled matrices.
        anchors: The lower triangles of each anchor's N_g, shape (J, groups, r (r + 1) / 2).
        centres: Those of C_g / trace(C_g) where each anchor serves best, of the same shape.
        values: Shape (J,).
    """

    entries: Program
    references: np.ndarray
    centres: np.ndarray
    values: np.ndarray

    @property
    def packed(self) -> np.ndarray:
        """The counts and the arrays in one flat array, for `share`."""
        count, groups, width = self.references.shape
        order = int(np.sqrt(2 * width))
        return np.concatenate(
            [[count, groups, order], self.values, self.references.ravel(), self.centres.ravel()]
        )

    @property
    def workspace_size(self) -> int:
        """The doubles that `share` needs."""
        return len(self.values) + 3 * self.references[0].size

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """l and the deduction at ``values`` (n, S). l is zero where nothing is proved."""
        entries = self.entries(values)
        return largest_multiples(entries, self.packed, np.empty(self.workspace_size)), entries[
            :, -1
        ]
