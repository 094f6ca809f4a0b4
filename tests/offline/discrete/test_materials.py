"""`piecewise`, against DOLFINx with Functions that are filled cell by cell."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import avg, dS, ds, dx, grad, inner, jump

import dolfinx_nlrom as nlrom
import problems
from common import condition, elasticity, everywhere
from reference import Reference
from time_loop import TimeLoop


def stripes(msh, count, axis=0):
    """Return the tags 1 to ``count`` in stripes along an ``axis``, on the owned cells alone."""
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    positions = mesh.compute_midpoints(msh, 2, cells)[:, axis]
    return mesh.meshtags(msh, 2, cells, 1 + (count * positions).astype(np.int32))


def filled(msh, tags, numbers):
    """Return the DG0 Function with these ``numbers`` by tag, as DOLFINx's tutorials write it."""
    shape = np.shape(next(iter(numbers.values())))
    function = fem.Function(fem.functionspace(msh, ("DG", 0, shape)))
    for tag, number in numbers.items():
        function.x.array.reshape(-1, np.size(number))[tags.find(tag)] = np.ravel(number)
    function.x.scatter_forward()
    return function


def assert_solves(arguments, values, fixed, terms):
    """Assert that a problem splits exactly into so many operator ``terms``, and return it.

    At the parameter ``values`` it must have DOLFINx's solution with the arguments ``fixed``.
    """
    problem = nlrom.AffineProblem(**arguments)
    assert f" {terms} operator terms," in repr(problem)
    assert "interpolate" not in repr(problem)
    exact = Reference(**arguments | fixed).solve(values)
    np.testing.assert_allclose(problem.solve(values).x.array, exact, 1e-8, 1e-11 * abs(exact).max())
    return problem


@pytest.fixture
def plate():
    """The arguments of a problem without ``a``, its mesh, u, v, and its parameters k and q."""
    msh, V, u, v = problems.square(6)
    k = nlrom.Parameter(msh, "k", 1, 9)
    q = nlrom.Parameter(msh, "q", 0.1, 0.4)
    arguments = dict(L=v * dx, bcs=[condition(V, 0, problems.left)], parameters=[k, q])
    return arguments, msh, u, v, k, q


def test_a_material_follows_its_parameter_in_the_model_and_in_dolfinx(plate):
    arguments, msh, u, v, k, q = plate
    tags = stripes(msh, 6)

    def form(kappa):
        return (kappa * inner(grad(u), grad(v)) + 1 / kappa * u * v) * dx + kappa * u * v * ds

    kappa = nlrom.piecewise(msh, tags, {1: k, (2, 5): 10, 3: 3, 4: q * k, 6: np.int32(3)})
    fixed = filled(msh, tags, {1: 2, 2: 10, 3: 3, 4: 0.6, 5: 10, 6: 3})
    arguments |= dict(a=form(kappa))
    model = nlrom.reduce(assert_solves(arguments, [2, 0.3], dict(a=form(fixed)), terms=5))
    assert model.solve([2, 0.3]).certified
    assert Reference(**arguments).check(model, [[2, 0.3], [9, 0.1]])[0].max() < 1e-4


def test_means_across_facets():
    msh, _, u, v = problems.square(4, ("DG", 0))
    k = nlrom.Parameter(msh, "k", 1, 9)
    tags = stripes(msh, 4)

    def form(kappa):
        harmonic = 2 * kappa("+") * kappa("-") / (kappa("+") + kappa("-"))
        return (harmonic + avg(kappa)) * jump(u) * jump(v) * dS + u * v * ds

    kappa = nlrom.piecewise(msh, tags, {1: 2, 2: k, 3: 5, 4: 7})
    arguments = dict(a=form(kappa), L=v * dx, parameters=[k])
    assert_solves(arguments, 3, dict(a=form(filled(msh, tags, {1: 2, 2: 3, 3: 5, 4: 7}))), terms=4)


def test_lame_constants_from_two_sets_of_tags():
    msh, V, u, v = problems.square(4, ("Lagrange", 1, (2,)))
    E = nlrom.Parameter(msh, "E", 7e10, 2e11)
    nu = nlrom.Parameter(msh, "nu", 0.2, 0.4)
    columns = stripes(msh, 2)
    rows = stripes(msh, 2, axis=1)

    def form(by_tag, modulus, ratio):
        poisson = by_tag(msh, rows, {1: ratio, 2: 0.3})
        return by_tag(msh, columns, {1: modulus, 2: 3e9}) * elasticity(u, v, poisson) * dx

    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, problems.left), V)
    arguments = dict(a=form(nlrom.piecewise, E, nu), L=v[1] * dx, bcs=[clamp], parameters=[E, nu])
    problem = assert_solves(arguments, [1e11, 0.25], dict(a=form(filled, 1e11, 0.25)), terms=6)
    assert nlrom.reduce(problem, 1e-3).solve([1e11, 0.25]).certified


