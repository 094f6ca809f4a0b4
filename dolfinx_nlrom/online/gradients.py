"""The derivatives of the stationary outputs by the parameters.

An output depends on a parameter through its own thetas, and through the reduced solution z. The
thetas are expressions, and are differentiated as such. The derivative of z follows from the latent
equation, by the implicit function theorem. The result is the gradient of the model, and has no
error bound.

A *slope* here is a derivative by each parameter, so slopes have the shape (n, S, ...) for n queries
and S parameters. K is the size of the basis, d the number of latent coordinates, and m the number
of sensors.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.residuals import OFFSET
from ..parameters.box import Box
from ..parameters.derivatives import derivatives
from ..parameters.expressions import Program
from .manifold.latent_equation import Manifold, linear_manifold
from .outputs import LinearOutput, QuadraticOutput, SensorArray
from .reduced_problem import ReducedProblem
from .reduced_system import ReducedSystem

# The step of the central differences for a manifold's curvature, as a share of |z|. The curvature
# is weighted by the small residual, so differences are exact enough.
_CURVATURE_STEP = 1e-7


class _WithSlopes(NamedTuple):
    """Some ``values`` (n, count), and their ``slopes`` (n, S, count)."""

    values: np.ndarray
    slopes: np.ndarray


def output_gradients(
    blocks: ReducedProblem, manifold: Manifold, values: np.ndarray, coordinates: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the gradient of each output by name, of the shape (n, S) or (n, m, S).

    Args:
        blocks: The problem.
        manifold: The latent equation that was solved in the space of ``blocks``.
        values: The parameter values, shape (n, S).
        coordinates: The solutions z there, shape (n, K).
    """

    def differentiate(program: Program) -> _WithSlopes:
        return _WithSlopes(program(values), derivatives(program, blocks.box, values))

    thetas = differentiate(blocks.thetas)
    z = _WithSlopes(coordinates, _solution_slopes(manifold, thetas, coordinates))
    gradients = {}
    for name, quadratic in blocks.quadratics.items():
        gradients[name] = _quadratic_gradient(quadratic, differentiate(quadratic.thetas), z)
    for name, sensors in blocks.sensors.items():
        gradients[name] = _sensor_gradients(sensors, differentiate(sensors.thetas), z)
    for name, linear in blocks.duals.items():
        dual_thetas = differentiate(linear.thetas)
        gradients[name] = _linear_gradient(linear, dual_thetas, manifold.system, thetas, z)
    return gradients


def no_finite_gradient(name: str, box: Box, row: np.ndarray) -> ValueError:
    """Return the error for an output whose gradient is not finite at the parameters ``row``."""
    return ValueError(
        f"The output {name!r} has no finite gradient at {box.describe(row)}. Keep to values where "
        "every theta is differentiable."
    )


def _linear_gradient(
    output: LinearOutput,
    dual_thetas: _WithSlopes,
    primal: ReducedSystem,
    thetas: _WithSlopes,
    z: _WithSlopes,
) -> np.ndarray:
    """Return the gradient (n, S) of s = offset + l(z) + r(psi), where r = f - A z.

    With a prime for the slope of the thetas alone, it is

        offset' + l'(z) + r'(psi) + (l - A^T psi)(dz) + r(dpsi).
    """
    dual = output.dual
    psi = dual.solve(dual_thetas.values)[0]
    psi_slopes = _solution_slopes(linear_manifold(dual), dual_thetas, psi)

    dual_residual = dual.sum_loads(output.functional, dual_thetas.values)
    dual_residual -= np.matvec(primal.sum_operator(output.coupling, thetas.values), psi)
    primal_residual = primal.residual_weights(thetas.values, z.values) @ output.coupling
    load_slopes = dual.load_thetas(dual_thetas.slopes)
    return (
        dual_thetas.slopes[..., OFFSET]
        + np.matvec(load_slopes @ output.functional, z.values)
        + np.matvec(_weight_slopes(primal, thetas.slopes, z.values) @ output.coupling, psi)
        + np.matvec(z.slopes, dual_residual)
        + np.matvec(psi_slopes, primal_residual)
    )


def _quadratic_gradient(output: QuadraticOutput, thetas: _WithSlopes, z: _WithSlopes) -> np.ndarray:
    """Return the gradient (n, S) of s = offset + l(z) + b(z, z).

    It is offset' + l'(z) + b'(z, z) + g(dz), for the output's derivative g = l + 2 b(z, .).
    """
    system = output.derivative
    # The residual terms of g, tested on z. Those of b count twice in g, and once in s.
    tested = z.values @ system.galerkin.T
    tested[:, system.load_count :] /= 2
    through_thetas = np.matvec(_weight_slopes(system, thetas.slopes, z.values), tested)
    g = system.residual_weights(thetas.values, z.values) @ system.galerkin
    return thetas.slopes[..., OFFSET] + through_thetas + np.matvec(z.slopes, g)


