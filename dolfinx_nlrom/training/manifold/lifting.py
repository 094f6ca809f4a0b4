"""The lifting matrix X of the manifold ``u = V c + U X h(c)``, and its fit to known coefficients.

The features h(c) of the samples are nearly dependent, so a least-squares problem for X is badly
conditioned. It is therefore posed for whitened features ``R h``, which are orthonormal over the
samples, and of which there are only as many as the samples can tell apart. Its solution L gives
``X = L R``, and X is kept in these two factors.

In the shapes, n counts the samples, ``count`` the features, r the whitened features, and
``lifted = lifting_dim - latent_dim`` the columns of U.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...common.svd import thin_svd
from ...online.manifold.features import (
    FeatureMap,
    PolynomialFeatures,
    evaluate_features,
    polynomial_count,
)


@dataclass(frozen=True, eq=False)
class Lifting:
    """The lifting matrix ``X = left @ right``.

    X has a low rank, and entries of very different sizes. Keeping the factors keeps that rank
    exact.

    Attributes:
        left: Maps whitened features to lifted coefficients, shape (lifted, r).
        right: Whitens the features, shape (r, count).
    """

    left: np.ndarray
    right: np.ndarray

    @classmethod
    def zero(cls, lifted: int, count: int) -> "Lifting":
        """X = 0 of shape (``lifted``, ``count``), in factors of rank zero."""
        return cls(np.empty((lifted, 0)), np.empty((0, count)))

    @property
    def is_zero(self) -> bool:
        """Whether the factors have no entries, as those of `zero`."""
        return self.left.size == 0

    @property
    def matrix(self) -> np.ndarray:
        """The product X, shape (lifted, count)."""
        return self.left @ self.right

    def __call__(self, h: np.ndarray) -> np.ndarray:
        """The lifted coefficients ``X h``, shape (n, lifted), of the features ``h`` (n, count)."""
        return h @ self.right.T @ self.left.T


class ManifoldIterate(NamedTuple):
    """A state of training: the ``lifting``, and the samples' ``latent`` (n, latent_dim)."""

    lifting: Lifting
    latent: np.ndarray

    @property
    def latent_dim(self) -> int:
        """The number of latent coordinates."""
        return self.latent.shape[1]


def feature_values(features: FeatureMap, latent: np.ndarray) -> np.ndarray:
    """The features h (n, count) of the samples' ``latent`` (n, latent_dim). They must be finite."""
    h = evaluate_features(features, latent)
    if not np.isfinite(h).all():
        row = latent[np.argmin(np.isfinite(h).all(axis=1))]
        raise ValueError(f"features must be finite, but is not at the latent coordinates {row}.")
    return h


def feature_count(features: FeatureMap, latent: np.ndarray) -> int:
    """How many features ``latent`` (n, latent_dim) has, found without computing many of them."""
    if isinstance(features, PolynomialFeatures):
        return polynomial_count(features, latent.shape[1])
    return feature_values(features, latent[:2]).shape[1]


def largest_relative_norm(differences: np.ndarray, references: np.ndarray) -> float:
    """The largest ``|difference| / |reference|``, with norms along the last axis.

    Where a reference is zero the ratio counts as 1, or as 0 if the difference is zero too.
    """
    numerators = np.linalg.norm(differences, axis=-1)
    denominators = np.linalg.norm(references, axis=-1)
    stand_ins = np.where(numerators > 0, numerators, 1)
    return float(np.max(numerators / np.where(denominators > 0, denominators, stand_ins)))


def whitening_map(
    features: FeatureMap,
    latent: np.ndarray,
    h: np.ndarray,
    weights: np.ndarray,
    *,
    cutoff: float,
    is_regularized: bool,
) -> np.ndarray:
    """A matrix R (r, count) with ``sum_k weights_k (R h_k) (R h_k)^T = I``, from an SVD.

    Args:
        features: The feature map.
        latent: The samples' latent coordinates, shape (n, latent_dim).
        h: Their features, shape (n, count).
        weights: Their weights, shape (n,).
        cutoff: A combination of features is dropped if its singular value is at most this share
            of the largest.
        is_regularized: Whether ``|X|^2`` is penalised. Then R has orthogonal rows, which makes
            the penalty diagonal. Otherwise the features are first brought to one unit, so that
            what is dropped does not depend on the unit of the solution.
    """
    weighted = h * np.sqrt(weights)[:, None]
    units = np.ones(h.shape[1]) if is_regularized else _feature_units(features, latent, weighted)
    weighted /= units
    if len(weighted) > 2 * weighted.shape[1]:
        # The triangular factor has the same right singular vectors, and a cheaper SVD.
        weighted = np.linalg.qr(weighted, mode="r")
    _, singular_values, directions = thin_svd(weighted)
    is_kept = singular_values > cutoff * singular_values.max(initial=0)
    return directions[is_kept] / singular_values[is_kept, None] / units


def _feature_units(features: FeatureMap, latent: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    """A nonzero typical size (count,) of each feature, given their ``weighted`` values."""
    if not isinstance(features, PolynomialFeatures):
        units = np.linalg.norm(weighted, axis=0)
    elif features.homogeneous:
        units = np.ones(weighted.shape[1])  # All of them have the unit of c already.
    else:
        typical_norm = np.sqrt(np.mean(np.sum(latent**2, axis=1)))
        units = features(np.full((1, latent.shape[1]), typical_norm))[0]
    units[units == 0] = 1
    return units


def fit_lifting(
    features: FeatureMap,
    coefficients: np.ndarray,
    latent_dim: int,
    weights: np.ndarray,
    cutoff: float,
    regularization: float = 0.0,
) -> Lifting:
    """The X that minimises ``sum_k weights_k |y_k - X h(c_k)|^2 + regularization |X|^2``.

    Args:
        features: The feature map h.
        coefficients: Known solutions in the whole basis, shape (n, lifting_dim). Row k is the
            latent coordinates c_k, followed by the lifted coefficients y_k.
        latent_dim: The length of c_k.
        weights: Shape (n,).
        cutoff: The cut-off of `whitening_map`.
        regularization: The weight of the squared Frobenius norm of X.

    Example:
        Points on the parabola y = 3 c^2:

        >>> points = np.array([[1.0, 3.0], [2.0, 12.0], [-1.0, 3.0]])
        >>> fit_lifting(PolynomialFeatures(2), points, 1, np.ones(3), 1e-6).matrix.round(12)
        array([[3.]])
    """
    latent = coefficients[:, :latent_dim]
    lifted = coefficients[:, latent_dim:]
    h = feature_values(features, latent)
    right = whitening_map(
        features, latent, h, weights, cutoff=cutoff, is_regularized=regularization > 0
    )
    whitened = h @ right.T
    # Rounding leaves the weakest directions less than orthonormal, so their Gram matrix is solved.
    weighted = whitened.T * weights
    gram = weighted @ whitened + regularization * (right @ right.T)
    return Lifting(np.linalg.solve(gram, weighted @ lifted).T, right)
