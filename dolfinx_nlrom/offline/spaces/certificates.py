"""Which certificate a sketched space gets, and how the chance of a false bound is shared out.

A sketch only estimates residual norms. For bounds, the final space is either projected exactly, at
a solve for each term and vector, or evaluated on a fixed number of random probes. The first is
sharp and certain, and is taken wherever it is cheap.

A query is wrong through the probes with a chance of at most `PROBE_RISK`. By the union bound, that
is split in two ways:

- Among the residual norms that one query takes.
- Among the draws. A space that misses its tolerance with its probes grows on, and gets new ones.
  So probes can reject a space, and the draw with the number j = 1, 2, ... gets the share 2^-j.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..solvers.inner_product import InnerProduct
from .growth.work import SpaceWork
from .projection.probes import CertifyingProbes, chi_quantile, draw_certifying_probes
from .projection.sketch import STEERING_SEED, draw_probes
from .projection.white_loads import degree_for
from .tuning import ProbeTuning

# The chance that the probes make a bound of one query false.
PROBE_RISK = 1e-15
# A transient takes one norm in each of up to a million steps, and one of each residual term. Its
# probes may also choose between two ways of stepping.
TRANSIENT_NORM_COUNT = 2**21
# Far more draws than any reduction makes, so that no two seeds share one.
_DRAWS_PER_SEED = 2**20


@dataclass(eq=False)
class ProbeSupply:
    """The random probes that all spaces of a family share. The methods that draw are collective.

    Attributes:
        tuning: How many probes to take, and when.
        norm_count: The most residual norms that one query takes. It is zero if the model will be
            fitted to its residual, so that every space needs exact norms.
        seed: The user's seed, each of which has certifying probes of its own.
        steering: The probes of the sketches, or None until they are drawn. Once they are, a sketch
            is cheaper than an exact projection from the first vector on.
        certifying: The probes that certify the primal space, or None if it has exact norms. The
            dual spaces are grown afterwards, and may use them too.
        draws: How many sets of certifying probes have been drawn.
    """

    tuning: ProbeTuning
    norm_count: int = 0
    seed: int = 0
    steering: np.ndarray | None = None
    certifying: CertifyingProbes | None = None
    draws: int = 0

    @property
    def risk(self) -> float:
        """The chance that a bound of one query is false, for the spaces as they stand."""
        return 0.0 if self.certifying is None else PROBE_RISK

    def draw_steering(self, product: InnerProduct, newest: np.ndarray) -> np.ndarray:
        """Return the steering probes. A first call suits them to the ``newest`` vectors (n, k)."""
        if self.steering is None:
            degree = degree_for(product, newest, self.tuning.max_steering_degree)
            self.steering = draw_probes(product, degree)
        return self.steering

    def choose_count(self, work: SpaceWork, size: float, grown_size: int) -> int:
        """Return how many probes should certify a space of ``size``, or zero for exact norms.

        More probes give a sharper bound, and so a smaller model. They are taken while they cost
        little beside the growth of ``grown_size`` vectors.
        """
        tuning = self.tuning
        if not self.norm_count:
            return 0
        growth_seconds = work.growth(grown_size)
        if work.is_complex:  # Only then are the reduced solves most of it.
            growth_seconds += work.reduced_solves(grown_size)
        budget = max(tuning.negligible_seconds, tuning.time_ratio * growth_seconds)
        affordable = [count for count in tuning.counts if work.probes(count, size) <= budget]
        count = max(affordable, default=min(tuning.counts))
        if size * len(work.equation.matrices) > tuning.max_exact_terms:
            return count
        exact_seconds = work.exact_projection(size)
        is_dear = exact_seconds > tuning.least_gain * work.probes(count, size)
        return count if is_dear and exact_seconds > tuning.negligible_seconds else 0

    def inflation(self, count: int) -> float:
        """The factor by which the next draw of ``count`` probes typically overstates a norm."""
        return math.sqrt(count) / chi_quantile(count, self._risk_of_one_norm(self.draws + 1))

    def draw_certifying(self, product: InnerProduct, count: int, typical: np.ndarray) -> None:
        """Replace `certifying` by ``count`` new probes. The space that they are for must be final.

        The unit vectors ``typical`` (n, k) are as smooth as the representers of its residuals.
        There are no probes afterwards if the solver is not accurate enough for them.
        """
        self.certifying = None
        self.draws += 1
        self.certifying = draw_certifying_probes(
            product,
            count=count,
            risk=self._risk_of_one_norm(self.draws),
            degree=degree_for(product, typical, self.tuning.max_certifying_degree),
            seed=STEERING_SEED + self.draws + _DRAWS_PER_SEED * int(self.seed),
        )
        if not product.solver.is_direct:
            # The user's options may start a solve from earlier solutions. The dual spaces, which
            # the same solver grows next, would then depend on these probes.
            product.solver.release()

    def _risk_of_one_norm(self, draw: int) -> float:
        return PROBE_RISK / self.norm_count / 2**draw
