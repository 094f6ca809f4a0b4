"""The scaling in which entries of different physical units are compared.

A change of units multiplies the rows and columns of each field by a factor. The matrix M of the
norm changes in the same way, so with the *scales* s_i = sqrt(M_ii), the entries A_ij / (s_i s_j) of
a matrix and f_i / s_i of a load are the same in all units, up to one common factor. Every test for
"zero", "symmetric", "a multiple of" or "singular" is made on these entries.
"""

import numpy as np
from dolfinx import fem

from .dofs import Dofs, FullOrderSpace
from .matrix import Matrix
from .parallel import global_sum

# Fields whose scales differ by less than about the root of this count as having the same units.
_FIELD_STEP = 16.0


def dof_scales(dofs: Dofs, norm: Matrix) -> np.ndarray:
    """A positive scale for each owned dof, from a matrix like that of the ``norm`` on all dofs.

    Only the absolute values of its entries count. Collective.
    """
    scales = np.sqrt(abs(norm.diagonal()))
    # On the Dirichlet boundary the diagonal may vanish, as it can at an inflow. A definite matrix
    # has s_i >= |M_ij| / s_j, so the free neighbours give a scale too.
    on_free = scales[dofs.free]
    inverses = np.divide(1, on_free, out=np.zeros(len(on_free)), where=on_free > 0)
    by_neighbours = abs(norm) @ dofs.embed(inverses)
    by_neighbours[dofs.free] = 0
    scales = np.maximum(scales, by_neighbours)
    labels = field_labels(dofs.space)[: dofs.space.local_size]
    return np.where(scales > 0, scales, geometric_means(dofs.space, labels, scales)[labels])


def field_scales(dofs: Dofs, scales: np.ndarray) -> np.ndarray:
    """A scale for each dof of this rank, ghosts included, that is constant on each field.

    It is a power of two near the typical one of the ``scales`` (n,) of that field's free dofs,
    over that of the first field. Unlike the scales themselves, it turns a constant into a
    constant, which multigrid and diagonal dominance rely on. Collective.
    """
    labels = field_labels(dofs.space)
    return relative_units(geometric_means(dofs.space, labels[dofs.free], scales))[labels]


def relative_units(sizes: np.ndarray) -> np.ndarray:
    """Powers of two near the ratios of positive ``sizes`` to the first. Like sizes get a one."""
    # The offset keeps ratios that are powers of two away from a tie, which rounding would decide.
    return _FIELD_STEP ** np.round(np.log(sizes / sizes[0]) / np.log(_FIELD_STEP) + 1e-3)


def field_labels(space: FullOrderSpace) -> np.ndarray:
    """The field of each row of this rank, ghosts included. Each component counts as a field."""
    labels = np.arange(len(space.zero_array())) % space.block_size
    if space.V.ufl_element().is_mixed:
        for label, component in enumerate(component_spaces(space.V)):
            labels[component.dofmap.list] = label
    return labels.repeat(space.rows_per_dof)


def component_spaces(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of ``V`` that have no further subspaces."""
    if not V.num_sub_spaces:
        return [V]
    return [component for i in range(V.num_sub_spaces) for component in component_spaces(V.sub(i))]


def geometric_means(space: FullOrderSpace, labels: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The geometric mean of the positive ``scales`` of each field, or one if it has none."""
    fields = len(component_spaces(space.V))
    labels, logarithms = labels[scales > 0], np.log(scales[scales > 0])
    counts = global_sum(space.comm, np.bincount(labels, minlength=fields))
    sums = global_sum(space.comm, np.bincount(labels, logarithms, minlength=fields))
    return np.exp(sums / np.maximum(counts, 1))
