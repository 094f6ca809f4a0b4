"""The description of a function space that a model file holds, and the test against it on loading.

A saved basis means something only on the mesh and the element that it was made for. The file need
not hold the mesh, so it has counts and checksums, which are the same on any number of ranks. The
one exception is the checksum of the orientations, for elements whose dofs depend on them.

All of this belongs to the format of a model file.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...online.basis_fields import SpaceDescription
from .numbering import hash_keys, input_cell_indices, keyed_noise, unroll
from .parallel import allgather, global_max, global_sum
from .unstable import cell_orientations

# The geometry has a checksum for each seed: the sum of all coordinates, with random weights.
_GEOMETRY_SEEDS = (1, 2)
# The order of that sum depends on the partition, and so does its rounding. Checksums agree if they
# differ by this share of their typical size: the largest coordinate times the root of the cells.
_GEOMETRY_TOLERANCE = 1e-11
# A double holds any whole number below this exactly.
_ORIENTATION_MODULUS = 2**52


def describe_space(V: fem.FunctionSpace) -> SpaceDescription:
    """Return plain data that identify the mesh and the element of ``V``. Collective."""
    msh = V.mesh
    cells = input_cell_indices(msh)
    orientation = _orientation_checksum(V, cells)
    points = msh.geometry.x[msh.geometry.dofmaps[0][: len(cells)]]
    coordinate_keys = unroll(cells, int(np.prod(points.shape[1:])))
    checksums = [keyed_noise(coordinate_keys, seed) @ points.ravel() for seed in _GEOMETRY_SEEDS]
    return {
        "element": _describe_element(V.ufl_element()),
        "cell_type": msh.topology.cell_name(),
        "cells": msh.topology.index_map(msh.topology.dim).size_global,
        "dofs": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
        "geometry": global_sum(msh.comm, checksums).tolist(),
        "extent": global_max(msh.comm, abs(points)),
        "orientation": orientation,
    }


def space_mismatch(saved: dict[str, Any], given: dict[str, Any]) -> str | None:
    """Return why a saved basis does not belong to the user's space, or None if it does.

    Args:
        saved: The description in the file, whose entries may be missing or of any type.
        given: The result of `describe_space` for the space that the user gives.
    """
    for entry in ("cell_type", "cells", "element", "dofs"):
        if saved.get(entry) != given[entry]:
            other = "another element" if entry == "element" else "another mesh"
            return f"V has {other} ({entry}: {given[entry]}, but saved with {saved.get(entry)})."
    if not _has_geometry(given, saved.get("geometry")):
        return (
            "V has another mesh: its points, or the order of its cells, differ. Create or read "
            "the mesh as it was for training. A mesh refined or extracted in parallel has to be "
            "written to a file and read back first."
        )
    if saved.get("orientation") != given["orientation"]:
        return (
            "the dofs of this element depend on the orientation of edges and faces, which has "
            "changed with the partition. Load it on the number of ranks that saved it."
        )
    return None


def _has_geometry(given: dict[str, Any], saved_checksums: object) -> bool:
    """Return whether a file's checksums are those of the ``given`` description, up to rounding."""
    if not isinstance(saved_checksums, list) or len(saved_checksums) != len(_GEOMETRY_SEEDS):
        return False
    tolerance = _GEOMETRY_TOLERANCE * given["extent"] * given["cells"] ** 0.5
    return all(
        type(saved) is float and abs(saved - checksum) <= tolerance
        for saved, checksum in zip(saved_checksums, given["geometry"])
    )


def _orientation_checksum(V: fem.FunctionSpace, cells: np.ndarray) -> int:
    """Hash how the edges and faces of the cells are turned, given their input indices. Collective.

    The dofs of some elements change sign or mix with that orientation. For others this is zero.
    """
    if not V.element.needs_dof_transformations:
        return 0
    orientations = cell_orientations(V.mesh)[: len(cells)]
    local_sum = int(hash_keys(hash_keys(cells) + orientations).sum(dtype=np.uint64))
    return sum(allgather(V.mesh.comm, local_sum)) % _ORIENTATION_MODULUS


def _describe_element(element: ufl.AbstractFiniteElement) -> str:
    """Describe an ``element`` in our own words, since Basix may reword its own in a release."""
    if element.sub_elements:
        kind = "mixed" if element.is_mixed else list(element.reference_value_shape)
        parts = ", ".join(map(_describe_element, element.sub_elements))
        return f"{kind}({parts})"
    try:
        basix_element = element.basix_element
    except NotImplementedError:
        return f"{element.family_name} {element.degree}"
    words = [basix_element.family.name, str(basix_element.degree)]
    for variant in (basix_element.lagrange_variant, basix_element.dpc_variant):
        if variant.name != "unset":
            words.append(variant.name)
    if basix_element.discontinuous:
        words.append("discontinuous")
    words.append(f"dim {basix_element.dim}")
    return " ".join(words)
