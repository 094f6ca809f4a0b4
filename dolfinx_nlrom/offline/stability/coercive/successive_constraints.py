"""The successive constraint method, which starts from the constraint of min-theta.

Each round bounds the least eigenvalue at one sample, and adds that as a constraint. Its eigenvector
gives a vector y of Rayleigh quotients, and so the upper bound theta(mu) @ y of the constant at
every other sample. The next round takes the sample where the lower bound is the least share of the
upper one.

Where min-theta applies and tests of definiteness are dear, the rays of `ray_planning.py` take the
place of these rounds. They gain most of the sharpness with a few constraints, and need no ranges.
"""

from contextlib import suppress

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.stability_bound import StabilityBound
from ...discrete.parallel import agreed, broadcast, on_root
from ...solvers.linear_solver import SolverError
from ..definiteness import bound_as_multiple
from ..result import NoCoercivityBound
from .constraint_prover import ConstraintProver
from .constraint_search import CENTRE, ConstraintSearch
from .ray_planning import RayPlanner

# Ratios of bounds are cut off here, so that rounding them cannot overflow.
_LEAST_RATIO = -1e9


def complete_search(
    search: ConstraintSearch, min_theta_applies: bool, subject: str = "The problem"
) -> StabilityBound:
    """Add a constraint at the centre, and more as long as they are worth their cost. Collective.

    Args:
        search: A search with no constraint yet.
        min_theta_applies: Whether the conditions of min-theta are proved, so that the first
            constraint may suffice.
        subject: What a refusal calls the problem.

    Raises:
        NoCoercivityBound: If the operator has no positive lower bound at one of the samples tried.
    """
    rounds = _Rounds(search, subject)
    if min_theta_applies:
        rounds.complete_min_theta()
    else:
        rounds.constrain_until_sharp(search.tuning.coercivity.max_constraints)
    if search.constraint_count == 1 and min_theta_applies:
        logger.info("coercivity: min-theta")
    else:
        logger.info("coercivity: %d successive constraints", search.constraint_count)
    return search.bound()


