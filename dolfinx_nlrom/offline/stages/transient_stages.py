"""The four stages of `reduce` for a `TransientProblem`."""

import math
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ...common import checks
from ...common.warning import warn_user
from ...models.transient_model import TransientModel
from ...online.outputs import ReducedOutput
from ...online.reduced_problem import ReducedProblem
from ...online.transient.transient_surrogate import TransientSurrogate
from ...parameters import sampling
from ..discrete.parallel import agreed, on_root, require_same
from ..problems.transient_discretisation import TransientDiscretisation
from ..spaces import obstacles
from ..spaces.basis import as_basis, vectors_of
from ..spaces.cell_spaces import DEFAULT_MAX_SIZE
from ..spaces.family import ReducedSpace
from ..spaces.growth.driver import GrowthGoal, SpaceTooLarge, grow_space
from ..spaces.growth.growing_space import SampleSupply, SizeTest
from ..spaces.obstacles import Obstacle
from ..spaces.projection.outputs_in_time import FullTransientOutput
from ..spaces.projection.projected_outputs import OutputSpaces
from ..spaces.projection.projected_problem import with_basis
from ..spaces.transient.frequencies import FrequencyFamily, draw_parameter_values
from ..spaces.transient.time_check import (
    AcceptanceInTime,
    TimeCheck,
    bare_blocks,
    bound_in_time,
    check_in_time,
    transient_surrogate,
)
from .interface import Stages
from .request import ReductionRequest, check_growth_arguments, check_model_request


class _TransientSpace(NamedTuple):
    """The one space of a transient.

    Attributes:
        space: The space.
        check: Its last check in time.
        obstacle: What its growth has shown to limit the bound, or None.
    """

    space: ReducedSpace
    check: TimeCheck
    obstacle: Obstacle | None


