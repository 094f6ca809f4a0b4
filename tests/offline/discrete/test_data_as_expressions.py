"""`dirichletbc` and ``initial``, against DOLFINx with data that are interpolated by hand."""

from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
import tuned
from dolfinx_nlrom.offline.discrete.full_order_space import FullOrderSpace
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.discrete.prescribed import expression_data
from dolfinx_nlrom.offline.discrete.prescribed.expression_data import affine_data
from dolfinx_nlrom.offline.discrete.prescribed.interpolator import Interpolator
from dolfinx_nlrom.offline.symbolic.translation import Translator
from dolfinx_nlrom.offline.symbolic.tuning import SymbolicTuning
from reference import Reference
from time_loop import TimeLoop


def interpolated(V, function):
    """Return the Function on ``V`` that interpolates a NumPy ``function`` of x."""
    field = fem.Function(V)
    field.interpolate(function)
    return field


class Setting(NamedTuple):
    """A problem's ``arguments`` without bcs, its space, its left facets, x, and its parameters."""

    arguments: dict
    V: fem.FunctionSpace
    facets: np.ndarray
    x: ufl.SpatialCoordinate
    k: nlrom.Parameter
    t: nlrom.Parameter


def helmholtz(element=("Lagrange", 2), cells=4):
    """Return -k lap(u) + u = 0 on the unit square, which is definite on any ``element``.

    The second parameter t is for the data. Most tests compare at k = 2 and t = 0.5.
    """
    msh, V, u, v = problems.square(cells, element)
    k = nlrom.Parameter(msh, "k", 1, 9)
    t = nlrom.Parameter(msh, "t", -1, 1)
    a = (k * inner(grad(u), grad(v)) + inner(u, v)) * dx
    return Setting(
        arguments=dict(a=a, L=[], parameters=[k, t]),
        V=V,
        facets=mesh.locate_entities_boundary(msh, 1, problems.left),
        x=ufl.SpatialCoordinate(msh),
        k=k,
        t=t,
    )


def assert_matches_dolfinx(arguments, bcs, fixed_bcs, values=(2, 0.5), certified=True):
    """Assert that with ``bcs`` the problem and its model give DOLFINx's solution.

    DOLFINx gets ``fixed_bcs``, whose data are those of ``bcs`` at the parameter ``values``.
    """
    problem = nlrom.AffineProblem(**arguments, bcs=bcs)
    reference = Reference(**arguments, bcs=fixed_bcs)
    exact = reference.solve(values)
    assert reference.norm(problem.solve(values).x.array - exact) < 1e-11 * reference.norm(exact)
    model = nlrom.reduce(problem, 1e-6)
    assert reference.check(model, [values])[0] < 1e-6
    assert model.solve(values).certified == certified


def test_a_sum_of_a_function_and_a_parameter():
    arguments, V, facets, x, k, t = helmholtz()
    dofs = fem.locate_dofs_topological(V, 1, facets)
    g = interpolated(V, lambda x: 3 + x[1] ** 3)
    bcs = [nlrom.dirichletbc(g + t * x[1] / k + ufl.exp(t + x[1]), dofs, V)]
    data = interpolated(V, lambda x: 3 + x[1] ** 3 + x[1] / 4 + np.exp(0.5 + x[1]))
    assert_matches_dolfinx(arguments, bcs, [fem.dirichletbc(data, dofs)])


def test_two_conditions_on_one_boundary_warn_and_the_cure_adds_them():
    arguments, V, facets, _, _, t = helmholtz()
    dofs = fem.locate_dofs_topological(V, 1, facets)
    g = interpolated(V, lambda x: x[1])
    bcs = [fem.dirichletbc(g, dofs), (t, fem.dirichletbc(3.0, dofs, V))]
    with pytest.warns(UserWarning, match=r"bcs\[0\] has no effect.*dirichletbc\(g \+") as caught:
        nlrom.AffineProblem(**arguments, bcs=bcs)
    assert [warning.filename for warning in caught] == [__file__]
    data = interpolated(V, lambda x: x[1] + 1.5)
    assert_matches_dolfinx(
        arguments, [nlrom.dirichletbc(g + 3 * t, dofs, V)], [fem.dirichletbc(data, dofs)]
    )


