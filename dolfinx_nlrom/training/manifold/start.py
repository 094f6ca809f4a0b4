"""A start for Algorithm 1 that is better than the paper's X = 0.

Suppose that the lifted coefficients of each sample were free, and not of the form ``X h(c)``. The
two steps of the algorithm would then be linear, and would decouple over the samples. Their fixed
point solves one square system for each sample: the latent coordinates satisfy the latent equation,
and the lifted coefficients minimise the residual. `unconstrained_solutions` finds these points,
and the start is the lifting that is fitted to them.

With the Galerkin equation, `settle` then moves that start to where the equation is well
conditioned.
"""

import numpy as np

from ...online.reduced_system import ReducedSystem, restrict_table, row_chunks
from ..tuning import ManifoldTuning
from .folding import manifold_of
from .lifting import ManifoldIterate, feature_values, largest_relative_norm
from .lifting_update import LiftingUpdate

# A sample counts as badly served if its misfit is at least this share of the largest.
_BADLY_SERVED_SHARE = 0.03
# Stands in for the size of a row of zeros, by which nothing may be divided.
_TINY = 1e-300


def unconstrained_solutions(
    system: ReducedSystem,
    thetas: np.ndarray,
    latent_dim: int,
    equation: str,
    tuning: ManifoldTuning,
) -> np.ndarray:
    """The coefficients (n, K) at which Algorithm 1 would end if the lifted ones were free.

    In a large basis, a dense solve for each sample would take longer than the training. So the
    worst samples are solved, a few at a time, until their span holds the lifted part of all the
    solutions. The others are solved in that span.

    Args:
        system: The reduced system on the whole basis, of size K.
        thetas: The thetas of the n samples.
        latent_dim: The number of latent coordinates.
        equation: The latent equation.
        tuning: Says which bases are large, and when a span holds the solutions.
    """
    galerkin_count = latent_dim if equation == "galerkin" else 0
    if system.size <= tuning.max_dense_start_size:
        return solve_densely(system, thetas, galerkin_count)

    span = _SolutionSpan(system, thetas, latent_dim, galerkin_count)
    watched = np.arange(0, len(thetas), len(thetas) // tuning.watched_samples + 1)
    misfits = np.sign(span.load_norms[watched])  # At first, all that have a load are equally bad.
    # A span of over a quarter of the lifted vectors is given up for the dense solves.
    while span.lifted_size < (system.size - latent_dim) // 4:
        span.add_solutions(_pick_badly_served(watched, misfits))
        _, misfits = span.solve(watched)
        if misfits.max() >= tuning.start_tol:
            continue
        # The watched samples are served, so from here on all samples are watched.
        watched = np.arange(len(thetas))
        coordinates, misfits = span.solve(watched)
        if misfits.max() >= tuning.start_tol:
            continue
        return coordinates @ span.basis.T
    return solve_densely(system, thetas, galerkin_count)


def _pick_badly_served(rows: np.ndarray, misfits: np.ndarray) -> list[int]:
    """Up to three of ``rows``: the worst, and the middle and the last of the badly served."""
    badly_served = rows[misfits >= _BADLY_SERVED_SHARE * misfits.max()]
    worst = rows[np.argmax(misfits)]
    return sorted({worst, badly_served[len(badly_served) // 2], badly_served[-1]})


class _SolutionSpan:
    """The span of the latent vectors, and of the lifted parts of some samples' solutions.

    The arguments are those of `unconstrained_solutions` and of `solve_densely`.

    Attributes:
        basis: An orthonormal basis of the span in the whole basis, with the latent vectors first.
        load_norms: The dual norm of each sample's load, shape (n,).
    """

    basis: np.ndarray

    def __init__(
        self, system: ReducedSystem, thetas: np.ndarray, latent_dim: int, galerkin_count: int
    ) -> None:
        self._system = system
        self._thetas = thetas
        self._latent_dim = latent_dim
        self._galerkin_count = galerkin_count
        self._lifted_parts = np.empty((0, system.size - latent_dim))
        # Each A_p U in orthonormal coordinates of the dual space, shape (terms, lifted, rows).
        self._images = system.operator_rows(system.residual_factor)[:, latent_dim:]

        self.load_norms = np.linalg.norm(system.sum_loads(system.residual_factor, thetas), axis=1)
        term_sizes = np.linalg.norm(self._images, axis=2).max(axis=1)
        self._gradient_scales = self.load_norms * (abs(thetas[:, : system.term_count]) @ term_sizes)
        self._gradient_scales[self._gradient_scales == 0] = 1

    @property
    def lifted_size(self) -> int:
        """How many solutions have been added."""
        return len(self._lifted_parts)

    def add_solutions(self, rows: list[int]) -> None:
        """Solve the samples ``rows`` in the whole basis, and widen the span to hold them."""
        system, latent_dim = self._system, self._latent_dim
        solutions = solve_densely(system, self._thetas[rows], self._galerkin_count)
        self._lifted_parts = np.vstack([self._lifted_parts, solutions[:, latent_dim:]])
        self.basis = np.eye(system.size, latent_dim + self.lifted_size)
        self.basis[latent_dim:, latent_dim:] = np.linalg.qr(self._lifted_parts.T)[0]
        self._span_system = system.restrict(self.basis)
        # U^T A_p^T M^-1 times each residual term of the span, shape (terms, columns, lifted).
        span_factor = restrict_table(system.residual_factor, system.term_count, self.basis)
        self._tested_terms = span_factor @ self._images.mT

    def solve(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the samples ``rows`` in the span, and return their coordinates and misfits.

        A misfit is the norm of ``U^T A^T M^-1 r``, which is the gradient of the squared residual
        in all the lifted directions, relative to the sizes of the load and of the operator. It is
        zero for a solution in the whole basis.
        """
        thetas = self._thetas[rows]
        coordinates = solve_densely(self._span_system, thetas, self._galerkin_count)
        by_term = self._span_system.residual_weights(thetas, coordinates) @ self._tested_terms
        gradients = np.einsum("np,pnk->nk", thetas[:, : self._system.term_count], by_term)
        return coordinates, np.linalg.norm(gradients, axis=1) / self._gradient_scales[rows]


def solve_densely(system: ReducedSystem, thetas: np.ndarray, galerkin_count: int) -> np.ndarray:
    """The coordinates (n, K) that solve a square system for each row of ``thetas``.

    The first ``galerkin_count`` basis vectors give Galerkin equations. The others give the normal
    equations of the least residual. If a matrix is singular, the samples that are solved with it
    get the solution of the linear model.
    """
    coordinates = np.empty((len(thetas), system.size))
    for rows in row_chunks(len(thetas), system.size * system.residual_factor.shape[1]):
        matrices, loads = _square_systems(system, thetas[rows], galerkin_count)
        # The two kinds of equation have different units, so each row is scaled to one.
        row_sizes = np.maximum(abs(matrices).max(axis=2, keepdims=True), _TINY)
        try:
            solutions = np.linalg.solve(matrices / row_sizes, loads[..., None] / row_sizes)
            coordinates[rows] = solutions[..., 0]
        except np.linalg.LinAlgError:
            coordinates[rows] = system.solve(thetas[rows])[0]
    return coordinates


def _square_systems(
    system: ReducedSystem, thetas: np.ndarray, galerkin_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices (n, K, K) and the right-hand sides (n, K) of `solve_densely`."""
    tested = system.galerkin[:, :galerkin_count]
    galerkin_matrices = system.sum_operator(tested, thetas).mT
    galerkin_loads = system.sum_loads(tested, thetas)

    images = system.sum_operator(system.residual_factor, thetas)
    normal_matrices = images[:, galerkin_count:] @ images.mT
    normal_loads = np.matvec(
        images[:, galerkin_count:], system.sum_loads(system.residual_factor, thetas)
    )

    matrices = np.concatenate([galerkin_matrices, normal_matrices], axis=1)
    return matrices, np.hstack([galerkin_loads, normal_loads])


def settle(
    update: LiftingUpdate, start: ManifoldIterate, tol: float, tuning: ManifoldTuning
) -> ManifoldIterate:
    """Move a fitted ``start`` to where the Galerkin equation is well conditioned.

    The samples hardly determine the manifold's slope across their own track. Where that slope
    makes the Jacobian nearly singular, a latent solve magnifies the small error of the fit, and
    Algorithm 1 wanders. The sweeps here solve for the latent coordinates with the lifted part
    frozen, which magnifies nothing.

    Returns:
        The sweep whose latent coordinates a true solve moves least. Sweeping stops as soon as
        that is at most twice ``tol``, relative to the norm of each solution.
    """
    system, features, thetas = update.system, update.settings.features, update.samples.thetas
    lifting, latent = start
    tested = system.galerkin[:, : start.latent_dim]
    latent_system = system.leading(start.latent_dim)
    iterates, movements = [], []
    for _ in range(tuning.settling_sweeps):
        h = feature_values(features, latent)
        lifting = update(latent, h, lifting)
        points, _ = manifold_of(system, features, lifting, "galerkin").solve(thetas, latent)
        iterates.append(ManifoldIterate(lifting, latent))
        movements.append(largest_relative_norm(points[:, : start.latent_dim] - latent, points))
        if movements[-1] <= 2 * tol:
            break
        # With U X h frozen, the Galerkin equation is linear: c gains (V^T A V)^-1 V^T r.
        tested_residuals = system.residual_weights(thetas, np.hstack([latent, lifting(h)])) @ tested
        inverses = np.linalg.inv(latent_system.sum_operator(latent_system.galerkin, thetas))
        latent = latent + np.vecmat(tested_residuals, inverses)
    return iterates[movements.index(min(movements))]
