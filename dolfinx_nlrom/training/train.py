"""`train`: check the user's choices, and run the alternating scheme on one rank."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..common import checks
from ..common.warning import warn_user
from ..kernels.compiled_query import RELATIVE
from ..models.model import Blocks, Model
from ..online.manifold.features import FeatureMap, PolynomialFeatures
from ..online.manifold.latent_equation import EQUATIONS
from ..online.reduced_problem import ReducedProblem, leading
from ..online.surrogates import ManifoldSurrogate, StationarySurrogate
from ..parameters import sampling
from ..parameters.queries import Values
from .manifold.algorithm1 import Settings, alternate
from .manifold.lifting import Lifting, feature_count, fit, linear_model
from .manifold.start import unconstrained_solutions
from .piecewise.partition import Partition
from .samples import Samples

QUADRATIC_FEATURES = PolynomialFeatures(2)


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
    """Identify the lifting from residuals, with no full-order solve. Collective.

    Args:
        blocks: The result of `project`.
        latent_dim: How many leading basis vectors are latent. All of them give the linear model.
        samples: Parameter values, which may lie outside the box, or how many to draw from it.
        lifting_dim: Use only this many leading basis vectors.
        tol: Stop when an update changes no sample's reconstruction by more than this share.
        features: A `PolynomialFeatures`, or a function from shape (n, latent_dim) to (n, count).
        equation: ``"galerkin"`` tests the residual on the latent space. ``"least_residual"``
            minimises its dual norm, and then the objective never rises. A problem that is not
            coercive always gets the second.
        weights: Quadrature weights, one for each sample. The default is ``1 / n``.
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
            the other keywords only ``samples`` and ``lifting_dim`` apply then.
    """
    checks.require_instance("blocks", blocks, Blocks, "project")

    def run() -> tuple[StationarySurrogate, list[str]]:
        size = blocks.system.size if lifting_dim is None else lifting_dim
        check_dimension(size, blocks.system.size, "lifting_dim")
        check_dimension(latent_dim, size)
        settings = Settings(
            check_features(features),
            blocks.system.latent_equation(checks.require_choice("equation", equation, EQUATIONS)),
            checks.require_positive("tol", tol),
            checks.require_integer("max_iterations", max_iterations),
            check_cutoff(feature_cutoff),
            float(np.clip(tol, 1e-12, 1e-3)),
            checks.require_positive("regularization", regularization, or_zero=True),
        )
        checks.require_choice("weighting", weighting, ("coercivity", "relative", "none"))
        checks.require_choice("start", start, ("lifted", "zero"))
        if chart_rtol is not None:
            if (
                (features, equation) != (QUADRATIC_FEATURES, "galerkin")
                or weights is not None
                or regularization
            ):
                raise ValueError(
                    "Charts are linear and solve the Galerkin equation. With chart_rtol, leave "
                    "out features, equation, weights and regularization."
                )
            rtol = checks.require_positive("chart_rtol", chart_rtol)
            return _train_charts(leading(blocks, size), latent_dim, samples, rtol)
        values = sampling.parse_or_draw(blocks.box, samples, np.random.default_rng(0))
        points = Samples.at(blocks.box, blocks.thetas, blocks.stability, values)
        quadrature = _quadrature(weights, len(points))
        if latent_dim == size:
            return linear_model(leading(blocks, size), equation), []
        return _train(
            leading(blocks, size), latent_dim, points, quadrature, weighting, start, settings
        )

    return on_one_rank(blocks, features, run)


def _train_charts(
    blocks: ReducedProblem, latent_dim: int, samples: int | Values | None, rtol: float
) -> tuple[StationarySurrogate, list[str]]:
    rng, box = np.random.default_rng(0), blocks.box
    extra = box.centre[:0] if samples is None else sampling.parse_or_draw(box, samples, rng)
    partition = Partition(blocks, box, rtol, rng, extra)
    partition.for_size(latent_dim)
    model = partition.charted(latent_dim).model(np.eye(blocks.system.size))
    reached = worst_bound(model, sampling.draw(box, 4096, rng))
    note = (
        f"The {len(model.atlas)} charts reached a relative bound of {reached:.1e}, not chart_rtol "
        f"= {rtol:g}. Raise latent_dim or chart_rtol, or project on a larger basis."
    )
    return model, [note] * (reached > rtol)


def _train(
    blocks: ReducedProblem,
    latent_dim: int,
    samples: Samples,
    weights: np.ndarray,
    weighting: str,
    start: str,
    settings: Settings,
) -> tuple[StationarySurrogate, list[str]]:
    system, thetas, features = blocks.system, samples.thetas, settings.features
    latent = system.leading(latent_dim).solve(thetas)[0]
    count, notes = check_size(blocks, features, latent)
    if weighting != "none":
        samples.require_stable(blocks.box, "Leave that out of samples, or use weighting='none'.")
        weights = weights / samples.stability**2
    lifting = Lifting(np.empty((system.size - latent_dim, 0)), np.empty((0, count)))
    if start == "lifted" or weighting == "relative":
        solutions = unconstrained_solutions(system, thetas, latent_dim, settings.equation)
        if weighting == "relative":
            weights = weights * inverse_norms(blocks, samples, solutions) ** 2
        if start == "lifted":
            lifting = fit(features, solutions, latent_dim, weights, settings.cutoff)
            latent = solutions[:, :latent_dim]
    model = alternate(blocks, thetas, weights, lifting, latent, settings)
    if not model.history.converged:
        notes.append(
            f"Training did not reach tol = {settings.tol:g}: it stopped after "
            f"{len(model.history)} iterations, having reached {model.history.change.min():.1e}. "
            "The model's bounds hold all the same. Raise tol, or try equation='least_residual'."
        )
    return model, notes


def on_one_rank(
    blocks: ReducedProblem,
    features: FeatureMap | None,
    task: Callable[[], tuple[StationarySurrogate, list[str]]],
) -> Model:
    """Run ``task`` on rank 0. Give every rank its model, and issue its notes as warnings."""
    custom = not isinstance(features, (PolynomialFeatures, type(None)))

    def swap(model: StationarySurrogate, stand_in: FeatureMap | None) -> StationarySurrogate:
        # A user's feature map may not pickle, and each rank has it already.
        if (
            not (custom and isinstance(model, ManifoldSurrogate))
            or model.latent_dim == model.lifting_dim
        ):
            return model
        return replace(
            model, manifold=replace(model.manifold, features=stand_in or QUADRATIC_FEATURES)
        )

    def run() -> tuple[StationarySurrogate, list[str]]:
        model, notes = task()
        return swap(model, None), notes

    model, notes = blocks.fields.on_root(run) if blocks.fields else run()
    for note in notes:
        warn_user(note)
    fields = blocks.fields and blocks.fields.leading(model.lifting_dim)
    return Model(swap(model, features).with_fields(fields))


def relative_bounds(model: StationarySurrogate, values: np.ndarray) -> np.ndarray:
    """The model's relative error bound at ``values``, or zero in a band around a resonance."""
    bounds, stability = model.answer(values).numbers[RELATIVE], model.blocks.stability
    return np.where(stability(values) > 0, bounds, 0) if stability.is_inf_sup else bounds


