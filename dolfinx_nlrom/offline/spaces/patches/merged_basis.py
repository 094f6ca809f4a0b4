"""Merges the bases of many patches into one orthonormal basis, which is ordered by importance.

The merged basis drops what matters little, so it holds the vectors of a patch only nearly. The
norm of what it misses is the *drift*, which is bounded here and added to every error bound.
"""

from typing import NamedTuple

import numpy as np

from ....common.svd import thin_svd
from ...discrete.parallel import on_root
from ...solvers.inner_product import InnerProduct
from ...solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates
from ..basis import fix_signs

# A coordinate of a solution, relative to its norm, is up to about this times its singular value.
_PEAK_TO_MEAN = 3
# The parts of the allowed loss that go to orthogonalisation and to the truncation of the POD.
_ORTHOGONALISATION_PART = 0.3
_TRUNCATION_PART = 0.7


class MergedBasis(NamedTuple):
    """A basis of K vectors for all patches. Each list has an entry for each patch of k vectors.

    Attributes:
        vectors: The basis, on this rank's n free dofs, shape (n, K).
        embeddings: The coordinates (K, k) of the patch's vectors in that basis.
        truncated: Their further coordinates (m, k), in the m POD modes that were dropped.
        lost: Bounds (k,) on the norm of what orthogonalisation and rounding lost of each.
    """

    vectors: np.ndarray
    embeddings: list[np.ndarray]
    truncated: list[np.ndarray]
    lost: list[np.ndarray]

    def drift(self, patch: int, lifting: np.ndarray) -> np.ndarray:
        """Bound the norm of what the basis misses of each column x of a chart's ``lifting``.

        The bound is |truncated @ x| + lost @ |x|, with the arrays of the chart's ``patch``.
        """
        truncation = np.linalg.norm(self.truncated[patch] @ lifting, axis=0)
        return truncation + self.lost[patch] @ abs(lifting)


def merge_bases(
    product: InnerProduct, bases: list[np.ndarray], singular_values: list[np.ndarray], tol: float
) -> MergedBasis:
    """Take the POD of all ``bases``, with each vector weighted by its singular value. Collective.

    Args:
        product: The inner product.
        bases: The orthonormal vectors (n, k) of each patch. The list is emptied, to free each
            basis as soon as it has been merged.
        singular_values: The importance (k,) of the vectors of each patch.
        tol: About how much the drift may add to a relative error bound.
    """
    # A patch may lose this much, summed over its weighted vectors.
    allowed_loss = tol / _PEAK_TO_MEAN
    weights = [np.maximum(values, allowed_loss / len(values)) for values in singular_values]

    span = OrthonormalSet(product, sum(map(len, weights)) // 2)
    coordinates, lost = [], []
    for weight in weights:
        basis = bases.pop(0)
        rounding = product.storage_rounding(basis)
        affordable = _ORTHOGONALISATION_PART * allowed_loss / len(weight) / weight
        in_span, missed = span.add(basis, np.maximum(affordable, rounding))
        coordinates.append(in_span)
        lost.append((1 + product.distortion) * missed + 2 * rounding)

    pod = on_root(
        product.comm,
        lambda: _truncated_pod(
            join_coordinates(coordinates, span.size), weights, _TRUNCATION_PART * allowed_loss
        ),
    )
    vectors = combine_columns(span.vectors, pod.modes[:, : pod.size])
    signs = fix_signs(product, vectors)
    vectors *= signs
    return MergedBasis(
        vectors=vectors,
        embeddings=_by_patch(pod.coordinates[: pod.size] * signs[:, None], weights),
        truncated=_by_patch((1 + product.distortion) * pod.coordinates[pod.size :], weights),
        lost=lost,
    )


class _MergingPod(NamedTuple):
    """All POD ``modes``, the patches' ``coordinates`` in them, and the ``size`` to keep."""

    modes: np.ndarray
    coordinates: np.ndarray
    size: int


def _truncated_pod(
    coordinates: np.ndarray, weights: list[np.ndarray], allowed_loss: float
) -> _MergingPod:
    """Find the fewest modes with which no patch loses more than ``allowed_loss``."""
    all_weights = np.concatenate(weights)
    modes = thin_svd(coordinates * all_weights)[0]
    coordinates = modes.T @ coordinates
    # Row j has the weighted norm that each vector would lose if only j modes were kept.
    losses = np.sqrt(np.cumsum(coordinates[::-1] ** 2, axis=0))[::-1] * all_weights
    worst_losses = np.max([part.sum(axis=1) for part in _by_patch(losses, weights)], axis=0)
    return _MergingPod(modes, coordinates, max(int((worst_losses > allowed_loss).sum()), 1))


def _by_patch(table: np.ndarray, weights: list[np.ndarray]) -> list[np.ndarray]:
    """Split the columns of ``table`` by patch. Each patch has as many as it has ``weights``."""
    return np.split(table, np.cumsum([len(weight) for weight in weights])[:-1], axis=1)