def test_a_pair_and_a_later_condition():
    """The conditions share a corner, where the later one holds."""
    arguments, V, facets, x, k, t = helmholtz()
    dofs = fem.locate_dofs_topological(V, 1, facets)
    top = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 1))
    bcs = [(k, nlrom.dirichletbc(t - t * x[1], dofs, V)), nlrom.dirichletbc(7, top, V)]
    data = interpolated(V, lambda x: 1 - x[1])
    assert_matches_dolfinx(
        arguments, bcs, [fem.dirichletbc(data, dofs), fem.dirichletbc(7.0, top, V)]
    )


@pytest.mark.parametrize(
    "element",
    [
        ("Lagrange", 1, (2,)),
        ("N1curl", 2),
        basix.ufl.element("Lagrange", "triangle", 1, shape=(2, 2), symmetry=True),
    ],
    ids=["vector", "edge", "tensor"],
)
def test_data_with_components(element):
    arguments, V, facets, x, k, t = helmholtz(element, 3)
    dofs = fem.locate_dofs_topological(V, 1, facets)

    def value(x, k, t):
        first = t * x[1]
        second = k + x[1] ** 2
        return [first, second] if V.value_size == 2 else [[first, second], [second, 2 * first]]

    data = interpolated(V, lambda x: np.reshape(value(x, 2, 0.5), (V.value_size, -1)))
    bcs = [nlrom.dirichletbc(value(x, k, t), dofs, V)]
    assert_matches_dolfinx(arguments, bcs, [fem.dirichletbc(data, dofs)])


@pytest.mark.parametrize("how", ["pairs", "single arrays", "whole"])
def test_subspaces(how):
    """Dofs are located as pairs with a collapsed space, on a subspace alone, or on the whole."""
    parts = [basix.ufl.element("Lagrange", "triangle", 1, shape=shape) for shape in [(), (2,)]]
    arguments, W, facets, x, k, t = helmholtz(basix.ufl.mixed_element(parts), 3)
    data = fem.Function(W)
    dofs = fem.locate_dofs_topological(W, 1, facets)
    data.sub(0).interpolate(lambda x: 2 * x[1])
    data.sub(1).interpolate(lambda x: (0.5 + 0 * x[1], x[1] ** 2))
    if how == "whole":
        given = [(W, [k * x[1], t, x[1] ** 2])]
    elif how == "pairs":
        given = [(W.sub(0), k * x[1]), (W.sub(1), ufl.as_vector([t, x[1] ** 2]))]
    else:
        given = [(W.sub(0), k * x[1]), (W.sub(1), [t, 0]), (W.sub(1).sub(1), x[1] ** 2)]
    bcs = []
    for V, value in given:
        spaces = (V, V.collapse()[0]) if how == "pairs" else V
        bcs.append(nlrom.dirichletbc(value, fem.locate_dofs_topological(spaces, 1, facets), V))
    assert_matches_dolfinx(arguments, bcs, [fem.dirichletbc(data, dofs)])


def test_data_by_material():
    arguments, V, _, _, k, t = helmholtz(("DG", 0))
    v, u = arguments["a"].arguments()
    arguments |= dict(a=k * u * v * dx, L=v * dx)
    cells = np.arange(V.dofmap.index_map.size_local, dtype=np.int32)
    upper = mesh.compute_midpoints(V.mesh, 2, cells)[:, 1] > 0.5
    tags = mesh.meshtags(V.mesh, 2, cells, upper.astype(np.int32))
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5)
    value = t / nlrom.piecewise(V.mesh, tags, {0: k, 1: 5})
    data = interpolated(V, lambda x: np.where(x[1] > 0.5, 0.1, 0.25))
    problem = nlrom.AffineProblem(**arguments, bcs=[nlrom.dirichletbc(value, dofs, V)])
    exact = Reference(**arguments, bcs=[fem.dirichletbc(data, dofs)]).solve([2, 0.5])
    np.testing.assert_allclose(problem.solve([2, 0.5]).x.array, exact, 1e-13)


