"""Feature maps h(c) of the latent coordinates c.

A feature map is any function from shape (n, latent_dim) to (n, count), which gives the features of
n points at once. `PolynomialFeatures` are the ones that run compiled, and that a model file can
hold. The order of their monomials belongs to the file format.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...common import checks
from ...kernels.latent import LiftingMap, PolynomialLifting

FeatureMap: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The highest degree that `PolynomialFeatures` accepts, from a user or from a file.
MAX_DEGREE = 9
# The step of central differences, as a share of |c|. It is near the cube root of the machine
# precision, where their truncation and their rounding are alike.
_DIFFERENCE_STEP = 1e-5


@dataclass(frozen=True)
class PolynomialFeatures:
    """Monomials of the latent coordinates, as the feature map h of ``u = V c + U X h(c)``.

    Args:
        degree: The features are all monomials of degree 2 up to this one.
        homogeneous: Take the monomials of exactly ``degree``, which must be odd, divided by
            ``|c| ** (degree - 1)``. Then ``h(t c) = t h(c)`` for every real ``t``, which is how
            the solution of a linear PDE responds to its load.

    Example:
        The quadratic features of (x, y) are x^2, x y and y^2:

        >>> nlrom.PolynomialFeatures(2)([[2, 3]])
        array([[4., 6., 9.]])

        Homogeneous features double, and change sign, with the coordinates:

        >>> cubic = nlrom.PolynomialFeatures(3, homogeneous=True)
        >>> cubic([[3, 4], [-6, -8]])
        array([[ 1.08,  1.44,  1.92,  2.56],
               [-2.16, -2.88, -3.84, -5.12]])
    """

    degree: int = 2
    homogeneous: bool = False

    def __post_init__(self) -> None:
        # The fields become plain Python values, even if NumPy scalars were given.
        object.__setattr__(self, "degree", checks.require_integer("degree", self.degree, 2))
        object.__setattr__(self, "homogeneous", bool(self.homogeneous))
        if self.degree > MAX_DEGREE:
            raise ValueError(f"degree must be at most {MAX_DEGREE}, not {self.degree}.")
        if self.homogeneous and self.degree % 2 == 0:
            raise ValueError("Homogeneous features change sign with c: give an odd degree, say 3.")

    def __call__(self, latent: np.ndarray) -> np.ndarray:
        """The features (n, count) of the rows of ``latent`` (n, latent_dim).

        The lowest degree comes first, and the monomials of one degree are in lexicographic order.
        """
        latent = np.asarray(latent, dtype=float)
        scales = np.ones((len(latent), 1))
        if self.homogeneous:
            # These are the monomials of the direction c / |c|, times |c|.
            scales = np.linalg.norm(latent, axis=1, keepdims=True)
            latent = latent / np.where(scales > 0, scales, 1)
        coordinates = np.ascontiguousarray(latent.T)
        by_degree = [
            math.prod(coordinates[factor] for factor in _monomials(len(coordinates), degree).T)
            for degree in _degrees(self)
        ]
        return np.concatenate(by_degree).T * scales


def polynomial_count(features: PolynomialFeatures, latent_dim: int) -> int:
    """How many ``features`` there are of ``latent_dim`` coordinates, found without listing them."""
    return sum(math.comb(latent_dim + degree - 1, degree) for degree in _degrees(features))


def evaluate_features(features: FeatureMap, latent: np.ndarray) -> np.ndarray:
    """The features (n, count) of ``latent`` (n, latent_dim) by any map, with their shape checked.

    The map gets a copy, since a user's function may write into its argument.
    """
    values = np.asarray(features(latent.copy()))
    if values.ndim != 2 or len(values) != len(latent) or values.dtype.kind not in "fiu":
        raise ValueError(
            "features must map an array (n, latent_dim) to a real array (n, count), but it "
            f"mapped shape {latent.shape} to shape {values.shape} and type {values.dtype}."
        )
    return values.astype(float, copy=False)


def kernel_form(features: FeatureMap, lifting: np.ndarray, latent_dim: int) -> LiftingMap:
    """The map ``c -> lifting @ h(c)`` with its Jacobian, in the form that kernels/latent.py takes.

    Polynomial features become a table for the compiled code. Any other map becomes a Python
    function of c.

    Args:
        features: The feature map h.
        lifting: Shape (lifted, count).
        latent_dim: The length of c.
    """
    if isinstance(features, PolynomialFeatures):
        return _polynomial_lifting(features, lifting, latent_dim)
    if hasattr(features, "jacobian"):
        return lambda latent: _linearize_by_jacobian(features, features.jacobian, lifting, latent)
    return lambda latent: _linearize_by_differences(features, lifting, latent)


def _degrees(features: PolynomialFeatures) -> range:
    """The degrees of the monomials in ``features``."""
    lowest = features.degree if features.homogeneous else 2
    return range(lowest, features.degree + 1)


@lru_cache(maxsize=64)
def _monomials(latent_dim: int, degree: int) -> np.ndarray:
    """The indices of the coordinates that each monomial multiplies, shape (monomials, degree)."""
    return np.array(list(itertools.combinations_with_replacement(range(latent_dim), degree)))


@lru_cache(maxsize=64)
def _derivative_table(latent_dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the monomials of ``degree``, by those of one degree less.

    For a monomial m of ``degree - 1``, the derivative of ``m c_i`` in c_i is m times the power of
    c_i in ``m c_i``.

    Returns:
        The place of ``m c_i`` among the monomials of ``degree``, and that power. Both have a row
        for each m and a column for each i.
    """
    place_of = {tuple(m): place for place, m in enumerate(_monomials(latent_dim, degree).tolist())}
    lower_monomials = _monomials(latent_dim, degree - 1).tolist()
    coordinates = range(latent_dim)
    places = [[place_of[tuple(sorted([*m, i]))] for i in coordinates] for m in lower_monomials]
    powers = [[m.count(i) + 1 for i in coordinates] for m in lower_monomials]
    return np.array(places), np.array(powers)


