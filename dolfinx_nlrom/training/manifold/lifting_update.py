"""Step 2 of the paper's Algorithm 1: the best lifting X for fixed latent coordinates.

The residual ``r_k = f_k - A_k (V c_k + U X h_k)`` of sample k is linear in X. So the minimiser of
``sum_k w_k |r_k|^2`` (22) solves the normal equations (33),

    sum_k w_k E_k X h_k h_k^T = sum_k w_k d_k h_k^T,

where ``E_k = sum_ij theta_i(mu_k) theta_j(mu_k) S_ij`` (29), ``S_ij = U^T A_i^T M^-1 A_j U`` (28),
and ``d_k = U^T A_k^T M^-1 (f_k - A_k V c_k)``. As in the paper, conjugate gradients solve them
without the Kronecker matrix (32). We arrange the work differently:

- The sum over the samples is taken once, and not in each step of CG. The left-hand side is
  ``sum_ij S_ij X H_ij``, with the moments ``H_ij = sum_k w_k theta_i theta_j h_k h_k^T``.
- The features are whitened, which preconditions the side of H. The mean of E preconditions the
  side of S.
- CG solves for a correction to the present X. Its right-hand side is summed from the present
  residuals, since the difference of the terms in d and in E would cancel.

The shapes have the letters of lifting.py.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...online.manifold.features import FeatureMap
from ...online.reduced_system import ReducedSystem
from .lifting import Lifting, whitening_map

# Eigenvalues of the mean of E below this share of the largest are rounding. They are raised to it,
# so that the preconditioner is positive definite.
_EIGENVALUE_ROUNDING = 1e-15


class WeightedSamples(NamedTuple):
    """The paper's quadrature over the parameters.

    Attributes:
        thetas: The thetas of each sample, shape (n, terms + loads or more).
        weights: The weight w_k of each sample's squared residual, shape (n,).
    """

    thetas: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, kw_only=True)
class UpdateSettings:
    """The choices for a `LiftingUpdate`.

    Attributes:
        features: The feature map h.
        feature_cutoff: A combination of features is dropped if its singular value over the
            samples is at most this share of the largest.
        cg_rtol: CG stops when the residual of the normal equations has fallen by this factor.
        max_cg_iterations: CG stops after this many steps. Each step lowers the objective, so an
            update that is cut short is still progress.
        regularization: The weight of the squared Frobenius norm of X in the objective.
    """

    features: FeatureMap
    feature_cutoff: float
    cg_rtol: float
    max_cg_iterations: int
    regularization: float = 0.0


class LiftingUpdate:
    """Minimises ``sum_k w_k |r_k|^2 + regularization |X|^2`` over X, each time that it is called.

    The constructor computes all that does not depend on the latent coordinates.

    Args:
        system: The reduced system on the whole basis, V followed by U.
        latent_dim: The number of columns of V.
        samples: The samples and their weights.
        settings: The feature map, the penalty and the tolerances.
    """

    def __init__(
        self,
        system: ReducedSystem,
        latent_dim: int,
        samples: WeightedSamples,
        settings: UpdateSettings,
    ) -> None:
        self.system = system
        self.samples = samples
        self.settings = settings
        thetas, weights = samples

        # Each A_i U in orthonormal coordinates of the dual space, shape (terms, lifted, rows).
        self._images = system.operator_rows(system.residual_factor)[:, latent_dim:]
        # H_ij is H_ji, so one entry serves each pair i <= j of terms.
        i, j = np.triu_indices(system.term_count)
        pairs = zip(i.tolist(), j.tolist())
        self._pair_blocks = np.array([self._pair_block(*pair) for pair in pairs])
        self._pair_weights = (weights[:, None] * thetas[:, i] * thetas[:, j]).T

        # A sample counts in the whitening as much as in the normal equations: as w_k trace(E_k).
        traces = np.maximum(np.einsum("pii->p", self._pair_blocks) @ self._pair_weights, 0)
        self._whitening_weights = traces / traces.sum()

        mean_E = np.tensordot(self._pair_weights.sum(axis=1), self._pair_blocks, 1)
        eigenvalues, self._eigenvectors = np.linalg.eigh(mean_E)
        self._eigenvalues = np.maximum(eigenvalues, _EIGENVALUE_ROUNDING * eigenvalues[-1])

    def _pair_block(self, i: int, j: int) -> np.ndarray:
        """The matrix that multiplies H_ij for i <= j: S_ii, or else S_ij + S_ji."""
        S = self._images[i] @ self._images[j].T
        return S if i == j else S + S.T

    def __call__(self, latent: np.ndarray, h: np.ndarray, lifting: Lifting) -> Lifting:
        """The new lifting.

        Args:
            latent: The samples' latent coordinates, shape (n, latent_dim).
            h: Their features, shape (n, count).
            lifting: The present lifting, from which CG starts.
        """
        settings = self.settings
        right = whitening_map(
            settings.features,
            latent,
            h,
            self._whitening_weights,
            cutoff=settings.feature_cutoff,
            is_regularized=settings.regularization > 0,
        )
        whitened = h @ right.T

        # The present lifting, written for these whitened features.
        weighted = whitened.T * self._whitening_weights
        left = np.linalg.solve(weighted @ whitened, weighted @ lifting(h)).T
        if not left.size:
            return Lifting(left, right)

        # With a penalty the rows of `right` are orthogonal, so each column of `left` has its own.
        penalties = settings.regularization * np.sum(right**2, axis=1)
        right_hand_side = self._right_hand_side(latent, whitened, left, penalties)
        correction = self._solve_normal_equations(whitened, penalties, right_hand_side)
        return Lifting(left + correction, right)

    def _right_hand_side(
        self, latent: np.ndarray, whitened: np.ndarray, left: np.ndarray, penalties: np.ndarray
    ) -> np.ndarray:
        """Minus half the gradient of the objective at ``left``, shape (lifted, r).

        It is ``sum_k w_k U^T A_k^T M^-1 r_k (R h_k)^T``, less the part of the penalty.
        """
        thetas, weights = self.samples
        coefficients = np.hstack([latent, whitened @ left.T])
        residual_weights = self.system.residual_weights(thetas, coefficients)
        descent = -left * penalties
        for term, image in enumerate(self._images):
            weighted = whitened * (weights * thetas[:, term])[:, None]
            descent += image @ (weighted.T @ residual_weights @ self.system.residual_factor).T
        return descent

    def _solve_normal_equations(
        self, whitened: np.ndarray, penalties: np.ndarray, right_hand_side: np.ndarray
    ) -> np.ndarray:
        """The Z (lifted, r) with ``sum_ij S_ij Z H_ij + Z penalties = right_hand_side``, by CG."""
        shape, unknowns = right_hand_side.shape, right_hand_side.size
        moments = np.array([(whitened.T * weights) @ whitened for weights in self._pair_weights])
        diagonal = self._eigenvalues[:, None] + penalties

        def apply_operator(vector: np.ndarray) -> np.ndarray:
            Z = vector.reshape(shape)
            return ((self._pair_blocks @ (Z @ moments)).sum(axis=0) + Z * penalties).ravel()

        def precondition(vector: np.ndarray) -> np.ndarray:
            in_eigenbasis = self._eigenvectors.T @ vector.reshape(shape)
            return (self._eigenvectors @ (in_eigenbasis / diagonal)).ravel()

        solution, _ = cg(
            LinearOperator((unknowns, unknowns), apply_operator, dtype=float),
            right_hand_side.ravel(),
            M=LinearOperator((unknowns, unknowns), precondition, dtype=float),
            rtol=self.settings.cg_rtol,
            maxiter=self.settings.max_cg_iterations,
        )
        return solution.reshape(shape)
