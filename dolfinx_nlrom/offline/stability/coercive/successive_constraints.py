"""The successive constraint method, which starts from the constraint of min-theta.

Each round bounds the least eigenvalue at one sample, and adds that as a constraint. Its eigenvector
gives a vector y of Rayleigh quotients, and so the upper bound theta(mu) @ y of the constant at
every other sample. The next round takes the sample where the lower bound is the least share of the
upper one.
"""

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.stability_bound import StabilityBound
from ...discrete.parallel import broadcast
from ..definiteness import bound_as_multiple, least_eigenvalue, spectrum_lower_bound
from ..result import NoCoercivityBound
from .constraint_search import CENTRE, ConstraintSearch

# Ratios of bounds are cut off here, so that rounding them cannot overflow.
_LEAST_RATIO = -1e9


def complete_search(
    search: ConstraintSearch, min_theta_applies: bool, subject: str = "The problem"
) -> StabilityBound:
    """Add a constraint at the centre, and more until the bound is sharp enough. Collective.

    Args:
        search: A search with no constraint yet.
        min_theta_applies: Whether the conditions of min-theta are proved, so that the first
            constraint may suffice.
        subject: What a refusal calls the problem.

    Raises:
        NoCoercivityBound: If the operator has no positive lower bound at one of the samples tried.
    """
    tuning = search.tuning.coercivity
    rounds = _Rounds(search, subject)
    at_centre = rounds.constrain_centre()
    max_constraints = tuning.max_constraints
    if min_theta_applies:
        least = search.bound_at_samples().min()
        # Where no factor fits, any positive bound is accepted.
        needed = tuning.min_theta_span * at_centre if search.product.solvers.factor_fits else 0
        if least > needed:
            logger.info("coercivity: min-theta")
            return search.bound()
        if least > 0:
            max_constraints = tuning.max_constraints_after_min_theta
    _narrow_ranges(search, tuning.negligible_range * at_centre)
    with progress_bar("coercivity", rank=search.product.comm.rank) as bar:
        while search.constraint_count < max_constraints:
            sample = rounds.weakest_sample(at_centre)
            if sample is None:
                break
            rounds.constrain(sample)
            bar.update()
    logger.info("coercivity: %d successive constraints", search.constraint_count)
    return search.bound()


def _narrow_ranges(search: ConstraintSearch, negligible: float) -> None:
    """Bound both ends of each part's spectrum by an eigenvalue, unless they are ``negligible``."""
    product = search.product
    for p, part in enumerate(search.parts):
        for sign, ends in ((1, search.lower), (-1, search.upper)):
            if abs(ends[p]) > negligible:
                bound = spectrum_lower_bound(product, part.signed(sign), search.tuning.eigenvalues)
                search.narrow_range(p, sign, bound)


class _Rounds:
    """The eigenvalue problems that have been solved for a search. All methods are collective."""

    def __init__(self, search: ConstraintSearch, subject: str) -> None:
        self._search = search
        self._subject = subject
        self._is_constrained = np.zeros(len(search.samples), dtype=bool)
        self._eigenvector_quotients: list[np.ndarray] = []

    def constrain_centre(self) -> float:
        """Add the constraint at the centre of the box, and return its value."""
        search = self._search
        value = bound_as_multiple(search.product, search.operator_at(CENTRE))
        if not value:
            return self.constrain(CENTRE)
        search.add_constraint(CENTRE, value)
        self._is_constrained[CENTRE] = True
        return value

    def constrain(self, sample: int) -> float:
        """Add the constraint from the least eigenvalue at a sample, and return its value."""
        search = self._search
        least = least_eigenvalue(
            search.product, search.operator_at(sample), search.tuning.eigenvalues
        )
        if least.vector is None:
            verdict = f"{self._subject} {search.describe_failure(sample)}"
            raise NoCoercivityBound(verdict, search.box.describe(search.samples[sample]))
        search.is_rigorous &= least.is_proved
        search.add_constraint(sample, least.value)
        self._is_constrained[sample] = True
        self._eigenvector_quotients.append(search.rayleigh_quotients(least.vector))
        return least.value

    def weakest_sample(self, at_centre: float) -> int | None:
        """Return the sample where the bound is least sharp, or None if it is sharp at all.

        Until there is an eigenvector, the value ``at_centre`` stands for the upper bound.
        """
        search = self._search
        comm = search.product.comm
        lower_bounds = search.bound_at_samples()
        upper_bounds = at_centre
        if self._eigenvector_quotients:
            upper_bounds = (search.thetas @ np.transpose(self._eigenvector_quotients)).min(axis=1)
        with np.errstate(over="ignore"):
            ratios = lower_bounds / np.maximum(upper_bounds, 1e-300)
        ratios[self._is_constrained] = np.inf
        # Rounding the ratios keeps the choice among ties independent of their last digits.
        sample = broadcast(comm, int(np.argmin(np.clip(ratios, _LEAST_RATIO, None).round(6))))
        is_sharp = broadcast(comm, ratios[sample] >= search.tuning.coercivity.sharpness)
        return None if is_sharp else sample
