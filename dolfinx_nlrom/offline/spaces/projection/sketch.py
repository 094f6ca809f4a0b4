"""A random sketch of the residual, which steers the growth of a large space.

For random vectors W whose covariance is M^-1 over their number, the expected value of |W^T f|^2 is
the squared dual norm of f. So the products of each residual term with a few such *probes* stand in
for its Riesz representer, and no further solve with M is needed. The idea is Balabanov and Nouy's
(2019).

A sketch only estimates: the space that it leads to is projected exactly afterwards, and every bound
comes from that projection.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.parallel import global_sum
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import LinearSolver
from ...solvers.orthogonal import OrthonormalSet, combine_columns

# With so many probes, an estimated norm has a standard deviation of 9 %.
PROBE_COUNT = 64
# The degree of the polynomial for a square root. A higher one is right for smoother functionals,
# and each degree costs a product with M.
_ROOT_DEGREE = 40
_PROBE_SEED = 200
# The defects of the exact projection are about this many times the rounding of a product.
_DEFECT_FACTOR = 3


def draw_probes(product: InnerProduct) -> np.ndarray:
    """Return vectors W (n, `PROBE_COUNT`) with |W^T f| near |f|_* for any f. Collective.

    They are M^-1 B g / sqrt(PROBE_COUNT), for white noise g and B B^T = M. With the diagonal D of
    M's `majorant`, B is D^1/2 times a polynomial for the root of S = D^-1/2 M D^-1/2, whose
    spectrum is in [0, 1]. The polynomial is too large on the smoothest modes, of which a Galerkin
    residual has little.
    """
    root = np.sqrt(product.majorant(product.matrix))[:, None]

    def mapped(vectors: np.ndarray) -> np.ndarray:
        """Apply 2 S - 1, whose spectrum is in the interval of the Chebyshev polynomials."""
        return product.matrix @ (vectors / root) * (2 / root) - vectors

    nodes = chebyshev.chebpts1(_ROOT_DEGREE + 1)
    coefficients = chebyshev.chebfit(nodes, np.sqrt((nodes + 1) / 2), _ROOT_DEGREE)
    # The noise is uniform in [-1, 1], so its variance is a third.
    scale = np.sqrt(3 / PROBE_COUNT)
    previous = np.ascontiguousarray(scale * product.dofs.noise(PROBE_COUNT, _PROBE_SEED))
    current = mapped(previous)
    total = coefficients[0] * previous + coefficients[1] * current
    for coefficient in coefficients[2:]:
        previous, current = current, 2 * mapped(current) - previous
        total += coefficient * current
    return product.solver.solve(root * total)


class Sketch:
    """A `GrowingProjection` whose residual norms are estimates. All methods are collective.

    Its Galerkin blocks are exact.

    Args:
        product: The inner product.
        equation: The system to project.
        basis: The basis, which its owner extends before each call of `extend`. It may have vectors
            already.
        probes: From `draw_probes`.
    """

    def __init__(
        self, product: InnerProduct, equation: Equation, basis: OrthonormalSet, probes: np.ndarray
    ) -> None:
        self.product = product
        self.equation = equation
        self._basis = basis
        self._probes = probes
        matrices = equation.matrices
        self._amplifications = [product.amplification(matrix) for matrix in matrices]
        self._transposes = [None if A.is_symmetric else A.transpose_or_self() for A in matrices]
        # Each table has the values of residual terms, on the basis or on the probes. The axes of
        # the operator's tables are the term A, the vector phi in A phi, and the test vector.
        self._loads_on_basis = np.empty((equation.loads.shape[1], 0))
        self._loads_on_probes = global_sum(product.comm, equation.loads.T @ probes)
        self._operator_on_basis = np.empty((len(matrices), 0, 0))
        self._operator_on_probes = np.empty((len(matrices), 0, probes.shape[1]))
        self._operator_defects = np.empty((len(matrices), 0))
        if basis.size:
            self.extend(basis.vectors)

    def extend(self, vectors: np.ndarray, allowed_defects: np.ndarray | None = None) -> None:
        """Take in ``vectors`` (n, k), which are the last of the basis.

        A sketch makes no solve, so it has no use for ``allowed_defects``.
        """
        comm, basis, matrices = self.product.comm, self._basis, self.equation.matrices
        old_size = self._operator_on_basis.shape[1]
        on_basis = np.empty((len(matrices), basis.size, basis.size))
        on_basis[:, :old_size, :old_size] = self._operator_on_basis
        on_probes = []
        for table, matrix, transpose in zip(on_basis, matrices, self._transposes):
            images = matrix @ vectors
            on_probes.append(images.T @ self._probes)
            table[old_size:] = basis.evaluate(images).T
            if transpose is None:
                table[:old_size, old_size:] = table[old_size:, :old_size].T
            else:
                table[:old_size, old_size:] = basis.evaluate(transpose @ vectors)[:old_size]
        self._operator_on_basis = on_basis

        # Growth has to stop at the defects that the exact projection will have.
        defects = [
            _DEFECT_FACTOR * self.product.matvec_rounding(vectors, amplification)
            for amplification in self._amplifications
        ]
        self._operator_defects = np.hstack([self._operator_defects, defects])
        self._operator_on_probes = np.concatenate(
            [self._operator_on_probes, global_sum(comm, on_probes)], axis=1
        )
        loads_on_vectors = global_sum(comm, self.equation.loads.T @ vectors)
        self._loads_on_basis = np.hstack([self._loads_on_basis, loads_on_vectors])

    def system(self) -> ReducedSystem:
        """Return the reduced system on the basis so far. Its residual factor is the sketch."""
        return ReducedSystem(
            term_count=len(self.equation.matrices),
            galerkin=np.vstack([self._loads_on_basis, *self._operator_on_basis]),
            residual_factor=np.vstack([self._loads_on_probes, *self._operator_on_probes]),
            defects=np.concatenate([self.equation.load_rounding, *self._operator_defects]),
        )

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """Apply ``solver``, or else M^-1, to k residuals, and return the results (n, k).

        Each row of ``weights`` combines the residual terms of `system`.
        """
        loads, matrices, basis = self.equation.loads, self.equation.matrices, self._basis
        load_count = loads.shape[1]
        residuals = combine_columns(loads, weights[:, :load_count].T)
        if basis.size:
            by_term = weights[:, load_count:].reshape(len(weights), len(matrices), basis.size)
            for p, matrix in enumerate(matrices):
                residuals += matrix @ combine_columns(basis.vectors, by_term[:, p].T)
        return (solver or self.product.solver).solve(residuals)
