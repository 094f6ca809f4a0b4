"""The solver for the latent coordinates of a smooth manifold, used online and in training.

A point of the manifold is ``z = (c, Y h(c))``. Its *head* c has the N latent coordinates, and its
*tail* has the K - N others. Tables are laid out as in `ReducedSystem`, so an assembled matrix has a
row for each unknown, and a residual is ``load - z @ matrix``.

`solve_manifold` and `lifting_jacobians` run compiled for polynomial features. For a user's own
feature map, which is a Python function, the same code runs in the interpreter and calls the
compiled steps. The functions that are marked ``register_jitable`` run in both ways.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numba.extending import overload, register_jitable

from .jit import inline, jit
from .simd import LANES, pointer
from .single_solve import eliminate

# None of these constants enters a bound, which is computed afterwards for whatever point results.
# Raising the two limits trades time for fewer answers that are marked as not converged.
_MAX_STEPS = 50
_MAX_HALVINGS = 20
# The iteration has converged when a full step would remove less of the residual than these shares
# of the residual and of the load, added up.
_CONVERGED_RESIDUAL_SHARE = 1e-5
_CONVERGED_LOAD_SHARE = 1e-13
# Rounding in z can hide a decrease below these shares. The line search then gets fewer halvings,
# and its failure counts as convergence.
_HIDDEN_RESIDUAL_SHARE = 1e-2
_HIDDEN_LOAD_SHARE = 1e-9
_HALVINGS_NEAR_ROUNDING = 3
# A point of least residual replaces a Galerkin root only if its residual is so many times smaller.
_FALLBACK_GAIN = 3

# The attempts at a query, in their order. The first three differ in their start: the caller's, the
# Galerkin solution in the manifold's span, and that in the latent space. The last is for a Galerkin
# equation that has no good root, and minimises the residual from the second of these starts.
_FROM_GIVEN_START = 0
_FROM_SPAN = 1
_FROM_LATENT_SPACE = 2
_FALLBACK = 3


class PolynomialLifting(NamedTuple):
    """A polynomial map from the head to the tail, given by its Jacobian.

    The Jacobian is a sum of monomials times their slopes. Euler's identity gives the value: the
    part of degree d is ``c @ J_d / d``, where J_d is the Jacobian of that part.

    Attributes:
        factors: Monomial m is the product of the coordinates ``factors[m, : orders[m]]``.
        orders: The degree of each monomial, in rising order.
        slopes: The Jacobian (N, K - N) of each monomial, flattened to a row.
        homogeneous: Whether the map is ``|c| p(c / |c|)``, for a polynomial p of a single degree.
    """

    factors: np.ndarray
    orders: np.ndarray
    slopes: np.ndarray
    homogeneous: bool


# Any other map is a function from the head to the tail and its Jacobian (N, K - N).
LiftingMap: TypeAlias = PolynomialLifting | Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class _LatentEquation(NamedTuple):
    """The assembled system of one query, with W equations.

    Attributes:
        matrix: Shape (K, W).
        load: Shape (W,).
        linearised: Room for the matrix on the N tangents of the manifold, and for the residual in
            a last row. The shape is (N + 1, W).
    """

    matrix: np.ndarray
    load: np.ndarray
    linearised: np.ndarray


class _NewtonWork(NamedTuple):
    """The work arrays of `_descend`.

    Attributes:
        jacobian: The Jacobian of the tail at the last point, shape (N, K - N).
        partial_jacobian: Room for the part of one degree, flattened.
        triangle: The coefficients of Gram-Schmidt, shape (N, N + 1).
        step: The step in the head, shape (N,).
        trial: The point that the line search tries, shape (K,).
    """

    jacobian: np.ndarray
    partial_jacobian: np.ndarray
    triangle: np.ndarray
    step: np.ndarray
    trial: np.ndarray


def solve_manifold(
    lifting: LiftingMap,
    galerkin: np.ndarray,
    residual_factor: np.ndarray,
    latent_galerkin: np.ndarray,
    least_residual: bool,
    guard: float,
    term_count: int,
    thetas: np.ndarray,
    starts: np.ndarray,
    are_starts_trusted: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the latent equation for each of the n rows of ``thetas``.

    Starts are tried in turn until one converges with a residual under ``guard`` times the load:
    the row of ``starts`` if there is one, then the Galerkin solution in the manifold's span,
    then that in the latent space. The answer of least residual is kept. If no Galerkin root
    passes, a least-residual point replaces a much worse root, and is marked as not converged.

    Args:
        lifting: The map from the head to the tail.
        galerkin: The C residual terms tested on the manifold's span, shape (C, K).
        residual_factor: The residual terms in the residual basis, shape (C, R).
        latent_galerkin: The residual terms tested on the latent space, shape (C, N).
        least_residual: Whether to minimise the dual norm, in place of solving Galerkin's equation.
        guard: The largest residual, relative to the load, that is accepted at once.
        term_count: The number of operator terms.
        thetas: Those of the operator, then those of the loads, and then any others.
        starts: Shape (n, N), or (0, N) for none.
        are_starts_trusted: Whether an answer from ``starts`` may pass without a second opinion.

    Returns:
        The points z (n, K), and whether each solve converged (n,).
    """
    count, size, latent_dim = thetas.shape[0], galerkin.shape[1], latent_galerkin.shape[1]
    points = np.zeros((count, size))
    converged = np.zeros(count, dtype=np.bool_)
    full = _empty_equation(size, latent_dim, residual_factor.shape[1])
    tested = _empty_equation(size, latent_dim, latent_dim)
    work = _empty_work(size, latent_dim)
    span_matrix, z = np.empty((size, size)), np.empty(size)
    room = np.zeros((size + 3, LANES * math.ceil(size / LANES)))
    first_attempt = _FROM_GIVEN_START if len(starts) else _FROM_SPAN
    last_attempt = _FROM_LATENT_SPACE if least_residual else _FALLBACK

    for query in range(count):
        _assemble(residual_factor, thetas[query], term_count, full.matrix, full.load)
        if not least_residual:
            _assemble(latent_galerkin, thetas[query], term_count, tested.matrix, tested.load)
        load_norm = _norm(full.load)
        if load_norm == 0:
            converged[query] = True
            continue
        best = math.inf
        for attempt in range(first_attempt, last_attempt + 1):
            if attempt == _FROM_GIVEN_START:
                _copy(starts[query], z[:latent_dim])
            else:
                _assemble(galerkin, thetas[query], term_count, span_matrix, z)
                unknowns = latent_dim if attempt == _FROM_LATENT_SPACE else size
                _solve_leading(span_matrix, z, unknowns, room)

            is_fallback = attempt == _FALLBACK
            if least_residual or is_fallback:
                is_solved, norm = _descend(lifting, full, z, work)
            else:  # A Galerkin root is judged by its full residual too.
                is_solved, _ = _descend(lifting, tested, z, work)
                norm = _residual(full.matrix, full.load, z, full.linearised[latent_dim])

            norm_to_beat = best / _FALLBACK_GAIN if is_fallback and converged[query] else best
            if norm < norm_to_beat:
                best = norm
                converged[query] = is_solved and not is_fallback
                _copy(z, points[query])
            may_stop = are_starts_trusted or attempt != _FROM_GIVEN_START
            if may_stop and converged[query] and best <= guard * load_norm:
                break
    return points, converged


