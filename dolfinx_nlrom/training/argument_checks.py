"""Checks of the arguments of `train`, some of which `fit_snapshots` and `reduce` take too."""

import numpy as np
from numpy.typing import ArrayLike

from ..common import checks
from ..online.manifold.features import FeatureMap
from ..online.reduced_problem import ReducedProblem
from .manifold.lifting import feature_count

# Singular values below this share of the largest are rounding, so no cut-off may keep them.
_MIN_FEATURE_CUTOFF = 1e-14


def check_dimension(dimension: int, size: int, name: str = "latent_dim") -> None:
    """Refuse the argument ``name`` unless it is an integer from 1 to the ``size`` of the basis."""
    if checks.require_integer(name, dimension) > size:
        raise ValueError(
            f"{name} is {dimension}, but the basis has {size} vectors. "
            "Lower it, or project on a larger basis."
        )


def check_features(features: FeatureMap) -> FeatureMap:
    """Return ``features`` if it can be a feature map. A class, which is callable too, cannot."""
    if not callable(features) or isinstance(features, type):
        raise TypeError(
            "features must be PolynomialFeatures(degree), or a function from shape "
            f"(n, latent_dim) to (n, count), not {features!r}."
        )
    return features


def check_cutoff(cutoff: float) -> float:
    """Return ``feature_cutoff``, raised to the level of rounding. Refuse one that drops all."""
    if checks.require_positive("feature_cutoff", cutoff) >= 1:
        raise ValueError(f"feature_cutoff must be below 1, not {cutoff}.")
    return max(cutoff, _MIN_FEATURE_CUTOFF)


def check_weights(weights: ArrayLike | None, count: int) -> np.ndarray:
    """Return the quadrature ``weights`` of ``count`` samples as floats, or equal ones for None."""
    if weights is None:
        return np.full(count, 1 / count)
    array = np.asarray(weights)
    if array.shape != (count,) or array.dtype.kind not in "fiu":
        raise ValueError(f"weights must be {count} numbers, one for each sample.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError("weights must be finite, not negative, and not all zero.")
    return array.astype(float)


def check_feature_count(
    blocks: ReducedProblem, features: FeatureMap, latent: np.ndarray
) -> list[str]:
    """Refuse more features than fit in memory, and return a warning if they outnumber the samples.

    Args:
        blocks: The problem on the whole basis.
        features: The feature map.
        latent: A guess of the samples' latent coordinates, shape (n, latent_dim).
    """
    sample_count, latent_dim = latent.shape
    count = feature_count(features, latent)
    checks.require_memory(
        f"latent_dim = {latent_dim} gives {count:,} features, "
        f"and training on {sample_count:,} samples",
        _training_bytes(blocks, features, count, latent),
        "Lower latent_dim or the degree of the features.",
    )
    if count <= sample_count:
        return []
    return [
        f"latent_dim = {latent_dim} gives {count} features, more than the {sample_count} samples. "
        "The fit is regularised by taking the lifting of least norm. Add samples, or lower "
        "latent_dim."
    ]


def _training_bytes(
    blocks: ReducedProblem, features: FeatureMap, count: int, latent: np.ndarray
) -> float:
    """An estimate of the memory that training takes with ``count`` features of ``latent``."""
    sample_count, latent_dim = latent.shape
    lifted = blocks.system.size - latent_dim
    # The features of all samples are held about five times, as they are weighted and whitened.
    feature_entries = 5 * sample_count * count
    # X is held a few times, and the Jacobian of a polynomial takes more with each degree.
    lifting_entries = (4 + 2 * getattr(features, "degree", 0)) * lifted * count
    # The lifting update has the matrices H_ij and S_ij for each pair of terms.
    update_entries = blocks.system.term_count**2 * (min(count, sample_count) ** 2 + lifted**2)
    return 8.0 * (feature_entries + lifting_entries + update_entries)
