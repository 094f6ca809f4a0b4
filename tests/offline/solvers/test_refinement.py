"""Iterative refinement improves an inexact solve, and refuses one that has stalled."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

from dolfinx_nlrom.offline.discrete.matrix import Matrix
from dolfinx_nlrom.offline.solvers.linear_solver import SolverError
from dolfinx_nlrom.offline.solvers.refinement import LinearSystem, solve_and_refine

pytestmark = pytest.mark.serial
DIAGONAL = np.array([1e-6, 1.0])


def diagonal_system():
    entries, no_entries = sp.diags(DIAGONAL, format="csr"), sp.csr_matrix((2, 2))
    matrix = Matrix(MPI.COMM_SELF, np.array([0, 2]), entries, no_entries, np.ones(2))
    return LinearSystem(matrix, np.ones(2))


@pytest.mark.parametrize("direct", [False, True])
def test_a_solver_that_leaves_a_row_unsolved_is_refused(direct):
    def solve_first_row(loads):
        return loads / DIAGONAL[:, None] * [[1], [0]]

    with pytest.raises(SolverError, match="did not converge"):
        solve_and_refine([diagonal_system()], solve_first_row, direct)


def test_an_inexact_solver_is_refined():
    def solve_inexactly(loads):
        return 0.995 * loads / DIAGONAL[:, None]

    solutions = solve_and_refine([diagonal_system()], solve_inexactly, direct=True)
    np.testing.assert_allclose(solutions[:, 0], 1 / DIAGONAL, rtol=1e-9)
