"""A refusal names the cause that it has shown, and each cure that it prints gives the answer."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, dot, ds, dx, grad, inner, sym

import dolfinx_nlrom as nlrom
import indefinite
from common import condition, everywhere, random_values
from dolfinx_nlrom.offline.problems.transient_problem import transient_discretisation_of
from indefinite import held, mixed
from problems import left, square
from reference import Reference
from time_loop import TimeLoop

pytestmark = pytest.mark.slow

TIMES = np.linspace(0, 1, 11)
# Words that each belong to one cause. A message may have only those of its own.
CAUSES = "Taylor-Hood|SUPG|waves|signs|Neumann|saddle point|wind|rigid motion|Possible causes"


def refusal(arguments, shown, allowed=()):
    """Return the refusal of ``arguments``. It matches ``shown``, and names ``allowed`` causes."""
    kind = nlrom.TransientProblem if "m" in arguments else nlrom.AffineProblem
    with pytest.raises(ValueError, match=shown) as caught:
        nlrom.reduce(kind(**arguments), 1e-2)
    message = str(caught.value)
    assert set(re.findall(CAUSES, message)) <= set(allowed), message
    return message


def assert_solved(arguments, rtol=1e-3):
    """The model is certified to ``rtol``, and its bound holds against DOLFINx."""
    if "m" not in arguments:
        model = nlrom.reduce(nlrom.AffineProblem(**arguments), rtol)
        values = random_values(model, 2)
        assert model.solve(values).certified.all()
        assert Reference(**arguments).check(model, values)[0].max() <= rtol
        return model
    model = nlrom.reduce(nlrom.TransientProblem(**arguments), rtol)
    (row,) = random_values(model, 1)
    assert model.solve(row).certified
    assert TimeLoop(**arguments).check(model, row, {})[0] <= rtol
    return model


def printed_condition(message, V):
    """Return the Dirichlet condition that ``message`` spells out, evaluated as it stands."""
    names = dict(fem=fem, np=np, V=V)
    if collapse := re.search(r"Q, _ = \S+\.collapse\(\)", message):
        exec(collapse[0], names)
    return eval(re.search(r"fem\.dirichletbc\(.*\)(?=\]?\.)", message)[0], names)


def space_of(arguments):
    return arguments["L"].arguments()[0].ufl_function_space()


def eddy_currents(air, dim):
    """A metal core in a box of 0.1 m, in SI units. The conductivity of the ``air`` is in S/m."""
    corners, comm = [np.zeros(dim), np.full(dim, 0.1)], MPI.COMM_WORLD
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    msh = create(comm, corners, [6 if dim == 2 else 3] * dim)
    V = fem.functionspace(msh, ("Lagrange" if dim == 2 else "N1curl", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    sigma, in_air = nlrom.Parameter(msh, "sigma", 1e6, 5e6), fem.Constant(msh, air)
    conductivity = ufl.conditional(x[0] < 0.1 / 3, sigma, in_air)
    derivative = grad if dim == 2 else curl
    current = 1e4 * x[0] if dim == 2 else ufl.as_vector([0, 0, 1e4 * x[0]])
    walls = mesh.locate_entities_boundary(msh, dim - 1, everywhere)
    return dict(
        m=conductivity * inner(u, v) * dx,
        a=inner(derivative(u), derivative(v)) / (4e-7 * np.pi) * dx,
        L=inner(current, v) * dx,
        bcs=[fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim - 1, walls))],
        parameters=[sigma],
        times=0.01 * TIMES,
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_a_region_without_a_mass_needs_a_small_one(dim):
    refusal(eddy_currents(0.0, dim), r"m is zero on \d+ of the \d+ free dofs.*1 S/m in the air")
    assert_solved(eddy_currents(1.0, dim))


def distance(first, second, norm):
    """Return the distance of two trajectories in the ``norm``, relative to the second."""
    return norm(first - second) / norm(second)


@pytest.mark.parametrize("with_norm", [False, True])
def test_unsteady_stokes_flow_is_out_of_class(with_norm):
    arguments = indefinite.cavity(pinned=True)
    (u, _), (v, _) = (make(space_of(arguments)) for make in (ufl.TrialFunctions, ufl.TestFunctions))
    arguments |= dict(m=inner(u, v) * dx, times=TIMES)
    if not with_norm:
        del arguments["inner_product"]
    refusal(arguments, r"m is zero on the whole field V.sub\(1\): a constraint.*1e-4 / viscosity")


def test_a_penalty_gives_unsteady_stokes_flow():
    msh, W, (u, p), (v, q), x = mixed(4, ("Lagrange", 2, 2), ("Lagrange", 1))
    nu, share = nlrom.Parameter(msh, "nu", 0.1, 1), fem.Constant(msh, 1e-4)
    penalty = share / nu * p * q * dx
    arguments = dict(
        m=inner(u, v) * dx + (TIMES[1] - TIMES[0]) * penalty,
        a=(nu * inner(grad(u), grad(v)) - p * div(v) + q * div(u)) * dx + penalty,
        L=x[1] * v[0] * dx,
        bcs=[held(W, 0, lambda x: x[0] < 0.999)],
        parameters=[nu],
        times=TIMES,
    )
    model = assert_solved(arguments)
    loop = TimeLoop(**arguments)
    fields = loop.fields(model.reconstruct(model.solve(0.3)))
    share.value = 0.0
    assert distance(fields, loop.trajectory([0.3], {}), loop.norm) < 5e-3


def thermoelastic(heat=0.0, back=0.0, relaxation=1e-4, expansion=0.1, weight=1.0):
    """A displacement and a temperature. The mass has ``heat`` times the rate of dilation in the
    heat equation, and ``back`` times its transpose. The equation of motion has the ``weight``."""
    msh, W, (u, T), (v, S), x = mixed(3, ("Lagrange", 1, 2), ("Lagrange", 1))
    k = nlrom.Parameter(msh, "k", 0.5, 2)
    numbers = heat, back, relaxation, expansion, weight
    heat, back, relaxation, expansion, weight = (fem.Constant(msh, c) for c in numbers)
    stiffness = inner(sym(grad(u)), sym(grad(v)))
    return dict(
        m=(T * S + heat * div(u) * S + weight * (relaxation * stiffness + back * T * div(v))) * dx,
        a=(weight * (stiffness - expansion * T * div(v)) + k * inner(grad(T), grad(S))) * dx,
        L=x[0] * S * dx,
        bcs=[held(W, 0, left), held(W, 1, left)],
        parameters=[k],
        times=TIMES,
    )


@pytest.mark.parametrize("weight", [1.0, 1e-12])
def test_a_coupling_in_the_mass_is_named(weight):
    coupling = r"m is not symmetric: it couples V.sub\(0\) and V.sub\(1\)"
    refusal(thermoelastic(heat=1e-3 * weight**0.5, weight=weight), coupling)
    quasi_static = thermoelastic(heat=1e-3, relaxation=0.0, weight=weight)
    refusal(quasi_static, rf"{coupling}.*m is zero on the whole field V.sub\(0\).*a thousandth")


def test_the_cures_for_a_coupling_in_the_mass():
    refusal(thermoelastic(heat=1e-3, back=2e-3), "scale one so that the two agree")
    assert_solved(thermoelastic(heat=1e-3, back=2e-3, weight=0.5))
    # Leave the weak coupling out, and give the displacement a thousandth of a step to settle.
    cured, meant = thermoelastic(), thermoelastic(heat=1e-3, relaxation=0.0)
    model = assert_solved(cured)
    loop = TimeLoop(**cured)
    fields = loop.fields(model.reconstruct(model.solve(1.0)))
    assert distance(fields, TimeLoop(**meant).trajectory([1.0], {}), loop.norm) < 2e-3


@pytest.mark.parametrize("is_transient", [False, True])
def test_a_strong_one_way_coupling_needs_a_lighter_equation(is_transient):
    def arguments(weight):
        every = thermoelastic(expansion=100.0, weight=weight)
        return {key: every[key] for key in every if is_transient or key not in ("m", "times")}

    refusal(arguments(1.0), "coupling makes `a` indefinite.*by a small constant", ["signs"])
    assert_solved(arguments(1e-5))


def test_two_fields_that_drive_each_other_need_opposite_signs():
    msh, W, (u, p), (v, q), x = mixed(3, ("Lagrange", 1, 2), ("Lagrange", 1))
    nu, sign = nlrom.Parameter(msh, "nu", 0.01, 0.1), fem.Constant(msh, -1.0)
    arguments = dict(
        m=(inner(u, v) + p * q) * dx,
        a=(nu * inner(grad(u), grad(v)) - p * div(v) + sign * q * div(u)) * dx,
        L=x[1] * v[0] * dx,
        bcs=[held(W, 0)],
        parameters=[nu],
        times=TIMES,
    )
    refusal(arguments, "coupling terms have opposite signs", ["signs"])
    sign.value = 1.0
    assert_solved(arguments)


def test_supg_in_the_mass_is_a_possibility():
    arguments = advection(inflow="held") | dict(times=TIMES)
    v, u = arguments["a"].arguments()
    refusal(arguments | dict(m=u * (v + 0.1 * v.dx(0)) * dx), "If it has.*SUPG", ["SUPG"])
    assert_solved(arguments | dict(m=u * v * dx, a=arguments["a"] + 0.1 * u.dx(0) * v.dx(0) * dx))


def neumann(length=1.0):
    """Pure Neumann data on a square of that ``length``, with a load that sums to zero."""
    msh, _, u, v = square(4)
    msh.geometry.x[:] = length * (msh.geometry.x + np.array([1 / 3, 2, 0]))
    k, x = nlrom.Parameter(msh, "k", 1, 5), ufl.SpatialCoordinate(msh)
    size = fem.Constant(msh, length)
    return dict(
        a=(1 + k * x[1] / size) * inner(grad(u), grad(v)) * dx,
        L=(x[0] / size - 5 / 6) * v * dx,
        parameters=[k],
        inner_product=(inner(grad(u), grad(v)) + u * v / size**2) * dx,
    )


@pytest.mark.parametrize(("length", "with_norm"), [(1.0, True), (1e-9, True), (1e6, False)])
def test_pure_neumann_data_are_named_with_or_without_a_norm(length, with_norm):
    arguments = neumann(length) | ({} if with_norm else dict(inner_product=None))
    message = refusal(arguments, "A constant is free.*Robin", ["Neumann"])
    pin = printed_condition(message, space_of(arguments))
    v, u = arguments["a"].arguments()
    assert MPI.COMM_WORLD.allreduce(pin.dof_indices()[1]) == 1
    assert_solved(arguments | dict(bcs=[pin]))
    h = fem.Constant(space_of(arguments).mesh, 1 / length)
    assert_solved(arguments | dict(a=arguments["a"] + h * inner(u, v) * ds))


def test_a_film_coefficient_that_reaches_zero_frees_a_constant():
    arguments = neumann() | dict(inner_product=None)
    v, u = arguments["a"].arguments()
    (k,) = arguments["parameters"]
    arguments["a"] += (k - 1) * u * v * ds
    refusal(arguments, "at k = 1,.*In a part of the parameter box: A constant is free", ["Neumann"])


def test_a_free_pressure_is_pinned_by_the_printed_line():
    arguments = indefinite.cavity()
    message = refusal(arguments, r"A constant in V.sub\(1\) is free")
    arguments["bcs"].append(printed_condition(message, space_of(arguments)))
    assert_solved(arguments)


def test_an_unstable_pair_is_only_a_possibility():
    msh, W, (u, p), (v, q), x = mixed(4, ("Lagrange", 1, 2), ("DG", 0))
    nu = nlrom.Parameter(msh, "nu", 0.1, 1)
    arguments = dict(
        a=(nu * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx,
        L=x[1] * v[0] * dx,
        bcs=[held(W, 0, lambda x: x[0] + x[1] < 1.9)],
        parameters=[nu],
        inner_product=(inner(grad(u), grad(v)) + p * q) * dx,
    )
    words = ["saddle point", "Possible causes", "Taylor-Hood"]
    refusal(arguments, "Possible causes are a pair of elements", words)


@pytest.mark.parametrize("pinned", [False, True])
def test_a_rigid_motion_is_named(pinned):
    msh = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.full(3, 1e-3)], [2, 2, 2])
    V = fem.functionspace(msh, ("Lagrange", 1, (3,)))
    u, v, e = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "e", 1e9, 2e11)
    arguments = dict(a=e * inner(sym(grad(u)), sym(grad(v))) * dx, L=v[2] * dx, parameters=[e])
    hinge = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    bcs = [fem.dirichletbc(np.zeros(3), hinge, V)] if pinned else []
    refusal(arguments | dict(bcs=bcs), "rigid motion of the solution is free", ["rigid motion"])
    face = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    assert_solved(arguments | dict(bcs=[fem.dirichletbc(np.zeros(3), face, V)]))
    assert_solved(arguments | dict(bcs=bcs, a=arguments["a"] + 1e12 * inner(u, v) * ds))


def advection(inflow="free", least=0.05, largest=0.1, degree=1, is_conservative=False):
    """A wind along x. The ``inflow`` is "free" or "held", and the wall y = 0 is held."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    V = fem.functionspace(msh, ("Lagrange", degree))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", least, largest)
    transport = -u * v.dx(0) if is_conservative else u.dx(0) * v
    bcs = [condition(V, 0, lambda x: x[1] < 1e-9)]
    if inflow == "held":
        bcs.append(condition(V, 0, left))
    return dict(a=(k * inner(grad(u), grad(v)) + transport) * dx, L=v * dx, bcs=bcs, parameters=[k])


