"""The last step of every bound, for one query. All kernels call these."""

import math

from .jit import inline

# Covers the rounding of a sum of up to 100,000 squares, and of the rotations of a factor.
_INFLATION = 1 + 1e-10
# Covers the entries of a residual whose squares are too small to represent.
_UNDERFLOW = 1e-150


@inline
def error_bound(residual: float, slack: float, coercivity: float) -> float:
    """(``residual`` + ``slack``) / ``coercivity``, or infinity where that is no bound."""
    bound = (_INFLATION * residual + slack + _UNDERFLOW * (slack > 0)) / coercivity
    return bound if coercivity > 0 and bound < math.inf else math.inf


@inline
def least_norm(
    error: float,
    inner: float,
    inner_defect: float,
    outer: float,
    outer_defect: float,
    distortion: float,
    definite: bool,
) -> float:
    """A lower bound of the norm of any field within ``error`` of the reduced solution.

    The other arguments are as in `ExtensionNorms`. With the ranges that they give for ``inner`` and
    ``outer``, it is the root of the distance from zero to that of inner^2 + outer. For a
    ``definite`` product ``outer`` is not negative, and the triangle inequality takes ``error`` off.
    """
    share = (1 - distortion) / _INFLATION
    low, high = outer - outer_defect**2, outer + outer_defect**2
    if definite:
        return share * math.sqrt(max(inner - inner_defect, 0.0) ** 2 + max(low, 0.0)) - error
    # Here the two parts cancel, so only the distortion that was measured is taken off.
    low += max(inner * (1 - distortion) - inner_defect - error, 0.0) ** 2
    high += (inner * (1 + distortion) + inner_defect + error) ** 2
    return math.sqrt(max(low, -high, 0.0)) / _INFLATION


@inline
def relative_bound(
    error: float,
    inner: float,
    inner_defect: float,
    outer: float,
    outer_defect: float,
    distortion: float,
    definite: bool,
) -> float:
    """``error`` over `least_norm`, or infinity where that is not positive."""
    least = least_norm(error, inner, inner_defect, outer, outer_defect, distortion, definite)
    return 0.0 if error == 0 else error / least if 0 < least < math.inf else math.inf


@inline
def output_bound(
    product: float, primal_slack: float, dual_slack: float, offset: float, offset_defect: float
) -> float:
    """The bound on an output's error, or infinity where there is none.

    With the residuals r and s of the primal and dual solutions u and psi, the output is
    l(u) + r(psi), and its error is s(u_h - u). That is at most the ``product`` of the coercivity
    bound and both error bounds. Because r(psi) and l(u) are computed with their defects, these
    enter at first order: the primal slack times |psi|, and the dual slack times |u|. The value on
    the lifts gets its defect, and 1e-13 of itself for the sum of its terms.
    """
    bound = product + primal_slack + dual_slack + 1e-13 * offset + offset_defect
    return bound if 0 <= bound < math.inf else math.inf
