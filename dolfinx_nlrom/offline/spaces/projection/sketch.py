"""A random sketch of the residual, which steers the growth of a large space.

For random vectors W whose covariance is M^-1 over their number, the expected value of |W^T f|^2 is
the squared dual norm of f. So the products of each residual term with a few such *probes* stand in
for its Riesz representer, and no further solve with M is needed. The idea is Balabanov and Nouy's
(2019).

A sketch only estimates, and the space comes to depend on its probes. So every bound is made
afterwards: by an exact projection, or by the other probes of `probes`.
"""

import numpy as np

from ....common.progress import progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.matrix import Matrix
from ...discrete.parallel import global_sum
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import LinearSolver
from ...solvers.orthogonal import ColumnStore, OrthonormalSet, combine_columns
from .support import Support, group_supports, multiply_each
from .white_loads import WhiteLoads

# With so many probes, an estimated norm has a standard deviation of 9 %.
PROBE_COUNT = 64
# The seed of these probes. Those that certify have the following ones.
STEERING_SEED = 200
# The relative errors, in the energy norm, at which an iterative solver stops for these probes and
# for a search direction. Later rounds mend what a direction lacks, but with further vectors: at
# 0.02 an elastic part takes 1.7 times as many, and the dense work grows with their square.
_PROBE_ERROR = 1e-2
_DIRECTION_ERROR = 1e-4
# The defects of an exact projection are about this many times the rounding of a product.
_DEFECT_FACTOR = 3


def draw_probes(product: InnerProduct, degree: int) -> np.ndarray:
    """Return vectors W (n, `PROBE_COUNT`) with |W^T f| near |f|_* for a rough f. Collective.

    ``degree`` is as for `WhiteLoads`.
    """
    source = WhiteLoads(product, degree, STEERING_SEED)
    probes = np.empty((len(product.dofs.free), PROBE_COUNT), order="F")
    with progress_bar("steering probes", PROBE_COUNT, product.comm.rank) as bar:
        for chunk in product.dofs.wide_column_chunks(PROBE_COUNT):
            loads = source.draw(chunk.start, probes[:, chunk].shape[1]).loads
            probes[:, chunk] = product.solver.search_directions(loads, _PROBE_ERROR)
            bar.update(loads.shape[1])
    probes /= np.sqrt(PROBE_COUNT)
    return probes


class _SketchedTerm:
    """A term A of the operator on its support, with the tables of its residual terms.

    Attributes:
        support: The dofs that A touches.
        transpose: The transpose of A on these dofs, or None if A is symmetric.
        basis: The rows of the basis in the support.
        probes: The rows of the probes in the support.
        amplification: The rows of `InnerProduct.amplification` in the support.
        on_basis: The value of A phi_i on phi_j, shape (K, K).
        on_probes: The value of A phi_i on each probe, shape (K, probes).
        defects: An estimate of the defect that each A phi_i will have in the end, shape (K,).
    """

    def __init__(
        self, matrix: Matrix, support: Support, basis: OrthonormalSet, probes: np.ndarray
    ) -> None:
        amplification = basis.product.amplification(matrix)
        self.support = support
        self.transpose = None if matrix.is_symmetric else support.matrix.transpose()
        self.basis = basis if support.rows is None else ColumnStore(len(support.rows))
        self.probes = support.restrict(probes)
        self.amplification = support.restrict(amplification)
        self.on_basis = np.empty((0, 0))
        self.on_probes = np.empty((0, probes.shape[1]))
        self.defects = np.empty(0)

    def take_in(self, vectors: np.ndarray) -> np.ndarray:
        """Return the rows in the support of the basis's last ``vectors``, and keep a copy."""
        restricted = self.support.restrict(vectors)
        if self.support.rows is not None:
            self.basis.append(restricted)
        return restricted


def _extend_tables(product: InnerProduct, terms: list[_SketchedTerm], vectors: np.ndarray) -> None:
    """Add to the tables of a group of ``terms`` the last ``vectors`` of the basis. Collective."""
    comm = product.comm
    blocks = [term.take_in(vectors) for term in terms]
    images = multiply_each([term.support.matrix for term in terms], blocks)
    local_values = [
        (image.T @ term.basis.vectors, image.T @ term.probes) for term, image in zip(terms, images)
    ]
    del images
    for term, block, (on_basis, on_probes) in zip(terms, blocks, local_values):
        old_size = len(term.on_basis)
        new_rows = global_sum(comm, on_basis)
        if term.transpose is None:
            new_columns = new_rows[:, :old_size].T
        else:
            old_vectors = term.basis.vectors[:, :old_size]
            new_columns = global_sum(comm, old_vectors.T @ (term.transpose @ block))
        term.on_basis = np.vstack([np.hstack([term.on_basis, new_columns]), new_rows])
        term.on_probes = np.vstack([term.on_probes, global_sum(comm, on_probes)])
        rounding = product.matvec_rounding(block, term.amplification)
        term.defects = np.append(term.defects, _DEFECT_FACTOR * rounding)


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
        self._groups = [
            {p: _SketchedTerm(equation.matrices[p], group[p], basis, probes) for p in group}
            for group in group_supports(equation.matrices)
        ]
        by_position = {p: term for group in self._groups for p, term in group.items()}
        self._terms = [by_position[p] for p in range(len(by_position))]
        self._loads_on_basis = np.empty((equation.loads.shape[1], 0))
        self._loads_on_probes = global_sum(product.comm, equation.loads.T @ probes)
        if basis.size:
            self.extend(basis.vectors)

    def extend(self, vectors: np.ndarray, allowed_defects: np.ndarray | None = None) -> None:
        """Take in ``vectors`` (n, k), which are the last of the basis.

        A sketch makes no solve, so it has no use for ``allowed_defects``.
        """
        for group in self._groups:
            _extend_tables(self.product, list(group.values()), vectors)
        loads_on_vectors = global_sum(self.product.comm, self.equation.loads.T @ vectors)
        self._loads_on_basis = np.hstack([self._loads_on_basis, loads_on_vectors])

    def system(self) -> ReducedSystem:
        """Return the reduced system on the basis so far. Its residual factor is the sketch."""
        terms = self._terms
        return ReducedSystem(
            term_count=len(terms),
            galerkin=np.vstack([self._loads_on_basis, *(term.on_basis for term in terms)]),
            residual_factor=np.vstack([self._loads_on_probes, *(term.on_probes for term in terms)]),
            defects=np.concatenate(
                [self.equation.load_rounding, *(term.defects for term in terms)]
            ),
        )

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        """Return k residuals (n, k). Each row of ``weights`` combines the terms of `system`."""
        loads = self.equation.loads
        load_count = loads.shape[1]
        residuals = combine_columns(loads, weights[:, :load_count].T)
        if not self._basis.size:
            return residuals
        by_term = weights[:, load_count:].reshape(len(weights), len(self._terms), -1)
        for group in self._groups:
            supports = [term.support for term in group.values()]
            fields = [
                combine_columns(term.basis.vectors, by_term[:, p].T) for p, term in group.items()
            ]
            images = multiply_each([support.matrix for support in supports], fields)
            for support, image in zip(supports, images):
                support.add_to(residuals, image)
        return residuals

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """Apply ``solver``, or else M^-1, to the `residuals`, and return the results (n, k)."""
        solver = solver or self.product.solver
        return solver.search_directions(self.residuals(weights), _DIRECTION_ERROR)
