"""Factors for the equations of a coupled problem that make its couplings mutual.

Signs can make a constraint skew only if it enters both equations with the same size. It does not
if one of them is multiplied through, as the balance of mass is by a density. Positive factors J
undo that. They are no isometry, so they come with the weights D of a `Scaling`.

The factors only choose what is tried. F is the number of fields.
"""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from ...discrete.matrix import Matrix
from ...discrete.parallel import broadcast, global_sum
from ...solvers.inner_product import InnerProduct
from ..kept_factor import Scaling

# Factors that differ from one another by less than this share are rounding.
_SAME_FACTOR = 1e-12
# The common multiple of the factors is chosen among so many.
_TRIAL_COUNT = 33


def mutual_scaling(product: InnerProduct, masks: np.ndarray, operator: Matrix) -> Scaling | None:
    """Return a scaling in which opposite blocks of the ``operator`` have the same size.

    It is None if they have already. ``masks`` (n, F) says which dofs each field has. Collective.
    """
    scaled_masks = masks / np.sqrt(product.matrix.diagonal())[:, None]
    row_sums = abs(operator) @ scaled_masks
    by_block = [[np.sum(mask * sums) for sums in row_sums.T] for mask in scaled_masks.T]
    sums = global_sum(product.comm, np.array(by_block))
    factors = broadcast(product.comm, _mutual_factors(sums))
    if np.ptp(np.log(factors)) < _SAME_FACTOR:
        return None
    counts = global_sum(product.comm, masks.sum(axis=0))
    sizes = sums / np.sqrt(np.outer(counts, counts))
    factors = broadcast(product.comm, _best_multiple(factors, sizes))
    return Scaling(masks @ factors, masks @ _largest_weights(factors))


def _mutual_factors(sums: np.ndarray) -> np.ndarray:
    """Return j (F,) with j_f sums_fg = j_g sums_gf, along a tree of couplings from the first field.

    Example:
        >>> _mutual_factors(np.array([[5.0, 2.0], [8.0, 0.0]])).tolist()
        [1.0, 0.25]
    """
    order, parents = breadth_first_order((sums > 0) & (sums.T > 0), 0)
    factors = np.ones(len(sums))
    for field, parent in zip(order[1:], parents[order[1:]]):
        factors[field] = factors[parent] * sums[parent, field] / sums[field, parent]
    return factors


def _largest_weights(factors: np.ndarray) -> np.ndarray:
    """Return the largest D with D <= 1 and J D <= 1."""
    return 1 / np.maximum(factors, 1)


def _best_multiple(factors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the multiple of the ``factors`` (F,) that is likely to weaken the bound least.

    A small multiple shrinks rows of the operator, and a large one columns. Each is judged by the
    least singular value of a model (F, F), which has the ``sizes`` of the blocks as its entries
    and is skew off its diagonal.
    """
    model = np.triu(sizes) - np.tril(sizes, -1)

    def least_singular_value(trial: np.ndarray) -> float:
        weights = _largest_weights(trial)
        scaled = (trial * weights)[:, None] * model * weights
        return float(1 / np.linalg.norm(np.linalg.pinv(scaled, rtol=0), 2))

    trials = np.geomspace(factors / factors.max(), factors / factors.min(), _TRIAL_COUNT)
    return trials[np.log([least_singular_value(trial) for trial in trials]).round(6).argmax()]
