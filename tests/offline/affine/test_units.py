"""Nothing is called zero, symmetric or singular by its size in the user's units."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import div, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import strain
from dolfinx_nlrom.offline.affine import merging
from dolfinx_nlrom.offline.affine.functionals import ConstantTerm
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.stability.coercive import coefficient_table
from dolfinx_nlrom.offline.symbolic.dependence import LinearRelations
from dolfinx_nlrom.parameters.expressions import ZERO
from reference import Reference

QUERY = [0.5, 1e-15]


def poroelastic(displacement=1.0, pressure=1.0, flow_equation=1.0):
    """A square of rock of 1 cm in SI units, or with these factors on the fields and an equation."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.01, 0.01)], (6, 6))
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=s) for s in (None, (2,)))
    V = fem.functionspace(msh, basix.ufl.mixed_element([vector, scalar]))
    metre, pascal, factor = (fem.Constant(msh, c) for c in (displacement, pressure, flow_equation))
    (u, p), (v, q) = (
        (metre * w, pascal * r) for w, r in (ufl.TrialFunctions(V), ufl.TestFunctions(V))
    )
    d, k = nlrom.Parameter(msh, "d", 0, 0.9), nlrom.Parameter(msh, "k", 1e-16, 1e-14)
    E = 3e10 * (2 * inner(strain(u), strain(v)) + div(u) * div(v))
    G = inner(grad(p), grad(q))
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] == 0)
    return dict(
        a=(E - d * E - p * div(v) + k * (factor * G)) * dx,
        L=1e-5 * factor * q * dx,
        bcs=[fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))],
        parameters=[d, k],
        inner_product=(E + 1e-14 * G) * dx,
        outputs={"swelling": v[0] * dx},
    )


@pytest.fixture(scope="module")
def rock():
    """The arguments of the poroelastic problem in SI units, the problem, and its model."""
    arguments = poroelastic()
    problem = nlrom.AffineProblem(**arguments)
    return arguments, problem, nlrom.reduce(problem, 1e-6)


def test_a_coupling_in_si_units_is_not_merged_away(rock):
    arguments, _, model = rock
    solution = model.solve(QUERY)
    assert solution.certified
    assert solution.outputs["swelling"] == pytest.approx(2.154e-12, rel=1e-3, abs=0)
    assert solution.output_bounds["swelling"] < 1e-6 * 2.154e-12
    Reference(**arguments).check(model, [QUERY, [0, 1e-16], [0.9, 1e-14]])


def test_rows_of_different_sizes_are_not_taken_for_a_singular_matrix(rock):
    arguments, problem, model = rock
    reference = Reference(**arguments)
    exact = reference.solve(QUERY)
    assert reference.norm(problem.solve(QUERY).x.array - exact) < 1e-10 * reference.norm(exact)
    validation = nlrom.validate(problem, model, QUERY)
    assert validation.error <= validation.error_bound
    assert validation.output_errors["swelling"] <= validation.output_bounds["swelling"]


@settings(max_examples=4)
@given(st.tuples(*[st.integers(-12, 12)] * 3))
def test_the_units_of_fields_and_equations_change_no_answer(rock, exponents):
    problem = nlrom.AffineProblem(**poroelastic(*10.0 ** np.array(exponents)))
    solution, expected = nlrom.reduce(problem, 1e-6).solve(QUERY), rock[2].solve(QUERY)
    allowed = solution.output_bounds["swelling"] + expected.output_bounds["swelling"]
    assert abs(solution.outputs["swelling"] - expected.outputs["swelling"]) <= allowed < 1e-16
    assert solution.certified and solution.relative_error_bound <= 1e-6


@pytest.mark.parametrize("units", [(1.0, 1.0, 1.0), (1e12, 1e-12, 1e-12), (1e-12, 1e12, 1e12)])
def test_an_iterative_solver_resolves_each_field(rock, units):
    problem = nlrom.AffineProblem(**poroelastic(*units), petsc_options={"pc_type": "gamg"})
    solution, exact = problem.solve(QUERY), Reference(**rock[0]).solve(QUERY)
    for field in range(2):
        dofs = problem.V.sub(field).dofmap.list
        difference = units[field] * solution.x.array[dofs] - exact[dofs]
        assert abs(difference).max() < 1e-7 * abs(exact[dofs]).max()


