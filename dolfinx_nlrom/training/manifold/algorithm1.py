"""The alternating scheme: Algorithm 1 of Silva, Ragusa, Guo and Geelen."""

from dataclasses import dataclass

import numpy as np

from ...common.progress import logger, progress_bar
from ...online.history import History
from ...online.manifold.features import FeatureMap
from ...online.reduced_problem import ReducedProblem
from ...online.surrogates import ManifoldSurrogate
from .lifting import Lifting, build_model, feature_values, manifold_of
from .lifting_update import LiftingUpdate

# Training gives up after this many iterations without a smaller change.
_PATIENCE = 40
_SETTLING_SWEEPS = 14


@dataclass(frozen=True)
class Settings:
    """The choices of `train` that the iteration needs, and the tolerance of its CG."""

    features: FeatureMap
    equation: str
    tol: float
    max_iterations: int
    cutoff: float
    cg_rtol: float
    regularization: float = 0.0


def alternate(
    blocks: ReducedProblem,
    thetas: np.ndarray,
    weights: np.ndarray,
    lifting: Lifting,
    latent: np.ndarray,
    settings: Settings,
) -> ManifoldSurrogate:
    """Alternate latent solves and lifting updates, from ``lifting`` and the guess ``latent``.

    Without convergence, the result is the iterate that its update changed least.
    """
    system, features, equation = blocks.system, settings.features, settings.equation
    update = LiftingUpdate(system, latent.shape[1], thetas, weights, settings.regularization)
    if equation == "galerkin" and lifting.left.size:
        lifting, latent = _settle(update, latent, lifting, settings)
    manifold = manifold_of(system, features, lifting, equation)
    records: list[tuple[float, float, float]] = []
    best, converged = (np.inf, 0, lifting, latent), False
    with progress_bar("training") as bar:
        while not converged and len(records) < min(settings.max_iterations, best[1] + _PATIENCE):
            latent = manifold.solve(thetas, latent)[0][:, : latent.shape[1]]
            values = feature_values(features, latent)
            new = update(features, latent, values, lifting, settings.cutoff, settings.cg_rtol)
            manifold = manifold_of(system, features, new, equation)
            points = np.hstack([latent, values @ manifold.lifting.T])
            objective = weights @ np.sum(manifold.system.residual(thetas, points) ** 2, axis=1)
            objective += settings.regularization * np.sum(manifold.lifting**2)
            change = _relative(new(values) - lifting(values), points)
            converged = change <= settings.tol
            if equation == "least_residual" and records and objective > records[-1][0]:
                break  # Only rounding or the cut-off can do this. Keep the better lifting.
            frobenius = _relative((new.matrix - lifting.matrix).ravel(), new.matrix.ravel())
            records.append((objective, change, frobenius))
            lifting = new
            if change < best[0] or equation == "least_residual":
                best = (change, len(records), lifting, latent)
            logger.info("iteration %d: objective %.4e, change %.2e", len(records), *records[-1][:2])
            bar.set_postfix_str(f"change {change:.1e}", refresh=False)
            bar.update()
    objectives, changes, frobenius_changes = np.array(records).T.copy()
    history = History(objectives, changes, frobenius_changes, converged)
    return build_model(blocks, features, best[2], equation, thetas, best[3], history)


def _settle(
    update: LiftingUpdate, latent: np.ndarray, lifting: Lifting, settings: Settings
) -> tuple[Lifting, np.ndarray]:
    """Move a fitted start to where the Galerkin equation is well conditioned.

    The samples hardly determine the manifold's slope across their own track. Where that slope
    makes the Jacobian nearly singular, a latent solve magnifies the small error of the fit, and
    the alternating scheme wanders. These sweeps solve for the latent coordinates with the lifted
    part frozen, which magnifies nothing. The sweep that a true solve moves least is the start.
    """
    system, thetas, features, n = update.system, update.thetas, settings.features, latent.shape[1]
    tested, plain = system.galerkin[:, :n], system.leading(n)
    candidates = []
    for _ in range(_SETTLING_SWEEPS):
        values = feature_values(features, latent)
        lifting = update(features, latent, values, lifting, settings.cutoff, settings.cg_rtol)
        points = manifold_of(system, features, lifting, "galerkin").solve(thetas, latent)[0]
        candidates.append((_relative(points[:, :n] - latent, points), lifting, latent))
        if candidates[-1][0] <= 2 * settings.tol:
            break
        defects = system.residual_weights(thetas, np.hstack([latent, lifting(values)])) @ tested
        latent = latent + np.vecmat(
            defects, np.linalg.inv(plain.sum_operator(plain.galerkin, thetas))
        )
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _relative(difference: np.ndarray, reference: np.ndarray) -> float:
    """The largest ratio of the norms along the last axis, where a zero reference counts as 1."""
    top, bottom = np.linalg.norm(difference, axis=-1), np.linalg.norm(reference, axis=-1)
    return float(np.max(top / np.where(bottom > 0, bottom, np.where(top > 0, top, 1))))