def lifting_jacobians(lifting: LiftingMap, heads: np.ndarray, size: int) -> np.ndarray:
    """The Jacobians (n, N, K - N) of the tail at the ``heads`` (n, N), where K is ``size``."""
    count, latent_dim = heads.shape
    jacobians = np.empty((count, latent_dim, size - latent_dim))
    z, partial_jacobian = np.empty(size), np.empty(latent_dim * (size - latent_dim))
    for query in range(count):
        _copy(heads[query], z[:latent_dim])
        evaluate_lifting(lifting, z, jacobians[query], partial_jacobian)
    return jacobians


solve_manifold_compiled = jit(solve_manifold)
lifting_jacobians_compiled = jit(lifting_jacobians)


@register_jitable
def _empty_equation(size: int, latent_dim: int, width: int) -> _LatentEquation:
    return _LatentEquation(
        matrix=np.empty((size, width)),
        load=np.empty(width),
        linearised=np.empty((latent_dim + 1, width)),
    )


@register_jitable
def _empty_work(size: int, latent_dim: int) -> _NewtonWork:
    return _NewtonWork(
        jacobian=np.empty((latent_dim, size - latent_dim)),
        partial_jacobian=np.empty(latent_dim * (size - latent_dim)),
        triangle=np.empty((latent_dim, latent_dim + 1)),
        step=np.empty(latent_dim),
        trial=np.empty(size),
    )


