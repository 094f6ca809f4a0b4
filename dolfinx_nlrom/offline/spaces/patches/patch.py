"""One patch: whether a cell is cut, and else its spaces and its charts."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.progress import logger
from ....common.timing import timed_step
from ....online.reduced_problem import ReducedProblem
from ....parameters.box import Box
from ....parameters.cell_tree import Path, is_inside
from ....training.piecewise.chart_tree import ChartTree
from ....training.piecewise.partition import fast_charts
from ....training.tuning import ChartTuning
from ...discrete.parallel import on_root
from .. import dips
from ..cell_spaces import DEFAULT_MAX_SIZE, CellSpaces, PatchPlan, grow_or_cut, size_limit
from ..family import EquationFamily
from ..growth.growing_space import SizeTest
from ..obstacles import Obstacle
from ..tuning import PatchTuning

# With g residual terms, growth takes about 400 + g / 8 nanoseconds for each dof of each of them.
_NANOSECONDS_PER_ENTRY = 400
_NANOSECONDS_PER_PRODUCT = 1 / 8


@dataclass(frozen=True, eq=False)
class PatchSettings:
    """What all patches of a problem have in common.

    Attributes:
        values: The samples of the whole box, one in each row.
        rtol: The relative error bound to meet.
        max_size: The most vectors to grow in one space.
        seed: Seeds, together with a cell's path, the samples of that cell.
        chart_tuning: The tuning of the charts.
    """

    values: np.ndarray
    rtol: float
    max_size: int
    seed: int
    chart_tuning: ChartTuning


class UnservedCell(NamedTuple):
    """A cell that is yet to be served.

    Attributes:
        path: Its place in the tree of patches.
        box: Its part of the parameter box.
        parent_size: The forecast size of the space of the cell that it was cut from.
    """

    path: Path
    box: Box
    parent_size: float


class Patch(NamedTuple):
    """A cell that has been served. It holds nothing of the size of the mesh.

    Attributes:
        charts: Its charts, in the coordinates of its own basis.
        singular_values: The importance of each vector of that basis.
        factorizations: How many operators were factored for it.
        obstacle: What is shown to keep its bound above the tolerance, or None.
    """

    charts: ChartTree
    singular_values: np.ndarray
    factorizations: int
    obstacle: Obstacle | None


def grow_whole_or_cut(
    family: EquationFamily, settings: PatchSettings, rng: np.random.Generator
) -> CellSpaces | PatchPlan:
    """Grow spaces for the whole box, unless patches would serve it better. Collective.

    They do if an inf-sup proof has cells, whose anchors give sharper norms, or if one space would
    be large and the operator has few parameters. A user who lowers ``max_size`` gets no patches.
    """
    tuning = family.tuning.patches
    may_cut = settings.max_size >= DEFAULT_MAX_SIZE
    if may_cut and family.stability.cells:
        return PatchPlan(family.stability.tree, forecast_size=math.inf, factorizations=0)
    operator_parameters = family.primal.thetas.parameters_read_by(len(family.primal.matrices))
    may_cut = may_cut and 0 < len(operator_parameters) <= tuning.max_parameters
    max_whole_size, first_size = tuning.max_whole_size, family.tuning.growth.first_forecast_size
    if _are_patches_dear(family):
        max_whole_size = size_limit(family, settings.max_size)
        is_direct = family.product.solvers.is_direct
        fraction = (
            tuning.dear_forecast_fraction if is_direct else tuning.iterative_forecast_fraction
        )
        first_size = int(fraction * max_whole_size)
    return grow_or_cut(
        family,
        family.box,
        settings.values,
        rtol=settings.rtol,
        max_size=settings.max_size,
        is_too_large=SizeTest(lambda size: may_cut and size > max_whole_size, first_size),
        rng=rng,
    )


def _are_patches_dear(family: EquationFamily) -> bool:
    """Whether patches would cost far more than one large space. Collective.

    Each takes factorisations of its own, and a solve for each of its residual terms. Without a
    factor that pays only for an unsymmetric operator, whose single space may grow without end.
    """
    solvers = family.product.solvers
    if solvers.costs.setup > family.tuning.patches.dear_setup:
        return True
    return not solvers.is_direct and all(matrix.is_symmetric for matrix in family.primal.matrices)


def make_patch(
    family: EquationFamily, cell: UnservedCell, settings: PatchSettings
) -> tuple[Patch, np.ndarray] | PatchPlan:
    """Make a patch of ``cell`` and return it with its basis, or else plan its cuts. Collective.

    The result depends on the cell alone, and not on the order in which cells are served.
    """
    tuning = family.tuning.patches
    rng = np.random.default_rng([settings.seed, len(cell.path), *cell.path])
    drawn = dips.draw_stable(family.stability.bound, cell.box, tuning.samples, rng)
    values = np.vstack([drawn, cell.box.rows_within(settings.values)[: tuning.samples]])
    max_patch_size = max(
        tuning.max_patch_size, tuning.vectors_per_load * family.primal.loads.shape[1]
    )

    depth = len(cell.path)
    anchor_path = next((p for p in family.stability.cells if is_inside(cell.path, p)), None)
    if anchor_path is not None:
        family = family.in_anchor_cell(anchor_path)
        depth -= len(anchor_path)

    def is_too_large(size: float) -> bool:
        was_cut_futile = tuning.futile_ratio * cell.parent_size < size < tuning.max_whole_size
        return size > max_patch_size and depth < tuning.max_depth and not was_cut_futile

    spaces = grow_or_cut(
        family,
        cell.box,
        values,
        rtol=settings.rtol,
        max_size=settings.max_size,
        is_too_large=SizeTest(is_too_large, family.tuning.growth.first_forecast_size),
        rng=rng,
    )
    family.release_anchor()
    if isinstance(spaces, PatchPlan):
        logger.info("patches: cell %s would need %.0f vectors", cell.path, spaces.forecast_size)
        return spaces

    blocks = spaces.project(family)
    budget = chart_budget(family.product.dofs.size, blocks, tuning)
    budget *= tuning.patch_budget_ratio if anchor_path is None else tuning.anchor_budget_ratio
    with timed_step("representation"):
        charts = on_root(
            family.product.comm,
            lambda: fast_charts(
                blocks, cell.box, settings.rtol, rng, spaces.values, budget, settings.chart_tuning
            ),
        )
    assert spaces.primal.singular_values is not None
    patch = Patch(charts, spaces.primal.singular_values, spaces.factorizations, spaces.obstacle)
    return patch, spaces.primal.vectors


def chart_budget(dof_count: int, blocks: ReducedProblem, tuning: PatchTuning) -> float:
    """The nanoseconds that the charts of ``blocks`` may take, as a part of the time of growth.

    That time is estimated from counts. No clock is read, so the result can be repeated.
    """
    counts = [len(system.defects) + system.size for system in blocks.systems]
    time_per_dof = sum(
        count * (_NANOSECONDS_PER_ENTRY + count * _NANOSECONDS_PER_PRODUCT) for count in counts
    )
    return tuning.chart_time_ratio * dof_count * time_per_dof
