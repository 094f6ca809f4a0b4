"""Warnings of a parameter or a solution that is frozen. All other warnings are errors here."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition
from reference import Reference

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def bar():
    """-u'' = 1 across the square, with the conductivity k on the half at the cold end."""
    msh, V, u, v = problems.square(4, ("Lagrange", 2))
    k = nlrom.Parameter(msh, "k", 1, 19)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    halves = 1 + (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)

    def arguments(kappa, **changes):
        a, bcs = kappa * inner(grad(u), grad(v)) * dx, [condition(V, 0, problems.left)]
        return dict(a=a, L=v * dx, bcs=bcs, parameters=[k], outputs={"mean": v * dx}) | changes

    return arguments, V, k, mesh.meshtags(msh, 2, cells, halves)


def mean_at(value, arguments):
    return nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-8).solve(value).outputs["mean"]


def test_a_function_that_was_filled_with_a_parameter_and_the_cure(bar):
    """The warning points at the user's line, and its advice gives the true answer."""
    arguments, V, k, tags = bar
    cure = nlrom.piecewise(V.mesh, tags, {1: k, 2: 1.0})
    assert mean_at(1, arguments(cure)) == pytest.approx(1 / 3)
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    kappa.x.array[:] = 1
    kappa.x.array[tags.find(1)] = k
    with pytest.warns(UserWarning, match=r"'k' has no effect.*nlrom.piecewise") as caught:
        nlrom.AffineProblem(**arguments(kappa))
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match=r"'k' may be frozen.*test_frozen.py, line \d+.*piecewise"):
        nlrom.AffineProblem(**arguments(kappa * k))


@pytest.mark.parametrize(
    "read",
    [
        float,
        math.sqrt,
        np.float64,
        lambda k: 2 * k.value,
        lambda k: float(1 / k),
        lambda k: np.full(3, k, dtype=float)[0],
    ],
)
def test_each_way_to_read_the_value(bar, read):
    arguments, _, k, _ = bar
    with pytest.warns(UserWarning, match="'k' may be frozen"):
        nlrom.AffineProblem(**arguments(k + fem.Constant(k.ufl_domain(), read(k))))


def test_data_that_were_interpolated_from_an_expression_and_the_cure(bar):
    arguments, V, k, _ = bar
    dofs, x = fem.locate_dofs_geometrical(V, problems.left), ufl.SpatialCoordinate(V.mesh)
    cure = [nlrom.dirichletbc(k * x[1], dofs, V)]
    assert mean_at(2, arguments(k, bcs=cure)) == pytest.approx(1 + 1 / 6)
    data = fem.Function(V)
    data.interpolate(fem.Expression(k * x[1], V.element.interpolation_points))
    with pytest.warns(UserWarning, match=r"'k' is frozen.*fem.Expression.*nlrom.dirichletbc\(k"):
        nlrom.AffineProblem(**arguments(k, bcs=[fem.dirichletbc(data, dofs)]))


def test_no_alarm_for_the_user_s_own_solves(bar):
    """Setting, printing and restoring a value are harmless, and so is a later reading."""
    arguments, V, k, _ = bar
    source = fem.Function(V)
    source.x.array[:] = 1
    given = arguments(k, L=source * ufl.TestFunction(V) * dx)
    saved = k.value.copy()
    k.value = 3
    k.value += 1
    k.value[...] = 5
    assert f"{k.value:.1f} {k.value} {k.value!r}" == "5.0 5.0 array(5.)"
    reference = Reference(**given)
    flux = fem.Function(V)
    flux.interpolate(fem.Expression(k * reference.linear.solve(), V.element.interpolation_points))
    k.value = saved
    model = nlrom.reduce(nlrom.AffineProblem(**given))
    reference.check(model, [2])
    assert float(k) == 10
    nlrom.AffineProblem(**given)


def test_an_output_of_the_solution_s_function_and_the_cure(bar):
    arguments, V, k, _ = bar
    uh, v = fem.Function(V, name="T"), ufl.TestFunction(V)
    words = r"outputs\['mean'\] holds the Function 'T'.*u=uh"
    with pytest.warns(UserWarning, match=words):
        nlrom.AffineProblem(**arguments(k, outputs={"mean": uh * v * dx}))
    uh.x.array[:] = 7
    with pytest.warns(UserWarning, match=words):
        nlrom.AffineProblem(**arguments(k, outputs={"mean": uh * dx}))
    assert mean_at(2, arguments(k, outputs={"mean": uh * dx}, u=uh)) == pytest.approx(1 / 6)


def test_no_alarm_for_outputs_of_data(bar):
    """A measurement, a coefficient and a material show at most one sign of being the solution."""
    arguments, V, k, tags = bar
    measured, coefficient = fem.Function(V), fem.Function(V)
    measured.x.array[:], coefficient.x.array[:] = 1, 2
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    outputs = {
        "misfit": [u * v * dx, -2 * measured * v * dx, measured**2 * dx],
        "mass": coefficient * dx,
        "price": nlrom.piecewise(V.mesh, tags, {(1, 2): k}) * dx,
    }
    problem = nlrom.AffineProblem(**arguments(k * coefficient, outputs=outputs))
    assert nlrom.reduce(problem).solve(3).outputs["price"] == pytest.approx(3)


@pytest.mark.parametrize("fill", ["array", "printed", "expression"])
def test_a_trial_sweep_or_a_print_does_not_erase_the_evidence(bar, fill):
    """A reading that would be excused still counts if a Function holds its number."""
    arguments, V, k, _ = bar
    source, x = fem.Function(V), ufl.SpatialCoordinate(V.mesh)
    if fill == "expression":
        source.interpolate(fem.Expression(k * x[0], V.element.interpolation_points))
    else:
        source.x.array[:] = value = k.value
        assert fill == "array" or f"{value}" == "10.0"
    for trial in (1, 10, 19):
        k.value = trial
    with pytest.warns(UserWarning, match="'k' (may be|is) frozen"):
        nlrom.AffineProblem(**arguments(k, L=source * ufl.TestFunction(V) * dx))


def test_no_alarm_for_an_expression_that_is_zero_like_the_dirichlet_data(bar):
    arguments, V, k, _ = bar
    x, dofs = ufl.SpatialCoordinate(V.mesh), fem.locate_dofs_geometrical(V, problems.left)
    fem.Function(V).interpolate(fem.Expression((k - 10) * x[1], V.element.interpolation_points))
    cold = [fem.dirichletbc(fem.Function(V), dofs)]
    assert mean_at(2, arguments(k, bcs=cold)) == pytest.approx(1 / 6)


def test_a_copy_of_the_solution_s_function_beside_it(bar):
    arguments, V, k, _ = bar
    uh = fem.Function(V)
    with pytest.warns(UserWarning, match=r"outputs\['sum'\] holds the Function"):
        nlrom.AffineProblem(**arguments(k, outputs={"sum": (uh + uh.copy()) * dx}, u=uh))
