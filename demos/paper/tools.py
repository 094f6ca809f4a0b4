"""What the paper's studies share: their command line, printing on rank 0, and small helpers."""

import argparse
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh


def options(description, **defaults):
    """Parse ``--output`` and one option for each keyword. Returns keywords for a demo's main."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    for name, value in {"output": Path("output"), **defaults}.items():
        flag = "--" + name.replace("_", "-")
        parser.add_argument(flag, type=type(value), default=value, help="default: %(default)s")
    return vars(parser.parse_args())


def say(*things):
    if MPI.COMM_WORLD.rank == 0:
        print(*things, sep="\n", flush=True)


def table(header, rows):
    """Print rows of a label and numbers."""
    say("".join(f"{name:>12}" for name in header))
    for label, *numbers in rows:
        say(f"{label:>12}" + "".join(f"{number:12.3e}" for number in numbers))


def condition(V, value, marker):
    """The Dirichlet condition ``value`` on the boundary where ``marker`` holds."""
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, marker)
    return fem.dirichletbc(np.asarray(value, float), fem.locate_dofs_topological(V, dim, facets), V)


def strain(u):
    return ufl.sym(ufl.grad(u))


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()
