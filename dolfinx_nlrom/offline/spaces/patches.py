"""Patches: where one space would grow large or slowly, cells of the box grow their own."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.progress import logger, progress_bar
from ...online.reduced_problem import ReducedProblem
from ...online.surrogates import PiecewiseSurrogate
from ...parameters.box import Box
from ...parameters.cell_tree import Path
from ...parameters.cuts import Cut, best_cut, cell_middle
from ...training.piecewise.partition import Charted, Partition
from ..discrete.parallel import allgather, on_root
from ..solvers.factor import distribute_by_rows
from . import dips
from .family import EquationFamily, ReducedSpace
from .growth import MAX_SIZE, Growth
from .merged_basis import merge

# The whole box, and then a cell, is cut if its space is expected to pass this size.
_LARGEST_WHOLE, _LARGEST_PATCH = 350, 125
# A cell is not cut again if the last cut left it this share of the expected size.
_FUTILE = 0.9
# A cell that so many cuts lead to is not cut again.
_DEEPEST = 7
# Patches multiply with each parameter of the operator, and do not pay beyond this many.
_MOST_PARAMETERS = 3
_SAMPLES = 256
# Charts may take this share of the time of growth, or this many nanoseconds if that is more.
_CHART_SHARE, _LEAST_BUDGET = 0.25, 8e7


class Grown(NamedTuple):
    """The ``primal`` space of a cell and its ``blocks``, the number of ``factorizations`` with
    those of the duals, the ``values`` that it serves, and the ``obstacle`` to a lower bound if one
    is shown. A grown space has ``reached`` some bound on fresh parameters."""

    primal: ReducedSpace
    blocks: ReducedProblem
    factorizations: int
    values: np.ndarray
    obstacle: str | None
    reached: float | None = None


class Stalled(NamedTuple):
    """The ``cuts`` that a cell needs, by their paths from it; the size ``expected`` of its space;
    and the ``factorizations`` that it spent."""

    cuts: Mapping[Path, Cut]
    expected: float
    factorizations: int


def largest_whole(family: EquationFamily, max_size: int) -> float:
    """The expected size above which the whole box is cut into patches."""
    count = len(family.primal.thetas.parameters_read_by(len(family.primal.matrices)))
    return _LARGEST_WHOLE if 0 < count <= _MOST_PARAMETERS and max_size >= MAX_SIZE else math.inf


def by_anchors(family: EquationFamily, max_size: int) -> Stalled | None:
    """The cuts of the stability bound, if its anchors give their cells sharper norms."""
    stability = family.stability
    return (
        Stalled(stability.tree.cuts, math.inf, 0)
        if stability.cells and max_size >= MAX_SIZE
        else None
    )


def grow_cell(
    family: EquationFamily,
    cell: Box,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    too_large: Callable[[float], bool],
    rng: np.random.Generator,
) -> Grown | Stalled:
    """Grow the spaces of ``cell`` with room to spare for charts, unless the size that one is
    expected to reach is ``too_large``. Collective."""
    whole, spaces, spent = cell is family.box, [], 0
    anchor = cell.centre[0] if whole else cell.or_feasible_point(cell_middle(cell)[None])[0]
    for equation in [family.primal, *family.duals.values()]:
        growth = Growth(family, equation, values, max_size, anchor, too_large)
        if equation is family.primal:
            count = 2048 if whole else 2 * _SAMPLES
            draw = functools.partial(dips.draw, family.stability.bound, cell, count, rng)
            space = growth.certified(rtol, draw, 0.5)
            values, obstacle, reached = growth.samples.values, growth.obstacle(rtol), growth.reached
        else:
            growth.grow(rtol)
        growth.release()
        spent += growth.factorizations
        if growth.expected_size:
            state, at = growth.state, growth.samples.values
            solutions, size = state.coordinates / state.norms[:, None], growth.system.size // 2
            # Each cut takes about a third off. Those that are sure to be needed are made at once.
            depth = 1 + min(int(math.log(max(growth.expected_size / _LARGEST_PATCH, 1), 1.9)), 2)
            plan = functools.partial(_planned, cell, at, solutions, size, depth)
            return Stalled(on_root(family.product.comm, plan), growth.expected_size, spent)
        spaces.append(space if equation is family.primal else growth.ordered(rtol))
    blocks = family.blocks(spaces[0], dict(zip(family.duals, spaces[1:])))
    return Grown(spaces[0], blocks, spent, values, obstacle, reached)


def _planned(
    cell: Box, values: np.ndarray, solutions: np.ndarray, size: int, depth: int
) -> dict[Path, Cut]:
    """The best cut of ``cell``, and those of its halves down to ``depth``."""
    cut = best_cut(cell, values, [solutions], [size])
    cuts: dict[Path, Cut] = {(): cut}
    for side, half in enumerate(cut.halves(cell)):
        rows = (values[:, cut.axis] >= cut.level) == side
        if depth > 1 and rows.sum() > 8 * size:
            deeper = _planned(half, values[rows], solutions[rows], size, depth - 1)
            cuts |= {(side, *path): found for path, found in deeper.items()}
    return cuts


def chart_budget(dofs: int, blocks: ReducedProblem) -> float:
    """Nanoseconds for charts. Growth takes 400 + g / 8 for each dof of each of g generators."""
    counts = [len(system.defects) + system.size for system in blocks.systems]
    return _CHART_SHARE * dofs * sum(count * (400 + count / 8) for count in counts)


def whole_budget(dofs: int, blocks: ReducedProblem) -> float:
    """`chart_budget` for a problem of one patch."""
    return max(chart_budget(dofs, blocks), _LEAST_BUDGET)


class _Task(NamedTuple):
    """The cell that ``path`` leads to, and the size that was expected of its parent."""

    path: Path
    cell: Box
    parent: float


class _Patch(NamedTuple):
    charted: Charted
    singular: np.ndarray
    factorizations: int
    obstacle: str | None


def _open(task: _Task, outcomes: dict[Path, _Patch | Stalled]) -> list[_Task]:
    """The cells in that of ``task`` that have no outcome yet."""
    found = outcomes.get(task.path)
    if not isinstance(found, Stalled):
        return [task] if found is None else []
    parts: dict[Path, Box] = {(): task.cell}
    for rest, cut in found.cuts.items():
        below, above = cut.halves(parts.pop(rest))
        parts |= {(*rest, 0): below, (*rest, 1): above}
    tasks = [_Task(task.path + rest, parts[rest], found.expected) for rest in sorted(parts)]
    return [inner for part in tasks for inner in _open(part, outcomes)]


def _outcome(
    family: EquationFamily, task: _Task, values: np.ndarray, rtol: float, max_size: int, seed: int
) -> tuple[_Patch | Stalled, np.ndarray]:
    """The patch of a cell with its basis (n, k), or else the cuts that it needs. Collective."""
    cell, rng = task.cell, np.random.default_rng([seed, len(task.path), *task.path])
    drawn = dips.draw(family.stability.bound, cell, _SAMPLES, rng)
    samples = np.vstack([drawn, cell.rows_within(values)[:_SAMPLES]])
    largest = max(_LARGEST_PATCH, 4 * family.primal.loads.shape[1])
    depth = len(task.path)
    for path in [path for path in family.stability.cells if task.path[: len(path)] == path]:
        family, depth = family.anchored(path), depth - len(path)

    def too_large(size: float) -> bool:
        futile = _FUTILE * task.parent < size < _LARGEST_WHOLE
        return size > largest and not futile and depth < _DEEPEST

    grown = grow_cell(family, cell, samples, rtol, max_size, too_large, rng)
    if family.primal.anchor_norm:
        family.primal.anchor_norm.inverse.release()
    if isinstance(grown, Stalled):
        logger.info("patches: cell %s would need %.0f vectors", task.path, grown.expected)
        return grown, np.empty(0)

    def chart() -> Charted:
        partition = Partition(grown.blocks, cell, rtol, rng, grown.values)
        budget = chart_budget(family.product.dofs.size, grown.blocks)
        partition.for_speed(
            budget / (8 if family.primal.anchor_norm else 2)
        )  # Those are small already.
        return partition.charted()

    assert grown.primal.singular_values is not None
    charted = on_root(family.product.comm, chart)
    patch = _Patch(charted, grown.primal.singular_values, grown.factorizations, grown.obstacle)
    return patch, grown.primal.vectors


def cover(
    family: EquationFamily,
    stalled: Stalled,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    seed: int,
) -> tuple[PiecewiseSurrogate, np.ndarray, str | None]:
    """Cover the box, which has ``stalled``, with patches. Collective.

    Where each rank can hold a factor, the ranks take cells in turn. The result does not depend on
    who takes which. Returns the model without its fields, its basis (n, K), and what is shown to
    limit the bound of a patch.
    """
    comm = family.product.comm
    if family.can_sketch:
        _ = family.probes  # Every patch is steered by them, however small.
    apart = comm.size > 1 and family.product.solvers.is_direct
    local_family, rank, ranks = (family.whole(), comm.rank, comm.size) if apart else (family, 0, 1)
    outcomes: dict[Path, _Patch | Stalled] = {(): stalled} if stalled.cuts else {}
    vectors: dict[Path, np.ndarray] = {}
    root = _Task((), family.box, math.inf)
    with progress_bar("patches", rank=comm.rank) as bar:
        while tasks := _open(root, outcomes):
            # Neighbours cost alike, and the two halves of a cut do not. So take turns both ways.
            mine = [task for i, task in enumerate(tasks) if (i + i // ranks) % ranks == rank]
            done: dict[Path, _Patch | Stalled] = {}
            while mine:
                task = mine.pop(0)
                done[task.path], basis = _outcome(local_family, task, values, rtol, max_size, seed)
                if isinstance(done[task.path], _Patch):
                    vectors[task.path] = basis
                    bar.update()
                elif len(tasks) >= 4 * ranks:  # Enough for all, so none needs to wait for a share.
                    mine += _open(task, done)
            for theirs in allgather(comm, done) if apart else [done]:
                outcomes |= theirs
    patches = {path: result for path, result in outcomes.items() if isinstance(result, _Patch)}
    cuts = {
        path + rest: cut
        for path, outcome in outcomes.items()
        if isinstance(outcome, Stalled)
        for rest, cut in outcome.cuts.items()
    }
    spent = sum(outcome.factorizations for outcome in outcomes.values())

    paths = sorted(patches)
    if apart:
        held = [path for theirs in allgather(comm, list(vectors)) for path in theirs]
        empty = np.empty((family.product.dofs.size, 0))
        columns = distribute_by_rows(
            comm, family.product.matrix.starts, np.hstack([empty, *vectors.values()])
        )
        ends = np.cumsum([len(patches[path].singular) for path in held])
        vectors = dict(zip(held, np.split(columns, ends[:-1], axis=1)))
    singular = [patches[path].singular for path in paths]
    merged = merge(family.product, [vectors.pop(path) for path in paths], singular, rtol)

    def joined(path: Path) -> Charted:
        if path in cuts:
            return Charted.joined(cuts[path], joined((*path, 0)), joined((*path, 1)))
        charted, j = patches[path].charted, paths.index(path)
        charts = [c._replace(patch=j, drift=merged.drift(j, c.lifting)) for c in charted.charts]
        return charted._replace(charts=charts)

    model = on_root(comm, lambda: joined(()).model(np.hstack(merged.embeddings)))
    blocks = replace(model.blocks, stability=family.stability.bound)
    return (
        replace(model, blocks=blocks, factorizations=spent),
        merged.vectors,
        next(filter(None, (patches[path].obstacle for path in paths)), None),
    )
