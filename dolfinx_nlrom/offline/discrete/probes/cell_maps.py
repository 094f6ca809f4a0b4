"""The inverse of the map from the reference cell to a mesh's cells, which may be curved.

DOLFINx's ``pull_back`` always starts Newton's method at the first vertex. Where two edges meet at
nearly 180 degrees, as along a smooth boundary, the Jacobian is nearly singular at their vertex, and
the iteration diverges or finds a second preimage outside the cell. Here the caller picks the start.

X is a point of the reference cell, of the dimension tdim, and x is its image, of the dimension
gdim. The caller moves each cell so that the point which is sought is the origin x = 0.
"""

import basix
import numpy as np

# More steps cost time where there is no root, and fewer may miss one at a singular vertex.
_MAX_NEWTON_STEPS = 50
# The iteration ends at a step in the reference cell that is shorter than this, and gains nothing.
_SMALL_STEP = 1e-8
# It has diverged at a step that is longer than this.
_DIVERGED_STEP = 1e8


class CellMaps:
    """The maps x(X) = sum_i phi_i(X) nodes_i, for the basis phi of the coordinate ``element``.

    Each method works on n cells at once, whose ``nodes`` have the shape (n, nodes per cell, gdim).

    Attributes:
        centre: The centroid of the reference cell, shape (tdim,).
    """

    def __init__(self, element: basix.finite_element.FiniteElement) -> None:
        self._element = element
        self._vertices = basix.geometry(element.cell_type)
        self.centre = self._vertices.mean(axis=0)
        self._normals = basix.cell.facet_outward_normals(element.cell_type)
        self._facet_distances = ((self._vertices - self.centre) @ self._normals.T).max(axis=0)

    def bulges(self, nodes: np.ndarray) -> np.ndarray:
        """Return how far each cell may reach out of the bounding box of its nodes, shape (n,).

        The straight cell with the same vertices lies inside that box. The difference between the
        two maps is a polynomial, which is bounded by its values on a lattice.
        """
        degree = self._element.degree
        if degree == 1:
            return np.zeros(len(nodes))
        lattice = self._lattice(degree)
        linear_element = basix.create_element(basix.ElementFamily.P, self._element.cell_type, 1)
        curved_basis = _tabulate(self._element, lattice)
        at_vertices = _tabulate(self._element, self._vertices)
        straight_basis = _tabulate(linear_element, lattice) @ at_vertices
        differences = (curved_basis - straight_basis) @ (nodes - nodes[:, :1])
        # The factor exceeds the Lebesgue constant of the lattice, up to the degree five.
        return 2**degree * abs(differences).max(axis=(1, 2))

    def depths(self, X: np.ndarray) -> np.ndarray:
        """Return how far each X (n, tdim) is inside each reference facet, shape (n, facets)."""
        return self._facet_distances - (X - self.centre) @ self._normals.T

    def nearest_starts(self, nodes: np.ndarray, count: int) -> np.ndarray:
        """Return for each cell the ``count`` points of a lattice whose images are nearest to zero.

        The shape is (count, n, tdim), or shorter if the lattice has fewer points.
        """
        lattice = self._lattice(2 * self._element.degree + 1)
        distances = np.linalg.norm(_tabulate(self._element, lattice) @ nodes, axis=2)
        nearest = np.argsort(distances, axis=1)[:, :count]
        return lattice[nearest.T]

    def preimages(self, nodes: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve x(X) = 0 in each cell by the Gauss-Newton method, from ``starts`` (n, tdim).

        The cells must have been scaled to a size of about one.

        Returns:
            The best X, shape (n, tdim), and the distance by which the origin misses the cell, shape
            (n,). That distance is accurate only if it is small.
        """
        best_X = starts.copy()
        least_misses = np.full(len(nodes), np.inf)
        active = np.arange(len(nodes))  # The cells that still iterate, and their iterates.
        X = starts
        for _ in range(_MAX_NEWTON_STEPS):
            steps, misses = self._newton_steps(nodes[active], X)
            # The last iterate need not be the best: at a singular vertex there may be no root.
            is_better = misses < least_misses[active]
            best_X[active[is_better]] = X[is_better]
            least_misses[active[is_better]] = misses[is_better]

            lengths = abs(steps).max(axis=1)
            goes_on = (lengths < _DIVERGED_STEP) & (is_better | (lengths > _SMALL_STEP))
            X = (X + steps)[goes_on]
            active = active[goes_on]
            if not len(active):
                break
        return best_X, least_misses

    def _newton_steps(self, nodes: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps -J^+ x(X), shape (n, tdim), and the miss of each ``X``, shape (n,).

        The miss is the distance of x(X) from the origin or from the cell, whichever is larger.
        """
        # The last axis has the value, and then the derivative along each reference coordinate.
        table = np.einsum("dni,nig->ngd", self._element.tabulate(1, X)[..., 0], nodes)
        images = table[..., :1]
        inverse_jacobians = np.linalg.pinv(table[..., 1:])
        steps = -(inverse_jacobians @ images)[..., 0]

        # The depth behind a facet changes by so much in a unit of physical length.
        slopes = np.maximum(np.linalg.norm(self._normals @ inverse_jacobians, axis=2), 1)
        from_cell = (-self.depths(X) / slopes).max(axis=1)
        from_origin = np.linalg.norm(images, axis=(1, 2))
        return steps, np.maximum(from_cell, from_origin)

    def _lattice(self, divisions: int) -> np.ndarray:
        """Return equispaced points of the closed reference cell, with ``divisions`` on an edge."""
        equispaced = basix.LatticeType.equispaced
        return basix.create_lattice(self._element.cell_type, divisions, equispaced, True)


def _tabulate(element: basix.finite_element.FiniteElement, X: np.ndarray) -> np.ndarray:
    """Return the basis of a scalar ``element`` at the points ``X``, shape (points, functions)."""
    return element.tabulate(0, X)[0, :, :, 0]
