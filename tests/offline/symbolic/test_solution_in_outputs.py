"""Outputs written with ``u=uh``, against DOLFINx's assembly of them on its own solution."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import dolfinx_nlrom as nlrom
import problems
from common import condition
from reference import Reference
from time_loop import TimeLoop


def assembled(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def assert_as_written(arguments, uh, outputs, values, written=None):
    """Each output is what DOLFINx assembles with its own solution in ``uh``."""
    uh.x.array[:] = np.nan
    model = nlrom.reduce(nlrom.AffineProblem(**arguments, u=uh, outputs=outputs), 1e-7)
    assert np.isnan(uh.x.array).all()
    solution, reference = model.solve(values), Reference(**arguments)
    assert solution.certified
    uh.x.array[:] = reference.solve(values)
    with reference.at(values):
        for name, form in (outputs | (written or {})).items():
            exact = assembled(form)
            assert abs(solution.outputs[name] - exact) <= solution.output_bounds[name], name
            assert solution.output_bounds[name] < 1e-5 * abs(exact), name


@pytest.fixture
def plate():
    """The arguments of a problem with no outputs, a Function for its solution, and x."""
    arguments = problems.rich(5)
    del arguments["outputs"]
    V = arguments["L"][0][1].arguments()[0].ufl_function_space()
    return arguments, fem.Function(V), ufl.SpatialCoordinate(V.mesh)


def test_scalar_outputs_of_each_degree(plate):
    """Constant, linear and quadratic parts, on cells and on both kinds of facet."""
    arguments, uh, x = plate
    k, t = arguments["parameters"]
    _, stiffness = arguments["a"][0]
    n = ufl.FacetNormal(uh.function_space.mesh)
    flux = ufl.variable(-k * grad(uh))
    outputs = {
        # No rule is exact for this, so the parts have to keep that of the whole.
        "misfit": (uh - t * ufl.sin(9 * x[0])) ** 2 * dx,
        "flux": dot(flux, n) * ds + ufl.conditional(x[0] < 0.4, uh + 1, 2) / 3 * dx,
        "jumps": (jump(grad(uh), n) ** 2 + avg(k * uh)) * dS,
        "modulus": abs(uh - 1) ** 2.0 * ds,
        "action": ufl.action(stiffness, uh),
    }
    energy = ufl.action(outputs["action"], uh)
    assert_as_written(arguments, uh, outputs, [0.7, 0.4], {"action": energy})


def test_parts_of_a_mixed_solution():
    """Both ``ufl.split`` and sub-Functions stand for parts of the solution."""
    elements = [basix.ufl.element("Lagrange", "triangle", 1, shape=s) for s in [(), (2,)]]
    msh, W, w, z = problems.square(3, basix.ufl.mixed_element(elements))
    k, wh = nlrom.Parameter(msh, "k", 1, 2), fem.Function(W)
    load = dot(ufl.as_vector([1, 2, 3]), z) * ds
    arguments = dict(a=(k * inner(grad(w), grad(z)) + inner(w, z)) * dx, L=load, parameters=[k])
    p, q = ufl.split(wh)
    p_view, q_view = wh.split()
    outputs = {
        "split": (p * q[1] + ufl.div(q) + wh[1]) * dx,
        "views": (inner(grad(q_view), grad(q_view)) + p_view + wh.sub(1).sub(1)) * dx,
    }
    assert_as_written(arguments, wh, outputs, [1.3])


def test_point_values(plate):
    """A point value of uh is that of the test function."""
    arguments, uh, _ = plate
    k, v = arguments["parameters"][0], ufl.TestFunction(uh.function_space)
    outputs = {
        f"{name} {kind}": nlrom.point_value(k * field, points)
        for name, field in (("uh", uh), ("v", v))
        for kind, points in (("probe", (0.3, 0.4)), ("array", [(0.3, 0.4), (0.9, 0.1)]))
    }
    model = nlrom.reduce(nlrom.AffineProblem(**arguments, u=uh, outputs=outputs))
    values = model.solve([0.7, 0.4]).outputs
    for kind in ("probe", "array"):
        np.testing.assert_allclose(values[f"uh {kind}"], values[f"v {kind}"], 1e-12)


def test_in_a_transient():
    """The misfit at each time is what DOLFINx assembles on its own trajectory."""
    msh, V, u, v = problems.square(4)
    k, uh = nlrom.Parameter(msh, "k", 1, 2), fem.Function(V)
    arguments = dict(m=u * v * dx, a=k * inner(grad(u), grad(v)) * dx, L=v * dx, parameters=[k])
    arguments |= dict(bcs=[condition(V, 1, problems.left)], times=np.linspace(0, 1, 4))
    misfit = (uh - k) ** 2 * dx
    problem = nlrom.TransientProblem(**arguments, u=uh, outputs={"misfit": misfit})
    solution, loop = nlrom.reduce(problem, 1e-7).solve(1.5), TimeLoop(**arguments)
    start, stop = V.dofmap.index_map.local_range
    for step, field in enumerate(loop.trajectory([1.5], {})):
        uh.x.array[: stop - start] = field[start:stop]
        uh.x.scatter_forward()
        assert solution.outputs["misfit"][step] == pytest.approx(assembled(misfit), 1e-6)


def test_what_is_no_polynomial_of_degree_two_is_named(plate):
    """The refusal names the output, and says what is wrong with it."""
    arguments, uh, _ = plate
    for form, words in [
        (uh**3 * dx, "higher degree than two"),
        (uh * inner(grad(uh), grad(uh)) * dx, "higher degree than two"),
        (ufl.exp(uh) * dx, "not a polynomial.*exp"),
        (1 / uh * dx, "not a polynomial"),
        (uh**0.5 * dx, "not a polynomial"),
        (abs(uh) * dx, "not a polynomial"),
        (ufl.conditional(uh > 0, 1.0, 0.0) * dx, "not a polynomial"),
        (nlrom.point_value(uh**2, (0.5, 0.5)), "point value.*afterwards"),
    ]:
        with pytest.raises(ValueError, match=rf"outputs\['peak'\].*{words}"):
            nlrom.AffineProblem(**arguments, u=uh, outputs={"peak": form})
    with pytest.raises(ValueError, match=r"outputs\['peak'\].*u=uh"):
        nlrom.AffineProblem(**arguments, outputs={"peak": nlrom.point_value(uh, (0.5, 0.5))})


def test_the_solution_stands_in_outputs_only(plate):
    """In the equation itself uh is refused, while a copy of it is an ordinary coefficient."""
    arguments, uh, _ = plate
    V = uh.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dofs = fem.locate_dofs_geometrical(V, problems.left)
    for name, value in [
        ("a", (1 + uh**2) * u * v * dx),
        ("L", uh * v * dx),
        ("inner_product", uh * u * v * dx),
        ("bcs", [fem.dirichletbc(uh, dofs)]),
    ]:
        with pytest.raises(ValueError, match=rf"^{name} holds the Function.*uh.copy\(\)"):
            nlrom.AffineProblem(**arguments | {name: value}, u=uh)
    nlrom.AffineProblem(**arguments | {"L": uh.copy() * v * dx}, u=uh)
    with pytest.raises(TypeError, match="u must be a fem.Function"):
        nlrom.AffineProblem(**arguments, u=u)
    with pytest.raises(ValueError, match="u is on another space"):
        nlrom.AffineProblem(**arguments, u=fem.Function(fem.functionspace(V.mesh, ("DG", 0))))
