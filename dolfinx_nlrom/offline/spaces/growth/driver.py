"""The one driver of growth. Every grown space comes from `grow_space`.

The primal space of a stationary problem, a patch, a dual space, the space of a transient and the
public `residual_basis` differ only in their `GrowthGoal`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....online.extension_norms import ExtensionNorms
from ....online.reduced_system import ReducedSystem
from ....training.assessment import Assessment, assess
from ....training.samples import Samples
from ...affine.equations import Equation
from ...discrete.parallel import on_root
from ..family import EquationFamily, ReducedSpace
from ..obstacles import Obstacle, measured_obstacle, size_limit_obstacle, telling_samples
from .finishing import compress_space, is_costly, project_modes
from .growing_space import GrowingSpace


@dataclass(kw_only=True)
class Acceptance:
    """Asks that a space also serves parameter values that it was not grown for.

    The space is compressed to meet a share of ``rtol`` at its samples. It is accepted once fresh
    values come within ``leeway`` times that. A subclass can change the share as growth goes on.

    Attributes:
        draw: Gives fresh values, one in each row, which are the same on all ranks.
        share: The first share of ``rtol``.
        leeway: The factor by which fresh values may exceed the samples' tolerance.
        min_size: Compression keeps at least this many vectors.
        may_abandon: Whether `GrowthGoal.is_too_large` is still asked after the first samples have
            been served.
    """

    draw: Callable[[], np.ndarray]
    share: float
    leeway: float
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
    """

    rtol: float
    max_size: int
    preconditioner_point: np.ndarray
    acceptance: Acceptance | None = None
    is_too_large: Callable[[float], bool] | None = None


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
        telling: The few samples that show what limits the bound.
        reached: The largest bound.
        has_passed: Whether every sample has met the tolerance, or cannot do better.
    """

    system: ReducedSystem
    extension_norms: ExtensionNorms
    telling: Samples
    reached: float
    has_passed: bool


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
    growing = GrowingSpace(family, equation, values, goal.max_size, goal.preconditioner_point)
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
    space = project_modes(growing, compress_space(growing, goal.rtol), goal.rtol)
    reached = float(growing.assessment.bounds.max())
    telling = telling_samples(growing.samples, growing.assessment)
    has_passed = reached <= goal.rtol
    return space, _Check(growing.system, growing.extension_norms, telling, reached, has_passed)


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
    A sketched space is checked twice: cheaply by its sketch, and then by its exact projection.
    """
    tuning = growing.family.tuning.acceptance
    is_too_large = goal.is_too_large if acceptance.may_abandon else None
    tol = acceptance.share * goal.rtol
    projections = 0
    for attempt in itertools.count():
        _grow(growing, tol / 2, is_too_large)
        aim = _compression_tolerance(growing, tol, attempt)
        compressed = compress_space(growing, aim, acceptance.min_size)
        limit = tuning.max_exhausted_attempts if growing.is_exhausted else tuning.max_attempts
        is_last_attempt = attempt >= limit

        fresh_tol = acceptance.leeway * tol
        check = _check(
            growing, compressed.system, compressed.extension_norms, acceptance.draw(), fresh_tol
        )
        if not (check.has_passed or is_last_attempt):
            continue
        space = project_modes(growing, compressed, tol)
        if not growing.is_sketched:
            break

        projections += 1
        fresh_tol = (acceptance.leeway + tuning.projection_leeway) * tol
        extension_norms = growing.family.extension_norms(growing.equation, space.vectors)
        check = _check(growing, space.system, extension_norms, acceptance.draw(), fresh_tol)
        if check.has_passed or is_last_attempt or projections >= tuning.max_projections:
            break
        tol *= tuning.tightening
    return space, check


def _grow(growing: GrowingSpace, rtol: float, is_too_large: Callable[[float], bool] | None) -> None:
    """Grow for ``rtol`` at the samples, or free the preconditioners and raise `SpaceTooLarge`."""
    growing.grow(rtol, is_too_large)
    if growing.forecast_size is not None:
        growing.preconditioners.release()
        raise SpaceTooLarge(growing, growing.forecast_size)


def _compression_tolerance(growing: GrowingSpace, tol: float, attempt: int) -> float:
    """The tolerance to compress for, which is ``tol`` unless checks are dear and keep failing.

    After some attempts, a costly space thus keeps more vectors than its samples need.
    """
    if not is_costly(growing, growing.system):
        return tol
    factors = growing.family.tuning.acceptance.costly_compression_factors
    return tol * factors[min(attempt, len(factors) - 1)]


def _check(
    growing: GrowingSpace,
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    values: np.ndarray,
    tol: float,
) -> _Check:
    """Check ``system`` at the fresh ``values``. If any fail ``tol``, the worst join the samples."""
    fresh = growing.family.samples(growing.equation, values)
    assessment = on_root(growing.comm, lambda: assess(system, extension_norms, fresh))
    has_passed = not assessment.can_improve(tol).any()
    if not has_passed:
        worst_first = np.argsort(-assessment.bounds)
        count = int(growing.family.tuning.acceptance.joining_fraction * len(fresh))
        growing.add_samples(fresh[worst_first[:count]])
    reached = float(assessment.relative.max())
    return _Check(system, extension_norms, telling_samples(fresh, assessment), reached, has_passed)


def _find_obstacle(growing: GrowingSpace, check: _Check, rtol: float) -> Obstacle | None:
    """Say what the last ``check`` shows to keep the bound above ``rtol``, if anything."""

    def measure() -> Obstacle | None:
        return measured_obstacle(
            growing.family, check.system, check.extension_norms, check.telling, rtol
        )

    obstacle = on_root(growing.comm, measure)
    if obstacle is None and growing.max_size <= growing.basis.size < growing.product.dofs.size:
        return size_limit_obstacle(growing.max_size)
    return obstacle
