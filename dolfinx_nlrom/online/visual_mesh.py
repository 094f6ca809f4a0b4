"""A mesh on which fields can be drawn, as plain data."""

import math
from dataclasses import dataclass

import numpy as np

# For each cell: VTK's code at the degree one and above it, and the dimensions of the simplices of
# which the cell is the product.
CELL_TYPES = {
    "interval": (3, 68, (1,)),
    "triangle": (5, 69, (2,)),
    "quadrilateral": (9, 70, (1, 1)),
    "tetrahedron": (10, 71, (3,)),
    "hexahedron": (12, 72, (1, 1, 1)),
    "prism": (13, 73, (2, 1)),
}


def node_count(cell: str, degree: int) -> int:
    """That of a Lagrange cell."""
    return math.prod(math.comb(degree + dim, dim) for dim in CELL_TYPES[cell][2])


@dataclass(frozen=True, eq=False)
class VisualMesh:
    """Lagrange cells. A field is its values at the points, with all its components side by side.

    Attributes:
        cell: One of `CELL_TYPES`.
        degree: That of the cells.
        gdim: The dimension of the space that they lie in.
        shapes: The shape of the values of each part of a mixed element, or of the one element.
        points: Shape (points, 3).
        cells: The points of each cell in VTK's order, shape (cells, nodes).
        is_complex: Whether each component is followed by its imaginary part.
        is_equispaced: Whether the nodes are equispaced in the reference cell, as VTK takes them to
            be. Otherwise they are the warped Gauss-Lobatto points that Basix uses by default.
    """

    cell: str
    degree: int
    gdim: int
    shapes: tuple[tuple[int, ...], ...]
    points: np.ndarray
    cells: np.ndarray
    is_complex: bool = False
    is_equispaced: bool = False

    @property
    def components(self) -> int:
        """The numbers that a field has at each point."""
        return sum(map(math.prod, self.shapes)) * (1 + self.is_complex)

    @property
    def vtk_type(self) -> int:
        """VTK's code of the cells."""
        return CELL_TYPES[self.cell][0] if self.degree == 1 else CELL_TYPES[self.cell][1]

    @property
    def parts(self) -> dict[str, tuple[slice, tuple[int, ...]]]:
        """The components and the shape of each part, by the name that DOLFINx would give it."""
        endings = ["_real", "_imag"] if self.is_complex else [""]
        step = len(endings)
        ends = (step * np.cumsum([0, *map(math.prod, self.shapes)])).tolist()
        return {
            "u" + f"_{i}" * (len(self.shapes) > 1) + end: (
                slice(ends[i] + k, ends[i + 1], step),
                shape,
            )
            for i, shape in enumerate(self.shapes)
            for k, end in enumerate(endings)
        }
