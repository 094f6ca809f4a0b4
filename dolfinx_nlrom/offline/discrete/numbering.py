"""Names for dofs and spaces that do not depend on how the mesh is partitioned."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ...online.reduced_problem import SpaceDescription
from .parallel import allgather, alltoall, global_max, global_sum
from .unstable import cell_orientations


def scramble(keys: np.ndarray, seed: int = 0) -> np.ndarray:
    """Hash integers to 64 bits, with the constants of Steele, Lea and Flood's SplitMix64."""
    x = keys.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15 * (seed + 1) % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


def keyed_noise(keys: np.ndarray, seed: int = 0) -> np.ndarray:
    """A pseudo-random number in [-1, 1] for each key."""
    return scramble(keys, seed) / 2.0**63 - 1


def input_cell_indices(msh: mesh.Mesh) -> np.ndarray:
    """The index that each owned cell had in the mesh's input."""
    cells = msh.topology.index_map(msh.topology.dim)
    try:
        names = np.asarray(msh.topology.original_cell_index[: cells.size_local], dtype=np.int64)
    except RuntimeError:
        names = np.empty(0, dtype=np.int64)
    # A submesh has no input order. Its files then load on the same partition only.
    if global_max(msh.comm, len(names) != cells.size_local):
        return np.arange(*cells.local_range, dtype=np.int64)
    return names


def dof_keys(V: fem.FunctionSpace) -> np.ndarray:
    """For each owned dof: the least of its places in the cells, in their input order."""
    comm, index_map, bs = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    cells = input_cell_indices(V.mesh)
    dofs = V.dofmap.list[: len(cells)]
    keys = np.full(index_map.size_local + index_map.num_ghosts, np.iinfo(np.int64).max)
    places = cells[:, None] * dofs.shape[1] + np.arange(dofs.shape[1])
    np.minimum.at(keys, dofs.ravel(), places.ravel())
    ghosts = np.stack([index_map.ghosts, keys[index_map.size_local :]])
    for nodes, found in alltoall(
        comm, [ghosts[:, index_map.owners == r] for r in range(comm.size)]
    ):
        np.minimum.at(keys, nodes - index_map.local_range[0], found)
    return (keys[: index_map.size_local, None] * bs + np.arange(bs)).ravel()


def describe_space(V: fem.FunctionSpace) -> SpaceDescription:
    """Plain data that identifies the mesh and the element of ``V``. Collective."""
    msh = V.mesh
    cells = input_cell_indices(msh)
    points = msh.geometry.x[msh.geometry.dofmaps[0][: len(cells)]]
    width = int(np.prod(points.shape[1:]))
    places = (cells[:, None] * width + np.arange(width)).ravel()
    orientation = 0
    if V.element.needs_dof_transformations:
        # These dofs change sign or mix with the orientation of their edge or face.
        flips = cell_orientations(msh)[: len(cells)]
        local = int(scramble(scramble(cells) + flips).sum(dtype=np.uint64))
        orientation = sum(allgather(msh.comm, local)) % 2**52
    sums = [keyed_noise(places, seed) @ points.ravel() for seed in (1, 2)]
    return {
        "element": _describe_element(V.ufl_element()),
        "cell_type": msh.topology.cell_name(),
        "cells": msh.topology.index_map(msh.topology.dim).size_global,
        "dofs": V.dofmap.index_map.size_global * V.dofmap.index_map_bs,
        "geometry": global_sum(msh.comm, sums).tolist(),
        "extent": global_max(msh.comm, abs(points)),
        "orientation": orientation,
    }


def _describe_element(element: ufl.AbstractFiniteElement) -> str:
    """A description of our own, since Basix's may be reworded between releases."""
    if element.sub_elements:
        parts = ", ".join(map(_describe_element, element.sub_elements))
        return f"{'mixed' if element.is_mixed else list(element.reference_value_shape)}({parts})"
    try:
        basis = element.basix_element
    except NotImplementedError:
        return f"{element.family_name} {element.degree}"
    variants = [v.name for v in (basis.lagrange_variant, basis.dpc_variant) if v.name != "unset"]
    broken = ["discontinuous"] if basis.discontinuous else []
    return " ".join([basis.family.name, str(basis.degree), *variants, *broken, f"dim {basis.dim}"])


def space_mismatch(saved: dict[str, Any], found: dict[str, Any]) -> str | None:
    """Why a basis saved from the space ``saved`` is not one of ``found``, or None if it is."""
    for entry in ("cell_type", "cells", "element", "dofs"):
        if saved.get(entry) != found[entry]:
            other = "another element" if entry == "element" else "another mesh"
            return f"V has {other} ({entry}: {found[entry]}, but saved with {saved.get(entry)})."
    sums, tolerance = saved.get("geometry"), 1e-11 * found["extent"] * found["cells"] ** 0.5
    if not (
        isinstance(sums, list)
        and len(sums) == 2
        and all(
            type(a) is float and abs(a - b) <= tolerance for a, b in zip(sums, found["geometry"])
        )
    ):
        return (
            "V has another mesh: its points, or the order of its cells, differ. Create or read "
            "the mesh as it was for training. A mesh refined or extracted in parallel has to be "
            "written to a file and read back first."
        )
    if saved.get("orientation") != found["orientation"]:
        return (
            "the dofs of this element depend on the orientation of edges and faces, which has "
            "changed with the partition. Load it on the number of ranks that saved it."
        )
    return None
