"""Mapped geometries, random fields and piecewise constant coefficients, with nothing stated."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
import shapes
import tuned
from common import condition, elasticity, random_values
from demo_scripts import definition, run_demo
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.stability.coercive import pointwise_comparison
from dolfinx_nlrom.offline.symbolic.tuning import SymbolicTuning
from reference import DIRECT, Reference

BODIES = {
    "fin": lambda: shapes.fin(3),
    "tee": lambda: shapes.elastic_tee(2),
    "field": lambda: definition("random_field", cells=8),
}


def assert_meets(arguments, rtol, certified=True, **options):
    """Return a model that meets ``rtol`` at random values, and whose bound holds at a few."""
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), rtol, **options)
    values = random_values(model, 500)
    solution = model.solve(values)
    assert (solution.certified == certified).all()
    assert solution.relative_error_bound.max() <= rtol
    Reference(**arguments).check(model, values[:4])
    return model


def test_the_hole_agrees_with_a_mesh_that_was_moved(folder):
    demo = run_demo("hole", output=folder, cell_size=0.4)
    assert "9 operator terms" in repr(demo.problem)
    assert demo.check.certified.all() and (demo.check.error_bound <= 1e-4 * demo.check.norm).all()
    # The demo has left its mesh at w = 1.4 and h = 0.6.
    u, v = demo.u, demo.v
    a = inner(grad(u), grad(v)) * dx + 0.5 * u * v * demo.ds((1, 2, 3, 4))
    moved = LinearProblem(
        a, v * demo.ds((5, 6, 7, 8)), petsc_options=DIRECT, petsc_options_prefix="moved_"
    )
    np.testing.assert_allclose(demo.field.x.array, moved.solve().x.array, 1e-4)


@pytest.fixture(scope="module", params=BODIES)
def body(request):
    arguments = BODIES[request.param]()
    return arguments, assert_meets(arguments, 1e-3), Reference(**arguments)


def least_eigenvalue(reference, values):
    """Return the true coercivity constant at ``values``, from dense matrices."""
    free = reference.gather(reference.free)
    with reference.at(values):
        A = reference.dense(reference.linear.a)[free][:, free]
    with reference.at(reference.centre):
        M = reference.dense(reference.product)[free][:, free]
    return scipy.linalg.eigvalsh(A + A.T, M + M.T)[0]


@given(seed=st.integers(0, 1000), reach=st.sampled_from([0.5, 1, 1, 1.5]))
@settings(max_examples=12)
def test_the_pointwise_bound_is_below_the_least_eigenvalue(body, seed, reach):
    _, model, reference = body
    coercivity = model._blocks.stability
    box = model._blocks.box
    signs = np.random.default_rng(seed).choice([-1, 1, 0.3], len(box.names))
    values = box.centre + reach * signs * (box.upper - box.lower) / 2
    bound = coercivity(values)[0]
    exact = least_eigenvalue(reference, values[0])
    assert coercivity.pointwise and bound <= max(exact, 0)
    assert reach > 1 or bound > 0.01 * exact


def test_a_pointwise_bound_is_saved(body, folder):
    _, model, _ = body
    values = random_values(model, 20)
    model.save(folder / "body.nlrom")
    loaded = nlrom.load(folder / "body.nlrom")
    np.testing.assert_array_equal(loaded.solve(values).error_bound, model.solve(values).error_bound)


@pytest.mark.parametrize("name", BODIES)
def test_the_bound_is_proved_where_no_factor_fits(name):
    arguments = BODIES[name]()
    discrete = discretisation_of(tuned.problem(arguments, solvers=tuned.NO_FACTOR))
    reference = Reference(**arguments)
    assert not discrete.product.solvers.factor_fits and discrete.stability.bound.rigorous
    for corner in (discrete.box.lower, discrete.box.upper):
        assert 0 < discrete.stability.bound(corner[None])[0] <= least_eigenvalue(reference, corner)


def test_iterative_solves_stop_early_unless_their_tolerance_is_given(capfd):
    def iterations(**options):
        """Return the sum of the iterations that PETSc reports, on the first rank, for a model."""
        petsc_options = {"pc_type": "gamg", "ksp_converged_reason": None} | options
        arguments = definition("thermal_block", cells=24)
        assert_meets(arguments | dict(petsc_options=petsc_options), 1e-3)
        counts = re.findall(r"iterations (\d+)", capfd.readouterr().out)
        return MPI.COMM_WORLD.bcast(sum(map(int, counts)))

    assert 0 < iterations() < 0.8 * iterations(ksp_rtol=1e-10)


@pytest.mark.serial
def test_more_terms_than_dofs_are_not_merged():
    assert_meets(shapes.fin(1), 1e-6)


@given(count=st.integers(3, 7), boundary=st.booleans())
@settings(max_examples=4)
def test_terms_that_share_a_few_dofs_stay_apart(count, boundary):
    msh, V, u, v = problems.square(3)
    x, p = ufl.SpatialCoordinate(msh), [nlrom.Parameter(msh, f"p{i}", 0, 9) for i in range(count)]
    corner = ufl.conditional(x[0] + 0.5 * x[1] < 0.2, 1.0, 0.0) * u * v
    rule = (ds if boundary else dx)(degree=8)
    weights = [fem.Constant(msh, np.array([9.0 * i, 7.0 * (i % 3)])) for i in range(count)]
    a = [(q, (1 + ufl.cos(w[0] * x[0] + w[1] * x[1])) * corner * rule) for q, w in zip(p, weights)]
    bcs = [condition(V, 1, lambda x: np.isclose(x[1], 0))]
    assert_meets(dict(a=[*a, inner(grad(u), grad(v)) * dx], L=v * dx, bcs=bcs, parameters=p), 1e-7)


def assert_bounded(V, a, L, parameters, values):
    """With its walls held, the problem has true error and coercivity bounds at ``values``."""
    walls = fem.Function(V)
    V.mesh.topology.create_connectivity(1, 2)
    dofs = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))
    arguments = dict(a=a, L=L, bcs=[fem.dirichletbc(walls, dofs)], parameters=parameters)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 0.3)
    reference = Reference(**arguments)
    assert model.solve(values).certified.all()
    reference.check(model, values)
    for row, bound in zip(values, model._blocks.stability(np.array(values, dtype=float))):
        assert bound <= least_eigenvalue(reference, row)


def test_a_soft_field_is_not_taken_for_a_kernel():
    P1 = basix.ufl.element("P", "triangle", 1)
    msh, V, u, v = problems.square(4, basix.ufl.mixed_element([P1, P1]))
    p, q = nlrom.Parameter(msh, "p", -0.5, 0.5), nlrom.Parameter(msh, "q", 0, 3)
    x = ufl.SpatialCoordinate(msh)
    stiff = 1e9 * (1 + p * (1 + x[0] / 2)) * inner(grad(u[0]), grad(v[0]))
    soft = 1e-9 * (inner(grad(u[1]), grad(v[1])) + q * x[1] * u[1] * v[1])
    assert_bounded(V, (stiff + soft) * dx, (v[0] + v[1]) * dx, [p, q], [[0.5, 3], [-0.5, 1]])


def test_a_macro_element_has_no_constant_gradients():
    msh, V, u, v = problems.square(2, basix.ufl.element("iso", "triangle", 1))
    p, x = nlrom.Parameter(msh, "p", -1.1, 1.1), ufl.SpatialCoordinate(msh)
    a = (1 + p * (2 * x[0] - 1)) * inner(grad(u), grad(v)) * dx
    assert_bounded(V, a, v * dx, [p], [[-1.1], [1.1]])


def test_a_rule_whose_weights_miss_the_volume():
    msh, V, u, v = problems.square(4)
    p, x = nlrom.Parameter(msh, "p", -0.8, 0.8), ufl.SpatialCoordinate(msh)
    rule = dict(quadrature_points=(1 - np.eye(3, 2)) / 2, quadrature_weights=np.ones(3) / 3)
    double, K = dx(metadata=rule | {"quadrature_rule": "custom"}), inner(grad(u), grad(v))
    a = [K * dx(degree=2), (p, (x[0] - 0.5) * K * double)]
    assert_bounded(V, a, v * dx, [p], [[-0.8], [0.8]])


def test_a_constant_beside_a_huge_power_is_not_merged_away():
    msh, V, u, v = problems.square(4)
    p, x = nlrom.Parameter(msh, "p", 0, 1e5), ufl.SpatialCoordinate(msh)
    L = [(p**3, x[0] * v * dx), (1 + p**3, v * dx)]
    assert_bounded(V, inner(grad(u), grad(v)) * dx, L, [p], [[0], [1], [1e3]])


@pytest.mark.parametrize(
    ("low", "source"),
    [
        (5e-15, lambda p, g: 1 / (p + g)),
        (0, lambda p, g: ufl.conditional(g > 0, ufl.ln(p * g + g * g) + 1 / (p + 1 / g), 1.0)),
    ],
    ids=["tiny", "guarded zero"],
)
def test_the_small_values_of_a_marker_are_kept(low, source):
    msh, V, u, v = problems.square(4)
    p, g = nlrom.Parameter(msh, "p", 1e-14, 100), fem.Function(fem.functionspace(msh, ("DG", 0)))
    g.interpolate(lambda x: np.where(x[0] > 0.5, low, 2.0))
    assert_bounded(V, inner(grad(u), grad(v)) * dx, source(p, g) * v * dx, [p], [[1e-14], [1]])


def test_a_marker_that_mixes_two_materials_is_split_exactly():
    msh, V, u, v = problems.square(6, ("Lagrange", 1, (2,)))
    marker = fem.Function(fem.functionspace(msh, ("DG", 0)))
    marker.interpolate(lambda x: np.where(x[0] > 0.5, 1.0, 0.0))
    E, nu = nlrom.Parameter(msh, "E", 0.5, 5), nlrom.Parameter(msh, "nu", 0.1, 0.4)
    young, poisson = marker * E + (1 - marker), marker * nu + (1 - marker) * 0.3
    arguments = dict(
        a=young * elasticity(u, v, poisson) * dx,
        L=v[1] * dx,
        bcs=[condition(V, [0, 0], problems.left)],
        parameters=[E, nu],
    )
    assert_meets(arguments, 1e-4)


@pytest.mark.serial
def test_a_contrast_that_magnifies_rounding_gets_advice_that_works():
    msh, _, u, v = problems.square(24)
    k, b = nlrom.Parameter(msh, "k", 1e-4, 1e4), nlrom.Parameter(msh, "b", 1e-3, 1e3)
    x = ufl.SpatialCoordinate(msh)
    disk = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 < 0.09

    def form(k, b):
        return ufl.conditional(disk, k, 1.0) * inner(grad(u), grad(v)) * dx + b * u * v * ds

    arguments = dict(a=form(k, b), L=v * dx, parameters=[k, b])
    with pytest.warns(UserWarning, match="inner_product the form at moderate values"):
        nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-4)
    model = assert_meets(arguments | dict(inner_product=form(1.0, 1.0)), 1e-4)
    corners = [[1e-4, 1e-3], [1e-4, 1e3], [1e4, 1e-3], [1e4, 1e3]]
    assert model.solve(corners).relative_error_bound.max() <= 1e-4


def lognormal(modes, cells):
    """Return a diffusion problem whose coefficient is the exponential of a sum of cosines."""
    msh, V, u, v = problems.square(cells)
    x = ufl.SpatialCoordinate(msh)
    waves = [(i, j) for i in range(3) for j in range(3)][1 : modes + 1]
    z = [nlrom.Parameter(msh, f"z{i}{j}", -3, 3) for i, j in waves]
    exponent = sum(
        0.4 / (1 + i * i + j * j) * p * ufl.cos(np.pi * i * x[0]) * ufl.cos(np.pi * j * x[1])
        for p, (i, j) in zip(z, waves)
    )
    a = ufl.exp(exponent) * inner(grad(u), grad(v)) * dx
    return dict(a=a, L=v * dx, bcs=[condition(V, 0, problems.left)], parameters=z)


@pytest.mark.serial
def test_interpolation_follows_the_tolerance_of_reduce():
    arguments = lognormal(2, 6)
    coarse, fine = (assert_meets(arguments, rtol, certified=False) for rtol in (1e-2, 1e-6))
    assert coarse._blocks.system.term_count < 0.7 * fine._blocks.system.term_count


@pytest.mark.serial
def test_a_lognormal_field_of_eight_modes():
    assert_meets(lognormal(8, 6), 1e-3, certified=False)


def test_a_field_that_outgrows_the_interpolation_gets_one_advice():
    few_terms = SymbolicTuning(max_interpolation_terms=12)
    with pytest.warns(UserWarning) as caught:
        nlrom.reduce(tuned.problem(lognormal(8, 6), symbolic=few_terms), 1e-3)
    (message,) = (str(warning.message) for warning in caught)
    assert "with 12 terms. Narrow the ranges" in message and "interpolation_tol" not in message


def test_a_tapered_beam_is_not_refused_for_the_minorant_of_its_interpolated_terms():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, -0.5), (4, 0.5)], (12, 3))
    V, x = fem.functionspace(msh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(msh)
    u, v, taper = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "taper", 0, 0.1)
    F = grad(ufl.as_vector([x[0], x[1] * (1 - taper * x[0])]))
    du, dv = (ufl.sym(grad(w) * ufl.inv(F)) for w in (u, v))
    a = (2 * inner(du, dv) + ufl.tr(du) * ufl.tr(dv)) * ufl.det(F) * dx(degree=2)
    bcs = [condition(V, [0, 0], problems.left)]
    assert_meets(dict(a=a, L=v[1] * dx, bcs=bcs, parameters=[taper]), 1e-3, certified=False)


def test_a_function_that_changes_later_does_not_reach_the_interpolant():
    msh, V, u, v = problems.square(6)
    p, g = nlrom.Parameter(msh, "p", 0, 1), fem.Function(V)
    g.interpolate(lambda x: x[0] + x[1] ** 2)
    a, L = (ufl.exp(p * g) * inner(grad(u), grad(v)) + u * v) * dx, g * v * dx
    problem = nlrom.AffineProblem(a, L, parameters=[p])
    kept = g.x.array.copy()
    g.x.array[:] = 3
    model = nlrom.reduce(problem, 1e-5)
    g.x.array[:] = kept
    assert Reference(a, L, [p]).check(model, [0.2, 0.9])[0].max() < 1e-5


@pytest.mark.serial
def test_the_monte_carlo_demo(folder):
    assert run_demo("random_field", output=folder, cells=8, draws=500).batch.certified.all()


@pytest.mark.parametrize("outputs", [False, pytest.param(True, marks=pytest.mark.serial)])
def test_many_terms_are_certified_by_a_fixed_number_of_probes(outputs):
    arguments = definition("random_field", cells=24)
    arguments["outputs"] = arguments["outputs"] if outputs else None
    model = assert_meets(arguments, 1e-2, linear=True)
    reference = Reference(**arguments)
    blocks = model._blocks
    assert blocks.system.residual_factor.shape[1] == 256 and len(blocks.system.defects) > 700
    for row in random_values(model, 3):
        solution = model.solve(row)
        residual = reference.dual_norm(row, model.reconstruct(solution).x.array)
        residual_bound = solution.error_bound * blocks.stability(row[None])[0]
        assert residual <= residual_bound < 2 * residual
        assert all(b < 1e-4 * abs(solution.outputs[n]) for n, b in solution.output_bounds.items())


def test_only_semidefinite_gradient_terms_are_marked_so():
    msh, V, u, v = problems.square(4, ("Lagrange", 1, (2,)))
    p = nlrom.Parameter(msh, "p", 1, 2)
    forms = [
        elasticity(u, v, 0.3),
        u[0].dx(0) * v[0].dx(0) - 1e-20 * u[1].dx(0) * v[1].dx(0),
        inner(grad(u), grad(v)) - inner(u, v),
    ]
    a = [(p**i / 10**i, form * dx) for i, form in enumerate(forms)]
    problem = nlrom.AffineProblem(
        a, v[0] * dx, [condition(V, [0, 0], problems.left)], parameters=[p]
    )
    discrete = discretisation_of(problem)
    marked = pointwise_comparison.with_semidefinite_marked(
        discrete.operator.split_terms, discrete.self_check, discrete.stability_tuning.pointwise
    )
    assert [term.is_semidefinite for term in marked] == [True, False, False]


@pytest.mark.serial
@pytest.mark.parametrize("by_entry", [False, True])
@pytest.mark.slow
def test_a_map_in_three_dimensions_that_conditionals_select(by_entry):
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 2, 2)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    p, q = nlrom.Parameter(msh, "p", 0.5, 2), nlrom.Parameter(msh, "q", -0.5, 0.5)
    near, far = [[p, 0, 0], [q, 1, 0], [0, 0, 1]], [[1 / p, 0, 0], [0, 1, 0], [q, 0, 1]]
    F = ufl.conditional(x[0] < 0.5, ufl.as_matrix(near), ufl.as_matrix(far))
    if by_entry:
        F = ufl.as_matrix(
            [[ufl.conditional(x[0] < 0.5, *e) for e in zip(*r)] for r in zip(near, far)]
        )
    a = inner(ufl.inv(F).T * grad(u), ufl.inv(F).T * grad(v)) * ufl.det(F) * dx
    bcs = [condition(V, 0, problems.left)]
    assert_meets(dict(a=a, L=x[1] * v * ufl.det(F) * dx, bcs=bcs, parameters=[p, q]), 1e-3)
