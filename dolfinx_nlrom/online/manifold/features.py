"""Feature maps h(c) of the latent coordinates."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...common import checks
from ...kernels.latent import LiftingMap, PolynomialLifting

FeatureMap = Callable[[np.ndarray], np.ndarray]
MAX_DEGREE = 9


@dataclass(frozen=True)
class PolynomialFeatures:
    """Monomials of the latent coordinates.

    Args:
        degree: The features are all monomials of degree 2 up to this one.
        homogeneous: Take the monomials of exactly ``degree``, which must be odd, divided by
            ``|c| ** (degree - 1)``. Then ``h(t c) = t h(c)`` for every real ``t``, which is how
            the solution of a linear PDE responds to its load.
    """

    degree: int = 2
    homogeneous: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", checks.require_integer("degree", self.degree, 2))
        object.__setattr__(self, "homogeneous", bool(self.homogeneous))
        if self.degree > MAX_DEGREE:
            raise ValueError(f"degree must be at most {MAX_DEGREE}, not {self.degree}.")
        if self.homogeneous and self.degree % 2 == 0:
            raise ValueError("Homogeneous features change sign with c: give an odd degree, say 3.")

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        """Map ``latent`` (n, latent_dim) to the features (n, count), lowest degree first."""
        latent = np.asarray(latent, dtype=float)
        scale = np.ones((len(latent), 1))
        if self.homogeneous:
            scale = np.linalg.norm(latent, axis=1, keepdims=True)
            latent = latent / np.where(scale > 0, scale, 1)
        rows = np.ascontiguousarray(latent.T)
        groups = [
            math.prod(rows[column] for column in _monomials(len(rows), degree).T)
            for degree in degrees(self)
        ]
        return np.concatenate(groups).T * scale


def degrees(features: PolynomialFeatures) -> range:
    """The degrees of the monomials in ``features``."""
    return range(features.degree if features.homogeneous else 2, features.degree + 1)


def polynomial_count(features: PolynomialFeatures, latent_dim: int) -> int:
    """How many features there are, found without listing them."""
    return sum(math.comb(latent_dim + degree - 1, degree) for degree in degrees(features))


def evaluate_features(features: FeatureMap, latent: np.ndarray) -> np.ndarray:
    """Call any feature map on ``latent`` (n, latent_dim), and check the shape of its answer."""
    values = np.asarray(features(latent.copy()))
    if values.ndim != 2 or len(values) != len(latent) or values.dtype.kind not in "fiu":
        raise ValueError(
            "features must map an array (n, latent_dim) to a real array (n, count), but it "
            f"mapped shape {latent.shape} to shape {values.shape} and type {values.dtype}."
        )
    return values.astype(float, copy=False)


@lru_cache(maxsize=64)
def _monomials(latent_dim: int, degree: int) -> np.ndarray:
    """The coordinates that each monomial multiplies, in lexicographic order."""
    return np.array(list(itertools.combinations_with_replacement(range(latent_dim), degree)))


@lru_cache(maxsize=64)
def _raised(latent_dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each monomial m of ``degree - 1`` and each i: the index of m c_i, and c_i's power."""
    index = {tuple(row): k for k, row in enumerate(_monomials(latent_dim, degree).tolist())}
    lower = _monomials(latent_dim, degree - 1).tolist()
    raised = [[index[tuple(sorted([*m, i]))] for i in range(latent_dim)] for m in lower]
    return np.array(raised), np.array([[m.count(i) + 1 for i in range(latent_dim)] for m in lower])


def kernel_form(features: FeatureMap, lifting: np.ndarray, latent_dim: int) -> LiftingMap:
    """The map c -> ``lifting @ h(c)`` in the form that `latent.lift` evaluates.

    The Jacobian of a polynomial is a combination of monomials of one degree less, and Euler's
    identity gives the value from the Jacobian. So a polynomial becomes `PolynomialLifting`. Another
    map becomes a Python function.
    """
    if not isinstance(features, PolynomialFeatures):
        return lambda latent: _value_and_jacobian(features, lifting, latent)
    factors, orders, slopes, start = [], [], [], 0
    for degree in degrees(features):
        raised, power = _raised(latent_dim, degree)
        lower = _monomials(latent_dim, degree - 1)
        factors.append(np.pad(lower, ((0, 0), (0, features.degree - degree))))
        orders.append(np.full(len(lower), degree - 1))
        slopes.append((lifting.T[start + raised] * power[..., None]).reshape(len(lower), -1))
        start += len(_monomials(latent_dim, degree))
    return PolynomialLifting(
        np.vstack(factors), np.concatenate(orders), np.vstack(slopes), features.homogeneous
    )


def _value_and_jacobian(
    features: FeatureMap, lifting: np.ndarray, latent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate by the map's own ``jacobian`` method, or else by central differences."""
    if hasattr(features, "jacobian"):
        slopes = np.asarray(features.jacobian(latent[None].copy()))
        if slopes.shape != (1, lifting.shape[1], len(latent)):
            raise ValueError(
                "features.jacobian must map an array (n, latent_dim) to (n, count, latent_dim), "
                f"but it mapped shape {(1, len(latent))} to shape {slopes.shape}."
            )
        return lifting @ evaluate_features(features, latent[None])[0], (lifting @ slopes[0]).T
    step = 1e-5 * (np.linalg.norm(latent) or 1.0)
    shifts = step * np.eye(len(latent))
    values = (
        evaluate_features(features, np.vstack([latent, latent + shifts, latent - shifts]))
        @ lifting.T
    )
    forward, backward = np.split(values[1:], 2)
    return values[0], (forward - backward) / (2 * step)
