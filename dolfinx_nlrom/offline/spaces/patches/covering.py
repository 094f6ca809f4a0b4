"""Serves every cell of the box with a patch, and joins the patches into one piecewise model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np

from ....common.progress import progress_bar
from ....online.piecewise.piecewise_surrogate import PiecewiseSurrogate
from ....parameters.cell_tree import ROOT, CellTree, Path
from ....training.piecewise.chart_tree import ChartTree
from ...discrete.parallel import allgather, on_root
from ...solvers.shared_factor import distribute_by_rows
from ..cell_spaces import PatchPlan
from ..family import EquationFamily
from ..obstacles import Obstacle
from .merged_basis import MergedBasis, merge_bases
from .patch import Patch, PatchSettings, UnservedCell, make_patch

# What has become of each cell that was tried, by its path.
_Outcomes: TypeAlias = dict[Path, Patch | PatchPlan]
# With this many cells for each rank, all ranks have work, and each keeps the halves that it cuts.
_CELLS_PER_RANK = 4


class PatchedBox(NamedTuple):
    """The result of `cover_with_patches`.

    Attributes:
        surrogate: The charts of all patches. It has no basis yet.
        vectors: The merged basis, on this rank's free dofs.
        factorizations: How many operators were factored, also for cells that were then cut.
        obstacle: What is shown to limit the bound of some patch, or None.
    """

    surrogate: PiecewiseSurrogate
    vectors: np.ndarray
    factorizations: int
    obstacle: Obstacle | None


def cover_with_patches(
    family: EquationFamily, plan: PatchPlan, settings: PatchSettings
) -> PatchedBox:
    """Cut the box as ``plan`` says, and further where needed, until every cell is a patch.

    Where each rank can hold a factor, the ranks share out the cells, and each works alone on a
    whole copy of the problem. Otherwise all work together on one cell after another. The result
    is the same. Collective.
    """
    comm = family.product.comm
    family = family.with_exact_norms()
    if family.can_sketch and not family.accuracy.is_precise:  # Even a small patch is then sketched.
        family.probes.draw_steering(family.product, np.empty((0, 0)))
    if comm.size > 1 and family.product.solvers.is_direct:
        outcomes, bases = _serve_cells(family.replicated(), plan, settings, comm, comm)
        bases = _distribute_bases(family, outcomes, bases)
    else:
        outcomes, bases = _serve_cells(family, plan, settings, MPI.COMM_SELF, comm)

    tree = CellTree()
    for path, outcome in outcomes.items():
        if isinstance(outcome, PatchPlan):
            tree.graft(path, outcome.tree)
    patches = {
        path: outcome for path in tree.leaves() if isinstance(outcome := outcomes[path], Patch)
    }
    merged = merge_bases(
        family.product,
        [bases.pop(path) for path in patches],
        [patch.singular_values for patch in patches.values()],
        family.tuning.patches.merge_share * settings.rtol,
    )
    surrogate = on_root(comm, lambda: _join_charts(tree, patches, merged))
    # The cell of an anchor knows its own part of the stability bound only.
    blocks = replace(surrogate.blocks, stability=family.stability.bound)
    obstacles = [patch.obstacle for patch in patches.values() if patch.obstacle]
    return PatchedBox(
        surrogate=replace(surrogate, blocks=blocks),
        vectors=merged.vectors,
        factorizations=sum(outcome.factorizations for outcome in outcomes.values()),
        obstacle=obstacles[0] if obstacles else None,
    )


def _serve_cells(
    family: EquationFamily,
    plan: PatchPlan,
    settings: PatchSettings,
    workers: MPI.Comm,
    comm: MPI.Comm,
) -> tuple[_Outcomes, dict[Path, np.ndarray]]:
    """Try each pending cell, round after round, until none is left.

    Args:
        family: The equations, as each worker holds them.
        plan: The first cuts.
        settings: What the patches have in common.
        workers: The ranks that share out the cells. If all ranks work together, each is alone here.
        comm: All ranks.

    Returns:
        The outcomes of all workers, and the bases of the patches that this one has made.
    """
    outcomes: _Outcomes = {ROOT: plan} if plan.tree.cuts else {}
    bases: dict[Path, np.ndarray] = {}
    whole_box = UnservedCell(ROOT, family.box, parent_size=math.inf)
    with progress_bar("patches", rank=comm.rank) as bar:
        while cells := _pending_cells(whole_box, outcomes):
            queue = _share_of(cells, workers)
            new_outcomes: _Outcomes = {}
            while queue:
                cell = queue.pop(0)
                result = make_patch(family, cell, settings)
                if isinstance(result, PatchPlan):
                    new_outcomes[cell.path] = result
                    if len(cells) >= _CELLS_PER_RANK * workers.size:
                        queue += _pending_cells(cell, new_outcomes)
                else:
                    new_outcomes[cell.path], bases[cell.path] = result
                    bar.update()
            for of_one_worker in allgather(workers, new_outcomes):
                outcomes |= of_one_worker
    return outcomes, bases


def _share_of(cells: list[UnservedCell], workers: MPI.Comm) -> list[UnservedCell]:
    """The ``cells`` that this worker takes.

    Neighbours cost alike, and the two halves of a cut do not. So the workers take turns, in an
    order that shifts by one after each turn.
    """
    count = workers.size
    return [cell for i, cell in enumerate(cells) if (i + i // count) % count == workers.rank]


def _pending_cells(cell: UnservedCell, outcomes: _Outcomes) -> list[UnservedCell]:
    """The parts of ``cell`` that have no outcome yet."""
    outcome = outcomes.get(cell.path)
    if outcome is None:
        return [cell]
    if isinstance(outcome, Patch):
        return []
    pending = []
    for path, box in outcome.tree.cells(cell.box).items():
        part = UnservedCell(cell.path + path, box, outcome.forecast_size)
        pending += _pending_cells(part, outcomes)
    return pending


def _distribute_bases(
    family: EquationFamily, outcomes: _Outcomes, bases: dict[Path, np.ndarray]
) -> dict[Path, np.ndarray]:
    """Turn the whole ``bases`` of this rank's patches into its rows of all patches. Collective."""
    product = family.product
    paths = [path for of_one_rank in allgather(product.comm, list(bases)) for path in of_one_rank]
    no_columns = np.empty((product.dofs.size, 0))
    columns = distribute_by_rows(
        product.comm, product.matrix.starts, np.hstack([no_columns, *bases.values()])
    )
    sizes = {path: len(o.singular_values) for path, o in outcomes.items() if isinstance(o, Patch)}
    ends = np.cumsum([sizes[path] for path in paths])
    return dict(zip(paths, np.split(columns, ends[:-1], axis=1)))


def _join_charts(
    tree: CellTree, patches: Mapping[Path, Patch], merged: MergedBasis
) -> PiecewiseSurrogate:
    """Make one model of the charts of all ``patches``, each with the drift that merging caused."""
    parts = {}
    for number, (path, patch) in enumerate(patches.items()):
        charts = [
            chart._replace(patch=number, drift=merged.drift(number, chart.lifting))
            for chart in patch.charts.charts
        ]
        parts[path] = patch.charts._replace(charts=charts)
    return ChartTree.joined(tree, parts).surrogate(np.hstack(merged.embeddings))
