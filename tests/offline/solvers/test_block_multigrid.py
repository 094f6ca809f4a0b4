"""Multigrid for groups of loads, against SciPy's direct solver."""

import functools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

import dolfinx_nlrom as nlrom
from common import condition, elasticity
from dolfinx_nlrom.kernels.sparse_product import GROUP_SIZE
from dolfinx_nlrom.offline.discrete.dofs import Dofs
from dolfinx_nlrom.offline.discrete.matrix import Matrix
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.solvers.krylov import KrylovSolver
from dolfinx_nlrom.offline.solvers.linear_solver import SolverError
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning
from petsc_log import count_on_this_rank

COMM = MPI.COMM_WORLD
# Full groups, and then one of a single pack.
LOAD_COUNT = 2 * GROUP_SIZE + 3


class System(NamedTuple):
    """A matrix with its dofs, and whole loads with their solutions."""

    matrix: Matrix
    dofs: Dofs
    whole: sp.csr_matrix
    loads: np.ndarray
    exact: np.ndarray

    def solver(self, **options):
        return KrylovSolver(self.matrix, self.dofs, options, SolverTuning())

    def local(self, vectors):
        return vectors[slice(*self.dofs.starts[COMM.rank : COMM.rank + 2])]

    def energy_errors(self, solutions):
        error = gathered(solutions) - self.exact
        return np.sqrt(np.sum(error * (self.whole @ error), 0) / np.sum(self.exact * self.loads, 0))


def gathered(vectors):
    return np.vstack(COMM.allgather(vectors))


def left(x):
    return np.isclose(x[0], 0)


@functools.cache
def system(kind):
    """Heat flow, a steel cube with a sliding wall, or two fields in very different units."""
    cells, shape = {"scalar": (12, ()), "elastic": (6, (3,)), "two fields": (8, (2,))}[kind]
    msh = mesh.create_unit_cube(COMM, cells, cells, cells)
    V = fem.functionspace(msh, ("Lagrange", 1, shape))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", 1, 2)
    bcs = [condition(V, np.zeros(shape), left)]
    if kind == "elastic":
        energy = 2e11 * elasticity(u, v, 0.3)
        bcs.append(condition(V.sub(1), 0, lambda x: np.isclose(x[1], 1)))
    elif kind == "two fields":
        energy = sum(c * ufl.inner(ufl.grad(u[i]), ufl.grad(v[i])) for i, c in enumerate([1, 1e12]))
    else:
        energy = ufl.inner(ufl.grad(u), ufl.grad(v))
    load = ufl.inner(1.0, v[0] if shape else v) * ufl.dx
    problem = nlrom.AffineProblem(k * energy * ufl.dx, load, bcs, parameters=[k])
    product = discretisation_of(problem).product
    whole = product.matrix.gather()
    noise = np.random.default_rng(0).normal(size=(whole.shape[0], LOAD_COUNT))
    loads = np.sqrt(whole.diagonal())[:, None] * noise
    return System(product.matrix, product.dofs, whole, loads, splu(whole.tocsc()).solve(loads))


@pytest.fixture(autouse=True)
def _in_a_public_call():
    with collective_call(COMM):
        yield


@pytest.fixture
def petsc_solves(monkeypatch):
    """A list that gets an entry for each load that PETSc solves for."""
    calls, solve = [], KrylovSolver._solve
    monkeypatch.setattr(KrylovSolver, "_solve", lambda solver: calls.append(1) or solve(solver))
    return calls


@pytest.mark.parametrize("kind", ["scalar", "elastic", "two fields"])
def test_a_block_is_solved_as_a_direct_solver_does(kind, petsc_solves):
    case = system(kind)
    solver, loads = case.solver(), case.local(case.loads)
    given = loads.copy()
    assert 0.001 < case.energy_errors(solver.search_directions(loads, 0.05)).max() < 0.15
    assert 1e-8 < case.energy_errors(solver.solve_roughly(loads, 1e-4)).max() < 1e-3
    assert case.energy_errors(solver.solve(loads)).max() < 1e-9
    assert not petsc_solves and np.array_equal(loads, given)


