"""The projection of a large space, on a frame that is only as large as the tolerance needs.

Thousands of generators are nearly dependent, once each is weighed by its part in a residual. A few
hundred directions then hold them all, and what they miss joins the defects.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf

from ....common.progress import progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import Equation
from ...discrete.parallel import global_sum, on_root
from ...solvers.inner_product import InnerProduct
from ...solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates


def project_low_rank(
    product: InnerProduct, equation: Equation, vectors: np.ndarray, allowed: np.ndarray
) -> ReducedSystem:
    """``equation`` on the orthonormal ``vectors`` (n, K), where each generator may miss about
    ``allowed`` (columns,). The defects are those of `Projector`, and are measured. Collective."""
    size, count = vectors.shape[1], len(allowed)
    frame, order = OrthonormalSet(product, 4 * size), np.argsort(allowed, kind="stable")
    frame.append(vectors)
    gains = [product.amplification(matrix) for matrix in equation.matrices]
    defects = np.concatenate(
        [equation.load_rounding, *(product.matvec_rounding(vectors, g) for g in gains)]
    )
    product.prepare(count)
    pieces, places = [], []
    with progress_bar("projecting", count, product.comm.rank) as bar:
        for part in product.dofs.column_chunks(count):
            own = np.sort(order[part])
            floors = np.maximum(allowed[own], 4 * defects[own])
            coordinates, missed = _added(frame, _generators(equation, vectors, own), floors)
            defects[own] += missed
            pieces.append(coordinates)
            places.append(own)
            bar.update(len(own))
    factor = np.empty((count, frame.size))
    factor[np.concatenate(places)] = join_coordinates(pieces, frame.size).T
    return ReducedSystem(len(gains), factor[:, :size].copy(), factor, defects)


def _generators(equation: Equation, vectors: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Those with these rising ``numbers``, shape (n, k)."""
    loads, size = equation.loads.shape[1], vectors.shape[1]
    terms, columns = np.divmod(numbers[numbers >= loads] - loads, size)
    parts = [equation.loads[:, numbers[numbers < loads]].T]
    for p in np.unique(terms):
        parts.append((equation.matrices[p] @ vectors[:, columns[terms == p]]).T)
    return np.asfortranarray(np.vstack(parts).T)


def _added(
    frame: OrthonormalSet, rest: np.ndarray, floors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Extend ``frame`` until it holds the functionals ``rest`` (n, k) to within ``floors``.

    Returns their coordinates, and bounds on the dual norms of what these miss.
    """
    product, known = frame.product, frame.test(rest)
    held = combine_columns(frame.vectors, known)
    rest -= product.matrix @ held
    rounding, missed = product.matvec_rounding(held), product.crude_dual_norms(rest)
    if not len(solved := np.flatnonzero(missed > floors)):
        return known, missed + rounding
    x = product.solver.solve(right := rest[:, solved])
    image = product.matrix @ x
    rounding[solved] += product.crude_dual_norms(right - image) + product.matvec_rounding(x)
    stretch = 1 + product.distortion
    missed[solved] = stretch * np.sqrt(
        abs(global_sum(product.comm, np.einsum("ij,ij->j", x, image)))
    )
    large = missed[solved] > floors[solved]
    x, image, solved = x[:, large], image[:, large], solved[large]
    more: list[np.ndarray] = []
    while len(solved):
        # Pivoting picks few that span the others. A Gram matrix resolves six digits at a time.
        gram = global_sum(product.comm, x.T @ image) / np.outer(floors[solved], floors[solved])
        before = frame.size
        chosen = on_root(product.comm, lambda gram=gram: _pivots(gram))  # type: ignore[misc]
        frame.add(x[:, chosen], floors[solved[chosen]] / 2, not more)
        new = frame.vectors[:, before:]
        found = global_sum(product.comm, new.T @ image)
        more.append(np.zeros((len(found), len(floors))))
        more[-1][:, solved] = found
        rounding[solved] += product.storage_share * (missed[solved] + abs(found).sum(axis=0))
        x = x - combine_columns(new, found)
        image = product.matrix @ x
        squares = global_sum(product.comm, np.einsum("ij,ij->j", x, image))
        missed[solved] = stretch * np.sqrt(abs(squares))
        large = (missed[solved] > 2 * floors[solved]) & (frame.size > before)
        x, image, solved = x[:, large], image[:, large], solved[large]
    return np.vstack([known, *more]), missed + rounding


def _pivots(gram: np.ndarray) -> np.ndarray:
    """The columns that leave no other with a squared norm above one, as far as ``gram`` tells."""
    _, order, rank, _ = dpstrf(gram, max(1.0, 1e-12 * gram.diagonal().max()))
    return order[: max(rank, 1)] - 1
