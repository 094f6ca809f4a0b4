"""The start of training: where the alternating scheme would end if any lifting were allowed.

With free lifted coefficients the scheme's two steps are linear and decouple over the samples.
The lifted coefficients minimise the residual, and the latent ones satisfy the latent equation.
"""

import numpy as np

from ...online.reduced_system import ReducedSystem, restrict_table, row_chunks


def unconstrained_solutions(
    system: ReducedSystem, thetas: np.ndarray, latent_dim: int, equation: str
) -> np.ndarray:
    """That end point (n, K) for each row of ``thetas``.

    A dense solve for each sample would take longer than training. So the worst samples are
    solved, a few at a time, until their span holds the lifted part of all the solutions.
    """
    tested = latent_dim if equation == "galerkin" else 0
    images = system.operator_rows(system.residual_factor)[:, latent_dim:]
    loads = np.linalg.norm(system.sum_loads(system.residual_factor, thetas), axis=1)
    scale = loads * (
        abs(thetas[:, : system.term_count]) @ np.linalg.norm(images, axis=2).max(axis=1)
    )
    scale[scale == 0] = 1
    # The search watches a subset of the samples until that is done.
    watched = np.arange(0, len(thetas), len(thetas) // 128 + 1)
    defects, solved = np.sign(loads[watched]), np.empty((0, system.size - latent_dim))
    while system.size > 64 and len(solved) < (system.size - latent_dim) // 4:
        worst = watched[defects >= 0.03 * defects.max()]
        picks = sorted({watched[np.argmax(defects)], worst[len(worst) // 2], worst[-1]})
        solved = np.vstack([solved, _solve(system, thetas[picks], tested)[:, latent_dim:]])
        span = np.eye(system.size, latent_dim + len(solved))
        span[latent_dim:, latent_dim:] = np.linalg.qr(solved.T)[0]
        small = system.restrict(span)
        slopes = restrict_table(system.residual_factor, system.term_count, span) @ images.mT
        for rows in (watched, np.arange(len(thetas))):
            coordinates = _solve(small, thetas[rows], tested)
            # The gradient of the squared residual in all the lifted directions.
            by_term = small.residual_weights(thetas[rows], coordinates) @ slopes
            gradient = np.einsum("np,pnk->nk", thetas[rows, : system.term_count], by_term)
            defects = np.linalg.norm(gradient, axis=1) / scale[rows]
            if defects.max() >= 1e-8:
                watched = rows
                break
        else:
            return coordinates @ span.T
    return _solve(system, thetas, tested)


def _solve(system: ReducedSystem, thetas: np.ndarray, tested: int) -> np.ndarray:
    """Galerkin equations for the first ``tested`` unknowns, and normal equations for the rest."""
    coordinates = np.empty((len(thetas), system.size))
    for rows in row_chunks(len(thetas), system.size * system.residual_factor.shape[1]):
        matrices, load = (
            system.sum_operator(system.residual_factor, thetas[rows]),
            system.sum_loads(system.residual_factor, thetas[rows]),
        )
        first = system.galerkin[:, :tested]
        left = [system.sum_operator(first, thetas[rows]).mT, matrices[:, tested:] @ matrices.mT]
        right = [system.sum_loads(first, thetas[rows]), np.matvec(matrices[:, tested:], load)]
        square = np.concatenate(left, axis=1)
        sizes = np.maximum(abs(square).max(axis=2, keepdims=True), 1e-300)
        try:
            coordinates[rows] = np.linalg.solve(
                square / sizes, np.hstack(right)[..., None] / sizes
            )[..., 0]
        except np.linalg.LinAlgError:
            coordinates[rows] = system.solve(thetas[rows])[0]
    return coordinates
