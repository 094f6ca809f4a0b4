"""Chooses the rational Krylov subspace in which a transient model makes its time steps.

One parameter value needs far fewer vectors than the whole box. So a query builds a small subspace
of the reduced space, and steps in that. Its poles and its depth are fixed here, offline. The error
bound of a query does not rest on this choice.
"""

import math
from dataclasses import replace

import numpy as np

from ....online.reduced_system import real_rows, restrict_table, row_norms
from ....online.transient.rational_krylov import RationalKrylov
from ....online.transient.stepper import krylov_basis
from ....online.transient.transient_surrogate import TransientSurrogate
from ....training.assessment import assess
from ....training.samples import Samples
from ...discrete.parallel import on_root
from ..tuning import KrylovDepthTuning
from .frequencies import FrequencyFamily, draw_parameter_values, without_signs


def choose_rational_krylov(
    family: FrequencyFamily, surrogate: TransientSurrogate, rtol: float, rng: np.random.Generator
) -> RationalKrylov | None:
    """Find the shallowest subspace that costs ``surrogate`` little of ``rtol``. Collective.

    Returns None if no subspace would save enough vectors to pay for building it.
    """
    tuning = family.tuning.krylov_depth
    if surrogate.latent_dim < tuning.min_model_size:
        return None
    values = draw_parameter_values(family.discrete.parameter_box, tuning.tried_values, rng)
    poles = _poles(family, values, tuning)
    rows = family.with_frequencies(values.repeat(tuning.tried_frequencies, axis=0), rng)
    samples = family.samples(family.primal, rows)
    return on_root(
        family.product.comm,
        lambda: _shallowest(surrogate, samples, poles, tuning.share * rtol, tuning),
    )


def _poles(
    family: FrequencyFamily, values: np.ndarray, tuning: KrylovDepthTuning
) -> tuple[float, ...]:
    """Real values of s, evenly spaced in decades over those that count at the given ``values``."""
    lowest = np.median(np.maximum(family.slowest_rates(values), 1 / family.discrete.clock.duration))
    span = 1.5 * family.highest_frequency / lowest
    count = int(np.clip(math.ceil(math.log10(span) / tuning.decades_per_pole), 1, tuning.max_poles))
    return tuple(float(lowest * span ** ((j + 0.5) / count)) for j in range(count))


def _shallowest(
    surrogate: TransientSurrogate,
    samples: Samples,
    poles: tuple[float, ...],
    tol: float,
    tuning: KrylovDepthTuning,
) -> RationalKrylov | None:
    """Raise the depth until the subspace adds at most ``tol`` to the bound at every sample.

    The ``samples`` come in groups that share their parameter values, and so their subspace. The
    result is one step deeper than they need, for the values that were not tried.
    """
    max_size = (1 - tuning.min_saving) * surrogate.blocks.system.size
    depth = 2
    for start in range(0, len(samples), tuning.tried_frequencies):
        group = samples[np.arange(start, start + tuning.tried_frequencies)]
        thetas = surrogate.thetas(group.values[0, :-2].copy())
        galerkin = surrogate.galerkin.assemble(thetas.operator, thetas.mass)
        while True:
            basis = krylov_basis(surrogate, thetas, galerkin, RationalKrylov(poles, depth))
            if not len(basis):  # There is no load at these values.
                break
            if max(len(basis), depth) > max_size:
                return None
            if _added_bound(surrogate, basis, group) <= tol:
                break
            depth += 1 + depth // 12
    return RationalKrylov(poles, depth + 1)


def _added_bound(surrogate: TransientSurrogate, basis: np.ndarray, samples: Samples) -> float:
    """The most that solving in the span of the rows ``basis`` adds to a sample's relative bound.

    It comes from the part of the residual that the whole reduced space would have removed.
    """
    system = surrogate.blocks.system
    galerkin = restrict_table(system.galerkin, system.term_count, basis.T) @ basis.T
    coordinates = replace(system, galerkin=galerkin).solve(samples.thetas)[0] @ basis
    weights = real_rows(system.residual_weights(samples.thetas, coordinates))
    residual_norms = row_norms(weights @ system.galerkin, len(coordinates))
    extension_norms = without_signs(surrogate.blocks.extension_norms)
    solution_norms = assess(system, extension_norms, samples, coordinates).norms
    return float(np.max(residual_norms / samples.stability / solution_norms))