def _polynomial_lifting(
    features: PolynomialFeatures, lifting: np.ndarray, latent_dim: int
) -> PolynomialLifting:
    """The Jacobian of ``lifting @ h(c)``, as a combination of monomials of one degree less.

    The kernel needs no more, since Euler's identity gives the value from the Jacobian.
    """
    factors, orders, slopes = [], [], []
    first_feature = 0
    for degree in _degrees(features):
        lower_monomials = _monomials(latent_dim, degree - 1)
        factors.append(np.pad(lower_monomials, ((0, 0), (0, features.degree - degree))))
        orders.append(np.full(len(lower_monomials), degree - 1))
        places, powers = _derivative_table(latent_dim, degree)
        jacobians = lifting.T[first_feature + places] * powers[..., None]
        slopes.append(jacobians.reshape(len(lower_monomials), -1))
        first_feature += len(_monomials(latent_dim, degree))
    return PolynomialLifting(
        factors=np.vstack(factors),
        orders=np.concatenate(orders),
        slopes=np.vstack(slopes),
        homogeneous=features.homogeneous,
    )


def _linearize_by_jacobian(
    features: FeatureMap,
    jacobian: Callable[[np.ndarray], np.ndarray],
    lifting: np.ndarray,
    latent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """``lifting @ h`` at the point ``latent``, and its derivatives (latent_dim, lifted).

    ``jacobian`` is the method of that name of the user's ``features``.
    """
    slopes = np.asarray(jacobian(latent[None].copy()))
    if slopes.shape != (1, lifting.shape[1], len(latent)):
        raise ValueError(
            "features.jacobian must map an array (n, latent_dim) to (n, count, latent_dim), "
            f"but it mapped shape {(1, len(latent))} to shape {slopes.shape}."
        )
    return lifting @ evaluate_features(features, latent[None])[0], (lifting @ slopes[0]).T


def _linearize_by_differences(
    features: FeatureMap, lifting: np.ndarray, latent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``lifting @ h`` at the point ``latent``, and its central differences (latent_dim, lifted)."""
    step = _DIFFERENCE_STEP * (np.linalg.norm(latent) or 1.0)
    shifts = step * np.eye(len(latent))
    points = np.vstack([latent, latent + shifts, latent - shifts])
    values = evaluate_features(features, points) @ lifting.T
    forward, backward = np.split(values[1:], 2)
    return values[0], (forward - backward) / (2 * step)