def test_the_inverse_of_a_tensor(plate):
    arguments, msh, u, v, k, q = plate
    tags = stripes(msh, 3)

    def form(tensor):
        return inner(ufl.inv(tensor) * grad(u), grad(v)) * dx

    integers = np.array([[2, 1], [1, 3]])
    tensor = nlrom.piecewise(msh, tags, {1: [[k, 0], [0, q]], 2: integers, 3: k * ufl.Identity(2)})
    fixed = filled(msh, tags, {1: np.diag([2, 0.3]), 2: integers, 3: 2 * np.eye(2)})
    assert_solves(arguments | dict(a=form(tensor)), [2, 0.3], dict(a=form(fixed)), terms=3)


def test_sixty_materials_over_twenty_four_decades():
    """Every sixth material is fixed, so the load has 50 terms with a parameter and one without."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 60, 1)
    V = fem.functionspace(msh, ("DG", 0))
    tags = stripes(msh, 60)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sizes = dict(enumerate(np.logspace(-12, 12, 60), 1))
    parameters = {tag: nlrom.Parameter(msh, f"k{tag}", s, 2 * s) for tag, s in sizes.items()}
    parameters = {tag: parameter for tag, parameter in parameters.items() if tag % 6 != 0}
    kappa = nlrom.piecewise(msh, tags, sizes | parameters)
    load = nlrom.piecewise(msh, tags, {tag: tag for tag in sizes})
    numbers = sizes | {tag: 1.25 * sizes[tag] for tag in parameters}
    problem = nlrom.AffineProblem(
        u * v * dx, load / kappa * v * dx, parameters=list(parameters.values())
    )
    assert " 51 load terms," in repr(problem)
    solution = problem.solve([numbers[tag] for tag in parameters])
    exact = filled(msh, tags, {tag: tag / number for tag, number in numbers.items()})
    np.testing.assert_allclose(solution.x.array, exact.x.array, 1e-12)


def test_a_source_by_material_in_a_transient(plate):
    arguments, msh, u, v, k, q = plate
    power = nlrom.Input(msh, "power")
    x = ufl.SpatialCoordinate(msh)
    tags = stripes(msh, 2)
    arguments |= dict(
        m=nlrom.piecewise(msh, tags, {1: q, 2: 1}) * u * v * dx,
        a=nlrom.piecewise(msh, tags, {(1, 2): k}) * inner(grad(u), grad(v)) * dx,
        L=nlrom.piecewise(msh, tags, {1: 0, 2: power * x[1]}) * v * dx,
        inputs=[power],
        times=np.linspace(0, 1, 6),
    )
    model = nlrom.reduce(nlrom.TransientProblem(**arguments))
    assert TimeLoop(**arguments).check(model, [2, 0.3], {"power": np.arange(6.0)})[0] < 1e-4


def test_tags_and_values_that_do_not_fit_are_named(plate):
    _, msh, u, _, k, _ = plate
    tags = stripes(msh, 3)
    every_tag = {(1, 2, 3): 1}
    partial_tags = mesh.meshtags(msh, 2, tags.find(1), 1)
    facets = mesh.meshtags(msh, 1, mesh.locate_entities_boundary(msh, 1, problems.left), 1)
    for given, values, words in [
        (tags, {1: k, 3: 1}, "no entry for the tag 2 "),
        (partial_tags, {1: k}, "48 cells untagged"),
        (facets, {1: k}, "dimension 1.*facet tags"),
        (stripes(problems.square(6)[0], 3), every_tag, "another mesh"),
        (None, every_tag, "cell_tags must be MeshTags"),
        (tags, [1, 2, 3], "values must be a dict"),
        (tags, every_tag | {2: k}, "tag 2 twice"),
        (tags, {"steel": 1}, "the key 'steel'"),
        (tags, {1: k, (2, 3): np.eye(2)}, r"values\[\(2, 3\)\] has the shape \(2, 2\)"),
        (tags, {(1, 2): 1, 3: np.nan}, r"values\[3\] must be finite"),
        (tags, {(1, 2): 1, 3: u}, r"values\[3\] has a trial"),
        (tags, {(1, 2): 1, 3: np.sin}, r"values\[3\] must be a number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            nlrom.piecewise(msh, given, values)
    with pytest.warns(UserWarning, match="tag 7, which marks no cell.*are 1, 2, 3"):
        nlrom.piecewise(msh, tags, every_tag | {7: k})


def test_a_measure_on_a_submesh_needs_tags_of_its_own():
    parent = problems.square(6)[0]
    right = mesh.locate_entities(parent, 2, lambda x: x[0] > 0.49)
    msh = mesh.create_submesh(parent, 2, right)[0]
    V = fem.functionspace(msh, ("DG", 0))
    k = nlrom.Parameter(msh, "k", 1, 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def problem(tags):
        part = ufl.Measure("dx", msh, subdomain_data=tags)(3)
        return nlrom.AffineProblem(k * u * v * dx, v * part, parameters=[k], outputs={"s": v * dx})

    with pytest.raises(ValueError, match="L has a measure.*another mesh, of 72 cells.*one of 36"):
        problem(stripes(parent, 3))
    with pytest.raises(ValueError, match="L integrates over cells with tags of the dimension 1"):
        problem(mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, everywhere), 3))
    assert nlrom.reduce(problem(stripes(msh, 3))).solve(2).outputs["s"] == pytest.approx(1 / 6)
