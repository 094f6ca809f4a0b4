"""Solve many dense systems whose matrices are combinations of the same real terms, by LAPACK.

Growth solves one such system for each sample. These are the ones that do not suit the SIMD kernel:
those of a transient at a complex frequency s, with the matrix s M + A, and real ones that are too
large for the cache. A large system is factored in single precision, and its solution gets one step
of iterative refinement. Where that step is not small, the system is solved again in double
precision.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .tuning import DEFAULT_ONLINE_TUNING, OnlineTuning

# Takes a load (K,) to the solution (K,), for one factored matrix.
_Substitution: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The largest correction that is trusted, relative to the solution. The correction is about the
# error of the first solution, so its square is about the error that is left.
_MAX_CORRECTION = 1e-4
# Added to a scale, so that zeros can be divided by it.
_TINY = 1e-300
# The workspace of LAPACK's symmetric factorisation has this many columns, which is its block size.
_BLOCK_COLUMNS = 24


def solve(
    terms: np.ndarray,
    symmetric: bool,
    thetas: np.ndarray,
    loads: np.ndarray,
    tuning: OnlineTuning = DEFAULT_ONLINE_TUNING,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``z @ (sum over p of theta_p terms[p]) = load`` for each of n queries.

    Args:
        terms: The P real matrices, shape (P, K, K).
        symmetric: Whether all of them are symmetric.
        thetas: The real or complex coefficients, shape (n, P).
        loads: The right-hand sides, shape (n, K).
        tuning: Says from which K on single precision is tried.

    Returns:
        The solutions z (n, K), and whether each matrix was regular (n,). If it was not, z is zero.
    """
    solutions = np.zeros(loads.shape, np.result_type(thetas, loads))
    is_solved = np.zeros(len(loads), bool)
    if terms.shape[1] >= tuning.mixed_precision_size:
        solver = _MixedPrecisionSolver(terms, symmetric, np.iscomplexobj(thetas))
        for start in range(0, len(loads), tuning.mixed_precision_group):
            group = slice(start, start + tuning.mixed_precision_group)
            solutions[group], is_solved[group] = solver.solve(thetas[group], loads[group])
    for query in np.flatnonzero(~is_solved):
        (matrix,) = _sums(terms, thetas[[query]])
        solution = _factorise(matrix, symmetric, try_cholesky=False)(loads[query])
        is_solved[query] = np.isfinite(solution).all()
        solutions[query] = solution if is_solved[query] else 0
    return solutions, is_solved


class _MixedPrecisionSolver:
    """Factors in single precision, and corrects by a residual in double precision.

    Terms, thetas and loads are each scaled to a largest entry of one, since the user's units can
    leave the range of single precision.
    """

    def __init__(self, terms: np.ndarray, symmetric: bool, is_complex: bool) -> None:
        self._terms = terms
        self._symmetric = symmetric
        self._term_scales = abs(terms).max(axis=(1, 2)) + _TINY
        single = np.complex64 if is_complex else np.float32
        self._scaled_terms = (terms / self._term_scales[:, None, None]).astype(single)

    def solve(self, thetas: np.ndarray, loads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corrected solutions (n, K), and whether each correction was small enough to trust."""
        weights = thetas * self._term_scales
        scales = abs(weights).max(axis=1, keepdims=True) + _TINY
        matrices = _sums(self._scaled_terms, weights / scales)
        factors = [_factorise(matrix, self._symmetric, try_cholesky=True) for matrix in matrices]
        with np.errstate(all="ignore"):
            solutions = _substitute_each(factors, loads) / scales
            residuals = loads - self._apply(thetas, solutions)
            corrections = _substitute_each(factors, residuals) / scales
            largest_corrections = abs(corrections).max(axis=1)
            is_trusted = largest_corrections <= _MAX_CORRECTION * abs(solutions).max(axis=1)
            return solutions + corrections, is_trusted

    def _apply(self, thetas: np.ndarray, solutions: np.ndarray) -> np.ndarray:
        """Each solution times its matrix, in double precision and by one real matrix product."""
        if not np.iscomplexobj(solutions):
            return np.einsum("np,pnk->nk", thetas, solutions @ self._terms)
        count = len(solutions)
        parts = np.vstack([solutions.real, solutions.imag]) @ self._terms
        images = parts[:, :count] + 1j * parts[:, count:]
        return np.einsum("np,pnk->nk", thetas, images)


def _sums(terms: np.ndarray, thetas: np.ndarray) -> list[np.ndarray]:
    """The transposed sum of the ``terms`` for each row of ``thetas``, in the terms' precision."""
    size = terms.shape[1]
    entries = terms.reshape(len(terms), -1)
    if np.iscomplexobj(terms) or not np.iscomplexobj(thetas):
        return [row.reshape(size, size).T for row in thetas.astype(terms.dtype) @ entries]
    # A real product with the two parts of the thetas leaves the entries laid out as complex ones.
    parts = np.stack([thetas.real, thetas.imag], axis=2)
    return [(entries.T @ pair).view(complex).reshape(size, size).T for pair in parts]


def _factorise(matrix: np.ndarray, symmetric: bool, try_cholesky: bool) -> _Substitution:
    """Factor ``matrix`` in place. If that fails, it solves to NaN.

    With ``try_cholesky``, a real symmetric matrix is taken to be definite.
    """
    if symmetric and try_cholesky and not np.iscomplexobj(matrix):
        return _cholesky(matrix)
    if symmetric:
        sytrf, substitute = get_lapack_funcs(("sytrf", "sytrs"), (matrix,))
        room = _BLOCK_COLUMNS * len(matrix)
        *factor, has_failed = sytrf(matrix, overwrite_a=True, lower=True, lwork=room)
    else:
        getrf, substitute = get_lapack_funcs(("getrf", "getrs"), (matrix,))
        *factor, has_failed = getrf(matrix, overwrite_a=True)
    options = {"lower": True} if symmetric else {}

    def solve_for(load: np.ndarray) -> np.ndarray:
        if has_failed:
            return load * np.nan
        return substitute(*factor, load.astype(matrix.dtype), **options)[0]

    return solve_for


def _cholesky(matrix: np.ndarray) -> _Substitution:
    """Factor a real definite ``matrix`` in place. Any other solves to NaN."""
    (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
    (trsv,) = get_blas_funcs(("trsv",), (matrix,))
    factor, has_failed = potrf(matrix, overwrite_a=True, lower=True, clean=False)

    def solve_for(load: np.ndarray) -> np.ndarray:
        if has_failed:
            return load * np.nan
        return trsv(factor, trsv(factor, load.astype(matrix.dtype), lower=1), lower=1, trans=1)

    return solve_for


def _substitute_each(factors: list[_Substitution], loads: np.ndarray) -> np.ndarray:
    """Solve with each factor for its load, which is scaled into the range of single precision."""
    peaks = abs(loads).max(axis=1, keepdims=True) + _TINY
    return peaks * [substitute(load) for substitute, load in zip(factors, loads / peaks)]
