"""The symbolic phase of a sparse Cholesky factorisation: where the factor L has its entries.

A symmetric pattern is given by the ``pointers`` and ``columns`` of the CSR format, in its own
numbering. Step j of the elimination takes the row ``order[j]``, and ``steps`` is the inverse of
that permutation. All results are numbered by steps. In a tree, a root has the parent -1, and any
other node comes before its parent.

The callers make the arrays for results and for work, which keeps the compilation short.
"""

import numpy as np

from .jit import jit


@jit
def find_parents(
    pointers: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    steps: np.ndarray,
    parents: np.ndarray,
    shortcuts: np.ndarray,
) -> None:
    """Fill in the elimination tree, in which the parent of j is the first row below L_jj.

    This is Liu's method. ``shortcuts`` is work space, and leads from a node towards its root.
    """
    for i in range(len(order)):
        parents[i] = shortcuts[i] = -1
        for k in range(pointers[order[i]], pointers[order[i] + 1]):
            node = steps[columns[k]]
            while 0 <= node < i:
                above = shortcuts[node]
                shortcuts[node] = i
                if above < 0:
                    parents[node] = i
                node = above


@jit
def number_in_postorder(parents: np.ndarray, sizes: np.ndarray, numbers: np.ndarray) -> None:
    """Fill in new ``numbers``, by which each subtree is a range that ends with its root.

    ``sizes`` must be ones, and is overwritten.
    """
    for node in range(len(parents)):
        if parents[node] >= 0:
            sizes[parents[node]] += sizes[node]
    # Once a node has its number, its size gives way to the last number that is free below it.
    last_free = len(parents) - 1
    for node in range(len(parents) - 1, -1, -1):
        parent = parents[node]
        if parent < 0:
            numbers[node] = last_free
            last_free -= sizes[node]
        else:
            numbers[node] = sizes[parent]
            sizes[parent] -= sizes[node]
        sizes[node] = numbers[node] - 1


@jit
def count_columns(
    pointers: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    steps: np.ndarray,
    parents: np.ndarray,
    counts: np.ndarray,
    last_seen: np.ndarray,
    shortcuts: np.ndarray,
) -> None:
    """Fill in the ``counts`` of the entries below the diagonal in each column of L.

    The tree must be in postorder. Row i of L is the union of the paths that lead from its entries
    in the matrix up to i. So each such entry adds one to a weight of its column, and takes one from
    the node at which its path meets that of the entry before it. The weights are then summed over
    subtrees (Gilbert, Ng and Peyton). The last two arrays are work space.
    """
    for j in range(len(order)):
        counts[j] = 0
        last_seen[j] = -1
        shortcuts[j] = j
    for j in range(len(order)):
        for k in range(pointers[order[j]], pointers[order[j] + 1]):
            i = steps[columns[k]]
            if i <= j:
                continue
            counts[j] += 1
            meeting = node = last_seen[i]
            last_seen[i] = j
            if node < 0:
                counts[i] -= 1
                continue
            while shortcuts[meeting] != meeting:
                meeting = shortcuts[meeting]
            while node != meeting:
                above = shortcuts[node]
                shortcuts[node] = meeting
                node = above
            counts[meeting] -= 1
        if parents[j] >= 0:
            shortcuts[j] = parents[j]
    for j in range(len(order)):
        if parents[j] >= 0:
            counts[parents[j]] += counts[j]


@jit
def merge_columns(
    parents: np.ndarray,
    counts: np.ndarray,
    children: np.ndarray,
    zeros_per_row: float,
    zeros_per_front: float,
    widths: np.ndarray,
    tops: np.ndarray,
) -> None:
    """Group the columns into supernodes, and fill in the last column ``tops[j]`` of the group of j.

    A group joins that of its parent if this stores few more zeros: ``zeros_per_front``, and
    ``zeros_per_row`` for each row that it would pass on to the parent. ``children`` has the nodes
    that have a parent, sorted by it. ``widths`` must be ones, and is overwritten.
    """
    for j in range(len(parents)):
        tops[j] = j
    for k in range(len(children)):
        child = children[k]
        parent = parents[child]
        new_zeros = widths[child] * (widths[parent] + counts[parent] - counts[child])
        if new_zeros <= zeros_per_front + zeros_per_row * counts[child]:
            widths[parent] += widths[child]
            tops[child] = parent
    for j in range(len(parents) - 1, -1, -1):
        tops[j] = tops[tops[j]]


@jit
def list_rows(
    pointers: np.ndarray,
    columns: np.ndarray,
    order: np.ndarray,
    steps: np.ndarray,
    front_of_step: np.ndarray,
    front_parents: np.ndarray,
    cursors: np.ndarray,
    last_rows: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Write the ``rows`` below each supernode in rising order, from its entry of ``cursors`` on.

    ``last_rows`` has a -1 for each supernode. It is overwritten, and so is ``cursors``.
    """
    for i in range(len(order)):
        last_rows[front_of_step[i]] = i
        for k in range(pointers[order[i]], pointers[order[i] + 1]):
            j = steps[columns[k]]
            if j < i:
                front = front_of_step[j]
                while last_rows[front] != i:
                    last_rows[front] = i
                    rows[cursors[front]] = i
                    cursors[front] += 1
                    front = front_parents[front]


@jit
def stack_updates(
    parents: np.ndarray, sizes: np.ndarray, sides: np.ndarray, starts: np.ndarray, tops: np.ndarray
) -> None:
    """Place the updates of the fronts, which have these ``sizes``, on two stacks.

    A front writes its update while it reads those of its children, so it takes the other stack.
    This fills in the stack ``sides[s]``, 0 or 1, and the place ``starts[s]`` on it. ``tops`` is
    work space of two zeros, and ``starts`` must be zeros.
    """
    for front in range(len(parents) - 1, -1, -1):
        sides[front] = 0 if parents[front] < 0 else 1 - sides[parents[front]]
    for front in range(len(parents)):
        side = sides[front]
        tops[1 - side] -= starts[front]  # So far this is the sum of its children's sizes.
        starts[front] = tops[side]
        tops[side] += sizes[front]
        if parents[front] >= 0:
            starts[parents[front]] += sizes[front]
