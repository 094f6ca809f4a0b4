"""Rewrites a saddle point so that a theta may become small, or zero, at no loss to the bound.

The contrast formula divides by the ratio of each theta to the anchor's. But a small drag does no
harm, since the viscous term holds some of its energy by Poincare's inequality. For any number g,

    theta_p A_p + theta_q A_q = theta_p (A_p - g A_q) + (theta_q + g theta_p) A_q.

Here g is chosen so that A_p - g A_q is likely to stay semidefinite, and the theta of A_q then has a
floor. The identity holds whatever g is. The new terms are proved semidefinite in place of the old
ones, so no further factor is needed, and a wrong g can only make that proof fail.

All functions are collective. Q is the number of terms, and m that of the samples.
"""

from typing import NamedTuple

import numpy as np

from ....parameters.expressions import Expression, number, times
from ...discrete.matrix import Matrix
from ...discrete.parallel import broadcast, global_any, global_sum
from ...solvers.inner_product import InnerProduct
from ..tuning import InfSupTuning

# The seed of the vector from which the power iteration starts.
_SEED = 470


class OperatorTerms(NamedTuple):
    """Terms whose sum is the operator.

    Attributes:
        thetas: The theta of each.
        table: Their values at the samples, shape (m, Q).
        matrices: The matrix of each.
        roundings: How far rewriting may have moved each matrix, in the norm, shape (Q,).
    """

    thetas: list[Expression]
    table: np.ndarray
    matrices: list[Matrix]
    roundings: np.ndarray


class _Share(NamedTuple):
    """The ``amount`` g of the term q = ``receiver`` that the term p = ``donor`` may hold."""

    receiver: int
    donor: int
    amount: float


def with_shared_terms(
    product: InnerProduct, terms: OperatorTerms, tuning: InfSupTuning
) -> OperatorTerms | None:
    """Return the same operator in terms whose thetas have narrower ranges, or None."""
    shares = _find_shares(product, terms, tuning)
    if not shares:
        return None
    thetas, matrices = list(terms.thetas), list(terms.matrices)
    table, roundings = terms.table.copy(), terms.roundings.copy()
    donors = [share.donor for share in shares]
    for q, p, amount in shares:
        g = amount / donors.count(p)
        # The difference may cancel, so its own entries do not show the rounding of the two.
        roundings[p] += product.singular_value_rounding(matrices[p])
        roundings[p] += abs(g) * product.singular_value_rounding(matrices[q])
        matrices[p] = matrices[p] - matrices[q] * g
        thetas[q] = ("add", thetas[q], times(number(g), thetas[p]))
        table[:, q] += g * table[:, p]
    return OperatorTerms(thetas, table, matrices, roundings)


def _find_shares(product: InnerProduct, terms: OperatorTerms, tuning: InfSupTuning) -> list[_Share]:
    """Seek a donor for each symmetric term, from the widest range. No term gets both roles."""
    spans = _spans(terms.table)
    shares: list[_Share] = []
    for q in broadcast(product.comm, np.argsort(-spans, kind="stable").tolist()):
        is_donor = any(share.donor == q for share in shares)
        is_wide = broadcast(product.comm, spans[q] > tuning.least_gain_of_sharing)
        if is_donor or not (is_wide and terms.matrices[q].is_symmetric):
            continue
        taken = {q, *(share.receiver for share in shares)}
        donors = [
            p
            for p, matrix in enumerate(terms.matrices)
            if p not in taken and _covers(matrix, terms.matrices[q])
        ]
        share = _best_share(product, terms, q, donors, tuning) if donors else None
        if share is not None:
            shares.append(share)
    return shares


def _best_share(
    product: InnerProduct, terms: OperatorTerms, q: int, donors: list[int], tuning: InfSupTuning
) -> _Share | None:
    """Return the share that narrows the range of theta_q most, or None if none does so enough.

    Each of the ``donors`` is held against A_q at the vector on which A_q is largest in the norm.
    """
    x = product.noise(1, _SEED)
    for _ in range(tuning.sharing_steps):
        x = product.solver.solve(terms.matrices[q] @ x)
        x /= product.norms(x)[0] or 1.0
    products = [np.sum(x * (terms.matrices[p] @ x)) for p in (q, *donors)]
    energies = global_sum(product.comm, products)
    theta = terms.table[:, [q]]
    with np.errstate(all="ignore"):
        amounts = tuning.shared_fraction * energies[1:] / energies[0]
        floors = amounts * terms.table[:, donors]
        spans = np.where((floors * theta >= 0).all(axis=0), _spans(theta + floors), np.inf)
    best = int(spans.argmin())
    is_gain = tuning.least_gain_of_sharing * spans[best] < _spans(theta)[0]
    share = _Share(q, donors[best], float(amounts[best])) if is_gain else None
    return broadcast(product.comm, share)


def _covers(donor: Matrix, receiver: Matrix) -> bool:
    """Return whether the ``receiver`` has a diagonal, and the ``donor`` has one wherever it has."""
    is_touched = receiver.diagonal() != 0
    is_uncovered = global_any(donor.comm, is_touched & (donor.diagonal() == 0))
    return not is_uncovered and global_any(donor.comm, is_touched)


def _spans(table: np.ndarray) -> np.ndarray:
    """Return max |theta| / min |theta| for each column. It is infinite if theta reaches zero."""
    with np.errstate(all="ignore"):
        spans = abs(table).max(axis=0) / abs(table).min(axis=0)
    return np.where(np.isnan(spans), np.inf, spans)
