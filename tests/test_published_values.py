"""The NAFEMS benchmarks T3 and T4, against their published values and against DOLFINx alone."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
from common import boundary_measure
from reference import Reference
from time_loop import TimeLoop


def dof_at(V, point):
    """Weights of the owned dofs that pick the one at ``point``."""
    coordinates = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : len(point)]
    return 1.0 * np.isclose(coordinates, point).all(axis=1)


def test_nafems_t4_a_plate_with_convection():
    """0.6 m by 1 m, with 100 degrees at the bottom, the left insulated and a film elsewhere."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.6, 1)], [24, 40])
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    k, h = nlrom.Parameter(msh, "k", 20, 100), nlrom.Parameter(msh, "h", 100, 1000)
    wall = nlrom.Parameter(msh, "wall", 50, 200)
    ds = boundary_measure(msh, lambda x: np.isclose(x[0], 0.6), lambda x: np.isclose(x[1], 1))
    bottom = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    a = k * inner(grad(u), grad(v)) * dx + h * u * v * ds((0, 1))
    arguments = dict(a=a, L=[], parameters=[k, h, wall])
    problem = nlrom.AffineProblem(
        **arguments,
        bcs=[nlrom.dirichletbc(wall, bottom, V)],
        u=uh,
        outputs={"E": nlrom.point_value(uh, (0.6, 0.2))},
    )
    solution = nlrom.reduce(problem).solve([52, 750, 100])
    value, bound = solution.outputs["E"], solution.output_bounds["E"]
    assert solution.certified and bound < 0.005
    assert value == pytest.approx(18.3, abs=0.05)

    exact = Reference(**arguments, bcs=[fem.dirichletbc(100.0, bottom, V)]).solve([52, 750, 100])
    weights = dof_at(V, (0.6, 0.2))
    assert abs(value - msh.comm.allreduce(weights @ exact[: len(weights)])) <= bound


def test_nafems_t3_a_bar_with_a_varying_end():
    """0.1 m of steel, with one end at 0 degrees and the other at 100 sin(pi t / 40)."""
    msh = mesh.create_interval(MPI.COMM_WORLD, 20, [0, 0.1])
    V = fem.functionspace(msh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k, end = nlrom.Parameter(msh, "k", 20, 60), nlrom.Input(msh, "end")
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.05), 0.05))
    hot, cold = (
        fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0.1, 0)
    )
    times = np.linspace(0, 32, 129)
    arguments = dict(m=440.5 * 7200 * u * v * dx, a=k * inner(grad(u), grad(v)) * dx, L=[])
    arguments |= dict(parameters=[k], inputs=[end], times=times, scheme="crank_nicolson")
    problem = nlrom.TransientProblem(
        **arguments,
        bcs=[nlrom.dirichletbc(end * x[0] / 0.1, ends, V)],
        initial=0,
        outputs={"probe": nlrom.point_value(v, [0.08])},
    )
    signal = {"end": 100 * np.sin(np.pi * times / 40)}
    solution = nlrom.reduce(problem, 1e-6).solve(35, signal)
    values, bounds = solution.outputs["probe"], solution.output_bounds["probe"]
    assert solution.certified and bounds[-1] < 0.005
    assert values[-1] == pytest.approx(36.6, abs=0.05)

    loop = TimeLoop(**arguments, bcs=[fem.dirichletbc(end, hot, V), fem.dirichletbc(0.0, cold, V)])
    exact = loop.trajectory([35], signal) @ loop.gather(dof_at(V, [0.08]))
    assert (abs(values - exact) <= bounds).all()
