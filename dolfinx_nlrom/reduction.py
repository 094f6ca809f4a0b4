"""`reduce`: from a problem to a certified model, in four stages. Start reading here.

1. **Stability.** Prove a lower bound of the coercivity or inf-sup constant for every parameter
   value. The dual norm of a residual, divided by it, bounds the error. See `offline.stability`.
2. **Basis.** Grow a space from preconditioned residuals until that bound meets the tolerance. See
   `offline.spaces`.
3. **Projection.** Compute the small dense blocks from which a query gets its solution, its outputs
   and their bounds. See `offline.spaces.projection`.
4. **Representation.** Choose how a query finds its solution in the basis: by one linear system, by
   charts, or on the paper's manifold. See `training`.

Each class of problem implements these in `offline.stages`.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from dolfinx import fem

from .common.progress import progress_bar
from .common.timing import Stopwatch, add_seconds, timed_step
from .models.model import Model, with_offline_seconds
from .offline.discrete.parallel import broadcast, collective_call
from .offline.problems.affine_problem import AffineProblem, discretisation_of
from .offline.problems.discretisation import Discretisation
from .offline.problems.transient_discretisation import TransientDiscretisation
from .offline.problems.transient_problem import TransientProblem, transient_discretisation_of
from .offline.spaces.basis import Basis
from .offline.spaces.cell_spaces import DEFAULT_MAX_SIZE
from .offline.stages.interface import Stages
from .offline.stages.request import ReductionRequest
from .offline.stages.stationary_stages import StationaryStages
from .offline.stages.transient_stages import TransientStages
from .online.manifold.features import FeatureMap
from .parameters.queries import Values
from .training.representation import ModelRequest

# The stages of each class of problem, by the exact class of its discretisation.
STAGES: dict[type[Discretisation], Callable[[Any, ReductionRequest], Stages[Any, Any]]] = {
    Discretisation: StationaryStages,
    TransientDiscretisation: TransientStages,
}


def reduce(
    problem: AffineProblem | TransientProblem,
    rtol: float = 1e-4,
    *,
    linear: bool = False,
    latent_dim: int | None = None,
    features: FeatureMap | None = None,
    basis: Basis | Iterable[fem.Function] | None = None,
    samples: int | Values | None = None,
    max_size: int = DEFAULT_MAX_SIZE,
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
        linear: Return one linear space. With ``latent_dim`` it has that size.
        latent_dim: Return a smooth manifold of this dimension, if the space has as many.
        features: Return a smooth manifold with this feature map, of the least dimension that
            meets ``rtol`` and saves a third. With ``latent_dim`` alone the features are
            homogeneous polynomials of degree 3 or 5.
        basis: A `Basis` or a list of Functions, in place of one grown from residuals.
        samples: The first training parameters, or how many to draw from the box.
        max_size: The most vectors to grow in one space. Below the default there are no patches.
            For a transient the default is 1000. For a space that random probes can certify, it is
            up to 1500, as memory allows. With ``linear``, ``latent_dim``, ``features`` or
            ``basis``, the dual spaces of outputs keep the default.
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
    request = ReductionRequest(
        rtol=rtol,
        model=ModelRequest(linear, latent_dim, features),
        basis=basis,
        samples=samples,
        max_size=max_size,
        seed=seed,
    )
    return run_stages(problem, request)


def run_stages(problem: AffineProblem | TransientProblem, request: ReductionRequest) -> Model:
    """Take ``problem`` through the four stages. Collective."""
    discrete = _discretisation(problem)
    comm = discrete.comm
    with collective_call(comm), progress_bar("reduce", rank=comm.rank):
        with Stopwatch("stability") as watch:
            stages = STAGES[type(discrete)](discrete, request)
            with _stage("stability"):
                family = stages.bound_stability()
            with _stage("basis"):
                spaces = stages.build_basis(family)
            with _stage("projection"):
                blocks = stages.project(family, spaces)
            with _stage("representation"):
                model = stages.represent(family, spaces, blocks)
        seconds = add_seconds(discrete.construction_seconds, watch.seconds)
        return with_offline_seconds(model, broadcast(comm, seconds))


@contextmanager
def _stage(name: str) -> Iterator[None]:
    """Show the block's progress, and count its time, under this ``name``."""
    with progress_bar(name), timed_step(name):
        yield


def _discretisation(problem: AffineProblem | TransientProblem) -> Discretisation:
    if isinstance(problem, TransientProblem):
        return transient_discretisation_of(problem)
    return discretisation_of(problem)
