"""Helpers for writing problems in tests and benchmarks."""

import numpy as np
import ufl
from dolfinx import mesh

from tools import condition, strain

__all__ = [
    "block_measure",
    "boundary_measure",
    "condition",
    "elasticity",
    "everywhere",
    "random_values",
    "strain",
]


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


def everywhere(x):
    return np.full(x.shape[1], True)


def elasticity(u, v, poisson):
    """The isotropic energy density for a unit Young's modulus, in 3-D or in plane strain."""
    volumetric = poisson / (1 - 2 * poisson) * ufl.div(u) * ufl.div(v)
    return (ufl.inner(strain(u), strain(v)) + volumetric) / (1 + poisson)
