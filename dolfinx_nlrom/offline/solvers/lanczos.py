"""Both ends of a spectrum, enclosed by Lanczos steps from a random start.

Let H be self-adjoint in M. The steps give blocks V_i of unit norm, and a tridiagonal T, with

    H V_i = b_(i-1) V_(i-1) + a_i V_i + b_i V_(i+1) + F_i,

where F_i is whatever rounding and solvers leave. A block (n, m) counts as one long vector: H acts
on each column, and the squared norm is the sum over the columns. Let l be an eigenvalue outside the
spectrum of T, and g_i the part of V_i along its eigenvector. With R = (l - T)^-1, after k steps

    |g_1| <= b_k |R_1k| + sum over i of |F_i| |R_1i|.

The right side falls as l moves away. But a random V_1 has |g_1| above a known level, except with
the chance `RISK`. So no eigenvalue lies where the right side is below that level. The argument
needs no orthogonality. Without the errors it is that of van Dorsselaer, Hochstenbach and van der
Vorst (2000).

The caller applies H, so that several runs can share their solves:

    run = Lanczos(product, random_start(product, freedom, seed))
    run.step(H @ run.block, errors)          # as often as needed
    upper = run.proved_end(UPPER, weights).value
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
# The two ends of a spectrum, which are also the positions in `Lanczos.ritz_range`.
LOWER = 0
UPPER = 1

# An end is tried at these distances from the last Ritz value, in units of the spectrum's size.
_DISTANCES = np.geomspace(1e-3, 1e3, 150)
# A run is noisy if, at this one of the distances, the errors alone take this share of the level.
_NOISE_POSITION = int(np.searchsorted(_DISTANCES, 0.1))
_NOISE_SHARE = 0.5


class LanczosStart(NamedTuple):
    """The first block V_1 of a run.

    Attributes:
        block: Shape (n, m), with unit norm.
        level: The part of the block along a given eigenvector is at least this, but for `RISK`.
    """

    block: np.ndarray
    level: float


def random_start(product: InnerProduct, freedom: int, seed: int) -> LanczosStart:
    """Return M^-1 S^1/2 G, normalised, for a standard normal G and a diagonal S >= M. Collective.

    Before it is normalised, its part along a unit vector has at least the variance one in each of
    ``freedom`` directions. So the square of that part is above a quantile of the chi-squared
    distribution. More directions raise the level, and each costs a column. A complex column counts
    twice, since eigenvectors come in pairs.
    """
    columns = freedom // product.dofs.space.rows_per_dof
    noise = product.dofs.normal_noise(columns, seed)
    loads = np.sqrt(product.majorant(product.matrix))[:, None] * noise
    block, defects = MeasuredInverse(product, product.matrix, product.solver).solve(loads)
    norm = np.linalg.norm(product.norms(block))
    quantile = np.sqrt(2 * gammaincinv(freedom / 2, RISK))
    # The level is lowered for the error of the solve, and for the rounding of norm and block.
    level = (quantile - np.linalg.norm(defects)) / norm * (1 - 4 * product.distortion)
    return LanczosStart(np.asfortranarray(block / norm), float(level - product.storage_share))


class ErrorWeights(NamedTuple):
    """How the errors that `Lanczos.step` was given add up to F.

    If H is a product of operators, the error of an early one is magnified by the later ones, whose
    norms can depend on the eigenvalue that is sought. For an eigenvalue l, error j counts
    ``factors[j] * |l| ** powers[j]`` times.
    """

    factors: list[float]
    powers: list[float]

    def at(self, magnitudes: np.ndarray) -> np.ndarray:
        """Return the weights (p, j) of the j errors, for p ``magnitudes`` |l|."""
        return self.factors * magnitudes[:, None] ** np.array(self.powers)


class SpectrumEnd(NamedTuple):
    """A proved end of a spectrum.

    Attributes:
        value: No eigenvalue lies beyond it. It is infinite if nothing is proved yet.
        is_noisy: Whether the errors are so large that further steps would not bring it near.
    """

    value: float
    is_noisy: bool


class Lanczos:
    """The Lanczos steps for one operator H, which the caller applies. Its length counts them.

    The construction and `step` are collective.

    Attributes:
        block: The V to which H is to be applied next, shape (n, m).
        image: M times ``block``.
        ritz_range: The least and the largest eigenvalue of T, after the first step. They lie
            inside the spectrum of H, up to the errors.
    """

    def __init__(self, product: InnerProduct, start: LanczosStart) -> None:
        self.product = product
        self.block = start.block
        self.image = product.matrix @ self.block
        self._level = start.level
        self._previous_block = np.zeros_like(self.block)
        self._diagonal: list[float] = []  # The a_i.
        self._off_diagonal: list[float] = []  # The b_i.
        # For each step, the norms of the caller's errors, and last that of the rounding here.
        self._errors: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._diagonal)

    def step(self, applied: np.ndarray, errors: np.ndarray) -> None:
        """Make one step, and advance ``block``.

        Args:
            applied: H times ``block`` as it was computed, shape (n, m).
            errors: Bounds (j, m) on j kinds of error in each of its columns. `proved_end` takes
                their weights.
        """
        product = self.product
        previous_b = self._off_diagonal[-1] if self._off_diagonal else 0.0
        a = self._dot(applied, self.image)
        remainder = applied - a * self.block - previous_b * self._previous_block
        image = product.matrix @ remainder
        b = float(np.sqrt(abs(self._dot(remainder, image))))
        rounding = 4 * product.storage_share * (abs(a) + previous_b + b)

        self._diagonal.append(a)
        self._off_diagonal.append(b)
        self._errors.append(np.append(np.linalg.norm(errors, axis=1), rounding))
        self._previous_block = self.block
        self.block = remainder / (b or 1)
        self.image = image / (b or 1)
        self._ritz_values, self._ritz_vectors = eigh_tridiagonal(
            self._diagonal, self._off_diagonal[:-1]
        )
        self.ritz_range = self._ritz_values[[0, -1]]

    def _dot(self, left: np.ndarray, right: np.ndarray) -> float:
        return float(global_sum(self.product.comm, np.einsum("ij,ij->", left, right)))

    def proved_end(self, side: int, weights: ErrorWeights, least: float = 0.0) -> SpectrumEnd:
        """Return the nearest trial value beyond which the steps so far exclude any eigenvalue.

        Args:
            side: `LOWER` or `UPPER`.
            weights: Those of the errors that `step` was given.
            least: A spectrum that is smaller than this need not be resolved.
        """
        outward = 1 if side == UPPER else -1
        spectrum_size = max(abs(self.ritz_range).max(), self._off_diagonal[-1], least, 1e-150)
        trials = self.ritz_range[side] + outward * spectrum_size * _DISTANCES
        with np.errstate(all="ignore"):
            truncation, noise = self._shares_of_level(trials, weights)
        is_excluded = truncation + noise < 1
        value = trials[is_excluded.argmax()] if is_excluded.any() else outward * np.inf
        return SpectrumEnd(float(value), is_noisy=not noise[_NOISE_POSITION] < _NOISE_SHARE)

    def _shares_of_level(
        self, trials: np.ndarray, weights: ErrorWeights
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return b_k |R_1k| and the sum of |F_i| |R_1i|, over the level, at p ``trials`` of l."""
        vectors = self._ritz_vectors
        first_row_of_R = abs(vectors[0] / (trials[:, None] - self._ritz_values) @ vectors.T)
        errors = np.array(self._errors)
        norms_of_F = weights.at(abs(trials)) @ errors[:, :-1].T + errors[:, -1]  # Shape (p, k).
        truncation = self._off_diagonal[-1] * first_row_of_R[:, -1]
        noise = np.sum(first_row_of_R * norms_of_F, axis=1)
        level = max(self._level, 1e-300)
        return truncation / level, noise / level
