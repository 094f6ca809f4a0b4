"""The conditions of the min-theta bound.

If every part A_p is semidefinite and every theta_p is positive, then

    alpha(mu) >= alpha(mu_0) * min over p of theta_p(mu) / theta_p(mu_0)

for the coercivity constant alpha and the centre mu_0 of the box. That is what the linear program of
`StabilityBound` gives for one constraint, if the lower end of each range is zero. So this file only
has to prove those ends.
"""

import numpy as np

from ..definiteness import semidefinite_bound
from .constraint_search import CENTRE, ConstraintSearch


def prove_conditions(search: ConstraintSearch, stop_early: bool = False) -> bool:
    """Prove as many parts semidefinite as possible, and return whether min-theta applies.

    Each success narrows a range of the ``search``, which serves the other methods too. With
    ``stop_early``, no further proof is made once the answer is known to be no. Collective.
    """
    product = search.product
    operator_size = product.scaled_row_sum(search.operator_at(CENTRE).matrix)
    relative_size = operator_size / product.scaled_row_sum(product.matrix)
    # A term with a smaller range is skew, up to quadrature.
    least_range = search.tuning.coercivity.negligible_range * relative_size
    is_significant = np.maximum(-search.lower, search.upper) > least_range
    if stop_early and (search.thetas[:, is_significant] < 0).any():
        return False
    applies = True
    for p in np.flatnonzero(is_significant).tolist():
        if _prove_semidefinite(search, p, sign=1.0):
            applies &= bool(search.thetas[:, p].min() >= 0)
        else:
            _prove_semidefinite(search, p, sign=-1.0)
            applies = False
        if stop_early and not applies:
            break
    return applies


def _prove_semidefinite(search: ConstraintSearch, p: int, sign: float) -> bool:
    """Try to prove ``sign`` times A_p semidefinite, and narrow its range if that succeeds."""
    product = search.product
    part = search.parts[p]
    factor = sign * part.scale
    bound: float | None
    if part.is_semidefinite and factor > 0:
        # Only the rounding of assembly remains, with the margin that a proof by a factor leaves.
        bound = -4 * product.diagonal_ratio(4 * product.allowance * part.signed().sizes)
    else:
        sources = [source._replace(factor=factor * source.factor) for source in part.sources]
        bound = semidefinite_bound(product, part.signed(sign), sources)
    if bound is None:
        return False
    search.narrow_range(p, sign, bound)
    return True
