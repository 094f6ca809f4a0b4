"""`reduce`: the stages in order, from a problem to a certified model."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from dolfinx import fem

from .common import checks
from .models.model import Model
from .models.transient_model import TransientModel
from .offline.discrete.parallel import agreed, collective_call, on_root, require_same
from .offline.problems.affine_problem import AffineProblem, discretisation_of
from .offline.problems.transient_discretisation import TransientDiscretisation
from .offline.problems.transient_problem import TransientProblem, transient_discretisation_of
from .offline.spaces import dips, patches, transient_basis
from .offline.spaces.basis import Basis, as_basis, vectors_of
from .offline.spaces.duals import with_basis, with_duals
from .offline.spaces.family import EquationFamily
from .offline.spaces.growth import MAX_SIZE, Growth, growth_arguments
from .offline.spaces.obstacles import SMALL_BASIS, UNEXPLAINED, measured_obstacle, missed_tolerance
from .offline.spaces.patches import Grown, Stalled
from .online.manifold.features import FeatureMap
from .online.surrogates import StationarySurrogate
from .parameters.box import Box
from .parameters.queries import Values
from .training.enrichment import assess
from .training.selection import Selection, lifting_may_help
from .training.train import check_dimension, check_features, on_one_rank, worst_bound

_FRESH_SAMPLES = 2048
# At so many samples, the user's own basis is examined for what limits its bound.
_EXAMINED_SAMPLES = 128


def reduce(
    problem: AffineProblem | TransientProblem,
    rtol: float = 1e-4,
    *,
    linear: bool = False,
    latent_dim: int | None = None,
    features: FeatureMap | None = None,
    basis: Basis | Iterable[fem.Function] | None = None,
    samples: int | Values | None = None,
    max_size: int = MAX_SIZE,
    seed: int = 0,
) -> Model:
    """A model whose relative error bound meets ``rtol``, from a few factorisations. Collective.

    By default it is whatever answers fastest for a modest offline cost: charts, or one linear
    space. The tolerance is checked on fresh parameters from the box. If it is out of reach, the
    best model is returned, with a warning that says what it reached. A `TransientProblem` gets one
    linear space for all input signals, and takes neither ``latent_dim`` nor ``features``.

    Args:
        problem: The problem.
        rtol: The relative error bound to meet.
        linear: Return one linear space.
        latent_dim: Return a smooth manifold of this dimension, if the space has as many.
        features: Return a smooth manifold with this feature map, of the least dimension that
            meets ``rtol`` and saves a third. With ``latent_dim`` alone the features are
            homogeneous polynomials of degree 3 or 5.
        basis: A `Basis` or a list of Functions, in place of one grown from residuals.
        samples: The first training parameters, or how many to draw from the box.
        max_size: The most vectors to grow in one space. Below the default there are no patches.
            For a transient the default is 1000.
        seed: Seeds the drawing of parameters.

    Example:
        With the problems of the examples of `AffineProblem` and `TransientProblem`:

        >>> model = nlrom.reduce(problem, rtol=1e-4)
        >>> solution = model.solve({"k": 0.5, "c": 2})
        >>> print(solution.certified, solution.relative_error_bound <= 1e-4)
        True True
        >>> transient_model = nlrom.reduce(transient, rtol=1e-3)
        >>> transient_model.solve({"k": 0.5, "c": 2}, {"power": 1}).outputs["mean"].shape
        (21,)
    """
    if isinstance(problem, TransientProblem):
        choices = linear, latent_dim, features
        max_size = transient_basis.MAX_SIZE if max_size is MAX_SIZE else max_size
        return _transient(
            transient_discretisation_of(problem), rtol, choices, basis, samples, max_size, seed
        )
    discrete = discretisation_of(problem)
    comm = discrete.comm
    with collective_call(comm):
        values, rng = growth_arguments(discrete, rtol, samples, max_size, seed)
        with agreed(comm):
            _check_choices(linear, latent_dim, features)
        require_same(comm, linear=linear, latent_dim=latent_dim)

        discrete = discrete.with_interpolation_for(rtol, values)
        family, dofs = EquationFamily.of(discrete, values, rtol), discrete.dofs.size
        if basis is None:
            bound, drawn = family.stability.bound, values
            values = on_root(comm, lambda: dips.with_dips(bound, discrete.box, drawn, seed))
        fastest = not linear and latent_dim is None and features is None

        def draw() -> np.ndarray:
            return dips.draw(family.stability.bound, discrete.box, _FRESH_SAMPLES, rng)

        # 1. A space in which the linear model meets the tolerance, ordered by importance, and a
        #    dual space for each output.
        grown: Grown | Stalled
        if basis is not None:
            grown = _given(family, vectors_of(as_basis(discrete, basis)), values, rtol, latent_dim)
        elif fastest:
            largest = patches.largest_whole(family, max_size)
            grown = patches.by_anchors(family, max_size) or patches.grow_cell(
                family, family.box, values, rtol, max_size, lambda size: size > largest, rng
            )
        else:
            grown = _grown(family, values, rtol, max_size, linear, latent_dim, draw)

        # 2. Where that would be large, slow or less sharp: patches with their charts, merged.
        if isinstance(grown, Stalled):
            covered, vectors, obstacle = patches.cover(family, grown, values, rtol, max_size, seed)
            blocks, spent = covered.blocks, covered.factorizations
        else:
            vectors, blocks, obstacle = grown.primal.vectors, grown.blocks, grown.obstacle
            spent = grown.factorizations or None
        blocks = with_basis(blocks, discrete, vectors)
        spent = spent and spent + family.stability.factorizations

        # 3. On rank 0: charts, one space or a smooth manifold, checked on fresh parameters.
        def select() -> tuple[StationarySurrogate, list[str]]:
            model: StationarySurrogate
            if isinstance(grown, Stalled):
                model, notes, reached = covered, [], worst_bound(covered, draw())
            else:
                selection = Selection(blocks, grown.values, draw, rtol, grown.reached)
                if fastest:
                    model, reached = selection.fastest(patches.whole_budget(dofs, blocks), rng)
                else:
                    model, reached = selection.best(linear, latent_dim, features)
                notes = selection.notes
            if reached > rtol:
                advice = obstacle or _advice(model, discrete.box, rtol, latent_dim)
                notes = [*notes, missed_tolerance(reached, rtol, advice)]
            return replace(model, factorizations=spent), notes

        return on_one_rank(blocks, features, select)


def _advice(model: StationarySurrogate, box: Box, rtol: float, latent_dim: int | None) -> str:
    """Words for a ``model`` that misses ``rtol``, though the check of its space showed no cause."""
    if latent_dim is not None:
        return "Raise latent_dim or rtol."
    return dips.dip_as_obstacle(model, box, rtol) or UNEXPLAINED


def _transient(
    evolution: TransientDiscretisation,
    rtol: float,
    choices: tuple[bool, int | None, FeatureMap | None],
    basis: Basis | Iterable[fem.Function] | None,
    samples: int | Values | None,
    max_size: int,
    seed: int,
) -> TransientModel:
    with collective_call(evolution.comm):
        _, rng = growth_arguments(evolution, rtol, 1, max_size, seed)
        with agreed(evolution.comm):
            _check_choices(*choices)
            if choices[1:] != (None, None):
                raise ValueError("A transient model is linear. Leave out latent_dim and features.")
        values = transient_basis.training_values(evolution, samples, rng)
        evolution = evolution.with_interpolation_for(rtol, values)
        given = None if basis is None else vectors_of(as_basis(evolution, basis))
        return TransientModel(
            transient_basis.reduced(evolution, values, rtol, max_size, given, rng)
        )


def _check_choices(linear: bool, latent_dim: int | None, features: FeatureMap | None) -> None:
    if not isinstance(linear, (bool, np.bool_)):
        raise TypeError(f"linear must be True or False, not {linear!r}.")
    if latent_dim is not None:
        checks.require_integer("latent_dim", latent_dim)
    if features is not None:
        check_features(features)
        if linear:
            raise ValueError("A linear model has no features. Leave out `linear` or `features`.")


def _given(
    family: EquationFamily,
    vectors: np.ndarray,
    values: np.ndarray,
    rtol: float,
    latent_dim: int | None,
) -> Grown:
    """The user's own basis."""
    check_dimension(latent_dim or 1, vectors.shape[1])
    primal = family.projected(vectors)
    blocks, _ = with_duals(family, primal, values, rtol)
    samples = family.samples(family.primal, values[:_EXAMINED_SAMPLES])

    def obstacle() -> str | None:
        cause = measured_obstacle(family, blocks.system, blocks.extension_norms, samples, rtol)
        is_too_small = assess(blocks.system, blocks.extension_norms, samples).relative.max() > rtol
        return cause or (SMALL_BASIS if is_too_small or latent_dim is None else None)

    return Grown(primal, blocks, 0, values, on_root(family.product.comm, obstacle))


def _grown(
    family: EquationFamily,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    linear: bool,
    latent_dim: int | None,
    draw: Callable[[], np.ndarray],
) -> Grown:
    """One space for a linear model or a smooth manifold, with room to spare."""
    growth = Growth(family, family.primal, values, max_size, family.box.centre[0])
    share, found = 0.5, growth.grow(rtol / 4)
    # A lifting adds an error of its own, so it needs a finer space.
    if not linear and (latent_dim or on_root(growth.comm, lambda: lifting_may_help(found, rtol))):
        share = 0.1
    primal = growth.certified(rtol, draw, share, latent_dim or 1)
    growth.release()
    values = np.vstack([growth.samples.values, draw()[: max(256 - len(growth.samples), 0)]])
    obstacle, reached = growth.obstacle(rtol), growth.reached
    del growth
    return Grown(primal, *with_duals(family, primal, values, rtol), values, obstacle, reached)
