"""The coercivity bound of a transient: for its operator a, or for a + s m with the mass m.

The energy estimate of a transient also holds if only a + s m is coercive, as for an insulated body.
A residual of the age t then counts about exp(s t) times. So s is one over twice the span of the
times, and the shift is used only if a alone has no bound or a much weaker one.

The bound for a + s m takes s as one more parameter. It is found for one s, and holds for any.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....online.stability_bound import StabilityBound
from ....parameters.box import Box
from ....parameters.expressions import Program
from ....parameters.sampling import draw
from ...affine.terms import AffineSum
from ...discrete.parallel import agreed, broadcast
from ...solvers.linear_solver import SolverError
from .. import advice
from ..result import NoCoercivityBound, StabilityResult
from ..stability_problem import StabilityProblem, TransientTerms
from .computed import coercivity_bound, with_notes
from .constraint_search import search_samples

# A range of a box cannot be a single point, so that of s has this relative width.
_SHIFT_WIDTH = 1e-9


def from_shift(problem: StabilityProblem) -> StabilityResult | None:
    """Return the bound of a transient, or None for a stationary problem. Collective.

    Raises:
        ValueError: If not even a + s m has a coercivity bound.
    """
    transient = problem.transient
    if transient is None:
        return None
    tuning = problem.tuning.shift
    box = _with_shift(transient.parameter_box, transient.shift)
    samples = draw(box, tuning.sample_count, np.random.default_rng(0))
    unshifted = None if transient.is_singular else _bound_if_any(problem)
    if unshifted is not None and _is_positive(problem, unshifted):
        bounds = unshifted(samples)
        ceilings = Program.of([transient.mass_ceiling])(samples)[:, 0]
        # The mass can only help a body that takes far longer than the span of the times to cool.
        is_strong = bounds > transient.shift * ceilings * tuning.negligible_mass
        if broadcast(problem.comm, is_strong.all()):
            return with_notes(unshifted, problem.product)
        weakest = broadcast(problem.comm, bounds.min())
        if weakest:
            shifted = _shifted_bound_above(problem, transient, samples, tuning.least_gain * weakest)
            if shifted is None:
                return with_notes(unshifted, problem.product)
            return _shifted_result(problem, transient, shifted, unshifted)
    shifted = _shifted_bound_or_refusal(problem, transient)
    return _shifted_result(problem, transient, shifted, unshifted)


def plus_mass(operator: AffineSum, mass: AffineSum, count: int, shift: float) -> AffineSum:
    """Return the sum a + s m, over a box in which s has the value ``shift``. Collective.

    That box has the first ``count`` parameters of the operator, and then s in place of the inputs.
    """
    return operator.plus(
        ("parameter", count), mass, _with_shift(operator.box.leading(count), shift)
    )


def _with_shift(parameter_box: Box, shift: float) -> Box:
    return parameter_box.with_range("s", shift, shift * (1 + _SHIFT_WIDTH))


def _shifted_problem(problem: StabilityProblem, transient: TransientTerms) -> StabilityProblem:
    count = len(transient.parameter_box.names)
    operator = plus_mass(problem.operator, transient.mass, count, transient.shift)
    return replace(problem, operator=operator)


def _bound_if_any(problem: StabilityProblem) -> StabilityBound | None:
    with suppress(NoCoercivityBound, SolverError), agreed(problem.comm):
        return coercivity_bound(problem)
    return None


def _is_positive(problem: StabilityProblem, bound: StabilityBound) -> bool:
    """Return whether the ``bound`` is positive at all the samples of its search."""
    is_proved = bound.evaluate(search_samples(problem)).is_proved
    return broadcast(problem.comm, bool(is_proved.all()))


def _shifted_bound_above(
    problem: StabilityProblem, transient: TransientTerms, samples: np.ndarray, level: float
) -> StabilityBound | None:
    """Return the bound for a + s m if it exceeds ``level`` at all ``samples``, and else None."""
    shifted_problem = _shifted_problem(problem, transient)
    with suppress(ValueError, SolverError), agreed(problem.comm):
        bound = coercivity_bound(shifted_problem)
        if broadcast(problem.comm, bound(samples).min() > level):
            return bound
    return None


def _shifted_bound_or_refusal(
    problem: StabilityProblem, transient: TransientTerms
) -> StabilityBound:
    """Return the bound for a + s m. If there is none, raise an error that says why."""
    shifted_problem = _shifted_problem(problem, transient)
    try:
        with agreed(problem.comm):
            return coercivity_bound(shifted_problem)
    except NoCoercivityBound as error:
        dofs = problem.product.dofs
        cause = advice.on_mass(dofs, transient.mass, problem.operator)
        if not cause:
            cause = advice.on_transient_operator(dofs, shifted_problem.operator)
        raise ValueError(
            f"{error.verdict} at {error.where}, even with s * m added to `a`, where s is one "
            f"over twice the span of `times`. {cause}"
        ) from None


def _shifted_result(
    problem: StabilityProblem,
    transient: TransientTerms,
    shifted: StabilityBound,
    unshifted: StabilityBound | None,
) -> StabilityResult:
    """Return the result with a shift. A proved bound for a alone is kept, to serve long runs."""
    is_worth_keeping = unshifted is not None and unshifted.rigorous
    return replace(
        with_notes(shifted, problem.product),
        shift=transient.shift,
        unshifted_bound=unshifted if is_worth_keeping else None,
    )