def normal_wind(arguments):
    return dot(ufl.as_vector([1.0, 0.0]), ufl.FacetNormal(space_of(arguments).mesh))


@pytest.mark.parametrize("changes", [{}, dict(largest=2.0), dict(degree=2)])
def test_a_free_inflow_is_named(changes):
    arguments = advection(**changes)
    v, u = arguments["a"].arguments()
    refusal(arguments, "A wind enters through a boundary that has no Dirichlet data", ["wind"])
    refusal(arguments | dict(m=u * v * dx, times=5 * TIMES), "A wind enters", ["wind"])


def test_the_cures_for_a_free_inflow():
    arguments = advection()
    v, u = arguments["a"].arguments()
    assert_solved(advection(inflow="held"))
    total_flux = arguments["a"] - ufl.min_value(normal_wind(arguments), 0) * u * v * ds
    assert_solved(arguments | dict(a=total_flux))
    assert_solved(arguments | dict(a=total_flux, m=u * v * dx, times=5 * TIMES))
    assert_solved(arguments | dict(inner_product=inner(grad(u), grad(v)) * dx))


def test_a_closed_outflow_is_named():
    arguments = advection("held", is_conservative=True)
    v, u = arguments["a"].arguments()
    refusal(arguments, "A wind leaves through a boundary", ["wind"])
    outflow = ufl.max_value(normal_wind(arguments), 0) * u * v * ds
    assert_solved(arguments | dict(a=arguments["a"] + outflow))


