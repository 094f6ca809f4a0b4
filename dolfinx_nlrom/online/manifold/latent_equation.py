"""The manifold of a reduced system, and the equation for a point on it.

The paper's manifold (14) is ``u = V c + U X h(c)``. At given parameter values, the latent
coordinates c solve one of two equations for the residual ``r = f - A u``:

    "galerkin"          V^T r = 0, which is the paper's (15), by Newton's method
    "least_residual"    the dual norm of r is least, by the Gauss-Newton method

Both can have several solutions. This file chooses where the iteration starts, and
kernels/latent.py runs it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...kernels import latent as latent_kernel
from ...kernels.latent import LiftingMap, PolynomialLifting
from ..reduced_system import ReducedSystem
from .features import FeatureMap, PolynomialFeatures, kernel_form

EQUATIONS = ("galerkin", "least_residual")

# The size of a theta that is zero at every Newton start. Its inverse square is still finite.
_TINY_THETA = 1e-100


class _LatentKernelInputs(NamedTuple):
    """What the kernel needs of a manifold besides its system.

    Attributes:
        lifting_map: The map from c to the other coordinates, with its Jacobian.
        latent_galerkin: The residual terms tested on the latent space, (columns, latent_dim).
        no_starts: An array of no rows, which tells the kernel to find its own starts.
    """

    lifting_map: LiftingMap
    latent_galerkin: np.ndarray
    no_starts: np.ndarray


@dataclass(frozen=True, eq=False)
class Manifold:
    """The points ``z = (c, lifting @ features(c))`` in the basis of ``system``.

    The basis is the latent space followed by the range of the paper's ``U X``, so its size K is
    at most ``latent_dim`` plus the number of features, whatever the lifting dimension.

    Attributes:
        system: The reduced system on that basis.
        features: The feature map.
        lifting: The paper's X in that basis, shape (K - latent_dim, features). It has no rows in
            a linear model.
        equation: The latent equation, which is one of `EQUATIONS`.
        guard: An answer is suspect if the dual norm of its residual is above this share of the
            load's. The equation is then solved again from other starts.
        newton_starts: Training samples to start from, or None. Each row has the thetas of the
            system and then the latent coordinates. The Galerkin equation has several roots, and
            these lead to the one that was trained.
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
        """Whether the latent equation is the linear one that the system solves by itself."""
        return not len(self.lifting) and self.equation == self.system.latent_equation()

    def solve(
        self, thetas: np.ndarray, starts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the latent equation for each of the n rows of ``thetas``.

        Args:
            thetas: The thetas of the system.
            starts: Guesses of the latent coordinates, shape (n, latent_dim). A solution from these
                is accepted if it passes the guard. One from the nearest of ``newton_starts``, which
                is the default, is first compared with one from another start.

        Returns:
            The points z, shape (n, K), and whether each solve converged, shape (n,).
        """
        system = self.system
        if self.is_linear:
            return system.solve(thetas)
        if starts is None and system.least_squares:
            # The kernel would start from a Galerkin solution, which such a system may not have.
            starts = system.solve(thetas)[0][:, : self.latent_dim]
        are_starts_trusted = starts is not None
        if starts is None and self.newton_starts is not None:
            starts = self._nearest_starts(thetas, self.newton_starts)

        lifting_map, latent_galerkin, no_starts = self._kernel_inputs
        is_compiled = isinstance(lifting_map, PolynomialLifting)
        solve = (
            latent_kernel.solve_manifold_compiled if is_compiled else latent_kernel.solve_manifold
        )
        return solve(
            lifting_map,
            system.galerkin,
            system.residual_factor,
            latent_galerkin,
            self.equation == "least_residual",
            self.guard,
            system.term_count,
            thetas,
            no_starts if starts is None else np.ascontiguousarray(starts),
            are_starts_trusted,
        )

    def tangents(self, coordinates: np.ndarray) -> np.ndarray:
        """The derivatives dz / dc, shape (n, latent_dim, K), at the n latent ``coordinates``."""
        lifting_map = self._kernel_inputs.lifting_map
        if isinstance(lifting_map, PolynomialLifting):
            differentiate = latent_kernel.lifting_jacobians_compiled
        else:
            differentiate = latent_kernel.lifting_jacobians
        jacobians = differentiate(lifting_map, np.ascontiguousarray(coordinates), self.system.size)
        identity = np.eye(self.latent_dim)
        identities = np.broadcast_to(identity, (len(jacobians), *identity.shape))
        return np.concatenate([identities, jacobians], axis=2)

    def _nearest_starts(self, thetas: np.ndarray, newton_starts: np.ndarray) -> np.ndarray:
        """The latent coordinates of the Newton start whose thetas are nearest to each row's.

        Each theta is measured against its largest size among the starts.
        """
        start_thetas = newton_starts[:, : -self.latent_dim]
        start_latent = newton_starts[:, -self.latent_dim :]
        weights = np.maximum(abs(start_thetas).max(axis=0), _TINY_THETA) ** -2
        # The squared distances, less the square of the query, which is the same for all starts.
        weighted_thetas = thetas[:, : len(weights)] * weights
        distances = start_thetas**2 @ weights - 2 * weighted_thetas @ start_thetas.T
        return start_latent[distances.argmin(axis=1)]

    @cached_property
    def _kernel_inputs(self) -> _LatentKernelInputs:
        """The kernel's tables, which are made on first use."""
        lifting_map: LiftingMap
        if len(self.lifting):
            lifting_map = kernel_form(self.features, self.lifting, self.latent_dim)
        else:  # A linear space with the other equation: a polynomial without any monomial.
            lifting_map = PolynomialLifting(
                factors=np.zeros((0, 1), dtype=np.int64),
                orders=np.zeros(0, dtype=np.int64),
                slopes=np.zeros((0, 0)),
                homogeneous=False,
            )
        return _LatentKernelInputs(
            lifting_map=lifting_map,
            latent_galerkin=np.ascontiguousarray(self.system.galerkin[:, : self.latent_dim]),
            no_starts=np.empty((0, self.latent_dim)),
        )

    def __getstate__(self) -> dict[str, object]:
        # The kernel's inputs may hold a local function, which cannot be pickled.
        return {name: value for name, value in self.__dict__.items() if name != "_kernel_inputs"}


def linear_manifold(system: ReducedSystem, equation: str = "galerkin") -> Manifold:
    """The manifold that is the whole space of ``system``, which makes it a linear model."""
    return Manifold(
        system=system,
        features=PolynomialFeatures(),
        lifting=np.empty((0, 0)),
        equation=system.latent_equation(equation),
    )
