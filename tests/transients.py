"""Transient problems, as arguments of TransientProblem."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom
from common import block_measure, condition, everywhere
from problems import left, square, vortices


def field(V, values):
    function = fem.Function(V)
    function.interpolate(lambda x: values(x) + 0 * x[0])
    return function


def thermal_block(cells=100, steps=100, end=1.0):
    """The 2 x 2 block, with its source as an input."""
    msh, V, u, v = square(cells)
    k, blocks = [nlrom.Parameter(msh, f"k{i}", 0.1, 1) for i in range(4)], block_measure(msh, 2)
    power = nlrom.Input(msh, "power")
    return dict(
        m=u * v * dx,
        a=[(k[i], inner(grad(u), grad(v)) * blocks(i)) for i in range(4)],
        L=power * v * dx,
        bcs=[condition(V, 0, everywhere)],
        parameters=k,
        inputs=[power],
        times=np.linspace(0, end, steps + 1),
    )


def advection(cells=100, steps=100):
    """The paper's vortices, with their source as an input."""
    arguments = vortices(cells)
    v, u = arguments["inner_product"].arguments()
    power = nlrom.Input(u.ufl_function_space().mesh, "power")
    return arguments | dict(
        m=u * v * dx,
        L=[(power, arguments["L"][0][1])],
        inputs=[power],
        times=np.linspace(0, 10, steps + 1),
    )


def rich(cells=6, steps=12, **changes):
    """Unsymmetric, with parameters everywhere, two inputs, an initial field that does not have the
    Dirichlet data, and each kind of output."""
    msh, V, u, v = square(cells)
    k, c = nlrom.Parameter(msh, "k", 0.2, 2), nlrom.Parameter(msh, "c", 0.5, 3)
    power, wall = nlrom.Input(msh, "power"), nlrom.Input(msh, "wall")
    x = ufl.SpatialCoordinate(msh)
    arguments = dict(
        m=(1 + c * x[0]) * u * v * dx,
        a=(k * inner(grad(u), grad(v)) + u.dx(0) * v) * dx,
        L=(k + c * power * x[1]) * v * dx,
        bcs=[(k * wall + 1, condition(V, 1, left)), (c, condition(V, 2, lambda x: x[1] > 0.999))],
        parameters=[k, c],
        inputs=[power, wall],
        times=np.linspace(1, 2, steps + 1),
        initial=[(c, field(V, lambda x: x[0] * x[1])), field(V, lambda x: 1)],
        outputs={
            "mean": (ufl.sin(k), v * dx),
            "misfit": [c * u * v * dx, -2 * v * dx, k * x[0] * dx],
            "sensors": nlrom.point_value(c * v, [(0.3, 0.4), (0.02, 0.7)]),
        },
    )
    return arguments | changes


def body(cells=8, offset=0.0, least=None, **changes):
    """No Dirichlet data: insulated, or cooled towards ``offset`` with h from ``least`` to one."""
    msh, V, u, v = square(cells)
    k, power = nlrom.Parameter(msh, "k", 0.1, 1), nlrom.Input(msh, "power")
    x = ufl.SpatialCoordinate(msh)
    arguments = dict(
        m=u * v * dx,
        a=ufl.conditional(x[0] < 0.5, k, 1.0) * inner(grad(u), grad(v)) * dx,
        L=power * x[0] * v * dx,
        parameters=[k],
        inputs=[power],
        times=np.linspace(0, 2, 21),
        initial=field(V, lambda x: offset + x[1] ** 2),
        outputs={"mean": v * dx},
    )
    if least is not None:
        arguments["parameters"].append(h := nlrom.Parameter(msh, "h", least, 1))
        arguments["a"] += h * u * v * ds
        arguments["L"] += h * fem.Constant(msh, float(offset)) * v * ds
    return arguments | changes


def channel(cells=14):
    """A signal at the inflow, on which the default inner product is negative."""
    msh, V, u, v = square(cells)
    k, inlet = nlrom.Parameter(msh, "k", 0.01, 0.2), nlrom.Input(msh, "inlet")
    y, profile = ufl.SpatialCoordinate(msh)[1], field(V, lambda x: 4 * x[1] * (1 - x[1]))
    return dict(
        m=u * v * dx,
        a=(k * inner(grad(u), grad(v)) + 4 * y * (1 - y) * u.dx(0) * v) * dx,
        L=[],
        bcs=[(inlet, fem.dirichletbc(profile, fem.locate_dofs_geometrical(V, left)))],
        parameters=[k],
        inputs=[inlet],
        times=np.linspace(0, 10, 21),
    )
