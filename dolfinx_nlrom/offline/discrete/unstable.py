"""Every use of DOLFINx that goes past its stable Python API. Look here first for a new version.

Most of DOLFINx's Python objects wrap a C++ object, which is called their *core* here. A Dirichlet
condition hands out the bare cores of its space and its value, without the wrappers. So some of
these functions take either.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from dolfinx.common import IndexMap

from ..symbolic.parameter import LIVE_PARAMETERS, Parameter
from .parallel import roll_call


def communicator(item: ufl.Integral | Parameter) -> MPI.Comm:
    """Return the communicator of the mesh that ``item`` is on."""
    return item.ufl_domain().ufl_cargo().comm


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Return whether two spaces have the same mesh, element and numbering of dofs."""
    if first._cpp_object is second._cpp_object:
        return True
    return (
        first.mesh._cpp_object is second.mesh._cpp_object
        and first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


def contains(V: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Return whether ``other``, which may be a core, is ``V`` or a subspace of it."""
    return V._cpp_object.contains(_core(other))


def parameter_behind(bc: fem.DirichletBC) -> Parameter | None:
    """Return the Parameter that was given as the value of ``bc``, or None if it was something else.

    The condition keeps only the core, so this searches all Parameters that exist.
    """
    for parameter in LIVE_PARAMETERS.values():
        if parameter._cpp_object is bc.g:
            return parameter
    return None


def values_of(item: fem.Function | fem.Constant | fem.DirichletBC) -> np.ndarray:
    """Return the array of the numbers that ``item`` holds on this rank, and no copy of it."""
    holder = item.g if isinstance(item, fem.DirichletBC) else item
    is_function = hasattr(holder, "x")
    return holder.x.array if is_function else holder.value


def share_values(first: fem.Function, second: fem.Function) -> bool:
    """Return whether two Functions have one vector, as ``uh`` and ``uh.sub(0)`` do.

    ``first`` may be a core.
    """
    return _core(first).x is second._cpp_object.x


def interpolated_like(function: fem.Function, expression: fem.Expression) -> np.ndarray | None:
    """Return the array that ``function`` would have if ``expression`` were interpolated into it.

    The Function, which may be a core, is left as it is. The result is None if the two do not fit.
    """
    if not hasattr(expression, "_cpp_object"):  # Its creation has failed.
        return None
    core = _core(function)
    domains = ufl.domain.extract_domains(expression.ufl_expression)
    if any(domain.ufl_cargo() is not core.function_space.mesh for domain in domains):
        return None
    function_type = type(core)
    vector_type = type(core.x)
    try:
        copy = function_type(core.function_space, vector_type(core.x))
        copy.interpolate_expr(expression._cpp_object, None, None)
    except (RuntimeError, TypeError):
        return None
    return copy.x.array


def are_tags_of(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Return whether ``tags`` were created on the topology of ``msh``."""
    return tags.topology is msh.topology._cpp_object


def tagged_entities(integral: ufl.Integral, tag: int) -> np.ndarray:
    """Return this rank's integration entities of ``integral`` under ``tag``, flat. Collective."""
    kind = fem.IntegralType[integral.integral_type()]
    roll_call(communicator(integral))
    by_tag = dict(fem.forms.get_integration_domains(kind, integral.subdomain_data(), [tag]))
    return np.asarray(by_tag.get(tag, []), dtype=np.int32)


def visited_cells(form: fem.Form) -> list[np.ndarray]:
    """Return this rank's cells for each integral of a ``form`` with only dx and ds measures."""
    core = form._cpp_object
    domains = [
        core.domains(kind, number)
        for kind in core.integral_types
        for number in range(core.num_integrals(kind, 0))
    ]
    # A facet is a pair of a cell and its local index in that cell.
    return [entities if entities.ndim == 1 else entities[:, 0] for entities in domains]


def cell_orientations(msh: mesh.Mesh) -> np.ndarray:
    """Return a number for each cell that says how its edges and faces are turned. Collective."""
    roll_call(msh.comm)
    msh.topology.create_entity_permutations()
    return msh.topology.get_cell_permutation_info()


def broken_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Return a copy of ``V`` whose cells share no dofs, numbered cell by cell. Collective."""
    cell_count, nodes_per_cell = V.dofmap.list.shape
    block_size = V.dofmap.bs
    nodes = np.arange(cell_count * nodes_per_cell, dtype=np.int32)
    roll_call(V.mesh.comm)
    index_map = IndexMap(V.mesh.comm, len(nodes))
    cell_nodes = cpp.graph.AdjacencyList_int32(nodes.reshape(cell_count, nodes_per_cell))
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, index_map, block_size, cell_nodes, block_size)
    space_type = type(V._cpp_object)
    core = space_type(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), core)


def vtk_order(msh: mesh.Mesh, count: int) -> np.ndarray:
    """Return DOLFINx's indices of the ``count`` nodes of a Lagrange cell, in VTK's order."""
    return np.argsort(cpp.io.perm_vtk(msh.topology.cell_type, count))


def _core(item: object) -> Any:  # noqa: ANN401
    """Return the C++ object that ``item`` wraps, or ``item`` itself if it is one."""
    return getattr(item, "_cpp_object", item)
