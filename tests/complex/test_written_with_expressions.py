"""`piecewise`, `dirichletbc`, ``u`` and ``initial`` in the complex build."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from reference import Reference


@pytest.fixture
def parts():
    msh, V, u, v = problems.square(4)
    k = nlrom.Parameter(msh, "k", 1, 4)
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    halves = (mesh.compute_midpoints(msh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    tags, left = mesh.meshtags(msh, 2, cells, halves), fem.locate_dofs_geometrical(V, problems.left)

    def arguments(unit):
        kappa = nlrom.piecewise(msh, tags, {0: k + unit, 1: 2})
        a = (inner(grad(u), grad(v)) / kappa + inner(u, v)) * dx
        return dict(a=a, L=inner(kappa, v) * dx, parameters=[k])

    return arguments, V, k, left, ufl.SpatialCoordinate(msh)


def fixed(V, dofs, function):
    data = fem.Function(V)
    data.interpolate(function)
    return [fem.dirichletbc(data, dofs)]


@pytest.mark.parametrize("unit", [1j, 1.0], ids=["complex", "real"])
def test_materials_data_and_outputs(parts, unit):
    arguments, V, k, left, x = parts
    given, uh, d = arguments(unit), fem.Function(V), unit * x[0] + k
    outputs = {
        "misfit": inner(uh - d, uh - d) * dx,
        "modulus": abs(uh) ** 2 * ds,
        "flux": (inner(uh.dx(0), uh) + unit * uh + ufl.conj(uh) + ufl.real(uh)) * dx,
    }
    uh.x.array[:] = 1j
    bcs = [(unit * k, nlrom.dirichletbc(ufl.exp(unit * k) * x[1] + 1, left, V))]
    model = nlrom.reduce(nlrom.AffineProblem(**given, bcs=bcs, u=uh, outputs=outputs), 1e-7)
    assert ("scalars: complex" in str(model)) == (unit == 1j)
    reference = Reference(
        **given, bcs=fixed(V, left, lambda x: 3 * unit * (np.exp(3 * unit) * x[1] + 1))
    )
    solution = model.solve(3)
    assert solution.certified and reference.check(model, [3])[0] < 1e-7
    uh.x.array[:] = reference.solve(3)
    with reference.at(3):
        for name, form in outputs.items():
            exact = V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))
            miss = abs(solution.outputs[name] - exact)
            assert miss <= solution.output_bounds[name] < 1e-5 * abs(exact), name


def test_an_incoming_plane_wave(parts):
    arguments, V, k, left, x = parts
    given = arguments(1j)
    bcs = [nlrom.dirichletbc(ufl.exp(1j * k * x[1]), left, V)]
    model = nlrom.reduce(nlrom.AffineProblem(**given, bcs=bcs))
    reference = Reference(**given, bcs=fixed(V, left, lambda x: np.exp(3j * x[1])))
    assert reference.check(model, [3])[0] < 1e-4 and not model.solve(3).certified


def test_a_square_needs_one_conjugate(parts):
    arguments, V, *_ = parts
    uh = fem.Function(V)
    with pytest.raises(ValueError, match=r"outputs\['s'\].*inner\(uh, uh\)"):
        nlrom.AffineProblem(**arguments(1j), u=uh, outputs={"s": uh**2 * dx})


def test_an_initial_state(parts):
    arguments, V, k, _, x = parts
    mass = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx
    initial = [300, lambda x: x[0], ufl.conditional(ufl.real(x[1]) < 2, k, 0) * x[1]]
    problem = nlrom.TransientProblem(mass, **arguments(1.0), times=[0, 1], initial=initial)
    expected = 300 + V.tabulate_dof_coordinates() @ [1, 3, 0]
    np.testing.assert_allclose(problem.solve(3)[0].x.array, expected, 1e-13)