@pytest.mark.parametrize("kind", ["wave", "moving peak"])
def test_data_in_which_a_parameter_and_x_cannot_be_separated(kind):
    arguments, V, facets, x, k, t = helmholtz(cells=12)
    dofs = fem.locate_dofs_topological(V, 1, facets)
    arguments |= dict(outputs={"mean": ufl.TestFunction(V) * dx})

    def value(library, x, k, t):
        if kind == "wave":
            return 1 + t * library.sin(k * x[1])
        return x[1] * library.exp(-20 * (x[1] - t) ** 2)

    bcs = [nlrom.dirichletbc(value(ufl, x, k, t), dofs, V)]
    data = interpolated(V, lambda x: value(np, x, 7.3, 0.37))
    assert_matches_dolfinx(
        arguments, bcs, [fem.dirichletbc(data, dofs)], (7.3, 0.37), certified=False
    )


def test_the_estimate_includes_the_error_of_interpolated_data():
    rough = SymbolicTuning(data_tolerance=1e-3, worst_data_error=1e-3)
    arguments, V, facets, x, k, t = helmholtz(cells=8)
    dofs = fem.locate_dofs_topological(V, 1, facets)
    v = ufl.TestFunction(V)
    arguments |= dict(L=t * v * dx, outputs={"edge": v * ufl.ds})
    bcs = [nlrom.dirichletbc(ufl.sin(k * x[1]), dofs, V)]
    problem = tuned.problem(arguments | dict(bcs=bcs), symbolic=rough)
    with pytest.warns(UserWarning, match="rtol"):
        model = nlrom.reduce(problem, 1e-9, linear=True)
    data = interpolated(V, lambda x: np.sin(7.3 * x[1]))
    errors, _ = Reference(**arguments, bcs=[fem.dirichletbc(data, dofs)]).check(model, [[7.3, 0]])
    assert errors > 1e-7


def test_a_wave_on_edge_elements():
    arguments, V, facets, x, k, t = helmholtz(("N1curl", 2), 3)
    dofs = fem.locate_dofs_topological(V, 1, facets)
    data = interpolated(V, lambda x: (0.5 + 0 * x[0], np.sin(2 * x[1])))
    bcs = [nlrom.dirichletbc([t, ufl.sin(k * x[1])], dofs, V)]
    assert_matches_dolfinx(arguments, bcs, [fem.dirichletbc(data, dofs)], certified=False)


def test_data_that_interpolation_cannot_follow_are_refused_and_the_cure_works():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 600)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.9)

    def problem(upper):
        k = nlrom.Parameter(msh, "k", 1, upper)
        bcs = [nlrom.dirichletbc(ufl.sin(k * x[0]), dofs, V)]
        return nlrom.AffineProblem(u * v * dx, [], bcs, parameters=[k])

    with pytest.raises(ValueError, match=r"bcs\[0\] a parameter cannot be separated.*Narrow"):
        problem(900)
    exact = interpolated(V, lambda x: np.sin(17 * x[0])).x.array[dofs]
    np.testing.assert_allclose(problem(30).solve(17).x.array[dofs], exact, 0, 1e-11)


class SpoilingInterpolator(Interpolator):
    """Interpolates each term of a split with an error of 1e-9. The check's `compile` is right."""

    def interpolate(self, expression):
        return (1 + 1e-9) * super().interpolate(expression)


def test_a_split_that_is_wrong_is_caught():
    _, V, facets, x, k, t = helmholtz()
    dofs = fem.locate_dofs_topological(V, 1, facets)

    def split_with(interpolator_type):
        with collective_call(V.mesh.comm):
            interpolator = interpolator_type(FullOrderSpace(V), V, dofs, options={})
            return affine_data(1 + k * x[1], interpolator, Translator([k, t]), "bcs[0]")

    assert len(split_with(Interpolator).thetas) == 2
    with pytest.raises(ValueError, match=r"terms of bcs\[0\] differ"):
        split_with(SpoilingInterpolator)


