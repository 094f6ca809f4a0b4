"""The space of a transient: grown at frequencies, and checked in time."""

import warnings
from numbers import Integral

import numpy as np

from ...online import checks
from ...online.blocks import ReducedProblem
from ...online.history import History
from ...online.queries import Values
from ...online.transient import signals
from ...online.transient.answers import answer
from ...online.transient.dynamics import Transient
from ...training import sampling
from ...training.progress import logger
from ..discrete.parallel import agreed, on_root, same_everywhere
from ..evolution import Evolution
from .family import Space
from .frequencies import Frequencies, parameter_values
from .gauges import gauge
from .growth import Growth
from .projection import with_basis

# The first share of the tolerance that the samples get, and how far fresh ones may exceed that. A
# signal's bound is a mean over frequencies, and so below that of the worst.
_SHARE, _LEEWAY = 0.6, 1.6
# The check in time makes about this many steps.
_CHECKED_STEPS = 20_000


def training_values(
    evolution: Evolution, samples: int | Values | None, rng: np.random.Generator
) -> np.ndarray:
    """The user's ``samples`` as parameter values (n, S)."""
    with agreed(evolution.comm):
        if samples is None or isinstance(samples, Integral):
            count = checks.integer("samples", 384 if samples is None else samples)
            values = parameter_values(evolution, count, rng)
        else:
            values = sampling.choose(evolution.parameters, samples, rng)
    same_everywhere(evolution.comm, samples=values)
    return values


def reduced(
    evolution: Evolution,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    basis: np.ndarray | None,
    rng: np.random.Generator,
) -> Transient:
    """The model on the user's ``basis`` (n, K), or on a space that is grown at the parameter
    ``values``. It warns if that misses ``rtol``. Collective."""
    family = Frequencies.of_transient(evolution, values, rtol)

    def draw() -> np.ndarray:
        return family.at(parameter_values(evolution, family.sample_count, rng), rng)

    def checked(space: Space) -> float:
        model, fresh = _model(evolution, space), parameter_values(evolution, 48, rng)
        seed = int(rng.integers(2**32))
        reached = on_root(evolution.comm, lambda: _worst_bound(model, fresh, seed))
        logger.info("transient: %d vectors, bound %.2e", space.system.size, reached)
        return reached

    if basis is not None:
        space, cure = family.projected(basis), "The basis limits it: give a larger one."
        reached = checked(space)
    else:
        samples = family.at(np.tile(values, (-(-family.sample_count // len(values)), 1)), rng)
        centre = evolution.box.centre[0, : values.shape[1]]
        anchor = np.append(centre, [1 / np.sqrt(evolution.clock.dt * evolution.clock.duration), 0])
        growth, share = Growth(family, family.primal, samples, max_size, anchor), _SHARE
        reached = checked(space := growth.certified(rtol, draw, share, leeway=_LEEWAY))
        while 0.9 * rtol < reached < np.inf and not growth.exhausted:
            share *= np.clip(0.6 * rtol / reached, 0.05, 0.7)
            before, reached = (
                reached,
                checked(space := growth.certified(rtol, draw, share, leeway=_LEEWAY)),
            )
            if reached > 0.8 * before:
                break
        growth.release()
        cure = growth.obstacle()
    if reached > rtol:
        note = f"reduce reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. {cure}"
        warnings.warn(note, stacklevel=4)
    return _model(evolution, space, True)


def _model(evolution: Evolution, space: Space, whole: bool = False) -> Transient:
    """That on ``space``. Only a ``whole`` one has its outputs and its basis."""
    vectors, stability = space.vectors, evolution.stability
    boundary = evolution.primal.boundary(evolution.product, vectors)
    parts = evolution.parameters, evolution.thetas, space.system, boundary, stability.bound
    blocks = ReducedProblem(*parts, {}, evolution.interpolated)
    return Transient(
        with_basis(blocks, evolution, vectors) if whole else blocks,
        np.eye(space.system.size),
        History(),
        evolution.clock,
        evolution.inputs,
        evolution.counts,
        evolution.shift,
        evolution.definite,
        {name: gauge(evolution, o, vectors) for name, o in evolution.outputs.items() if whole},
        factorizations=space.factorizations or None,
    )


def _worst_bound(model: Transient, values: np.ndarray, seed: int) -> float:
    """The largest relative bound at some of ``values``, for a step and noise in each input."""
    clock, count = model.clock, len(model.inputs)
    shapes = np.vstack(
        [np.ones(clock.steps + 1), np.random.default_rng(seed).normal(size=clock.steps + 1)]
    )
    probes = np.kron(np.eye(count)[:, :, None], shapes)
    inputs = {name: own[:, None] for name, own in zip(model.inputs, probes)}
    most = max(_CHECKED_STEPS // (clock.steps * max(2 * count, 1)), 4)
    values = values[:: -(-len(values) // most)] if values.size else values[:0]
    drive = signals.parse(model.blocks.box, model.inputs, clock, values, inputs, None)
    return float(answer(model, drive).relative.max())
