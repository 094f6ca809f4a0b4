"""How deep the shortcut of a transient has to be."""

from dataclasses import replace

import numpy as np

from ...online.reduced_system import real_rows, restrict_table, row_norms
from ...online.transient.rational_krylov import RationalKrylov
from ...online.transient.stepper import krylov_basis
from ...online.transient.transient_surrogate import TransientSurrogate
from ...training.enrichment import assess
from ...training.samples import Samples
from ..discrete.parallel import on_root
from .frequencies import Frequencies, parameter_values

# The parameter values at which it is tried, and the frequencies at each.
_VALUES, _FREQUENCIES = 12, 24
# A space with fewer vectors is quick enough, and a shortcut has to save this share of them.
_LEAST_SIZE, _SAVED = 32, 0.5
# It may miss this share of the tolerance.
_SHARE = 0.2


def shortcut(
    family: Frequencies, model: TransientSurrogate, rtol: float, rng: np.random.Generator
) -> RationalKrylov | None:
    """The least deep one that costs ``model`` little of ``rtol``, if that pays. Collective."""
    if model.latent_dim < _LEAST_SIZE:
        return None
    values = parameter_values(family.evolution, _VALUES, rng)
    poles, rows = family.poles(values), family.at(values.repeat(_FREQUENCIES, axis=0), rng)
    samples = family.samples(family.primal, rows)
    blocks = replace(model.blocks, extension_norms=family.yardstick(model.blocks.extension_norms))
    model = replace(model, blocks=blocks)
    return on_root(family.product.comm, lambda: _least(model, samples, poles, _SHARE * rtol))


def _least(
    model: TransientSurrogate, samples: Samples, poles: tuple[float, ...], tol: float
) -> RationalKrylov | None:
    system, depth = model.blocks.system, 2
    for first in range(0, len(samples), _FREQUENCIES):
        own = samples[np.arange(first, first + _FREQUENCIES)]
        thetas = model.thetas(own.values[0, :-2].copy())
        table = model.galerkin.summed(thetas.operator, thetas.mass)
        while len(frame := krylov_basis(model, thetas, table, RationalKrylov(poles, depth))):
            if max(len(frame), depth) > (1 - _SAVED) * system.size:
                return None
            if _added(model, frame, own) <= tol:
                break
            depth += 1 + depth // 12
    return RationalKrylov(poles, depth + 1)


def _added(model: TransientSurrogate, frame: np.ndarray, samples: Samples) -> float:
    """The largest relative residual in the model's space, of solutions in that of ``frame``."""
    system = model.blocks.system
    galerkin = restrict_table(system.galerkin, system.term_count, frame.T) @ frame.T
    found = replace(system, galerkin=galerkin).solve(samples.thetas)[0] @ frame
    residuals = row_norms(
        real_rows(system.residual_weights(samples.thetas, found)) @ system.galerkin, len(found)
    )
    norms = assess(system, model.blocks.extension_norms, samples, found).norms
    return float(np.max(residuals / samples.stability / norms))
