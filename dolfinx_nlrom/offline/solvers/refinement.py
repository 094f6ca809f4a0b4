"""Checks and refines the solution of a linear system, in a way that units cannot change.

A solver may report success wrongly, as elimination does on a singular matrix, or Cholesky's method
on an unsymmetric one. So each solution is held against three tests, in the scaling of the dofs:

1. Its backward error is small in every row (Oettli and Prager).
2. Its residual is small beside the load.
3. The correction that its residual asks for is small beside the solution.

The solution for a singular matrix passes the first, but is as large as its own correction.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..discrete.matrix import Matrix
from ..discrete.parallel import global_any, global_max
from .linear_solver import SolverError

# A solution that has not passed after this many corrections is judged by its residual alone.
_MAX_REFINEMENTS = 4
# The backward error to reach in each row, with a direct and with an iterative solver.
_DIRECT_BACKWARD_ERROR = 1e-10
_ITERATIVE_BACKWARD_ERROR = 1e-3
# Entries of a solution below this share of its largest need not be resolved.
_NEGLIGIBLE_ENTRY = 1e-4
# A residual is small below this share of the load.
_SMALL_RESIDUAL = 1e-3
# A correction is small below this share of the solution.
_SMALL_CORRECTION = 1e-2


class LinearSystem(NamedTuple):
    """The equation ``matrix @ x = load``, with this rank's rows (n,) of the load."""

    matrix: Matrix
    load: np.ndarray


def solve_and_refine(
    systems: Sequence[LinearSystem], solve: Callable[[np.ndarray], np.ndarray], direct: bool
) -> np.ndarray:
    """Return the solutions (n, k) of k ``systems``, refined until each row holds. Collective.

    Args:
        systems: The equations. Their matrices may differ.
        solve: Takes a block (n, k) with a right-hand side for each system, and returns approximate
            solutions.
        direct: Whether ``solve`` uses a factor, of which more accuracy is asked.

    Raises:
        SolverError: If a matrix is singular, or a residual stays large.
    """
    tolerance = _DIRECT_BACKWARD_ERROR if direct else _ITERATIVE_BACKWARD_ERROR
    solutions = solve(np.column_stack([system.load for system in systems]))
    for refinements in range(_MAX_REFINEMENTS + 1):
        if global_any(systems[0].matrix.comm, ~np.isfinite(solutions)):
            raise SolverError("The matrix is singular.")
        residuals = [load - matrix @ x for (matrix, load), x in zip(systems, solutions.T)]
        backward_error = max(map(_backward_error, systems, solutions.T, residuals))
        are_residuals_small = all(map(_is_small_residual, systems, residuals))
        # After a refinement, the test of its correction stands in for that of the residual.
        if backward_error <= tolerance and (are_residuals_small or refinements > 0):
            return solutions
        if refinements == _MAX_REFINEMENTS:
            break
        corrections = solve(np.column_stack(residuals))
        if not all(map(_is_small_correction, systems, solutions.T, corrections.T)):
            if direct:
                raise SolverError("The matrix is singular, or too ill-conditioned to solve.")
            if not are_residuals_small:
                break
        solutions = solutions + corrections
    if not are_residuals_small:
        raise SolverError(
            "The solver did not converge: its residual is large. Check petsc_options, and that "
            "the problem is well posed."
        )
    return solutions


def _backward_error(system: LinearSystem, solution: np.ndarray, residual: np.ndarray) -> float:
    """Return the largest |r_i| / (|A| |x| + |b|)_i, with negligible entries of x raised."""
    matrix, scales = system.matrix, system.matrix.scales
    least_entries = _NEGLIGIBLE_ENTRY * global_max(matrix.comm, abs(solution) * scales) / scales
    row_sizes = abs(matrix) @ np.maximum(abs(solution), least_entries) + abs(system.load)
    return global_max(matrix.comm, abs(residual) / np.maximum(row_sizes, 1e-300))


def _is_small_residual(system: LinearSystem, residual: np.ndarray) -> bool:
    comm, scales = system.matrix.comm, system.matrix.scales
    load_size = global_max(comm, abs(system.load) / scales)
    return global_max(comm, abs(residual) / scales) <= _SMALL_RESIDUAL * load_size


def _is_small_correction(
    system: LinearSystem, solution: np.ndarray, correction: np.ndarray
) -> bool:
    comm, scales = system.matrix.comm, system.matrix.scales
    solution_size = global_max(comm, abs(solution) * scales)
    return global_max(comm, abs(correction) * scales) <= _SMALL_CORRECTION * solution_size
