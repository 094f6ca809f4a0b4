"""Small problems, as arguments of AffineProblem."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import dolfinx_nlrom as nlrom
from advection_diffusion import definition as vortices
from common import condition, everywhere

__all__ = ["left", "reaction", "rich", "square", "vortices"]


def left(x):
    return np.isclose(x[0], 0)


def square(cells=8, element=("Lagrange", 1), comm=MPI.COMM_WORLD):
    """A mesh of the unit square, a space on it, and its trial and test functions."""
    msh = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(msh, element)
    return msh, V, ufl.TrialFunction(V), ufl.TestFunction(V)


def reaction(cells=8, **changes):
    """-k lap u + u = 1 with u = 0 around the square."""
    msh, V, u, v = square(cells)
    k = nlrom.Parameter(msh, "k", 0.01, 1)
    stiffness = inner(grad(u), grad(v)) * dx
    arguments = dict(
        a=[(k, stiffness), u * v * dx],
        L=[v * dx],
        bcs=[condition(V, 0, everywhere)],
        parameters=[k],
        inner_product=stiffness,
    )
    return arguments | changes


def rich(cells=10, comm=MPI.COMM_WORLD):
    """Unsymmetric, with parametric load, Dirichlet data and output, and no coercivity given."""
    msh, V, u, v = square(cells, comm=comm)
    k, t = nlrom.Parameter(msh, "k", 0.2, 2), nlrom.Parameter(msh, "t", -1, 1)
    x = ufl.SpatialCoordinate(msh)
    return dict(
        a=[(k, inner(grad(u), grad(v)) * dx), dot(ufl.as_vector([1, 0]), grad(u)) * v * dx],
        L=[(1 + k / 2, v * dx)],
        bcs=[(t, condition(V, 1, left)), condition(V, 0, lambda x: np.isclose(x[1], 1))],
        parameters=[k, t],
        outputs={"mean": v * dx, "moment": [(ufl.sin(k), x[0] * v * ufl.ds), (t, v * dx)]},
    )
