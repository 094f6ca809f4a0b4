"""`piecewise`: a coefficient with a value for each cell tag.

Each distinct value is a *material*. A DG0 Function, the *marker*, holds the number of each cell's
material. The coefficient is a tree of conditionals on that marker: see `symbolic.materials`.
"""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as uc

from ....common.warning import warn_user
from ...symbolic.inspection import has_parameters
from ...symbolic.materials import MaterialMarker, select_by_material
from ...symbolic.substitution import without_restriction
from ...symbolic.user_values import Value, as_expression
from ..assembly.measures import CELL_AND_FACET_INTEGRALS, integration_entities, owned_entities
from ..parallel import agreed, allgather, global_sum, require_same, roll_call
from ..unstable import are_tags_of


def piecewise(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags, values: Mapping[int | tuple[int, ...], Value]
) -> uc.Expr:
    """Create a coefficient with a value for each material. Collective.

    It follows the parameters in it, which a Function that was filled with them does not. Functions
    of it, such as ``1 / kappa``, split into affine terms exactly.

    Args:
        msh: The mesh.
        cell_tags: A tag for each of its cells.
        values: The value for each tag, or for each tuple of tags. It is a number, or an expression
            of x, Constants, parameters and inputs. All values have one shape, and a tensor may be
            written as nested lists or as an array.

    Returns:
        A UFL expression, which also works in your own DOLFINx forms.

    Example:
        This continues the example of `AffineProblem`. The conductivity is the parameter k in the
        left half of the square, and one in the right half. So k = 1 gives the solution from there.

        >>> cells = np.arange(msh.topology.index_map(2).size_local, dtype=np.int32)
        >>> is_left = mesh.compute_midpoints(msh, 2, cells)[:, 0] < 0.5
        >>> halves = mesh.meshtags(msh, 2, cells, np.where(is_left, 1, 2).astype(np.int32))
        >>> kappa = nlrom.piecewise(msh, halves, {1: k, 2: 1.0})
        >>> conduction = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> plate = nlrom.AffineProblem(conduction, v * ufl.dx, [bc], parameters=[k])
        >>> print(f"{plate.solve({'k': 1}).x.array.max():.3f}")
        0.073
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a DOLFINx mesh, not a {type(msh).__name__}.")
    with agreed(msh.comm):
        value_of_tag = _read_values(values)
        cells, tags = _read_cell_tags(msh, cell_tags)
        require_same(msh.comm, values=list(value_of_tag))
        used_tags = sorted(set().union(*allgather(msh.comm, np.unique(tags).tolist())))
        _refuse_tags_without_value(used_tags, value_of_tag)
    _warn_of_unused_values(used_tags, value_of_tag)

    # The values without a parameter come first, so that they fill whole branches of the tree.
    materials = sorted(dict.fromkeys(value_of_tag[tag] for tag in used_tags), key=has_parameters)
    number_of_material = {material: number for number, material in enumerate(materials)}
    numbers = np.array([number_of_material[value_of_tag[tag]] for tag in used_tags])
    marker = _create_marker(msh, cells, numbers[np.searchsorted(used_tags, tags)])
    return select_by_material(marker, materials)


def _read_values(values: Mapping[int | tuple[int, ...], Value]) -> dict[int, uc.Expr]:
    """Return the user's ``values`` as an expression for each single tag. All have one shape."""
    if not isinstance(values, Mapping):
        raise TypeError("values must be a dict from tags to values, such as {1: k, 2: 1.0}.")
    value_of_tag: dict[int, uc.Expr] = {}
    for key, value in values.items():
        expression = as_expression(value, f"values[{key}]")
        if value_of_tag:
            first_tag = next(iter(value_of_tag))
            shape = value_of_tag[first_tag].ufl_shape
            if expression.ufl_shape != shape:
                raise ValueError(
                    f"values[{key}] has the shape {expression.ufl_shape}, and the value of the tag "
                    f"{first_tag} has {shape}. Give all one shape: an isotropic tensor is "
                    "k * ufl.Identity(dim)."
                )
        tags = key if isinstance(key, tuple) else (key,)
        for tag in tags:
            if not isinstance(tag, Integral):
                raise TypeError(f"values has the key {key!r}. Give a tag's number, or a tuple.")
            if int(tag) in value_of_tag:
                raise ValueError(f"values has the tag {tag} twice. Give it one value.")
            value_of_tag[int(tag)] = expression
    return value_of_tag


