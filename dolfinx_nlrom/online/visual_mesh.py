"""The visualisation mesh: Lagrange cells as plain data, to show a field without FEniCSx."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class CellType(NamedTuple):
    """A shape of cell.

    Attributes:
        vtk_linear: VTK's code for such a cell of degree one.
        vtk_lagrange: VTK's code for one of any higher degree.
        simplex_dims: The dimensions of the simplices of which the cell is the product.
    """

    vtk_linear: int
    vtk_lagrange: int
    simplex_dims: tuple[int, ...]


# The cells that can be shown, by their names in DOLFINx.
CELL_TYPES = {
    "interval": CellType(3, 68, (1,)),
    "triangle": CellType(5, 69, (2,)),
    "quadrilateral": CellType(9, 70, (1, 1)),
    "tetrahedron": CellType(10, 71, (3,)),
    "hexahedron": CellType(12, 72, (1, 1, 1)),
    "prism": CellType(13, 73, (2, 1)),
}


def node_count(cell: str, degree: int) -> int:
    """Return the number of nodes of a Lagrange ``cell`` of this ``degree``.

    Example:
        >>> node_count("triangle", 2), node_count("prism", 2)
        (6, 18)
    """
    return math.prod(math.comb(degree + dim, dim) for dim in CELL_TYPES[cell].simplex_dims)


class FieldPart(NamedTuple):
    """A part of a mixed element, or the real or the imaginary half of that.

    Attributes:
        components: Its place among a field's numbers at a point.
        shape: The shape of its values.
    """

    components: slice
    shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class VisualMesh:
    """Lagrange cells. A field is its values at the points, with all its components side by side.

    Attributes:
        cell: A key of `CELL_TYPES`.
        degree: The polynomial degree of the cells.
        gdim: The dimension of the space that the cells lie in.
        shapes: The shape of the values of each part of a mixed element, or of the one element.
        points: The coordinates, shape (points, 3).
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
        """The count of real numbers that a field has at each point."""
        count = sum(map(math.prod, self.shapes))
        return 2 * count if self.is_complex else count

    @property
    def vtk_type(self) -> int:
        """VTK's code for the cells."""
        cell_type = CELL_TYPES[self.cell]
        return cell_type.vtk_linear if self.degree == 1 else cell_type.vtk_lagrange

    @property
    def parts(self) -> dict[str, FieldPart]:
        """The parts of a field, by the names that DOLFINx would give them, such as ``u_0_real``."""
        endings = ["_real", "_imag"] if self.is_complex else [""]
        stride = len(endings)
        parts = {}
        start = 0
        for index, shape in enumerate(self.shapes):
            name = f"u_{index}" if len(self.shapes) > 1 else "u"
            stop = start + stride * math.prod(shape)
            for offset, ending in enumerate(endings):
                parts[name + ending] = FieldPart(slice(start + offset, stop, stride), shape)
            start = stop
        return parts


class VisualFields(NamedTuple):
    """Some fields on a visualisation mesh.

    Attributes:
        mesh: The mesh.
        values: The values of each field, shape (fields, points, components).
    """

    mesh: VisualMesh
    values: np.ndarray
