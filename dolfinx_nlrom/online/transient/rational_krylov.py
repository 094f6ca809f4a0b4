"""A far smaller space that serves every signal at one parameter value.

The model's space has to serve the whole box. At one point of it, the response to a load f lies
close to the rational Krylov space of q_1 = (s_1 M + A)^-1 f and q_j = (s_j M + A)^-1 M q_j-1. The
steps are made there. The bound is that of the states which result, so it does not rely on this.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf

from ...kernels.arnoldi import cholesky, rational_arnoldi
from ...kernels.simd import LANES


class RationalKrylov(NamedTuple):
    """The ``poles`` s, which take turns, and the ``depth``: the number of vectors for each load."""

    poles: tuple[float, ...]
    depth: int

    def basis(
        self, operator: np.ndarray, mass: np.ndarray, loads: np.ndarray, symmetric: bool
    ) -> np.ndarray:
        """Orthonormal rows (k, K) in the order of j, for ``loads`` (b, K). The matrices (K, K)
        multiply rows. There are none if some s M + A is singular, or if there is no load."""
        size, count = len(mass), len(self.poles)
        pivots = np.empty((count, 0 if symmetric else size), np.int32)
        factors = np.empty((count, (size + 10) * (size + 3 * LANES) if symmetric else size**2))
        for pole, factor, order in zip(self.poles, factors, pivots):
            matrix = np.multiply(mass, pole, None if symmetric else factor.reshape(size, size))
            matrix += operator
            if symmetric:
                failed = not cholesky(matrix, factor)
            else:
                _, order[:], failed = dgetrf(matrix.T, overwrite_a=True)
            if failed:
                return loads[:0]
        return rational_arnoldi(factors, pivots, mass, loads, self.depth)
