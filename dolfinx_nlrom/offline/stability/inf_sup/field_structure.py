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
from ..kept_factor import Scaling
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


def has_penalised_constraint(
    product: InnerProduct, matrices: list[Matrix], thetas: np.ndarray, tuning: InfSupTuning
) -> bool:
    """Return whether a field has a diagonal, but one that its coupling to the others outweighs.

    So has the pressure of a nearly incompressible solid. The operator may then be coercive, with a
    constant that falls with that diagonal while the inf-sup constant stays. In the scaling of the
    norm, the field's mean diagonal entry is held against that of its Schur complement. For this
    stands the mean square of its rows outside its own block, over the largest other diagonal.

    ``thetas`` (m, Q) are those of the ``matrices`` at some samples, of which one has to show it.
    """
    comm = product.comm
    masks = field_masks(product, tuning)
    if masks.shape[1] < 2:
        return False
    means = masks / global_sum(comm, masks.sum(axis=0))
    scales = np.sqrt(product.matrix.diagonal())[:, None]
    by_term = np.array([matrix.diagonal() for matrix in matrices]) @ (means / scales**2)
    diagonals = abs(thetas @ global_sum(comm, by_term))

    in_other_fields = ~masks * product.dofs.normal_noise(1, _COUPLING_SEED) / scales
    images = np.array([matrix @ in_other_fields / scales for matrix in matrices])
    grams = global_sum(comm, np.einsum("pif,qif,if->fpq", images, images, means))
    squared_couplings = np.einsum("mp,fpq,mq->mf", thetas, grams, thetas)

    others = (diagonals[:, None] * (1 - np.eye(masks.shape[1]))).max(axis=2)
    is_outweighed = squared_couplings > tuning.least_penalty * diagonals * others
    return broadcast(comm, bool(diagonals.all() and is_outweighed.any()))


def with_balanced_fields(operator: AnchoredOperator, samples: np.ndarray) -> AnchoredOperator:
    """Return the operator D A D, or the ``operator`` itself if it needs no balancing.

    The couplings are judged at one anchor, for the changes over the ``samples`` (m, S), whose first
    are the candidates for that anchor. The operator keeps its factor, for the first cell.
    """
    masks = field_masks(operator.product, operator.tuning)
    if masks.shape[1] < 2 or not operator.varying_parts:
        return operator
    point, enclosure = operator.factor_anchor(samples[:CANDIDATE_COUNT], TRIAL_SEED)
    deltas = operator.formula.term_deltas(operator.anchor_thetas(point))
    largest_deltas = abs(Program.of(deltas)(samples)).max(axis=0)
    changes = [part * delta for part, delta in zip(operator.varying_parts.values(), largest_deltas)]
    weights = _balancing_weights(enclosure.inverse, changes, masks, operator.tuning)
    del changes  # These have the size of the mesh, as have the scaled matrices below.
    if weights.min() >= operator.tuning.balanced_weight:
        return operator
    diagonal = masks @ weights
    earlier = operator.scaling or Scaling(np.ones(len(masks)), np.ones(len(masks)))
    return replace(
        operator,
        varying_parts={
            q: part.diagonally_scaled(diagonal) for q, part in operator.varying_parts.items()
        },
        scaling=earlier._replace(weights=earlier.weights * diagonal),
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
