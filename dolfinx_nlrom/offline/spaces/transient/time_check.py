"""Checks the space of a transient in time, and tightens its frequencies until that check passes."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ....common.progress import logger
from ....online.reduced_problem import ReducedProblem
from ....online.transient import signals
from ....online.transient.clock import Clock
from ....online.transient.rational_krylov import RationalKrylov
from ....online.transient.transient_query import answer_batch
from ....online.transient.transient_surrogate import TransientSurrogate
from ...discrete.parallel import on_root
from ...problems.transient_discretisation import TransientDiscretisation
from ..family import ReducedSpace
from ..growth.driver import Acceptance
from ..tuning import TransientTuning
from .frequencies import FrequencyFamily, draw_parameter_values
from .krylov_depth import choose_rational_krylov

# The test signals include sines with so many cycles in `times`, if each has this many steps.
_SINE_CYCLES = (2.5, 7, 15)
_MIN_STEPS_PER_CYCLE = 6


class TimeCheck(NamedTuple):
    """The bound that a model has ``reached`` in time with this ``rational_krylov`` subspace."""

    rational_krylov: RationalKrylov | None
    reached: float


@dataclass(kw_only=True)
class AcceptanceInTime(Acceptance):
    """Accepts a space once its model meets ``rtol`` in time, or its bound has stopped falling.

    Attributes:
        family: The transient's equations.
        rtol: The relative bound to meet.
        rng: Draws the parameter values and the noise of the checks.
        checks: The result of each check so far.
    """

    family: FrequencyFamily
    rtol: float
    rng: np.random.Generator
    checks: list[TimeCheck] = field(default_factory=list)

    def is_satisfied(self, space: ReducedSpace, reached: float, is_exhausted: bool) -> bool:
        """Check ``space`` in time, and lower the frequencies' share if it fails. Collective."""
        self.checks.append(check_in_time(self.family, space, self.rtol, self.rng))
        in_time, tuning = self.checks[-1].reached, self.family.tuning.transient
        if in_time <= tuning.accepted_share * self.rtol:
            return True
        # A space that can grow no more may still have vectors that compression has cut.
        if is_exhausted and reached > 2 * self.share * self.rtol:
            return True
        allowed_stalls = 1 if self.rtol < in_time < tuning.near_rtol_factor * self.rtol else 0
        if self._count_stalls() > allowed_stalls:
            return True
        self.share *= np.clip(tuning.aimed_share * self.rtol / in_time, *tuning.share_factors)
        return False

    def _count_stalls(self) -> int:
        bounds = [check.reached for check in self.checks]
        previous_bounds = [math.inf, *bounds]
        ratio = self.family.tuning.transient.progress_ratio
        return sum(not now < ratio * before for now, before in zip(bounds, previous_bounds))


def check_in_time(
    family: FrequencyFamily, space: ReducedSpace, rtol: float, rng: np.random.Generator
) -> TimeCheck:
    """Choose a rational Krylov subspace for ``space``, and run the model with it. Collective."""
    surrogate = transient_surrogate(family.discrete, bare_blocks(family, space))
    rational_krylov = choose_rational_krylov(family, surrogate, rtol, rng)
    reached = bound_in_time(family, replace(surrogate, rational_krylov=rational_krylov), rng)
    logger.info("transient: %d vectors, bound %.2e", space.system.size, reached)
    return TimeCheck(rational_krylov, reached)


def bare_blocks(family: FrequencyFamily, space: ReducedSpace) -> ReducedProblem:
    """A transient projected on ``space``, with neither its outputs nor its basis. Collective."""
    discrete = family.discrete
    equation = discrete.primal_equation
    return ReducedProblem(
        box=discrete.parameter_box,
        thetas=discrete.thetas,
        system=space.system,
        extension_norms=equation.extension_norms_on(discrete.product, space.vectors),
        stability=discrete.stability.bound,
        outputs={},
        interpolated=discrete.is_interpolated,
        probe_risk=family.probes.risk,
    )


def transient_surrogate(
    discrete: TransientDiscretisation, blocks: ReducedProblem, factorizations: int | None = None
) -> TransientSurrogate:
    """The model that makes its time steps in the whole space of ``blocks``. Collective."""
    return TransientSurrogate.of(
        blocks,
        clock=discrete.clock,
        inputs=discrete.input_names,
        counts=discrete.counts,
        shift=discrete.shift,
        mass_stability=discrete.mass_bound,
        unshifted_stability=discrete.unshifted_bound,
        factorizations=factorizations,
    )


def bound_in_time(
    family: FrequencyFamily, surrogate: TransientSurrogate, rng: np.random.Generator
) -> float:
    """The largest relative bound at fresh parameter values, for each test signal in each input.

    Collective.
    """
    tuning = family.tuning.transient
    values = draw_parameter_values(family.discrete.parameter_box, tuning.checked_values, rng)
    noise_seed = int(rng.integers(2**32))
    return on_root(
        family.product.comm,
        lambda: _worst_bound(surrogate, values, noise_seed, tuning),
    )


def _worst_bound(
    surrogate: TransientSurrogate, values: np.ndarray, noise_seed: int, tuning: TransientTuning
) -> float:
    """Run the test signals at as many of the ``values`` as the budget of steps pays for."""
    clock, input_count = surrogate.clock, len(surrogate.inputs)
    shapes = _test_signals(clock, noise_seed)
    # Each run gives one input one shape, and leaves the other inputs at zero.
    runs = np.kron(np.eye(input_count)[:, :, None], shapes)
    inputs = {name: signal[:, None] for name, signal in zip(surrogate.inputs, runs)}

    steps_per_value = clock.steps * max(len(shapes) * input_count, 1)
    max_values = max(tuning.checked_steps // steps_per_value, tuning.min_checked_values)
    has_parameters = values.size > 0
    values = values[:: math.ceil(len(values) / max_values)] if has_parameters else values[:0]
    batch = signals.parse(surrogate.blocks.box, surrogate.inputs, clock, values, inputs, None)
    return float(answer_batch(surrogate, batch).relative.max())


def _test_signals(clock: Clock, noise_seed: int) -> np.ndarray:
    """A step, white noise and some sines, as rows with a value for each time."""
    phase = np.linspace(0, 2 * np.pi, clock.steps + 1)
    noise = np.random.default_rng(noise_seed).normal(size=len(phase))
    resolved_cycles = [c for c in _SINE_CYCLES if _MIN_STEPS_PER_CYCLE * c <= clock.steps]
    return np.vstack([np.ones(len(phase)), noise, *(np.sin(c * phase) for c in resolved_cycles)])