def test_a_wave_in_a_wind_is_not_blamed_on_the_inflow():
    arguments = advection()
    v, u = arguments["a"].arguments()
    arguments["a"] -= 3 * u * v * dx
    refusal(arguments, "negative eigenvalue.*needs inner_product", ["waves"])


def test_the_wrong_sign_and_growth():
    arguments = advection("held")
    a, L = arguments["a"], arguments["L"]
    v, u = a.arguments()
    refusal(arguments | dict(a=-a, L=-L), "negative definite. Change the signs", ["signs"])
    assert_solved(arguments)
    growing = arguments | dict(m=u * v * dx, a=a - 3 * u * v * dx)
    refusal(growing | dict(times=TIMES), "grows too fast.*shorten `times`", ["signs"])
    assert_solved(growing | dict(times=TIMES / 10))


def test_a_region_without_a_coefficient_is_named():
    arguments = advection("held")
    v, u = arguments["a"].arguments()
    (k,) = arguments["parameters"]
    msh = space_of(arguments).mesh
    x, void = ufl.SpatialCoordinate(msh), fem.Constant(msh, 0.0)
    arguments["a"] = ufl.conditional(x[0] < 0.5, k, void) * inner(grad(u), grad(v)) * dx
    refusal(arguments, "`a` is zero on 18 of the 36 free dofs")
    void.value = 1e-3
    assert_solved(arguments)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("film", [0.0, 1e-3])
