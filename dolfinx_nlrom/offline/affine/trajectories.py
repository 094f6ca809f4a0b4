"""Full-order time steps."""

from collections.abc import Iterator

import numpy as np

from ...common.progress import progress_bar
from ...online.transient.clock import Clock
from ..discrete.matrix import linear_combination
from ..solvers.factor import SolverError
from ..solvers.refinement import LinearSystem, solve_and_refine
from .extensions import DirichletExtensions
from .terms import AffineSum


def trajectory(
    mass: AffineSum,
    operator: AffineSum,
    load: AffineSum,
    lifts: DirichletExtensions,
    clock: Clock,
    rows: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the free part (n,) and the lifts' thetas (G,) at each time. Collective.

    ``rows`` has the parameters and then the inputs at each. One factor serves all steps.
    """
    product, box, dt, weight = lifts.product, operator.box, clock.dt, clock.weight
    m, a = mass.assembled_at(rows[0]), operator.assembled_at(rows[0])
    assert m is not None and a is not None
    before, after = product.dofs.active_columns
    thetas = lifts.theta_program.evaluate_finite(rows, box.names) * np.vstack(
        [before, *[after] * (len(rows) - 1)]
    )
    left, right = (
        linear_combination([1 / dt, share], [m.free, a.free]) for share in (weight, weight - 1)
    )
    images, weights = (
        np.hstack([lifts.images(m), lifts.images(a)]),
        np.hstack([clock.rate(thetas), clock.mean(thetas)]),
    )

    def forcing(row: np.ndarray) -> np.ndarray:
        form = load.assembled_at(row)
        return np.zeros(len(images)) if form is None else form.free

    free, old = np.zeros(len(images)), forcing(rows[0])
    yield free, thetas[0]
    try:
        solver = product.solvers(left)
        with progress_bar("full-order steps", len(rows) - 1, product.comm.rank) as bar:
            for row, on_lifts, following in zip(rows[1:], weights, thetas[1:]):
                new = forcing(row)
                known = right @ free + weight * new + (1 - weight) * old - images @ on_lifts
                systems, old = [LinearSystem(left, known)], new
                free = solve_and_refine(systems, solver.solve, product.solvers.is_direct)[:, 0]
                yield free, following
                bar.update()
    except SolverError as error:
        raise SolverError(f"A full-order step failed at {box.describe(rows[0])}. {error}") from None
    solver.release()
