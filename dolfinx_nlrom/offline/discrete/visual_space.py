"""The values of a Function on a visualisation mesh, whose cells are VTK's Lagrange cells.

VTK draws Lagrange functions only. So a Function of any other element is interpolated into a
Lagrange space, part by part if it is mixed. That space is discontinuous unless the Function's is
continuous, and its degree is high enough to hold the Function exactly on affine cells.
"""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ...online.visual_mesh import CELL_TYPES, VisualMesh
from .parallel import gather, roll_call
from .subspaces import unmixed_parts
from .unstable import vtk_order

# DOLFINx has VTK's order of a prism's nodes up to this degree.
_HIGHEST_PRISM_DEGREE = 2


class VisualSpace:
    """The Lagrange space on which the Functions of ``V`` are drawn. Making it is collective.

    Args:
        V: The space of the Functions.
        is_complex: Whether their imaginary parts are drawn too.

    Attributes:
        is_direct: Whether the dofs of ``V`` are the values to draw, with no interpolation.
    """

    def __init__(self, V: fem.FunctionSpace, is_complex: bool) -> None:
        self._mesh = V.mesh
        self._is_complex = is_complex
        element = V.ufl_element()
        roll_call(V.mesh.comm)
        if element.is_mixed:
            parts = unmixed_parts(fem.Function(V))
            elements = [part.ufl_element() for part in parts]
            self._shapes = tuple(part.ufl_shape for part in parts)
        else:
            elements = [element]
            self._shapes = (V.value_shape,)
        self._degree = _lagrange_degree(V.mesh, element, elements)
        self.is_direct = not element.is_mixed and _is_nodal(element)

        # A file does not name the nodes: its reader infers them from the element, by this rule.
        if self.is_direct:
            self._is_equispaced = element.lagrange_variant == basix.LagrangeVariant.equispaced
        else:
            self._is_equispaced = any(e.element_family == basix.ElementFamily.iso for e in elements)

        roll_call(V.mesh.comm)
        # The Lagrange Function for each part, and the space whose nodes are the mesh's points.
        self._targets = [] if self.is_direct else self._lagrange_functions(elements)
        self._node_space = V if self.is_direct else self._targets[0].function_space

    def values(self, function: fem.Function) -> np.ndarray:
        """Return ``function`` at this rank's points, shape (points, components). Collective.

        In a complex problem each component is followed by its imaginary part.
        """
        if self.is_direct:
            nodal_functions = [function]
        else:
            self._interpolate(function)
            nodal_functions = self._targets
        point_count = self._node_space.dofmap.index_map.size_local
        values = np.hstack(
            [f.x.array.reshape(-1, f.x.block_size)[:point_count] for f in nodal_functions]
        )
        return values.view(float) if self._is_complex else values.real

    def gather_mesh(self) -> VisualMesh | None:
        """Return the whole visualisation mesh on rank 0, and None elsewhere. Collective.

        Its points are those of `values`, rank after rank.
        """
        msh = self._mesh
        dofmap = self._node_space.dofmap
        local_cells = dofmap.list[: msh.topology.index_map(msh.topology.dim).size_local]
        cells = dofmap.index_map.local_to_global(local_cells.ravel()).reshape(local_cells.shape)
        cells = cells[:, vtk_order(msh, cells.shape[1])]
        points = self._node_space.tabulate_dof_coordinates()[: dofmap.index_map.size_local]
        by_rank = gather(msh.comm, (points, cells))
        if not by_rank:
            return None
        return VisualMesh(
            cell=msh.topology.cell_name(),
            degree=self._degree,
            gdim=msh.geometry.dim,
            shapes=self._shapes,
            points=np.concatenate([points for points, _ in by_rank]),
            cells=np.concatenate([cells for _, cells in by_rank]),
            is_complex=self._is_complex,
            is_equispaced=self._is_equispaced,
        )

    def _lagrange_functions(self, elements: list[ufl.AbstractFiniteElement]) -> list[fem.Function]:
        """Create a Function for each part, given their ``elements``. All have the same nodes."""
        family = "Lagrange" if all(element in ufl.H1 for element in elements) else "DG"
        variant = basix.LagrangeVariant["equispaced" if self._is_equispaced else "gll_warped"]
        cell = self._mesh.basix_cell()
        functions = []
        for shape in self._shapes:
            lagrange = basix.ufl.element(family, cell, self._degree, variant, shape=shape or None)
            functions.append(fem.Function(fem.functionspace(self._mesh, lagrange)))
        return functions

    def _interpolate(self, function: fem.Function) -> None:
        """Interpolate each part of ``function`` into its Lagrange Function. Collective."""
        for target, part in zip(self._targets, unmixed_parts(function)):
            roll_call(self._mesh.comm)
            source = part
            if part.ufl_element().is_symmetric:  # DOLFINx fills it out in an Expression only.
                tensor = part if part is function else part.collapse()
                source = fem.Expression(tensor, target.function_space.element.interpolation_points)
                roll_call(self._mesh.comm)
            target.interpolate(source)


def _lagrange_degree(
    msh: mesh.Mesh, element: ufl.AbstractFiniteElement, parts: list[ufl.AbstractFiniteElement]
) -> int:
    """Return the degree that holds all unmixed ``parts`` of an ``element``, if VTK can draw it."""
    cell = msh.topology.cell_name()
    if cell not in CELL_TYPES or any(part.is_quadrature for part in parts):
        raise ValueError(f"Cannot draw {element}: VTK has no such cell or function.")
    degree = max(1, *(part.embedded_superdegree for part in parts))
    if any(part.polyset_type != basix.PolysetType.standard for part in parts):
        degree *= 2  # A macro element needs more nodes, to reach those inside its cells.
    if cell == "prism" and degree > _HIGHEST_PRISM_DEGREE:
        raise ValueError(
            f"Cannot draw {element}: DOLFINx has VTK's order of a prism's nodes up to the "
            "degree two only. Interpolate into a space of that degree, and draw the result."
        )
    return degree


def _is_nodal(element: ufl.AbstractFiniteElement) -> bool:
    """Return whether the dofs are values at the nodes of a Lagrange cell, in the usual order."""
    if element.is_custom_element or element.family_name != "P" or element.is_symmetric:
        return False
    has_usual_nodes = element.lagrange_variant.name in ("unset", "equispaced", "gll_warped")
    return has_usual_nodes and element.degree > 0 and not element.basix_element.dof_ordering
