"""The scalar formulas that end every bound, for one query. All kernels call these.

`online.query` states the same formulas under the same names, and derives them.
"""

import math
from typing import NamedTuple

from .jit import inline

# A factor on each norm. It covers the rounding of a sum of up to 100,000 squares, and that of the
# rotations which make a residual factor triangular.
NORM_INFLATION = 1 + 1e-10
# Covers the entries of a residual whose squares are too small to represent.
UNDERFLOW_MARGIN = 1e-150
# An output's value on the Dirichlet extensions is a sum, whose rounding this share of it covers.
OFFSET_ROUNDING = 1e-13


class NormParts(NamedTuple):
    """A solution's squared norm |inner^2 + outer|, in the two parts of `ExtensionNorms`.

    Attributes:
        inner: The norm of the part that vanishes on the Dirichlet boundary.
        inner_defect: A bound on the error of ``inner``, apart from the distortion.
        outer: The signed square of the norm of the other part.
        outer_defect: The root of a bound on the error of ``outer``.
        distortion: How far the basis may be from orthonormal, relatively.
        is_definite: Whether the true value of ``outer`` is known not to be negative.
    """

    inner: float
    inner_defect: float
    outer: float
    outer_defect: float
    distortion: float
    is_definite: bool


@inline
def error_bound(residual_norm: float, slack: float, stability: float) -> float:
    """(``residual_norm`` + ``slack``) / ``stability``, or infinity where that is no bound."""
    underflow = UNDERFLOW_MARGIN if slack > 0 else 0.0
    bound = (NORM_INFLATION * residual_norm + slack + underflow) / stability
    return bound if stability > 0 and bound < math.inf else math.inf


@inline
def least_norm(error: float, parts: NormParts) -> float:
    """A lower bound of the norm of any field within ``error`` of one with these ``parts``."""
    inner, inner_defect, outer, outer_defect, distortion, is_definite = parts
    shrinkage = (1 - distortion) / NORM_INFLATION
    low = outer - outer_defect**2
    high = outer + outer_defect**2
    if is_definite:
        return shrinkage * math.sqrt(max(inner - inner_defect, 0.0) ** 2 + max(low, 0.0)) - error
    # Here the two parts cancel, so only the distortion that was measured is taken off.
    low += max(inner * (1 - distortion) - inner_defect - error, 0.0) ** 2
    high += (inner * (1 + distortion) + inner_defect + error) ** 2
    return math.sqrt(max(low, -high, 0.0)) / NORM_INFLATION


@inline
def relative_bound(error: float, parts: NormParts) -> float:
    """``error`` over `least_norm`, or infinity where that is not positive."""
    least = least_norm(error, parts)
    if error == 0:
        return 0.0
    return error / least if 0 < least < math.inf else math.inf


@inline
def output_bound(
    leading: float, primal_defect: float, dual_defect: float, offset: float, offset_defect: float
) -> float:
    """The bound on a scalar output's error, or infinity where there is none.

    Args:
        leading: The bound in exact arithmetic.
        primal_defect: What the slack of the primal residual adds.
        dual_defect: What the slack of the output's own system adds.
        offset: The absolute value of the output on the Dirichlet extensions.
        offset_defect: A bound on the error of that value's terms.
    """
    bound = leading + primal_defect + dual_defect + OFFSET_ROUNDING * offset + offset_defect
    return bound if 0 <= bound < math.inf else math.inf