def test_the_self_check_sees_a_coupling_that_is_merged_away(monkeypatch):
    def merged_by_stiffness(forms, assembler):
        """The two stiffest forms are each other's negative, but for the coupling."""
        stiffnesses = [assembler.largest_entry(form) for form in forms]
        kept, dropped = sorted(np.argsort(stiffnesses)[-2:])
        weights = np.eye(len(forms))
        weights[dropped, dropped], weights[kept, dropped] = 0, -1
        return LinearRelations.from_square(weights)

    monkeypatch.setattr(merging, "_suggest_relations", merged_by_stiffness)
    assert "3 operator terms" in repr(nlrom.AffineProblem(**poroelastic()))
    monkeypatch.setattr(merging, "_measure_misses", lambda forms, *_: np.zeros(len(forms)))
    with pytest.raises(ValueError, match="affine terms of a differ"):
        nlrom.AffineProblem(**poroelastic())


@pytest.mark.parametrize(("top", "terms"), [(0.5, 1), (1 - 1e-6, 2)])
def test_what_merging_drops_counts_against_what_cancelling_leaves(top, terms):
    msh, V, u, v = problems.square(6)
    p, K = nlrom.Parameter(msh, "p", 0, top), inner(grad(u), grad(v))
    nearly = 1 + 8e-15 * ufl.SpatialCoordinate(msh)[0]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, problems.left), V)]
    problem = nlrom.AffineProblem([K * dx, (-p, nearly * K * dx)], v * dx, bcs, parameters=[p])
    assert f"{terms} operator terms" in repr(problem)
    assert (discretisation_of(problem).product.allowance > 3e-15) == (terms == 1)


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_singular_field_is_found_in_any_units(unit, options):
    msh, _, u, v = problems.square(6, ("Lagrange", 1, (2,)))
    p, scale = nlrom.Parameter(msh, "p", 1, 2), fem.Constant(msh, unit)
    first = inner(grad(u[0]), grad(v[0])) + u[0] * v[0]
    second = inner(grad(u[1]), grad(v[1])) + p * u[1] * v[1]
    a, L = (first + scale**2 * second) * dx, (v[0] + scale * v[1]) * dx
    problem = nlrom.AffineProblem(a, L, parameters=[p], petsc_options=options)
    np.testing.assert_allclose(problem.solve(2).x.array[1::2] * unit, 0.5)
    with pytest.raises(RuntimeError, match="singular|did not converge"):
        problem.solve(0)


def two_fields_of_modes(unit):
    """Each term is indefinite, so the coercivity bound comes from the table of coefficients."""
    msh, V, u, v = problems.square(6, ("Lagrange", 2, (2,)))
    p, x = nlrom.Parameter(msh, "p", -0.5, 0.5), ufl.SpatialCoordinate(msh)
    units = [1, fem.Constant(msh, unit) ** 2]
    K = sum(units[i] * inner(grad(u[i]), grad(v[i])) for i in range(2))
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, problems.left), V)]
    a = [K * dx(degree=4), (p, ufl.cos(5 * x[0]) * K * dx(degree=4))]
    return discretisation_of(nlrom.AffineProblem(a, v[0] * dx, bcs, parameters=[p]))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_pointwise_bound_serves_fields_in_any_units(unit):
    bound = two_fields_of_modes(unit).stability.bound
    assert bound.pointwise is not None
    assert 0.2 < bound(np.array([[0.5]]))[0] <= 0.52


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_table_of_coefficients_is_held_against_the_matrices(unit):
    discrete = two_fields_of_modes(unit)
    terms, tuning = discrete.operator.split_terms, discrete.stability_tuning.pointwise
    assert coefficient_table.tabulate(terms, discrete.self_check, tuning).misses.max() < 1e-14

    def with_second_field_off(source):
        u = source.form.arguments()[1]
        spoilt = ufl.as_vector([u[0], (1 + 1e-9) * u[1]])
        return source._replace(form=ufl.replace(source.form, {u: spoilt}))

    for term in terms:  # The table is read from the sources, and the matrices stay as they are.
        term.sources = [with_second_field_off(source) for source in term.sources]
    assert coefficient_table.tabulate(terms, discrete.self_check, tuning) is None
    assert discrete.operator.is_unchanged and discrete.stability.bound.pointwise is None