def test_an_insulated_field_is_told_in_any_units(unit, film):
    """The first field has another unit, and the second is insulated or has a weak film."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V = fem.functionspace(msh, basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), nlrom.Parameter(msh, "k", 1, 2)
    first, h = fem.Constant(msh, unit**2), fem.Constant(msh, film)
    weights = ufl.diag(ufl.as_vector([first, 1]))
    losses = 1e-3 * first * u[0] * v[0] * dx + h * u[1] * v[1] * ds
    problem = nlrom.TransientProblem(
        m=inner(weights * u, v) * dx,
        a=k * inner(weights * grad(u), grad(v)) * dx + losses,
        L=v[1] * dx,
        parameters=[k],
        times=TIMES,
        inner_product=(inner(weights * grad(u), grad(v)) + inner(weights * u, v)) * dx,
    )
    assert transient_discretisation_of(problem).is_singular == (film == 0)


def test_a_stiff_region_does_not_hide_the_film_of_a_soft_one():
    msh, _, u, v = square(4)
    k, x = nlrom.Parameter(msh, "k", 1, 2), ufl.SpatialCoordinate(msh)
    weight = ufl.conditional(x[0] < 0.5, 1e18, 1.0)
    problem = nlrom.TransientProblem(
        m=weight * u * v * dx,
        a=k * weight * inner(grad(u), grad(v)) * dx + u * v * ds,
        L=v * dx,
        parameters=[k],
        times=TIMES,
        inner_product=weight * (inner(grad(u), grad(v)) + u * v) * dx,
    )
    assert not transient_discretisation_of(problem).is_singular
