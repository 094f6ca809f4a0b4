"""Pack a stationary model into the flat arrays that `kernels.layout` declares."""

from typing import NamedTuple

import numpy as np

from ..kernels import batch_solve, layout
from ..kernels.simd import LANES
from ..kernels.simplex import simplex_room
from ..parameters.cell_tree import PackedTree
from ..parameters.expressions import ONE, Program
from .piecewise.atlas import Atlas
from .reduced_problem import ReducedProblem

_NO_EXPRESSIONS = Program.of([])


class PackedModel(NamedTuple):
    """A model as the kernel takes it: its three arrays, and the doubles of its work space."""

    plan: np.ndarray
    shared: np.ndarray
    tables: np.ndarray
    work_length: int


def pack_model(common: ReducedProblem, atlas: Atlas) -> PackedModel:
    """Pack the charts of ``atlas``, whose problems differ from ``common`` in their spaces only."""
    stability = common.stability
    system_programs, system_counts = _describe_systems(common)
    pointwise_entries = stability.pointwise.entries if stability.pointwise else _NO_EXPRESSIONS
    constraint = common.box.constraint.program if common.box.constraint else Program.of([ONE])
    program = Program.joined(
        [*system_programs, stability.thetas, stability.stated, pointwise_entries, constraint]
    )
    largest_size = int(atlas.shapes[..., 0].max())
    tile_packs = _tile_packs(common, program, largest_size)

    counts = layout.ModelCounts(
        parameters=len(common.box.names),
        steps=len(program.code),
        thetas=len(program),
        system_thetas=sum(map(len, system_programs)),
        systems=len(common.all_systems),
        solved_systems=len(common.systems),
        extensions=len(common.extension_norms),
        stability_thetas=stability.points.shape[1],
        stability_points=stability.points.shape[0],
        stated_bounds=len(stability.stated),
        pointwise_entries=len(pointwise_entries),
        cuts=len(atlas) - 1,
        tree_depth=_tree_depth(atlas.tree),
        tile_length=LANES * sum(tile_packs),
    )
    integers = layout.IntegerArrays(
        code=program.code,
        result_steps=program.results,
        systems=system_counts,
        places=_system_places(common, atlas),
        tree=_tree_nodes(atlas.tree),
    )
    shared_arrays = _shared_arrays(common, atlas, program)
    plan, shared = layout.pack(counts, integers, shared_arrays, tile_packs)
    work_length = layout.work_length(counts, _solver_doubles(common, largest_size))
    return PackedModel(plan, shared, atlas.tables, work_length)


def _describe_systems(common: ReducedProblem) -> tuple[list[Program], list[layout.SystemCounts]]:
    """The programs of the thetas and the margins of each system in turn, and its counts.

    A system counts as symmetric on every chart if it is so in ``common``. That can be wrong where
    it has one unknown there. The kernel then misses the Galerkin solution on the other charts. Its
    bounds still hold, since they come from the residual, but they are less sharp.
    """
    pairs = [(common.thetas, _NO_EXPRESSIONS)]
    pairs += [(output.thetas, output.offset_defect) for output in common.duals.values()]
    pairs += [(output.thetas, output.margins) for output in common.quadratics.values()]
    programs: list[Program] = []
    counts = []
    for system, (thetas, margins) in zip(common.all_systems, pairs):
        first_theta = sum(map(len, programs))
        normal_terms, normal_loads = system.normal_counts
        programs += [thetas, margins]
        counts.append(
            layout.SystemCounts(
                term_count=system.term_count,
                load_count=system.load_count,
                first_theta=first_theta,
                first_margin=first_theta + len(thetas),
                is_symmetric=int(system.is_symmetric),
                normal_terms=normal_terms,
                normal_loads=normal_loads,
            )
        )
    return programs, counts


def _system_places(common: ReducedProblem, atlas: Atlas) -> np.ndarray:
    """A `SystemPlace` for each system of each chart."""
    sizes, factor_rows = atlas.shapes.reshape(-1, 2).T
    starts = atlas.system_starts(common)[:-1]
    return layout.record_array(
        layout.SystemPlace, size=sizes, factor_rows=factor_rows, start=starts
    )


def _tree_nodes(tree: PackedTree) -> np.ndarray:
    """A `TreeNode` for each cut of ``tree``, and then for each of its charts."""
    cuts = len(tree.axes)
    children = np.where(tree.children < 0, cuts + ~tree.children, tree.children)
    charts = cuts + np.arange(cuts + 1)
    return layout.record_array(
        layout.TreeNode,
        axis=np.concatenate([tree.axes, np.zeros_like(charts)]),
        below=np.concatenate([children[:, 0], charts]),
        above=np.concatenate([children[:, 1], charts]),
    )


def _tree_depth(tree: PackedTree) -> int:
    """The largest number of cuts on the way from the root of ``tree`` to a chart."""
    cuts_at_depth = np.arange(len(tree.axes))[:1]
    depth = 0
    while len(cuts_at_depth):
        children = tree.children[cuts_at_depth]
        cuts_at_depth = children[children >= 0]
        depth += 1
    return depth


def _shared_arrays(common: ReducedProblem, atlas: Atlas, program: Program) -> layout.SharedArrays:
    """The doubles that all charts share."""
    stability, norms = common.stability, common.extension_norms
    lower, upper = common.box.widened_ends
    return layout.SharedArrays(
        constants=program.numbers,
        lower=lower,
        upper=upper,
        cut_levels=np.concatenate([atlas.tree.levels, np.zeros(len(atlas))]),
        constraints=stability.packed_constraints,
        pointwise=stability.pointwise.packed if stability.pointwise else [],
        distortion=norms.distortion,
        outer_factor=norms.outer_factor,
        signs=norms.signs,
        inner_defects=norms.inner_defects,
        outer_defects=norms.outer_defects,
    )


def _tile_packs(common: ReducedProblem, program: Program, size: int) -> layout.Tile:
    """The packs of each field of a tile, if no system has more than ``size`` unknowns."""
    residual_terms = max(
        system.load_count + system.term_count * size for system in common.all_systems
    )
    return layout.Tile(
        parameters=len(common.box.names),
        steps=len(program.code),
        thetas=len(program),
        coordinates=size,
        dual_coordinates=size,
        weights=residual_terms,
        output_weights=residual_terms,
        # No matrix of a chart has more rows or columns than there are residual terms.
        product=batch_solve.product_packs(rows=residual_terms, columns=residual_terms),
    )


def _solver_doubles(common: ReducedProblem, size: int) -> int:
    """Enough room for the solve of any system of up to ``size`` unknowns, and for the stability."""
    stability = common.stability
    for_stability = simplex_room(len(stability.lower))
    if stability.pointwise:
        for_stability = max(for_stability, stability.pointwise.workspace_size)
    normal_thetas = max(sum(system.normal_counts) for system in common.systems)
    return LANES * (normal_thetas + batch_solve.solver_packs(size)) + for_stability
