"""What the demo scripts share: their command line, printing on rank 0, and mesh helpers."""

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


def random_values(model, count, seed=1):
    """Uniform parameter values, shape (count, S)."""
    lower, upper = np.transpose(list(model.parameters.values()))
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))


def block_measure(msh, blocks):
    """``dx`` for the unit square in blocks x blocks, numbered by rows from the bottom left."""
    cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
    column, row = (mesh.compute_midpoints(msh, 2, cells)[:, :2] * blocks).astype(np.int32).T
    return ufl.Measure(
        "dx", msh, subdomain_data=mesh.meshtags(msh, 2, cells, row * blocks + column)
    )


def boundary_measure(msh, *markers):
    """``ds`` in which tag i is the boundary where ``markers[i]`` holds."""
    dim = msh.topology.dim - 1
    parts = [mesh.locate_entities_boundary(msh, dim, marker) for marker in markers]
    facets = np.concatenate(parts)
    tags = np.repeat(np.arange(len(parts), dtype=np.int32), [len(part) for part in parts])
    order = np.argsort(facets)
    return ufl.Measure(
        "ds", msh, subdomain_data=mesh.meshtags(msh, dim, facets[order], tags[order])
    )


def condition(V, value, marker):
    """The Dirichlet condition ``value`` on the boundary where ``marker`` holds."""
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, marker)
    return fem.dirichletbc(np.asarray(value, float), fem.locate_dofs_topological(V, dim, facets), V)


def everywhere(x):
    return np.full(x.shape[1], True)


def strain(u):
    return ufl.sym(ufl.grad(u))


def elasticity(u, v, poisson):
    """The isotropic energy density for a unit Young's modulus, in 3-D or in plane strain."""
    volumetric = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
    return (ufl.inner(strain(u), strain(v)) + volumetric) / (1 + poisson)


@contextmanager
def gmsh_session():
    import gmsh

    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield gmsh
    finally:
        gmsh.finalize()
