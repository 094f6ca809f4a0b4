"""Builds a `ReducedSystem` as the basis grows."""

from typing import Any

import numpy as np

from ..online.system import ReducedSystem
from .equations import Equation
from .inner_product import InnerProduct
from .orthogonal import OrthonormalSet, side_by_side


class Projector:
    """Keeps the Riesz representers of all generators as coordinates in one orthonormal frame.

    The norm of a residual is then a plain sum of squares, which does not cancel. The frame holds
    the basis too, so the same coordinates give the Galerkin blocks. All methods are collective.

    Args:
        product: The inner product.
        equation: The system to project.
        basis: Orthonormal vectors to start from, shape (n, K).
        bar: A progress bar that counts generators, or None.
    """

    def __init__(
        self, product: InnerProduct, equation: Equation, basis: np.ndarray, bar: Any = None
    ) -> None:
        self.product, self.equation, self._bar = product, equation, bar
        matrices, size = equation.matrices, basis.shape[1]
        self._spreads = [product.spread(matrix) for matrix in matrices]
        self._ratios = [matrix.multiple_of(product.matrix) for matrix in matrices]
        generators = equation.loads.shape[1] + size * (1 + self._ratios.count(None))
        self.frame = OrthonormalSet(product, max(generators, 64))
        self.frame.append(basis)
        self._basis: list[np.ndarray] = []
        # Pairs of coordinates and defects: those of the loads, and then those of each term.
        self._groups: list[list[tuple[np.ndarray, np.ndarray]]] = [
            [] for _ in range(len(matrices) + 1)
        ]
        step = product.dofs.block_width
        for start in range(0, equation.loads.shape[1], step):
            part = slice(start, start + step)
            self._groups[0].append(
                self._represent(equation.loads[:, part], equation.rounding[part])
            )
        self._add_generators(basis, np.eye(size), np.zeros(size))

    def extend(self, vectors: np.ndarray) -> None:
        """Add ``vectors`` (n, k), which are orthonormal and orthogonal to the basis."""
        floors = self.product.rounding(vectors)
        self._add_generators(vectors, *self.frame.add(vectors, floors))

    def _add_generators(
        self, vectors: np.ndarray, coordinates: np.ndarray, lost: np.ndarray
    ) -> None:
        self._basis.append(coordinates)
        step = self.product.dofs.block_width
        for start in range(0, vectors.shape[1], step):
            part = slice(start, start + step)
            block = np.ascontiguousarray(vectors[:, part])
            rounding = self.product.rounding(block)
            for p, (matrix, ratio) in enumerate(zip(self.equation.matrices, self._ratios)):
                level = self._spreads[p] * rounding
                if ratio is None:
                    self._groups[p + 1].append(self._represent(matrix @ block, level))
                else:  # A multiple of M has the basis itself as its representers.
                    gap = self.product.spread(matrix - self.product.matrix * ratio)
                    level += gap * self.product.magnitudes(block) + abs(ratio) * lost[part]
                    self._groups[p + 1].append((ratio * coordinates[:, part], level))
                if self._bar is not None:
                    self._bar.update(block.shape[1])

    def _represent(
        self, functionals: np.ndarray, rounding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates (frame, k) of the representers of ``functionals``, and their defects.

        What the frame holds already is taken out before the solve. That saves the solve if
        nothing is left, and makes a solver's error relative to what is.
        """
        product, frame = self.product, self.frame
        known = frame.test(functionals)
        rest = functionals - product.matrix @ (frame.vectors @ known)
        defects = product.dual_bounds(rest)
        new = defects > 4 * rounding
        if not new.any():
            return known, defects + rounding
        rest = rest if new.all() else rest[:, new]
        representers = np.ascontiguousarray(product.solver.solve(rest))
        defects[new] = product.dual_bounds(rest - product.matrix @ representers)
        found, lost = frame.add(representers, np.maximum(rounding, defects)[new], projected=True)
        coordinates = side_by_side([known], frame.size)
        coordinates[:, new] += found
        defects[new] += lost
        return coordinates, defects + rounding

    def system(self) -> ReducedSystem:
        """The system on the basis so far."""
        pieces = [piece for group in self._groups for piece in group]
        factor = np.ascontiguousarray(side_by_side([c for c, _ in pieces], self.frame.size).T)
        galerkin = factor @ side_by_side(self._basis, self.frame.size)
        defects = np.concatenate([defect for _, defect in pieces])
        return ReducedSystem(len(self.equation.matrices), galerkin, factor, defects)
