"""The choice between a direct and an iterative solver, by the memory and by the loads to come.

A factor is dear to make, and then solves quickly and proves matrices definite. Multigrid is cheap
to set up, and dear for each load. `docs/parallel.md` has the table of the cases.
"""

import copy
import math
from typing import Self

from mpi4py import MPI

from ...common import machine
from ...common.progress import progress_bar
from ...common.timing import timed_step
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, allgather, allgather_on_node, global_any, global_sum
from ..environment import COMPLEX_BUILD
from . import cholesky
from .analyses import Analyses
from .assembly_tree import AssemblyTree
from .costs import CostModel, FactorSize, SolverCosts, Workload
from .factor import BEST_ORDERING, QUICK_ORDERING, Factor
from .krylov import KrylovSolver, PetscOptions, suits_block_multigrid
from .linear_solver import LinearSolver
from .rough_factor import factorize_roughly
from .shared_factor import SharedFactor, WholeFactor
from .tuning import SolverTuning

# The proof from random vectors takes about as long as so many solves by multigrid.
_SOLVES_PER_PROOF = 4
# A distributed factor is MUMPS's, which takes about so many times as long as `cholesky`.
_DISTRIBUTED_SLOWNESS = 3


class SolverFactory:
    """Makes the solvers of one problem. Its construction and all its methods are collective.

    Args:
        dofs: The free dofs.
        example: A symmetric matrix like those to come, by which a factor's size is judged.
        options: The user's ``petsc_options``. If there are any, they select the solver.
        tuning: The limits on the size of a factor, and the settings of the solvers.
        work: What the solvers are expected to do. The default is a long reduction.
        analyses: Those of another factory on these dofs, if they are to be shared.

    Attributes:
        is_direct: Whether systems are solved by factors that each rank holds whole, and not by a
            `KrylovSolver`. `expect_loads` may turn it true.
        analyses: The symbolic analyses of the Cholesky factors.
        ordering: The fill-reducing ordering for a `Factor` of MUMPS.
    """

    def __init__(
        self,
        dofs: Dofs,
        example: Matrix,
        options: PetscOptions,
        tuning: SolverTuning,
        work: Workload | None = None,
        analyses: Analyses | None = None,
    ) -> None:
        self.dofs = dofs
        self.options = {name.lstrip("-"): value for name, value in options.items()}
        self.tuning = tuning
        self.work = work or tuning.long_reduction
        tdim = dofs.space.V.mesh.topology.dim
        in_groups = self.work.is_definite and suits_block_multigrid(self.options, dofs)
        self._model = CostModel(example.size, _rounded_entry_count(example), tdim, in_groups)
        self.analyses = analyses or Analyses(dofs, self._model, tuning)
        is_costly = tdim == 3 or dofs.size > tuning.dofs_for_best_ordering
        self.ordering = BEST_ORDERING if is_costly else QUICK_ORDERING

        self._room = _memory_per_rank(dofs.comm) * tuning.factor_memory_share
        # The guess gives way to the true size once the example has been analysed.
        self._size = self._model.guessed_factor
        self._is_analysed = False
        is_modest = tdim < 3 or self._size.bytes <= tuning.small_factor_bytes
        self._is_factor_small = is_modest and self._size.bytes <= self._room
        self.is_direct = self._is_factor_small and not options
        self._is_distributed_factor = False
        self._choose_factor(example, self.work)

    # What is known of the solvers

    @property
    def factor_fits(self) -> bool:
        """Whether each rank can afford a factor, in memory and in time. `is_definite` needs one."""
        return self.is_direct or self._is_factor_small

    @property
    def costs(self) -> SolverCosts:
        """The estimated seconds of a factorisation, a solve, a test and a product.

        They rest on the guessed size of a factor, since the true one varies with the numbering.
        """
        model, size = self._model, self._model.guessed_factor
        setup, solve = model.multigrid, model.multigrid_in_block
        if self.is_direct:
            setup = model.factorisation(size, self.work.is_definite)
            solve = model.substitution(size)
        elif self._is_distributed_factor or self.options.get("pc_type") in ("lu", "cholesky"):
            setup = model.factorisation(size, is_definite=False)
            solve = _DISTRIBUTED_SLOWNESS * model.substitution(size)
        test = model.cholesky(size) if self.factor_fits else _SOLVES_PER_PROOF * model.multigrid
        return SolverCosts(setup, solve, definiteness=test, product=model.product)

    @property
    def max_factors(self) -> int:
        """How many `preconditioner` solvers may be held beside the solver of the inner product."""
        tuning = self.tuning
        if not self.is_direct:
            return 1
        each = self._bytes_of(self._size, self.work)
        affordable = max(tuning.further_factor_bytes // each, tuning.least_further_factors)
        return int(max(min(affordable, 2 * self._room // each), 1))

    # Solvers and tests

    def __call__(self, matrix: Matrix, coercive: bool = True) -> LinearSolver:
        """Choose and make the solver for ``matrix``, which may be known to be ``coercive``."""
        if self.is_direct:
            return SharedFactor(matrix, self._factorize(matrix, coercive))
        return self._distributed_solver(matrix, coercive, self._is_distributed_factor)

    @timed_step("factorisations")
    def preconditioner(self, matrix: Matrix, coercive: bool = True) -> LinearSolver:
        """Make a solver as a call does, but one whose solutions may have only a digit or two."""
        is_dear = self._model.guessed_factor.flops > self.tuning.least_single_precision_flops
        if self.is_direct and is_dear and coercive and _may_be_definite(matrix):
            whole = matrix.gather()
            tree = self.analyses.tree_for(whole)
            tolerance = self.tuning.single_precision_error
            factor = factorize_roughly(tree, whole, self._sharers(tree), tolerance)
            if not global_any(matrix.comm, factor is None):
                assert factor is not None
                return SharedFactor(matrix, factor)
        return self(matrix, coercive)

    def for_loads_in_turn(self, matrix: Matrix, count: int, coercive: bool = True) -> LinearSolver:
        """Make the solver for ``count`` right-hand sides that come one after the other."""
        work = Workload(count, 1, self.work.is_definite, is_in_blocks=False)
        if self.prefers_factor(work):
            return SharedFactor(matrix, self._factorize(matrix, coercive))
        is_factor = self._is_distributed_factor and self._pays(self._size, work, distributed=True)
        return self._distributed_solver(matrix, coercive, is_factor)

    def is_definite(self, matrix: Matrix) -> bool:
        """Return whether the symmetric ``matrix`` has a Cholesky factor, which is not kept."""
        if global_any(matrix.comm, matrix.diagonal() <= 0):
            return False
        whole = matrix.gather()
        tree = self.analyses.tree_for(whole)
        is_definite = cholesky.has_positive_pivots(tree, whole, self._sharers(tree))
        return not global_any(matrix.comm, not is_definite)

    def replicated(self, dofs: Dofs) -> Self:
        """Return a copy for the replicated ``dofs``, which this rank uses alone."""
        replica = copy.copy(self)
        replica.dofs = dofs
        replica.analyses = self.analyses.replicated()
        return replica

    @timed_step("factorisations")
    def _factorize(self, matrix: Matrix, coercive: bool) -> WholeFactor:
        """Return a Cholesky factor if the ``matrix`` has one, and else a factor of MUMPS."""
        whole, is_symmetric = matrix.gather(), matrix.is_symmetric
        if coercive and _may_be_definite(matrix):
            tree = self.analyses.tree_for(whole)
            factor = cholesky.factorize(tree, whole, self._sharers(tree))
            if not global_any(matrix.comm, factor is None):
                assert factor is not None
                return factor
        with agreed(matrix.comm), progress_bar("factorisation", rank=matrix.comm.rank):
            rows_per_dof = self.dofs.space.rows_per_dof
            return Factor(is_symmetric, self.ordering, rows_per_dof).factorize(whole)

    def _sharers(self, tree: AssemblyTree) -> MPI.Comm:
        """Return the ranks that share a factorisation. Each makes a cheap one for itself."""
        return self.dofs.comm if tree.size.flops > self.tuning.least_shared_flops else MPI.COMM_SELF

    def _distributed_solver(self, matrix: Matrix, coercive: bool, is_factor: bool) -> KrylovSolver:
        """Return the user's solver, or a distributed factor, or multigrid."""
        options = self.options
        if not options and (is_factor or not coercive):  # Multigrid needs a coercive matrix.
            is_symmetric = coercive and not COMPLEX_BUILD and matrix.is_symmetric
            options = {"pc_type": "cholesky" if is_symmetric else "lu"}
        return KrylovSolver(matrix, self.dofs, options, self.tuning)

    # The choice

    def prefers_factor(self, work: Workload) -> bool:
        """Return whether factors on each rank should do some ``work`` beside the reduction."""
        if self.options:
            return False
        if self._is_factor_small:
            return True
        fits = self._is_analysed and self._bytes_of(self._size, work) <= self._room
        return fits and self._pays(self._size, work)

    def expect_loads(self, example: Matrix, count: int) -> bool:
        """Change from multigrid to factors if ``count`` loads pay for that, and say if it did."""
        return self._choose_factor(example, self.work._replace(loads=count))

    def _choose_factor(self, example: Matrix, work: Workload) -> bool:
        """Take factors in place of multigrid if they fit and pay, and return whether it did."""
        if self.options or self.is_direct or self._is_distributed_factor:
            return False
        if not self._is_analysed and self._is_worth_analysing(work):
            with timed_step("factorisations"):
                self._size = self.analyses.tree_for(example.gather()).size
            self._is_analysed = True
        self.is_direct = self.prefers_factor(work)
        needed = self._bytes_of(self._size, work)
        if self._room < needed <= self._room * self.dofs.comm.size:
            self._is_distributed_factor = self._pays(self._size, work, distributed=True)
        return self.is_direct or self._is_distributed_factor

    def _is_worth_analysing(self, work: Workload) -> bool:
        """Return whether a factor is likely to fit and to pay, or may do so and is cheap to ask."""
        model, guess = self._model, self._model.guessed_factor
        hoped_for = guess.shrunk(self.tuning.guess_margin)
        if self._bytes_of(hoped_for, work) > self._room:
            return False
        with_multigrid = model.with_multigrid(work)
        is_cheap = model.ordering < self.tuning.max_vain_analysis_share * with_multigrid
        size = hoped_for if is_cheap else guess
        return model.ordering + model.with_factors(size, work) < with_multigrid

    def _pays(self, size: FactorSize, work: Workload, distributed: bool = False) -> bool:
        """Return whether factors of this ``size`` do the ``work`` sooner than multigrid."""
        slowness = _DISTRIBUTED_SLOWNESS if distributed and work.is_definite else 1
        return slowness * self._model.with_factors(size, work) < self._model.with_multigrid(work)

    @staticmethod
    def _bytes_of(size: FactorSize, work: Workload) -> float:
        """Return the memory of one factor for the ``work``. An L U factor has two triangles."""
        return size.bytes if work.is_definite else 2 * size.bytes


def _may_be_definite(matrix: Matrix) -> bool:
    """Return whether ``matrix`` is symmetric, with a positive diagonal. Collective."""
    return matrix.is_symmetric and not global_any(matrix.comm, matrix.diagonal() <= 0)


def _rounded_entry_count(matrix: Matrix) -> float:
    """Count the entries to a tenth, as rounding decides which zeros are stored. Collective."""
    count = float(global_sum(matrix.comm, matrix.local_block.nnz + matrix.remote_block.nnz))
    return 2 ** (round(4 * math.log2(max(count, 1))) / 4)


def _memory_per_rank(comm: MPI.Comm) -> float:
    """Return the bytes of memory of the rank that has the least. Collective."""
    return min(allgather(comm, machine.memory_bytes() / len(allgather_on_node(comm, None))))
