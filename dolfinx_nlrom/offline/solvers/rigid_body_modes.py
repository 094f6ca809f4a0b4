"""The translations and rotations of a displacement, which multigrid needs for elasticity.

They have no strain energy, so smoothing does not damp them, and the coarse grids must hold them.
"""

import itertools

from mpi4py import MPI

import numpy as np

from ..discrete.dofs import Dofs
from ..discrete.parallel import global_sum

# Modes of unit length are dependent along an eigenvector of their Gram matrix with a lesser value.
_DEPENDENT = 1e-10


def rigid_body_modes(dofs: Dofs, field_scales: np.ndarray) -> np.ndarray:
    """Return the rigid-body modes as columns that are orthonormal in the Euclidean product.

    There is a row for each dof that this rank owns, free or not. There is no column unless the
    space is that of a displacement: a nodal element with one component for each direction. The
    modes are multiplied by the ``field_scales`` of the owned rows, as the unknowns of the solver
    are. Collective.
    """
    space = dofs.space
    dim = space.V.mesh.geometry.dim
    dof_count = space.local_size // space.rows_per_dof
    is_displacement = 1 < dim == space.block_size and space.V.element.interpolation_ident
    if not is_displacement:
        return np.empty((dof_count, 0))

    x = space.V.tabulate_dof_coordinates()[: dof_count // dim, :dim]
    centroid = global_sum(space.comm, x.sum(axis=0)) * dim * space.rows_per_dof / space.starts[-1]
    x = x - centroid
    planes = list(itertools.combinations(range(dim), 2))
    mode_count = dim + len(planes)
    modes = np.zeros((len(x), dim, mode_count))  # By node, component and mode.
    modes[:, :, :dim] = np.eye(dim)
    for mode, (i, j) in enumerate(planes, start=dim):
        modes[:, i, mode] = -x[:, j]
        modes[:, j, mode] = x[:, i]
    scaled = modes.reshape(dof_count, mode_count) * field_scales[:: space.rows_per_dof, None]
    return _euclidean_basis(space.comm, scaled)


def _euclidean_basis(comm: MPI.Comm, columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of the span of a few distributed ``columns``. Collective."""
    gram = global_sum(comm, columns.T @ columns)
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    is_kept = values > _DEPENDENT
    return columns / lengths @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
