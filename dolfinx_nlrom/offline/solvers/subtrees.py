"""How the ranks share a Cholesky factorisation.

Disjoint subtrees of the assembly tree do not depend on each other, so each goes to one rank. The
supernodes above them are few, and every rank computes those for itself.
"""

import heapq
from typing import NamedTuple

import numpy as np

from .assembly_tree import AssemblyTree

# The search for a good split opens at most so many subtrees for each rank.
_SPLITS_PER_RANK = 8


class Subtree(NamedTuple):
    """The supernodes from ``first`` to ``root``, both included, and the rank that computes them."""

    first: int
    root: int
    owner: int


def share_subtrees(tree: AssemblyTree, ranks: int) -> list[Subtree]:
    """Return disjoint subtrees in rising order, with which the last of the ``ranks`` ends early.

    The dearest subtree gives way to those of its children, again and again, and the best of these
    splits is taken (Geist and Ng).
    """
    child_starts, children = tree.fronts.child_starts, tree.fronts.children
    flops_before = np.concatenate([[0], np.cumsum(tree.flops)])

    def first_below(root: int) -> int:
        while child_starts[root] < child_starts[root + 1]:
            root = children[child_starts[root]]
        return int(root)

    def flops_of(roots: np.ndarray) -> dict[int, float]:
        return {
            int(root): flops_before[root + 1] - flops_before[first_below(root)] for root in roots
        }

    # Dofs that are coupled to no other make many tiny trees, which are not worth a message each.
    least_flops = flops_before[-1] / (100 * ranks)
    candidates = flops_of(np.flatnonzero(tree.parents < 0))
    least_time, best_owners = np.inf, {}
    for _ in range(_SPLITS_PER_RANK * ranks):
        candidates = {root: flops for root, flops in candidates.items() if flops >= least_flops}
        if not candidates:
            break
        owners, longest = _balance(candidates, ranks)
        time = longest + flops_before[-1] - sum(candidates.values())
        if time < least_time:
            least_time, best_owners = time, owners
        dearest = max(candidates, key=candidates.__getitem__)
        del candidates[dearest]
        candidates |= flops_of(children[child_starts[dearest] : child_starts[dearest + 1]])
    return sorted(Subtree(first_below(root), root, owner) for root, owner in best_owners.items())


def _balance(flops_by_root: dict[int, float], ranks: int) -> tuple[dict[int, int], float]:
    """Give each subtree, the dearest first, to the idlest rank. Return also the largest load."""
    loads = [(0.0, rank) for rank in range(ranks)]
    owners = {}
    for root in sorted(flops_by_root, key=flops_by_root.__getitem__, reverse=True):
        load, owners[root] = loads[0]
        heapq.heapreplace(loads, (load + flops_by_root[root], owners[root]))
    return owners, max(loads)[0]
