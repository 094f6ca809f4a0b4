"""The proofs of the ranges and constraints of a search, with as much work as they are worth.

Where a test of definiteness is cheap, each number comes from an eigensolver, and is proved just
below its eigenvalue. For a constraint, that takes three factorisations. Where a test is dear, the
estimate comes from the shared `RitzSpace`, and one test proves a safe share of it. The eigensolver
then serves only if such tests fail.
"""

from functools import cached_property

import numpy as np

from ...discrete.parallel import broadcast
from ..definiteness import is_at_least, least_eigenvalue, level_below, spectrum_lower_bound
from .constraint_search import ConstraintSearch
from .ritz_space import RitzSpace


class ConstraintProver:
    """Proves numbers for a ``search``, and records them there. All methods are collective.

    Attributes:
        quotients: The Rayleigh quotients y (P,) of the vector that was found for each constraint.
            Each gives the upper bound theta @ y of the constant at any thetas.
    """

    def __init__(self, search: ConstraintSearch) -> None:
        self._search = search
        self.quotients: list[np.ndarray] = []

    @cached_property
    def space(self) -> RitzSpace:
        """The space from which estimates come."""
        return RitzSpace(self._search)

    def narrow_ranges(self, negligible: float) -> None:
        """Bound both ends of each part's spectrum, unless they are ``negligible``."""
        search = self._search
        for p, part in enumerate(search.parts):
            for sign, ends in ((1, search.lower), (-1, search.upper)):
                if abs(ends[p]) <= negligible:
                    continue
                if search.economy.are_tests_dear:
                    bound = self._end_from_estimate(p, sign, known=sign * ends[p])
                else:
                    A = part.signed(sign)
                    bound = spectrum_lower_bound(search.product, A, search.tuning.eigenvalues)
                search.narrow_range(p, sign, bound)

    def constrain(self, thetas: np.ndarray, is_optional: bool = False) -> float:
        """Add a constraint at the ``thetas`` (P,), and return its value, or zero if there is none.

        Where no factor fits, a constraint may be a mere estimate, unless it ``is_optional``.
        """
        search = self._search
        if search.economy.are_tests_dear:
            value = self._level_from_estimate(thetas)
            if value:
                search.add_constraint(thetas, value)
                self.quotients.append(self.space.quotients(thetas))
                return value
        least = least_eigenvalue(search.product, search.operator(thetas), search.tuning.eigenvalues)
        if least.vector is None or (is_optional and not least.is_proved):
            return 0.0
        search.is_rigorous &= least.is_proved
        search.add_constraint(thetas, least.value)
        self.quotients.append(search.rayleigh_quotients(least.vector))
        if is_optional or search.economy.are_tests_dear:
            self.space.add(least.vector)
        return least.value

    def _estimate(self, thetas: np.ndarray) -> float:
        """Return an upper estimate of the least eigenvalue at the ``thetas`` (P,)."""
        search = self._search
        self.space.refine(thetas[None], search.tuning.ritz.max_steps)
        return broadcast(search.product.comm, float(self.space.least_values(thetas[None])[0]))

    def _level_from_estimate(self, thetas: np.ndarray) -> float:
        """Return a proved positive share of the estimate at the ``thetas``, or else zero."""
        search = self._search
        estimate = self._estimate(thetas)
        if estimate > 0:
            A = search.operator(thetas)
            for share in search.tuning.ritz.shares:
                if is_at_least(search.product, A, share * estimate, may_solve=True):
                    return share * estimate
        return 0.0

    def _end_from_estimate(self, p: int, sign: float, known: float) -> float:
        """Return a lower bound of ``sign`` times y_p, which is ``known`` unless a test beats it."""
        search = self._search
        tuning = search.tuning.eigenvalues
        thetas = sign * np.eye(len(search.parts))[p]
        estimate = self._estimate(thetas)
        upper_end = -broadcast(search.product.comm, self.space.least_values(-thetas[None])[0])
        margin = tuning.margin_without_factor * abs(estimate)
        margin += tuning.margin_of_upper_end * abs(upper_end)
        A = search.parts[p].signed(sign)
        return level_below(search.product, A, estimate, margin, tuning, known)
