"""A space while it grows: its basis, its samples, and the rounds that add vectors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.reduced_system import ReducedSystem, real_rows
from ....training.assessment import Assessment
from ....training.samples import Samples
from ...affine.equations import Equation
from ...discrete.parallel import on_root
from ...solvers.orthogonal import OrthonormalSet
from ..family import EquationFamily
from ..projection.growing import GrowingProjection
from ..projection.projector import Projector
from ..projection.sketch import PROBE_COUNT, Sketch
from .directions import select_active_samples, vary_worst_samples
from .new_vectors import NewVectors, VectorSource
from .preconditioners import Preconditioners
from .shared_samples import assess_together
from .work import SpaceWork

# A new vector is dropped if less than this fraction of it lies outside the space.
_DROP_TOLERANCE = 1e-8
# However small the bound, a new vector is taken to have at least this weight in a solution.
_LEAST_WEIGHT = 1e-4
# The forecast takes the bound to have fallen by at least this, on the log scale.
_LEAST_FALL = 1e-3
# The basis gets this much address space at once, which spares copying it as it grows. Pages that
# are never written take no memory.
_RESERVED_BYTES = 2**30


class SizeTest(NamedTuple):
    """Says when a space is not worth growing.

    Attributes:
        rejects: Takes the number of vectors that growth is forecast to need.
        first_size: It is asked from this many vectors on, since earlier forecasts are unsteady.
    """

    rejects: Callable[[float], bool]
    first_size: int


class SampleSupply(NamedTuple):
    """Further samples for a costly space, whose POD would otherwise serve the first ones alone.

    Attributes:
        draw: Gives as many new values as it is asked for, one in each row.
        per_vector: The space draws until it has so many samples for each vector.
    """

    draw: Callable[[int], np.ndarray]
    per_vector: float


class _Round(NamedTuple):
    """The ``size`` of the space before a round, and the worst ``bound`` of the round's samples."""

    size: int
    bound: float


