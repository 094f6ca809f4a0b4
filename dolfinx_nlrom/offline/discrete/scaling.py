"""The scaling in which entries of different physical units are compared.

A change of units multiplies the rows and columns of each field by a factor. The matrix M of the
norm changes in the same way, so with the *scales* s_i = sqrt(M_ii), the entries A_ij / (s_i s_j) of
a matrix and f_i / s_i of a load are the same in all units, up to one common factor. Every test for
"zero", "symmetric", "a multiple of" or "singular" is made on these entries.

Here a *field* is one of the `subspaces.component_spaces`, since each may have units of its own.
"""

import numpy as np

from .dofs import Dofs
from .full_order_space import FullOrderSpace
from .matrix import Matrix
from .parallel import global_sum

# The units of fields are rounded to powers of this number. So fields whose scales differ by less
# than about its root count as having the same units.
_UNIT_BASE = 16.0
# This keeps ratios that are powers of two away from a tie, which rounding errors would decide.
_TIE_BREAK = 1e-3


def dof_scales(dofs: Dofs, norm: Matrix) -> np.ndarray:
    """Return a positive scale s_i for each owned row. Collective.

    Args:
        dofs: The free and the constrained dofs.
        norm: A matrix on all dofs that is like M. Only the absolute values of its entries count.
    """
    scales = np.sqrt(abs(norm.diagonal()))

    # On the Dirichlet boundary the diagonal may vanish, as it can at an inflow. A definite matrix
    # has s_i >= |M_ij| / s_j, so the free neighbours give a scale too.
    free_scales = scales[dofs.free]
    inverses = np.divide(1, free_scales, out=np.zeros(len(free_scales)), where=free_scales > 0)
    from_neighbours = norm.absolute_product(dofs.embed(inverses))
    from_neighbours[dofs.free] = 0
    scales = np.maximum(scales, from_neighbours)

    # A row that still has no scale gets the typical one of its field.
    labels = dofs.space.component_labels()[: dofs.space.local_size]
    typical = geometric_means(dofs.space, labels, scales)
    return np.where(scales > 0, scales, typical[labels])


def field_scales(dofs: Dofs, scales: np.ndarray) -> np.ndarray:
    """Return a scale that is constant on each field, for the owned rows and ghosts. Collective.

    It is a power of two near the typical one of the ``scales`` of that field's free rows, over
    that of the first field. Unlike the scales themselves, it turns a constant into a constant,
    which multigrid and diagonal dominance rely on.
    """
    labels = dofs.space.component_labels()
    typical = geometric_means(dofs.space, labels[dofs.free], scales)
    return relative_units(typical)[labels]


def relative_units(sizes: np.ndarray) -> np.ndarray:
    """Return powers of two near the ratios of the positive ``sizes`` to the first of them.

    Example:
        Sizes that are alike get the same unit.

        >>> relative_units(np.array([3.0, 5.0, 900.0])).tolist()
        [1.0, 1.0, 256.0]
    """
    exponents = np.log(sizes / sizes[0]) / np.log(_UNIT_BASE)
    return _UNIT_BASE ** np.round(exponents + _TIE_BREAK)


def geometric_means(space: FullOrderSpace, labels: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return for each field the geometric mean of its positive ``scales``, or one. Collective.

    ``labels`` gives the field of each of the ``scales``.
    """
    field_count = len(space.component_widths)
    is_positive = scales > 0
    labels = labels[is_positive]
    logarithms = np.log(scales[is_positive])
    counts = global_sum(space.comm, np.bincount(labels, minlength=field_count))
    sums = global_sum(space.comm, np.bincount(labels, logarithms, minlength=field_count))
    return np.exp(sums / np.maximum(counts, 1))
