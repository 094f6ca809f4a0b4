"""Fields as PyVista grids. None of this needs FEniCSx."""

from functools import lru_cache
from typing import TypeAlias, cast

import numpy as np
import pyvista

from ..models.frames import Frames
from ..models.model import Model, field_weights_of, fields_of
from ..models.solution import Solution
from ..models.transient_model import TransientModel, frames_of
from ..models.transient_solution import TransientSolution
from ..online.basis_fields import BasisFields
from ..online.visual_mesh import VisualFields, VisualMesh
from ..parameters.queries import as_nested_lists
from .nodes import on_equispaced_nodes

Grid: TypeAlias = pyvista.UnstructuredGrid

# The fields of so many times are computed together, since a basis in a file is read anew each time.
_TIMES_PER_CHUNK = 16


def grid(
    model: Model, solution: Solution | TransientSolution
) -> Grid | Frames[Grid] | list[Grid | Frames[Grid]]:
    """The field of ``solution`` as a PyVista grid, or a list of grids for a batch.

    The point data is ``"u"``, or ``"u_0"``, ``"u_1"`` and so on for the parts of a mixed element.
    A vector in the plane gets a third component, which is zero, so that it can warp the grid.
    A complex field has two arrays, whose names end in ``"_real"`` and ``"_imag"``. A transient has
    a sequence in place of each grid, with one for each time, built on demand.

    A model from ``load(path)`` needs no FEniCSx for this. For one that has its function space the
    call is collective, and every rank gets the whole grid.

    Args:
        model: A model that has its basis.
        solution: From its ``solve``.

    Example:
        With the model and the solution of the example of `reduce`:

        >>> field = nlrom.plot.grid(model, solution)
        >>> field.n_cells, field["u"].shape
        (128, (81,))
        >>> field.save("field.vtu")
    """
    basis = fields_of(model)
    grids: list[object]
    with basis.collective():
        if isinstance(model, TransientModel):
            trajectories = frames_of(model, cast(TransientSolution, solution), np.array)
            grids = [grids_in_time(basis, states, on_all_ranks=True) for states in trajectories]
        else:
            weights = field_weights_of(model, cast(Solution, solution))
            fields = basis.broadcast(basis.visual_fields(weights))
            assert fields is not None
            grids = [_grid_with_field(fields.mesh, values) for values in fields.values]
    return as_nested_lists(grids, np.shape(solution.error_bound))


def grids_in_time(
    basis: BasisFields, states: Frames[np.ndarray], on_all_ranks: bool
) -> Frames[Grid | None]:
    """Return a sequence that builds the grid of each state on demand. Indexing it is collective.

    Args:
        basis: The basis vectors and the Dirichlet extensions of a model.
        states: Their weights at each time.
        on_all_ranks: Give the grids to every rank. Otherwise all but the first get None.
    """

    @lru_cache(maxsize=1)
    def fields_of_chunk(chunk: int) -> VisualFields | None:
        start = chunk * _TIMES_PER_CHUNK
        with basis.collective():
            fields = basis.visual_fields(np.array(states[start : start + _TIMES_PER_CHUNK]))
            return basis.broadcast(fields) if on_all_ranks else fields

    def grid_at(index: int) -> Grid | None:
        chunk, position = divmod(index, _TIMES_PER_CHUNK)
        fields = fields_of_chunk(chunk)
        return None if fields is None else _grid_with_field(fields.mesh, fields.values[position])

    return Frames(grid_at, range(len(states)))


def empty_grid(visual_mesh: VisualMesh) -> Grid:
    """Return the cells of ``visual_mesh`` as a grid with no data, and with points of its own."""
    cell_count, nodes_per_cell = visual_mesh.cells.shape
    # VTK lists each cell as the number of its points, followed by their indices.
    cells = np.column_stack([np.full(cell_count, nodes_per_cell), visual_mesh.cells])
    cell_types = np.full(cell_count, visual_mesh.vtk_type, np.uint8)
    return pyvista.UnstructuredGrid(cells.ravel(), cell_types, visual_mesh.points.copy())


def is_vector(visual_mesh: VisualMesh, shape: tuple[int, ...]) -> bool:
    """Whether values of this ``shape`` can be a displacement of ``visual_mesh``."""
    return shape == (visual_mesh.gdim,)


def pad_to_3d(vectors: np.ndarray) -> np.ndarray:
    """Return ``vectors`` (points, gdim) with zeros appended, as shape (points, 3)."""
    return np.pad(vectors, [(0, 0), (0, 3 - vectors.shape[1])])


def _grid_with_field(visual_mesh: VisualMesh, values: np.ndarray) -> Grid:
    """Return a grid with an array for each part of the field ``values`` (points, components)."""
    visual_mesh, values = on_equispaced_nodes(visual_mesh, values)
    result = empty_grid(visual_mesh)
    for name, part in visual_mesh.parts.items():
        part_values = values[:, part.components]
        if is_vector(visual_mesh, part.shape):
            result.point_data[name] = pad_to_3d(part_values)
            if result.active_vectors_name is None:
                result.active_vectors_name = name
        elif part.shape:
            result.point_data[name] = part_values
        else:
            result.point_data[name] = part_values[:, 0]
    return result
