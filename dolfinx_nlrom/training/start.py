"""Galerkin solutions in a large basis at many samples, for the start of training."""

import numpy as np

from ..online.system import ReducedSystem, restrict_table


def lifted_solutions(system: ReducedSystem, thetas: np.ndarray) -> np.ndarray:
    """The Galerkin coordinates (n, K) at ``thetas``.

    A dense solve for each sample would take longer than training. So the worst samples are
    solved, a few at a time, until their span holds all the solutions.
    """
    if system.size <= 64:
        return system.solve(thetas)[0]
    loads = np.linalg.norm(system.load(system.galerkin, thetas), axis=1)
    defects = np.where(loads > 0, 1.0, 0.0)
    solved = np.empty((0, system.size))
    while len(solved) < system.size // 4:
        worst = np.flatnonzero(defects >= 0.03 * defects.max())
        picks = {int(np.argmax(defects)), worst[len(worst) // 2], worst[-1]}
        solved = np.vstack([solved, system.solve(thetas[sorted(picks)])[0]])
        span = np.linalg.qr(solved.T)[0]
        table = restrict_table(system.galerkin, system.terms, span)
        small = ReducedSystem(system.terms, table @ span, table, np.zeros(len(table)))
        coordinates = small.solve(thetas)[0]
        defects = np.linalg.norm(small.residual(thetas, coordinates), axis=1)
        defects /= np.where(loads > 0, loads, 1)
        if defects.max() < 1e-10:
            return coordinates @ span.T
    return system.solve(thetas)[0]
