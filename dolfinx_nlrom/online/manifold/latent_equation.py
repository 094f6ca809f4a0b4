"""The manifold of a reduced system, and the latent equation on it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...kernels import latent
from ...kernels.latent import LiftingMap, PolynomialLifting
from ..reduced_system import ReducedSystem
from .features import FeatureMap, PolynomialFeatures, kernel_form

EQUATIONS = ("galerkin", "least_residual")


@dataclass(frozen=True, eq=False)
class Manifold:
    """The points ``z = (c, lifting @ features(c))`` in the basis of ``system``.

    The basis is the latent space followed by the range of the paper's ``U X``, so its size K is
    at most ``latent_dim`` plus the number of features, whatever the lifting dimension.

    Attributes:
        system: The reduced system.
        features: The feature map.
        lifting: Shape (K - latent_dim, features). It has no rows in a linear model.
        equation: One of `EQUATIONS`.
        guard: The residual, relative to the load, above which an answer is suspect.
        anchors: Training samples to start from, or None. Each row has the thetas of the system
            and then the latent coordinates. The Galerkin equation has several roots, and these
            lead to the one that was trained.
    """

    system: ReducedSystem
    features: FeatureMap
    lifting: np.ndarray
    equation: str
    guard: float = math.inf
    newton_starts: np.ndarray | None = None

    @cached_property
    def latent_dim(self) -> int:
        """The number of latent coordinates."""
        return self.system.size - len(self.lifting)

    @cached_property
    def is_linear(self) -> bool:
        """Whether its equation is the system's own linear one."""
        return not len(self.lifting) and self.equation == self.system.latent_equation()

    @cached_property
    def _kernel(self) -> tuple[LiftingMap, np.ndarray, np.ndarray]:
        n = self.latent_dim
        tested = np.ascontiguousarray(self.system.galerkin[:, :n])
        if not len(self.lifting):
            none = np.zeros((0, 1), dtype=np.int64)
            return (
                PolynomialLifting(none, none[:, 0], np.zeros((0, 0)), False),
                tested,
                np.empty((0, n)),
            )
        return kernel_form(self.features, self.lifting, n), tested, np.empty((0, n))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_kernel"}

    def solve(
        self, thetas: np.ndarray, starts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The manifold points (n, K) for ``thetas``, and whether each solve converged."""
        system = self.system
        if self.is_linear:
            return system.solve(thetas)
        features, tested, no_starts = self._kernel
        if starts is None and system.least_squares:  # Its Galerkin solution may not exist.
            starts = system.solve(thetas)[0][:, : self.latent_dim]
        trusted = starts is not None
        if not trusted and self.newton_starts is not None:
            starts = self._nearest(thetas, self.newton_starts)
        run = latent.solve_manifold if callable(features) else latent.solve_manifold_compiled
        return run(
            features,
            system.galerkin,
            system.residual_factor,
            tested,
            self.equation == "least_residual",
            self.guard,
            system.term_count,
            thetas,
            no_starts if starts is None else np.ascontiguousarray(starts),
            trusted,
        )

    def _nearest(self, thetas: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        known, latent = anchors[:, : -self.latent_dim], anchors[:, -self.latent_dim :]
        weights = np.maximum(abs(known).max(axis=0), 1e-100) ** -2
        distances = known**2 @ weights - 2 * (thetas[:, : len(weights)] * weights) @ known.T
        return latent[distances.argmin(axis=1)]

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        """The derivatives of z at the latent ``coordinates``, shape (n, latent_dim, K)."""
        features, n = self._kernel[0], self.latent_dim
        run = latent.lifting_jacobians if callable(features) else latent.lifting_jacobians_compiled
        slopes = run(features, np.ascontiguousarray(coordinates), self.system.size)
        return np.concatenate([np.broadcast_to(np.eye(n), (len(slopes), n, n)), slopes], axis=2)


def linear_manifold(system: ReducedSystem, equation: str = "galerkin") -> Manifold:
    """The manifold that is the whole space of ``system``."""
    return Manifold(
        system, PolynomialFeatures(), np.empty((0, 0)), system.latent_equation(equation)
    )
