"""`reduce`: the stages in order, from a problem to a certified model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .offline.basis import Basis, as_basis
from .offline.growth import MAX_SIZE, Growth, growth_arguments
from .offline.parallel import agreed, same_everywhere, stage
from .offline.problem import AffineProblem, check_problem
from .offline.projection import assemble_blocks, projected_system
from .online import checks
from .online.features import FeatureMap
from .online.model import Model, with_fields
from .online.system import ReducedSystem
from .training import sampling
from .training.sampling import Samples
from .training.selection import Selection
from .training.train import check_features, check_latent_dim, on_one_rank

_FRESH_SAMPLES = 2048


def reduce(
    problem: AffineProblem,
    rtol: float = 1e-4,
    *,
    linear: bool = False,
    latent_dim: int | None = None,
    features: FeatureMap | None = None,
    basis: Any = None,
    samples: Any = None,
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
        latent_dim: The latent dimension. By default it is the smallest that meets ``rtol``,
            and the model is linear where a lifting does not cut that by a third.
        features: The feature map. By default, homogeneous polynomials of degree 3 or 5.
        basis: A `Basis` or a list of Functions, in place of one grown from residuals.
        samples: The first training parameters, or how many to draw from the box.
        max_size: The most basis vectors to grow.
        seed: Seeds the drawing of parameters.
    """
    comm = check_problem(problem)
    with stage(comm):
        values, rng = growth_arguments(problem, rtol, samples, max_size, seed)
        with agreed(comm):
            _check_choices(linear, latent_dim, features)
        same_everywhere(comm, linear=linear, latent_dim=latent_dim)

        # 1. A space in which the linear model meets the tolerance with room to spare.
        if basis is None:
            room = 0.5 if linear else 0.1
            basis, system, values, obstacle = _grow(
                problem, values, room * rtol, max_size, rng, latent_dim
            )
        else:
            basis = as_basis(problem, basis)
            check_latent_dim(latent_dim or 1, len(basis))
            system, obstacle = projected_system(basis), "The basis limits it: give a larger one."

        # 2. The dual spaces of the outputs.
        blocks = assemble_blocks(basis, system, values, rtol)

        # 3. On rank 0: the smallest manifold that passes on fresh parameters, else the linear model.
        def at(values: np.ndarray) -> Samples:
            found = Samples.at(blocks.box, blocks.thetas, blocks.coercivity, values)
            return found[found.coercivity > 0]

        def select() -> tuple[Model, list[str]]:
            def fresh() -> Samples:
                return at(sampling.draw(blocks.box, _FRESH_SAMPLES, rng))

            selection = Selection(blocks, at(values), fresh, rtol)
            model, reached = selection.best(linear, latent_dim, features)
            if reached <= rtol:
                return model, []
            cure = obstacle if latent_dim is None else "Raise latent_dim or rtol."
            return model, [
                f"reduce reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. {cure}"
            ]

        model = on_one_rank(blocks, features, select)
    fields: Any = blocks.fields
    return with_fields(model, replace(fields, basis=fields.basis[:, : model.lifting_dim]))


def _check_choices(linear: Any, latent_dim: Any, features: Any) -> None:
    if not isinstance(linear, (bool, np.bool_)):
        raise TypeError(f"linear must be True or False, not {linear!r}.")
    if latent_dim is not None:
        checks.integer("latent_dim", latent_dim)
    if features is not None:
        check_features(features)
        if linear:
            raise ValueError("A linear model has no features. Leave out `linear` or `features`.")


def _grow(
    problem: AffineProblem,
    values: np.ndarray,
    tol: float,
    max_size: int,
    rng: np.random.Generator,
    least: int | None,
) -> tuple[Basis, ReducedSystem, np.ndarray, str]:
    """Grow the space, adding the worst fresh parameters to the samples until none is far off."""
    growth = Growth(problem, problem._primal, values, max_size)
    for _ in range(20):
        growth.grow(tol / 2)
        fresh = growth.samples_at(sampling.draw(problem._box, _FRESH_SAMPLES, rng))
        found = growth.assess(fresh)
        failed = np.flatnonzero(found.open(tol))
        growth.samples += fresh[failed[np.argsort(-found.bounds[failed])[:256]]]
        if not len(failed) or growth.system.size >= growth.max_size:
            break
    growth.release()
    basis, system, _ = growth.ordered(tol, least or 1)
    return basis, system, growth.samples.values, growth.obstacle()