def worst_bound(model: StationarySurrogate, values: np.ndarray) -> float:
    """The largest of the `relative_bounds`."""
    return float(relative_bounds(model, values).max())


def inverse_norms(blocks: ReducedProblem, samples: Samples, solutions: np.ndarray) -> np.ndarray:
    """One over the norm of each solution with its Dirichlet lift, or 1 where that is zero."""
    norms = blocks.system.bounds(
        samples.thetas, solutions, samples.stability, blocks.extension_norms
    ).norm
    return 1 / np.where(norms > 0, norms, norms.max() or 1.0)


def check_dimension(dimension: int, size: int, name: str = "latent_dim") -> None:
    """Refuse a dimension that the basis does not have."""
    if checks.require_integer(name, dimension) > size:
        raise ValueError(
            f"{name} is {dimension}, but the basis has {size} vectors. "
            "Lower it, or project on a larger basis."
        )


def check_features(features: FeatureMap) -> FeatureMap:
    """Refuse what is not a feature map."""
    if not callable(features) or isinstance(features, type):
        raise TypeError(
            "features must be PolynomialFeatures(degree), or a function from shape "
            f"(n, latent_dim) to (n, count), not {features!r}."
        )
    return features


def check_cutoff(cutoff: float) -> float:
    """Refuse a cut-off that drops everything, and raise one below rounding to that level."""
    if checks.require_positive("feature_cutoff", cutoff) >= 1:
        raise ValueError(f"feature_cutoff must be below 1, not {cutoff}.")
    return max(cutoff, 1e-14)


def check_size(
    blocks: ReducedProblem, features: FeatureMap, latent: np.ndarray
) -> tuple[int, list[str]]:
    """Count the features of ``latent`` (n, latent_dim). Refuse too many, or note the risk."""
    samples, latent_dim = latent.shape
    count, copies = feature_count(features, latent), 4 + 2 * getattr(features, "degree", 0)
    pairs, extra = blocks.system.term_count**2, blocks.system.size - latent_dim
    size = count * (5 * samples + copies * extra) + pairs * (min(count, samples) ** 2 + extra**2)
    checks.require_memory(
        f"latent_dim = {latent_dim} gives {count:,} features, and training on {samples:,} samples",
        8.0 * size,
        "Lower latent_dim or the degree of the features.",
    )
    if count <= samples:
        return count, []
    return count, [
        f"latent_dim = {latent_dim} gives {count} features, more than the {samples} samples. "
        "The fit is regularised by taking the lifting of least norm. Add samples, or lower "
        "latent_dim."
    ]


def _quadrature(weights: ArrayLike | None, count: int) -> np.ndarray:
    if weights is None:
        return np.full(count, 1 / count)
    array = np.asarray(weights)
    if array.shape != (count,) or array.dtype.kind not in "fiu":
        raise ValueError(f"weights must be {count} numbers, one for each sample.")
    if not (np.isfinite(array).all() and (array >= 0).all() and array.any()):
        raise ValueError("weights must be finite, not negative, and not all zero.")
    return array.astype(float)
