"""Both ends of a spectrum, enclosed by Lanczos steps from a random start.

Let H be self-adjoint in M. The steps give blocks V_i of unit norm, and a tridiagonal T, with

    H V_i = b_(i-1) V_(i-1) + a_i V_i + b_i V_(i+1) + F_i,

where F_i is whatever rounding and solvers leave. Let l be an eigenvalue outside the spectrum of T,
and g_i the part of V_i along its eigenvector. With R = (l - T)^-1, after k steps

    |g_1| <= b_k |R_1k| + sum over i of |F_i| |R_1i|.

The right side falls as l moves away. But a random V_1 has |g_1| above a known level, except with
the chance `RISK`. So no eigenvalue lies where the right side is below that level. The argument
needs no orthogonality. Without the errors it is that of van Dorsselaer, Hochstenbach and van der
Vorst (2000).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaincinv

from ..discrete.parallel import global_sum
from .inner_product import InnerProduct
from .inverse import MeasuredInverse

# The chance that one end of one spectrum is wrong.
RISK = 1e-15
# An end is tried at these distances from the last Ritz value, in units of the spectrum's size.
_DISTANCES = np.geomspace(1e-3, 1e3, 150)


class LanczosStart(NamedTuple):
    """A ``block`` (n, m) of unit norm, and the ``level`` of its part along any eigenvector."""

    block: np.ndarray
    level: float


def random_start(product: InnerProduct, freedom: int, seed: int) -> LanczosStart:
    """M^-1 S^1/2 G for normal G and a diagonal S >= M. Collective.

    Its part along a unit vector has at least the variance one in each of ``freedom`` directions.
    More of these raise the level. A complex column counts twice, since eigenvectors come in pairs.
    """
    noise = product.dofs.normal_noise(freedom // product.dofs.space.rows_per_dof, seed)
    right = np.sqrt(product.majorant(product.matrix))[:, None] * noise
    block, defects = MeasuredInverse(product, product.matrix, product.solver).solve(right)
    size = np.linalg.norm(product.norms(block))
    quantile = np.sqrt(2 * gammaincinv(freedom / 2, RISK))
    level = (quantile - np.linalg.norm(defects)) / size * (1 - 4 * product.distortion)
    return LanczosStart(np.asfortranarray(block / size), float(level - product.storage_share))


class ErrorWeights(NamedTuple):
    """For an eigenvalue l, error j counts ``factors[j] * |l| ** powers[j]`` times."""

    factors: list[float]
    powers: list[float]

    def at(self, values: np.ndarray) -> np.ndarray:
        """Shape (len(values), j)."""
        return self.factors * values[:, None] ** np.array(self.powers)


class SpectrumEnd(NamedTuple):
    """A ``value`` beyond the spectrum, which may be infinite, and whether the errors are so
    ``noisy`` that further steps would not bring it near."""

    value: float
    is_noisy: bool


class Lanczos:
    """The steps for one operator, which the caller applies to ``block``. `step` is collective.

    Attributes:
        block: The next V.
        image: M times that.
        ritz: The least and the largest Ritz value, which lie inside the spectrum.
    """

    def __init__(self, product: InnerProduct, first: LanczosStart) -> None:
        self.product, self.block, self._level = product, first.block, first.level
        self.image, self._previous = product.matrix @ self.block, 0 * self.block
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        self._errors: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._diagonal)

    def step(self, found: np.ndarray, errors: np.ndarray) -> None:
        """Take H ``block``, ``found`` with some ``errors`` (j, m) in each column, whose weights
        are given later."""
        product, before = self.product, self._beside[-1] if self._beside else 0.0
        own = float(global_sum(product.comm, np.einsum("ij,ij->", found, self.image)))
        rest = found - own * self.block - before * self._previous
        image = product.matrix @ rest
        size = float(np.sqrt(abs(global_sum(product.comm, np.einsum("ij,ij->", rest, image)))))
        rounding = 4 * product.storage_share * (abs(own) + before + size)
        self._errors.append(np.append(np.linalg.norm(errors, axis=1), rounding))
        self._diagonal.append(own)
        self._beside.append(size)
        self._previous, self.block, self.image = self.block, rest / (size or 1), image / (size or 1)
        self._values, self._vectors = eigh_tridiagonal(self._diagonal, self._beside[:-1])
        self.ritz_range = self._values[[0, -1]]

    def _sides(self, places: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two terms of the right side at ``places``, over the level."""
        first_row = abs(self._vectors[0] / (places[:, None] - self._values) @ self._vectors.T)
        errors = np.array(self._errors)
        noise = np.sum(first_row * (weights @ errors[:, :-1].T + errors[:, -1]), axis=1)
        level = max(self._level, 1e-300)
        return self._beside[-1] * first_row[:, -1] / level, noise / level

    def proved_end(self, side: int, weights: ErrorWeights, least: float = 0.0) -> SpectrumEnd:
        """The lower end for the ``side`` 0, and the upper one for 1. A spectrum that is smaller
        than ``least`` need not be resolved."""
        unit = max(abs(self.ritz_range).max(), self._beside[-1], least, 1e-150)
        places = self.ritz_range[side] + (2 * side - 1) * unit * _DISTANCES
        with np.errstate(all="ignore"):
            own, noise = self._sides(places, weights.at(abs(places)))
        passed = own + noise < 1
        value = places[passed.argmax()] if passed.any() else (2 * side - 1) * np.inf
        return SpectrumEnd(float(value), not noise[np.searchsorted(_DISTANCES, 0.1)] < 0.5)
