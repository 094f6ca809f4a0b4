"""Many dense complex systems that are sums of the same real terms."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import get_lapack_funcs

Solver: TypeAlias = Callable[[np.ndarray], np.ndarray]
# From this size on, a factor in single precision and one correction cost less than one in double.
_LARGE = 128
# The correction is about the first error, so its square is what is left.
_TRUSTED = 1e-4
_TOGETHER = 12


def solve(
    terms: np.ndarray, symmetric: bool, thetas: np.ndarray, loads: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows z with z @ sum of thetas[p] * terms[p] = load, for ``terms`` (P, K, K), ``thetas``
    (n, P) and ``loads`` (n, K). Also says where the matrix was regular. Elsewhere z is zero."""
    found, done = np.zeros(loads.shape, complex), np.zeros(len(loads), bool)
    if terms.shape[1] >= _LARGE:
        sizes = abs(terms).max(axis=(1, 2)) + 1e-300
        single = (terms / sizes[:, None, None]).astype(np.float32)
        for first in range(0, len(loads), _TOGETHER):
            part = slice(first, first + _TOGETHER)
            own = thetas[part]
            scales = abs(own * sizes).max(axis=1, keepdims=True) + 1e-300
            solvers = [_factored(single, symmetric, row) for row in own * sizes / scales]
            with np.errstate(all="ignore"):
                z = _applied(solvers, loads[part]) / scales
                images = np.vstack([z.real, z.imag]) @ terms
                images = images[:, : len(z)] + 1j * images[:, len(z) :]
                change = (
                    _applied(solvers, loads[part] - np.einsum("np,pnk->nk", own, images)) / scales
                )
                found[part] = z + change
                done[part] = abs(change).max(axis=1) <= _TRUSTED * abs(z).max(axis=1)
    for k in np.flatnonzero(~done):
        z = _factored(terms, symmetric, thetas[k])(loads[k])
        done[k] = np.isfinite(z).all()
        found[k] = z if done[k] else 0
    return found, done


def _factored(terms: np.ndarray, symmetric: bool, thetas: np.ndarray) -> Solver:
    """In the precision of ``terms``. A singular matrix gives NaN."""
    size, kind = terms.shape[1], np.result_type(terms, np.complex64)
    parts = np.column_stack([thetas.real, thetas.imag]).astype(terms.dtype)
    matrix = (terms.reshape(len(terms), -1).T @ parts).view(kind).reshape(size, size).T
    factor, substitute = get_lapack_funcs(
        ("sytrf", "sytrs") if symmetric else ("getrf", "getrs"), (matrix,)
    )
    side = {"lower": True} if symmetric else {}
    *found, singular = factor(
        matrix, overwrite_a=True, **side, **{"lwork": 24 * size} if symmetric else {}
    )
    return lambda load: (
        load * np.nan if singular else substitute(*found, load.astype(kind), **side)[0]
    )


def _applied(solvers: list[Solver], loads: np.ndarray) -> np.ndarray:
    """Each one's solution for its load, which is kept within the range of single precision."""
    peaks = abs(loads).max(axis=1, keepdims=True) + 1e-300
    return peaks * [solver(load) for solver, load in zip(solvers, loads / peaks)]
