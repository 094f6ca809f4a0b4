"""The choice between a direct and an iterative solver, which is made once for a problem.

A factor is preferred if each rank can hold a few. It solves for many right-hand sides quickly, and
its inertia proves matrices definite. `docs/parallel.md` has the table of the cases.
"""

import contextlib
import math

import scipy.sparse as sp

from ...common import machine
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import (
    agreed,
    allgather,
    allgather_on_node,
    at_call_end,
    broadcast,
    global_any,
    global_sum,
)
from ..environment import COMPLEX_BUILD
from .factor import BEST_ORDERING, QUICK_ORDERING, Factor, SharedFactor
from .inertia import has_positive_pivots
from .krylov import KrylovSolver, PetscOptions
from .linear_solver import LinearSolver, SolverError
from .tuning import SolverTuning

# By the dimension of the mesh: the entries in a row for linear elements on a grid of simplices.
_LEAST_ROW_LENGTH = {1: 3, 2: 7, 3: 15}
_BYTES_PER_ENTRY = 8


class SolverFactory:
    """Makes the solvers of one problem. Its construction and all its methods are collective.

    Args:
        dofs: The free dofs.
        example: A matrix with the sparsity of those to come, by which a factor's size is judged.
        options: The user's ``petsc_options``. If there are any, they select the solver.
        tuning: The limits on the size of a factor, and the settings of the solvers.

    Attributes:
        factor_fits: Whether each rank can hold a few factors. `is_definite` needs one.
        is_direct: Whether systems are solved by such factors, and not by a `KrylovSolver`.
        ordering: The fill-reducing ordering for a `Factor`.
    """

    def __init__(
        self, dofs: Dofs, example: Matrix, options: PetscOptions, tuning: SolverTuning
    ) -> None:
        self.dofs = dofs
        self.options = {name.lstrip("-"): value for name, value in options.items()}
        self.tuning = tuning
        tdim = dofs.space.V.mesh.topology.dim
        self.factor_fits = _factor_bytes(example, tdim) <= _room_for_factor(dofs, tdim, tuning)
        self.is_direct = self.factor_fits and not options
        is_costly = tdim == 3 or dofs.size > tuning.dofs_for_best_ordering
        self.ordering = BEST_ORDERING if is_costly else QUICK_ORDERING
        self._inertia_factor: Factor | None = None

    def __call__(self, matrix: Matrix, coercive: bool = True) -> LinearSolver:
        """Choose and make the solver for ``matrix``, which may be known to be ``coercive``."""
        if self.is_direct:
            return SharedFactor(matrix, self.ordering, self.dofs.space.rows_per_dof)
        if self.options or coercive:
            return KrylovSolver(matrix, self.dofs, self.options, self.tuning)
        # Multigrid, the default, fails on such a matrix. It gets a distributed factor.
        return KrylovSolver(matrix, self.dofs, {"pc_type": "lu"}, self.tuning)

    def is_definite(self, matrix: Matrix) -> bool:
        """Return whether the symmetric ``matrix`` is positive definite, by a factor on rank 0."""
        comm = matrix.comm
        if global_any(comm, matrix.diagonal() <= 0):
            return False
        gathered = matrix.gather(0)
        if self._inertia_factor is None:
            # Its analysis serves the next test too, until the public call ends.
            self._inertia_factor = Factor(symmetric=True, ordering=self.ordering)
            at_call_end(self._drop_inertia_factor)
        is_definite = False
        with agreed(comm), contextlib.suppress(SolverError):  # A singular matrix is not definite.
            if comm.rank == 0:
                is_definite = self._has_positive_inertia(gathered, self._inertia_factor)
        return broadcast(comm, is_definite)

    def _has_positive_inertia(self, matrix: sp.csr_matrix, factor: Factor) -> bool:
        if COMPLEX_BUILD:
            return has_positive_pivots(matrix, self.dofs.space.is_complex)
        return factor.factorize(matrix).negative_count == 0

    def _drop_inertia_factor(self) -> None:
        self._inertia_factor = None


def _factor_bytes(matrix: Matrix, tdim: int) -> float:
    """Estimate the size of a Cholesky factor, on a mesh of the dimension ``tdim``. Collective.

    Nested dissection on a grid gives a factor whose entries outnumber those of the matrix by a
    multiple of log N in two dimensions, and of N^(1/3) in three.
    """
    entries = global_sum(matrix.comm, matrix.local_block.nnz + matrix.remote_block.nnz)
    row_length = max(float(entries) / matrix.size, _LEAST_ROW_LENGTH[tdim])
    fill = {1: 1.0, 2: 0.4 * math.log2(matrix.size + 1), 3: 0.35 * matrix.size ** (1 / 3)}
    return _BYTES_PER_ENTRY * matrix.size * row_length * fill[tdim]


def _room_for_factor(dofs: Dofs, tdim: int, tuning: SolverTuning) -> float:
    """Return the bytes that one factor may take on the rank with the least memory. Collective."""
    memory_per_rank = machine.memory_bytes() / len(allgather_on_node(dofs.comm, None))
    room = min(allgather(dofs.comm, memory_per_rank)) * tuning.factor_memory_share
    return min(room, tuning.max_3d_factor_bytes) if tdim == 3 else room