class TransientStages(Stages[FrequencyFamily, _TransientSpace]):
    """Reduces the transient ``discrete`` as ``request`` asks."""

    def __init__(self, discrete: TransientDiscretisation, request: ReductionRequest) -> None:
        self._tuning = request.basis_tuning
        if request.max_size is DEFAULT_MAX_SIZE:
            request = replace(request, max_size=self._tuning.transient.default_max_size)
        self._discrete = discrete
        self._request = request
        # A transient draws its samples in its own way, so only a token one is drawn here.
        token = replace(request, samples=1)
        _, self._rng = check_growth_arguments(discrete.comm, discrete.box, token)
        with agreed(discrete.comm):
            check_model_request(request.model)
            if request.model.latent_dim is not None or request.model.features is not None:
                raise ValueError("A transient model is linear. Leave out latent_dim and features.")
            self._values = self._parameter_values()
        require_same(discrete.comm, samples=self._values)

    def bound_stability(self) -> FrequencyFamily:
        """Interpolate as finely as the tolerance needs, and bound the coercivity of a + s m."""
        rtol = self._request.rtol
        self._discrete = self._discrete.with_interpolation_for(rtol, self._values)
        if self._request.basis is not None:  # A bad one is refused before the proof is paid for.
            basis = as_basis(self._discrete, self._request.basis)
            self._request = replace(self._request, basis=basis)
        return FrequencyFamily.of_transient(
            self._discrete, self._values, rtol, self._tuning, self._request.seed
        )

    def build_basis(self, family: FrequencyFamily) -> _TransientSpace:
        """Take the user's basis, or grow a space at frequencies. Either is checked in time."""
        request, tuning, clock = self._request, self._tuning.transient, self._discrete.clock
        if request.basis is not None:
            space = family.given_space(vectors_of(as_basis(self._discrete, request.basis)))
            check = check_in_time(family, space, request.rtol, self._rng)
            return _TransientSpace(space, check, obstacle=None)

        has_fast_frequencies = clock.steps > 2 * tuning.strict_cycles
        try:
            return self._grow(family, tuning.max_strict_size if has_fast_frequencies else math.inf)
        except SpaceTooLarge:
            pass  # Leaving this block frees the abandoned space.
        fast_frequency = 2 * np.pi * tuning.strict_cycles / clock.duration

        return self._grow(replace(family, relaxed_above=fast_frequency), math.inf)

    def project(self, family: FrequencyFamily, spaces: _TransientSpace) -> ReducedProblem:
        """Project the outputs, which need no dual spaces here, and attach the basis."""
        discrete, vectors = self._discrete, spaces.space.vectors
        blocks = bare_blocks(family, spaces.space)
        output_spaces = OutputSpaces(discrete.product, discrete.primal_equation, vectors)
        outputs: dict[str, ReducedOutput] = {
            name: FullTransientOutput(discrete, functional).project(output_spaces)
            for name, functional in discrete.outputs.items()
        }
        return with_basis(replace(blocks, outputs=outputs), discrete, vectors)

    def represent(
        self, family: FrequencyFamily, spaces: _TransientSpace, blocks: ReducedProblem
    ) -> TransientModel:
        """Decide whether queries keep the rational Krylov subspace, or step in the whole space.

        The subspace was chosen in the last check of the basis stage, which had to run with it.
        """
        rtol = self._request.rtol
        factorizations = spaces.space.factorizations or None
        surrogate = transient_surrogate(self._discrete, blocks, factorizations)
        check = self._without_harmful_subspace(family, surrogate, spaces.check)
        if check.reached > rtol:
            obstacle = spaces.obstacle
            if self._request.basis is not None:
                obstacle = self._obstacle_of_basis(family, spaces.space)
            warn_user(obstacles.missed_tolerance(check.reached, rtol, self._advice(obstacle)))
        return TransientModel(replace(surrogate, rational_krylov=check.rational_krylov))

    def _parameter_values(self) -> np.ndarray:
        """The user's ``samples`` as parameter values, one in each row."""
        box, samples = self._discrete.parameter_box, self._request.samples
        if samples is None:
            samples = self._tuning.transient.samples
        if isinstance(samples, Integral):
            return draw_parameter_values(box, checks.require_integer("samples", samples), self._rng)
        return sampling.parse_or_draw(box, samples, self._rng)

    def _grow(self, family: FrequencyFamily, max_forecast: float) -> _TransientSpace:
        """Grow a space that passes in time, unless its first forecasts exceed ``max_forecast``."""
        request, rng, tuning = self._request, self._rng, self._tuning.transient
        repeats = math.ceil(family.sample_count / len(self._values))
        samples = family.with_frequencies(np.tile(self._values, (repeats, 1)), rng)
        acceptance = AcceptanceInTime(
            draw=lambda: family.draw(rng),
            share=self._tuning.acceptance.sample_share,
            leeway=tuning.leeway,
            free_inflation=tuning.free_inflation,
            mended_fraction=tuning.mended_fraction,
            sample_supply=SampleSupply(
                lambda count: family.draw_spread(count, rng), tuning.samples_per_vector
            ),
            may_abandon=False,
            family=family,
            rtol=request.rtol,
            rng=rng,
        )
        goal = GrowthGoal(
            rtol=request.rtol,
            max_size=request.max_size,
            preconditioner_point=family.preconditioner_point,
            acceptance=acceptance,
            is_too_large=SizeTest(
                lambda size: size > max_forecast, self._tuning.growth.first_forecast_size
            ),
        )
        grown = grow_space(family, family.primal, samples, goal)
        return _TransientSpace(grown.space, acceptance.checks[-1], grown.obstacle)

    def _without_harmful_subspace(
        self, family: FrequencyFamily, surrogate: TransientSurrogate, check: TimeCheck
    ) -> TimeCheck:
        """Drop the rational Krylov subspace of ``check`` if that is why it misses the tolerance."""
        rtol = self._request.rtol
        if check.reached <= rtol or check.rational_krylov is None:
            return check
        bare = replace(surrogate, blocks=replace(surrogate.blocks, outputs={}))
        reached = bound_in_time(family, bare, self._rng)
        if reached <= max(rtol, check.reached / 2):
            return TimeCheck(None, reached)
        return check

    def _obstacle_of_basis(self, family: FrequencyFamily, space: ReducedSpace) -> Obstacle:
        """Say what keeps a model on the user's basis above the tolerance."""
        values = self._values[: self._tuning.acceptance.examined_samples]
        samples = family.samples(family.primal, family.with_frequencies(values, self._rng))
        extension_norms = family.extension_norms(family.primal, space.vectors)
        cause = on_root(
            family.product.comm,
            lambda: obstacles.measured_obstacle(
                family, space.system, extension_norms, samples, self._request.rtol
            ),
        )
        return cause or obstacles.SMALL_BASIS

    def _advice(self, obstacle: Obstacle | None) -> str:
        """Advise on a missed tolerance: the measured ``obstacle``, or else possibilities."""
        may_be_rounding = obstacle is None or obstacle.is_rounding
        advice = "The check at frequencies showed no cause. Raise rtol."
        if obstacle is not None:
            advice = obstacle.advice
        if obstacle is None and not self._discrete.clock.is_implicit_euler:
            advice += " Possibly it is Crank-Nicolson's undamped modes: try implicit Euler."
        if may_be_rounding and len(self._discrete.extensions.thetas):
            advice += (
                " If the data have a large constant, such as 300 K, solve for the rise above it."
            )
        return advice