@register_jitable
def _descend(
    lifting: LiftingMap, equation: _LatentEquation, z: np.ndarray, work: _NewtonWork
) -> tuple[bool, float]:
    """Minimise the residual of ``equation`` over the manifold, from the head of ``z`` and in place.

    This is the Gauss-Newton method, which is Newton's if the system is square. Each step is halved
    until it lowers the residual.

    Returns:
        Whether it converged, and the norm of the residual.
    """
    matrix, load, linearised = equation
    jacobian, partial_jacobian, triangle, step, trial = work
    residual = linearised[step.size]
    load_norm = _norm(load)
    evaluate_lifting(lifting, z, jacobian, partial_jacobian)
    norm = _residual(matrix, load, z, residual)
    for _ in range(_MAX_STEPS):
        _linearise(matrix, jacobian, linearised)
        removable = _least_squares_step(linearised, triangle, step)
        if not math.isfinite(removable + norm):
            break
        if removable <= _CONVERGED_RESIDUAL_SHARE * norm + _CONVERGED_LOAD_SHARE * load_norm:
            return True, norm

        is_visible = removable > _HIDDEN_RESIDUAL_SHARE * norm + _HIDDEN_LOAD_SHARE * load_norm
        length, trial_norm = 1.0, math.inf
        for _ in range(_MAX_HALVINGS if is_visible else _HALVINGS_NEAR_ROUNDING):
            for i in range(step.size):
                trial[i] = z[i] + length * step[i]
            evaluate_lifting(lifting, trial, jacobian, partial_jacobian)
            trial_norm = _residual(matrix, load, trial, residual)
            if trial_norm < norm:
                break
            length /= 2
        if not trial_norm < norm:
            return not is_visible, norm
        _copy(trial, z)
        norm = trial_norm
    return False, norm


def evaluate_lifting(
    lifting: LiftingMap, z: np.ndarray, jacobian: np.ndarray, partial_jacobian: np.ndarray
) -> None:
    """Fill the tail of ``z`` and its ``jacobian`` (N, K - N) from the head of ``z``.

    This body serves a Python function. Compiled code gets `_evaluate_polynomial` in its place.
    """
    latent_dim = len(jacobian)
    z[latent_dim:], jacobian[:] = lifting(z[:latent_dim])  # type: ignore[operator]


# Numba requires the two signatures below to be the same, annotations included.
@overload(evaluate_lifting)
def _compile_lifting(lifting, z, jacobian, partial_jacobian):  # type: ignore[no-untyped-def] # noqa: ANN001, ANN202
    return lambda lifting, z, jacobian, partial_jacobian: _evaluate_polynomial(
        lifting, z, jacobian, partial_jacobian
    )


@jit
def _evaluate_polynomial(
    lifting: PolynomialLifting, z: np.ndarray, jacobian: np.ndarray, partial_jacobian: np.ndarray
) -> None:
    """Do `evaluate_lifting` for a polynomial, degree by degree."""
    factors, orders, slopes, homogeneous = lifting
    latent_dim, tail_size = jacobian.shape
    length = _norm(z[:latent_dim]) if homogeneous else 1.0
    scale = 1.0 / length if length > 0 else 0.0

    flat_jacobian, tail = jacobian.reshape(latent_dim * tail_size), z[latent_dim:]
    flat_jacobian[:] = 0.0
    tail[:] = 0.0
    partial_jacobian[:] = 0.0
    for m in range(orders.size):
        monomial = 1.0
        for factor in range(orders[m]):
            monomial *= z[factors[m, factor]] * scale
        for j in range(latent_dim * tail_size):
            partial_jacobian[j] += monomial * slopes[m, j]
        if m + 1 == orders.size or orders[m + 1] != orders[m]:
            _add_value_by_euler(orders[m] + 1, z, partial_jacobian, tail)
            for j in range(latent_dim * tail_size):
                flat_jacobian[j] += partial_jacobian[j]
                partial_jacobian[j] = 0.0

    if homogeneous:  # The derivative of the division by |c|^(degree - 1).
        for i in range(latent_dim):
            weight = orders[0] * z[i] * scale * scale
            for j in range(tail_size):
                jacobian[i, j] -= weight * tail[j]


