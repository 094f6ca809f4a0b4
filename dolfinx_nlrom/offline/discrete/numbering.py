"""Numbers for cells and dofs that do not depend on how the mesh is partitioned.

DOLFINx renumbers cells and dofs for each number of ranks. But it remembers the index that each cell
had in the mesh's input, and that gives each dof a *key* which is the same in every run. Keys let a
basis be saved on some ranks and loaded on others. Their hashes are random vectors with which a
computation gives the same result on any number of ranks.

The keys and the hash belong to the format of a model file, and must not change.
"""

import numpy as np
from dolfinx import fem, mesh

from .parallel import alltoall, global_any

# The constants of Steele, Lea and Flood's SplitMix64.
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_SPLITMIX_LAST_SHIFT = 31


def unroll(blocks: np.ndarray, block_size: int) -> np.ndarray:
    """Return the indices of the entries of the ``blocks``, as one flat array.

    Example:
        >>> unroll(np.array([0, 5]), 2).tolist()
        [0, 1, 10, 11]
    """
    return (blocks[..., None] * block_size + np.arange(block_size)).ravel()


def input_cell_indices(msh: mesh.Mesh) -> np.ndarray:
    """Return the index that each owned cell had in the mesh's input. Collective.

    A submesh has no input order, and gets its present global indices instead. Its model files then
    load on the same partition only.
    """
    cell_map = msh.topology.index_map(msh.topology.dim)
    try:
        indices = msh.topology.original_cell_index[: cell_map.size_local]
    except RuntimeError:
        indices = []
    if global_any(msh.comm, len(indices) != cell_map.size_local):
        return np.arange(*cell_map.local_range, dtype=np.int64)
    return np.asarray(indices, dtype=np.int64)


def dof_keys(V: fem.FunctionSpace) -> np.ndarray:
    """Return the key of each owned dof. Collective.

    Write down the nodes of all cells, cell after cell in their input order. The key of a node is
    the first position at which it occurs in that list. The keys of its dofs are that one, unrolled.
    """
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    owned_count = index_map.size_local
    cells = input_cell_indices(V.mesh)
    cell_nodes = V.dofmap.list[: len(cells)]

    keys = np.full(owned_count + index_map.num_ghosts, np.iinfo(np.int64).max)
    np.minimum.at(keys, cell_nodes.ravel(), unroll(cells, cell_nodes.shape[1]))

    # A node's first cell may be on a rank that has the node as a ghost.
    ghosts_and_keys = np.stack([index_map.ghosts, keys[owned_count:]])
    by_owner = [ghosts_and_keys[:, index_map.owners == rank] for rank in range(comm.size)]
    for global_nodes, remote_keys in alltoall(comm, by_owner):
        np.minimum.at(keys, global_nodes - index_map.local_range[0], remote_keys)
    return unroll(keys[:owned_count], V.dofmap.index_map_bs)


def hash_keys(keys: np.ndarray, seed: int = 0) -> np.ndarray:
    """Hash integer ``keys`` to 64 unsigned bits each, as SplitMix64 mixes its state."""
    bits = keys.astype(np.uint64) + np.uint64(_SPLITMIX_INCREMENT * (seed + 1) % 2**64)
    for shift, multiplier in _SPLITMIX_ROUNDS:
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(multiplier)
    return bits ^ (bits >> np.uint64(_SPLITMIX_LAST_SHIFT))


def keyed_noise(keys: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return for each key a pseudo-random number in [-1, 1], fixed by that key and the ``seed``."""
    return hash_keys(keys, seed) / 2.0**63 - 1
