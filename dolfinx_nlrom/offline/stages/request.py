"""The arguments of `reduce` as one record, with their checks."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ...common import checks
from ...parameters import sampling
from ...parameters.box import Box
from ...parameters.queries import Values
from ...training.argument_checks import check_features
from ...training.representation import ModelRequest
from ...training.tuning import TrainingTuning
from ..discrete.parallel import agreed, require_same
from ..spaces.basis import Basis
from ..spaces.cell_spaces import DEFAULT_MAX_SIZE
from ..spaces.tuning import BasisTuning


@dataclass(frozen=True, eq=False)
class ReductionRequest:
    """What the user has asked of `reduce`, and the tuning with which to do it.

    Attributes:
        rtol: The relative error bound to meet.
        model: The kind of model to return.
        basis: The user's own basis, or None to grow one.
        samples: The first samples, or how many to draw, or None for the default number.
        max_size: The most vectors to grow in one space.
        seed: Seeds all that is drawn at random.
        basis_tuning: The tuning of the basis stage.
        training_tuning: The tuning of the representation stage.
    """

    rtol: float
    model: ModelRequest = field(default_factory=ModelRequest)
    basis: Basis | Iterable[fem.Function] | None = None
    samples: int | Values | None = None
    max_size: int = DEFAULT_MAX_SIZE
    seed: int = 0
    basis_tuning: BasisTuning = field(default_factory=BasisTuning)
    training_tuning: TrainingTuning = field(default_factory=TrainingTuning)


def check_growth_arguments(
    comm: MPI.Comm, box: Box, request: ReductionRequest
) -> tuple[np.ndarray, np.random.Generator]:
    """Refuse a bad ``rtol``, ``max_size``, ``seed`` or ``samples`` on every rank. Collective.

    Returns:
        The first samples of ``box``, one in each row, and the generator for all later draws.
    """
    with agreed(comm):
        checks.require_positive("rtol", request.rtol)
        checks.require_integer("max_size", request.max_size)
        rng = np.random.default_rng(checks.require_integer("seed", request.seed, 0))
        values = sampling.parse_or_draw(box, request.samples, rng)
    require_same(
        comm, rtol=request.rtol, max_size=request.max_size, seed=request.seed, samples=values
    )
    return values, rng


def check_model_request(model: ModelRequest) -> None:
    """Refuse values of ``linear``, ``latent_dim`` and ``features`` that cannot be meant."""
    if not isinstance(model.linear, (bool, np.bool_)):
        raise TypeError(f"linear must be True or False, not {model.linear!r}.")
    if model.latent_dim is not None:
        checks.require_integer("latent_dim", model.latent_dim)
    if model.features is not None:
        check_features(model.features)
        if model.linear:
            raise ValueError("A linear model has no features. Leave out `linear` or `features`.")
