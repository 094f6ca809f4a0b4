"""The choice between a direct and an iterative solver, which is made once for a problem.

A factor is preferred if each rank can hold a few. It solves for many right-hand sides quickly, and
its inertia proves matrices definite. `docs/parallel.md` has the table of the cases.
"""

import contextlib
from dataclasses import replace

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
from .costs import factor_costs, guess_factor_size, multigrid_costs
from .factor import BEST_ORDERING, QUICK_ORDERING, Factor, SharedFactor
from .inertia import has_positive_pivots
from .krylov import KrylovSolver, PetscOptions
from .linear_solver import LinearSolver, SolverError
from .tuning import SolverTuning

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
        costs: The estimated seconds of a factorisation, a solve, a test and a product.
        ordering: The fill-reducing ordering for a `Factor`.
    """

    def __init__(
        self, dofs: Dofs, example: Matrix, options: PetscOptions, tuning: SolverTuning
    ) -> None:
        self.dofs = dofs
        self.options = {name.lstrip("-"): value for name, value in options.items()}
        self.tuning = tuning
        tdim = dofs.space.V.mesh.topology.dim
        entries = float(global_sum(dofs.comm, example.local_block.nnz + example.remote_block.nnz))
        size = guess_factor_size(example.size, entries, tdim)
        room = _room_for_factor(dofs, tuning)
        if options and tdim == 3:
            room = min(room, tuning.max_unasked_factor_bytes)
        self.factor_fits = _BYTES_PER_ENTRY * size.entries <= room
        self.is_direct = self.factor_fits and not options
        with_factor = factor_costs(size, entries)
        self.costs = with_factor if self.is_direct else multigrid_costs(entries)
        if self.factor_fits:
            self.costs = replace(self.costs, definiteness=with_factor.definiteness)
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


def _room_for_factor(dofs: Dofs, tuning: SolverTuning) -> float:
    """Return the bytes that one factor may take on the rank with the least memory. Collective."""
    memory_per_rank = machine.memory_bytes() / len(allgather_on_node(dofs.comm, None))
    return min(allgather(dofs.comm, memory_per_rank)) * tuning.factor_memory_share