def _read_cell_tags(msh: mesh.Mesh, cell_tags: mesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cells and their tags. Refuse tags that do not cover them. Collective."""
    if not isinstance(cell_tags, mesh.MeshTags):
        raise TypeError(
            f"cell_tags must be MeshTags, not a {type(cell_tags).__name__}. Take those of your "
            "mesh file, or create them with mesh.meshtags(msh, msh.topology.dim, cells, tags)."
        )
    if not are_tags_of(cell_tags, msh):
        raise ValueError(
            "cell_tags belong to another mesh than msh, such as the parent of a submesh. Create "
            "them on msh, with mesh.meshtags(msh, msh.topology.dim, cells, tags)."
        )
    if cell_tags.dim != msh.topology.dim:
        raise ValueError(
            f"cell_tags mark entities of the dimension {cell_tags.dim}, and cells have "
            f"{msh.topology.dim}. Give the cell tags. For facet tags, write a term for each, as "
            "in h * u * v * ds(tag)."
        )
    owned_count = msh.topology.index_map(msh.topology.dim).size_local
    is_owned = cell_tags.indices < owned_count
    cells = cell_tags.indices[is_owned]
    untagged_count = int(global_sum(msh.comm, owned_count - len(np.unique(cells))))
    if untagged_count:
        raise ValueError(
            f"cell_tags leave {untagged_count} cells untagged. Tag every cell: start from "
            "np.full(number_of_cells, tag), or put each region in a physical group of Gmsh."
        )
    return cells, cell_tags.values[is_owned]


def _refuse_tags_without_value(used_tags: list[int], value_of_tag: dict[int, uc.Expr]) -> None:
    missing = [tag for tag in used_tags if tag not in value_of_tag]
    if missing:
        raise ValueError(
            f"values has no entry for the tag {_comma_separated(missing)} of cell_tags. Give each "
            "tag a value. Several can share one, as in {(2, 3): 1.0}."
        )


def _warn_of_unused_values(used_tags: list[int], value_of_tag: dict[int, uc.Expr]) -> None:
    unused = [tag for tag in value_of_tag if tag not in used_tags]
    if unused:
        warn_user(
            f"values has the tag {_comma_separated(unused)}, which marks no cell, so its value is "
            f"not used. The tags of cell_tags are {_comma_separated(used_tags)}."
        )


def _comma_separated(tags: list[int]) -> str:
    return ", ".join(map(str, tags))


def _create_marker(msh: mesh.Mesh, cells: np.ndarray, numbers: np.ndarray) -> MaterialMarker:
    """Create the marker that has these material ``numbers`` on the owned ``cells``. Collective."""
    roll_call(msh.comm)
    marker = MaterialMarker(fem.functionspace(msh, ("DG", 0)), _material_combinations)
    marker.x.array[marker.function_space.dofmap.list[cells, 0]] = numbers
    marker.x.scatter_forward()
    return marker


def _material_combinations(integral: ufl.Integral | None, markers: list[uc.Expr]) -> np.ndarray:
    """Return the material numbers that ``markers`` have together somewhere. Collective.

    Args:
        integral: The integral whose cells or facets count, or None for all cells.
        markers: Markers, each of which may be restricted to one side of an interior facet. Either
            cell of such a facet may be its "+" side, so both orders count.

    Returns:
        The distinct rows of all ranks, shape (combinations, markers).
    """
    msh = without_restriction(markers[0]).function_space.mesh
    kind = None if integral is None else integral.integral_type()
    if kind not in CELL_AND_FACET_INTEGRALS:
        cells = owned_entities(msh, msh.topology.dim)
    elif kind == "cell":
        cells = integration_entities(integral, msh)
    else:
        cells = integration_entities(integral, msh)[:, 0]

    columns = []
    for marker in markers:
        marker_cells = cells
        if kind == "interior_facet" and isinstance(marker, uc.NegativeRestricted):
            marker_cells = cells.reshape(-1, 2)[:, ::-1].ravel()  # The cell across each facet.
        function = without_restriction(marker)
        dofs = function.function_space.dofmap.list[marker_cells, 0]
        columns.append(function.x.array.real[dofs])
    local_rows = np.unique(np.column_stack(columns), axis=0)
    return np.unique(np.vstack(allgather(msh.comm, local_rows)), axis=0)
