"""The lifting fitted to the coefficients of snapshots, after Geelen, Wright and Willcox.

This is the baseline that the paper's Algorithm 1 replaces. It is the serial half of
`fit_snapshots`, whose other half computes the snapshots and projects them on the basis.
"""

from collections.abc import Callable

import numpy as np

from ...common import checks
from ...models.model import Model
from ...online.history import History
from ...online.manifold.features import FeatureMap
from ...online.manifold.latent_equation import EQUATIONS
from ...online.manifold.manifold_surrogate import ManifoldSurrogate
from ...online.reduced_problem import ReducedProblem
from ..argument_checks import check_dimension, check_feature_count, check_features
from ..one_rank import on_one_rank
from ..tuning import ManifoldTuning
from .folding import fold_into_surrogate, linear_surrogate
from .lifting import ManifoldIterate, fit_lifting

# Without a penalty, nearly dependent features are dropped as `train` drops them by default.
_PLAIN_CUTOFF = 1e-6
# A penalty damps them itself, so only those near rounding are dropped.
_REGULARIZED_CUTOFF = 1e-12


def prepare_snapshot_fit(
    blocks: ReducedProblem,
    latent_dim: int,
    values: np.ndarray,
    features: FeatureMap,
    regularization: float,
    equation: str,
) -> Callable[[np.ndarray], Model]:
    """Check the arguments of `fit_snapshots`, before any snapshot is paid for.

    Args:
        blocks: The problem on the whole basis.
        latent_dim: How many leading basis vectors are latent.
        values: The parameter values of the n snapshots, shape (n, S).
        features: The feature map.
        regularization: The weight of the squared Frobenius norm of X.
        equation: The latent equation of the model.

    Returns:
        A collective function that takes the coefficients (n, lifting_dim) of the snapshots in the
        basis, and returns the model that is fitted to them.
    """
    system = blocks.system
    check_dimension(latent_dim, system.size)
    checks.require_positive("regularization", regularization, or_zero=True)
    equation = system.latent_equation(checks.require_choice("equation", equation, EQUATIONS))
    thetas = blocks.thetas.evaluate_finite(values, blocks.box.names)
    is_linear = latent_dim == system.size
    notes: list[str] = []
    if not is_linear:
        latent_guess, _ = system.leading(latent_dim).solve(thetas)
        notes = check_feature_count(blocks, check_features(features), latent_guess)

    def fit_surrogate(coefficients: np.ndarray) -> ManifoldSurrogate:
        """The part that runs on one rank."""
        if is_linear:
            return linear_surrogate(blocks, equation)
        cutoff = _REGULARIZED_CUTOFF if regularization else _PLAIN_CUTOFF
        weights = np.ones(len(values))
        lifting = fit_lifting(features, coefficients, latent_dim, weights, cutoff, regularization)
        return fold_into_surrogate(
            blocks,
            ManifoldIterate(lifting, coefficients[:, :latent_dim]),
            thetas,
            features=features,
            equation=equation,
            history=History(),
            tuning=ManifoldTuning(),
        )

    def fit_model(coefficients: np.ndarray) -> Model:
        return on_one_rank(blocks, features, lambda: (fit_surrogate(coefficients), notes))

    return fit_model
