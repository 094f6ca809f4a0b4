"""The tuning constants of the linear solvers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverTuning:
    """How the solvers are chosen and run.

    Attributes:
        factor_memory_share: A factor may take this share of a rank's memory. Several are held at
            once, beside the bases.
        max_3d_factor_bytes: A 3-D factor that is larger takes longer than the multigrid solves
            that it replaces.
    """

    factor_memory_share: float = 1 / 12
    max_3d_factor_bytes: float = 4e8
