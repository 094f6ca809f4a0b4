"""The choice between a direct and an iterative solver."""

import math

from ...common import machine
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import (
    agreed,
    allgather,
    allgather_on_node,
    at_call_end,
    broadcast,
    global_max,
    global_sum,
)
from ..environment import COMPLEX_BUILD
from .factor import (
    BEST_ORDERING,
    QUICK_ORDERING,
    Factor,
    SharedFactor,
    SolverError,
    has_positive_pivots,
)
from .krylov import KrylovSolver, PetscOptions
from .tuning import SolverTuning

LinearSolver = SharedFactor | KrylovSolver


def factor_bytes(matrix: Matrix, tdim: int) -> float:
    """A rough size of the Cholesky factor, from the fill of nested dissection on a grid."""
    per_row = (
        float(global_sum(matrix.comm, matrix.local_block.nnz + matrix.remote_block.nnz))
        / matrix.size
    )
    fill = {1: 1.0, 2: 0.4 * math.log2(matrix.size + 1), 3: 0.35 * matrix.size ** (1 / 3)}[tdim]
    return 8 * matrix.size * max(per_row, {1: 3, 2: 7, 3: 15}[tdim]) * fill


class SolverFactory:
    """Makes the solvers for matrices like ``example``. Collective.

    Attributes:
        fits: Whether each rank can hold a few factors. The inertia tests need one.
        direct: Whether systems are solved by such factors, and not as ``options`` say or by GAMG.
    """

    def __init__(
        self, dofs: Dofs, example: Matrix, options: PetscOptions, tuning: SolverTuning
    ) -> None:
        self.tuning = tuning
        self.dofs, self.options = dofs, {name.lstrip("-"): v for name, v in options.items()}
        tdim = dofs.space.V.mesh.topology.dim
        size = factor_bytes(example, tdim)
        room = min(
            allgather(dofs.comm, machine.memory_bytes() / len(allgather_on_node(dofs.comm, None)))
        )
        room *= tuning.factor_memory_share
        self.factor_fits = size <= (min(room, tuning.max_3d_factor_bytes) if tdim == 3 else room)
        self._tester: Factor | None = None
        self.is_direct = self.factor_fits and not options
        self.ordering = BEST_ORDERING if tdim == 3 or dofs.size > 10**5 else QUICK_ORDERING

    def __call__(self, matrix: Matrix, coercive: bool = True) -> LinearSolver:
        """A solver for ``matrix``. Multigrid fails unless it is ``coercive``, so the default for
        a large one is then a distributed factor."""
        if self.is_direct:
            return SharedFactor(matrix, self.ordering, self.dofs.space.rows_per_dof)
        return KrylovSolver(
            matrix, self.dofs, self.options or ({} if coercive else {"pc_type": "lu"})
        )

    def is_definite(self, matrix: Matrix) -> bool:
        """Whether the symmetric ``matrix`` is positive definite, by factoring it on rank 0."""
        if global_max(matrix.comm, matrix.diagonal() <= 0) > 0:
            return False
        whole, definite = matrix.gather(0), False
        if self._tester is None:  # Its analysis serves the next test too, until the stage ends.
            self._tester = Factor(True, self.ordering)
            at_call_end(lambda: setattr(self, "_tester", None))
        with agreed(matrix.comm):
            try:
                if matrix.comm.rank == 0 and COMPLEX_BUILD:
                    definite = has_positive_pivots(whole, self.dofs.space.rows_per_dof)
                elif matrix.comm.rank == 0:
                    definite = not self._tester.factorize(whole).negative_count
            except SolverError:
                pass
        return broadcast(matrix.comm, definite)