class _Rounds:
    """Chooses the constraints of a search. The constructor adds that at the centre of the box.

    It and all methods are collective.
    """

    def __init__(self, search: ConstraintSearch, subject: str) -> None:
        self._search = search
        self._subject = subject
        self._comm = search.product.comm
        self._tuning = search.tuning.coercivity
        self._prover = ConstraintProver(search)
        self._is_constrained = np.zeros(len(search.samples), dtype=bool)
        self._at_centre = self._constrain_centre()

    def complete_min_theta(self) -> None:
        """Make the bound of min-theta positive at all samples, and sharpen it if it is weak."""
        search = self._search
        if self._least_bound() > self._tuning.min_theta_span * self._at_centre:
            return
        is_frugal = search.economy.are_tests_dear or not search.product.solvers.factor_fits
        if is_frugal:
            search.add_shared_constraints()
            self._constrain_where_thetas_vanish()
        if self._least_bound() <= 0:
            self.constrain_until_sharp(self._tuning.max_constraints)
        elif is_frugal:
            # The bound holds as it is, so a solver that fails here only leaves it less sharp.
            with suppress(SolverError), agreed(self._comm):
                self._add_rays()
        else:
            self.constrain_until_sharp(self._tuning.max_constraints_after_min_theta)

    def constrain_until_sharp(self, max_constraints: int) -> None:
        """Narrow the ranges, and then add a constraint at the weakest sample in each round."""
        search = self._search
        self._prover.narrow_ranges(self._tuning.negligible_range * self._at_centre)
        with progress_bar("coercivity", rank=self._comm.rank) as bar:
            while search.constraint_count < max_constraints:
                sample, ratio = self._weakest_sample()
                if self._is_sharp_enough(ratio):
                    break
                self._constrain(sample)
                bar.update()

    def _constrain_centre(self) -> float:
        """Add the constraint at the centre of the box, and return its value."""
        search = self._search
        value = bound_as_multiple(search.product, search.central_operator)
        if not value:
            return self._constrain(CENTRE)
        search.add_constraint(search.thetas[CENTRE], value)
        self._is_constrained[CENTRE] = True
        return value

    def _constrain(self, sample: int) -> float:
        """Add the constraint at a sample and return its value, or else refuse the problem."""
        search = self._search
        value = self._prover.constrain(search.thetas[sample])
        if not value:
            verdict = f"{self._subject} {search.describe_failure(sample)}"
            raise NoCoercivityBound(verdict, search.box.describe(search.samples[sample]))
        self._is_constrained[sample] = True
        return value

    def _least_bound(self) -> float:
        return broadcast(self._comm, float(self._search.bound_at_samples().min()))

    def _weakest_sample(self) -> tuple[int, float]:
        """Return the sample where the bound is the least share of an upper bound, and that share.

        Until there is an eigenvector, the value at the centre stands for the upper bound.
        """
        search = self._search
        upper_bounds = self._at_centre
        if self._prover.quotients:
            upper_bounds = (search.thetas @ np.transpose(self._prover.quotients)).min(axis=1)
        with np.errstate(over="ignore"):
            ratios = search.bound_at_samples() / np.maximum(upper_bounds, 1e-300)
        ratios[self._is_constrained] = np.inf
        # Rounding the ratios keeps the choice among ties independent of their last digits.
        sample = int(np.argmin(np.clip(ratios, _LEAST_RATIO, None).round(6)))
        return broadcast(self._comm, (sample, float(ratios[sample])))

    def _is_sharp_enough(self, ratio: float) -> bool:
        """Return whether the rounds should end, if the weakest sample has this ``ratio``.

        After j constraints, one more is taken to remove a j-th of what the loss costs.
        """
        economy = self._search.economy
        if ratio >= self._tuning.sharpness:
            return True
        if ratio < self._tuning.least_sharpness or not economy.are_tests_dear:
            return False
        waste = economy.later_seconds(1 / ratio) - economy.later_seconds()
        return waste / self._search.constraint_count < economy.constraint_seconds

    def _constrain_where_thetas_vanish(self) -> None:
        """Add constraints at samples where min-theta is zero because some of the thetas are.

        The sample with the most zeros comes first, as it serves all that have some of them.
        """
        search = self._search
        zeros = (search.thetas[:, search.is_significant] == 0).sum(axis=1)
        while search.constraint_count < self._tuning.max_constraints_after_min_theta:
            counts = np.where((search.bound_at_samples() > 0) | self._is_constrained, 0, zeros)
            sample = broadcast(self._comm, int(np.argmax(counts)) if counts.any() else None)
            if sample is None:
                return
            self._constrain(sample)

    def _add_rays(self) -> None:
        """Prove the planned rays. What these proofs show may call for a further plan."""
        with progress_bar("coercivity", rank=self._comm.rank) as bar:
            for _ in range(self._search.tuning.rays.max_plans):
                rays = self._plan_on_refined_estimates()
                if not len(rays):
                    return
                self._prover.space.refine(rays, self._search.tuning.ritz.max_steps)
                for ray in rays:
                    if value := self._prover.constrain(ray, is_optional=True):
                        self._search.share_constraint(ray, value)
                    bar.update()

    def _plan_on_refined_estimates(self) -> np.ndarray:
        """Return the rays (j, P) to prove. Plans alternate with better estimates at their rays.

        The first plan needs no solve, so none is made where min-theta is seen to be sharp.
        """
        search = self._search
        tuning = search.tuning.rays
        space = self._prover.space
        all_bounds = search.bound_at_samples()
        stride = max(len(all_bounds) // tuning.judged_samples, 1)
        indices = np.arange(len(all_bounds))
        judged = ((indices % stride == 0) | (indices < tuning.judged_corners)) & (all_bounds > 0)
        planner = RayPlanner(
            search.thetas[judged], search.is_significant, space.least_values, search.economy, tuning
        )
        room = self._tuning.max_constraints_after_min_theta - search.constraint_count

        def plan() -> np.ndarray:
            return on_root(self._comm, lambda: planner.plan(all_bounds[judged], room))

        rays = plan()
        for _ in range(tuning.refinements):
            if len(rays):
                space.refine(rays, tuning.steps_between_plans)
                rays = plan()
        return rays
