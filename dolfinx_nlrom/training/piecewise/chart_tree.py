"""Trained charts with the tree of their cells, and the model that they make."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...online.history import History
from ...online.piecewise.atlas import Atlas, Chart
from ...online.piecewise.piecewise_surrogate import PiecewiseSurrogate
from ...online.reduced_problem import ReducedProblem, restrict
from ...parameters.cell_tree import CellTree, Path


class ChartTree(NamedTuple):
    """The charts that cover a box: a patch, or the whole parameter box.

    Attributes:
        tree: The cuts of that box.
        charts: The chart of each leaf, in the order of `CellTree.leaves`.
        sweeps: The objective, the change and the Frobenius change of each sweep on each chart's
            primal space, shape (charts, sweeps, 3).
    """

    tree: CellTree
    charts: list[Chart]
    sweeps: np.ndarray

    @classmethod
    def joined(cls, tree: CellTree, parts: Mapping[Path, "ChartTree"]) -> "ChartTree":
        """The charts of a box that ``tree`` cuts into patches, from the ``parts`` by leaf."""
        paths = tree.leaves()
        whole_tree = CellTree(dict(tree.cuts))
        for path in paths:
            whole_tree.graft(path, parts[path].tree)
        return cls(
            tree=whole_tree,
            charts=[chart for path in paths for chart in parts[path].charts],
            sweeps=np.vstack([parts[path].sweeps for path in paths]),
        )

    def surrogate(self, embedding: np.ndarray) -> PiecewiseSurrogate:
        """The model of these charts. Its history has their mean objective and largest changes.

        Args:
            embedding: The bases of the patches in the model's whole basis, side by side. For one
                patch it is the identity.
        """
        objectives, changes, frobenius_changes = self.sweeps.transpose(2, 0, 1)
        history = History(
            objective=objectives.mean(axis=0),
            change=changes.max(axis=0),
            frobenius_change=frobenius_changes.max(axis=0),
        )
        largest = max(self.charts, key=lambda chart: chart.blocks.system.size)
        return PiecewiseSurrogate(
            blocks=largest.blocks,
            embedding=embedding,
            history=history,
            atlas=Atlas.of(self.tree.packed(), self.charts),
        )


def build_chart(blocks: ReducedProblem, bases: Sequence[np.ndarray]) -> Chart:
    """The chart of ``blocks`` with these orthonormal ``bases``: the primal, and then each dual.

    It is in patch 0 and has no drift. Merging several patches changes both.
    """
    primal_basis, *dual_bases = bases
    chart_blocks = restrict(blocks, primal_basis)
    outputs = dict(chart_blocks.outputs)
    for (name, output), basis in zip(chart_blocks.duals.items(), dual_bases):
        outputs[name] = output.restrict_dual(basis)
    return Chart(
        blocks=replace(chart_blocks, outputs=outputs, fields=None),
        lifting=primal_basis,
        patch=0,
        drift=np.zeros(chart_blocks.system.size),
    )
