"""A binary tree that cuts the parameter box into cells.

Three things are piecewise in the parameters: the proof of an inf-sup bound, the patches that grow
a basis each, and the charts of a piecewise linear model. Each decides for itself where to cut,
records its cuts in a `CellTree`, and keeps what it knows of a cell in a dict by that cell's `Path`.
A model stores its tree as arrays, in a `PackedTree`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

import numpy as np

from .box import Box
from .cuts import Cut

T = TypeVar("T")
# The way from the whole box to a cell. At each cut, 0 is the side below it and 1 the side above.
Path: TypeAlias = tuple[int, ...]
ROOT: Path = ()


def half_paths(path: Path) -> tuple[Path, Path]:
    """The paths of the cells below and above the cut of the cell at ``path``."""
    return (*path, 0), (*path, 1)


def is_inside(path: Path, ancestor: Path) -> bool:
    """Whether the cell at ``path`` is the cell at ``ancestor``, or a part of it."""
    return path[: len(ancestor)] == ancestor


@dataclass(eq=False)
class CellTree:
    """The cuts of a box. A cell that has no cut is a leaf, so an empty tree is the whole box.

    Attributes:
        cuts: The cut of each inner cell, by the path of that cell.

    Example:
        >>> tree = CellTree({ROOT: Cut(axis=0, level=0.5), (1,): Cut(axis=0, level=0.75)})
        >>> tree.leaves()
        [(0,), (1, 0), (1, 1)]
        >>> box = Box(("k",), np.zeros(1), np.ones(1))
        >>> [float(cell.upper[0]) for cell in tree.cells(box).values()]
        [0.5, 0.75, 1.0]
    """

    cuts: dict[Path, Cut] = field(default_factory=dict)

    def graft(self, path: Path, subtree: "CellTree") -> None:
        """Cut the leaf at ``path`` as ``subtree`` cuts a whole box."""
        self.cuts |= {path + inner: cut for inner, cut in subtree.cuts.items()}

    def prune(self, path: Path) -> None:
        """Make the cell at ``path`` a leaf, by removing its cut and all cuts inside it."""
        self.cuts = {inner: cut for inner, cut in self.cuts.items() if not is_inside(inner, path)}

    def fold(
        self, of_leaf: Callable[[Path], T], join: Callable[[Cut, T, T], T], path: Path = ROOT
    ) -> T:
        """Combine a result for each leaf into one result for the cell at ``path``.

        Args:
            of_leaf: Gives the result of the leaf with a given path.
            join: Gives the result of an inner cell from its cut and the results below and above.
            path: The cell to start from.
        """
        if path not in self.cuts:
            return of_leaf(path)
        below, above = (self.fold(of_leaf, join, half) for half in half_paths(path))
        return join(self.cuts[path], below, above)

    def leaves(self) -> list[Path]:
        """The paths of the leaves, with those below each cut before those above it."""
        return self.fold(lambda path: [path], lambda _, below, above: below + above)

    def cells(self, box: Box) -> dict[Path, Box]:
        """The part of ``box`` that each leaf covers, in the order of `leaves`."""
        parts = {ROOT: box}
        for path in sorted(self.cuts):  # A cell sorts before its halves.
            parts |= zip(half_paths(path), self.cuts[path].halves(parts.pop(path)))
        return dict(sorted(parts.items()))

    def packed(self) -> "PackedTree":
        """This tree as arrays, in which the cells are numbered in the order of `leaves`."""
        inner_paths = sorted(self.cuts)
        numbers = {path: node for node, path in enumerate(inner_paths)}
        numbers |= {path: ~cell for cell, path in enumerate(self.leaves())}
        children = [[numbers[half] for half in half_paths(path)] for path in inner_paths]
        return PackedTree(
            axes=np.array([self.cuts[path].axis for path in inner_paths], dtype=np.int64),
            levels=np.array([self.cuts[path].level for path in inner_paths], dtype=float),
            children=np.array(children, dtype=np.int64).reshape(-1, 2),
        )


@dataclass(frozen=True, eq=False)
class PackedTree:
    """A `CellTree` as arrays, for the model file and the compiled kernel.

    The cuts extend beyond the box, so every point has a cell. A point on a cut belongs to the side
    above it. Node 0 is the first cut, and a node comes before its children.

    Attributes:
        axes: The parameter that each node cuts, shape (nodes,).
        levels: The value at which it cuts that parameter, shape (nodes,).
        children: What lies below and above each cut, shape (nodes, 2). An entry is the number of
            a node, or ``~j`` for cell j.

    Example:
        >>> cuts = {ROOT: Cut(axis=0, level=0.5), (1,): Cut(axis=1, level=0.25)}
        >>> packed = CellTree(cuts).packed()
        >>> packed.children.tolist() == [[~0, 1], [~1, ~2]]
        True
        >>> packed.locate(np.array([0.5, 0.1]))
        1
    """

    axes: np.ndarray
    levels: np.ndarray
    children: np.ndarray

    @property
    def _root(self) -> int:
        return 0 if len(self.axes) else ~0

    def locate(self, point: np.ndarray) -> int:
        """The number of the cell that holds the parameter values ``point`` (S,)."""
        node = self._root
        while node >= 0:
            is_above = point[self.axes[node]] >= self.levels[node]
            node = self.children[node, int(is_above)]
        return int(~node)

    def cells(self, box: Box) -> Iterator[tuple[int, Box]]:
        """The number of each cell, with the part of ``box`` that it covers."""
        pending = [(self._root, box)]
        while pending:
            node, part = pending.pop()
            if node < 0:
                yield ~node, part
            else:
                pending += zip(self.children[node], part.halves(self.axes[node], self.levels[node]))
