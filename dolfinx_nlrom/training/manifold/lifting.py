"""The lifting matrix X: its factors, its fit to known coefficients, and its folding."""

from dataclasses import dataclass

import numpy as np

from ...common.svd import thin_svd
from ...online.history import History
from ...online.manifold import features as feature_maps
from ...online.manifold.features import FeatureMap, PolynomialFeatures
from ...online.manifold.latent_equation import Manifold, linear_manifold
from ...online.reduced_problem import ReducedProblem, restrict
from ...online.reduced_system import ReducedSystem
from ...online.surrogates import ManifoldSurrogate

_ANCHORS = 512


@dataclass(frozen=True, eq=False)
class Lifting:
    """``X = left @ right``, with shapes (lifting_dim - latent_dim, r) and (r, features).

    Features are nearly dependent, so X has a low rank and entries of very different sizes.
    Keeping the factors keeps that rank exact.
    """

    left: np.ndarray
    right: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The lifted coefficients (n, lifting_dim - latent_dim) of ``features`` (n, count)."""
        return features @ self.right.T @ self.left.T

    @property
    def matrix(self) -> np.ndarray:
        """X itself."""
        return self.left @ self.right

    def fold(self, latent_dim: int) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis (lifting_dim, K) of the manifold's span, and X in that basis."""
        extra, rank = self.left.shape
        if rank >= extra:
            return np.eye(latent_dim + extra), self.matrix
        basis, triangle = np.linalg.qr(self.left)
        embedding = np.eye(latent_dim + extra, latent_dim + rank)
        embedding[latent_dim:, latent_dim:] = basis
        return embedding, triangle @ self.right


def feature_values(features: FeatureMap, latent: np.ndarray) -> np.ndarray:
    """The features (n, count) of training samples, which must be finite."""
    values = feature_maps.evaluate_features(features, latent)
    if not np.isfinite(values).all():
        row = latent[np.argmin(np.isfinite(values).all(axis=1))]
        raise ValueError(f"features must be finite, but is not at the latent coordinates {row}.")
    return values


def feature_count(features: FeatureMap, latent: np.ndarray) -> int:
    """How many features ``latent`` (n, latent_dim) has, found without computing many."""
    if isinstance(features, PolynomialFeatures):
        return feature_maps.polynomial_count(features, latent.shape[1])
    return feature_values(features, latent[:2]).shape[1]


def whiten(
    features: FeatureMap,
    latent: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    cutoff: float,
    balance: bool = True,
) -> np.ndarray:
    """A map (r, count) to features that are orthonormal over the weighted samples.

    Args:
        features: The feature map.
        latent: The samples' latent coordinates, shape (n, latent_dim).
        values: Their features, shape (n, count).
        weights: Shape (n,).
        cutoff: Directions with a singular value under this share of the largest are dropped.
        balance: First bring the features to one unit, so that the result does not depend on
            the unit of the solution. Without it the map has orthogonal rows.
    """
    weighted = values * np.sqrt(weights)[:, None]
    scale = np.ones(values.shape[1])
    if balance and isinstance(features, PolynomialFeatures):
        if not features.homogeneous:
            size = np.sqrt(np.mean(np.sum(latent**2, axis=1)))
            scale = features(np.full((1, latent.shape[1]), size))[0]
    elif balance:
        scale = np.linalg.norm(weighted, axis=0)
    scale[scale == 0] = 1
    weighted /= scale
    if len(weighted) > 2 * weighted.shape[1]:
        weighted = np.linalg.qr(weighted, mode="r")
    _, singular, directions = thin_svd(weighted)
    keep = singular > cutoff * singular.max(initial=0)
    return directions[keep] / singular[keep, None] / scale


def fit(
    features: FeatureMap,
    coefficients: np.ndarray,
    latent_dim: int,
    weights: np.ndarray,
    cutoff: float,
    regularization: float = 0.0,
) -> Lifting:
    """Minimise ``sum_k weights_k |tail_k - X h(head_k)|^2 + regularization |X|^2``.

    The heads and tails are those of ``coefficients`` (n, lifting_dim).
    """
    latent, tails = coefficients[:, :latent_dim], coefficients[:, latent_dim:]
    values = feature_values(features, latent)
    right = whiten(features, latent, values, weights, cutoff, not regularization)
    white = values @ right.T
    # Rounding leaves the weakest directions less than orthonormal, hence the solve.
    gram = (white.T * weights) @ white + regularization * (right @ right.T)
    return Lifting(np.linalg.solve(gram, (white.T * weights) @ tails).T, right)


def manifold_of(
    system: ReducedSystem, features: FeatureMap, lifting: Lifting, equation: str
) -> Manifold:
    """The manifold of ``lifting``, on its own span."""
    embedding, folded = lifting.fold(system.size - len(lifting.left))
    return Manifold(system.restrict(embedding), features, folded, equation)


def build_model(
    blocks: ReducedProblem,
    features: FeatureMap,
    lifting: Lifting,
    equation: str,
    thetas: np.ndarray,
    latent: np.ndarray,
    history: History,
) -> ManifoldSurrogate:
    """Fold ``lifting`` into ``blocks``, and set the guard from the training samples' residuals."""
    embedding, folded = lifting.fold(latent.shape[1])
    small = restrict(blocks, embedding)
    system = small.system
    points = Manifold(system, features, folded, equation).solve(thetas, latent)[0]
    residuals = np.linalg.norm(system.residual(thetas, points), axis=1)
    loads = np.linalg.norm(system.sum_loads(system.residual_factor, thetas), axis=1)
    guard = 3 * float(np.max(residuals / np.where(loads > 0, loads, 1))) + 1e-12
    anchors = None
    if equation == "galerkin":
        rows = np.unique(np.linspace(0, len(thetas) - 1, _ANCHORS).astype(int))
        anchors = np.hstack(
            [thetas[rows, : system.term_count + system.load_count], points[rows, : latent.shape[1]]]
        )
    manifold = Manifold(system, features, folded, equation, guard, anchors)
    return ManifoldSurrogate(small, embedding, history, manifold)


def linear_model(blocks: ReducedProblem, equation: str = "galerkin") -> ManifoldSurrogate:
    """The model whose latent space is the whole basis."""
    blocks = blocks.triangular()
    return ManifoldSurrogate(
        blocks, np.eye(blocks.system.size), History(), linear_manifold(blocks.system, equation)
    )