def test_validate_assembles_the_outputs_as_written():
    msh, V, u, v = problems.square(6)
    p, weight, uh = nlrom.Parameter(msh, "p", 1, 2), fem.Function(V), fem.Function(V)
    weight.x.array[:] = 3
    written = {
        "mean": weight * v * dx,
        "misfit": (p, (uh - weight) ** 2 * dx),
        "sensors": nlrom.point_value(uh, [(0.3, 0.3), (0.9, 0.2)]),
    }
    arguments = dict(a=p * u * v * dx, L=v * dx, parameters=[p], outputs=written, u=uh)
    problem = nlrom.AffineProblem(**arguments)
    model = nlrom.reduce(problem)
    faulty = nlrom.AffineProblem(**arguments)
    discrete = discretisation_of(faulty)
    without_constant = replace(discrete.outputs["misfit"], constant=ConstantTerm(ZERO, ZERO))
    outputs = discrete.outputs | {"misfit": without_constant}  # It has lost 9 p.
    faulty._discrete = replace(discrete, outputs=outputs)

    weight.x.array[:], msh.geometry.x[:] = 7, 2 * msh.geometry.x  # Later changes do not count.
    errors = nlrom.validate(problem, model, [1.0, 2.0]).output_errors
    assert errors["sensors"].shape == (2, 2) and max(e.max() for e in errors.values()) < 1e-12
    assert (weight.x.array == 7).all() and not uh.x.array.any()
    msh.geometry.x[:] /= 2
    with pytest.warns(UserWarning, match="bound of the output 'misfit' is below"):
        errors = nlrom.validate(faulty, nlrom.reduce(faulty), [1.0, 2.0]).output_errors
    np.testing.assert_allclose(errors["misfit"], [9, 18])


def test_a_metal_does_not_make_two_insulators_alike():
    msh, V, u, v = problems.square(9)
    sigma, p = fem.Function(fem.functionspace(msh, ("DG", 0))), nlrom.Parameter(msh, "p", 1, 2)
    sigma.interpolate(lambda x: np.select([x[0] < 1 / 3, x[0] < 2 / 3], [6e7, 1e-9], 3e-9))
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, problems.left), V)]
    a = sigma / (p + 1e9 * ufl.min_value(sigma, 1e-8)) * inner(grad(u), grad(v)) * dx
    arguments = dict(a=a, L=v * dx, bcs=bcs, parameters=[p])
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), linear=True)
    assert model.solve(1.3).certified
    Reference(**arguments).check(model, [1.0, 1.3])


@pytest.mark.parametrize(("stiffness", "load"), [(1e-75, 1e75), (1e75, -1e-75), (1e-75, 1e-75)])
def test_entries_at_the_ends_of_the_range_that_is_taken(stiffness, load):
    def problem(stiffness, load):
        msh, _, u, v = problems.square(6)
        p = nlrom.Parameter(msh, "p", 1, 2)
        k, f = fem.Constant(msh, stiffness), fem.Constant(msh, load)
        a = [k * inner(grad(u), grad(v)) * dx, (p, k * u * v * dx)]
        source = f * ufl.SpatialCoordinate(msh)[0] * v * dx
        return dict(a=a, L=source, parameters=[p], outputs={"work": source, "energy": a[0]})

    plain, extreme = (
        nlrom.reduce(nlrom.AffineProblem(**problem(*units)), 1e-6).solve(1.7)
        for units in ((1.0, 1.0), (stiffness, load))
    )
    assert extreme.certified and 0 < extreme.relative_error_bound <= 1e-6
    for name, value in plain.outputs.items():
        bound = extreme.output_bounds[name] * stiffness / load**2
        assert 0 < bound < 1e-4 * value
        miss = extreme.outputs[name] * stiffness / load**2 - value
        assert abs(miss) <= bound + plain.output_bounds[name]


