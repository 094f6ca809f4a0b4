"""`reduce`: the stages in order, from a problem to a certified model."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np
from dolfinx import fem

from .model import Model
from .offline.discrete.parallel import agreed, on_root, same_everywhere, stage
from .offline.problem import AffineProblem, discretisation_of
from .offline.spaces.basis import Basis, as_basis, vectors_of
from .offline.spaces.growth import MAX_SIZE, Growth, growth_arguments
from .offline.spaces.projection import assemble_blocks, projected_system
from .online import checks
from .online.features import FeatureMap
from .online.queries import Values
from .online.surrogate import Surrogate
from .online.system import ReducedSystem
from .training import sampling
from .training.selection import Selection, lifting_may_help
from .training.train import check_dimension, check_features, on_one_rank

_FRESH_SAMPLES = 2048


def reduce(
    problem: AffineProblem,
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
    """A model whose relative error bound meets ``rtol``, built with no snapshot. Collective.

    The tolerance is checked on fresh parameters from the box. If it is out of reach, the best
    model is returned, with a warning that says what it reached.

    Args:
        problem: The problem.
        rtol: The relative error bound to meet.
        linear: Return the linear model. It has more unknowns, and is usually the faster one.
        latent_dim: The latent dimension, if the space has as many. By default it is the smallest
            that meets ``rtol``, and the model is linear where a lifting does not save a third.
        features: The feature map. By default, homogeneous polynomials of degree 3 or 5.
        basis: A `Basis` or a list of Functions, in place of one grown from residuals.
        samples: The first training parameters, or how many to draw from the box.
        max_size: The most basis vectors to grow.
        seed: Seeds the drawing of parameters.
    """
    discrete = discretisation_of(problem)
    comm = discrete.comm
    with stage(comm):
        values, rng = growth_arguments(discrete, rtol, samples, max_size, seed)
        with agreed(comm):
            _check_choices(linear, latent_dim, features)
        same_everywhere(comm, linear=linear, latent_dim=latent_dim)

        def draw() -> np.ndarray:
            return sampling.draw(discrete.box, _FRESH_SAMPLES, rng)

        # 1. A space in which the linear model meets the tolerance, ordered by importance.
        if basis is None:
            growth = Growth(discrete, discrete.primal, values, max_size, rtol)
            basis, system, values = _grow(growth, rtol, linear, latent_dim, draw)
            cure = growth.obstacle()
            del growth
        else:
            basis = as_basis(discrete, basis)
            check_dimension(latent_dim or 1, len(basis))
            system, cure = (
                projected_system(discrete, vectors_of(basis), values, rtol),
                "The basis limits it: give a larger one.",
            )

        # 2. The blocks, with a dual space for each output.
        blocks = assemble_blocks(discrete, vectors_of(basis), system, values, rtol)

        # 3. On rank 0, the smallest manifold that passes on fresh parameters, or the linear model.
        def select() -> tuple[Surrogate, list[str]]:
            selection = Selection(blocks, values, draw, rtol)
            model, reached = selection.best(linear, latent_dim, features)
            advice = cure if latent_dim is None else "Raise latent_dim or rtol."
            note = f"reduce reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. "
            return model, selection.notes + [note + advice] * (reached > rtol)

        return on_one_rank(blocks, features, select)


def _check_choices(linear: bool, latent_dim: int | None, features: FeatureMap | None) -> None:
    if not isinstance(linear, (bool, np.bool_)):
        raise TypeError(f"linear must be True or False, not {linear!r}.")
    if latent_dim is not None:
        checks.integer("latent_dim", latent_dim)
    if features is not None:
        check_features(features)
        if linear:
            raise ValueError("A linear model has no features. Leave out `linear` or `features`.")


def _grow(
    growth: Growth,
    rtol: float,
    linear: bool,
    latent_dim: int | None,
    draw: Callable[[], np.ndarray],
) -> tuple[Basis, ReducedSystem, np.ndarray]:
    """Grow the space until fresh parameters from ``draw`` meet the tolerance with room to spare.

    Also returns the training parameters, which the worst fresh ones have joined.
    """
    tol = 0.5 * rtol
    found = growth.grow(tol / 2)
    # A lifting adds an error of its own, so it needs a finer space.
    if not linear and (latent_dim or on_root(growth.comm, lambda: lifting_may_help(found, rtol))):
        tol = 0.1 * rtol
        growth.grow(tol / 2)
    for attempt in itertools.count():
        fresh = growth.samples_at(draw())
        found = growth.assess(fresh)
        failed = np.flatnonzero(found.open(tol))
        if not len(failed) or growth.exhausted or attempt == 20:
            break
        growth.samples += fresh[failed[np.argsort(-found.bounds[failed])[:256]]]
        growth.grow(tol / 2)
    growth.release()
    values = np.vstack([growth.samples.values, fresh.values[: max(256 - len(growth.samples), 0)]])
    return *growth.ordered(tol, latent_dim or 1, (fresh, found)), values
