"""Every use of DOLFINx that goes past its stable Python API. Look here first for a new version."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import cpp, fem, mesh
from dolfinx.common import IndexMap

from ..symbolic.parameter import LIVE_PARAMETERS, Parameter
from .parallel import roll_call


def communicator(item: ufl.Integral | Parameter) -> MPI.Comm:
    """That of the mesh of ``item``."""
    return item.ufl_domain().ufl_cargo().comm


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether two function spaces have the same dofs."""
    return first._cpp_object is second._cpp_object or (
        first.mesh._cpp_object is second.mesh._cpp_object
        and first.ufl_element() == second.ufl_element()
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


def contains(V: fem.FunctionSpace, other: fem.FunctionSpace) -> bool:
    """Whether ``other`` is ``V`` or a subspace of it. It may be the C++ space of a condition."""
    return V._cpp_object.contains(getattr(other, "_cpp_object", other))


def parameter_behind(bc: fem.DirichletBC) -> Parameter | None:
    """The Parameter that is the value of ``bc``, if one is. The condition keeps only its core."""
    return next((p for p in LIVE_PARAMETERS.values() if p._cpp_object is bc.g), None)


def values_of(item: fem.Function | fem.Constant | fem.DirichletBC) -> np.ndarray:
    """The numbers that ``item`` holds on this rank."""
    holder = item.g if isinstance(item, fem.DirichletBC) else item
    return holder.x.array if hasattr(holder, "x") else holder.value


def share_values(first: fem.Function, second: fem.Function) -> bool:
    """Whether two Functions have one vector, as ``uh`` and ``uh.sub(0)`` do.

    ``first`` may be the C++ Function of a Dirichlet condition.
    """
    return getattr(first, "_cpp_object", first).x is second._cpp_object.x


def interpolated_like(function: fem.Function, expression: fem.Expression) -> np.ndarray | None:
    """The array that ``function`` would have if ``expression`` were interpolated into it, or None
    if they do not fit. It may be the C++ Function of a Dirichlet condition."""
    core = getattr(function, "_cpp_object", function)
    if not hasattr(expression, "_cpp_object"):  # Its creation has failed.
        return None
    domains = ufl.domain.extract_domains(expression.ufl_expression)
    if any(domain.ufl_cargo() is not core.function_space.mesh for domain in domains):
        return None
    try:
        copy = type(core)(core.function_space, type(core.x)(core.x))
        copy.interpolate_expr(expression._cpp_object, None, None)
    except (RuntimeError, TypeError):
        return None
    return copy.x.array


def are_tags_of(tags: mesh.MeshTags, msh: mesh.Mesh) -> bool:
    """Whether ``tags`` were created on the topology of ``msh``."""
    return tags.topology is msh.topology._cpp_object


def tagged_entities(integral: ufl.Integral, tag: int) -> np.ndarray:
    """This rank's integration entities of ``integral`` under ``tag``, flattened. Collective."""
    kind = fem.IntegralType[integral.integral_type()]
    roll_call(communicator(integral))
    domains = fem.forms.get_integration_domains(kind, integral.subdomain_data(), [tag])
    return np.asarray(dict(domains).get(tag, []), dtype=np.int32)


def cell_orientations(msh: mesh.Mesh) -> np.ndarray:
    """A number for each cell that says how its edges and faces are turned. Collective."""
    roll_call(msh.comm)
    msh.topology.create_entity_permutations()
    return msh.topology.get_cell_permutation_info()


def broken_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """A copy of ``V`` whose cells share no dofs, numbered cell by cell. Collective."""
    (cells, nodes), bs = V.dofmap.list.shape, V.dofmap.bs
    numbers = np.arange(cells * nodes, dtype=np.int32).reshape(cells, nodes)
    roll_call(V.mesh.comm)
    index_map = IndexMap(V.mesh.comm, numbers.size)
    dofmap = cpp.fem.DofMap(
        V.dofmap.dof_layout, index_map, bs, cpp.graph.AdjacencyList_int32(numbers), bs
    )
    apart = type(V._cpp_object)(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), apart)


def vtk_order(msh: mesh.Mesh, count: int) -> np.ndarray:
    """The ``count`` nodes of a Lagrange cell of ``msh`` in VTK's order."""
    return np.argsort(cpp.io.perm_vtk(msh.topology.cell_type, count))
