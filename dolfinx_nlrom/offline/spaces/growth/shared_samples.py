"""Reduced solves at many samples, which the ranks share out among them."""

import functools
import operator

from mpi4py import MPI

from ....online.extension_norms import ExtensionNorms
from ....online.reduced_system import ReducedSystem
from ....training.assessment import Assessment, assess
from ....training.samples import Samples
from ...discrete.parallel import agreed, allgather, on_root
from ..tuning import GrowthTuning


def assess_together(
    comm: MPI.Comm,
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    tuning: GrowthTuning,
) -> Assessment:
    """Return `assess` of the ``samples``, with the same numbers on every rank. Collective."""
    count = len(samples)
    if count < comm.size or count * system.size**3 < tuning.min_shared_work:
        return on_root(comm, lambda: assess(system, extension_norms, samples))
    rows = slice(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
    with agreed(comm):
        part = assess(system, extension_norms, samples[rows])
    return functools.reduce(operator.add, allgather(comm, part))
