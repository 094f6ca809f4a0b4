"""Full-order solves, shared out between the ranks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...common.progress import logger, progress_bar
from ...parameters.box import Box
from ..discrete.parallel import agreed, alltoall, global_max
from ..solvers.choice import SolverFactory
from ..solvers.factor import BEST_ORDERING, Factor, SolverError, distribute_by_rows
from ..solvers.refinement import LinearSystem, solve_and_refine
from .extensions import DirichletExtensions
from .terms import AffineSum


def solutions(
    operator: AffineSum, load: AffineSum, lifts: DirichletExtensions, box: Box, values: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the solution less its lifts (n,) for each row of ``values``. Collective.

    With a direct solver each rank takes one row in turn, and reuses its symbolic factorisation.
    """
    solvers, comm = lifts.product.solvers, lifts.product.comm
    ordering = BEST_ORDERING if len(values) > 8 * comm.size else solvers.ordering
    width = solvers.dofs.space.rows_per_dof
    factors = {symmetric: Factor(symmetric, ordering, width) for symmetric in (False, True)}
    always = not operator.non_affine and all(t.form.free.is_symmetric for t in operator.split_terms)
    step = comm.size if solvers.is_direct else 1
    if not solvers.is_direct:
        lifts.product.solver.release()  # So that two multigrids are not in memory together.
    with progress_bar("full-order solves", len(values), comm.rank) as bar:
        for start in range(0, len(values), step):
            rows = values[start : start + step]
            systems = [_system(operator, load, lifts, box, row) for row in rows]
            try:
                if solvers.is_direct:
                    columns = _one_a_rank(
                        factors[always or all(A.is_symmetric for A, _ in systems)], systems
                    )
                else:
                    columns = _distributed(solvers, systems[0])
            except SolverError as error:
                where = " or ".join(map(box.describe, rows))
                raise SolverError(f"The full-order solve failed at {where}. {error}") from None
            yield from columns.T
            bar.update(len(rows))


def _system(
    operator: AffineSum, load: AffineSum, lifts: DirichletExtensions, box: Box, row: np.ndarray
) -> LinearSystem:
    a, L = operator.assembled_at(row), load.assembled_at(row)
    assert a is not None
    right = -lifts.images(a) @ lifts.theta_program.evaluate_finite(row[None], box.names)[0]
    return LinearSystem(a.free, right if L is None else right + L.free)


def _distributed(solvers: SolverFactory, system: LinearSystem) -> np.ndarray:
    """Multigrid is tried first, unless the diagonal shows that the matrix is not coercive."""
    matrix = system.matrix

    def solve(coercive: bool) -> np.ndarray:
        solver = solvers(matrix, coercive)
        solution = solve_and_refine([system], solver.solve, direct=False)
        solver.release()
        return solution

    if not (solvers.options or global_max(matrix.comm, matrix.diagonal() <= 0)):
        with contextlib.suppress(SolverError), agreed(matrix.comm):
            return solve(True)
        logger.info("full-order solve: multigrid failed, so a distributed factor takes over")
    return solve(False)


def _one_a_rank(factor: Factor, systems: list[LinearSystem]) -> np.ndarray:
    """The solutions (n, k) of k ``systems``, of which rank j factors the j-th."""
    comm, starts = systems[0].matrix.comm, systems[0].matrix.starts
    has_system = comm.rank < len(systems)
    wholes = [matrix.gather(rank) for rank, (matrix, _) in enumerate(systems)]
    with agreed(comm):
        if has_system:
            factor.factorize(wholes[comm.rank])

    def solve(rights: np.ndarray) -> np.ndarray:
        pieces = alltoall(comm, [*rights.T, *[np.empty(0)] * (comm.size - len(systems))])
        solution = np.empty((starts[-1], 0))
        with agreed(comm):
            if has_system:
                solution = factor.solve(np.concatenate(pieces)[:, None])
        return distribute_by_rows(comm, starts, solution)

    return solve_and_refine(systems, solve, direct=True)