def test_a_problem_refuses_data_that_were_split_wrongly(monkeypatch):
    arguments, V, facets, x, k, _ = helmholtz()
    bcs = [nlrom.dirichletbc(1 + k * x[1], fem.locate_dofs_topological(V, 1, facets), V)]
    split = expression_data.split_expression

    def spoilt(*given):
        return {key: (1 + 1e-9) * part for key, part in split(*given).items()}

    monkeypatch.setattr(expression_data, "split_expression", spoilt)
    with pytest.raises(ValueError, match=r"terms of bcs\[0\] differ"):
        nlrom.AffineProblem(**arguments, bcs=bcs)


def test_bad_conditions_are_named():
    arguments, V, facets, x, k, _ = helmholtz(("Lagrange", 1, (2,)), 3)
    dofs, second = (fem.locate_dofs_topological(W, 1, facets) for W in (V, V.sub(1)))
    stranger = nlrom.Parameter(V.mesh, "stranger", 0, 1)
    power = nlrom.Input(V.mesh, "power")
    for given, words in [
        ((k, dofs, V), r"value has the shape \(\), and the values of its space have \(2,\)"),
        ((k * ufl.FacetNormal(V.mesh), dofs, V), "quantity of a facet"),
        ((ufl.TestFunction(V), dofs, V), "trial or test function"),
        ((np.sin, dofs, V), "SpatialCoordinate"),
        ((x, dofs * 0.5, V), "dofs must be"),
        ((x, dofs, None), "V must be"),
        ((k, second, V.sub(0)), r"bcs\[0\] has dofs that are not in its space"),
        ((k, dofs, V.sub(0).collapse()[0]), r"bcs\[0\] is on another space"),
        ((k * x / x[0], dofs, V), r"bcs\[0\] has values that are not finite"),
        ((stranger * x, dofs, V), r"bcs\[0\] uses the parameter 'stranger'"),
        ((power * x, dofs, V), r"bcs\[0\] uses the input 'power'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            nlrom.AffineProblem(**arguments, bcs=[nlrom.dirichletbc(*given)])
    with pytest.raises(AttributeError, match="for AffineProblem and TransientProblem only"):
        nlrom.dirichletbc(x, dofs, V).set(np.zeros(3))


def test_a_rank_without_cells():
    """The mesh has one cell, so on two ranks one of them has none."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 1)
    V = fem.functionspace(msh, ("Lagrange", 2))
    k = nlrom.Parameter(msh, "k", 1, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    ends = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.4)
    cells = np.arange(msh.topology.index_map(1).size_local, dtype=np.int32)
    kappa = nlrom.piecewise(msh, mesh.meshtags(msh, 1, cells, 1), {1: k})
    uh = fem.Function(V)
    problem = nlrom.TransientProblem(
        m=u * v * dx,
        a=kappa * u.dx(0) * v.dx(0) * dx,
        L=[],
        bcs=[nlrom.dirichletbc(1 + ufl.sin(k * x[0]), ends, V)],
        parameters=[k],
        times=[0, 1, 2],
        initial=[lambda x: np.ones_like(x[0]), ufl.sin(k) * x[0]],
        u=uh,
        outputs={"mean": uh * dx},
    )
    means = nlrom.reduce(problem, 1e-8).solve(1.5).outputs["mean"]
    np.testing.assert_allclose(means, 1 + np.sin(1.5) / 2, 1e-8)


def transient(element=("Lagrange", 1)):
    """Return the setting of `helmholtz` with a mass and five time steps."""
    setting = helmholtz(element)
    a = setting.arguments["a"]
    v, u = a.arguments()
    in_time = dict(m=inner(u, v) * dx, a=(3 + setting.t) * a, times=np.linspace(0, 0.1, 6))
    return setting._replace(arguments=setting.arguments | in_time)


def test_an_input_in_dirichlet_data():
    arguments, V, facets, x, k, _ = transient()
    wall = nlrom.Input(V.mesh, "wall")
    dofs = fem.locate_dofs_topological(V, 1, facets)
    arguments |= dict(inputs=[wall])
    bcs = [nlrom.dirichletbc(300 + k * wall * x[1], dofs, V)]
    model = nlrom.reduce(nlrom.TransientProblem(**arguments, bcs=bcs, initial=300), 1e-6)
    signal = {"wall": np.array([0.0, 5, -3, 8, 8, 1])}
    fixed = [fem.dirichletbc(300.0, dofs, V)]
    moving = [(k * wall, fem.dirichletbc(interpolated(V, lambda x: x[1]), dofs))]
    start = interpolated(V, lambda x: 300 + 0 * x[0])
    # DOLFINx takes one condition on a dof, so the two terms of the data are solved for in turn.
    loop = TimeLoop(**arguments, bcs=fixed, initial=start)
    moving_loop = TimeLoop(**arguments, bcs=moving)
    exact = loop.trajectory([2, 0.5], signal) + moving_loop.trajectory([2, 0.5], signal)
    solution = model.solve([2, 0.5], signal)
    error = loop.norm(exact - loop.fields(model.reconstruct(solution)))
    assert solution.certified
    assert error <= solution.error_bound < 1e-5 * loop.norm(exact)
    for value in (wall**2 * x[1], ufl.sin(wall * x[1])):
        with pytest.raises(ValueError, match=r"'wall' enters bcs\[0\] nonlinearly"):
            nlrom.TransientProblem(**arguments, bcs=[nlrom.dirichletbc(value, dofs, V)])


def assert_starts(arguments, initial, expected):
    """Assert that ``initial`` is ``expected`` at k = 2, t = 0.5, and return the problem."""
    problem = nlrom.TransientProblem(**arguments, initial=initial)
    start = problem.solve([2, 0.5], steps=1)[0]
    np.testing.assert_allclose(start.x.array, interpolated(problem.V, expected).x.array, 0, 1e-11)
    return problem


def test_initial_states_of_a_scalar():
    arguments, V, _, x, k, t = transient()
    for initial, expected in [
        (300, lambda x: 300 + 0 * x[0]),
        (k, lambda x: 2 + 0 * x[0]),
        (lambda x: 7, lambda x: 7 + 0 * x[0]),
        (lambda x: np.sin(x[0]), lambda x: np.sin(x[0])),
        (20 + k * x[1] * t, lambda x: 20 + x[1]),
        ((k, 3), lambda x: 6 + 0 * x[0]),
        ([1, (t, lambda x: x[0]), interpolated(V, lambda x: x[1])], lambda x: 1 + x[0] / 2 + x[1]),
    ]:
        assert_starts(arguments, initial, expected)


def test_an_initial_state_in_which_a_parameter_and_x_cannot_be_separated():
    arguments, V, _, x, _, t = transient()

    def peak(x):
        return np.exp(-((x[0] - 0.5) ** 2))

    model = nlrom.reduce(assert_starts(arguments, ufl.exp(-((x[0] - t) ** 2)), peak))
    assert TimeLoop(**arguments, initial=interpolated(V, peak)).check(model, [2, 0.5], {})[0] < 1e-4
    assert not model.solve([2, 0.5]).certified


def test_initial_states_of_a_vector():
    arguments, _, _, x, k, _ = transient(("Lagrange", 1, (2,)))
    for initial, expected in [
        ((1, 3), [1, 3]),
        (np.array([1.0, 3.0]), [1, 3]),
        ((k, 3), [2, 3]),
        ((k, (1, 3)), [2, 6]),
        (5, [5, 5]),
        (lambda x: (1 + 0 * x[0], 3), [1, 3]),
    ]:
        assert_starts(arguments, initial, lambda x, e=expected: np.outer(e, np.ones(x.shape[1])))
    assert_starts(arguments, k * x, lambda x: 2 * x[:2])


def test_bad_initial_states_are_named():
    arguments, _, _, x, _, _ = transient(("Lagrange", 1, (2,)))
    for initial, words in [
        ((1, 2, 3), r"initial has the shape \(3,\)"),
        (x[0], r"initial has the shape \(\)"),
        (lambda x: x, r"initial must return real numbers of the shape \(2, n\)"),
        (lambda x: 1j * x[:2], "initial must return real"),
        (lambda x: np.nan * x[:2], "initial returns values that are not finite"),
        ("warm", "initial must be a number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            nlrom.TransientProblem(**arguments, initial=initial)
