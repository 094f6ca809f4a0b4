"""Which solver a matrix gets, and that each solves as dense algebra does."""

import functools
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from dolfinx import fem, mesh

import dolfinx_nlrom as nlrom
import parts
import tuned
from dolfinx_nlrom.common import machine
from dolfinx_nlrom.offline.discrete.dofs import Dofs
from dolfinx_nlrom.offline.discrete.full_order_space import FullOrderSpace
from dolfinx_nlrom.offline.discrete.matrix import Matrix
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.solvers import analyses, cholesky
from dolfinx_nlrom.offline.solvers.choice import SolverFactory
from dolfinx_nlrom.offline.solvers.costs import CostModel, Workload
from dolfinx_nlrom.offline.solvers.inner_product import ALLOWANCE, InnerProduct
from dolfinx_nlrom.offline.solvers.linear_solver import SolverError
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning
from petsc_log import count_on_this_rank
from reference import Reference

COMM = MPI.COMM_WORLD
SIDE = 8
# As on a mesh so large that each factor has to pay, is shared, and is tried in single precision.
LARGE = SolverTuning(small_factor_bytes=0, least_shared_flops=0, least_single_precision_flops=0)
SECOND_DIFFERENCE = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (SIDE, SIDE))
LAPLACIAN = functools.reduce(sp.kronsum, [SECOND_DIFFERENCE] * 3).toarray()
IDENTITY = np.eye(SIDE**3)
LEAST_EIGENVALUE = 6 * (1 - np.cos(np.pi / (SIDE + 1)))
LOADS = np.random.default_rng(0).normal(size=(SIDE**3, 5))


@pytest.fixture(autouse=True)
def _in_a_public_call():
    with collective_call(COMM):
        yield


@functools.cache
def dofs():
    msh = mesh.create_unit_cube(COMM, *[SIDE - 1] * 3)
    return Dofs(FullOrderSpace(fem.functionspace(msh, ("Lagrange", 1))), [])


def local(whole):
    return whole[slice(*dofs().starts[COMM.rank : COMM.rank + 2])]


def distributed(dense):
    rows, remote = local(np.arange(len(dense))), local(dense).copy()
    remote[:, rows] = 0
    blocks = sp.csr_matrix(local(dense)[:, rows]), sp.csr_matrix(remote)
    return Matrix(COMM, dofs().starts, *blocks, np.ones(len(rows)))


def factory(tuning=LARGE, work=None, options=None):
    return SolverFactory(dofs(), distributed(LAPLACIAN), options or {}, tuning, work)


def assert_solves(solver, dense, tolerance=1e-8):
    exact = np.linalg.solve(dense, LOADS)
    error = solver.solve(local(LOADS)) - local(exact)
    assert abs(error).max(initial=0) < tolerance * abs(exact).max()


