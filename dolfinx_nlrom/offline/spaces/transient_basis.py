"""The space of a transient: grown at frequencies, and checked in time."""

from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from ...common import checks
from ...common.progress import logger
from ...common.warning import warn_user
from ...online.history import History
from ...online.reduced_problem import ReducedProblem
from ...online.transient import signals
from ...online.transient.rational_krylov import RationalKrylov
from ...online.transient.transient_query import answer_batch
from ...online.transient.transient_surrogate import TransientSurrogate
from ...parameters import sampling
from ...parameters.queries import Values
from ..discrete.parallel import agreed, on_root, require_same
from ..problems.transient_discretisation import TransientDiscretisation
from .duals import with_basis
from .family import ReducedSpace
from .frequencies import Frequencies, parameter_values
from .growth import Growth
from .krylov_depth import shortcut
from .obstacles import SMALL_BASIS, measured_obstacle, missed_tolerance
from .projection.outputs_in_time import project_transient_output

# The first share of the tolerance that the samples get, and how far fresh ones may exceed that. A
# signal's bound is a mean over frequencies, and so below that of the worst.
_SHARE, _LEEWAY = 0.5, 1.9
# Where serving every frequency alike would take more vectors than this, those with more cycles in
# `times` are served less well.
_STRICT_SIZE, _CYCLES = 400, 50
# The default of max_size. Frequencies take more vectors than parameters alone.
MAX_SIZE = 1000
# The check in time makes about this many steps.
_CHECKED_STEPS = 200_000


def training_values(
    evolution: TransientDiscretisation, samples: int | Values | None, rng: np.random.Generator
) -> np.ndarray:
    """The user's ``samples`` as parameter values (n, S)."""
    with agreed(evolution.comm):
        if samples is None or isinstance(samples, Integral):
            count = checks.require_integer("samples", 384 if samples is None else samples)
            values = parameter_values(evolution, count, rng)
        else:
            values = sampling.parse_or_draw(evolution.parameter_box, samples, rng)
    require_same(evolution.comm, samples=values)
    return values


def reduced(
    evolution: TransientDiscretisation,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    basis: np.ndarray | None,
    rng: np.random.Generator,
) -> TransientSurrogate:
    """The model on the user's ``basis`` (n, K), or on a space that is grown at the parameter
    ``values``. It warns if that misses ``rtol``. Collective."""
    family, clock = Frequencies.of_transient(evolution, values, rtol), evolution.clock
    if basis is not None:
        found = _checked(family, family.projected(basis), rtol, rng)
        found = _without_a_harmful_shortcut(family, found, rtol, rng)
        obstacle = _obstacle_of_basis(family, found, values, rtol, rng)
    else:
        growth = _started(family, values, max_size, rng)
        if clock.steps > 2 * _CYCLES:
            growth.too_large = lambda size: size > _STRICT_SIZE
            growth.grow(_SHARE * rtol / 2)
            growth.too_large = lambda _: False
        if growth.expected_size:
            growth.release()
            family = replace(family, knee=2 * np.pi * _CYCLES / clock.duration)
            growth = _started(family, values, max_size, rng)
        found, obstacle = _grown(family, growth, rtol, rng), growth.obstacle(rtol)
    if found.reached > rtol:
        advice = _advice(evolution, obstacle)
        warn_user(missed_tolerance(found.reached, rtol, advice))
    return replace(_model(evolution, found.space, True), rational_krylov=found.shortcut)


class _Checked(NamedTuple):
    space: ReducedSpace
    shortcut: RationalKrylov | None
    reached: float


def _obstacle_of_basis(
    family: Frequencies,
    checked: _Checked,
    values: np.ndarray,
    rtol: float,
    rng: np.random.Generator,
) -> str | None:
    """What keeps the user's basis above ``rtol``, if anything does. Collective."""
    if checked.reached <= rtol:
        return None
    space, samples = checked.space, family.samples(family.primal, family.at(values[:128], rng))
    boundary = family.yardstick(family.primal.extension_norms_on(family.product, space.vectors))
    arguments = family, space.system, boundary, samples, rtol
    return on_root(family.product.comm, lambda: measured_obstacle(*arguments)) or SMALL_BASIS


def _advice(evolution: TransientDiscretisation, obstacle: str | None) -> str:
    """Words for a missed tolerance: the ``obstacle`` that was measured, or else possibilities."""
    if obstacle is None:
        obstacle = "The check at frequencies showed no cause. Raise rtol."
        if evolution.clock.weight < 1:
            obstacle += " Possibly it is Crank-Nicolson's undamped modes: try implicit Euler."
    elif not obstacle.startswith("Rounding"):
        return obstacle
    if len(evolution.extensions.thetas):
        obstacle += (
            " If the data have a large constant, such as 300 K, solve for the rise above it."
        )
    return obstacle


