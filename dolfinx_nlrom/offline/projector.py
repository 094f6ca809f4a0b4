"""Builds a `ReducedSystem` as the basis grows."""

from typing import Any

import numpy as np

from ..online.system import ReducedSystem
from .equations import Equation
from .inner_product import ALLOWANCE, InnerProduct
from .orthogonal import OrthonormalSet, combination, side_by_side

Piece = tuple[np.ndarray, np.ndarray]  # Some generators' coordinates (rows, k) and defects (k,).
# The last term is represented in one piece if that has at most this many entries on a rank.
_ONE_PIECE = 3e7


class Projector:
    """Keeps the Riesz representers of all generators as coordinates in one orthonormal frame.

    The norm of a residual is then a plain sum of squares, which does not cancel. The frame holds
    the basis too, so the same coordinates give the Galerkin blocks. All methods are collective.

    Args:
        product: The inner product.
        equation: The system to project.
        basis: The whole basis (n, K), orthonormal, or None if `extend` will bring it.
        bar: A progress bar that counts generators, or None.
    """

    def __init__(
        self,
        product: InnerProduct,
        equation: Equation,
        basis: np.ndarray | None = None,
        bar: Any = None,
    ) -> None:
        self.product, self.equation, self._bar = product, equation, bar
        self._spreads = [product.spread(matrix) for matrix in equation.matrices]
        self._ratios = [matrix.multiple_of(product.matrix) for matrix in equation.matrices]
        self._gaps = [
            0.0 if ratio is None else product.spread(matrix - product.matrix * ratio)
            for matrix, ratio in zip(equation.matrices, self._ratios)
        ]
        size = 16 if basis is None else basis.shape[1]
        self.frame = OrthonormalSet(product, equation.loads.shape[1] + size * (1 + len(self._gaps)))
        if basis is not None:
            self.frame.append(basis)
        self._basis: list[np.ndarray] = []
        self._terms: list[list[Piece]] = [[] for _ in equation.matrices]
        self._loads = [
            self._represent(equation.loads[:, part], equation.rounding[part])
            for part in product.dofs.blocks(equation.loads.shape[1])
        ]
        if basis is not None:
            self._add_generators(basis, np.eye(basis.shape[1]), np.zeros(basis.shape[1]), True)

    def extend(self, vectors: np.ndarray) -> None:
        """Add ``vectors`` (n, k), which are orthonormal and orthogonal to the basis."""
        coordinates, lost = self.frame.add(vectors, self.product.rounding(vectors))
        self._add_generators(vectors, coordinates, lost, False)

    def _add_generators(
        self, vectors: np.ndarray, coordinates: np.ndarray, lost: np.ndarray, final: bool
    ) -> None:
        product, count = self.product, vectors.shape[1]
        self._basis.append(coordinates)
        magnitudes = product.magnitudes(vectors)
        solved = [p for p, ratio in enumerate(self._ratios) if ratio is None]
        final = final and count * np.diff(product.dofs.starts).max() <= _ONE_PIECE
        missed = np.zeros(count)  # What the solves for earlier terms missed, for a unit spread.
        for p, (matrix, ratio) in enumerate(zip(self.equation.matrices, self._ratios)):
            spread = self._spreads[p]
            rounding = spread * ALLOWANCE * magnitudes
            last = final and solved[-1:] == [p]
            for part in [slice(count)] if last else product.dofs.blocks(count):
                if ratio is None:
                    noise = 10 * spread * missed[part] * (p == solved[-1])
                    piece = self._represent(matrix @ vectors[:, part], rounding[part], noise, last)
                    if p != solved[-1] and not product.solvers.direct:
                        missed[part] = np.maximum(missed[part], piece[1] / (spread or 1))
                else:  # A multiple of M has the basis itself as its representers.
                    defects = rounding + self._gaps[p] * magnitudes + abs(ratio) * lost
                    piece = ratio * coordinates[:, part], defects[part]
                self._terms[p].append(piece)
                if self._bar is not None:
                    self._bar.update(len(piece[1]))

    def _represent(
        self, functionals: np.ndarray, rounding: np.ndarray, noise: Any = 0.0, last: bool = False
    ) -> Piece:
        """The representers of ``functionals``. The ``last`` ones need not be kept in the frame.

        What the frame holds already is taken out before the solve. That saves the solve if
        nothing is left, and makes a solver's error relative to what is. With the default product
        the last term is M less the others, and only their solver error, ``noise``, is left of it.
        """
        product, frame = self.product, self.frame
        known = frame.test(functionals)
        rest = product.matrix @ combination(frame.vectors, -known)
        rest += functionals
        del functionals
        defects = product.dual_bounds(rest)
        new = defects > 4 * rounding + noise
        if not new.any():
            return known, defects + rounding
        rest = rest if new.all() else rest[:, new]
        representers = product.solve(rest)
        images = product.matrix @ representers
        rest -= images
        defects[new] = product.dual_bounds(rest)
        del rest
        floors = np.maximum(rounding, defects)[new]
        if last:
            found, lost = frame.measure(representers, images, floors)
        else:
            found, lost = frame.add(representers, floors, projected=True)
        coordinates = side_by_side([known], len(found))
        coordinates[:, new] += found
        defects[new] += lost
        return coordinates, defects + rounding

    def system(self) -> ReducedSystem:
        """The system on the basis so far."""
        blocks, defects = zip(*self._loads, *(piece for term in self._terms for piece in term))
        rows = max(self.frame.size, *map(len, blocks))
        factor = np.ascontiguousarray(side_by_side(blocks, rows).T)
        galerkin = factor @ side_by_side(self._basis, rows)
        return ReducedSystem(len(self._terms), galerkin, factor, np.concatenate(defects))