def calls_of(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
    return calls


@pytest.fixture
def dear_factors(monkeypatch):
    """A factorisation takes as long as thirty solves by multigrid."""
    monkeypatch.setattr(CostModel, "cholesky", lambda model, _: 30 * model.multigrid)


@pytest.mark.usefixtures("dear_factors")
def test_multigrid_gives_way_to_a_factor_once_the_loads_pay_for_it(monkeypatch):
    orderings = calls_of(monkeypatch, analyses, "nested_dissection")
    solvers = factory(work=Workload(loads=20))
    product = InnerProduct(distributed(LAPLACIAN), solvers, ALLOWANCE, "M", "")
    product.prepare_solves(10)
    assert not (product.solver.is_direct or solvers.factor_fits or orderings)
    assert_solves(product.solver, LAPLACIAN)
    with_multigrid = solvers.costs

    product.prepare_solves(200)
    assert product.solver.is_direct and solvers.is_direct and solvers.factor_fits
    assert solvers.costs.solve < with_multigrid.solve and solvers.costs.setup > with_multigrid.setup
    assert_solves(product.solver, LAPLACIAN)
    for count, is_direct in ((1, False), (1000, True)):
        solver = solvers.for_loads_in_turn(product.matrix, count)
        assert solver.is_direct == is_direct
        assert_solves(solver, LAPLACIAN)


@pytest.mark.parametrize(
    ("rows", "row_length", "loads", "pays"),
    [(104_544, 43, 20, False), (1_058_610, 44, 20, False), (105_840, 80, 400, True)],
    ids=["the smaller cube", "the larger cube", "the beam"],
)
def test_the_cost_model_agrees_with_the_benchmarks(rows, row_length, loads, pays):
    model, work = CostModel(rows, rows * row_length, tdim=3), Workload(loads, matrices=3)
    with_factors = model.ordering + model.with_factors(model.guessed_factor, work)
    assert (with_factors < model.with_multigrid(work)) == pays


@pytest.mark.parametrize(
    ("part", "work"), [("package", (400, 3, True, True)), ("duct", (400, 3, False, True))]
)
def test_the_work_is_guessed_from_the_operator(part, work):
    problem = tuned.problem(getattr(parts, part)((4, 4, 4)))
    assert discretisation_of(problem).product.solvers.work == work


def test_a_factor_that_cannot_fit_or_was_not_asked_for_is_not_even_analysed(monkeypatch):
    orderings = calls_of(monkeypatch, analyses, "nested_dissection")
    for solvers in (factory(tuned.NO_FACTOR), factory(options={"pc_type": "gamg"})):
        assert not solvers.expect_loads(distributed(LAPLACIAN), 10**6)
        assert not (solvers.factor_fits or orderings)


@pytest.mark.skipif(COMM.size == 1, reason="Needs two ranks.")
def test_a_factor_that_only_all_ranks_can_hold_is_distributed():
    needed = factory().analyses.tree_for(sp.csr_matrix(LAPLACIAN)).size.bytes
    share = 0.7 * needed * COMM.size / machine.memory_bytes()
    solvers = factory(replace(LARGE, factor_memory_share=share))
    solver = solvers(distributed(LAPLACIAN))
    assert not solvers.is_direct and solver.options["ksp_type"] == "preonly"
    assert_solves(solver, LAPLACIAN, 1e-13)


@pytest.mark.parametrize("kind", ["lu", "cholesky"])
def test_a_distributed_factor_solves_for_a_block_at_once(kind):
    solver = factory(options={"pc_type": kind})(distributed(LAPLACIAN))
    assert_solves(solver, LAPLACIAN, 1e-13)
    before = count_on_this_rank("MatMatSolve"), count_on_this_rank("KSPSolve")
    assert_solves(solver, LAPLACIAN, 1e-13)
    assert count_on_this_rank("MatMatSolve") == before[0] + 1
    assert count_on_this_rank("KSPSolve") == before[1]


def test_a_matrix_without_a_cholesky_factor_is_still_solved():
    solvers = factory()
    for dense in (LAPLACIAN - 1.1 * LEAST_EIGENVALUE * IDENTITY, LAPLACIAN + np.triu(LAPLACIAN)):
        for solver in (solvers(distributed(dense)), solvers.preconditioner(distributed(dense))):
            assert solver.is_direct and not solver.proves_definite
            assert_solves(solver, dense)
            assert_solves(solver.transposed(), dense.T)
    singular = IDENTITY.copy()
    singular[:2, :2] = 1
    with pytest.raises(SolverError, match="singular"):
        solvers(distributed(singular))


def test_a_preconditioner_has_single_precision_only_where_that_is_enough():
    solvers = factory()
    rough = solvers.preconditioner(distributed(LAPLACIAN))
    assert not rough.proves_definite
    assert_solves(rough, LAPLACIAN, 1e-5)
    nearly_singular = LAPLACIAN - (1 - 1e-7) * LEAST_EIGENVALUE * IDENTITY
    assert_solves(solvers.preconditioner(distributed(nearly_singular)), nearly_singular, 1e-6)


def test_one_ordering_serves_until_a_pattern_is_far_from_it(monkeypatch):
    orderings = calls_of(monkeypatch, analyses, "nested_dissection")
    solvers = factory()
    tree = solvers.analyses.tree_for(sp.csr_matrix(LAPLACIAN))
    first_leaves = np.flatnonzero(np.diff(tree.fronts.child_starts) == 0)[:2]
    i, j = tree.fronts.order[tree.fronts.column_starts[first_leaves]]
    linked = LAPLACIAN + 2 * IDENTITY
    linked[i, j] = linked[j, i] = 1
    assert not tree.covers(sp.csr_matrix(linked))
    wide = np.linalg.matrix_power(LAPLACIAN, 3)
    for dense, count in ((LAPLACIAN, 1), (IDENTITY, 1), (linked, 1), (wide, 2), (LAPLACIAN, 2)):
        least = np.linalg.eigvalsh(dense)[0]
        assert solvers.is_definite(distributed(dense - 0.999 * least * IDENTITY))
        assert not solvers.is_definite(distributed(dense - 1.001 * least * IDENTITY))
        assert_solves(solvers(distributed(dense)), dense)
        assert COMM.allreduce(len(orderings)) == count


def test_search_directions_stop_early_and_leave_the_next_solve_accurate():
    solver = factory(options={"pc_type": "jacobi", "ksp_rtol": 1e-12})(distributed(LAPLACIAN))
    directions = np.vstack(COMM.allgather(solver.search_directions(local(LOADS), 0.1)))
    exact = np.linalg.solve(LAPLACIAN, LOADS)
    error = directions - exact
    shares = np.sqrt(np.sum(error * (LAPLACIAN @ error), 0) / np.sum(exact * LOADS, 0))
    assert (shares > 0.01).all() and (shares < 0.3).all()
    assert_solves(solver, LAPLACIAN, 1e-10)


def test_a_problem_on_the_paths_of_a_large_mesh_is_certified():
    arguments = parts.package((8, 8, 4))
    problem, reference = tuned.problem(arguments, solvers=LARGE), Reference(**arguments)
    values = [[1, 1, 1, 3], [1e4, 10, 1, 0.5]]
    np.testing.assert_allclose(problem.solve(values[1]).x.array, reference.solve(values[1]), 1e-8)
    assert reference.check(nlrom.reduce(problem, 1e-2, linear=True), values)[0].max() < 1e-2


def test_a_robin_condition_needs_no_second_factorisation(monkeypatch):
    tests = calls_of(monkeypatch, cholesky, "has_positive_pivots")
    product = discretisation_of(tuned.problem(parts.package((12, 12, 4)))).product
    M, W = product.matrix.gather().toarray(), np.concatenate(COMM.allgather(product.minorant))
    assert (M - np.diag(M.diagonal()) > 1e-3 * M.diagonal()).any() and not tests
    assert 1 <= np.linalg.eigvalsh(M / np.sqrt(np.outer(W, W)))[0] < 5