def test_the_hierarchy_and_the_tolerance_are_the_user_s(petsc_solves):
    case = system("scalar")
    solver = case.solver(ksp_rtol=1e-3, pc_gamg_coarse_eq_limit=5, pc_gamg_aggressive_coarsening=0)
    solutions = gathered(solver.solve_roughly(case.local(case.loads), 0.1))
    residuals = case.loads - case.whole @ solutions
    shares = np.linalg.norm(residuals, axis=0) / np.linalg.norm(case.loads, axis=0)
    assert shares.min() > 1e-5 and shares.max() <= 1e-3
    assert solver._ksp.getPC().getMGLevels() > 3 and not petsc_solves


def test_the_cycle_is_as_good_as_petsc_s(petsc_solves):
    case = system("elastic")
    solver, loads = case.solver(), case.local(case.loads)
    solver.solve(loads[:, :1])
    case.solver(ksp_max_it=solver._ksp.getIterationNumber() + 3).solve(loads)
    assert len(petsc_solves) == 1


def test_columns_do_not_affect_each_other(petsc_solves):
    case = system("elastic")
    solver = case.solver()
    factors = np.array([1, 0, 1e-200, 1e200, 1, 1, 0, -1])
    loads = case.local(case.loads[:, :8])
    among_others = gathered(solver.search_directions(loads, 0.01))[:, :1]
    multiples = gathered(solver.search_directions(loads[:, :1] * factors, 0.01))
    assert np.all(abs(multiples - among_others * factors) <= 1e-9 * abs(multiples).max(axis=0))
    assert not multiples[:, factors == 0].any() and not solver.solve(0 * loads).any()
    assert not petsc_solves


@pytest.mark.parametrize("fault", ["indefinite", "not a number", "few iterations"])
def test_a_failure_is_a_solver_error_on_all_ranks(fault):
    case = system("scalar")
    loads, options = case.local(case.loads).copy(), {}
    if fault == "indefinite":
        case = case._replace(matrix=case.matrix.plus_diagonal(-0.05 * case.matrix.diagonal()))
    elif fault == "few iterations":
        options = {"ksp_max_it": 2}
    elif COMM.rank == 0:
        loads[0, 3] = np.nan
    with pytest.raises(SolverError, match="did not converge"):
        case.solver(**options).solve(loads)


@pytest.mark.parametrize(
    "options",
    [
        {"mg_levels_pc_type": "sor"},
        {"pc_mg_cycle_type": "w"},
        {"pc_gamg_use_sa_esteig": "false"},
        {"ksp_type": "gmres"},
        {"pc_type": "jacobi"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_that_a_group_would_ignore_leave_the_solves_to_petsc(options, petsc_solves):
    case = system("scalar")
    assert case.energy_errors(case.solver(**options).solve(case.local(case.loads))).max() < 1e-8
    assert len(petsc_solves) == LOAD_COUNT


def test_few_loads_and_those_of_a_proof_are_left_to_petsc(petsc_solves):
    case = system("scalar")
    solver, loads = case.solver(), case.local(case.loads)
    solver.solve(loads[:, :2])
    solver.solve_by_petsc(loads, 0.01)
    assert len(petsc_solves) == 2 + LOAD_COUNT and solver._block_multigrid is None


def test_a_hierarchy_of_one_level_is_left_to_petsc():
    case = system("scalar")
    solver = case.solver(pc_gamg_coarse_eq_limit=10**6)
    assert case.energy_errors(solver.solve(case.local(case.loads))).max() < 1e-8


def test_one_hierarchy_serves_all_solves_until_it_is_released():
    case = system("elastic")
    solver, loads = case.solver(), case.local(case.loads)
    before = count_on_this_rank("PCSetUp_GAMG+")
    for set_ups in (1, 2):
        assert case.energy_errors(solver.solve(loads)).max() < 1e-9
        solver.solve(loads[:, :1])
        assert count_on_this_rank("PCSetUp_GAMG+") == before + set_ups
        objects = solver._block_multigrid.petsc_objects
        solver.release()
        assert solver._block_multigrid is None and not any(objects)
