"""The error bound: its value, its invariance, and its edge cases."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import example, given, settings
from hypothesis import strategies as st
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition, everywhere
from reference import Reference

COMM = MPI.COMM_WORLD


def space_with_conditions(name):
    """The function space of the case ``name``, and a list of Dirichlet conditions on it."""
    msh = mesh.create_unit_square(COMM, 4, 4)
    if name == "quadrilateral":
        msh = mesh.create_unit_square(COMM, 5, 5, mesh.CellType.quadrilateral)
    if name == "tetrahedral":
        msh = mesh.create_unit_cube(COMM, 3, 3, 3)
    if name == "mixed":
        parts = [
            basix.ufl.element("P", "triangle", 2, shape=(2,)),
            basix.ufl.element("P", "triangle", 1),
        ]
        V = fem.functionspace(msh, basix.ufl.mixed_element(parts))
        return V, [condition(V.sub(1), 1, problems.left), condition(V.sub(0).sub(1), 0, everywhere)]
    if name == "one component":
        V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
        return V, [condition(V.sub(1), 0.5, problems.left)]
    V = fem.functionspace(msh, ("Lagrange", 2 if name == "P2" else 1))
    return V, [] if name == "no condition" else [condition(V, 1, problems.left)]


@pytest.mark.parametrize(
    "name", ["P2", "one component", "quadrilateral", "tetrahedral", "mixed", "no condition"]
)
def test_the_bound_is_the_dual_norm_over_the_coercivity(name):
    V, bcs = space_with_conditions(name)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = nlrom.Parameter(V.mesh, "k", 0.1, 1)
    stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    arguments = dict(
        a=[(k, stiffness), mass],
        L=ufl.SpatialCoordinate(V.mesh)[1] * (sum(v) if v.ufl_shape else v) * dx,
        bcs=bcs,
        parameters=[k],
        inner_product=stiffness + mass,
        coercivity=k,
    )
    problem, reference = nlrom.AffineProblem(**arguments), Reference(**arguments)
    staged = nlrom.train(nlrom.project(problem, nlrom.eigenbasis(problem, 9)), 3, 40, tol=0.1)
    for model in (staged, nlrom.reduce(problem, 1e-2)):
        solution = model.solve(0.23)
        expected = reference.dual_norm(0.23, model.reconstruct(solution).x.array) / 0.23
        assert solution.error_bound == pytest.approx(expected, 1e-6) and solution.certified
        reference.check(model, [0.1, 0.23, 1])


def errors_in_units(stiffness, load, length):
    """The relative errors and the effectivities of three models of one problem, in these units."""
    msh = mesh.create_rectangle(
        COMM, [[0, 0], [length, length]], [8, 8], diagonal=mesh.DiagonalType.left
    )
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    k = nlrom.Parameter(msh, "k", 0.05 * stiffness, stiffness)
    problem = nlrom.AffineProblem(
        [(k, inner(grad(u), grad(v)) * dx), (stiffness / length, u.dx(0) * v * dx)],
        [(load, v * dx)],
        [condition(V, 0, everywhere)],
        parameters=[k],
    )
    blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 14))
    models = [
        nlrom.train(blocks, 4, 64, features=nlrom.PolynomialFeatures(d), tol=1e-2) for d in (2, 3)
    ]
    models.append(nlrom.reduce(problem, 1e-3))
    checks = [nlrom.validate(problem, model, stiffness * np.array([0.07, 0.6])) for model in models]
    return [[check.relative_error, check.effectivity] for check in checks]


powers_of_ten = st.integers(-12, 12).map(lambda power: 10.0**power)


@given(powers_of_ten, powers_of_ten, st.sampled_from([1e-3, 1e3]))
@example(2e11, 1e-9, 1e3)
@settings(max_examples=4)
@pytest.mark.serial
def test_units_change_nothing(stiffness, load, length):
    expected = errors_in_units(1, 1, 1)
    np.testing.assert_allclose(errors_in_units(stiffness, load, length), expected, 2e-3)


@pytest.mark.parametrize("staged", [True, False])
def test_a_load_that_vanishes(staged):
    arguments = problems.vortices(8, load_factor=True)
    v = arguments["inner_product"].arguments()[0]
    problem = nlrom.AffineProblem(**arguments, outputs={"mean": v * dx})
    samples = {"mu": np.tile(np.linspace(-4, -2, 40), 3), "factor": np.repeat([-1, 0, 1], 40)}
    if staged:
        blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 12))
        model = nlrom.train(blocks, 3, samples, weighting="relative", tol=0.9)
    else:
        model = nlrom.reduce(problem, 1e-4, samples=samples)
    solution = model.solve([-3, 0])
    assert solution.error_bound == solution.relative_error_bound == solution.outputs["mean"] == 0
    assert solution.certified and solution.converged and not solution.coefficients.any()
    assert np.isfinite(model.history.objective).all()
    if not staged:
        slope = model.solve([-3, 1]).outputs["mean"]
        np.testing.assert_allclose(solution.output_gradients["mean"], [0, slope], 1e-8)


def test_no_load_at_all():
    model = nlrom.reduce(nlrom.AffineProblem(**problems.reaction(L=[])))
    solution = model.solve(0.5)
    assert solution.error_bound == 0 and not model.reconstruct(solution).x.array.any()


@pytest.mark.parametrize("cells", [4, 60])
def test_a_solution_that_the_basis_holds_exactly(cells):
    arguments = problems.reaction(cells)
    problem, values = nlrom.AffineProblem(**arguments), [0.01, 0.37]
    model = nlrom.train(nlrom.project(problem, problem.solve(values)), 2)
    Reference(**arguments).check(model, values)
    # An expanded square would cancel near 1e-8.
    assert model.solve(values).relative_error_bound.max() < 1e-10


def test_dirichlet_data_that_is_the_whole_solution():
    arguments = problems.reaction(20, L=[])
    V = arguments["inner_product"].arguments()[0].ufl_function_space()
    arguments["bcs"] = [
        condition(V, 300, problems.left),
        condition(V, 310, lambda x: np.isclose(x[0], 1)),
    ]
    arguments["a"].pop()
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-6)
    assert Reference(**arguments).check(model, [0.01, 0.5])[0].max() < 1e-10


def test_extreme_sizes_are_balanced_or_refused():
    arguments = problems.reaction()
    (k,), (load,) = arguments["parameters"], arguments["L"]
    tiny = fem.Constant(load.ufl_domain(), 1e-200) * load
    lopsided = arguments | dict(L=[(ufl.exp(460 + k), tiny)])
    model = nlrom.reduce(nlrom.AffineProblem(**lopsided), 1e-3)
    assert Reference(**lopsided).check(model, [0.3])[0][0] < 1e-3
    with pytest.raises(ValueError, match="L has entries of the size 2e-202"):
        nlrom.AffineProblem(**arguments | dict(L=tiny))


def test_a_residual_whose_square_underflows():
    model = nlrom.reduce(nlrom.AffineProblem(**problems.vortices(8, load_factor=True)))
    tiny, unit = model.solve([-3, 1e-200]), model.solve([-3, 1])
    rescaled_error = np.linalg.norm(1e200 * tiny.coefficients - unit.coefficients)
    assert tiny.error_bound >= 1e-200 * rescaled_error


def test_validate_warns_of_a_model_of_another_problem():
    arguments = problems.reaction()
    model = nlrom.reduce(nlrom.AffineProblem(**arguments))
    with pytest.warns(UserWarning, match="bound is below the true error"):
        nlrom.validate(nlrom.AffineProblem(**arguments | dict(L=2 * arguments["L"][0])), model, 0.5)
