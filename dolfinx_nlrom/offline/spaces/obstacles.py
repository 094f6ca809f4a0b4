"""What to tell a user whose tolerance was missed: the cause that was measured, and its cure.

The relative bound is (residual + slack) / stability, over a lower bound of the solution's norm.
A larger space lowers the residual only. The slack holds the errors of interpolation, and the
defects that rounding and the solver leave.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...kernels.residuals import LOAD_ERROR, OPERATOR_ERROR
from ...online.extension_norms import ExtensionNorms
from ...online.reduced_system import ReducedSystem
from ...training.assessment import Assessment, assess
from ...training.samples import Samples
from .family import EquationFamily

# A part of the bound counts as a cause if it is at least this fraction of the bound, and of rtol.
_CAUSE_FRACTION = 1 / 3
# A stability bound that varies by more than this factor points to a poorly chosen norm.
_WIDE_STABILITY_SPAN = 1e3

UNEXPLAINED = (
    "The last check of the space showed no cause. Possibly the samples have missed a small part of "
    "the box: give more `samples`, or raise rtol."
)


class Obstacle(NamedTuple):
    """A measured cause of a missed tolerance.

    Attributes:
        advice: The cause and its cure, in words for the user.
        is_rounding: Whether the cause is rounding alone.
    """

    advice: str
    is_rounding: bool = False


SMALL_BASIS = Obstacle("The residual in the given basis accounts for it: give a larger one.")


def missed_tolerance(reached: float, rtol: float, advice: str) -> str:
    """The warning of `reduce` for a model whose bound has only come down to ``reached``."""
    return f"reduce reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. {advice}"


def size_limit_obstacle(max_size: int) -> Obstacle:
    """The advice for a space that has stopped at the user's limit of size."""
    return Obstacle(f"The space is at max_size = {max_size}: raise that, or rtol.")


def telling_samples(samples: Samples, assessment: Assessment) -> Samples:
    """Pick the three samples that `measured_obstacle` needs.

    They are the one with the largest error bound, and those with the least and the largest
    stability bound.
    """
    rows = [assessment.relative.argmax(), samples.stability.argmin(), samples.stability.argmax()]
    return samples[np.array(rows)]


def measured_obstacle(
    family: EquationFamily,
    system: ReducedSystem,
    extension_norms: ExtensionNorms,
    samples: Samples,
    rtol: float,
) -> Obstacle | None:
    """Name what no larger space could mend at the worst of the ``samples``, with its cure.

    Returns None if neither the slack nor the solution's norm accounts for a miss of ``rtol``.
    """
    assessment = assess(system, extension_norms, samples)
    worst_row = np.lexsort((assessment.bounds, assessment.relative))[-1:]
    sample, worst = samples[worst_row], assessment[worst_row]
    relative, slack = worst.relative[0], float(worst.slacks[0])
    if not relative > _CAUSE_FRACTION * rtol:
        return None
    parts = system.bounds(sample.thetas, worst.coordinates, sample.stability, extension_norms)

    if _norm_cancels(system, extension_norms, sample, relative):
        return Obstacle(
            "The default inner product is negative on the Dirichlet data, as at an inflow, and "
            "a solution's norm nearly vanishes. Give inner_product, such as the diffusion term."
        )
    if len(extension_norms) and np.isinf(relative) and parts.least_norm[0] <= 0:
        return Obstacle(
            "A solution's norm cannot be told from zero. If it is a constant that the norm "
            "ignores, give an inner_product with a mass term. Otherwise use the absolute bound."
        )
    if slack < _CAUSE_FRACTION * max(worst.bounds[0], rtol):
        return None
    load_error, operator_error = abs(sample.thetas[0, [LOAD_ERROR, OPERATOR_ERROR]])
    if load_error + operator_error * parts.norm[0] > parts.slack[0] / 2:
        return _interpolation_obstacle(family, slack)
    return _defect_obstacle(family, slack, samples.stability.max() / samples.stability.min())


def _norm_cancels(
    system: ReducedSystem, extension_norms: ExtensionNorms, sample: Samples, relative: float
) -> bool:
    """Whether the bound ``relative`` is large because the Dirichlet data have negative energy."""
    if not (extension_norms.signs < 0).any():
        return False
    unsigned = replace(extension_norms, signs=abs(extension_norms.signs))
    return bool(assess(system, unsigned, sample).relative[0] < _CAUSE_FRACTION * relative)


def _interpolation_obstacle(family: EquationFamily, slack: float) -> Obstacle:
    """The advice where interpolation adds ``slack`` to the relative bound."""
    if family.interpolation_shortfalls:
        cure = "Narrow the ranges, smooth the coefficient, or raise rtol."
        return Obstacle(f"{family.interpolation_shortfalls[0]}. {cure}")
    cure = "give a lower interpolation_tol."
    return Obstacle(f"Interpolation accounts for {slack:.0e} of it: {cure}")


def _defect_obstacle(family: EquationFamily, slack: float, stability_span: float) -> Obstacle:
    """The advice where defects add ``slack`` to the relative bound.

    The ``stability_span`` is the ratio of the largest stability bound to the least.
    """
    solvers = family.product.solvers
    is_factored = (
        solvers.is_direct
        or solvers.options.get("ksp_type") == "preonly"
        or solvers.options.get("pc_type") in ("lu", "cholesky")
    )
    if not is_factored:
        return Obstacle(
            f"The iterative solver's residuals and rounding account for {slack:.0e} of it: lower "
            "ksp_rtol in petsc_options, or raise rtol."
        )
    if stability_span > _WIDE_STABILITY_SPAN:
        return Obstacle(
            f"Rounding accounts for {slack:.0e} of it, and the stability bound spans a factor "
            f"of {stability_span:.0e}. Give as inner_product the form at moderate values, such as "
            "the geometric means of the ranges. Or raise rtol.",
            is_rounding=True,
        )
    return Obstacle(f"Rounding accounts for {slack:.0e} of it: raise rtol.", is_rounding=True)
