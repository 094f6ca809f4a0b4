"""A few steps of conjugate gradients with the operators of several samples at once.

The operator must be symmetric. At a transient's frequency it is complex, and the same recurrence
serves without conjugates (COCG, van der Vorst and Melissen, 1990). All blocks stay real: the
complex columns of m samples are stored as their m real parts, and then their m imaginary parts.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ...discrete.matrix import Matrix
from ...discrete.parallel import global_sum
from ...solvers.orthogonal import combine_columns
from ..projection.support import group_supports, multiply_each


class SampleOperators:
    """The operators of m samples, each of which acts on a column of its own. Collective.

    Args:
        matrices: The terms of the operator.
        thetas: A real or complex row for each sample, which starts with those of the terms.
    """

    def __init__(self, matrices: Sequence[Matrix], thetas: np.ndarray) -> None:
        self._comm = matrices[0].comm
        self._groups = group_supports(matrices)
        self._thetas = thetas
        self._is_complex = np.iscomplexobj(thetas)

    def solve_roughly(
        self, loads: np.ndarray, precondition: Callable[[np.ndarray], np.ndarray], steps: int
    ) -> np.ndarray:
        """Return the solutions for the ``loads`` after so many ``steps`` from zero."""
        residuals = loads
        directions = precondition(residuals)
        squares = self._dots(residuals, directions)
        solutions = np.zeros_like(directions)
        for step in range(1, steps + 1):
            images = self._apply(directions)
            lengths = _quotients(squares, self._dots(directions, images))
            solutions += self._scaled(directions, lengths)
            if step == steps:
                break
            residuals = residuals - self._scaled(images, lengths)
            preconditioned = precondition(residuals)
            squares, old_squares = self._dots(residuals, preconditioned), squares
            preconditioned += self._scaled(directions, _quotients(squares, old_squares))
            directions = preconditioned
        return solutions

    def _apply(self, block: np.ndarray) -> np.ndarray:
        images = np.zeros_like(block)
        for group in self._groups:
            supports = list(group.values())
            parts = [self._scaled(group[p].restrict(block), self._thetas[:, p]) for p in group]
            products = multiply_each([support.matrix for support in supports], parts)
            for support, product in zip(supports, products):
                support.add_to(images, product)
        return images

    def _scaled(self, block: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Multiply the column of each sample by its entry of ``factors``."""
        if not self._is_complex:
            return block * factors
        if not factors.imag.any():
            return block * np.tile(factors.real, 2)
        real, imaginary = np.diag(factors.real), np.diag(factors.imag)
        return combine_columns(block, np.block([[real, imaginary], [-imaginary, real]]))

    def _dots(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The product x^T y of the two columns of each sample, with no conjugate."""
        if not self._is_complex:
            return global_sum(self._comm, np.vecdot(left.T, right.T))
        count = len(self._thetas)
        products = global_sum(self._comm, left.T @ right).reshape(2, count, 2, count)
        parts = products.diagonal(axis1=1, axis2=3)
        return parts[0, 0] - parts[1, 1] + 1j * (parts[0, 1] + parts[1, 0])


def _quotients(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Divide, but give zero where a sample's recurrence has ended or broken down."""
    return np.divide(
        numerators, denominators, out=np.zeros_like(numerators), where=denominators != 0
    )
