"""The one driver of growth. Every grown space comes from `grow_space`.

The primal space of a stationary problem, a patch, a dual space, the space of a transient and the
public `residual_basis` differ only in their `GrowthGoal`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.progress import logger
from ....online.extension_norms import ExtensionNorms
from ....online.reduced_system import ReducedSystem
from ....training.assessment import Assessment, assess
from ....training.compression import CompressedSpace
from ....training.samples import Samples
from ...affine.equations import Equation
from ...discrete.parallel import on_root
from ..family import EquationFamily, ReducedSpace
from ..obstacles import Obstacle, measured_obstacle, size_limit_obstacle, telling_samples
from .finishing import (
    certify,
    compress_space,
    extend_for_rows,
    form_modes,
    probe_count,
    renew_probes,
)
from .growing_space import GrowingSpace, SampleSupply, SizeTest
from .shared_samples import assess_together

# Mending brings outliers down to this fraction of the tolerance, and solves again all above it.
_NEAR_TOLERANCE = 0.7


@dataclass(kw_only=True)
class Acceptance:
    """Asks that a space also serves parameter values that it was not grown for.

    The space is compressed to meet a share of ``rtol`` at its samples. It is accepted once fresh
    values come within ``leeway`` times that. A subclass can change the share as growth goes on.

    Attributes:
        draw: Gives fresh values, one in each row, which are the same on all ranks.
        share: The first share of ``rtol``.
        leeway: The factor by which fresh values may exceed the samples' tolerance.
        free_inflation: The factor by which a bound from probes may exceed that again. Below
            one, it asks for a finer space than exact norms would get.
        mended_fraction: If at most this fraction of the fresh values fail, a space that probes will
            certify takes in their solutions, and is not checked again.
        sample_supply: Where a costly space gets further samples from as it grows, or None.
        min_size: Compression keeps at least this many vectors.
        may_abandon: Whether `GrowthGoal.is_too_large` is still asked after the first samples have
            been served.
    """

    draw: Callable[[], np.ndarray]
    share: float
    leeway: float
    free_inflation: float
    mended_fraction: float
    sample_supply: SampleSupply | None = None
    min_size: int = 1
    may_abandon: bool = True

    def choose_share(self, assessment: Assessment) -> None:
        """Revise ``share`` in view of the solutions at the first samples. By default it stays."""

    def is_satisfied(self, space: ReducedSpace, reached: float, is_exhausted: bool) -> bool:
        """Judge a space that has passed the fresh values, or has run out of attempts. Collective.

        A subclass with a further test lowers ``share`` and returns False to ask for a finer space.

        Args:
            space: The compressed space.
            reached: Its largest relative bound at the last fresh values.
            is_exhausted: Whether the space that it was compressed from can grow no further.
        """
        return True


@dataclass(frozen=True, kw_only=True)
class GrowthGoal:
    """What a space has to achieve, and what it may cost.

    Attributes:
        rtol: The relative error bound to meet.
        max_size: The most vectors to grow.
        preconditioner_point: The parameter values at which the operator is factored first.
        acceptance: The check on fresh parameter values. Without one the space meets ``rtol`` at
            its samples only.
        is_too_large: Says whether a space that is forecast to need a given size is not worth
            growing. By default every space is.
        needs_bounds: Whether the space's system will give bounds. If not, it may be a sketch.
    """

    rtol: float
    max_size: int
    preconditioner_point: np.ndarray
    acceptance: Acceptance | None = None
    is_too_large: SizeTest | None = None
    needs_bounds: bool = True


class GrownSpace(NamedTuple):
    """The result of `grow_space`.

    Attributes:
        space: The space, ordered by importance.
        values: The samples that it serves: the first ones, and then those that have joined.
        reached: The largest bound at the last fresh values, or else at the samples.
        obstacle: What is shown to keep the bound above ``rtol``, with the cure. It is
            None if nothing is, and for a dual space.
    """

    space: ReducedSpace
    values: np.ndarray
    reached: float
    obstacle: Obstacle | None


class SpaceTooLarge(Exception):
    """Growth was abandoned because of `GrowthGoal.is_too_large`. All ranks raise this together.

    Attributes:
        forecast_size: The number of vectors that the space would have needed.
        size: The number that it had.
        values: Its n samples.
        solutions: Their reduced solutions, each divided by its norm, shape (n, size).
        factorizations: How many operators were factored in vain.
    """

    def __init__(self, growing: GrowingSpace, forecast_size: float) -> None:
        super().__init__(f"The space would need {forecast_size:.0f} vectors.")
        self.forecast_size = forecast_size
        self.size = growing.basis.size
        self.values = growing.samples.values
        self.solutions = growing.assessment.coordinates / growing.assessment.norms[:, None]
        self.factorizations = len(growing.preconditioners)


class _Check(NamedTuple):
    """A check of ``system`` and its ``extension_norms`` at some samples.

    Attributes:
        samples: The samples.
        assessment: The solutions there, with their bounds.
        reached: The largest bound.
        has_passed: Whether every sample has met the tolerance, or cannot do better.
    """

    system: ReducedSystem
    extension_norms: ExtensionNorms
    samples: Samples
    assessment: Assessment
    reached: float
    has_passed: bool

    @classmethod
    def of(
        cls,
        system: ReducedSystem,
        extension_norms: ExtensionNorms,
        samples: Samples,
        assessment: Assessment,
        tol: float,
    ) -> "_Check":
        """Hold the ``assessment`` against ``tol``."""
        reached = float(assessment.relative.max())
        logger.info("check: %d vectors, bound %.2e", system.size, reached)
        has_passed = not assessment.can_improve(tol).any()
        return cls(system, extension_norms, samples, assessment, reached, has_passed)


def grow_space(
    family: EquationFamily, equation: Equation, values: np.ndarray, goal: GrowthGoal
) -> GrownSpace:
    """Grow a space in which the reduced solutions of ``equation`` meet ``goal``. Collective.

    Args:
        family: The equations of the problem.
        equation: The one to serve: the primal equation or a dual one.
        values: The first samples, one in each row.
        goal: The tolerance, and how it is checked.

    Raises:
        SpaceTooLarge: If ``goal.is_too_large`` has said so.
    """
    # A search would climb into the narrow dips that a pointwise stability bound can have.
    may_search = goal.acceptance is not None and family.stability.bound.pointwise is None
    growing = GrowingSpace(
        family,
        equation,
        values,
        goal.max_size,
        goal.preconditioner_point,
        may_search=may_search,
        sample_supply=goal.acceptance.sample_supply if goal.acceptance else None,
    )
    if goal.acceptance is None:
        space, check = _serve_samples(growing, goal)
    else:
        space, check = _serve_box(growing, goal, goal.acceptance)
    obstacle = _find_obstacle(growing, check, goal.rtol) if equation is family.primal else None
    return GrownSpace(space, growing.samples.values, check.reached, obstacle)


def _serve_samples(growing: GrowingSpace, goal: GrowthGoal) -> tuple[ReducedSpace, _Check]:
    """Grow and compress for the tolerance at the samples alone."""
    _grow(growing, goal.rtol, goal.is_too_large)
    growing.preconditioners.release()
    space = form_modes(growing, compress_space(growing, goal.rtol))
    if goal.needs_bounds:
        space = certify(growing, space)
    reached = float(growing.assessment.bounds.max())
    return space, _Check(
        system=growing.system,
        extension_norms=growing.extension_norms,
        samples=growing.samples,
        assessment=growing.assessment,
        reached=reached,
        has_passed=reached <= goal.rtol,
    )


def _serve_box(
    growing: GrowingSpace, goal: GrowthGoal, acceptance: Acceptance
) -> tuple[ReducedSpace, _Check]:
    """Grow and compress for ever lower shares of the tolerance, until ``acceptance`` is content."""
    _grow(growing, acceptance.share * goal.rtol / 2, goal.is_too_large)
    acceptance.choose_share(growing.assessment)
    while True:
        space, check = _pass_fresh_values(growing, goal, acceptance)
        if acceptance.is_satisfied(space, check.reached, growing.is_exhausted):
            growing.preconditioners.release()
            return space, check


def _pass_fresh_values(
    growing: GrowingSpace, goal: GrowthGoal, acceptance: Acceptance
) -> tuple[ReducedSpace, _Check]:
    """Grow, compress and check, until fresh values pass or the attempts run out.

    The space grows for half of the samples' tolerance, which leaves compression something to cut.
    A sketched space is checked twice: by its sketch, and then by its certificate.
    """
    tuning, supply = growing.family.tuning.acceptance, growing.family.probes
    is_too_large = goal.is_too_large if acceptance.may_abandon else None
    expected_probes = probe_count(growing, supply.tuning.kept_ratio * growing.basis.size)
    mended_fraction = acceptance.mended_fraction if expected_probes else 0.0
    tol = acceptance.share * goal.rtol * _room_for_probes(growing, acceptance, expected_probes)
    certificates = 0
    for attempt in itertools.count():
        _grow(growing, tol / 2, is_too_large)
        aim = _compression_tolerance(growing, tol, attempt)
        compressed = compress_space(growing, aim, acceptance.min_size)
        limit = tuning.max_exhausted_attempts if growing.is_exhausted else tuning.max_attempts
        is_last_attempt = attempt >= limit

        fresh_tol = acceptance.leeway * tol
        check = _check_fresh_values(growing, compressed, acceptance.draw(), fresh_tol)
        failed_fraction = check.assessment.can_improve(fresh_tol).mean()
        if 0 < failed_fraction <= mended_fraction and not is_last_attempt:
            compressed, check = _mend_outliers(growing, compressed, check, fresh_tol, tol / 2)
        if not (check.has_passed or is_last_attempt):
            _join_worst_samples(growing, check)
            continue

        supply.certifying = None
        if expected_probes:
            renew_probes(growing, compressed, check.samples, check.assessment)
        space = certify(growing, form_modes(growing, compressed))
        if not growing.is_sketched:
            break
        certificates += 1
        certified_tol = (acceptance.leeway + tuning.projection_leeway) * tol
        if supply.certifying is not None:
            certified_tol = acceptance.leeway * acceptance.share * goal.rtol * tuning.probe_leeway
        check = _check_certificate(growing, space.system, check, certified_tol)
        if check.has_passed or is_last_attempt or certificates >= tuning.max_projections:
            break
        _join_worst_samples(growing, check)
        tol *= tuning.tightening
    return space, check


def _room_for_probes(growing: GrowingSpace, acceptance: Acceptance, count: int) -> float:
    """The factor on the tolerance that makes up for what ``count`` probes add to the bounds."""
    if not count:
        return 1.0
    free_inflation = acceptance.free_inflation
    if not growing.product.solvers.is_direct:
        # A second draw of probes would cost more than the vectors that avoid it.
        free_inflation = min(free_inflation, 1)
    return min(free_inflation / growing.family.probes.inflation(count), 1)


def _grow(growing: GrowingSpace, rtol: float, is_too_large: SizeTest | None) -> None:
    """Grow for ``rtol`` at the samples, or free the preconditioners and raise `SpaceTooLarge`."""
    growing.grow(rtol, is_too_large)
    if growing.forecast_size is not None:
        growing.preconditioners.release()
        raise SpaceTooLarge(growing, growing.forecast_size)


def _compression_tolerance(growing: GrowingSpace, tol: float, attempt: int) -> float:
    """The tolerance to compress for, which is ``tol`` unless the space is costly.

    A costly one keeps more vectors than its samples need, and more still after each failed check.
    """
    if not growing.is_costly:
        return tol
    factors = growing.family.tuning.acceptance.costly_compression_factors
    return tol * factors[min(attempt, len(factors) - 1)]


def _check_fresh_values(
    growing: GrowingSpace, compressed: CompressedSpace, values: np.ndarray, tol: float
) -> _Check:
    """Solve in the ``compressed`` space at the fresh ``values``, and hold it against ``tol``."""
    system, extension_norms = compressed.system, compressed.extension_norms
    fresh = growing.family.samples(growing.equation, values)
    tuning = growing.family.tuning.growth
    assessment = assess_together(growing.comm, system, extension_norms, fresh, tuning)
    return _Check.of(system, extension_norms, fresh, assessment, tol)


def _mend_outliers(
    growing: GrowingSpace, compressed: CompressedSpace, failed: _Check, tol: float, aim: float
) -> tuple[CompressedSpace, _Check]:
    """Extend ``compressed`` to serve the few fresh values that have ``failed`` ``tol``.

    All others have passed, and so speak for the values that were never drawn. This spares a costly
    space another compression and another check. The whole space first grows to ``aim`` for them.
    """
    outliers = failed.samples[failed.assessment.can_improve(tol)]
    outlier_rows = slice(len(growing.samples), len(growing.samples) + len(outliers))
    growing.add_samples(outliers)
    growing.grow(aim)
    mended = extend_for_rows(growing, compressed, outlier_rows, _NEAR_TOLERANCE * tol)

    system, extension_norms = mended.system, mended.extension_norms
    rows = np.flatnonzero(failed.assessment.bounds > _NEAR_TOLERANCE * tol)
    assessment = failed.assessment.widened(system.size)
    assessment[rows] = assess_together(
        growing.comm, system, extension_norms, failed.samples[rows], growing.family.tuning.growth
    )
    return mended, _Check.of(system, extension_norms, failed.samples, assessment, tol)


def _check_certificate(
    growing: GrowingSpace, system: ReducedSystem, sketched: _Check, tol: float
) -> _Check:
    """Bound the solutions of the ``sketched`` check anew by ``system``, against ``tol``."""
    extension_norms, samples = sketched.extension_norms, sketched.samples
    coordinates = sketched.assessment.coordinates
    assessment = on_root(
        growing.comm, lambda: assess(system, extension_norms, samples, coordinates)
    )
    return _Check.of(system, extension_norms, samples, assessment, tol)


def _join_worst_samples(growing: GrowingSpace, check: _Check) -> None:
    """Let the worst samples of a failed ``check`` join those of the space."""
    worst_first = np.argsort(-check.assessment.bounds)
    count = int(growing.family.tuning.acceptance.joining_fraction * len(check.samples))
    growing.add_samples(check.samples[worst_first[:count]])


def _find_obstacle(growing: GrowingSpace, check: _Check, rtol: float) -> Obstacle | None:
    """Say what the last ``check`` shows to keep the bound above ``rtol``, if anything."""

    def measure() -> Obstacle | None:
        telling = telling_samples(check.samples, check.assessment)
        return measured_obstacle(growing.family, check.system, check.extension_norms, telling, rtol)

    obstacle = on_root(growing.comm, measure)
    if obstacle is None and growing.max_size <= growing.basis.size < growing.product.dofs.size:
        return size_limit_obstacle(growing.max_size)
    return obstacle
