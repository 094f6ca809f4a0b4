"""The choice of a stability bound: the first strategy that applies gives it."""

from collections.abc import Callable
from typing import TypeAlias

from ..discrete.parallel import collective_call
from .coercive import computed, shifted, stated
from .inf_sup import anchors, estimate, rotation, saddle_point
from .result import StabilityResult
from .stability_problem import StabilityProblem

# A strategy is collective. It returns None on all ranks to pass the problem on to the next one, and
# raises a ValueError to refuse it.
Strategy: TypeAlias = Callable[[StabilityProblem], StabilityResult | None]

STRATEGIES: tuple[Strategy, ...] = (
    stated.from_statement,  # The user has given `coercivity`.
    shifted.from_shift,  # A transient: the coercivity of a, or of a + s m.
    computed.from_coercivity,  # Min-theta, the pointwise comparison, or successive constraints.
    rotation.from_rotation,  # Coercivity after a change of phase or sign.
    saddle_point.from_saddle_point,  # Anchors that use Brezzi's structure.
    anchors.from_anchors,  # Anchors for any operator.
    estimate.from_samples,  # No proof. This one always applies.
)


def choose_stability(problem: StabilityProblem) -> StabilityResult:
    """Return the result of the first of the `STRATEGIES` that applies. Collective."""
    with collective_call(problem.comm):
        results = (strategy(problem) for strategy in STRATEGIES)
        return next(result for result in results if result is not None)
