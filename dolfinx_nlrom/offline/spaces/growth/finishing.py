"""From a space that has grown to one that a model can use: compress it, and certify it."""

import numpy as np

from ....common.progress import logger
from ....common.timing import timed_step
from ....training.compression import CompressedSpace, compress, effectivity_weights
from ...discrete.parallel import on_root
from ...solvers.orthogonal import combine_columns
from ..family import ReducedSpace
from ..projection.probes import project_on_probes
from ..projection.projector import project_equation
from .growing_space import GrowingSpace


def compress_space(
    growing: GrowingSpace, rtol: float, min_size: int = 1
) -> tuple[CompressedSpace, int]:
    """Return POD modes of ``growing``, and how many meet ``rtol`` at its samples. Collective.

    That number is at least ``min_size``, if the space has as many. Each mode has a positive product
    with a fixed pseudo-random vector, so that its sign is the same on any number of ranks.
    """
    product = growing.product
    orientation = product.gram(growing.basis.vectors, product.noise(1))[:, 0]

    def compress_on_root() -> tuple[CompressedSpace, int]:
        system, samples = growing.system, growing.samples
        weights = effectivity_weights(system, samples) if growing.is_costly else 1.0
        compressed, size = compress(
            system,
            growing.extension_norms,
            samples,
            growing.assessment,
            tol=rtol / (1 + rtol),
            min_size=min_size,
            weights=weights,
        )
        return compressed.with_signs(np.where(orientation @ compressed.modes < 0, -1.0, 1.0)), size

    return on_root(growing.comm, compress_on_root)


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
def certify(growing: GrowingSpace, space: ReducedSpace, wants_probes: bool) -> ReducedSpace:
    """Give the result of `form_modes` a system whose residual norms are bounds. Collective.

    A space that was projected exactly while it grew has one already. A sketched one is projected
    exactly now, unless it ``wants_probes`` and those cost less. The primal space gets new probes,
    and a dual space can only share these.
    """
    family, product, equation = growing.family, growing.product, growing.equation
    probes = family.probes
    count = 0
    if growing.is_sketched and wants_probes:
        count = probes.choose_count(growing.work, space.system.size, growing.basis.size)
    if equation is family.primal:
        probes.certifying = None
        if count:
            probes.draw_certifying(product, count, space.vectors)
    if not growing.is_sketched:
        return space

    if count and probes.certifying is not None:
        logger.info("space: certified by %d probes", probes.certifying.vectors.shape[1])
        system = project_on_probes(
            product, equation, space.vectors, space.system, probes.certifying
        )
    else:
        accuracy = family.accuracy
        system = project_equation(
            product, equation, space.vectors, accuracy.is_precise, accuracy.relative_error
        )
    return space._replace(system=system)