def _sensor_gradients(output: SensorArray, thetas: _WithSlopes, z: _WithSlopes) -> np.ndarray:
    """Return the gradients (n, m, S) of s = sum_q theta_q l_q(u), by the product rule.

    The field u has the coordinates z, followed by the thetas of the Dirichlet extensions.
    """
    terms = np.concatenate([output.functional, output.on_extensions], axis=1)
    u = np.hstack([z.values, thetas.values[:, len(terms) :]])[:, None]
    u_slopes = np.dstack([z.slopes, thetas.slopes[..., len(terms) :]])
    slopes = np.zeros(z.slopes.shape[:2] + output.value_shape)
    for q, term in enumerate(terms):
        theta, theta_slopes = thetas.values[:, q, None, None], thetas.slopes[..., q, None]
        slopes += (theta_slopes * u + theta * u_slopes) @ term
    return slopes.mT


def _weight_slopes(system: ReducedSystem, theta_slopes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the slopes (n, S, residual terms) of the residual's weights, for a fixed ``z``.

    The weights are linear in the thetas, so these are the weights for the thetas' slopes.
    """
    queries, parameters, width = theta_slopes.shape
    rows = np.ascontiguousarray(theta_slopes).reshape(-1, width)
    weights = system.residual_weights(rows, np.repeat(z, parameters, axis=0))
    return weights.reshape(queries, parameters, len(system.defects))


def _solution_slopes(manifold: Manifold, thetas: _WithSlopes, z: np.ndarray) -> np.ndarray:
    """Return the slopes (n, S, K) of the solutions ``z`` (n, K) of the latent equation.

    They are dz = dc T, for the slopes dc of the latent coordinates and the manifold's tangents T.
    """
    system, latent_dim = manifold.system, manifold.latent_dim
    if len(manifold.lifting):
        tangents = manifold.tangents(z[:, :latent_dim])
    else:
        tangents = np.eye(latent_dim)
    if manifold.equation == "galerkin":
        latent_slopes = _galerkin_slopes(manifold, thetas, z, tangents)
    else:
        latent_slopes = _least_residual_slopes(manifold, thetas, z, tangents)
    slopes = latent_slopes @ tangents

    # Homogeneous features have no derivative at zero, but they have one along each ray from it.
    # There z scales with the load, so its slope is the solution for the load's slope.
    if getattr(manifold.features, "homogeneous", False):
        for query in np.flatnonzero(~z.any(axis=1)):
            rays = thetas.slopes[query].copy()
            rays[:, : system.term_count] = thetas.values[query, : system.term_count]
            slopes[query] = manifold.solve(rays)[0]
    return slopes


def _galerkin_slopes(
    manifold: Manifold, thetas: _WithSlopes, z: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """Return dc (n, S, d) for Galerkin's equation r V = 0, where V is the latent basis.

    Differentiating that equation gives dc T A V = r' V.
    """
    system = manifold.system
    tested = system.galerkin[:, : manifold.latent_dim]
    jacobian = tangents @ system.sum_operator(tested, thetas.values)
    return _solve_rows(jacobian, _weight_slopes(system, thetas.slopes, z) @ tested)


def _least_residual_slopes(
    manifold: Manifold, thetas: _WithSlopes, z: np.ndarray, tangents: np.ndarray
) -> np.ndarray:
    """Return dc (n, S, d) for the least residual, at which J r = 0 for J = T A.

    In orthonormal coordinates of the dual space, differentiating that equation gives

        dc (J J^T - (dT/dc) A r) = r' J^T + T A' r.
    """
    system, factor = manifold.system, manifold.system.residual_factor
    operator = system.sum_operator(factor, thetas.values)
    residual = system.residual(thetas.values, z)
    jacobian = tangents @ operator
    hessian = jacobian @ jacobian.mT
    if len(manifold.lifting):
        hessian -= _curvature(manifold, z, np.matvec(operator, residual))

    terms_on_residual = np.einsum(
        "pkr,nr->npk", system.operator_rows(factor), residual, optimize=True
    )
    right_sides = _weight_slopes(system, thetas.slopes, z) @ factor @ jacobian.mT
    right_sides += thetas.slopes[..., : system.term_count] @ terms_on_residual @ tangents.mT
    return _solve_rows(hessian, right_sides)


def _curvature(manifold: Manifold, z: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Return the manifold's second derivatives (n, d, d) at ``z``, along ``direction`` (n, K)."""
    latent_dim = manifold.latent_dim
    latent = z[:, :latent_dim]
    step = _CURVATURE_STEP * np.linalg.norm(z, axis=1, keepdims=True)
    span = np.where(step > 0, 2 * step, 1)
    curvature = np.empty((len(z), latent_dim, latent_dim))
    for i, unit in enumerate(np.eye(latent_dim)):
        ahead = manifold.tangents(latent + step * unit)
        behind = manifold.tangents(latent - step * unit)
        curvature[:, i] = np.matvec(ahead - behind, direction) / span
    return curvature


def _solve_rows(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Solve ``x @ matrix = right_side`` for each query, by least squares if one is singular."""
    try:
        return np.linalg.solve(matrices.mT, right_sides.mT).mT
    except np.linalg.LinAlgError:
        return right_sides @ np.linalg.pinv(matrices)
