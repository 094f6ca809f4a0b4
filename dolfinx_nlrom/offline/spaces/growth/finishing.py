"""From a space that has grown to one that a model can use: compress it, and certify it."""

import numpy as np

from ....common.progress import logger
from ....common.timing import timed_step
from ....training.assessment import Assessment
from ....training.compression import (
    CompressedSpace,
    compress,
    effectivity_weights,
    extend_for_samples,
)
from ....training.samples import Samples
from ...discrete.parallel import broadcast, on_root
from ...solvers.orthogonal import combine_columns
from ..family import ReducedSpace
from ..projection.probes import project_on_probes
from ..projection.projector import project_equation
from .growing_space import GrowingSpace


def compress_space(growing: GrowingSpace, rtol: float, min_size: int = 1) -> CompressedSpace:
    """Find the fewest POD modes that meet ``rtol`` at the samples of ``growing``. Collective.

    At least ``min_size`` modes are kept, if the space has as many.
    """

    def compress_on_root() -> CompressedSpace:
        system, samples = growing.system, growing.samples
        tol = rtol / (1 + rtol)
        weights: np.ndarray | float = 1.0
        limits = None
        if growing.is_costly:
            weights = effectivity_weights(system, samples)
            # What compression drops is about orthogonal to the error that the space has already.
            limits = np.hypot(growing.assessment.bounds, tol)
        return compress(
            system,
            growing.extension_norms,
            samples,
            growing.assessment,
            tol=tol,
            min_size=min_size,
            weights=weights,
            limits=limits,
        )

    return _oriented(growing, on_root(growing.comm, compress_on_root))


def extend_for_rows(
    growing: GrowingSpace, compressed: CompressedSpace, rows: slice, tol: float
) -> CompressedSpace:
    """Extend ``compressed`` until the samples in these ``rows`` meet ``tol``. Collective."""

    def extend_on_root() -> CompressedSpace:
        samples, assessment = growing.samples[rows], growing.assessment[rows]
        return extend_for_samples(
            compressed, growing.system, growing.extension_norms, samples, assessment, tol
        )

    return _oriented(growing, on_root(growing.comm, extend_on_root))


def _oriented(growing: GrowingSpace, compressed: CompressedSpace) -> CompressedSpace:
    """Give each mode the sign that makes its product with a fixed pseudo-random vector positive.

    That sign is the same on any number of ranks. Collective.
    """
    product = growing.product
    products = product.gram(growing.basis.vectors, product.noise(1))[:, 0] @ compressed.modes
    return compressed.with_signs(broadcast(growing.comm, np.where(products < 0, -1.0, 1.0)))


def form_modes(growing: GrowingSpace, compressed: CompressedSpace) -> ReducedSpace:
    """Form the ``compressed`` modes on the mesh. If growth was sketched, so is their system."""
    vectors = combine_columns(growing.basis.vectors, compressed.modes)
    system = compressed.system
    if not growing.is_sketched:
        system = on_root(growing.comm, lambda: growing.system.restrict(compressed.modes))
    factorizations = len(growing.preconditioners)
    logger.info("space: %d vectors from %d factorisations", system.size, factorizations)
    return ReducedSpace(vectors, system, compressed.singular_values, factorizations)


@timed_step("projection")
def certify(growing: GrowingSpace, space: ReducedSpace) -> ReducedSpace:
    """Give the result of `form_modes` a system whose residual norms are bounds. Collective.

    A space that was projected exactly while it grew has one already. A sketched one is evaluated
    on the family's certifying probes if there are any and they pay, and else projected exactly.
    """
    if not growing.is_sketched:
        return space
    product, equation = growing.product, growing.equation
    probes = growing.family.probes.certifying
    if probes is not None and probe_count(growing, space.system.size):
        logger.info("space: certified by %d probes", probes.vectors.shape[1])
        system = project_on_probes(product, equation, space.vectors, space.system, probes)
    else:
        accuracy = growing.family.accuracy
        system = project_equation(
            product,
            equation,
            space.vectors,
            accuracy.is_precise,
            accuracy.relative_error,
            accuracy.allowed_defects,
        )
    return space._replace(system=system)


def probe_count(growing: GrowingSpace, size: float) -> int:
    """How many probes should certify ``size`` modes of ``growing``, or zero for exact norms."""
    if not growing.is_sketched:
        return 0
    return growing.family.probes.choose_count(growing.work, size, growing.basis.size)


@timed_step("projection")
def renew_probes(
    growing: GrowingSpace, compressed: CompressedSpace, samples: Samples, assessment: Assessment
) -> None:
    """Draw new certifying probes for a ``compressed`` space that is final, if they pay. Collective.

    They are made for residuals as smooth as the largest ones in its ``assessment`` at ``samples``.
    """
    supply = growing.family.probes
    count = probe_count(growing, compressed.system.size)
    if count:
        worst = np.argsort(-assessment.bounds, kind="stable")[: supply.tuning.judged_vectors]
        coordinates = assessment.coordinates[worst] @ compressed.modes.T
        representers = growing.residual_directions(samples[worst], coordinates)
        supply.draw_certifying(growing.product, count, representers)
