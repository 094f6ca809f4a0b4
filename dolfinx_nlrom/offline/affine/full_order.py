"""Full-order solves, shared out between the ranks."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ...online.box import Box
from ...training.progress import logger, progress
from ..discrete.matrix import Matrix
from ..discrete.parallel import agreed, exchange, largest
from ..solvers.choice import Solvers
from ..solvers.factor import BEST_ORDERING, Factor, SolverError, by_rows
from .lifts import Lifts
from .terms import AffineSum


def solutions(
    operator: AffineSum, load: AffineSum, lifts: Lifts, box: Box, values: np.ndarray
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
                    found = _one_a_rank(
                        factors[always or all(A.is_symmetric for A, _ in systems)], systems
                    )
                else:
                    found = _distributed(solvers, *systems[0])
                for (matrix, right), solution in zip(systems, found.T):
                    check_solution(matrix, right, solution, solvers.direct)
            except SolverError as error:
                where = " or ".join(map(box.describe, rows))
                raise SolverError(f"The full-order solve failed at {where}. {error}") from None
            yield from found.T
            bar.update(len(rows))


def _system(
    operator: AffineSum, load: AffineSum, lifts: Lifts, box: Box, row: np.ndarray
) -> tuple[Matrix, np.ndarray]:
    a, L = operator.as_written(row), load.as_written(row)
    assert a is not None
    right = -lifts.image(a) @ lifts.program.finite(row[None], box.names)[0]
    return a.free, right if L is None else right + L.free


def _distributed(solvers: Solvers, matrix: Matrix, right: np.ndarray) -> np.ndarray:
    """Multigrid is tried first, unless the diagonal shows that the matrix is not coercive."""

    def solve(coercive: bool) -> np.ndarray:
        solver = solvers(matrix, coercive)
        found = solver.solve(right[:, None])
        solver.release()
        return found

    if not (solvers.options or largest(matrix.comm, matrix.diagonal() <= 0)):
        with contextlib.suppress(SolverError), agreed(matrix.comm):
            return solve(True)
        logger.info("full-order solve: multigrid failed, so a distributed factor takes over")
    return solve(False)


def _one_a_rank(factor: Factor, systems: list[tuple[Matrix, np.ndarray]]) -> np.ndarray:
    comm, starts = systems[0][0].comm, systems[0][0].starts
    wholes = [matrix.gather(rank) for rank, (matrix, _) in enumerate(systems)]
    pieces = exchange(
        comm, [right for _, right in systems] + [np.empty(0)] * (comm.size - len(systems))
    )
    found = np.empty((starts[-1], 0))
    with agreed(comm):
        if comm.rank < len(systems):
            found = factor.factorize(wholes[comm.rank]).solve(np.concatenate(pieces)[:, None])
    return by_rows(comm, starts, found)


def check_solution(matrix: Matrix, right: np.ndarray, solution: np.ndarray, direct: bool) -> None:
    """Catch a solver that reports success wrongly, such as Cholesky on an unsymmetric matrix."""
    comm = matrix.comm
    if largest(comm, ~np.isfinite(solution)) > 0:
        raise SolverError("The matrix is singular.")
    residual = largest(comm, abs(right - matrix @ solution))
    if residual > (1e-3 if direct else 1e-2) * largest(comm, abs(right)):
        cure = "The matrix is singular." if direct else "Check petsc_options."
        raise SolverError(f"The solver did not converge: its residual is large. {cure}")
