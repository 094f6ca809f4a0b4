"""The compiled solver for the latent coordinates of a smooth manifold, used online and in training.

Tables and matrices are laid out as in `dense`. A manifold point is ``z = (c, Y h(c))``.

`solve_manifold` and `lifting_jacobians` run compiled for polynomial features. For a user's own feature
map the same functions run in the interpreter, and call the compiled helpers.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from .jit import jit
from .simd import LANES, pointer
from .single_solve import eliminate

MAX_STEPS = 50
MAX_HALVINGS = 20


class PolynomialLifting(NamedTuple):
    """The Jacobian of a polynomial map, as the sum of monomials times their ``slopes``.

    Monomial m is the product of the coordinates ``factors[m, : orders[m]]``.
    """

    factors: np.ndarray
    orders: np.ndarray
    slopes: np.ndarray
    homogeneous: bool


LiftingMap = PolynomialLifting | Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _Equation(NamedTuple):
    """An assembled system, and room for its Jacobian on the manifold with the residual below."""

    matrix: np.ndarray
    load: np.ndarray
    columns: np.ndarray


class _Scratch(NamedTuple):
    jacobian: np.ndarray
    work: np.ndarray
    triangle: np.ndarray
    step: np.ndarray
    trial: np.ndarray


@jit
def _assemble(
    table: np.ndarray, thetas: np.ndarray, terms: int, matrix: np.ndarray, right: np.ndarray
) -> None:
    """Sum one query's affine terms into ``matrix`` (K, width) and ``right`` (width,)."""
    size, width = matrix.shape
    loads = table.shape[0] - terms * size
    right[:] = 0.0
    for q in range(loads):
        theta = thetas[terms + q]
        for j in range(width):
            right[j] += theta * table[q, j]
    flat = matrix.reshape(size * width)
    flat[:] = 0.0
    for p in range(terms):
        theta = thetas[p]
        block = table[loads + p * size : loads + (p + 1) * size].reshape(size * width)
        for j in range(size * width):
            flat[j] += theta * block[j]


@jit
def _solve_leading(matrix: np.ndarray, z: np.ndarray, size: int, room: np.ndarray) -> None:
    """Overwrite ``z[:size]`` with the solution of the leading system of ``matrix`` and ``z``."""
    for i in range(size + 1):
        _copy(matrix[i] if i < size else z, room[i, :size])
    eliminate(pointer(room), size, room.shape[1], pointer(room[size + 1]))
    _copy(room[size + 1], z[:size])


@jit
def _lift_polynomial(
    features: PolynomialLifting, z: np.ndarray, jacobian: np.ndarray, work: np.ndarray
) -> None:
    factors, orders, slopes, homogeneous = features
    n, extra = jacobian.shape
    length = 1.0
    if homogeneous:
        length = 0.0
        for i in range(n):
            length += z[i] * z[i]
        length = math.sqrt(length)
    inverse = 1.0 / length if length > 0 else 0.0
    flat = jacobian.reshape(n * extra)
    flat[:] = 0.0
    value = z[n:]
    value[:] = 0.0
    work[:] = 0.0
    for m in range(orders.size):
        monomial = 1.0
        for slot in range(orders[m]):
            monomial *= z[factors[m, slot]] * inverse
        for j in range(n * extra):
            work[j] += monomial * slopes[m, j]
        if m + 1 == orders.size or orders[m + 1] != orders[m]:
            for i in range(n):
                weight = z[i] / (orders[m] + 1)
                for j in range(extra):
                    value[j] += weight * work[i * extra + j]
            for j in range(n * extra):
                flat[j] += work[j]
                work[j] = 0.0
    if homogeneous:
        for i in range(n):
            weight = orders[0] * z[i] * inverse * inverse
            for j in range(extra):
                jacobian[i, j] -= weight * value[j]