class GrowingSpace:
    """A space for one equation, which starts with the solution at one point. Collective.

    Args:
        family: The equations of the problem.
        equation: The one to serve: the primal equation or a dual one.
        values: The first samples, one in each row.
        max_size: The most vectors to grow.
        preconditioner_point: The parameter values at which the operator is factored first.
        may_search: Whether a large space may look for harder samples than the first.
        sample_supply: Gives it further random samples, if it is costly.

    Attributes:
        basis: The orthonormal vectors, in the order of growth.
        system: The equation on that basis. If `is_sketched`, its residual norms are estimates.
        extension_norms: The Dirichlet extensions beside that basis.
        samples: The samples that the space has to serve.
        assessment: The solution and the bound at each sample. A sample that has met the tolerance
            keeps those of the smaller space in which it first did.
        preconditioners: The operators that have been factored.
        work: The estimates of what the space costs.
        is_exhausted: Whether the space can grow no further.
        forecast_size: If growth was abandoned, the size that the space would have needed.
    """

    def __init__(
        self,
        family: EquationFamily,
        equation: Equation,
        values: np.ndarray,
        max_size: int,
        preconditioner_point: np.ndarray,
        *,
        may_search: bool = False,
        sample_supply: SampleSupply | None = None,
    ) -> None:
        self.family = family
        self.equation = equation
        self.product = family.product
        self.comm = family.product.comm
        self.max_size = min(max_size, self.product.dofs.size)
        self.samples = family.samples(equation, values)

        self._may_search = may_search
        self._sample_supply = sample_supply
        self._next_search_size: float = family.tuning.growth.first_search_size
        self.forecast_size: float | None = None
        room = _RESERVED_BYTES // (8 * max(len(self.product.dofs.free), 1))
        self.basis = OrthonormalSet(self.product, int(np.clip(room, 1, self.max_size)))
        self.work = SpaceWork(self.product, equation, np.iscomplexobj(self.samples.thetas))
        self._tuning = family.tuning.growth
        self._final_size = 0.0
        self._adds_errors = False

        self._history: list[_Round] = []
        self._projector: GrowingProjection
        if family.probes.steering is not None:
            self._projector = self._new_sketch()
        else:
            self._projector = Projector(self.product, equation, precise=family.accuracy.is_precise)
        self.preconditioners = Preconditioners(self.product, equation, self._tuning)
        kept = family.stability.anchor_factor if equation is family.primal else None
        self.preconditioners.add(preconditioner_point, kept)
        self._extend(self._source(self._projector.system()).responses_to_loads(self.samples))
        self.assessment = self._assess(self.samples)
        # For each sample, the size of the space in which it was last solved.
        self._solved_sizes = np.full(len(self.samples), self.basis.size)

    @property
    def is_sketched(self) -> bool:
        """Whether residual norms come from a random sketch, and not from a residual basis."""
        return isinstance(self._projector, Sketch)

    @property
    def is_costly(self) -> bool:
        """Whether there are so many residual terms that any way to spare some pays.

        For complex samples those ways cost many vectors, and pay only if growth is dear too.
        """
        if self.work.is_complex and self._is_growth_cheap:
            return False
        return len(self.system.defects) > self._tuning.many_residual_terms

    def add_samples(self, samples: Samples) -> None:
        """Let the space serve further ``samples``."""
        self._join(samples, self._assess(samples))

    def _join(self, samples: Samples, assessment: Assessment) -> None:
        self.samples = self.samples + samples
        self.assessment = self.assessment + assessment
        self._solved_sizes = np.append(self._solved_sizes, np.full(len(samples), self.basis.size))

    def grow(self, rtol: float, is_too_large: SizeTest | None = None) -> None:
        """Add vectors until the relative bound at each sample is under ``rtol``, or cannot fall.

        A costly space whose vectors are dear aims at ``rtol``, but stops once all samples are near
        it. Else its last rounds would each add a vector or two, at the price of many.

        Args:
            rtol: The relative bound to reach.
            is_too_large: Is asked in each round about the size that the space is forecast to need.
                If it says yes, growth is abandoned and ``forecast_size`` is set.
        """
        tol = rtol / (1 + rtol)  # The same tolerance for `Assessment.bounds`.
        recent_bounds: list[float] = []
        with progress_bar("growing the space", rank=self.comm.rank) as bar:
            while True:
                enough = tol * self._leeway
                open_rows = self._find_open_samples(enough)
                if self._is_stopped or not len(open_rows):
                    return
                self._find_further_samples(open_rows, enough)
                is_current = self._solved_sizes == self.basis.size
                open_rows = np.flatnonzero(is_current & self.assessment.can_improve(tol))
                rows = open_rows[
                    select_active_samples(self.assessment[open_rows], tol, self._active_count)
                ]
                samples, assessment = self.samples[rows], self.assessment[rows]
                for _ in range(self._tuning.rounds_per_selection):
                    is_open = assessment.can_improve(tol)
                    samples, assessment = samples[is_open], assessment[is_open]
                    recent_bounds.append(self._record_round(assessment, tol))
                    bar.set_postfix_str(f"bound {recent_bounds[-1]:.1e}", refresh=False)
                    bar.update()
                    if is_too_large is not None and self._abandons(is_too_large):
                        break
                    worst_values = samples.values[assessment.bounds.argmax()]
                    if self._is_slow(recent_bounds) and self._gains_by_factoring(worst_values):
                        self.preconditioners.add(worst_values)
                        del recent_bounds[:-1]
                    self._extend(self._next_vectors(samples, assessment, tol))
                    if self._is_large:
                        break
                    assessment = self._assess(samples)
                    if self._is_stopped or not assessment.can_improve(enough).any():
                        break

    @property
    def _is_growth_cheap(self) -> bool:
        return self.work.growth(self.basis.size) <= self._tuning.cheap_growth

    @property
    def _leeway(self) -> float:
        """The factor by which the samples may stay above the aim of growth."""
        return self._tuning.costly_leeway if self.is_costly and not self._is_growth_cheap else 1.0

    @property
    def _is_large(self) -> bool:
        """Whether solves are too dear to look at all samples, so that each round takes others."""
        return self.basis.size > self._tuning.max_size_for_all_samples

    @property
    def _active_count(self) -> int:
        """How many real solutions a round takes."""
        tuning = self._tuning
        if self._is_large and self.is_costly and self.work.is_complex:
            return int(tuning.complex_active_fraction * tuning.active_samples)
        return tuning.active_samples

    @property
    def _is_stopped(self) -> bool:
        return self.is_exhausted or self.forecast_size is not None

    def residual_directions(self, samples: Samples, coordinates: np.ndarray) -> np.ndarray:
        """Return, at unit norm, the representers of the residuals of ``coordinates`` (k, K)."""
        weights = real_rows(self.system.residual_weights(samples.thetas, coordinates))
        representers = self._projector.preconditioned(weights, None)
        norms = self.product.norms(representers)
        return representers[:, norms > 0] / norms[norms > 0]

    def _assess(self, samples: Samples) -> Assessment:
        return assess_together(self.comm, self.system, self.extension_norms, samples, self._tuning)

    def _find_open_samples(self, tol: float) -> np.ndarray:
        """Return the rows of samples that are above ``tol`` in the present space, and can improve.

        Those that failed in a smaller space are solved again, the worst first. Where solves are
        dear, that stops once there are enough for a round. So the result is empty only if no
        sample at all is open.
        """
        size = self.basis.size
        self.assessment = self.assessment.widened(size)
        outdated = np.flatnonzero((self.assessment.bounds > tol) & (self._solved_sizes < size))
        outdated = outdated[np.argsort(-self.assessment.bounds[outdated], kind="stable")]
        may_stop = self._is_large and not self._is_stopped
        wanted = self._active_count // (2 if self.work.is_complex else 1)
        batch_size = wanted if may_stop else len(outdated)
        while True:
            batch, outdated = outdated[:batch_size], outdated[batch_size:]
            if len(batch):
                self.assessment[batch] = self._assess(self.samples[batch])
                self._solved_sizes[batch] = size
            rows = np.flatnonzero(self.assessment.can_improve(tol) & (self._solved_sizes == size))
            if not len(outdated) or 2 * len(rows) >= wanted:
                return rows

    def _find_further_samples(self, open_rows: np.ndarray, tol: float) -> None:
        """Draw and search for samples, each time that a large space has grown by some factor."""
        if self.basis.size < self._next_search_size:
            return
        self._next_search_size = self._tuning.search_growth * self.basis.size
        supply = self._sample_supply
        if supply is not None and self.is_costly:
            coming_size = min(self._next_search_size, self._final_size)
            missing = int(supply.per_vector * coming_size) - len(self.samples)
            if missing > 0:
                self.add_samples(self.family.samples(self.equation, supply.draw(missing)))
        if self._may_search:
            self._search_for_hard_samples(open_rows, tol)

    def _search_for_hard_samples(self, open_rows: np.ndarray, tol: float) -> None:
        """Let the worst variants of the worst ``open_rows`` join the samples of a large space.

        The space would otherwise learn of its weak spots from a failed check, when it is largest.
        """
        tuning = self._tuning
        rng = np.random.default_rng(len(self.samples))
        for _ in range(tuning.search_steps):
            bounds = self.assessment.bounds[open_rows]
            worst = open_rows[np.argsort(-bounds, kind="stable")[: tuning.varied_samples]]
            values = vary_worst_samples(self.samples.values, worst, tuning.variants, rng)
            values = values[self.family.can_serve(values)]
            if not len(values):
                return
            variants = self.family.samples(self.equation, values)
            assessment = self._assess(variants)
            kept = np.argsort(-assessment.bounds, kind="stable")[: tuning.varied_samples]
            kept = kept[assessment.can_improve(tol)[kept]]
            open_rows = np.append(open_rows, len(self.samples) + np.arange(len(kept)))
            self._join(variants[kept], assessment[kept])

    def _record_round(self, assessment: Assessment, tol: float) -> float:
        """Note the worst bound of a round's samples, forecast the end from it, and return it."""
        bound = assessment.bounds.max()
        logger.info("space: %d vectors, bound %.2e", self.basis.size, bound)
        self._history.append(_Round(self.basis.size, bound))
        self._final_size = self._forecast(tol)
        return bound

    def _is_slow(self, recent_bounds: list[float]) -> bool:
        """Whether the last rounds since the last factorisation have gained too little."""
        rounds = self._tuning.slow_rounds
        if len(recent_bounds) <= rounds:
            return False
        return recent_bounds[-1] * self._tuning.slow_factor > recent_bounds[-1 - rounds]

    def _forecast(self, tol: float) -> float:
        """Forecast the size of the space at which the bound reaches ``tol``.

        The bound is taken to keep falling exponentially, as it has since the space had half its
        present size.
        """
        now = self._history[-1]
        history = [_Round(size=0, bound=1.0), *self._history]
        earlier = next(past for past in reversed(history) if 2 * past.size <= now.size)
        rate = max(math.log(earlier.bound / now.bound), _LEAST_FALL) / (now.size - earlier.size)
        return now.size + math.log(now.bound / tol) / rate

    def _abandons(self, is_too_large: SizeTest) -> bool:
        """Whether the forecast is too large. If so, it is kept as ``forecast_size``."""
        can_tell = self.basis.size >= is_too_large.first_size
        if can_tell and is_too_large.rejects(self._final_size):
            self.forecast_size = self._final_size
        return self.forecast_size is not None

    def _gains_by_factoring(self, values: np.ndarray) -> bool:
        """Whether a preconditioner at the parameter ``values`` has room, and is worth its cost.

        One that costs next to nothing always is. Another has to cost little beside the growth to
        come, and the present ones have to be poor where the space is growing now.
        """
        tuning, setup = self._tuning, self.product.solvers.costs.setup
        if not self.preconditioners.has_room:
            return False
        if setup <= tuning.negligible_setup:
            return True
        final_size = min(self._final_size, self.max_size)
        seconds_to_come = self._seconds_for(final_size) - self._seconds_for(self.basis.size)
        if setup > tuning.preconditioner_time_ratio * seconds_to_come:
            return False
        if self.equation.least_squares or not self.system.is_symmetric:
            return True
        condition = on_root(self.comm, lambda: self.preconditioners.condition(values, self.system))
        logger.info("space: the preconditioned condition number is about %.0f", condition)
        return condition > tuning.tolerated_condition

    def _seconds_for(self, size: float) -> float:
        """Estimate the time of growth to this ``size``, in rounds like those so far."""
        if self.family.can_sketch:
            return self.work.growth(size)
        return self.work.exact_growth(size, self.basis.size / len(self._history))

    def _source(self, system: ReducedSystem) -> VectorSource:
        return VectorSource(
            self.equation, self.basis, self._projector, system, self.preconditioners, self._tuning
        )

    def _next_vectors(self, samples: Samples, assessment: Assessment, tol: float) -> NewVectors:
        """The vectors of a round: errors from the round on in which they first pay."""
        self._adds_errors = self._adds_errors or self._do_errors_pay()
        source = self._source(self.system)
        make = source.errors if self._adds_errors else source.residuals
        return make(samples, assessment, tol)

    def _do_errors_pay(self) -> bool:
        if not (self.is_sketched and self.product.solvers.is_direct):
            return False
        pay = self.work.do_errors_pay(self._trusted_final_size, self._tuning.error_steps)
        return pay and self.system.is_symmetric

    @property
    def _trusted_final_size(self) -> float:
        """The size that the space will reach, as far as the forecast can be trusted so far."""
        size, tuning = self.basis.size, self._tuning
        if size < tuning.first_trend_size:
            return size
        return max(size, min(self._final_size, tuning.max_trend_factor * size))

    def _extend(self, new: NewVectors) -> None:
        """Orthonormalise the ``new`` vectors into the basis, and project on the result."""
        old_size = self.basis.size
        vectors = new.vectors[:, : self.max_size - old_size]
        self.basis.add(vectors, _DROP_TOLERANCE * self.product.norms(vectors), new.are_projected)
        self._project(self.basis.vectors[:, old_size:])
        self.system = self._projector.system()
        self.extension_norms = self.family.extension_norms(self.equation, self.basis.vectors)
        self.is_exhausted = self.basis.size in (old_size, self.max_size)

    def _project(self, new_vectors: np.ndarray) -> None:
        """Extend the projection by ``new_vectors``, and change to a sketch once that is cheaper."""
        if not self.is_sketched and self._is_sketch_cheaper():
            del self._projector  # Its residual basis is the largest thing in memory.
            self._projector = self._new_sketch()
            return
        # No solution has more of the new vectors in it than the bound that they improve on. So
        # their residual terms may have defects that are larger in proportion.
        weight = np.clip(self._history[-1].bound, _LEAST_WEIGHT, 1) if self._history else 1
        self._projector.extend(new_vectors, self.family.accuracy.allowed_defects / weight)

    def _is_sketch_cheaper(self) -> bool:
        """Whether exact norms would cost more than a sketch, at the size that the space will reach.

        A sketch overrates smooth residuals most where the inner product needs precise solves. It
        is then kept for the spaces whose exact norms would take long.
        """
        tuning, family = self._tuning, self.family
        if not family.can_sketch:
            return False
        size = self._trusted_final_size
        term_count = len(self.equation.matrices)
        if family.accuracy.is_precise:
            if self.work.exact_projection(size) < family.tuning.probes.negligible_seconds:
                return False
        if size * term_count > tuning.max_exact_terms:
            return True
        # One term needs no solve, and a sketch makes one solve for each vector too.
        extra_solves = size * (term_count - 2)
        return not self.product.solvers.is_direct and extra_solves > tuning.max_exact_solves

    def _new_sketch(self) -> Sketch:
        supply = self.family.probes
        if supply.steering is None:
            self.product.prepare_solves(int(min(self._final_size, self.max_size)) + PROBE_COUNT)
        newest = self.basis.vectors[:, -supply.tuning.judged_vectors :]
        probes = supply.draw_steering(self.product, newest)
        return Sketch(self.product, self.equation, self.basis, probes)
