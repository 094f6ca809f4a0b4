"""The bases of many patches, merged into one that is ordered by importance."""

from typing import NamedTuple

import numpy as np

from ...common.svd import thin_svd
from ..discrete.parallel import on_root
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates
from .basis import fix_signs

# Merging may add this share of rtol to a bound.
_DRIFT = 0.1


class MergedBasis(NamedTuple):
    """One basis ``vectors`` (n, K) for all patches. For each patch's unit vectors it has their
    ``embeddings`` (K, k), the coordinates that were ``cut`` off, and bounds on the ``lost``
    rest."""

    vectors: np.ndarray
    embeddings: list[np.ndarray]
    cut: list[np.ndarray]
    lost: list[np.ndarray]

    def drift(self, patch: int, lifting: np.ndarray) -> np.ndarray:
        """Bounds the norm of what the basis misses of each column of ``lifting``:
        |cut @ column| + lost @ |column|."""
        return np.linalg.norm(self.cut[patch] @ lifting, axis=0) + self.lost[patch] @ abs(lifting)


def merge(
    product: InnerProduct, bases: list[np.ndarray], singular: list[np.ndarray], rtol: float
) -> MergedBasis:
    """The POD of all ``bases``, each vector weighted by its ``singular`` value.

    A coordinate of a solution is up to some three times its singular value, relative to its norm.
    So a patch may lose a third of `_DRIFT` times rtol, summed over its weighted vectors.
    """
    span, lost = OrthonormalSet(product, sum(map(len, singular)) // 2), []
    pieces: list[np.ndarray] = []
    allowed = _DRIFT * rtol / 3
    weights = [np.maximum(values, allowed / len(values)) for values in singular]
    while bases:
        basis, weight = bases.pop(0), weights[len(pieces)]
        floors = np.maximum(0.3 * allowed / len(weight) / weight, product.storage_rounding(basis))
        coordinates, missed = span.add(basis, floors)
        pieces.append(coordinates)
        lost.append((1 + product.distortion) * missed + 2 * product.storage_rounding(basis))
    ends = np.cumsum(list(map(len, weights)))[:-1]

    def rotate() -> tuple[np.ndarray, np.ndarray, int]:
        table = join_coordinates(pieces, span.size)
        rotation = thin_svd(table * np.concatenate(weights))[0]
        table = rotation.T @ table
        tails = np.sqrt(np.cumsum(table[::-1] ** 2, axis=0))[::-1] * np.concatenate(weights)
        worst = np.max([part.sum(axis=1) for part in np.split(tails, ends, axis=1)], axis=0)
        return rotation, table, max(int((worst > 0.7 * allowed).sum()), 1)

    rotation, table, size = on_root(product.comm, rotate)
    vectors = combine_columns(span.vectors, rotation[:, :size])
    signs = fix_signs(product, vectors)
    vectors *= signs
    kept, cut = table[:size] * signs[:, None], (1 + product.distortion) * table[size:]
    return MergedBasis(vectors, np.split(kept, ends, axis=1), np.split(cut, ends, axis=1), lost)
