"""The Lagrange mesh on which the Functions of a space are drawn."""

from collections.abc import Iterator

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ...online.visual_mesh import CELL_TYPES, VisualMesh
from .parallel import gather, roll_call
from .unstable import vtk_order


class VisualSpace:
    """VTK draws Lagrange functions only, so other elements are interpolated. Collective.

    The Lagrange space is discontinuous unless ``V`` is continuous, and holds ``V`` on affine cells.

    Attributes:
        is_direct: Whether the dofs of ``V`` are the values to draw.
    """

    def __init__(self, V: fem.FunctionSpace, is_complex: bool) -> None:
        element, self._mesh, self._is_complex = V.ufl_element(), V.mesh, is_complex
        roll_call(V.mesh.comm)
        leaves = list(_leaves(fem.Function(V))) if element.is_mixed else []
        elements = [leaf.ufl_element() for leaf in leaves] or [element]
        if V.mesh.topology.cell_name() not in CELL_TYPES or any(e.is_quadrature for e in elements):
            raise ValueError(f"Cannot draw {element}: VTK has no such cell or function.")
        self._shapes = tuple(leaf.ufl_shape for leaf in leaves) or (V.value_shape,)
        # A macro element needs more nodes, to reach those inside its cells.
        macro = any(e.polyset_type != basix.PolysetType.standard for e in elements)
        self._degree = max(*(e.embedded_superdegree for e in elements), 1) * (1 + macro)
        if V.mesh.topology.cell_name() == "prism" and self._degree > 2:
            raise ValueError(
                f"Cannot draw {element}: DOLFINx has VTK's order of a prism's nodes up to the "
                "degree two only. Interpolate into a space of that degree, and draw the result."
            )
        self.is_direct = not leaves and _is_nodal(element)
        family = "Lagrange" if all(e in ufl.H1 for e in elements) else "DG"
        # A file does not name the nodes: its reader infers them from the element, by this rule.
        self._is_equispaced = (
            element.lagrange_variant == basix.LagrangeVariant.equispaced
            if self.is_direct
            else any(e.element_family == basix.ElementFamily.iso for e in elements)
        )
        variant = basix.LagrangeVariant["equispaced" if self._is_equispaced else "gll_warped"]
        targets = [
            basix.ufl.element(
                family, V.mesh.basix_cell(), self._degree, variant, shape=shape or None
            )
            for shape in (() if self.is_direct else self._shapes)
        ]
        roll_call(V.mesh.comm)
        self._targets = [fem.Function(fem.functionspace(V.mesh, target)) for target in targets]
        self._nodes = V if self.is_direct else self._targets[0].function_space

    def values(self, function: fem.Function) -> np.ndarray:
        """Those of ``function`` at this rank's points, shape (points, components). Collective."""
        parts = [function] if self.is_direct else self._targets
        for target, source in zip(self._targets, _leaves(function)):
            roll_call(self._mesh.comm)
            if source.ufl_element().is_symmetric:  # DOLFINx fills it out in an Expression only.
                points = target.function_space.element.interpolation_points
                source = fem.Expression(source if source is function else source.collapse(), points)
                roll_call(self._mesh.comm)
            target.interpolate(source)
        count = self._nodes.dofmap.index_map.size_local
        found = np.hstack([part.x.array.reshape(-1, part.x.block_size)[:count] for part in parts])
        return found.view(float) if self._is_complex else found.real

    def gather_mesh(self) -> VisualMesh | None:
        """The whole mesh on rank 0, with the points of the ranks in their order. Collective."""
        msh, index_map = self._mesh, self._nodes.dofmap.index_map
        nodes = self._nodes.dofmap.list[: msh.topology.index_map(msh.topology.dim).size_local]
        cells = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
        points = self._nodes.tabulate_dof_coordinates()[: index_map.size_local]
        if not (parts := gather(msh.comm, (points, cells[:, vtk_order(msh, nodes.shape[1])]))):
            return None
        kind = msh.topology.cell_name(), self._degree, msh.geometry.dim, self._shapes
        points, cells = map(np.concatenate, zip(*parts))
        return VisualMesh(*kind, points, cells, self._is_complex, self._is_equispaced)


def _is_nodal(element: ufl.AbstractFiniteElement) -> bool:
    """Whether the dofs are values at the nodes of a Lagrange cell, in the usual order."""
    if element.is_custom_element or element.family_name != "P" or element.is_symmetric:
        return False
    usual = element.lagrange_variant.name in ("unset", "equispaced", "gll_warped")
    return usual and element.degree > 0 and not element.basix_element.dof_ordering


def _leaves(function: fem.Function) -> Iterator[fem.Function]:
    """The parts of a Function that are not mixed."""
    if not function.ufl_element().is_mixed:
        yield function
    for i in range(function.ufl_element().is_mixed * function.function_space.num_sub_spaces):
        yield from _leaves(function.sub(i))
