"""AffineProblem: its full-order solve, and the input that it refuses."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import block_measure, condition, everywhere, random_values
from reference import Reference

COMM = MPI.COMM_WORLD


def parts():
    """The reaction problem's arguments, with its mesh, space, arguments and parameter."""
    arguments = problems.reaction()
    v, u = arguments["inner_product"].arguments()
    V = v.ufl_function_space()
    return arguments, V.mesh, V, u, v, arguments["parameters"][0]


def assert_solves(arguments, row, reference_arguments=None):
    """The problem's solution at ``row`` is DOLFINx's. Returns the problem and the reference."""
    problem = nlrom.AffineProblem(**arguments)
    reference = Reference(**(reference_arguments or arguments))
    exact = reference.solve(row)
    assert reference.norm(problem.solve(row).x.array - exact) < 1e-11 * reference.norm(exact)
    return problem, reference


@pytest.mark.parametrize("has_reference", [False, True])
def test_nine_subdomains_that_touch_dirichlet_data(has_reference):
    msh, V, u, v = problems.square(6)
    data = fem.Function(V)
    data.interpolate(lambda x: 1 + x[0] + np.sin(3 * x[1]))
    dofs, measure = fem.locate_dofs_geometrical(V, problems.left), block_measure(msh, 3)
    k = [nlrom.Parameter(msh, f"k{i}", 0.5, 2) for i in range(9)]
    arguments = dict(
        a=[(k[i], inner(grad(u), grad(v)) * measure(i)) for i in range(9)],
        L=v * dx,
        bcs=[fem.dirichletbc(data, dofs)],
        parameters=k,
        reference=data if has_reference else None,
    )
    problem, reference = assert_solves(arguments, np.linspace(0.5, 2, 9))
    model = nlrom.reduce(problem, 1e-2, samples=64)
    values = random_values(model, 3)
    assert reference.check(model, values)[0].max() < 1e-2
    solution = model.solve(values[0])
    field = model.reconstruct(solution).x.array
    np.testing.assert_array_equal(field[dofs], data.x.array[dofs])
    expected = solution.error_bound / (reference.norm(field) - solution.error_bound)
    assert solution.relative_error_bound == pytest.approx(expected, 1e-8)


def test_parametric_dirichlet_data(rich):
    assert_solves(rich[0], [0.3, -0.6])


def test_a_parameter_as_the_value_of_a_condition():
    arguments, _, V, _, _, k = parts()
    bc = fem.dirichletbc(k, fem.locate_dofs_geometrical(V, problems.left), V)
    assert_solves(arguments | dict(bcs=[bc]), 0.2)


def test_a_condition_that_is_replaced_is_reported():
    arguments, _, V, _, _, k = parts()
    bcs = [(k, condition(V, 1, problems.left)), condition(V, 2, everywhere)]
    with pytest.warns(UserWarning, match=r"bcs\[0\] has no effect"):
        assert_solves(arguments | dict(bcs=bcs), 0.2)


def test_zero_empty_and_untagged_terms():
    arguments, msh, _, u, v, k = parts()
    zero, measure = fem.Constant(msh, 0.0), block_measure(msh, 2)
    padded = arguments | dict(
        a=[*arguments["a"], (k**2, zero * u * v * dx), (0, u * v * dx), (k, u * v * measure(7))],
        L=[
            *arguments["L"],
            0 * v * dx(msh),
            (k, 0 * v * measure),
            ufl.Form([]),
            (k, zero * v * dx),
        ],
    )
    with pytest.warns(UserWarning, match=r"a\[4\] integrates over the tag 7"):
        problem, reference = assert_solves(padded, 0.3, arguments)
    assert reference.check(nlrom.reduce(problem, 1e-3), [0.3])[0][0] < 1e-3


def test_later_changes_to_a_coefficient_have_no_effect():
    arguments, msh, _, _, v, _ = parts()
    size = fem.Constant(msh, 2.0)
    problem = nlrom.AffineProblem(**arguments | dict(L=[(size, size * v * dx)]))
    size.value = 7
    plain = nlrom.AffineProblem(**arguments).solve(0.5).x.array
    np.testing.assert_allclose(problem.solve(0.5).x.array, 4 * plain, atol=1e-14)


def test_terms_that_live_on_one_rank():
    arguments, msh, _, u, v, k = parts()

    def corner(name, dim, marker):
        entities = mesh.locate_entities(msh, dim, lambda x: marker(x) & (x[0] + x[1] < 0.26))
        tags = mesh.meshtags(msh, dim, entities, np.ones_like(entities))
        return ufl.Measure(name, msh, subdomain_data=tags)(1)

    arguments["a"] += [
        (k**2, u * v * corner("dx", 2, everywhere)),
        (k**3, u * v * corner("ds", 1, lambda x: np.isclose(x[1], 0))),
        (k**4, ufl.avg(u) * ufl.avg(v) * corner("dS", 1, lambda x: np.isclose(x[0], x[1]))),
    ]
    arguments["bcs"] = [condition(u.ufl_function_space(), 0, lambda x: np.isclose(x[0], 1))]
    problem, reference = assert_solves(arguments, 0.9)
    assert reference.check(nlrom.reduce(problem, 1e-3), [0.9])[0][0] < 1e-3


