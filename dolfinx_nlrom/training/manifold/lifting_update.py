"""The lifting update: the best X for fixed latent coordinates."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ...online.manifold.features import FeatureMap
from ...online.reduced_system import ReducedSystem
from .lifting import Lifting, whiten


class LiftingUpdate:
    """Minimises ``sum_k w_k |r_k|^2 + regularization |X|^2`` by matrix-free CG.

    The normal operator is ``Z -> sum_ij S_ij Z H_ij``, where ``H_ij`` sums
    ``w theta_i theta_j h h^T`` over the samples once. The features are whitened, and the mean
    of the paper's ``E`` preconditions the other side.

    Args:
        system: The reduced system on the whole basis.
        latent_dim: The number of latent coordinates.
        thetas: The samples' coefficients, shape (n, ...).
        weights: Their weights, shape (n,).
        regularization: The Tikhonov weight.
    """

    def __init__(
        self,
        system: ReducedSystem,
        latent_dim: int,
        thetas: np.ndarray,
        weights: np.ndarray,
        regularization: float,
    ) -> None:
        self.system, self.thetas, self.weights = system, thetas, weights
        self.regularization = regularization
        self.images = system.operator_rows(system.residual_factor)[:, latent_dim:]
        first, second = np.triu_indices(system.term_count)
        blocks = [self.images[i] @ self.images[j].T for i, j in zip(first, second)]
        self.blocks = np.array([S + S.T if i != j else S for S, i, j in zip(blocks, first, second)])
        self.products = (weights[:, None] * thetas[:, first] * thetas[:, second]).T
        # A sample counts in the whitening as much as it does in the normal operator.
        stiffness = np.maximum(np.einsum("pii->p", self.blocks) @ self.products, 0)
        self.importance = stiffness / stiffness.sum()
        mean = np.tensordot(self.products.sum(axis=1), self.blocks, 1)
        spectrum, self.modes = np.linalg.eigh(mean)
        self.spectrum = np.maximum(spectrum, 1e-15 * spectrum[-1])

    def __call__(
        self,
        features: FeatureMap,
        latent: np.ndarray,
        values: np.ndarray,
        lifting: Lifting,
        cutoff: float,
        rtol: float,
    ) -> Lifting:
        """The new lifting, by CG from ``lifting`` until its residual falls by ``rtol``."""
        right = whiten(features, latent, values, self.importance, cutoff, not self.regularization)
        white = values @ right.T
        weighted = white.T * self.importance
        left = np.linalg.solve(weighted @ white, weighted @ lifting(values)).T
        if not left.size:
            return Lifting(left, right)
        penalty = self.regularization * np.sum(right**2, axis=1)
        # The right-hand side is summed from residuals, and not from the paper's d and E, whose
        # difference would cancel.
        generators = self.system.residual_weights(self.thetas, np.hstack([latent, white @ left.T]))
        descent = -left * penalty
        for p, image in enumerate(self.images):
            tests = white * (self.weights * self.thetas[:, p])[:, None]
            descent += image @ (tests.T @ generators @ self.system.residual_factor).T
        moments = np.array([(white.T * product) @ white for product in self.products])
        diagonal = self.spectrum[:, None] + penalty

        def normal(x: np.ndarray) -> np.ndarray:
            Z = x.reshape(left.shape)
            return ((self.blocks @ (Z @ moments)).sum(axis=0) + Z * penalty).ravel()

        def precondition(x: np.ndarray) -> np.ndarray:
            return (self.modes @ (self.modes.T @ x.reshape(left.shape) / diagonal)).ravel()

        shape = (left.size, left.size)
        # Every CG iterate lowers the objective, so one that is cut short is still progress.
        step, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            descent.ravel(),
            M=LinearOperator(shape, precondition, dtype=float),
            rtol=rtol,
            maxiter=500,
        )
        return Lifting(left + step.reshape(left.shape), right)
