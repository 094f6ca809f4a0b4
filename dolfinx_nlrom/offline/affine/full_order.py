"""Full-order solves, shared out between the ranks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...common.progress import logger, progress
from ...parameters.box import Box
from ..discrete.parallel import agreed, exchange, largest
from ..solvers.choice import Solvers
from ..solvers.factor import BEST_ORDERING, Factor, SolverError, by_rows
from ..solvers.refinement import System, checked_solutions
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
    width = solvers.dofs.space.width
    factors = {symmetric: Factor(symmetric, ordering, width) for symmetric in (False, True)}
    always = not operator.interpolated and all(t.form.free.is_symmetric for t in operator.split)
    step = comm.size if solvers.direct else 1
    if not solvers.direct:
        lifts.product.solver.release()  # So that two multigrids are not in memory together.
    with progress("full-order solves", len(values), comm.rank) as bar:
        for start in range(0, len(values), step):
            rows = values[start : start + step]
            systems = [_system(operator, load, lifts, box, row) for row in rows]
            try:
                if solvers.direct:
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
) -> System:
    a, L = operator.as_written(row), load.as_written(row)
    assert a is not None
    right = -lifts.image(a) @ lifts.program.finite(row[None], box.names)[0]
    return System(a.free, right if L is None else right + L.free)


def _distributed(solvers: Solvers, system: System) -> np.ndarray:
    """Multigrid is tried first, unless the diagonal shows that the matrix is not coercive."""
    matrix = system.matrix

    def solve(coercive: bool) -> np.ndarray:
        solver = solvers(matrix, coercive)
        solution = checked_solutions([system], solver.solve, direct=False)
        solver.release()
        return solution

    if not (solvers.options or largest(matrix.comm, matrix.diagonal() <= 0)):
        with contextlib.suppress(SolverError), agreed(matrix.comm):
            return solve(True)
        logger.info("full-order solve: multigrid failed, so a distributed factor takes over")
    return solve(False)


def _one_a_rank(factor: Factor, systems: list[System]) -> np.ndarray:
    """The solutions (n, k) of k ``systems``, of which rank j factors the j-th."""
    comm, starts = systems[0].matrix.comm, systems[0].matrix.starts
    has_system = comm.rank < len(systems)
    wholes = [matrix.gather(rank) for rank, (matrix, _) in enumerate(systems)]
    with agreed(comm):
        if has_system:
            factor.factorize(wholes[comm.rank])

    def solve(rights: np.ndarray) -> np.ndarray:
        pieces = exchange(comm, [*rights.T, *[np.empty(0)] * (comm.size - len(systems))])
        solution = np.empty((starts[-1], 0))
        with agreed(comm):
            if has_system:
                solution = factor.solve(np.concatenate(pieces)[:, None])
        return by_rows(comm, starts, solution)

    return checked_solutions(systems, solve, direct=True)
