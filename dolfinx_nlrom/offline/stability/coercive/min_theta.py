"""The conditions of the min-theta bound.

If every part A_p is semidefinite and every theta_p is positive, then

    alpha(mu) >= alpha(mu_0) * min over p of theta_p(mu) / theta_p(mu_0)

for the coercivity constant alpha and the centre mu_0 of the box. That is what the linear program of
`StabilityBound` gives for one constraint, if the lower end of each range is zero. So this file only
has to prove those ends.
"""

import numpy as np

from ..definiteness import semidefinite_bound
from .constraint_search import ConstraintSearch


def keeps_signs(search: ConstraintSearch) -> bool:
    """Return whether no theta of a significant part is negative at a sample."""
    return bool((search.thetas[:, search.is_significant] >= 0).all())


def needs_proof(search: ConstraintSearch, p: int) -> bool:
    """Return whether part ``p`` is significant, and not known to be semidefinite. Collective."""
    is_known = search.parts[p].is_semidefinite or search.lower[p] >= -search.rounding_of(p)
    return bool(search.is_significant[p] and not is_known)


def prove_conditions(search: ConstraintSearch, stop_early: bool = False) -> bool:
    """Prove as many parts semidefinite as possible, and return whether min-theta applies.

    Each success narrows a range of the ``search``, which serves the other methods too. With
    ``stop_early``, no further proof is made once the answer is known to be no. Collective.
    """
    if stop_early and not keeps_signs(search):
        return False
    applies = True
    for p in np.flatnonzero(search.is_significant).tolist():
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
    if sign * (search.lower if sign > 0 else search.upper)[p] >= -search.rounding_of(p):
        return True  # Gershgorin's discs or an earlier proof have shown it.
    if part.is_semidefinite and factor > 0:
        # Only the rounding of assembly remains, with the margin that a proof by a factor leaves.
        bound = -4 * search.rounding_of(p)
    else:
        sources = [source._replace(factor=factor * source.factor) for source in part.sources]
        bound = semidefinite_bound(
            product, part.signed(sign), sources, search.economy.are_tests_dear
        )
    if bound is None:
        return False
    search.narrow_range(p, sign, bound)
    return True
