"""Snapshots, and their proper orthogonal decomposition (POD) in the inner product.

The snapshots are factored as Q R, with an orthonormal Q, and the modes are Q times the left
singular vectors of R. Unlike the eigenvalues of the snapshots' Gram matrix, this keeps the accuracy
of small singular values.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...common.svd import thin_svd
from ...parameters.queries import Values
from ..discrete.parallel import global_any, on_root
from ..problems.discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates
from .basis import Basis, fix_signs, free_vectors

# A part of a snapshot below this share of its norm is rounding, and adds no column to Q.
_DROP_TOLERANCE = 1e-15


class PodModes(NamedTuple):
    """The leading K modes of some snapshots.

    Attributes:
        singular_values: Shape (K,), falling.
        vectors: This rank's rows of the orthonormal modes, shape (n, K).
        snapshot_count: How many snapshots there were.
    """

    singular_values: np.ndarray
    vectors: np.ndarray
    snapshot_count: int


def pod_modes(
    product: InnerProduct, blocks: Iterable[np.ndarray], size: int | None, rtol: float
) -> PodModes:
    """Return the leading left singular vectors of some snapshots, at least one. Collective.

    Args:
        product: The inner product.
        blocks: The snapshots, as the columns of blocks (n, k).
        size: The most modes to keep, or None for no limit.
        rtol: A mode is kept only if its singular value is above this share of the largest.
    """
    span = OrthonormalSet(product)
    pieces = [
        span.add(block, _DROP_TOLERANCE * product.norms(block)).coordinates for block in blocks
    ]
    if not span.size:
        raise ValueError("snapshots are all zero, apart from the Dirichlet lift.")
    triangle = join_coordinates(pieces, span.size)
    left_vectors, singular_values, _ = on_root(product.comm, lambda: thin_svd(triangle))
    rank = max(int(np.count_nonzero(singular_values > rtol * singular_values[0])), 1)
    kept = min(size or rank, rank)
    vectors = combine_columns(span.vectors, left_vectors[:, :kept])
    vectors *= fix_signs(product, vectors)
    return PodModes(singular_values[:kept], vectors, snapshot_count=triangle.shape[1])


def snapshot_blocks(
    discrete: Discretisation, snapshots: Iterable[fem.Function] | Values
) -> Iterator[np.ndarray]:
    """Yield the snapshots less their Dirichlet extensions, in blocks (n, k). Collective.

    ``snapshots`` is the user's argument: Functions, or parameter values at which to solve.
    """
    given = list(snapshots) if isinstance(snapshots, (Basis, Iterator)) else snapshots
    has_functions = isinstance(given, Sequence) and any(
        isinstance(snapshot, fem.Function) for snapshot in given
    )
    if global_any(discrete.comm, has_functions):
        vectors = free_vectors(discrete, given, "snapshots")
        for chunk in discrete.dofs.column_chunks(vectors.shape[1]):
            yield vectors[:, chunk]
        return
    values, _ = discrete.parse_values(given, "snapshots")  # type: ignore[arg-type]
    if not len(values):
        raise ValueError("snapshots is empty. Give Functions or parameter values.")
    solutions = discrete.full_order_solutions(values)
    while block := list(itertools.islice(solutions, discrete.dofs.chunk_size)):
        yield np.array(block).T
