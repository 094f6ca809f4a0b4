"""The lifting fitted to the coefficients of snapshots, after Geelen, Wright and Willcox."""

from collections.abc import Callable

import numpy as np

from ...common import checks
from ...models.model import Model
from ...online.history import History
from ...online.manifold.features import FeatureMap
from ...online.manifold.latent_equation import EQUATIONS
from ...online.reduced_problem import ReducedProblem
from ...online.surrogates import ManifoldSurrogate
from ..train import check_dimension, check_features, check_size, on_one_rank
from .lifting import build_model, fit, linear_model


def prepare_snapshot_fit(
    blocks: ReducedProblem,
    latent_dim: int,
    values: np.ndarray,
    features: FeatureMap,
    regularization: float,
    equation: str,
) -> Callable[[np.ndarray], Model]:
    """Check the arguments now, before any snapshot is paid for, and return the fit.

    That takes the coefficients (n, lifting_dim) of the snapshots at ``values`` (n, S).
    """
    check_dimension(latent_dim, blocks.system.size)
    checks.require_positive("regularization", regularization, or_zero=True)
    equation = blocks.system.latent_equation(checks.require_choice("equation", equation, EQUATIONS))
    thetas = blocks.thetas.evaluate_finite(values, blocks.box.names)
    linear = latent_dim == blocks.system.size
    guess = blocks.system.leading(latent_dim).solve(thetas)[0]
    notes = [] if linear else check_size(blocks, check_features(features), guess)[1]

    def run(coefficients: np.ndarray) -> tuple[ManifoldSurrogate, list[str]]:
        if linear:
            return linear_model(blocks, equation), notes
        cutoff = 1e-12 if regularization else 1e-6
        lifting = fit(
            features, coefficients, latent_dim, np.ones(len(values)), cutoff, regularization
        )
        latent = coefficients[:, :latent_dim]
        return build_model(blocks, features, lifting, equation, thetas, latent, History()), notes

    return lambda coefficients: on_one_rank(blocks, features, lambda: run(coefficients))
