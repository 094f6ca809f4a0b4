"""Checks and refines the solution of a linear system, in a way that units cannot change."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max
from .factor import SolverError

_MOST_REFINEMENTS = 4
# A residual is small below this share of the load, and a correction below this of the solution.
_SMALL_RESIDUAL = 1e-3
_SMALL_CORRECTION = 1e-2


class LinearSystem(NamedTuple):
    """The equation ``matrix @ x = right``, with this rank's rows (n,) of the right-hand side."""

    matrix: Matrix
    right: np.ndarray


class _Accuracy(NamedTuple):
    """The ``backward`` error to reach in each row. Entries of the solution that are below the
    share ``floor`` of its largest, in the scaling of the dofs, need not be resolved."""

    backward: float
    floor: float


_DIRECT, _ITERATIVE = _Accuracy(1e-10, 1e-4), _Accuracy(1e-3, 1e-4)


def solve_and_refine(
    systems: Sequence[LinearSystem], solve: Callable[[np.ndarray], np.ndarray], direct: bool
) -> np.ndarray:
    """The solutions (n, k) of k ``systems``, refined until each row holds. Collective.

    ``solve`` takes a right-hand side (n, k) for each system. It may report success wrongly, as
    elimination does on a singular matrix, or Cholesky's method on an unsymmetric one. The solution
    for a singular matrix has a small backward error, but is as large as its own correction.
    """
    accuracy = _DIRECT if direct else _ITERATIVE
    solutions = solve(np.column_stack([system.right for system in systems]))
    for refinements in range(_MOST_REFINEMENTS + 1):
        if global_max(systems[0].matrix.comm, ~np.isfinite(solutions)):
            raise SolverError("The matrix is singular.")
        residuals = [right - matrix @ x for (matrix, right), x in zip(systems, solutions.T)]
        pairs = zip(systems, solutions.T, residuals)
        backward_error = max(_backward_error(*pair, accuracy.floor) for pair in pairs)
        is_small = all(map(_is_small_residual, systems, residuals))
        if backward_error <= accuracy.backward and (is_small or refinements):
            return solutions
        if refinements == _MOST_REFINEMENTS:
            break
        corrections = solve(np.column_stack(residuals))
        if not all(map(_is_small_correction, systems, solutions.T, corrections.T)):
            if direct:
                raise SolverError("The matrix is singular, or too ill-conditioned to solve.")
            if not is_small:
                break
        solutions = solutions + corrections
    if not is_small:
        raise SolverError(
            "The solver did not converge: its residual is large. Check petsc_options, and that "
            "the problem is well posed."
        )
    return solutions


def _backward_error(
    system: LinearSystem, solution: np.ndarray, residual: np.ndarray, floor: float
) -> float:
    """The largest |r_i| / (|A| |x| + |b|)_i (Oettli and Prager), with the ``floor`` on |x|."""
    matrix, scales = system.matrix, system.matrix.scales
    least = floor * global_max(matrix.comm, abs(solution) * scales) / scales
    sizes = abs(matrix) @ np.maximum(abs(solution), least) + abs(system.right)
    return global_max(matrix.comm, abs(residual) / np.maximum(sizes, 1e-300))


def _is_small_residual(system: LinearSystem, residual: np.ndarray) -> bool:
    comm, scales = system.matrix.comm, system.matrix.scales
    load = global_max(comm, abs(system.right) / scales)
    return global_max(comm, abs(residual) / scales) <= _SMALL_RESIDUAL * load


def _is_small_correction(
    system: LinearSystem, solution: np.ndarray, correction: np.ndarray
) -> bool:
    comm, scales = system.matrix.comm, system.matrix.scales
    size = global_max(comm, abs(solution) * scales)
    return global_max(comm, abs(correction) * scales) <= _SMALL_CORRECTION * size
