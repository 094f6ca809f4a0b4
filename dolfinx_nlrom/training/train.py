"""`train`: from `Blocks` to a manifold, to charts or to a linear model, as the user chooses."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..common import checks
from ..common.progress import progress_bar
from ..models.blocks import Blocks
from ..models.model import Model
from ..online.manifold.features import FeatureMap, PolynomialFeatures
from ..online.manifold.latent_equation import EQUATIONS
from ..online.reduced_problem import ReducedProblem, leading
from ..parameters import sampling
from ..parameters.queries import Values
from .argument_checks import (
    check_cutoff,
    check_dimension,
    check_feature_count,
    check_features,
    check_weights,
)
from .fresh_bounds import worst_bound
from .manifold.algorithm1 import IterationSettings, train_manifold
from .manifold.folding import linear_surrogate
from .manifold.lifting import Lifting, ManifoldIterate, feature_count, fit_lifting
from .manifold.lifting_update import UpdateSettings, WeightedSamples
from .manifold.start import unconstrained_solutions
from .one_rank import SurrogateWithNotes, on_one_rank
from .piecewise.partition import ChartPartition
from .samples import Samples
from .tuning import ChartTuning, ManifoldTuning, TrainingTuning

# The paper's feature map (41), which is the default.
QUADRATIC_FEATURES = PolynomialFeatures(2)

# Each lifting update is solved to `tol`, but no finer than rounding allows, and never so coarsely
# that its change says little about convergence.
_MIN_CG_RTOL = 1e-12
_MAX_CG_RTOL = 1e-3


def train(
    blocks: Blocks,
    latent_dim: int,
    samples: int | Values | None = None,
    *,
    lifting_dim: int | None = None,
    tol: float = 1e-4,
    features: FeatureMap = QUADRATIC_FEATURES,
    equation: str = "galerkin",
    weights: ArrayLike | None = None,
    weighting: str = "coercivity",
    regularization: float = 0.0,
    start: str = "lifted",
    feature_cutoff: float = 1e-6,
    max_iterations: int = 200,
    chart_rtol: float | None = None,
) -> Model:
    """Train a model on residuals, with no full-order solve. Collective.

    The model is the manifold ``u = V c + U X h(c)``, where V is the first ``latent_dim`` basis
    vectors, U is the others, and h is the feature map. The lifting X minimises the weighted sum,
    over the samples, of the residual's squared dual norm. This is Algorithm 1 of Silva, Ragusa, Guo
    and Geelen, which solves in turn for the latent coordinates c of each sample and for X.

    Args:
        blocks: The result of `project`.
        latent_dim: How many leading basis vectors are latent. All of them give the linear model.
        samples: Parameter values, which may lie outside the box, or how many to draw from it.
        lifting_dim: Use only this many leading basis vectors.
        tol: Stop when an update of X changes no sample's reconstruction by more than this share
            of its norm.
        features: A `PolynomialFeatures`, or a function from shape (n, latent_dim) to (n, count).
        equation: The equation for c. ``"galerkin"`` tests the residual on the latent space.
            ``"least_residual"`` minimises its dual norm, and then the objective never rises. A
            problem that is not coercive always gets the second.
        weights: Quadrature weights, one for each of the n samples. The default is ``1 / n``.
        weighting: What each residual is divided by: the ``"coercivity"`` bound, that times the
            solution's norm (``"relative"``), or ``"none"``.
        regularization: The weight of the squared Frobenius norm of X in the objective.
        start: ``"lifted"`` fits X to reduced solutions in the whole basis. ``"zero"`` is the
            paper's X = 0, which takes more iterations.
        feature_cutoff: Drop combinations of features with a singular value under this share of
            the largest. A smaller one fits closer, but gives the latent equation more roots.
        max_iterations: Stop after these, or sooner if the change stops falling, with a warning.
        chart_rtol: Make the lifting piecewise linear: cut the box until charts of at most
            ``latent_dim`` vectors meet this relative bound, or do as well as the whole basis. Of
            the other keywords only ``samples`` and ``lifting_dim`` apply then. ``tol``,
            ``weighting``, ``start``, ``feature_cutoff`` and ``max_iterations`` are checked but have
            no effect. ``features``, ``equation``, ``weights`` and ``regularization`` are refused
            unless they have their defaults.

    Example:
        With the problem of the example of `AffineProblem`, a manifold with two latent coordinates
        is more accurate than the linear model with two:

        >>> blocks = nlrom.project(problem, nlrom.residual_basis(problem, rtol=1e-6))
        >>> cubic = nlrom.PolynomialFeatures(3, homogeneous=True)
        >>> curved = nlrom.train(blocks, 2, features=cubic, equation="least_residual", tol=1e-3)
        >>> print(curved.latent_dim, curved.history.converged)
        2 True
        >>> plane = nlrom.train(blocks, 2, lifting_dim=2)
        >>> query = {"k": 0.1, "c": 10}
        >>> print(curved.solve(query).error_bound < plane.solve(query).error_bound / 5)
        True

        Charts of at most three unknowns each:

        >>> charts = nlrom.train(blocks, 3, chart_rtol=1e-4)
        >>> print(charts.charts > 1, charts.solve(query).relative_error_bound <= 1e-4)
        True True
    """
    checks.require_instance("blocks", blocks, Blocks, "project")
    arguments = _TrainArguments(
        latent_dim=latent_dim,
        samples=samples,
        lifting_dim=lifting_dim,
        tol=tol,
        features=features,
        equation=equation,
        weights=weights,
        weighting=weighting,
        regularization=regularization,
        start=start,
        feature_cutoff=feature_cutoff,
        max_iterations=max_iterations,
        chart_rtol=chart_rtol,
    )
    return on_one_rank(blocks, features, lambda: _train(blocks, arguments, TrainingTuning()))


@dataclass(frozen=True, eq=False, kw_only=True)
class _TrainArguments:
    """The arguments of `train`, as the user gave them."""

    latent_dim: int
    samples: int | Values | None
    lifting_dim: int | None
    tol: float
    features: FeatureMap
    equation: str
    weights: ArrayLike | None
    weighting: str
    regularization: float
    start: str
    feature_cutoff: float
    max_iterations: int
    chart_rtol: float | None


@progress_bar("train")
def _train(
    blocks: ReducedProblem, arguments: _TrainArguments, tuning: TrainingTuning
) -> SurrogateWithNotes:
    """Check the ``arguments``, and train the kind of model that they ask for."""
    latent_dim = arguments.latent_dim
    lifting_dim = blocks.system.size if arguments.lifting_dim is None else arguments.lifting_dim
    check_dimension(lifting_dim, blocks.system.size, "lifting_dim")
    check_dimension(latent_dim, lifting_dim)
    settings = _checked_settings(blocks, arguments, tuning.manifold)
    blocks = leading(blocks, lifting_dim)

    if arguments.chart_rtol is not None:
        _refuse_manifold_arguments(arguments)
        rtol = checks.require_positive("chart_rtol", arguments.chart_rtol)
        return train_charts_of_size(blocks, latent_dim, arguments.samples, rtol, tuning.charts)

    values = sampling.parse_or_draw(blocks.box, arguments.samples, np.random.default_rng(0))
    samples = Samples.at(blocks.box, blocks.thetas, blocks.stability, values)
    quadrature_weights = check_weights(arguments.weights, len(samples))
    if latent_dim == lifting_dim:
        return linear_surrogate(blocks, settings.equation), []
    return _train_smooth_manifold(blocks, samples, quadrature_weights, arguments, settings)


def _checked_settings(
    blocks: ReducedProblem, arguments: _TrainArguments, tuning: ManifoldTuning
) -> IterationSettings:
    """Check the ``arguments`` that steer Algorithm 1, and return its settings."""
    features = check_features(arguments.features)
    equation = checks.require_choice("equation", arguments.equation, EQUATIONS)
    tol = checks.require_positive("tol", arguments.tol)
    max_iterations = checks.require_integer("max_iterations", arguments.max_iterations)
    feature_cutoff = check_cutoff(arguments.feature_cutoff)
    penalty = checks.require_positive("regularization", arguments.regularization, or_zero=True)
    checks.require_choice("weighting", arguments.weighting, ("coercivity", "relative", "none"))
    checks.require_choice("start", arguments.start, ("lifted", "zero"))
    return IterationSettings(
        equation=blocks.system.latent_equation(equation),
        update=UpdateSettings(
            features=features,
            feature_cutoff=feature_cutoff,
            cg_rtol=float(np.clip(tol, _MIN_CG_RTOL, _MAX_CG_RTOL)),
            max_cg_iterations=tuning.max_cg_iterations,
            regularization=penalty,
        ),
        tol=tol,
        max_iterations=max_iterations,
        tuning=tuning,
    )


def _refuse_manifold_arguments(arguments: _TrainArguments) -> None:
    """Refuse arguments that describe a smooth manifold, where charts are asked for."""
    if (
        arguments.features != QUADRATIC_FEATURES
        or arguments.equation != "galerkin"
        or arguments.weights is not None
        or arguments.regularization
    ):
        raise ValueError(
            "Charts are linear and solve the Galerkin equation. With chart_rtol, leave "
            "out features, equation, weights and regularization."
        )


def train_charts_of_size(
    blocks: ReducedProblem,
    max_size: int,
    samples: int | Values | None,
    rtol: float,
    tuning: ChartTuning,
) -> SurrogateWithNotes:
    """Charts of at most ``max_size`` vectors that meet ``rtol``, with a warning if they miss it.

    Each cell draws samples of its own. Its chart is also checked at those of the user's
    ``samples`` that lie in it.
    """
    box = blocks.box
    rng = np.random.default_rng(0)
    if samples is None:
        extra_values = np.empty((0, len(box.names)))
    else:
        extra_values = sampling.parse_or_draw(box, samples, rng)
    partition = ChartPartition(blocks, box, rtol, rng, extra_values, tuning)
    partition.cut_for_size(max_size)
    surrogate = partition.train_charts(max_size).surrogate(np.eye(blocks.system.size))

    reached = worst_bound(surrogate, sampling.draw(box, tuning.final_check_samples, rng))
    notes = []
    if reached > rtol:
        notes.append(
            f"The {len(surrogate.atlas)} charts reached a relative bound of {reached:.1e}, not "
            f"chart_rtol = {rtol:g}. Raise latent_dim or chart_rtol, or project on a larger basis."
        )
    return surrogate, notes


def _train_smooth_manifold(
    blocks: ReducedProblem,
    samples: Samples,
    weights: np.ndarray,
    arguments: _TrainArguments,
    settings: IterationSettings,
) -> SurrogateWithNotes:
    """Weigh the samples, which have the quadrature ``weights``, find a start, and train."""
    system, thetas = blocks.system, samples.thetas
    latent_dim, features = arguments.latent_dim, arguments.features
    linear_latent, _ = system.leading(latent_dim).solve(thetas)
    notes = check_feature_count(blocks, features, linear_latent)

    if arguments.weighting != "none":
        samples.require_stable(blocks.box, "Leave that out of samples, or use weighting='none'.")
        weights = weights / samples.stability**2
    if arguments.weighting == "relative" or arguments.start == "lifted":
        solutions = unconstrained_solutions(
            system, thetas, latent_dim, settings.equation, settings.tuning
        )
    if arguments.weighting == "relative":
        weights = weights * _inverse_norms(blocks, samples, solutions) ** 2

    if arguments.start == "lifted":
        cutoff = settings.update.feature_cutoff
        lifting = fit_lifting(features, solutions, latent_dim, weights, cutoff)
        start = ManifoldIterate(lifting, solutions[:, :latent_dim])
    else:
        lifting = Lifting.zero(system.size - latent_dim, feature_count(features, linear_latent))
        start = ManifoldIterate(lifting, linear_latent)

    surrogate = train_manifold(blocks, WeightedSamples(thetas, weights), start, settings)
    history = surrogate.history
    if not history.converged:
        notes.append(
            f"Training did not reach tol = {settings.tol:g}: it stopped after "
            f"{len(history)} iterations, having reached {history.change.min():.1e}. "
            "The model's bounds hold all the same. Raise tol, or try equation='least_residual'."
        )
    return surrogate, notes


def _inverse_norms(blocks: ReducedProblem, samples: Samples, solutions: np.ndarray) -> np.ndarray:
    """The inverse norm of each of the ``solutions`` (n, K) with its Dirichlet extension.

    A solution that is zero gets the largest norm of the others, or 1 if all are zero.
    """
    norms = blocks.system.bounds(
        samples.thetas, solutions, samples.stability, blocks.extension_norms
    ).norm
    return 1 / np.where(norms > 0, norms, norms.max() or 1.0)
