"""Patches: where one space would grow large or slowly, cells of the box grow their own."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...online.blocks import ReducedProblem
from ...online.box import Box
from ...online.surrogate import Piecewise
from ...training import sampling
from ...training.cuts import Cut, best_cut, middle
from ...training.partition import Charted, Partition
from ...training.progress import logger, progress
from ..discrete.parallel import from_all, on_root
from ..solvers.factor import by_rows
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet, combination, side_by_side
from .basis import fix_signs
from .family import Family, Space
from .growth import MAX_SIZE, Growth

# The whole box, and then a cell, is cut if its space is expected to pass this size.
_LARGEST_WHOLE, _LARGEST_PATCH = 350, 125
# A cell is not cut again if the last cut left it this share of the expected size.
_FUTILE = 0.9
_MOST_PATCHES = 128
# Patches multiply with each parameter of the operator, and do not pay beyond this many.
_MOST_PARAMETERS = 3
_SAMPLES = 256
# Charts may take this share of the time of growth, or this many nanoseconds if that is more.
_CHART_SHARE, _LEAST_BUDGET = 0.2, 6e7
# Merging may add this share of rtol to a bound.
_DRIFT = 0.1


class Grown(NamedTuple):
    """The ``primal`` space of a cell and its ``blocks``, the number of ``factorizations`` with
    those of the duals, the ``values`` that it serves, and the ``obstacle`` to a lower bound."""

    primal: Space
    blocks: ReducedProblem
    factorizations: int
    values: np.ndarray
    obstacle: str


class Stalled(NamedTuple):
    """The ``cuts`` that a cell needs, by their paths from it; the size ``expected`` of its space;
    and the ``factorizations`` that it spent."""

    cuts: dict[tuple[int, ...], Cut]
    expected: float
    factorizations: int


def largest_whole(family: Family, max_size: int) -> float:
    """The expected size above which the whole box is cut into patches."""
    box, terms = family.box, len(family.primal.matrices)
    base = box.lower + 0.37 * (box.upper - box.lower)
    moved = base + np.diag(0.41 * (box.upper - box.lower))
    thetas = family.primal.thetas(np.vstack([base, moved]))[:, :terms]
    count = (thetas[1:] != thetas[0]).any(axis=1).sum()
    return _LARGEST_WHOLE if 0 < count <= _MOST_PARAMETERS and max_size >= MAX_SIZE else math.inf


def grow_cell(
    family: Family,
    cell: Box,
    values: np.ndarray,
    rtol: float,
    max_size: int,
    too_large: Callable[[float], bool],
    rng: np.random.Generator,
) -> Grown | Stalled:
    """Grow the spaces of ``cell`` with room to spare for charts, unless the size that one is expected
    to reach is ``too_large``. Collective."""
    whole, spaces, spent = cell is family.box, [], 0
    anchor = cell.centre[0] if whole else middle(cell)
    for equation in [family.primal, *family.duals.values()]:
        growth = Growth(family, equation, values, max_size, anchor, too_large)
        if equation is family.primal:
            count = 2048 if whole else 2 * _SAMPLES
            space = growth.certified(rtol, functools.partial(sampling.draw, cell, count, rng), 0.45)
            values, obstacle = growth.samples.values, growth.obstacle()
        else:
            growth.grow(rtol)
        growth.release()
        spent += growth.factorizations
        if growth.expected_size:
            found, at = growth.state, growth.samples.values
            solutions, size = found.coordinates / found.norms[:, None], growth.system.size // 2
            # Each cut takes about a third off. Those that are sure to be needed are made at once.
            depth = 1 + min(int(math.log(max(growth.expected_size / _LARGEST_PATCH, 1), 1.9)), 2)
            plan = functools.partial(_planned, cell, at, solutions, size, depth)
            return Stalled(on_root(family.product.comm, plan), growth.expected_size, spent)
        spaces.append(space if equation is family.primal else growth.ordered(rtol))
    blocks = family.blocks(spaces[0], dict(zip(family.duals, spaces[1:])))
    return Grown(spaces[0], blocks, spent, values, obstacle)


def _planned(
    cell: Box, values: np.ndarray, solutions: np.ndarray, size: int, depth: int
) -> dict[tuple[int, ...], Cut]:
    """The best cut of ``cell``, and those of its halves down to ``depth``."""
    cut = best_cut(cell, values, [solutions], [size])
    cuts: dict[tuple[int, ...], Cut] = {(): cut}
    for side, half in enumerate(cell.halves(cut.axis, cut.level)):
        rows = (values[:, cut.axis] >= cut.level) == side
        if depth > 1 and rows.sum() > 8 * size:
            deeper = _planned(half, values[rows], solutions[rows], size, depth - 1)
            cuts |= {(side, *path): found for path, found in deeper.items()}
    return cuts


def chart_budget(dofs: int, blocks: ReducedProblem) -> float:
    """Nanoseconds for charts. Growth takes some 150 + g for each dof of each of g generators."""
    counts = [len(system.defect) + system.size for system in blocks.systems]
    return _CHART_SHARE * dofs * sum(count * (150 + count) for count in counts)


def whole_budget(dofs: int, blocks: ReducedProblem) -> float:
    """`chart_budget` for a problem of one patch."""
    return max(chart_budget(dofs, blocks), _LEAST_BUDGET)


class _Task(NamedTuple):
    """The cell that ``path`` leads to, and the size that was expected of its parent."""

    path: tuple[int, ...]
    cell: Box
    parent: float


def _leaves(task: _Task, cuts: dict[tuple[int, ...], Cut]) -> list[_Task]:
    """The parts that ``cuts`` leave of the cell of ``task``."""
    if task.path not in cuts:
        return [task]
    halves = task.cell.halves(cuts[task.path].axis, cuts[task.path].level)
    parts = [_Task((*task.path, side), half, task.parent) for side, half in enumerate(halves)]
    return [leaf for part in parts for leaf in _leaves(part, cuts)]


class _Patch(NamedTuple):
    charted: Charted
    singular: np.ndarray
    factorizations: int
    obstacle: str


def cover(
    family: Family, stalled: Stalled, values: np.ndarray, rtol: float, max_size: int, seed: int
) -> tuple[Piecewise, np.ndarray, str]:
    """Cover the box, which has ``stalled``, with patches. Collective.

    Where each rank can hold a factor, the ranks take cells in turn. Returns the model without
    its fields, its basis (n, K), and what limits its bound.
    """
    comm = family.product.comm
    if family.can_sketch:
        _ = family.probes  # Every patch is steered by them, however small.
    apart = comm.size > 1 and family.product.solvers.direct
    own, rank, ranks = (family.whole(), comm.rank, comm.size) if apart else (family, 0, 1)
    cuts: dict[tuple[int, ...], Cut] = {}
    patches: dict[tuple[int, ...], _Patch] = {}
    vectors: dict[tuple[int, ...], np.ndarray] = {}

    def run(task: _Task, final: bool) -> _Patch | Stalled:
        cell, rng = task.cell, np.random.default_rng([seed, len(task.path), *task.path])
        samples = np.vstack([sampling.draw(cell, _SAMPLES, rng), cell.within(values)[:_SAMPLES]])
        largest = math.inf if final else max(_LARGEST_PATCH, 4 * own.primal.loads.shape[1])

        def too_large(size: float) -> bool:
            return size > largest and not _FUTILE * task.parent < size < _LARGEST_WHOLE

        found = grow_cell(own, cell, samples, rtol, max_size, too_large, rng)
        if isinstance(found, Stalled):
            logger.info("patches: cell %s would need %.0f vectors", task.path, found.expected)
            return found
        blocks, vectors[task.path] = found.blocks, found.primal.vectors

        def chart() -> Charted:
            partition = Partition(blocks, cell, rtol, rng, found.values)
            partition.for_speed(chart_budget(own.product.dofs.size, blocks) / 2)
            return partition.charted()

        assert found.primal.singular is not None
        charted = on_root(own.product.comm, chart)
        return _Patch(charted, found.primal.singular, found.factorizations, found.obstacle)

    tasks: list[_Task] = [_Task((), family.box, math.inf)]
    results: list[_Patch | Stalled] = [stalled]
    spent = 0
    with progress("patches", rank=comm.rank) as bar:
        while tasks:
            pending = []
            for task, result in zip(tasks, results):
                spent += result.factorizations
                if isinstance(result, _Patch):
                    patches[task.path] = result
                    bar.update()
                    continue
                cuts |= {(*task.path, *path): cut for path, cut in result.cuts.items()}
                pending += _leaves(task._replace(parent=result.expected), cuts)
            tasks, final = pending, len(patches) + 2 * len(pending) > _MOST_PATCHES
            # Neighbours cost alike, and the two halves of a cut do not. So take turns both ways.
            owners = [(i + i // ranks) % ranks for i in range(len(tasks))]
            done = {i: run(task, final) for i, task in enumerate(tasks) if owners[i] == rank}
            for theirs in from_all(comm, done) if apart else ():
                done |= theirs
            results = [done[i] for i in range(len(tasks))]
            logger.info("patches: %d done, %d cells tried", len(patches), len(tasks))

    paths = sorted(patches)
    if apart:
        held = [path for theirs in from_all(comm, list(vectors)) for path in theirs]
        empty = np.empty((family.product.dofs.size, 0))
        columns = by_rows(comm, family.product.matrix.starts, np.hstack([empty, *vectors.values()]))
        ends = np.cumsum([len(patches[path].singular) for path in held])
        vectors = dict(zip(held, np.split(columns, ends[:-1], axis=1)))
    singular = [patches[path].singular for path in paths]
    merged = _merge(family.product, [vectors.pop(path) for path in paths], singular, rtol)

    def joined(path: tuple[int, ...]) -> Charted:
        if path in cuts:
            return Charted.joined(cuts[path], joined((*path, 0)), joined((*path, 1)))
        charted, j = patches[path].charted, paths.index(path)
        charts = [c._replace(patch=j, drift=merged.drift(j, c.lifting)) for c in charted.charts]
        return charted._replace(charts=charts)

    model = on_root(comm, lambda: joined(()).model(np.hstack(merged.embeddings)))
    return replace(model, factorizations=spent), merged.vectors, patches[paths[0]].obstacle


class _Merged(NamedTuple):
    """One basis ``vectors`` (n, K) for all patches. For each patch's unit vectors it has their
    ``embeddings`` (K, k), the coordinates that were ``cut`` off, and bounds on what was ``lost``."""

    vectors: np.ndarray
    embeddings: list[np.ndarray]
    cut: list[np.ndarray]
    lost: list[np.ndarray]

    def drift(self, patch: int, lifting: np.ndarray) -> np.ndarray:
        """Bounds the norm of what the basis misses of each column of ``lifting``:
        |cut @ column| + lost @ |column|."""
        return np.linalg.norm(self.cut[patch] @ lifting, axis=0) + self.lost[patch] @ abs(lifting)


def _merge(
    product: InnerProduct, bases: list[np.ndarray], singular: list[np.ndarray], rtol: float
) -> _Merged:
    """The POD of all ``bases``, each vector weighted by its ``singular`` value.

    A coordinate of a solution is up to some three times its singular value, relative to its norm.
    So a patch may lose a third of `_DRIFT` times rtol, summed over its weighted vectors.
    """
    span, pieces, lost = OrthonormalSet(product, sum(map(len, singular)) // 2), [], []
    allowed = _DRIFT * rtol / 3
    weights = [np.maximum(values, allowed / len(values)) for values in singular]
    while bases:
        basis, weight = bases.pop(0), weights[len(pieces)]
        floors = np.maximum(0.3 * allowed / len(weight) / weight, product.storage(basis))
        coordinates, missed = span.add(basis, floors)
        pieces.append(coordinates)
        lost.append((1 + product.distortion) * missed + 2 * product.storage(basis))
    ends = np.cumsum(list(map(len, weights)))[:-1]

    def rotate() -> tuple[np.ndarray, np.ndarray, int]:
        table = side_by_side(pieces, span.size)
        rotation = np.linalg.svd(table * np.concatenate(weights), full_matrices=False)[0]
        table = rotation.T @ table
        tails = np.sqrt(np.cumsum(table[::-1] ** 2, axis=0))[::-1] * np.concatenate(weights)
        worst = np.max([part.sum(axis=1) for part in np.split(tails, ends, axis=1)], axis=0)
        return rotation, table, max(int((worst > 0.7 * allowed).sum()), 1)

    rotation, table, size = on_root(product.comm, rotate)
    vectors = combination(span.vectors, rotation[:, :size])
    signs = fix_signs(product, vectors)
    vectors *= signs
    kept, cut = table[:size] * signs[:, None], (1 + product.distortion) * table[size:]
    return _Merged(vectors, np.split(kept, ends, axis=1), np.split(cut, ends, axis=1), lost)
