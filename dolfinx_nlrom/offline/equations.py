"""The affine systems on the free dofs: that of the solution, and the dual one of each output."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online.expressions import ONE, Expression, Program, number, times, total
from .inner_product import InnerProduct
from .lifts import Lifts
from .matrix import ROUNDING, Matrix
from .parallel import largest
from .terms import AffineSum


@dataclass(frozen=True, eq=False)
class Equation:
    """``sum_p theta_p matrices[p] u = sum_q theta_q loads[:, q]``.

    Attributes:
        matrices: The operator's terms.
        loads: Shape (n, F).
        rounding: A bound on the dual norm of each load's rounding error, shape (F,).
        thetas: As in `Blocks` or in `Output`.
        lifts: The lifts that count towards the solution's norm, or None.
    """

    matrices: list[Matrix]
    loads: np.ndarray
    rounding: np.ndarray
    thetas: Program
    lifts: Lifts | None

    def boundary(self, basis: np.ndarray) -> np.ndarray:
        """The lifts' coordinates for `ReducedSystem.bounds`."""
        return self.lifts.coordinates(basis) if self.lifts else np.empty((0, basis.shape[1]))


def _stack(product: InnerProduct, loads: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The thetas, vectors and rounding of ``loads``. There is always at least one."""
    loads = [load for load in loads if load[2] or largest(product.comm, abs(load[1])) > 0]
    thetas, vectors, extra = zip(*loads or [(ONE, np.zeros(len(product.dofs.free)), 0.0)])
    columns = np.stack(vectors, axis=1)
    return thetas, columns, 8 * ROUNDING * product.dual_bounds(columns) + np.array(extra)


def primal(operator: AffineSum, load: AffineSum, lifts: Lifts, error: Expression) -> Equation:
    """The system for the solution less its lifts. ``error`` is that of the operator."""
    product = lifts.product
    loads = [(term.theta, term.form.free, 0.0) for term in load.terms]
    rounding = product.rounding(lifts.free)
    for term in operator.terms if lifts.thetas else ():
        sides = 4 * ROUNDING * product.dual_bounds(term.form.sides[0] @ lifts.data_weights)
        levels = product.spread(term.form.free) * rounding + sides
        for theta, image, level in zip(lifts.thetas, lifts.image(term.form).T, levels):
            loads.append((times(term.theta, theta), -image, level))
    thetas, vectors, levels = _stack(product, loads)
    errors = [load.interpolation_error(product), error]
    program = Program.of([*operator.thetas, *thetas, *lifts.thetas, *errors])
    return Equation([term.form.free for term in operator.terms], vectors, levels, program, lifts)


def dual(operator: AffineSum, output: AffineSum, lifts: Lifts, error: Expression) -> Equation:
    """The transposed system with ``output`` as its load."""
    product = lifts.product
    thetas, vectors, levels = _stack(product, [(t.theta, t.form.free, 0.0) for t in output.terms])
    offset = total(
        [
            times(number(value), term.theta, theta)
            for term in output.terms
            for theta, value in zip(lifts.thetas, lifts.value(term.form))
        ]
    )
    errors = [output.interpolation_error(product), error]
    matrices = [term.form.free for term in operator.terms]
    matrices = [matrix if matrix.is_symmetric else matrix.transpose() for matrix in matrices]
    program = Program.of([*operator.thetas, *thetas, offset, *errors])
    return Equation(matrices, vectors, levels, program, None)
