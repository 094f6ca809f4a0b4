"""A random sketch of the residual, which steers the growth of a large space.

The idea is Balabanov and Nouy's (2019). A sketch only estimates: the space that it leads to is
projected exactly afterwards, and every bound comes from that projection.
"""

import numpy as np
from numpy.polynomial import chebyshev

from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.parallel import global_sum
from ...solvers.choice import LinearSolver
from ...solvers.inner_product import InnerProduct
from ...solvers.orthogonal import OrthonormalSet, combine_columns

# With so many probes, an estimated norm has a standard deviation of 9 %.
PROBE_COUNT = 64
_DEGREE = 40


def draw_probes(product: InnerProduct) -> np.ndarray:
    """Vectors W (n, `PROBE_COUNT`) with |W^T f| near |f|_* for any f. Collective.

    They are M^-1 B g / sqrt(PROBES), for white noise g and B B^T = M. With the diagonal D of M's
    `majorant`, B is D^1/2 times a polynomial for the root of D^-1/2 M D^-1/2, whose spectrum is in
    [0, 1]. It is too large on the smoothest modes, of which a Galerkin residual has little.
    """
    root = np.sqrt(product.majorant(product.matrix))[:, None]
    noise = np.ascontiguousarray(np.sqrt(3 / PROBE_COUNT) * product.dofs.noise(PROBE_COUNT, 200))
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    weights = chebyshev.chebfit(nodes, np.sqrt((nodes + 1) / 2), _DEGREE)
    previous, current, total = 0 * noise, noise, weights[0] * noise
    for degree, weight in enumerate(weights[1:]):
        image = product.matrix @ (current / root) * (2 / root) - current
        previous, current = current, 2 * image - previous if degree else image
        total += weight * current
    return product.solver.solve(root * total)


class Sketch:
    """Does the work of `Projector` for a growing ``basis``, with estimated norms and no solve.

    All methods are collective.
    """

    def __init__(
        self, product: InnerProduct, equation: Equation, basis: OrthonormalSet, tests: np.ndarray
    ) -> None:
        self.product, self.equation, self._basis, self._tests = product, equation, basis, tests
        self._gains = [product.amplification(matrix) for matrix in equation.matrices]
        self._transposed = [
            None if A.is_symmetric else A.transpose_or_self() for A in equation.matrices
        ]
        self._loads = global_sum(product.comm, equation.loads.T @ tests)
        self._terms = np.empty((len(self._gains), 0, 0))
        self._images = np.empty((len(self._gains), 0, PROBE_COUNT))
        self._defects = np.empty((len(self._gains), 0))
        self._tested = np.empty((len(self._loads), 0))
        if basis.size:
            self.extend(basis.vectors)

    def extend(self, vectors: np.ndarray) -> None:
        """Add ``vectors`` (n, k), which are the last of the basis."""
        comm, basis, old = self.product.comm, self._basis, self._terms.shape[1]
        terms, images = np.empty((len(self._gains), basis.size, basis.size)), []
        terms[:, :old, :old] = self._terms
        for term, matrix, transposed in zip(terms, self.equation.matrices, self._transposed):
            image = matrix @ vectors
            images.append(image.T @ self._tests)
            term[old:] = basis.test(image).T
            back = term[old:].T if transposed is None else basis.test(transposed @ vectors)
            term[:old, old:] = back[:old]
        # The exact defects are a few times this rounding. Growth has to stop at them too.
        rounding = [3 * self.product.matvec_rounding(vectors, gain) for gain in self._gains]
        self._terms, self._defects = terms, np.hstack([self._defects, rounding])
        self._images = np.concatenate([self._images, global_sum(comm, images)], axis=1)
        self._tested = np.hstack([self._tested, global_sum(comm, self.equation.loads.T @ vectors)])

    def system(self) -> ReducedSystem:
        """The system on the basis so far. Its ``factor`` is the sketch."""
        galerkin, factor = (
            np.vstack([self._tested, *self._terms]),
            np.vstack([self._loads, *self._images]),
        )
        defects = np.concatenate([self.equation.load_rounding, *self._defects])
        return ReducedSystem(len(self._terms), galerkin, factor, defects)

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """``solver``, or M's, applied to the residuals with these ``weights`` (k, columns)."""
        loads, size = self.equation.loads, self._basis.size
        residuals = combine_columns(loads, weights[:, : loads.shape[1]].T)
        by_term = weights[:, loads.shape[1] :].reshape(len(weights), len(self._gains), size)
        for p, matrix in enumerate(self.equation.matrices if size else ()):
            residuals += matrix @ combine_columns(self._basis.vectors, by_term[:, p].T)
        return (solver or self.product.solver).solve(residuals)
