"""The four kinds of basis."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from ufl import TrialFunction, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition, everywhere
from dolfinx_nlrom.offline.affine import full_order
from petsc_log import factorization_count
from reference import Reference


def columns(reference, functions):
    dofs = np.array([reference.gather(function.x.array) for function in functions]).T
    free = reference.gather(reference.free)
    assert not dofs[~free].any()
    return dofs[free]


@pytest.mark.parametrize(
    ("size", "options"),
    [(30, None), (2, None), (225, None), (12, {"pc_type": "jacobi", "ksp_rtol": 1e-13})],
)
def test_eigenbasis_finds_every_repeated_mode(size, options):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, k = TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", 1, 2)
    stiffness = inner(grad(u), grad(v)) * dx
    arguments = dict(
        a=(k, stiffness),
        L=v * dx,
        bcs=[condition(V, 0, everywhere)],
        parameters=[k],
        inner_product=stiffness,
    )
    basis = nlrom.eigenbasis(nlrom.AffineProblem(**arguments, petsc_options=options), size)
    reference = Reference(**arguments)
    K, M, modes = (
        reference.on_free(stiffness),
        reference.on_free(u * v * dx),
        columns(reference, basis),
    )
    exact = scipy.linalg.eigvalsh(K, M)
    assert exact[1] == pytest.approx(exact[2], 1e-12)
    assert basis.eigenvalues[0] == pytest.approx(2 * np.pi**2, 1e-2)
    np.testing.assert_allclose(basis.eigenvalues, exact[:size], 1e-8)
    np.testing.assert_allclose(modes.T @ K @ modes, np.eye(size), atol=1e-12)
    np.testing.assert_allclose(modes.T @ M @ modes * exact[:size], np.eye(size), atol=1e-6)
    assert len(basis[:1]) == len(basis[:1].eigenvalues) == 1


def test_more_modes_than_dofs():
    problem = nlrom.AffineProblem(**problems.reaction())
    with pytest.raises(ValueError, match="size is 50, but the problem has only 49 free dofs"):
        nlrom.eigenbasis(problem, 50)


def test_own_functions_keep_their_order_and_lose_dependent_ones():
    arguments = problems.reaction()
    problem, reference = nlrom.AffineProblem(**arguments), Reference(**arguments)
    functions = [fem.Function(problem.V) for _ in range(6)]
    for function, (a, b) in zip(
        functions, [(1, 0), (0, 0), (1e-9, 1e-9), (5, -3), (1, 1e-6), (0, 1)]
    ):
        function.interpolate(
            lambda x, a=a, b=b: (
                np.sin(np.pi * x[1]) * (a * np.sin(np.pi * x[0]) + b * np.sin(2 * np.pi * x[0]))
            )
        )
    with pytest.warns(UserWarning, match="Dropped 4 of the 6 functions"):
        basis = nlrom.function_basis(problem, functions)
    modes, K = columns(reference, basis), reference.on_free(arguments["inner_product"])
    np.testing.assert_allclose(modes.T @ K @ modes, np.eye(2), atol=1e-13)
    first = functions[0].x.array / reference.norm(functions[0].x.array)
    np.testing.assert_allclose(basis[0].x.array, first, atol=1e-13)
    with pytest.raises(ValueError, match="all of them are zero"):
        nlrom.project(problem, functions[1:2])
    functions[1].x.array[:] = 1
    with pytest.warns(UserWarning, match="values on the Dirichlet boundary"):
        nlrom.project(problem, functions[:2])


def test_pod_is_accurate_for_tiny_singular_values():
    problem = nlrom.AffineProblem(**problems.reaction())
    modes = np.array([mode.x.array for mode in nlrom.eigenbasis(problem, 12)])
    singular = 10.0 ** -np.arange(12)
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 12)))[0]
    snapshots = [fem.Function(problem.V) for _ in mixing]
    for snapshot, row in zip(snapshots, mixing):
        snapshot.x.array[:] = row * singular @ modes
    basis = nlrom.pod_basis(problem, snapshots)
    np.testing.assert_allclose(basis.singular_values, singular, 1e-3)
    np.testing.assert_allclose(abs(basis[9].x.array), abs(modes[9]), atol=1e-4)
    with pytest.warns(UserWarning, match="size is 15, but the 20 snapshots have only 12 modes"):
        nlrom.pod_basis(problem, snapshots, 15)


def test_pod_from_values_is_that_from_their_solutions(rich):
    arguments, problem, _ = rich
    values = [[0.2, 1], [0.5, -1], [1, 0.3], [2, 0], [0.3, 0.3]]
    first, second = (nlrom.pod_basis(problem, s, 4) for s in (values, problem.solve(values)))
    np.testing.assert_allclose(first.singular_values, second.singular_values, 1e-8)
    model = nlrom.train(nlrom.project(problem, nlrom.pod_basis(problem, values)), 5)
    assert Reference(**arguments).check(model, values)[0].max() < 1e-10


def test_residual_basis_meets_its_tolerance_with_no_snapshot(vortices, monkeypatch):
    monkeypatch.delattr(full_order, "solutions")
    arguments, problem, _ = vortices
    before = factorization_count()
    basis = nlrom.residual_basis(problem, 1e-7)
    assert factorization_count() - before <= MPI.COMM_WORLD.size  # Each rank holds the one factor.
    assert basis.factorizations == 1 and len(basis) < 18
    assert (np.diff(basis.singular_values) < 0).all()
    model = nlrom.train(nlrom.project(problem, basis), len(basis))
    assert model.solve(np.linspace(-4, -2, 300)).relative_error_bound.max() < 1.1e-7
    Reference(**arguments).check(model, [-4, -2.7])


def test_a_wide_range_gets_more_factorisations():
    arguments = problems.vortices(24)
    arguments["parameters"][0].lower = -8.0
    basis = nlrom.residual_basis(nlrom.AffineProblem(**arguments), 1e-4)
    assert 1 < basis.factorizations <= 6 and len(basis) < 60


def test_residual_basis_says_what_stopped_it(vortices):
    with pytest.warns(UserWarning, match="not rtol = 1e-09.*max_size = 5"):
        assert len(nlrom.residual_basis(vortices[1], 1e-9, max_size=5)) <= 5


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}])
def test_eigenbasis_ends_on_the_cluster_of_gradients(options):
    msh, _, u, v = problems.square(5, ("N1curl", 1))
    k = nlrom.Parameter(msh, "k", 1, 3)
    a = (k * inner(ufl.curl(u), ufl.curl(v)) + 10 * inner(u, v)) * dx
    problem = nlrom.AffineProblem(a, [], parameters=[k], petsc_options=options)
    np.testing.assert_allclose(nlrom.eigenbasis(problem, 4).eigenvalues, 10, 1e-7)


def test_an_inner_product_with_one_eigenvalue_is_refused():
    arguments = problems.reaction(24)
    problem = nlrom.AffineProblem(**arguments | dict(inner_product=arguments["a"][1]))
    with pytest.raises(ValueError, match="equal eigenvalues"):
        nlrom.eigenbasis(problem, 5)