@inline
def _add_value_by_euler(
    degree: int, z: np.ndarray, partial_jacobian: np.ndarray, tail: np.ndarray
) -> None:
    """Add the value ``c @ J / degree`` of the part of one degree, whose flat Jacobian is J."""
    for i in range(z.size - tail.size):
        weight = z[i] / degree
        for j in range(tail.size):
            tail[j] += weight * partial_jacobian[i * tail.size + j]


@jit
def _assemble(
    table: np.ndarray, thetas: np.ndarray, term_count: int, matrix: np.ndarray, load: np.ndarray
) -> None:
    """Sum the affine terms of one query into ``matrix`` (K, W) and ``load`` (W,)."""
    size, width = matrix.shape
    load_count = table.shape[0] - term_count * size
    load[:] = 0.0
    for q in range(load_count):
        theta = thetas[term_count + q]
        for j in range(width):
            load[j] += theta * table[q, j]
    entries = matrix.reshape(size * width)
    entries[:] = 0.0
    for p in range(term_count):
        theta, start = thetas[p], load_count + p * size
        term = table[start : start + size].reshape(size * width)
        for j in range(size * width):
            entries[j] += theta * term[j]


@jit
def _solve_leading(matrix: np.ndarray, z: np.ndarray, size: int, room: np.ndarray) -> None:
    """Overwrite the load ``z[:size]`` with the solution of the leading block of ``matrix``.

    ``room`` has three more rows than the matrix, each a whole number of SIMD packs long.
    """
    for i in range(size):
        _copy(matrix[i], room[i, :size])
    _copy(z, room[size, :size])
    eliminate(pointer(room), size, room.shape[1], pointer(room[size + 1]))
    _copy(room[size + 1], z[:size])


@jit
def _residual(matrix: np.ndarray, load: np.ndarray, z: np.ndarray, residual: np.ndarray) -> float:
    """Fill ``residual`` with ``load - z @ matrix``. Return its norm, or infinity for a NaN."""
    _copy(load, residual)
    for i in range(z.size):
        weight = z[i]
        for j in range(residual.size):
            residual[j] -= weight * matrix[i, j]
    norm = _norm(residual)
    return norm if math.isfinite(norm) else math.inf


@jit
def _linearise(matrix: np.ndarray, jacobian: np.ndarray, linearised: np.ndarray) -> None:
    """Fill the first N rows of ``linearised`` with the tangents (I, jacobian) times ``matrix``."""
    latent_dim, tail_size = jacobian.shape
    for i in range(latent_dim):
        row = linearised[i]
        _copy(matrix[i], row)
        for k in range(tail_size):
            weight = jacobian[i, k]
            for j in range(matrix.shape[1]):
                row[j] += weight * matrix[latent_dim + k, j]


@jit
def _least_squares_step(linearised: np.ndarray, triangle: np.ndarray, step: np.ndarray) -> float:
    """Find the ``step`` whose combination of the first N rows is nearest to the last row.

    This is the modified Gram-Schmidt method, which overwrites ``linearised``.

    Returns:
        The norm of the part of that last row, the residual, which the step removes.
    """
    latent_dim, width = step.size, linearised.shape[1]
    removed_square = 0.0
    for i in range(latent_dim):
        row = linearised[i]
        square = _norm(row) ** 2
        for k in range(i + 1, latent_dim + 1):
            later_row = linearised[k]
            overlap = 0.0
            for j in range(width):
                overlap += row[j] * later_row[j]
            overlap = overlap / square if square > 0 else 0.0
            for j in range(width):
                later_row[j] -= overlap * row[j]
            triangle[i, k] = overlap
        removed_square += triangle[i, latent_dim] ** 2 * square
    for i in range(latent_dim - 1, -1, -1):
        step[i] = triangle[i, latent_dim]
        for k in range(i + 1, latent_dim):
            step[i] -= triangle[i, k] * step[k]
    return math.sqrt(removed_square)


@jit
def _norm(x: np.ndarray) -> float:
    total = 0.0
    for j in range(x.size):
        total += x[j] * x[j]
    return math.sqrt(total)


@jit
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    """Fill ``target`` with the leading entries of ``source``."""
    for j in range(target.size):
        target[j] = source[j]
