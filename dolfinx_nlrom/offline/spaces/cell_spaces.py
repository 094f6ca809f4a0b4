"""The primal and the dual spaces of a stationary problem, in the box or in one cell of it."""

import math
from typing import NamedTuple

import numpy as np

from ...common import machine
from ...online.reduced_problem import ReducedProblem
from ...parameters.box import Box
from ...parameters.cell_tree import ROOT, CellTree
from ...parameters.cuts import best_cut, cell_middle
from ..discrete.parallel import allgather, allgather_on_node, on_root
from . import dips
from .family import EquationFamily, ReducedSpace
from .growth.driver import Acceptance, GrowthGoal, SpaceTooLarge, grow_space
from .growth.growing_space import SizeTest
from .obstacles import Obstacle
from .projection.projected_problem import project_problem
from .tuning import PatchTuning


class _DefaultSize(int):
    """A default that can be told from the same number given by the user."""


# The default of ``max_size``. It is part of the public signatures.
DEFAULT_MAX_SIZE = _DefaultSize(600)
# Growth holds the basis, its copies on the supports of the terms, and at last its modes.
_BYTES_PER_DOF_AND_VECTOR = 24


class CellSpaces(NamedTuple):
    """The spaces that serve a cell, which may be the whole box.

    Attributes:
        primal: The space of the solution.
        duals: A space for each of `EquationFamily.duals`, until `project` has used them.
        values: The samples that they serve, one in each row.
        reached: The primal space's largest bound at fresh values, or None if it was not grown.
        obstacle: What is shown to keep that bound above the tolerance, or None.
        factorizations: How many operators were factored for all these spaces.
    """

    primal: ReducedSpace
    duals: dict[str, ReducedSpace]
    values: np.ndarray
    reached: float | None
    obstacle: Obstacle | None
    factorizations: int

    @classmethod
    def of(
        cls,
        primal: ReducedSpace,
        duals: dict[str, ReducedSpace],
        values: np.ndarray,
        reached: float | None,
        obstacle: Obstacle | None,
    ) -> "CellSpaces":
        """Gather these spaces, and count their factorisations."""
        factorizations = sum(space.factorizations for space in [primal, *duals.values()])
        return cls(primal, duals, values, reached, obstacle, factorizations)

    def project(self, family: EquationFamily) -> ReducedProblem:
        """Project the problem on these spaces, and free the dual ones. Collective."""
        blocks = project_problem(family, self.primal, self.duals)
        self.duals.clear()
        return blocks


class PatchPlan(NamedTuple):
    """Says that a cell needs several spaces.

    Attributes:
        tree: How to cut the cell.
        forecast_size: The number of vectors that one space would have needed.
        factorizations: How many operators were factored to find that out.
    """

    tree: CellTree
    forecast_size: float
    factorizations: int


def size_limit(family: EquationFamily, max_size: int) -> int:
    """Return the most vectors to grow in one space, for the user's ``max_size``. Collective.

    The default is raised, as far as memory allows, if random probes can certify the space.
    """
    if not (max_size is DEFAULT_MAX_SIZE and family.can_sketch and family.probes.norm_count):
        return max_size
    tuning, comm = family.tuning.growth, family.product.comm
    memory = machine.memory_bytes() / len(allgather_on_node(comm, None))
    vector_bytes = _BYTES_PER_DOF_AND_VECTOR * max(len(family.product.dofs.free), 1)
    fitting_size = min(allgather(comm, int(tuning.memory_share * memory / vector_bytes)))
    return max(max_size, min(tuning.max_probed_size, fitting_size))


def grow_duals(family: EquationFamily, values: np.ndarray, rtol: float) -> dict[str, ReducedSpace]:
    """Grow each dual space until it meets ``rtol`` at the samples ``values``. Collective."""
    goal = GrowthGoal(
        rtol=rtol,
        max_size=size_limit(family, DEFAULT_MAX_SIZE),
        preconditioner_point=family.central_point,
    )
    return {
        name: grow_space(family, equation, values, goal).space
        for name, equation in family.duals.items()
    }


def grow_or_cut(
    family: EquationFamily,
    cell: Box,
    values: np.ndarray,
    *,
    rtol: float,
    max_size: int,
    is_too_large: SizeTest,
    rng: np.random.Generator,
) -> CellSpaces | PatchPlan:
    """Grow the spaces of ``cell``, or plan its cuts if one of them would be too large. Collective.

    Args:
        family: The equations.
        cell: ``family.box`` itself, or a part of it.
        values: The first samples in the cell, one in each row.
        rtol: The relative bound to meet, with room to spare for charts.
        max_size: The most vectors to grow in one space.
        is_too_large: Says whether to cut the cell, given the forecast size of a space.
        rng: Draws fresh parameter values.
    """
    tuning = family.tuning
    if cell is family.box:
        point, fresh_count = family.central_point, tuning.acceptance.fresh_samples
    else:
        point = cell.or_feasible_point(cell_middle(cell)[None])[0]
        fresh_count = 2 * tuning.patches.samples
    acceptance = Acceptance(
        draw=lambda: dips.draw_stable(family.stability.bound, cell, fresh_count, rng),
        share=tuning.acceptance.sample_share,
        leeway=tuning.acceptance.leeway,
        free_inflation=tuning.probes.free_inflation,
        mended_fraction=tuning.acceptance.mended_fraction,
    )

    def goal(acceptance: Acceptance | None) -> GrowthGoal:
        return GrowthGoal(
            rtol=rtol,
            max_size=size_limit(family, max_size),
            preconditioner_point=point,
            acceptance=acceptance,
            is_too_large=is_too_large,
        )

    factorizations = 0
    try:
        primal = grow_space(family, family.primal, values, goal(acceptance))
        factorizations += primal.space.factorizations
        duals = {}
        for name, equation in family.duals.items():
            duals[name] = grow_space(family, equation, primal.values, goal(None)).space
            factorizations += duals[name].factorizations
    except SpaceTooLarge as abandoned:
        tree = _plan_cuts(family, cell, abandoned)
        return PatchPlan(tree, abandoned.forecast_size, factorizations + abandoned.factorizations)
    return CellSpaces.of(primal.space, duals, primal.values, primal.reached, primal.obstacle)


def _plan_cuts(family: EquationFamily, cell: Box, abandoned: SpaceTooLarge) -> CellTree:
    """Choose the cuts of ``cell`` from the solutions in an ``abandoned`` space. Collective."""
    tuning = family.tuning.patches
    excess = max(abandoned.forecast_size / tuning.max_patch_size, 1)
    depth = min(1 + int(math.log(excess, tuning.gain_of_a_cut)), tuning.max_cuts_at_once)
    # The later vectors of the space have not settled, so the halves are compared at half its size.
    size = abandoned.size // 2
    return on_root(
        family.product.comm,
        lambda: _best_cuts(cell, abandoned.values, abandoned.solutions, size, depth, tuning),
    )


def _best_cuts(
    cell: Box, values: np.ndarray, solutions: np.ndarray, size: int, depth: int, tuning: PatchTuning
) -> CellTree:
    """The `best_cut` of ``cell`` for a space of ``size``, and of its halves down to ``depth``."""
    cut = best_cut(cell, values, [solutions], [size])
    tree = CellTree({ROOT: cut})
    is_above = values[:, cut.axis] >= cut.level
    for side, half in enumerate(cut.halves(cell)):
        rows = is_above if side else ~is_above
        if depth > 1 and rows.sum() > tuning.samples_per_vector * size:
            subtree = _best_cuts(half, values[rows], solutions[rows], size, depth - 1, tuning)
            tree.graft((side,), subtree)
    return tree
