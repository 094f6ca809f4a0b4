"""Full-order time steps.

The field at the time n is u_n + sum_g t_g,n e_g, with the Dirichlet extensions e_g. Its free part u
starts at zero, because the extensions hold the initial state. With the scheme's weight w, it solves

    (M / dt + w A) u_n  =  (M / dt + (w - 1) A) u_n-1  +  w f_n + (1 - w) f_n-1
                           - sum_g (t_g,n - t_g,n-1) / dt  M e_g
                           - sum_g (w t_g,n + (1 - w) t_g,n-1)  A e_g.

M and A do not depend on the inputs, so one factor serves all steps.
"""

from collections.abc import Iterator

import numpy as np

from ...common.progress import progress_bar
from ...online.transient.clock import Clock
from ...parameters.box import Box
from ..discrete.matrix import linear_combination
from ..solvers.linear_solver import SolverError
from ..solvers.refinement import LinearSystem, solve_and_refine
from .extensions import DirichletExtensions
from .terms import AffineSum


def trajectory(
    mass: AffineSum,
    operator: AffineSum,
    load: AffineSum,
    extensions: DirichletExtensions,
    clock: Clock,
    rows: np.ndarray,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the free part u_n and the extensions' thetas t_n at each time. Collective.

    ``rows`` has a row for each time, with the values of the parameters and then of the inputs.
    """
    solvers, comm = extensions.product.solvers, extensions.product.comm
    box, weight = operator.box, clock.weight
    m = mass.assembled_at(rows[0])
    a = operator.assembled_at(rows[0])
    assert m is not None and a is not None
    thetas = _extension_thetas(extensions, box, rows)

    new_matrix = linear_combination([1 / clock.dt, weight], [m.free, a.free])
    old_matrix = linear_combination([1 / clock.dt, weight - 1], [m.free, a.free])
    images = np.hstack([extensions.images(m), extensions.images(a)])
    image_weights = np.hstack([clock.rate(thetas), clock.mean(thetas)])  # A row for each step.
    free_count = len(images)

    def load_at(row: np.ndarray) -> np.ndarray:
        form = load.assembled_at(row)
        return np.zeros(free_count) if form is None else form.free

    free = np.zeros(free_count)
    old_load = load_at(rows[0])
    yield free, thetas[0]
    try:
        solver = solvers.for_loads_in_turn(new_matrix, count=len(rows) - 1)
        with progress_bar("full-order steps", len(rows) - 1, comm.rank) as bar:
            for n in range(1, len(rows)):
                new_load = load_at(rows[n])
                right = old_matrix @ free + weight * new_load + (1 - weight) * old_load
                system = LinearSystem(new_matrix, right - images @ image_weights[n - 1])
                old_load = new_load
                free = solve_and_refine([system], solver.solve, solver.is_direct)[:, 0]
                yield free, thetas[n]
                bar.update()
    except SolverError as error:
        raise SolverError(f"A full-order step failed at {box.describe(rows[0])}. {error}") from None
    solver.release()


def _extension_thetas(extensions: DirichletExtensions, box: Box, rows: np.ndarray) -> np.ndarray:
    """Return the thetas (times, G) of the extensions, with zeros where one does not count.

    The boundary values are those of the initial state at the start, and those of the Dirichlet
    conditions after it.
    """
    thetas = extensions.theta_program.evaluate_finite(rows, box.names)
    active = extensions.product.dofs.active_columns
    is_active = np.tile(active.after_start, (len(rows), 1))
    is_active[0] = active.at_start
    return thetas * is_active
