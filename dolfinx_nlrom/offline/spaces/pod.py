"""Snapshots, and their proper orthogonal decomposition."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ...common.svd import thin_svd
from ...parameters.queries import Values
from ..discrete.parallel import global_max, on_root
from ..problems.discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates
from .basis import Basis, fix_signs, free_vectors


class PodModes(NamedTuple):
    """The ``singular`` values (K,) and ``vectors`` (n, K) of so many ``snapshots``."""

    singular: np.ndarray
    vectors: np.ndarray
    snapshots: int


def pod_modes(
    product: InnerProduct, blocks: Iterable[np.ndarray], size: int | None, rtol: float
) -> PodModes:
    """At most ``size`` left singular vectors of the columns of ``blocks``, down to ``rtol`` times
    the largest singular value. With the snapshots as Q R, they are Q times those of R."""
    span, pieces = OrthonormalSet(product), []
    for block in blocks:
        pieces.append(span.add(block, 1e-15 * product.norms(block))[0])
    if not span.size:
        raise ValueError("snapshots are all zero, apart from the Dirichlet lift.")
    factor = join_coordinates(pieces, span.size)
    left, singular, _ = on_root(product.comm, lambda: thin_svd(factor))
    rank = max(int(np.sum(singular > rtol * singular[0])), 1)
    vectors = combine_columns(span.vectors, left[:, : min(size or rank, rank)])
    vectors *= fix_signs(product, vectors)
    return PodModes(singular[: vectors.shape[1]], vectors, factor.shape[1])


def snapshot_blocks(
    discrete: Discretisation, snapshots: Iterable[fem.Function] | Values
) -> Iterator[np.ndarray]:
    """The snapshots less their lifts, a few columns at a time."""
    given = list(snapshots) if isinstance(snapshots, (Basis, Iterator)) else snapshots
    functions = isinstance(given, Sequence) and any(isinstance(s, fem.Function) for s in given)
    if global_max(discrete.comm, functions):
        vectors = free_vectors(discrete, given, "snapshots")
        yield from (vectors[:, part] for part in discrete.dofs.column_chunks(vectors.shape[1]))
        return
    values, _ = discrete.parse_values(given, "snapshots")  # type: ignore[arg-type]
    if not len(values):
        raise ValueError("snapshots is empty. Give Functions or parameter values.")
    solutions = discrete.full_order_solutions(values)
    while block := list(itertools.islice(solutions, discrete.dofs.chunk_size)):
        yield np.array(block).T
