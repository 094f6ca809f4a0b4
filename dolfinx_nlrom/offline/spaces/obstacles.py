"""What keeps the bound of a space above ``rtol``, as far as its parts show."""

from dataclasses import replace

import numpy as np

from ...online.extension_norms import ExtensionNorms
from ...online.reduced_system import ReducedSystem
from ...training import enrichment
from ...training.samples import Samples
from .family import EquationFamily

# A part of the bound counts as a cause if it is this share of the bound, and of rtol.
_CAUSE = 1 / 3

UNEXPLAINED = (
    "The last check of the space showed no cause. Possibly the samples have missed a small part of "
    "the box: give more `samples`, or raise rtol."
)
SMALL_BASIS = "The residual in the given basis accounts for it: give a larger one."


def missed_tolerance(reached: float, rtol: float, advice: str) -> str:
    """The warning of `reduce` for a model whose bound has only ``reached`` so far."""
    return f"reduce reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. {advice}"


def measured_obstacle(
    family: EquationFamily,
    system: ReducedSystem,
    boundary: ExtensionNorms,
    samples: Samples,
    rtol: float,
) -> str | None:
    """What no larger space could mend at the worst of the ``samples``, with its cure.

    The bound is (residual + slack) / stability, over a lower bound of the solution's norm. The
    slack has the errors of interpolation, and the defects that rounding and the solver leave. None
    if neither the slack nor the norm accounts for the miss of ``rtol``.
    """
    state = enrichment.assess(system, boundary, samples)
    worst = np.lexsort((state.bounds, state.relative))[-1:]
    sample, state = samples[worst], state[worst]
    if not state.relative[0] > _CAUSE * rtol:
        return None
    parts = system.bounds(sample.thetas, state.coordinates, sample.stability, boundary)
    if (boundary.signs < 0).any():
        unsigned = replace(boundary, signs=abs(boundary.signs))
        if enrichment.assess(system, unsigned, sample).relative[0] < _CAUSE * state.relative[0]:
            return (
                "The default inner product is negative on the Dirichlet data, as at an inflow, and "
                "a solution's norm nearly vanishes. Give inner_product, such as the diffusion term."
            )
    if len(boundary) and np.isinf(state.relative[0]) and parts.least_norm[0] <= 0:
        return (
            "A solution's norm cannot be told from zero. If it is a constant that the norm "
            "ignores, give an inner_product with a mass term. Otherwise use the absolute bound."
        )
    floor = float(state.slacks[0])
    if floor < _CAUSE * max(state.bounds[0], rtol):
        return None
    load_error, operator_error = abs(sample.thetas[0, -2:])
    if load_error + operator_error * parts.norm[0] > parts.slack[0] / 2:
        if family.shortfalls:
            cure = "Narrow the ranges, smooth the coefficient, or raise rtol."
            return f"{family.shortfalls[0]}. {cure}"
        return f"Interpolation accounts for {floor:.0e} of it: give a lower interpolation_tol."
    return _on_defects(family, floor, samples.stability.max() / samples.stability.min())


def _on_defects(family: EquationFamily, floor: float, span: float) -> str:
    """Words for defects that add ``floor`` to the relative bound. The ``span`` is the ratio of the
    largest stability bound to the least."""
    solvers = family.product.solvers
    is_factored = solvers.options.get("ksp_type") == "preonly"
    is_factored |= solvers.options.get("pc_type") in ("lu", "cholesky")
    if not (solvers.is_direct or is_factored):
        return (
            f"The iterative solver's residuals and rounding account for {floor:.0e} of it: lower "
            "ksp_rtol in petsc_options, or raise rtol."
        )
    if span > 1e3:
        return (
            f"Rounding accounts for {floor:.0e} of it, and the stability bound spans a factor "
            f"of {span:.0e}. Give as inner_product the form at moderate values, such as the "
            "geometric means of the ranges. Or raise rtol."
        )
    return f"Rounding accounts for {floor:.0e} of it: raise rtol."
