"""From a space that has grown to one that a model can use: compress it, and project exactly."""

import numpy as np

from ....common.progress import logger
from ....online.reduced_system import ReducedSystem
from ....training.compression import CompressedSpace, compress, effectivity_weights
from ...discrete.parallel import on_root
from ...solvers.orthogonal import combine_columns
from ..basis import fix_signs
from ..family import ReducedSpace
from ..projection.low_rank import project_low_rank
from ..projection.projector import project_equation
from .growing_space import GrowingSpace

# The bound of a linear output is a product of two residuals, and so near rtol^2. Defects enter it
# at first order, so they are held to this multiple of rtol^2.
_OUTPUT_DEFECT_FACTOR = 20
_TINY = 1e-100


def is_costly(growing: GrowingSpace, system: ReducedSystem) -> bool:
    """Whether ``system`` has so many residual terms that any way to shrink it pays."""
    return len(system.defects) > growing.family.tuning.growth.many_residual_terms


def compress_space(growing: GrowingSpace, rtol: float, min_size: int = 1) -> CompressedSpace:
    """Find the fewest POD modes that meet ``rtol`` at the samples of ``growing``. Collective.

    At least ``min_size`` modes are kept, if the space has as many.
    """

    def compress_on_root() -> CompressedSpace:
        system, samples = growing.system, growing.samples
        weights = effectivity_weights(system, samples) if is_costly(growing, system) else 1.0
        return compress(
            system,
            growing.extension_norms,
            samples,
            growing.assessment,
            tol=rtol / (1 + rtol),
            min_size=min_size,
            weights=weights,
        )

    return on_root(growing.comm, compress_on_root)


def project_modes(growing: GrowingSpace, compressed: CompressedSpace, rtol: float) -> ReducedSpace:
    """Form the ``compressed`` modes on the mesh, with a system that gives true bounds. Collective.

    A space that was projected exactly while it grew only needs a change of basis. A sketched one
    is projected here for the first time, as accurately as the tolerance ``rtol`` needs.
    """
    product, equation = growing.product, growing.equation
    vectors = combine_columns(growing.basis.vectors, compressed.modes)
    signs = fix_signs(product, vectors)
    vectors *= signs
    if not growing.is_sketched:
        system = on_root(growing.comm, lambda: growing.system.restrict(compressed.modes * signs))
    elif is_costly(growing, compressed.system):
        has_duals = bool(growing.family.duals)  # This is collective, so rank 0 cannot ask it.
        allowed = on_root(
            growing.comm, lambda: _allowed_defects(growing, compressed, rtol, has_duals)
        )
        system = project_low_rank(product, equation, vectors, allowed)
    else:
        accuracy = growing.family.accuracy.relative_error
        system = project_equation(product, equation, vectors, accuracy=accuracy)
    factorizations = len(growing.preconditioners)
    logger.info("space: %d vectors from %d factorisations", system.size, factorizations)
    return ReducedSpace(vectors, system, compressed.singular_values, factorizations)


def _allowed_defects(
    growing: GrowingSpace, compressed: CompressedSpace, rtol: float, has_duals: bool
) -> np.ndarray:
    """The defect that each residual term may have, so that all add little to ``rtol``.

    A defect d of a term with the weight w in a residual adds |w| d / (stability |u|) to the
    relative bound. Each term gets an equal part of the budget, at its largest weight in any sample.
    """
    system, samples, assessment = compressed.system, growing.samples, growing.assessment
    scales = samples.stability * assessment.norms
    coordinates = assessment.coordinates @ compressed.modes / scales[:, None]
    operator_thetas = abs(system.operator_thetas(samples.thetas))
    load_thetas = abs(system.load_thetas(samples.thetas))
    peak_weights = [(load_thetas.T / scales).max(axis=1)]
    peak_weights += [abs(theta * coordinates.T).max(axis=1) for theta in operator_thetas.T]

    budget = growing.family.tuning.growth.low_rank_share * rtol
    if has_duals:
        budget *= min(_OUTPUT_DEFECT_FACTOR * rtol, 1)
    return budget / len(system.defects) / (np.concatenate(peak_weights) + _TINY)