def _checked(
    family: Frequencies, space: ReducedSpace, rtol: float, rng: np.random.Generator
) -> _Checked:
    """``space`` with its shortcut, and the bound that they reach in time at fresh parameters."""
    model = _model(family.evolution, space)
    model = replace(model, rational_krylov=shortcut(family, model, rtol, rng))
    reached = _reached(family, model, rng)
    logger.info("transient: %d vectors, bound %.2e", space.system.size, reached)
    return _Checked(space, model.rational_krylov, reached)


def _without_a_harmful_shortcut(
    family: Frequencies, checked: _Checked, rtol: float, rng: np.random.Generator
) -> _Checked:
    """``checked``, or the same with no shortcut if that is what makes it miss ``rtol``."""
    if checked.reached <= rtol or checked.shortcut is None:
        return checked
    reached = _reached(family, _model(family.evolution, checked.space), rng)
    if reached <= max(rtol, checked.reached / 2):
        return _Checked(checked.space, None, reached)
    return checked


def _reached(family: Frequencies, model: TransientSurrogate, rng: np.random.Generator) -> float:
    """The `_worst_bound` at fresh parameters. Collective."""
    fresh, seed = parameter_values(family.evolution, 48, rng), int(rng.integers(2**32))
    return on_root(family.product.comm, lambda: _worst_bound(model, fresh, seed))


def _started(
    family: Frequencies, values: np.ndarray, max_size: int, rng: np.random.Generator
) -> Growth:
    clock, centre = family.evolution.clock, family.evolution.box.centre[0, : values.shape[1]]
    samples = family.at(np.tile(values, (-(-family.sample_count // len(values)), 1)), rng)
    anchor = np.append(centre, [1 / np.sqrt(clock.dt * clock.duration), 0])
    return Growth(family, family.primal, samples, max_size, anchor)


def _grown(family: Frequencies, growth: Growth, rtol: float, rng: np.random.Generator) -> _Checked:
    """Ask more of the frequencies, until the bound in time meets ``rtol`` or stops falling."""

    def draw() -> np.ndarray:
        return family.at(parameter_values(family.evolution, family.sample_count, rng), rng)

    share, before, stalls = _SHARE, np.inf, 0
    while True:
        checked = _checked(family, growth.certified(rtol, draw, share, leeway=_LEEWAY), rtol, rng)
        # A space that can grow no more may still have vectors to spare.
        spent = growth.exhausted and growth.reached > 2 * share * rtol
        # Each check has other parameters, so one stall near the tolerance may be chance.
        if not checked.reached < 0.8 * before:
            stalls += 1
        stalls_allowed = 1 if rtol < checked.reached < 5 * rtol else 0
        if spent or checked.reached <= 0.9 * rtol or stalls > stalls_allowed:
            growth.release()
            return _without_a_harmful_shortcut(family, checked, rtol, rng)
        share, before = share * np.clip(0.6 * rtol / checked.reached, 0.05, 0.7), checked.reached


def _model(
    evolution: TransientDiscretisation, space: ReducedSpace, whole: bool = False
) -> TransientSurrogate:
    """That on ``space``. Only a ``whole`` one has its outputs and its basis."""
    vectors, stability = space.vectors, evolution.stability
    boundary = evolution.primal_equation.extension_norms_on(evolution.product, vectors)
    parts = evolution.parameter_box, evolution.thetas, space.system, boundary, stability.bound
    blocks = ReducedProblem(*parts, {}, evolution.is_interpolated)
    return TransientSurrogate(
        with_basis(blocks, evolution, vectors) if whole else blocks,
        np.eye(space.system.size),
        History(),
        evolution.clock,
        evolution.input_names,
        evolution.counts,
        evolution.shift,
        evolution.mass_bound,
        {
            name: project_transient_output(evolution, o, vectors)
            for name, o in evolution.outputs.items()
            if whole
        },
        evolution.unshifted_bound,
        factorizations=space.factorizations or None,
    )


def _worst_bound(model: TransientSurrogate, values: np.ndarray, seed: int) -> float:
    """The largest relative bound at some ``values``, for a step, noise and sines in each input."""
    clock, count = model.clock, len(model.inputs)
    phase, noise = np.linspace(0, 2 * np.pi, clock.steps + 1), np.random.default_rng(seed).normal
    sines = [np.sin(cycles * phase) for cycles in (2.5, 7, 15) if 6 * cycles <= clock.steps]
    shapes = np.vstack([np.ones(len(phase)), noise(size=len(phase)), *sines])
    probes = np.kron(np.eye(count)[:, :, None], shapes)
    inputs = {name: own[:, None] for name, own in zip(model.inputs, probes)}
    most = max(_CHECKED_STEPS // (clock.steps * max(len(shapes) * count, 1)), 8)
    values = values[:: -(-len(values) // most)] if values.size else values[:0]
    drive = signals.parse(model.blocks.box, model.inputs, clock, values, inputs, None)
    return float(answer_batch(model, drive).relative.max())
