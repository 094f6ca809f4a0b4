"""The inverse of the map from the reference cell to a mesh's cells, which may be curved.

DOLFINx's ``pull_back`` always starts Newton's method at the first vertex. Where two edges meet at
nearly 180 degrees, as along a smooth boundary, the Jacobian is nearly singular at their vertex, and
the iteration diverges or finds a second preimage outside the cell. Here the caller picks the start.
"""

import basix
import numpy as np

_MAX_NEWTON_STEPS = 50
# Lengths of a step in the reference cell. The iteration ends at a small one that gains nothing.
_SMALL_STEP, _DIVERGED = 1e-8, 1e8


class CellMaps:
    """The maps x(X) = sum_i phi_i(X) nodes_i, for the basis phi of the coordinate ``element``.

    Each method takes the ``nodes`` of n cells, shape (n, nodes per cell, gdim).

    Attributes:
        centre: The centroid of the reference cell, shape (tdim,).
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element, self._vertices = element, basix.geometry(element.cell_type)
        self.centre = self._vertices.mean(axis=0)
        self._normals = basix.cell.facet_outward_normals(element.cell_type)
        self._facet_distances = ((self._vertices - self.centre) @ self._normals.T).max(axis=0)

    def _lattice(self, divisions: int) -> np.ndarray:
        """Equispaced points of the closed reference cell."""
        kind = basix.LatticeType.equispaced
        return basix.create_lattice(self._element.cell_type, divisions, kind, True)

    def _basis(self, X: np.ndarray) -> np.ndarray:
        """The basis at the points ``X``, shape (points, nodes per cell)."""
        return self._element.tabulate(0, X)[0, :, :, 0]

    def bulges(self, nodes: np.ndarray) -> np.ndarray:
        """How far each cell may reach out of the bounding box of its nodes, shape (n,)."""
        degree = self._element.degree
        if degree == 1:
            return np.zeros(len(nodes))
        lattice = self._lattice(degree)
        linear = basix.create_element(basix.ElementFamily.P, self._element.cell_type, 1)
        straight = linear.tabulate(0, lattice)[0, :, :, 0] @ self._basis(self._vertices)
        offsets = (self._basis(lattice) - straight) @ (nodes - nodes[:, :1])
        # The factor exceeds the Lebesgue constant of the lattice, up to the degree five.
        return 2**degree * abs(offsets).max(axis=(1, 2))

    def nearest_starts(self, nodes: np.ndarray, count: int) -> np.ndarray:
        """For each cell, the ``count`` points of a lattice whose images are nearest to the origin.

        The shape is (count, n, tdim), or shorter if the lattice has fewer points.
        """
        lattice = self._lattice(2 * self._element.degree + 1)
        distances = np.linalg.norm(self._basis(lattice) @ nodes, axis=2)
        return lattice[np.argsort(distances, axis=1)[:, :count].T]

    def depths(self, X: np.ndarray) -> np.ndarray:
        """How far the points ``X`` (n, tdim) are inside each reference facet, shape (n, facets)."""
        return self._facet_distances - (X - self.centre) @ self._normals.T

    def preimages(self, nodes: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x(X) = 0 in each cell by the Gauss-Newton method, from ``starts`` (n, tdim).

        The cells must have been scaled to a size of about one.

        Returns:
            X, shape (n, tdim), and the distance by which the origin misses the cell, shape (n,).
            That distance is accurate only if it is small.
        """
        best, least_misses = starts.copy(), np.full(len(nodes), np.inf)
        X, active = starts, np.arange(len(nodes))
        for _ in range(_MAX_NEWTON_STEPS):
            steps, misses = self._newton_steps(nodes[active], X)
            # The last iterate need not be the best: at a singular vertex there may be no root.
            is_better = misses < least_misses[active]
            best[active[is_better]], least_misses[active[is_better]] = (
                X[is_better],
                misses[is_better],
            )
            lengths = abs(steps).max(axis=1)
            goes_on = (lengths < _DIVERGED) & (is_better | (lengths > _SMALL_STEP))
            X, active = (X + steps)[goes_on], active[goes_on]
            if not len(active):
                break
        return best, least_misses

    def _newton_steps(self, nodes: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The steps (n, tdim) from ``X``, and how far x(X) is from the origin or outside the cell,
        whichever is more, shape (n,)."""
        table = np.einsum("dni,nig->ngd", self._element.tabulate(1, X)[..., 0], nodes)
        images, inverse_jacobians = table[..., :1], np.linalg.pinv(table[..., 1:])
        # The depth behind a facet changes by so much in a unit of physical length.
        slopes = np.maximum(np.linalg.norm(self._normals @ inverse_jacobians, axis=2), 1)
        outside = (-self.depths(X) / slopes).max(axis=1)
        misses = np.maximum(outside, np.linalg.norm(images, axis=(1, 2)))
        return -(inverse_jacobians @ images)[..., 0], misses
