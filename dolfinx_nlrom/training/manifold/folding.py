"""From a lifting to the small model that answers queries.

The manifold ``V c + U X h(c)`` lies in the span of V and of ``U X``. That span has the dimension
K = latent_dim + rank(X), which is often far below the lifting dimension. To fold a lifting is to
restrict the problem to an orthonormal basis of the span. After that, the cost of a latent solve
depends neither on the mesh nor on the lifting dimension.
"""

import numpy as np

from ...online.history import History
from ...online.manifold.features import FeatureMap
from ...online.manifold.latent_equation import Manifold, linear_manifold
from ...online.manifold.manifold_surrogate import ManifoldSurrogate
from ...online.reduced_problem import ReducedProblem, restrict
from ...online.reduced_system import ReducedSystem
from ..tuning import ManifoldTuning
from .lifting import Lifting, ManifoldIterate

# Added to the guard, so that rounding is not suspect where training left no residual at all.
_GUARD_ROUNDING = 1e-12


def fold(lifting: Lifting, latent_dim: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the manifold's span, and the lifting in that basis.

    Returns:
        The basis, shape (lifting_dim, K), whose first ``latent_dim`` vectors are the latent ones.
        And the matrix (K - latent_dim, count) that maps features to coefficients of the others.
    """
    lifted, rank = lifting.left.shape
    if rank >= lifted:
        return np.eye(latent_dim + lifted), lifting.matrix
    orthonormal, triangle = np.linalg.qr(lifting.left)
    embedding = np.eye(latent_dim + lifted, latent_dim + rank)
    embedding[latent_dim:, latent_dim:] = orthonormal
    return embedding, triangle @ lifting.right


def manifold_of(
    system: ReducedSystem, features: FeatureMap, lifting: Lifting, equation: str
) -> Manifold:
    """The manifold of ``lifting`` with the latent ``equation``, on the basis of its own span."""
    latent_dim = system.size - len(lifting.left)
    embedding, folded = fold(lifting, latent_dim)
    return Manifold(system.restrict(embedding), features, folded, equation)


def fold_into_surrogate(
    blocks: ReducedProblem,
    iterate: ManifoldIterate,
    thetas: np.ndarray,
    *,
    features: FeatureMap,
    equation: str,
    history: History,
    tuning: ManifoldTuning,
) -> ManifoldSurrogate:
    """The finished model of a trained lifting.

    The samples are solved once more on the final manifold. Their residuals set the guard against
    spurious roots, and their latent coordinates become the Newton starts of the Galerkin equation.

    Args:
        blocks: The problem on the whole basis.
        iterate: The lifting, and the latent coordinates of the samples.
        thetas: The thetas of the samples, with a row for each.
        features: The feature map.
        equation: The latent equation.
        history: The history of training.
        tuning: Gives the guard's factor and the number of Newton starts.
    """
    embedding, folded = fold(iterate.lifting, iterate.latent_dim)
    span_blocks = restrict(blocks, embedding)
    system = span_blocks.system
    points, _ = Manifold(system, features, folded, equation).solve(thetas, iterate.latent)

    newton_starts = None
    if equation == "galerkin":
        rows = np.unique(np.linspace(0, len(thetas) - 1, tuning.newton_starts).astype(int))
        system_thetas = thetas[rows, : system.theta_count]
        newton_starts = np.hstack([system_thetas, points[rows, : iterate.latent_dim]])

    worst_residual = _worst_relative_residual(system, thetas, points)
    manifold = Manifold(
        system=system,
        features=features,
        lifting=folded,
        equation=equation,
        guard=tuning.guard_factor * worst_residual + _GUARD_ROUNDING,
        newton_starts=newton_starts,
    )
    return ManifoldSurrogate(
        blocks=span_blocks, embedding=embedding, history=history, manifold=manifold
    )


def _worst_relative_residual(
    system: ReducedSystem, thetas: np.ndarray, points: np.ndarray
) -> float:
    """The largest dual norm of the residual of ``points`` (n, K), over that of the load."""
    residual_norms = np.linalg.norm(system.residual(thetas, points), axis=1)
    load_norms = np.linalg.norm(system.sum_loads(system.residual_factor, thetas), axis=1)
    return float(np.max(residual_norms / np.where(load_norms > 0, load_norms, 1)))


def linear_surrogate(blocks: ReducedProblem, equation: str = "galerkin") -> ManifoldSurrogate:
    """The linear model: the manifold whose latent space is the whole basis of ``blocks``."""
    blocks = blocks.triangular()
    return ManifoldSurrogate(
        blocks=blocks,
        embedding=np.eye(blocks.system.size),
        history=History(),
        manifold=linear_manifold(blocks.system, equation),
    )
