"""A far smaller space that serves every signal at one parameter value.

The space of a transient model has to serve the whole box. At one point of the box, with the reduced
mass C and operator A, the response to a load f lies close to the rational Krylov subspace of

    q_1 = (s_1 C + A)^-1 f,    q_j = (s_j C + A)^-1 C q_j-1.

A query makes its time steps there. Its bound is that of the states which result, so it does not
rely on how well this subspace serves.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf

from ...kernels.arnoldi import factor_by_cholesky, rational_arnoldi
from ...kernels.single_solve import cholesky_doubles


class RationalKrylov(NamedTuple):
    """How a query builds its rational Krylov subspace. A model file has these fields by name.

    Attributes:
        poles: The real numbers s, which take turns.
        depth: The number of vectors for each load.
    """

    poles: tuple[float, ...]
    depth: int

    def basis(
        self, operator: np.ndarray, mass: np.ndarray, loads: np.ndarray, symmetric: bool
    ) -> np.ndarray:
        """An orthonormal basis of the subspace as rows (k, K), in the order of j.

        It has no rows if there is no load, or if some s C + A has no factor.

        Args:
            operator: A, which multiplies rows, shape (K, K).
            mass: C, likewise.
            loads: Shape (loads, K).
            symmetric: Whether A and C are symmetric. Each s C + A must then be definite.
        """
        size, count = len(mass), len(self.poles)
        if symmetric:
            factors = np.empty((count, cholesky_doubles(size)))
            pivots = np.empty((count, 0), np.int32)
        else:
            factors = np.empty((count, size**2))
            pivots = np.empty((count, size), np.int32)

        for index, pole in enumerate(self.poles):
            if symmetric:
                matrix = mass * pole
                matrix += operator
                is_factored = factor_by_cholesky(matrix, factors[index])
            else:
                # The transpose of this matrix is in LAPACK's order, so it is factored in place.
                matrix = np.multiply(mass, pole, out=factors[index].reshape(size, size))
                matrix += operator
                _, pivots[index], zero_pivot = dgetrf(matrix.T, overwrite_a=True)
                is_factored = zero_pivot == 0
            if not is_factored:
                return loads[:0]
        return rational_arnoldi(factors, pivots, mass, loads, self.depth)
