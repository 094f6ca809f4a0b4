"""Derivatives of the outputs with respect to the parameters, by the implicit function theorem.

Arrays of derivatives have the shape (n, S, ...).
"""

import numpy as np

from ..kernels.residuals import OFFSET
from ..parameters.box import Box
from ..parameters.derivatives import derivatives
from .manifold.latent_equation import Manifold, linear_manifold
from .outputs import QuadraticOutput, SensorArray
from .reduced_problem import ReducedProblem
from .reduced_system import ReducedSystem


def output_gradients(
    blocks: ReducedProblem, manifold: Manifold, values: np.ndarray, z: np.ndarray
) -> dict[str, np.ndarray]:
    """The gradients (n, ..., S) of the outputs at ``values``, whose solutions are ``z``."""
    system = manifold.system
    thetas, slopes = blocks.thetas(values), derivatives(blocks.thetas, blocks.box, values)
    dz = _manifold_slopes(manifold, thetas, slopes, z)
    gradients = {}
    for name, quadratic in blocks.quadratics.items():
        gradients[name] = _of_quadratic(quadratic, blocks.box, values, z, dz)
    for name, sensors in blocks.sensors.items():
        gradients[name] = _of_sensors(sensors, blocks.box, values, z, dz)
    for name, output in blocks.duals.items():
        dual = output.dual
        own, own_slopes = (
            output.thetas(values),
            derivatives(output.thetas, blocks.box, values),
        )
        psi = dual.solve(own)[0]
        dpsi = _manifold_slopes(linear_manifold(dual), own, own_slopes, psi)
        by_z = dual.sum_loads(output.functional, own)
        by_z -= np.matvec(system.sum_operator(output.coupling, thetas), psi)
        by_psi = system.residual_weights(thetas, z) @ output.coupling
        loads = own_slopes[..., dual.term_count : dual.term_count + dual.load_count]
        gradients[name] = (
            own_slopes[..., OFFSET]
            + np.matvec(loads @ output.functional, z)
            + np.matvec(_weight_slopes(system, slopes, z) @ output.coupling, psi)
            + np.matvec(dz, by_z)
            + np.matvec(dpsi, by_psi)
        )
    return gradients


def _of_quadratic(
    output: QuadraticOutput, box: Box, values: np.ndarray, z: np.ndarray, dz: np.ndarray
) -> np.ndarray:
    form, slopes = output.derivative, derivatives(output.thetas, box, values)
    tested = z @ form.galerkin.T
    tested[:, form.load_count :] /= 2
    by_z = form.residual_weights(output.thetas(values), z) @ form.galerkin
    by_thetas = np.matvec(_weight_slopes(form, slopes, z), tested)
    return slopes[..., OFFSET] + by_thetas + np.matvec(dz, by_z)


def _of_sensors(
    output: SensorArray, box: Box, values: np.ndarray, z: np.ndarray, dz: np.ndarray
) -> np.ndarray:
    table, count = (
        np.concatenate([output.functional, output.on_extensions], axis=1),
        len(output.gains),
    )
    thetas, slopes = output.thetas(values), derivatives(output.thetas, box, values)
    u, du = np.hstack([z, thetas[:, count:]])[:, None], np.dstack([dz, slopes[..., count:]])
    return sum(
        (slopes[..., q, None] * u + thetas[:, q, None, None] * du) @ table[q] for q in range(count)
    ).mT  # type: ignore[union-attr]


def _weight_slopes(system: ReducedSystem, slopes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The derivatives of the generators' weights at fixed ``z``."""
    count, size, width = slopes.shape
    flat = np.ascontiguousarray(slopes).reshape(-1, width)
    return system.residual_weights(flat, np.repeat(z, size, axis=0)).reshape(
        count, size, len(system.defects)
    )


def _solve(transposed: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve ``x @ transposed = right`` for each query, in the least-squares sense if singular."""
    try:
        return np.linalg.solve(transposed.mT, right.mT).mT
    except np.linalg.LinAlgError:
        return right @ np.linalg.pinv(transposed)


def _manifold_slopes(
    manifold: Manifold, thetas: np.ndarray, slopes: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """The derivatives (n, S, K) of the solution of the latent equation."""
    system, n = manifold.system, manifold.latent_dim
    weights = _weight_slopes(system, slopes, z)
    # Homogeneous features have no derivative at zero, but one along each ray from it.
    at_zero = ~z.any(axis=1) & getattr(manifold.features, "homogeneous", False)
    tangents = manifold.tangents(z[:, :n]) if len(manifold.lifting) else np.eye(n)
    if manifold.equation == "galerkin":
        tested = system.galerkin[:, :n]
        dz = _solve(tangents @ system.sum_operator(tested, thetas), weights @ tested) @ tangents
    else:
        matrices = system.sum_operator(system.residual_factor, thetas)
        residual = system.residual(thetas, z)
        jacobian = tangents @ matrices
        hessian = jacobian @ jacobian.mT
        # The curvature term is weighted by the small residual, so differences are exact enough.
        pull = np.matvec(matrices, residual)
        step = 1e-7 * np.linalg.norm(z, axis=1, keepdims=True)
        for i, unit in enumerate(np.eye(n) if len(manifold.lifting) else ()):
            ahead, behind = (manifold.tangents(z[:, :n] + s * unit) for s in (step, -step))
            hessian[:, i] -= np.matvec(ahead - behind, pull) / np.where(step > 0, 2 * step, 1)
        by_term = np.einsum(
            "pkr,nr->npk", system.operator_rows(system.residual_factor), residual, optimize=True
        )
        right = weights @ system.residual_factor @ jacobian.mT
        right += slopes[..., : system.term_count] @ by_term @ tangents.mT
        dz = _solve(hessian, right) @ tangents
    for k in np.flatnonzero(at_zero):
        rays = slopes[k].copy()
        rays[:, : system.term_count] = thetas[k, : system.term_count]
        dz[k] = manifold.solve(rays)[0]
    return dz
