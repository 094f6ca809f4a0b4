"""Iterative solvers, and what a long-running process must get back."""

import gc
import resource
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_nlrom as nlrom
import problems
import tuned
from common import condition, elasticity, random_values
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.solvers.assembly_tree import AssemblyTree
from dolfinx_nlrom.offline.solvers.factor import Factor
from dolfinx_nlrom.offline.solvers.krylov import KrylovSolver
from petsc_log import count_on_this_rank
from reference import Reference


def cube():
    """An elastic cube of two materials, with a load and a prescribed displacement."""
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5)
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v, E = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "E", 1e9, 1e10)
    modulus = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.4, 5e9, E)
    bcs = [
        condition(V, [0, 0, 0], problems.left),
        condition(V.sub(1), 1e-9, lambda x: np.isclose(x[1], 1)),
    ]
    return dict(
        a=modulus * elasticity(u, v, 0.3) * ufl.dx, L=v[2] * ufl.dx, bcs=bcs, parameters=[E]
    )


def petsc_counts():
    """How often PETSc has set up a multigrid, and made a Cholesky factor, as its own log says."""
    return np.array([count_on_this_rank("PCSetUp_GAMG+"), count_on_this_rank("MatCholFctrNum")])


def test_where_no_factor_fits_the_default_is_certified_multigrid(monkeypatch):
    monkeypatch.delattr(Factor, "factorize")
    monkeypatch.delattr(AssemblyTree, "__init__")
    created, create = [], KrylovSolver._create
    monkeypatch.setattr(
        KrylovSolver, "_create", lambda solver: created.append(solver) or create(solver)
    )
    arguments, before = cube(), petsc_counts()
    problem = tuned.problem(arguments, solvers=tuned.NO_FACTOR)
    model = nlrom.reduce(problem, 1e-4)
    multigrids, factors = petsc_counts() - before
    assert multigrids == len(created) == 1 and factors == 0  # One multigrid served both calls.
    assert not discretisation_of(problem).product.solver._ksp  # It is gone.
    assert model.solve(2e9).certified
    assert Reference(**arguments).check(model, [1e9, 7e9])[0].max() < 1e-4


def test_without_a_factor_a_negative_term_falls_back_on_successive_constraints():
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    p, q = nlrom.Parameter(msh, "p", 0.1, 10), nlrom.Parameter(msh, "q", 0.01, 0.9)
    a = (1 + ufl.conditional(x[0] > 0.5, p, 0)) * ufl.dot(ufl.grad(u), ufl.grad(v)) - q * u * v
    arguments = dict(
        a=a * ufl.dx, L=v * ufl.dx, bcs=[condition(V, 0, problems.left)], parameters=[p, q]
    )
    model = nlrom.reduce(tuned.problem(arguments, solvers=tuned.NO_FACTOR), 1e-3)
    assert model.solve([0.1, 0.9]).certified
    Reference(**arguments).check(model, [[0.1, 0.9], [10, 0.9]])


def test_an_unproved_coercivity_is_not_certified():
    arguments = cube()
    v, u = arguments["a"].arguments()
    arguments["inner_product"] = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    proved = nlrom.reduce(tuned.problem(arguments, solvers=tuned.NO_FACTOR), 1e-2)
    assert proved.solve(2e9).certified and "but for a chance" in str(proved)
    # The proof's own CG gives up at once, and the user's limit lets all other solves converge.
    impatient = replace(tuned.NO_FACTOR, max_krylov_iterations=1)
    arguments["petsc_options"] = {"ksp_max_it": 2000}
    with pytest.warns(UserWarning, match="coercivity bound is an estimate"):
        model = nlrom.reduce(tuned.problem(arguments, solvers=impatient), 1e-2)
    assert not model.solve(2e9).certified


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"pc_type": "lu"}])
def test_petsc_options_select_the_solver(rich, options):
    problem, reference = nlrom.AffineProblem(**rich[0], petsc_options=options), Reference(**rich[0])
    np.testing.assert_allclose(problem.solve([1, 1]).x.array, reference.solve([1, 1]), atol=1e-8)
    model = nlrom.reduce(problem, 1e-4, linear=True, samples=64)
    assert reference.check(model, random_values(model, 3))[0].max() < 1e-4


def test_the_error_of_a_sloppy_solver_enters_the_bound():
    arguments = problems.reaction(20)
    snapshots = nlrom.AffineProblem(**arguments).solve([0.01, 0.1, 1])
    problem = nlrom.AffineProblem(**arguments, petsc_options={"pc_type": "none", "ksp_rtol": 0.3})
    model, reference = nlrom.train(nlrom.project(problem, snapshots), 3), Reference(**arguments)
    for k in (0.02, 0.1, 0.5):
        solution = model.solve(k)
        residual = reference.dual_norm(k, model.reconstruct(solution).x.array)
        stability = discretisation_of(problem).stability.bound(np.array([[k]]))[0]
        assert solution.error_bound * stability >= residual


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 2}, "did not converge"),
        ({"pc_type": "magic"}, "Check petsc_options"),
    ],
)
def test_a_failed_solve_raises(options, message):
    before = PETSc.Options().getAll()
    with pytest.raises(RuntimeError, match=message):
        nlrom.AffineProblem(**problems.reaction(), petsc_options=options)
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_parameter_values_and_petsc_options_are_left_alone(options):
    database = PETSc.Options()
    database["ksp_type"] = "richardson"
    try:
        arguments, before = problems.reaction(12), database.getAll()
        arguments["parameters"][0].value = 123
        problem = nlrom.AffineProblem(**arguments, petsc_options=options)
        nlrom.project(problem, nlrom.eigenbasis(problem, 3))
        assert nlrom.validate(problem, nlrom.reduce(problem, 1e-3), 0.2).relative_error < 1e-3
        assert arguments["parameters"][0].value == 123 and database.getAll() == before
    finally:
        del database["ksp_type"]


def resident_megabytes():
    gc.collect()
    try:
        with open("/proc/self/statm") as statm:
            return int(statm.read().split()[1]) * resource.getpagesize() / 1e6
    except FileNotFoundError:
        pytest.skip("Needs /proc.")


def free_communicators():
    """How many more MPI will give, up to a few thousand."""
    taken = []
    try:
        while len(taken) < 2100:
            taken.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.slow
def test_many_reductions_and_reconstructions_leak_nothing():
    def reduction(i):
        options = {"pc_type": "jacobi"} if i % 5 == 0 else None
        problem = nlrom.AffineProblem(**problems.reaction(24), petsc_options=options)
        return nlrom.reduce(problem, 1e-2, samples=32, linear=True)

    for i in range(6):
        model = reduction(i)
    memory, communicators = resident_megabytes(), free_communicators()
    for i in range(50):
        model = reduction(i)
        if MPI.COMM_WORLD.size > 1:  # There the suite collects no garbage by itself.
            gc.collect()
    kept = model.reconstruct(model.solve(np.linspace(0.01, 1, 3000)))
    assert len(kept) == 3000
    del kept
    assert resident_megabytes() < memory + 40
    assert free_communicators() >= communicators - 4
