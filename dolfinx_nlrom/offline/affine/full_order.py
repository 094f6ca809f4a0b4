"""Full-order solves of a stationary problem, shared out between the ranks.

The system is the one that the user wrote, with neither merging nor interpolation. Where a factor
fits on each rank and pays for one load, the rows of parameter values are taken in chunks, and each
rank factors the system of one row. Else all ranks solve each system together. Either way, a
solution is refined until its backward error is small in every row.
"""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from ...common.progress import logger, progress_bar
from ...parameters.box import Box
from ..discrete.parallel import agreed, alltoall, global_any
from ..solvers import cholesky
from ..solvers.choice import SolverFactory
from ..solvers.costs import Workload
from ..solvers.factor import BEST_ORDERING, Factor
from ..solvers.linear_solver import SolverError
from ..solvers.refinement import LinearSystem, solve_and_refine
from ..solvers.shared_factor import WholeFactor, distribute_by_rows
from .extensions import DirichletExtensions
from .terms import AffineSum


def solutions(
    operator: AffineSum,
    load: AffineSum,
    extensions: DirichletExtensions,
    box: Box,
    values: np.ndarray,
) -> Iterator[np.ndarray]:
    """Yield the free part of the solution for each row of parameter ``values``. Collective."""
    solvers, comm = extensions.product.solvers, extensions.product.comm
    is_direct = solvers.prefers_factor(Workload(1, 1, solvers.work.is_definite, is_in_blocks=False))
    direct_solver = _OneSystemPerRank(operator, solvers, len(values))
    chunk_size = comm.size if is_direct else 1
    if not solvers.is_direct:
        extensions.product.solver.release()  # So that two multigrids are not in memory together.
    with progress_bar("full-order solves", len(values), comm.rank) as bar:
        for start in range(0, len(values), chunk_size):
            rows = values[start : start + chunk_size]
            systems = [_assemble_system(operator, load, extensions, box, row) for row in rows]
            try:
                if is_direct:
                    columns = direct_solver.solve(systems)
                else:
                    columns = _solve_distributed(solvers, systems[0])
            except SolverError as error:
                where = " or ".join(map(box.describe, rows))
                raise SolverError(f"The full-order solve failed at {where}. {error}") from None
            yield from columns.T
            bar.update(len(rows))


def _assemble_system(
    operator: AffineSum, load: AffineSum, extensions: DirichletExtensions, box: Box, row: np.ndarray
) -> LinearSystem:
    """Return the system a(u, v) = L(v) - sum_g t_g a(e_g, v) at one ``row``. Collective."""
    a = operator.assembled_at(row)
    L = load.assembled_at(row)
    assert a is not None
    images = extensions.images(a)
    right = -images @ extensions.theta_program.evaluate_finite(row[None], box.names)[0]
    if L is not None:
        right = right + L.free
    return LinearSystem(a.free, right)


class _OneSystemPerRank:
    """Solves up to as many systems as there are ranks, of which rank j factors the j-th.

    A symmetric matrix gets a Cholesky factor, until one turns out not to be definite. For the
    others each rank keeps a symmetric and a general factor of MUMPS, and so reuses its symbolic
    factorisation from one chunk to the next.

    Args:
        operator: The terms that the systems' matrices are sums of.
        solvers: Has the dofs, and the ordering for a few factorisations.
        system_count: The number of systems in all chunks.
    """

    def __init__(self, operator: AffineSum, solvers: SolverFactory, system_count: int) -> None:
        dofs = solvers.dofs
        has_many = system_count > solvers.tuning.systems_for_best_ordering * dofs.comm.size
        ordering = BEST_ORDERING if has_many else solvers.ordering
        self._factors = {
            is_symmetric: Factor(is_symmetric, ordering, dofs.space.rows_per_dof)
            for is_symmetric in (False, True)
        }
        self._analyses = solvers.analyses.replicated()
        self._may_be_definite = True
        self._is_always_symmetric = not operator.non_affine and all(
            term.form.free.is_symmetric for term in operator.split_terms
        )

    def solve(self, systems: list[LinearSystem]) -> np.ndarray:
        """Return the solutions (n, k) of k ``systems``, on this rank's n free dofs. Collective."""
        is_symmetric = self._is_always_symmetric or all(
            system.matrix.is_symmetric for system in systems
        )
        comm, starts = systems[0].matrix.comm, systems[0].matrix.starts
        has_system = comm.rank < len(systems)
        gathered = [system.matrix.gather(rank) for rank, system in enumerate(systems)]
        with agreed(comm):
            if has_system:
                factor = self._factorize(gathered[comm.rank], is_symmetric)

        def solve_all(right_sides: np.ndarray) -> np.ndarray:
            """Send column j to rank j, solve for it there, and send the solution's rows back."""
            for_idle_ranks = [np.empty(0) for _ in range(len(systems), comm.size)]
            pieces = alltoall(comm, [*right_sides.T, *for_idle_ranks])
            solution = np.empty((starts[-1], 0))
            with agreed(comm):
                if has_system:
                    solution = factor.solve(np.concatenate(pieces)[:, None])
            return distribute_by_rows(comm, starts, solution)

        return solve_and_refine(systems, solve_all, direct=True)

    def _factorize(self, matrix: sp.csr_matrix, is_symmetric: bool) -> WholeFactor:
        """Factor a ``matrix`` that this rank holds whole."""
        if is_symmetric and self._may_be_definite and (matrix.diagonal() > 0).all():
            factor = cholesky.factorize(self._analyses.tree_for(matrix), matrix, MPI.COMM_SELF)
            if factor is not None:
                return factor
            self._may_be_definite = False
        return self._factors[is_symmetric].factorize(matrix)


def _solve_distributed(solvers: SolverFactory, system: LinearSystem) -> np.ndarray:
    """Return the solution (n, 1) of a ``system`` that all ranks solve together. Collective.

    The user's options hold if there are any. Else multigrid is tried first, unless the diagonal
    shows that the matrix is not coercive, and then a distributed factor.
    """
    matrix = system.matrix

    def solve(coercive: bool) -> np.ndarray:
        solver = solvers.for_loads_in_turn(matrix, 1, coercive)
        solution = solve_and_refine([system], solver.solve, direct=False)
        solver.release()
        return solution

    if not solvers.options and not global_any(matrix.comm, matrix.diagonal() <= 0):
        with contextlib.suppress(SolverError), agreed(matrix.comm):
            return solve(coercive=True)
        logger.info("full-order solve: multigrid failed, so a distributed factor takes over")
    return solve(coercive=False)