def test_a_rank_with_no_cells(folder):
    def all_on_first(comm, ranks, types, cells):
        count = sum(len(part) for part in cells) // 2
        return mesh._cpp.graph.AdjacencyList_int32(np.zeros((count, 1), dtype=np.int32))

    msh = mesh.create_unit_interval(COMM, 120, partitioner=all_on_first)
    assert (msh.topology.index_map(1).size_local == 0) == (COMM.rank > 0)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", 0.01, 1)
    arguments = dict(
        a=[(k, u.dx(0) * v.dx(0) * dx), u * v * dx],
        L=v * dx,
        bcs=[condition(V, 3, problems.left)],
        parameters=[k],
        outputs={"mean": v * dx},
    )
    problem, reference = assert_solves(arguments, 0.1)
    blocks = nlrom.project(problem, nlrom.eigenbasis(problem, 8))
    reference.check(nlrom.train(blocks, 2, tol=0.1), [0.1])
    nlrom.reduce(problem, 1e-5).save(folder / "model.nlrom")
    assert reference.check(nlrom.load(folder / "model.nlrom", V), [0.1])[0][0] < 1e-5


def test_an_error_on_one_rank_is_raised_on_all():
    arguments, _, V, _, v, _ = parts()
    is_last = COMM.rank == COMM.size - 1
    spoilt = fem.Function(V)
    spoilt.x.array[:] = np.nan if is_last else 1
    with pytest.raises(ValueError, match=r"L\[0\] assembles to values that are not finite"):
        nlrom.AffineProblem(**arguments | dict(L=[spoilt * v * dx]))
    with pytest.raises(TypeError, match=r"bcs\[0\] must be"):
        nlrom.AffineProblem(**arguments | dict(bcs=["clamped"] if is_last else []))
    problem = nlrom.AffineProblem(**arguments)
    with pytest.raises(ValueError, match=r"functions\[0\] has values that are not finite"):
        nlrom.function_basis(problem, [spoilt])
    with pytest.raises(ValueError, match="k is NaN"):
        problem.solve(np.nan if is_last else 0.5)
    with pytest.raises(ValueError, match="rtol must be"):
        nlrom.reduce(problem, -1 if is_last else 0.1)
    if COMM.size > 1:
        with pytest.raises(ValueError, match="values differs between ranks"):
            problem.solve(0.5 + 0.1 * COMM.rank)


def test_bad_problems_are_refused_by_name():
    arguments, msh, V, u, v, k = parts()
    x, stiffness = ufl.SpatialCoordinate(msh), arguments["inner_product"]
    other, twin = nlrom.Parameter(msh, "other", 0, 1), nlrom.Parameter(msh, "k", 0, 1)
    W = fem.functionspace(msh, ("Lagrange", 2))
    for changes, error, message in [
        (dict(L=[v * dx, (other, v * dx)]), ValueError, r"L\[1\] uses the parameter 'other'"),
        (dict(L=[other * v * dx]), ValueError, r"L\[0\] uses the parameter 'other'"),
        (dict(coercivity=other), ValueError, "coercivity uses the parameter 'other'"),
        (dict(parameters=[k, twin]), ValueError, r"parameters\[1\] repeats the name 'k'"),
        (dict(parameters=[k, fem.Constant(msh, 1.0)]), TypeError, r"parameters\[1\] must be"),
        (dict(a=[(k * x[0], stiffness)]), ValueError, r"theta of a\[0\] depends on x"),
        (dict(a=[(lambda k: k, stiffness)]), TypeError, r"a\[0\] needs a number"),
        (dict(a=[(ufl.bessel_J(0, k), stiffness)]), ValueError, r"a\[0\] applies BesselJ"),
        (dict(L=[v * dx, stiffness]), ValueError, r"L\[1\] must be a linear form"),
        (dict(a=stiffness - v * dx), ValueError, "a must be a bilinear form"),
        (dict(a=(u + 1) * v * dx), ValueError, "a is not a bilinear form"),
        (dict(L=[ufl.TestFunction(W) * dx]), ValueError, r"L\[0\] is on another function space"),
        (dict(L=[v]), TypeError, r"L\[0\] must be a UFL form"),
        (
            dict(L=k * v * block_measure(msh, 2)(1) + v * block_measure(msh, 3)(1)),
            ValueError,
            "L has measures of one kind with different subdomain_data",
        ),
        (dict(a=[]), ValueError, "a has no term"),
        (dict(bcs=[condition(W, 0, everywhere)]), ValueError, r"bcs\[0\] is on another space"),
        (dict(outputs=[v * dx]), TypeError, "outputs must be a dict"),
        (dict(outputs={"s": v * v * dx}), ValueError, r"outputs\['s'\] is not a linear form"),
        (dict(inner_product=stiffness + u.dx(0) * v * dx), ValueError, "not symmetric"),
        (dict(inner_product=k * stiffness), ValueError, "inner_product depends on a parameter"),
        (dict(a=(1j, stiffness)), ValueError, "a has a complex number.*fenicsx-complex"),
        (dict(bcs=[]), ValueError, "inner_product is singular.*seminorm"),
        (dict(a=[(-k, stiffness)], inner_product=None), ValueError, "not coercive"),
        (dict(reference=fem.Function(W)), ValueError, "reference is on another space"),
        (
            dict(bcs=[condition(V, 1, everywhere)], reference=fem.Function(V)),
            ValueError,
            "reference differs from the Dirichlet data",
        ),
    ]:
        with pytest.raises(error, match=message):
            nlrom.AffineProblem(**arguments | changes)


@pytest.mark.parametrize("ends", [(1, 1), (2, 1), (0, np.inf), ("0", 1)])
def test_a_bad_range_is_refused(ends):
    with pytest.raises(ValueError, match="'k'"):
        nlrom.Parameter(problems.square(2)[0], "k", *ends)


def test_a_singular_full_order_system_raises():
    arguments, _, _, _, _, k = parts()
    problem = nlrom.AffineProblem(**arguments | dict(a=(k, arguments["inner_product"])))
    with pytest.raises(RuntimeError, match="failed at k = 0.*singular"):
        problem.solve(0)
