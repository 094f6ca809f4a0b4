"""The scalar components of a Function, as PyVista surfaces on rank 0."""

import dolfinx.plot
import numpy as np
import pyvista
from dolfinx import fem

from ..offline.discrete.parallel import gathered, in_step


def components(function: fem.Function) -> list[pyvista.PolyData | None]:
    """A surface with the point data ``"values"`` for each component; None on other ranks."""
    V = function.function_space
    element = V.ufl_element()
    in_step(V.mesh.comm)
    if element.is_mixed:
        parts = (function.sub(i).collapse() for i in range(V.num_sub_spaces))
        return [surface for part in parts for surface in components(part)]
    degree = max(element.embedded_superdegree, 1)
    if element.family_name != "P" or element.degree == 0 or element.is_symmetric:
        # VTK draws Lagrange functions only. The discontinuous ones hold every other element.
        V = fem.functionspace(V.mesh, ("DG", degree, function.ufl_shape))
        function, source = fem.Function(V), function
        function.interpolate(source)
    cells = np.arange(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int32)
    topology, types, points = dolfinx.plot.vtk_mesh(V, cells)
    count = V.dofmap.index_map_bs
    pieces = gathered(V.mesh.comm, (topology, types, points, function.x.array.reshape(-1, count)))
    if not pieces:
        return [None] * count
    grids = []
    for *geometry, values in (piece for piece in pieces if len(piece[1])):
        grids.append(pyvista.UnstructuredGrid(*geometry))
        for i in range(count):
            grids[-1].point_data[str(i)] = values[:, i]
    whole = pyvista.merge(grids, merge_points=False) if len(grids) > 1 else grids[0]
    newer = {"algorithm": "dataset_surface"} if pyvista.version_info >= (0, 47) else {}
    skin = whole.extract_surface(nonlinear_subdivision=min(degree, 3), **newer)
    surfaces = []
    for i in range(count):
        surface = skin.copy(deep=False)
        surface.point_data["values"] = skin.point_data[str(i)]
        if V.mesh.geometry.dim == 1:
            surface = _graph(surface.copy())
        surfaces.append(surface)
    return surfaces


def _graph(line: pyvista.PolyData) -> pyvista.PolyData:
    """Raise a function of one variable to its graph, scaled to fit a square."""
    values = line.point_data["values"]
    line.points[:, 1] = 0.4 * line.length * values / (abs(values).max() or 1.0)
    return line