def evaluate_lifting(
    features: LiftingMap, z: np.ndarray, jacobian: np.ndarray, work: np.ndarray
) -> None:
    """Fill the tail of ``z`` and its ``jacobian`` (n, K - n) from the latent head of ``z``."""
    n = len(jacobian)
    z[n:], jacobian[:] = features(z[:n])  # type: ignore[operator]


@overload(evaluate_lifting)
def _compile_lift(features, z, jacobian, work):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
    return lambda features, z, jacobian, work: _lift_polynomial(features, z, jacobian, work)


@jit
def _norm(x: np.ndarray) -> float:
    total = 0.0
    for j in range(x.size):
        total += x[j] * x[j]
    return math.sqrt(total)


@jit
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(target.size):
        target[j] = source[j]


@jit
def _residual(matrix: np.ndarray, load: np.ndarray, z: np.ndarray, residual: np.ndarray) -> float:
    """Fill ``residual`` with the load less the matrix times ``z``, and return its norm."""
    _copy(load, residual)
    for i in range(z.size):
        weight = z[i]
        for j in range(residual.size):
            residual[j] -= weight * matrix[i, j]
    norm = _norm(residual)
    return norm if math.isfinite(norm) else math.inf


@jit
def _step(
    matrix: np.ndarray,
    jacobian: np.ndarray,
    columns: np.ndarray,
    triangle: np.ndarray,
    step: np.ndarray,
) -> float:
    """Solve the linearised problem by Gram-Schmidt, for the residual in ``columns[n]``.

    Returns the norm of the part of the residual that ``step`` removes.
    """
    n, extra = jacobian.shape
    width = matrix.shape[1]
    for i in range(n):
        column = columns[i]
        _copy(matrix[i], column)
        for k in range(extra):
            weight = jacobian[i, k]
            for j in range(width):
                column[j] += weight * matrix[n + k, j]
    removed = 0.0
    for i in range(n):
        column = columns[i]
        square = _norm(column) ** 2
        for k in range(i + 1, n + 1):
            other = columns[k]
            overlap = 0.0
            for j in range(width):
                overlap += column[j] * other[j]
            overlap = overlap / square if square > 0 else 0.0
            for j in range(width):
                other[j] -= overlap * column[j]
            triangle[i, k] = overlap
        removed += triangle[i, n] ** 2 * square
    for i in range(n - 1, -1, -1):
        step[i] = triangle[i, n]
        for k in range(i + 1, n):
            step[i] -= triangle[i, k] * step[k]
    return math.sqrt(removed)


@register_jitable
def _equation(size: int, n: int, width: int) -> _Equation:
    """Room for a system of ``width`` equations."""
    return _Equation(np.empty((size, width)), np.empty(width), np.empty((n + 1, width)))


@register_jitable
def _descend(
    features: LiftingMap, equation: _Equation, z: np.ndarray, scratch: _Scratch
) -> tuple[bool, float]:
    """Minimise the residual of ``equation`` over the manifold, from the head of ``z``.

    This is Gauss-Newton with a line search, and Newton's method if the system is square.
    Returns whether it converged, and the residual's norm.
    """
    matrix, load, columns = equation
    jacobian, work, triangle, step, trial = scratch
    n = step.size
    scale = _norm(load)
    evaluate_lifting(features, z, jacobian, work)
    norm = _residual(matrix, load, z, columns[n])
    for _ in range(MAX_STEPS):
        removed = _step(matrix, jacobian, columns, triangle, step)
        if not math.isfinite(removed + norm):
            break
        if removed <= 1e-5 * norm + 1e-13 * scale:
            return True, norm
        length = 1.0
        lower = math.inf
        # Rounding in z hides a decrease this small, so a failed search is no failure.
        resolved = removed > 1e-2 * norm + 1e-9 * scale
        for _ in range(MAX_HALVINGS if resolved else 3):
            for i in range(n):
                trial[i] = z[i] + length * step[i]
            evaluate_lifting(features, trial, jacobian, work)
            lower = _residual(matrix, load, trial, columns[n])
            if lower < norm:
                break
            length /= 2
        if not lower < norm:
            return not resolved, norm
        _copy(trial, z)
        norm = lower
    return False, norm


