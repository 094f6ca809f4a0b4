"""Full-order time steps."""

from collections.abc import Iterator

import numpy as np

from ...common.progress import progress
from ...online.transient.clock import Clock
from ..discrete.matrix import combine
from ..solvers.factor import SolverError
from ..solvers.refinement import System, checked_solutions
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
    m, a = mass.as_written(rows[0]), operator.as_written(rows[0])
    assert m is not None and a is not None
    before, after = product.dofs.phases
    thetas = lifts.program.finite(rows, box.names) * np.vstack([before, *[after] * (len(rows) - 1)])
    left, right = (combine([1 / dt, share], [m.free, a.free]) for share in (weight, weight - 1))
    images, weights = (
        np.hstack([lifts.image(m), lifts.image(a)]),
        np.hstack([clock.rate(thetas), clock.mean(thetas)]),
    )

    def forcing(row: np.ndarray) -> np.ndarray:
        form = load.as_written(row)
        return np.zeros(len(images)) if form is None else form.free

    free, old = np.zeros(len(images)), forcing(rows[0])
    yield free, thetas[0]
    try:
        solver = product.solvers(left)
        with progress("full-order steps", len(rows) - 1, product.comm.rank) as bar:
            for row, on_lifts, following in zip(rows[1:], weights, thetas[1:]):
                new = forcing(row)
                known = right @ free + weight * new + (1 - weight) * old - images @ on_lifts
                systems, old = [System(left, known)], new
                free = checked_solutions(systems, solver.solve, product.solvers.direct)[:, 0]
                yield free, following
                bar.update()
    except SolverError as error:
        raise SolverError(f"A full-order step failed at {box.describe(rows[0])}. {error}") from None
    solver.release()
