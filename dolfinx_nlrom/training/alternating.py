"""The alternating scheme: Algorithm 1 of Silva, Ragusa, Guo and Geelen."""

from dataclasses import dataclass

import numpy as np

from ..online.blocks import Blocks
from ..online.features import FeatureMap
from ..online.model import Model
from ..online.results import History
from .lifting import Lifting, build_model, feature_values, manifold_of
from .progress import logger, progress
from .update import LiftingUpdate

# Iterations at the level of rounding, without a smaller change, before training gives up.
_PATIENCE = 8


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
    blocks: Blocks,
    thetas: np.ndarray,
    weights: np.ndarray,
    lifting: Lifting,
    latent: np.ndarray,
    settings: Settings,
) -> Model:
    """Alternate latent solves and lifting updates, from ``lifting`` and the guess ``latent``."""
    features, latent_dim = settings.features, latent.shape[1]
    update = LiftingUpdate(blocks.system, latent_dim, thetas, weights, settings.regularization)
    records: list[tuple[float, float, float]] = []
    converged = False
    with progress("training") as bar:
        while len(records) < settings.max_iterations and not converged:
            manifold, _ = manifold_of(blocks.system, features, lifting, settings.equation)
            latent = manifold.solve(thetas, latent)[0][:, :latent_dim]
            values = feature_values(features, latent)
            new = update(features, latent, values, lifting, settings.cutoff, settings.cg_rtol)
            objective = update.objective(latent, values, new)
            change = _relative(new(values) - lifting(values), np.hstack([latent, new(values)]))
            converged = change <= settings.tol
            if settings.equation == "least_residual" and records and objective > records[-1][0]:
                break  # Only rounding or the cut-off can do this. Keep the better lifting.
            frobenius = _relative((new.matrix - lifting.matrix).ravel(), new.matrix.ravel())
            records.append((objective, change, frobenius))
            lifting = new
            logger.info(
                "iteration %d: objective %.4e, change %.2e", len(records), objective, change
            )
            bar.set_postfix_str(f"change {change:.1e}", refresh=False)
            bar.update()
            changes = [record[1] for record in records]
            if min(changes) < 1e-7 and len(changes) - np.argmin(changes) > _PATIENCE:
                break
    objectives, steps, frobenius_steps = np.array(records).T.copy()
    history = History(objectives, steps, frobenius_steps, converged)
    return build_model(blocks, features, lifting, settings.equation, thetas, latent, history)


def _relative(difference: np.ndarray, reference: np.ndarray) -> float:
    """The largest ratio of the norms along the last axis, where a zero reference counts as 1."""
    top, bottom = np.linalg.norm(difference, axis=-1), np.linalg.norm(reference, axis=-1)
    return float(np.max(top / np.where(bottom > 0, bottom, np.where(top > 0, top, 1))))
