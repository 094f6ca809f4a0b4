"""Preconditioned conjugate gradients for a group of loads, which share each pass over the matrix.

Each column has its own recurrence, and stops changing once it has converged. So its solution does
not depend on the other columns, as it would in block CG, and dependent loads do no harm.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...kernels.vector_groups import add_multiples, column_products, zero_group
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max, global_sum


class StoppingRule(NamedTuple):
    """When conjugate gradients end.

    Attributes:
        rtol: A column has converged once the norm of its residual has fallen by this factor.
        max_iterations: A column that needs more iterations has failed.
        weights: The w (n,) of the norm sqrt(sum_i w_i r_i^2). None selects the natural norm
            sqrt(r^T B r), for the preconditioner B.
    """

    rtol: float
    max_iterations: int
    weights: np.ndarray | None


def solve_in_lockstep(
    matrix: Matrix,
    loads: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    rule: StoppingRule,
) -> np.ndarray | None:
    """Solve A x = f for the ``loads`` (n, k), which fit in one of the `vector_groups`. Collective.

    Args:
        matrix: A, which is symmetric.
        loads: The right-hand sides.
        precondition: Returns B times a group, in a group that may be overwritten until its next
            call. B is symmetric.
        rule: When to stop.

    Returns:
        The solutions (n, k), or None on all ranks if a column fails: it does not converge, meets a
        number that is not finite, or shows that A or B is not positive definite.
    """
    comm, (length, count) = matrix.comm, loads.shape

    def products(left: np.ndarray, right: np.ndarray, w: np.ndarray | None = None) -> np.ndarray:
        return global_sum(comm, column_products(left, right, w))

    # Loads of size one keep the squares in range.
    peaks = np.array([global_max(comm, abs(load)) for load in loads.T])
    if not np.isfinite(peaks).all():
        return None
    solutions, residuals, directions = (zero_group(length, count) for _ in range(3))
    residuals[:, :count] = loads / np.where(peaks > 0, peaks, 1)
    is_active = np.zeros(residuals.shape[1], bool)
    is_active[:count] = peaks > 0

    preconditioned = precondition(residuals)
    energies = products(residuals, preconditioned)
    directions[:] = preconditioned
    squares = energies if rule.weights is None else products(residuals, residuals, rule.weights)
    aims = rule.rtol**2 * squares
    for _ in range(rule.max_iterations):
        images = preconditioned  # The directions have taken over what that group held.
        matrix.multiply_group(directions, images)
        curvatures = products(directions, images)
        if not _are_positive(energies[is_active], curvatures[is_active]):
            return None
        steps = _ratios(energies, curvatures, is_active)
        add_multiples(solutions, steps, directions, solutions)
        add_multiples(residuals, -steps, images, residuals)

        # A NaN keeps its column active in both tests, and fails in the next iteration.
        if rule.weights is not None:
            is_active &= ~(products(residuals, residuals, rule.weights) <= aims)
        if is_active.any():
            preconditioned = precondition(residuals)
            previous_energies, energies = energies, products(residuals, preconditioned)
            if rule.weights is None:
                is_active &= ~(abs(energies) <= aims)
        if not is_active.any():
            return solutions[:, :count] * peaks
        ratios = _ratios(energies, previous_energies, is_active)
        add_multiples(preconditioned, ratios, directions, directions)
    return None


def _are_positive(*numbers: np.ndarray) -> bool:
    """Return whether all ``numbers`` are positive and finite."""
    return bool(np.all(np.isfinite(numbers) & np.greater(numbers, 0)))


def _ratios(numerators: np.ndarray, denominators: np.ndarray, is_active: np.ndarray) -> np.ndarray:
    """Return the quotients for the active columns, and zero for the others."""
    return np.divide(numerators, denominators, out=np.zeros(len(is_active)), where=is_active)
