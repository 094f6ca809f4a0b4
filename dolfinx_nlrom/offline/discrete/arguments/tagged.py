"""`piecewise`: a coefficient with a value for each cell tag."""

from collections.abc import Mapping
from numbers import Integral

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes as uc

from ....common.warning import warn_user
from ...symbolic.cases import without_restriction
from ...symbolic.materials import MaterialMarker, select_by_material
from ...symbolic.translation import has_parameters
from ...symbolic.user_values import Value, as_expression
from ..assembly.measures import integration_entities
from ..parallel import agreed, allgather, global_sum, require_same, roll_call
from ..unstable import are_tags_of


def piecewise(
    msh: mesh.Mesh, cell_tags: mesh.MeshTags, values: Mapping[int | tuple[int, ...], Value]
) -> uc.Expr:
    """A coefficient with a value for each material, as a UFL expression. Collective.

    It follows the parameters in it, which a Function that was filled with them does not::

        kappa = piecewise(msh, cell_tags, {1: k, (2, 3): 0.5})
        a = kappa * inner(grad(u), grad(v)) * dx

    Functions of it, such as ``1 / kappa``, split into affine terms exactly. It also works in your
    own DOLFINx forms.

    Args:
        msh: The mesh.
        cell_tags: A tag for each of its cells.
        values: The value for each tag, or for each tuple of tags. It is a number, or an expression
            of x, Constants, parameters and inputs. All values have one shape, and a tensor may be
            written as nested lists or as an array.
    """
    if not isinstance(msh, mesh.Mesh):
        raise TypeError(f"msh must be a DOLFINx mesh, not a {type(msh).__name__}.")
    with agreed(msh.comm):
        by_tag = _read_values(values)
        cells, tags = _owned_tags(msh, cell_tags)
        require_same(msh.comm, values=list(by_tag))
        present = sorted(set().union(*allgather(msh.comm, np.unique(tags).tolist())))
        if missing := [tag for tag in present if tag not in by_tag]:
            raise ValueError(
                f"values has no entry for the tag {_listed(missing)} of cell_tags. Give each tag a "
                "value. Several can share one, as in {(2, 3): 1.0}."
            )
    if idle := [tag for tag in by_tag if tag not in present]:
        warn_user(
            f"values has the tag {_listed(idle)}, which marks no cell, so its value is not used. "
            f"The tags of cell_tags are {_listed(present)}."
        )
    # The values without a parameter come first, so that they fill whole branches of the tree.
    materials = sorted(dict.fromkeys(by_tag[tag] for tag in present), key=has_parameters)
    number_of = {material: number for number, material in enumerate(materials)}
    numbers = np.array([number_of[by_tag[tag]] for tag in present])
    roll_call(msh.comm)
    marker = MaterialMarker(fem.functionspace(msh, ("DG", 0)), _combinations)
    dofs = marker.function_space.dofmap.list[cells, 0]
    marker.x.array[dofs] = numbers[np.searchsorted(present, tags)]
    marker.x.scatter_forward()
    return select_by_material(marker, materials)


def _listed(tags: list[int]) -> str:
    return ", ".join(map(str, tags))


def _read_values(values: Mapping[int | tuple[int, ...], Value]) -> dict[int, uc.Expr]:
    """The user's ``values`` as an expression for each single tag."""
    if not isinstance(values, Mapping):
        raise TypeError("values must be a dict from tags to values, such as {1: k, 2: 1.0}.")
    by_tag: dict[int, uc.Expr] = {}
    for key, value in values.items():
        expression = as_expression(value, f"values[{key}]")
        first_tag, first = next(iter(by_tag.items()), (key, expression))
        if expression.ufl_shape != first.ufl_shape:
            raise ValueError(
                f"values[{key}] has the shape {expression.ufl_shape}, and the value of the tag "
                f"{first_tag} has {first.ufl_shape}. Give all one shape: an isotropic tensor is "
                "k * ufl.Identity(dim)."
            )
        for tag in key if isinstance(key, tuple) else [key]:
            if not isinstance(tag, Integral):
                raise TypeError(f"values has the key {key!r}. Give a tag's number, or a tuple.")
            if int(tag) in by_tag:
                raise ValueError(f"values has the tag {tag} twice. Give it one value.")
            by_tag[int(tag)] = expression
    return by_tag


def _owned_tags(msh: mesh.Mesh, cell_tags: mesh.MeshTags) -> tuple[np.ndarray, np.ndarray]:
    """This rank's own cells and their tags. Refuses tags that do not cover them. Collective."""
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
    count = msh.topology.index_map(msh.topology.dim).size_local
    is_owned = cell_tags.indices < count
    cells, tags = cell_tags.indices[is_owned], cell_tags.values[is_owned]
    if untagged := int(global_sum(msh.comm, count - len(np.unique(cells)))):
        raise ValueError(
            f"cell_tags leave {untagged} cells untagged. Tag every cell: start from "
            "np.full(number_of_cells, tag), or put each region in a physical group of Gmsh."
        )
    return cells, tags


def _combinations(integral: ufl.Integral | None, markers: list[uc.Expr]) -> np.ndarray:
    """The `Combinations` of ``markers``. On interior facets either cell may be the first."""
    msh = without_restriction(markers[0]).function_space.mesh
    kind = None if integral is None else integral.integral_type()
    if kind == "cell":
        cells = integration_entities(integral, msh)
    elif kind in ("exterior_facet", "interior_facet"):
        cells = integration_entities(integral, msh)[:, 0]
    else:
        cells = np.arange(msh.topology.index_map(msh.topology.dim).size_local)
    columns = []
    for marker in markers:
        function, own_cells = without_restriction(marker), cells
        if kind == "interior_facet" and marker is not function and marker.side() == "-":
            own_cells = cells.reshape(-1, 2)[:, ::-1].ravel()
        dofs = function.function_space.dofmap.list[own_cells, 0]
        columns.append(function.x.array.real[dofs])
    local = np.unique(np.column_stack(columns), axis=0)
    return np.unique(np.vstack(allgather(msh.comm, local)), axis=0)