def solve_manifold(
    features: LiftingMap,
    galerkin: np.ndarray,
    factor: np.ndarray,
    tested: np.ndarray,
    least_residual: bool,
    guard: float,
    terms: int,
    thetas: np.ndarray,
    starts: np.ndarray,
    trusted: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the latent equation for each row of ``thetas``.

    Starts are tried in turn until one converges with a residual under ``guard`` times the load:
    the row of ``starts`` if there is one, then the Galerkin solution in the manifold's span,
    then that in the latent space. The answer of least residual is kept. If no Galerkin root
    passes, a least-residual point replaces a much worse root, and is marked as not converged.

    Args:
        features: The result of `features.kernel_form`.
        galerkin: The table tested on the manifold's span, shape (columns, K).
        factor: The table in orthonormal coordinates of the dual space, shape (columns, rows).
        tested: The table tested on the latent space, shape (columns, latent_dim).
        least_residual: Minimise the dual norm in place of solving the Galerkin equation.
        guard: The largest residual, relative to the load, that is accepted at once.
        terms: The number of operator terms.
        thetas: Shape (n, terms + loads or more).
        starts: Shape (n, latent_dim), or (0, latent_dim).
        trusted: Whether an answer from ``starts`` may pass without a second opinion.

    Returns:
        The manifold points (n, K), and whether each converged (n,).
    """
    size, n = galerkin.shape[1], tested.shape[1]
    points = np.zeros((thetas.shape[0], size))
    converged = np.zeros(thetas.shape[0], dtype=np.bool_)
    full, latent = _equation(size, n, factor.shape[1]), _equation(size, n, n)
    square, z = np.empty((size, size)), np.empty(size)
    room = np.zeros((size + 3, -(-size // LANES) * LANES))
    jacobian, work = np.empty((n, size - n)), np.empty(n * (size - n))
    scratch = _Scratch(jacobian, work, np.empty((n, n + 1)), np.empty(n), np.empty(size))
    for k in range(thetas.shape[0]):
        _assemble(factor, thetas[k], terms, full.matrix, full.load)
        if not least_residual:
            _assemble(tested, thetas[k], terms, latent.matrix, latent.load)
        scale, best = _norm(full.load), math.inf
        if scale == 0:
            converged[k] = True
            continue
        for attempt in range(0 if starts.shape[0] else 1, 3 if least_residual else 4):
            if attempt == 0:
                _copy(starts[k], z[:n])
            else:
                _assemble(galerkin, thetas[k], terms, square, z)
                _solve_leading(square, z, n if attempt == 2 else size, room)
            minimise = least_residual or attempt == 3
            success, norm = _descend(features, full if minimise else latent, z, scratch)
            if not minimise:
                norm = _residual(full.matrix, full.load, z, full.columns[n])
            if norm < (best / 3 if attempt == 3 and converged[k] else best):
                best, converged[k] = norm, success and attempt < 3
                _copy(z, points[k])
            if converged[k] and best <= guard * scale and (trusted or attempt > 0):
                break
    return points, converged


def lifting_jacobians(features: LiftingMap, latent: np.ndarray, size: int) -> np.ndarray:
    """The Jacobians (n, latent_dim, size - latent_dim) of the lifting at the rows of ``latent``."""
    count, n = latent.shape
    jacobians = np.empty((count, n, size - n))
    z, work = np.empty(size), np.empty(n * (size - n))
    for k in range(count):
        _copy(latent[k], z[:n])
        evaluate_lifting(features, z, jacobians[k], work)
    return jacobians


solve_manifold_compiled = jit(solve_manifold)
lifting_jacobians_compiled = jit(lifting_jacobians)