def test_snapshots_lose_the_dirichlet_data_of_a_small_field_too():
    msh, V, u, v = problems.square(6, ("Lagrange", 1, (2,)))
    p, q = nlrom.Parameter(msh, "p", 1, 2), nlrom.Parameter(msh, "q", 1, 2)
    a = sum(
        unit**2 * (inner(grad(u[i]), grad(v[i])) + p * u[i] * v[i]) * dx
        for i, unit in enumerate([1.0, 1e12])
    )
    facets = mesh.locate_entities_boundary(msh, 1, problems.left)
    bcs = [
        nlrom.dirichletbc(data, fem.locate_dofs_topological(V.sub(i), 1, facets), V.sub(i))
        for i, data in enumerate([p, 1e-12 * q])
    ]
    problem = nlrom.AffineProblem(a, [], bcs, parameters=[p, q])
    basis = nlrom.function_basis(problem, [problem.solve([1.1, 1.9])])
    model = nlrom.reduce(problem, 1e9, basis=basis, linear=True)
    assert model.solve([1.1, 1.9]).relative_error_bound < 1e-10


@pytest.mark.parametrize("where", ["a", "L"])
@pytest.mark.parametrize("kind", ["charge", "offset", "ramp outside", "narrow peak"])
def test_a_rare_branch_of_a_theta_is_kept_in_any_units(kind, where):
    msh, V, u, v = problems.square(6)
    p, x = nlrom.Parameter(msh, "p", 0, 1), ufl.SpatialCoordinate(msh)
    in_band = abs(p - 0.7) < 0.001
    factor, value = {
        "charge": (1 + 1.6e-19 * ufl.conditional(in_band, 1e21, 0.0), 0.7),
        "offset": ((3e15 + ufl.conditional(in_band, 6e15, 0.0)) / 3e15, 0.7),
        "ramp outside": (1 + 1e-20 * ufl.max_value(1e21 * (p - 1.1), 0.0), 1.2),
        "narrow peak": (1 + 1e-22 / ((p - 0.7) ** 2 + 1e-24), 0.7),
    }[kind]
    integrands = dict(a=inner(grad(u), grad(v)), L=v)
    written = {name: integrand * dx for name, integrand in integrands.items()}
    written[where] = [(factor, x[0] * integrands[where] * dx), written[where]]
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, problems.left), V)]
    arguments = dict(**written, bcs=bcs, parameters=[p])
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), linear=True)
    with warnings.catch_warnings(action="ignore"):  # The ramp starts outside the range.
        Reference(**arguments).check(model, [0.3, value])


def test_a_piezoceramic_in_an_unweighted_norm_is_told_the_cure():
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1e-3, 1e-3)], (4, 4))
    scalar, vector = (basix.ufl.element("P", "triangle", 1, shape=s) for s in (None, (2,)))
    V = fem.functionspace(msh, basix.ufl.mixed_element([vector, scalar]))
    (u, phi), (v, psi) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    E = nlrom.Parameter(msh, "E", 5e10, 1e11)
    elastic, electric = inner(strain(u), strain(v)), inner(grad(phi), grad(psi))
    coupling = 15 * (v[1].dx(1) * phi.dx(1) + u[1].dx(1) * psi.dx(1))
    facets = mesh.locate_entities_boundary(msh, 1, lambda x: x[1] == 0)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]
    a = (E * elastic + coupling - 1e-8 * electric) * dx
    arguments = dict(a=a, L=1e3 * v[1] * ufl.ds, bcs=bcs, parameters=[E])
    with pytest.raises(ValueError, match="its own coefficient of `a` as a weight"):
        nlrom.reduce(nlrom.AffineProblem(**arguments, inner_product=(elastic + electric) * dx))
    arguments["inner_product"] = (1e11 * elastic + 1e-8 * electric) * dx
    model = nlrom.reduce(nlrom.AffineProblem(**arguments))
    assert Reference(**arguments).check(model, [6e10])[0].max() < 1e-4
