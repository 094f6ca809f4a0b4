"""Problems that are not coercive, for either build, and their check."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, grad, inner

import dolfinx_nlrom as nlrom
from common import random_values
from problems import square
from reference import Reference


def held(V, part=None, where=lambda x: np.full(x.shape[1], True)):
    """Zero data for ``V``, or for that ``part`` of it."""
    facets = mesh.locate_entities_boundary(V.mesh, 1, where)
    if part is None:
        return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))
    Q, _ = V.sub(part).collapse()
    dofs = fem.locate_dofs_topological((V.sub(part), Q), 1, facets)
    return fem.dirichletbc(fem.Function(Q), dofs, V.sub(part))


def mixed(cells, *elements):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    parts = [basix.ufl.element(e[0], "triangle", e[1], shape=e[2:] or None) for e in elements]
    W = fem.functionspace(msh, basix.ufl.mixed_element(parts))
    return msh, W, ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)


def membrane(lower=4.8, upper=6.7, cells=10):
    """The resonances are near k = 4.44 and 7.02."""
    msh, V, u, v = square(cells)
    k, x = nlrom.Parameter(msh, "k", lower, upper), ufl.SpatialCoordinate(msh)
    return dict(
        a=[inner(grad(u), grad(v)) * dx, (-(k**2), inner(u, v) * dx)],
        L=inner(ufl.exp(2 * x[0] + x[1]), v) * dx,
        bcs=[held(V)],
        parameters=[k],
        inner_product=inner(grad(u), grad(v)) * dx,
        outputs={"mean": inner(1, v) * dx},
    )


def darcy(cells=6):
    """Raviart-Thomas fluxes through four blocks of their own permeabilities."""
    msh, W, (u, p), (v, q), x = mixed(cells, ("RT", 1), ("DG", 0))
    ks = [nlrom.Parameter(msh, f"k{i}", 0.1, 10) for i in range(4)]
    rows = [ufl.conditional(x[0] < 0.5, *pair) for pair in (ks[:2], ks[2:])]
    return dict(
        a=(inner(u, v) / ufl.conditional(x[1] < 0.5, *rows) - inner(p, div(v)) + inner(div(u), q))
        * dx,
        L=inner(1 + x[0], q) * dx,
        bcs=[held(W, 0, lambda x: np.isclose(x[1], 0))],
        parameters=ks,
        inner_product=(inner(u, v) + inner(div(u), div(v)) + inner(p, q)) * dx,
    )


def control(cells=6):
    """The state y, control u and adjoint p that minimise |y - target|^2 + alpha |u|^2."""
    msh, W, (y, u, p), (z, v, q), x = mixed(cells, *[("Lagrange", 1)] * 3)
    alpha, k = nlrom.Parameter(msh, "alpha", 1e-3, 1), nlrom.Parameter(msh, "k", 0.5, 2)
    kappa = ufl.conditional(x[0] < 0.5, k, 1)
    state = kappa * inner(grad(y), grad(q)) - inner(u, q)
    adjoint = kappa * inner(grad(p), grad(z)) + inner(y, z)
    return dict(
        a=(state + adjoint + alpha * inner(u, v) - inner(p, v)) * dx,
        L=inner(x[0] * ufl.sin(4 * x[1]), z) * dx,
        bcs=[held(W, 0), held(W, 2)],
        parameters=[alpha, k],
        inner_product=(inner(grad(y), grad(z)) + inner(u, v) + inner(grad(p), grad(q))) * dx,
    )


def cavity(cells=4, pinned=False, viscosities=(0.1, 1)):
    """Enclosed Stokes flow, whose pressure is free unless it is ``pinned``."""
    msh, W, (u, p), (v, q), x = mixed(cells, ("Lagrange", 2, 2), ("Lagrange", 1))
    nu, bcs = nlrom.Parameter(msh, "nu", *viscosities), [held(W, 0)]
    if pinned:
        Q, _ = W.sub(1).collapse()
        corner = fem.locate_dofs_geometrical(
            (W.sub(1), Q), lambda x: np.isclose(x.T, 0).all(axis=1)
        )
        bcs.append(fem.dirichletbc(fem.Function(Q), corner, W.sub(1)))
    return dict(
        a=((nu + x[0]) * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx,
        L=inner(x[1] ** 2, v[0]) * dx,
        bcs=bcs,
        parameters=[nu],
        inner_product=(inner(grad(u), grad(v)) + inner(p, q)) * dx,
    )


def assert_certified(arguments, rtol=1e-4, dense=True, **choices):
    """Reduce a problem that is not coercive, and hold all its bounds against the truth."""
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), rtol, **choices)
    reference, values = Reference(**arguments), random_values(model, 2000)
    values[:2] = np.transpose(list(model.parameters.values()))
    solution = model.solve(values)
    assert solution.certified.all() and solution.relative_error_bound.max() <= rtol
    for row, bound in zip(values[: 4 * dense], model._blocks.stability(values[:4])):
        assert 0 < bound <= reference.singular_value(row)
    return model, reference.check(model, values[:8])[1]
