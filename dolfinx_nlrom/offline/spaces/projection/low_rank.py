"""The projection of a large space, on a residual basis no larger than the tolerance needs.

Thousands of residual terms are nearly dependent, once each is weighed by its part in a residual. A
few hundred directions then hold them all. What these miss of each term is measured, and joins its
defect. So the norms are bounds, as those of `projector` are, whose steps and symbols apply here.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from ....common.progress import progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.parallel import global_sum, on_root
from ...solvers.inner_product import InnerProduct
from ...solvers.orthogonal import (
    Expansion,
    OrthonormalSet,
    combine_columns,
    join_columns,
    join_coordinates,
)
from .projector import ROUNDING_MARGIN, remove_known_part

# The residual basis gets room for this many times the basis at first.
_INITIAL_ROOM = 4
# A Gram matrix resolves six digits of a norm: squares down to this share of the largest.
_GRAM_RESOLUTION = 1e-12


class _Unresolved(NamedTuple):
    """The residual terms of one chunk that the residual basis does not yet hold well enough.

    Attributes:
        columns: Their positions in the chunk, shape (j,).
        representers: What it misses of their Riesz representers, shape (n, j).
        images: M times those.
    """

    columns: np.ndarray
    representers: np.ndarray
    images: np.ndarray

    def where(self, mask: np.ndarray) -> "_Unresolved":
        """Return the terms that ``mask`` (j,) selects."""
        return _Unresolved(self.columns[mask], self.representers[:, mask], self.images[:, mask])

    def norm_bounds(self, product: InnerProduct) -> np.ndarray:
        """Return bounds (j,) on the norms of the representers. Collective."""
        squares = global_sum(product.comm, np.einsum("ij,ij->j", self.representers, self.images))
        return (1 + product.distortion) * np.sqrt(abs(squares))


def project_low_rank(
    product: InnerProduct, equation: Equation, vectors: np.ndarray, allowed: np.ndarray
) -> ReducedSystem:
    """Return ``equation`` on the orthonormal ``vectors`` (n, K). Collective.

    ``allowed`` has an entry for each residual term, in the order of `ReducedSystem`. The residual
    basis may miss about that much of the term, and at most twice as much unless rounding is larger.
    """
    size, count = vectors.shape[1], len(allowed)
    residual_basis = OrthonormalSet(product, _INITIAL_ROOM * size)
    residual_basis.append(vectors)
    roundings = [
        product.matvec_rounding(vectors, product.amplification(matrix))
        for matrix in equation.matrices
    ]
    defects = np.concatenate([equation.load_rounding, *roundings])
    product.prepare_solves(count)

    strictest_first = np.argsort(allowed, kind="stable")
    coordinates, positions = [], []
    with progress_bar("projecting", count, product.comm.rank) as bar:
        for chunk in product.dofs.column_chunks(count):
            numbers = np.sort(strictest_first[chunk])
            tolerances = np.maximum(allowed[numbers], ROUNDING_MARGIN * defects[numbers])
            expansion = _extend_to_hold(
                residual_basis, _residual_terms(equation, vectors, numbers), tolerances
            )
            defects[numbers] += expansion.remainders
            coordinates.append(expansion.coordinates)
            positions.append(numbers)
            bar.update(len(numbers))

    factor = np.empty((count, residual_basis.size))
    factor[np.concatenate(positions)] = join_coordinates(coordinates, residual_basis.size).T
    return ReducedSystem(
        term_count=len(equation.matrices),
        galerkin=factor[:, :size].copy(),  # The residual basis starts with the basis.
        residual_factor=factor,
        defects=defects,
    )


def _residual_terms(equation: Equation, vectors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Return the residual terms with these k rising ``numbers``, shape (n, k). Collective."""
    load_count = equation.loads.shape[1]
    is_load = numbers < load_count
    terms, columns = np.divmod(numbers[~is_load] - load_count, vectors.shape[1])
    blocks = [equation.loads[:, numbers[is_load]]]
    for p in np.unique(terms):
        blocks.append(equation.matrices[p] @ vectors[:, columns[terms == p]])
    return np.asfortranarray(join_columns(blocks))


def _extend_to_hold(
    residual_basis: OrthonormalSet, functionals: np.ndarray, tolerances: np.ndarray
) -> Expansion:
    """Extend ``residual_basis`` until it holds ``functionals`` (n, k) to about ``tolerances`` (k,).

    The functionals are overwritten. Returns their coordinates, and bounds on the dual norms of what
    these miss. Collective.
    """
    product = residual_basis.product
    known, rounding = remove_known_part(residual_basis, functionals)
    missed = product.crude_dual_norms(functionals)
    columns = np.flatnonzero(missed > tolerances)
    if not len(columns):
        return Expansion(known, missed + rounding)

    unresolved, solver_defects = _solve_for(product, functionals, columns)
    rounding[columns] += solver_defects
    missed[columns] = unresolved.norm_bounds(product)
    unresolved = unresolved.where(missed[columns] > tolerances[columns])

    new_rows: list[np.ndarray] = []
    while len(unresolved.columns):
        columns = unresolved.columns
        is_first_round = not new_rows
        directions = _add_leading(residual_basis, unresolved, tolerances[columns], is_first_round)
        overlaps = global_sum(product.comm, directions.T @ unresolved.images)
        rows = np.zeros((len(overlaps), len(tolerances)))
        rows[:, columns] = overlaps
        new_rows.append(rows)

        rounding[columns] += product.storage_share * (missed[columns] + abs(overlaps).sum(axis=0))
        rest = unresolved.representers - combine_columns(directions, overlaps)
        unresolved = _Unresolved(columns, rest, product.matrix @ rest)
        missed[columns] = unresolved.norm_bounds(product)
        if not directions.shape[1]:
            break
        unresolved = unresolved.where(missed[columns] > 2 * tolerances[columns])
    return Expansion(np.vstack([known, *new_rows]), missed + rounding)


def _solve_for(
    product: InnerProduct, functionals: np.ndarray, columns: np.ndarray
) -> tuple[_Unresolved, np.ndarray]:
    """Solve M x = h for these ``columns`` h of ``functionals``, and bound each |h - M x|_*."""
    loads = functionals[:, columns]
    representers = product.solver.solve(loads)
    images = product.matrix @ representers
    defects = product.crude_dual_norms(loads - images) + product.matvec_rounding(representers)
    return _Unresolved(columns, representers, images), defects


def _add_leading(
    residual_basis: OrthonormalSet,
    unresolved: _Unresolved,
    tolerances: np.ndarray,
    are_projected: bool,
) -> np.ndarray:
    """Add a few representers that span the others to their ``tolerances``, and return what is new.

    ``are_projected`` is as for `OrthonormalSet.add`.
    """
    comm = residual_basis.product.comm
    gram = global_sum(comm, unresolved.representers.T @ unresolved.images)
    chosen = on_root(comm, partial(_pivots, gram / np.outer(tolerances, tolerances)))
    old_size = residual_basis.size
    residual_basis.add(unresolved.representers[:, chosen], tolerances[chosen] / 2, are_projected)
    return residual_basis.vectors[:, old_size:]


def _pivots(gram: np.ndarray) -> np.ndarray:
    """Return columns that leave no other with a norm above one, as far as ``gram`` can tell.

    They are those of a Cholesky factorisation with pivoting, and there is at least one.
    """
    _, order, rank, _ = dpstrf(gram, max(1.0, _GRAM_RESOLUTION * gram.diagonal().max()))
    return order[: max(rank, 1)] - 1  # LAPACK counts from one.
