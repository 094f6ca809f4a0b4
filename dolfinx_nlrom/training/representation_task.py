"""What the last stage of `reduce` is given, and what it returns. See representation.py."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import StationarySurrogate
from .samples import Samples, stable_samples
from .tuning import TrainingTuning


@dataclass(eq=False)
class RepresentationTask:
    """A projected problem, and the tolerance that a model of it has to meet.

    Attributes:
        blocks: The problem on a basis that is ordered by importance.
        values: The parameter values to train on at first, shape (n, S).
        draw: Returns fresh parameter values, shape (m, S), at each call.
        rtol: The relative error bound to meet.
        basis_bound: The worst relative bound of the whole basis at fresh values, if the basis was
            cut to size for them. Otherwise None.
        tuning: The tuning constants.
        samples: The samples at ``values``, which must all have a stability bound.
    """

    blocks: ReducedProblem
    values: np.ndarray
    draw: Callable[[], np.ndarray]
    rtol: float
    basis_bound: float | None
    tuning: TrainingTuning
    samples: Samples = field(init=False)

    def __post_init__(self) -> None:
        self.samples = stable_samples(self.blocks, self.values)

    @property
    def fresh_rtol(self) -> float:
        """The part of ``rtol`` that fresh values must meet, to leave room for those never drawn."""
        return self.tuning.search.fresh_share * self.rtol

    def draw_samples(self) -> Samples:
        """Samples at fresh parameter values."""
        return stable_samples(self.blocks, self.draw())


class Representation(NamedTuple):
    """A model that has been checked at fresh parameter values.

    Attributes:
        surrogate: The model.
        reached: The worst relative error bound that the check found.
        notes: Warnings for the user about its training.
    """

    surrogate: StationarySurrogate
    reached: float
    notes: tuple[str, ...] = ()
