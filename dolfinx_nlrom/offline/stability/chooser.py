"""The choice of a stability bound: the first strategy that applies gives it.

Several strategies never pass on a problem of their class, so the place of a new one decides whether
it is ever called. These problems reach each of the `STRATEGIES`:

1. `from_statement`: all. It keeps every problem with a stated ``coercivity``.
2. `from_shift`: all others. It keeps every transient, with a bound or a refusal.
3. `from_penalised_constraint`: the stationary ones. It keeps only saddle points with the user's
   norm and a tiny diagonal block, whose coercivity constant would be as tiny.
4. `from_coercivity`: all other stationary ones. It keeps every problem that has the default norm,
   with a bound or a refusal, and every problem for which it finds a bound.
5. `from_rotation`: stationary problems with the user's norm, and with no coercivity bound.
6. `from_saddle_point`: those that no rotation makes coercive. It keeps each saddle point for which
   it tries a proof, and returns an estimate if that fails.
7. `from_anchors`: the rest. It too returns an estimate, and not None, if its proof fails.
8. `from_samples`: only problems for which anchors try no proof, because the operator is
   interpolated or the norm is not proved definite.

A new coercivity bound does not belong here, but in `computed.COERCIVITY_METHODS`. That list serves
the strategies 2 and 4, and the mass of a transient. A new inf-sup bound goes after
`from_coercivity` and before `from_anchors`. It goes before `from_saddle_point` too if it is meant
for saddle points.
"""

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
    saddle_point.from_penalised_constraint,  # As in a nearly incompressible solid.
    computed.from_coercivity,  # The first of `computed.COERCIVITY_METHODS` that applies.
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
