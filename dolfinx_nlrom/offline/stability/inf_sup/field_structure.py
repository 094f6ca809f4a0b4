"""The fields of a coupled problem, and weights that balance them.

A change of the operator may move one field much more through another than the other way round. Its
numerical range is then wider than it need be, and a proof needs more anchors. Osborne's balancing
evens that out, with a diagonal D <= 1 that is constant on each field. The singular values of D A D
are no larger than those of A, so a bound for the balanced operator holds for the problem itself.

All functions are collective. n is the number of this rank's free dofs.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from ....parameters.expressions import Program
from ...discrete.matrix import Matrix
from ...discrete.parallel import broadcast, global_any, global_max, global_sum
from ...solvers.inner_product import InnerProduct
from ...solvers.inverse import MeasuredInverse
from ..tuning import InfSupTuning
from .anchored_operator import CANDIDATE_COUNT, TRIAL_SEED, AnchoredOperator

# The seed of the vector from which the couplings of the fields are estimated.
_COUPLING_SEED = 450


def field_masks(product: InnerProduct, tuning: InfSupTuning) -> np.ndarray:
    """Return which free dofs each field has, shape (n, fields).

    There is only one field unless the inner product separates them. Only then is a sign for each
    field an isometry.
    """
    comm = product.comm
    labels = product.dofs.space.part_labels()[product.dofs.free]
    masks = labels[:, None] == np.arange(1 + global_max(comm, labels))
    masks = masks[:, global_sum(comm, masks.sum(axis=0)) > 0]
    are_coupled = global_any(comm, (abs(product.matrix) @ masks.astype(float))[~masks] > 0)
    if are_coupled or masks.shape[1] > tuning.max_fields:
        return masks.any(axis=1, keepdims=True)
    return masks


def with_balanced_fields(operator: AnchoredOperator, samples: np.ndarray) -> AnchoredOperator:
    """Return the operator D A D, or the ``operator`` itself if it needs no balancing.

    The couplings are judged at one anchor, for the changes over the ``samples`` (m, S), whose first
    are the candidates for that anchor.
    """
    masks = field_masks(operator.product, operator.tuning)
    if masks.shape[1] < 2 or not operator.varying_parts:
        return operator
    point, enclosure = operator.factor_anchor(samples[:CANDIDATE_COUNT], TRIAL_SEED)
    deltas = operator.formula.term_deltas(operator.anchor_thetas(point))
    largest_deltas = abs(Program.of(deltas)(samples)).max(axis=0)
    changes = [part * delta for part, delta in zip(operator.varying_parts.values(), largest_deltas)]
    weights = _balancing_weights(enclosure.inverse, changes, masks, operator.tuning)
    enclosure.inverse.release()
    del changes  # These have the size of the mesh, as have the scaled matrices below.
    if weights.min() >= operator.tuning.balanced_weight:
        return operator
    diagonal = masks @ weights
    return replace(
        operator,
        matrices=[matrix.diagonally_scaled(diagonal) for matrix in operator.matrices],
        varying_parts={
            q: part.diagonally_scaled(diagonal) for q, part in operator.varying_parts.items()
        },
        is_balanced=True,
    )


def _balancing_weights(
    inverse: MeasuredInverse, changes: Sequence[Matrix], masks: np.ndarray, tuning: InfSupTuning
) -> np.ndarray:
    """Return a power of two for each field that balances B^-1 ``changes``. The largest is one."""
    couplings = np.zeros((masks.shape[1], masks.shape[1]))
    for change in changes:
        couplings += _block_norms(inverse, change, masks, tuning.balance_steps)
    # No weights change the geometric mean of two opposite couplings.
    invariant = np.sqrt(couplings * couplings.T).max()
    couplings += max(tuning.least_coupling, tuning.least_coupling_share * invariant)
    np.fill_diagonal(couplings, 0)
    _, (weights, _) = scipy.linalg.matrix_balance(couplings, permute=False, separate=True)
    return broadcast(inverse.product.comm, weights / weights.max())


def _block_norms(
    inverse: MeasuredInverse, change: Matrix, masks: np.ndarray, steps: int
) -> np.ndarray:
    """Estimate the norms of the blocks of B^-1 ``change`` by some ``steps`` of power iteration.

    Entry (i, j) of the result says how far field j moves field i.
    """
    product = inverse.product
    norms = np.zeros((masks.shape[1], masks.shape[1]))
    by_field = masks * product.noise(1, _COUPLING_SEED)
    for _ in range(steps):
        units = by_field / (product.norms(by_field) + 1e-300)
        responses = inverse.solve(change @ units).vectors
        sizes = np.array([product.norms(responses * mask[:, None]) for mask in masks.T])
        norms = np.maximum(norms, sizes)
        by_field = masks * (responses / (sizes.max(axis=0) + 1e-300)).sum(axis=1, keepdims=True)
    return norms
