"""Lays a model out for `compiled_query.answer`, and shares a large batch out among threads."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from ..common import machine
from ..kernels import batch_solve, compiled_query
from ..kernels.sensors import read
from ..kernels.simd import LANES
from ..kernels.simplex import simplex_room
from ..parameters.cell_tree import CellTree, PackedTree
from ..parameters.expressions import ONE, Program, undefined_theta_error
from .answers import QueryAnswers, SensorReadings
from .piecewise.atlas import Atlas, Chart
from .reduced_problem import ReducedProblem
from .reduced_system import ReducedSystem, normal_counts
from .tuning import DEFAULT_ONLINE_TUNING, OnlineTuning


def query_cost(blocks: ReducedProblem, sizes: Sequence[float] | None = None) -> float:
    """Nanoseconds for a query in a batch, if the systems of ``blocks`` had these ``sizes``.

    The model is fixed, so that no choice depends on a clock: 30 for each system, 10 multiply-adds
    in each nanosecond, and the steps of the simplex method.
    """
    sizes, count = sizes or [system.size for system in blocks.systems], 0.0
    for i, (system, n) in enumerate(zip(blocks.systems, sizes)):
        columns = system.load_count + system.term_count * n
        terms = _pairs(system) or system.term_count
        count += (n**3 / 3 + terms * n**2) / (1 + system.is_symmetric) + 3 * n**2
        count += columns**2 / 2 + 8 * columns + (i > 0) * n * system.term_count * sizes[0]
    count += sum(
        (o.derivative.load_count + o.derivative.term_count * sizes[0]) ** 2
        for o in blocks.quadratics.values()
    )
    points = blocks.stability.points
    if pointwise := blocks.stability.pointwise:
        count += 5 * pointwise.references.size + 100 * pointwise.references[0].size
    return 30 * len(sizes) + count / 10 + (len(points) > 1) * (points.size + points.shape[1] ** 3)


def _pairs(system: ReducedSystem) -> int:
    return normal_counts(system.term_count, system.load_count)[0] * system.least_squares


class Evaluator:
    """Answers queries on the charts of ``atlas``, whose problems differ from ``common`` in their
    spaces only. Without an atlas, ``common`` is the one chart."""

    def __init__(
        self,
        common: ReducedProblem,
        atlas: Atlas | None = None,
        tuning: OnlineTuning = DEFAULT_ONLINE_TUNING,
    ) -> None:
        self._tuning = tuning
        if atlas is None:
            size = common.system.size
            atlas = Atlas.of(
                CellTree().packed(), [Chart(common, np.empty((0, size)), 0, np.zeros(size))]
            )
        coercivity, lifts, box = common.stability, common.extension_norms, common.box
        pairs = [(common.thetas, Program.of([]))]
        pairs += [(output.thetas, output.offset_defect) for output in common.duals.values()]
        pairs += [(output.thetas, output.margins) for output in common.quadratics.values()]
        programs, systems, end = [program for pair in pairs for program in pair], [], 0
        for system, (thetas, more) in zip(common.all_systems, pairs):
            own = system.term_count, system.load_count, end, end + len(thetas)
            systems.append((*own, system.is_symmetric, _pairs(system)))
            end += len(thetas) + len(more)
        pointwise = coercivity.pointwise
        entries = pointwise.entries if pointwise else Program.of([])
        room = max(
            simplex_room(len(coercivity.lower)), pointwise.workspace_size if pointwise else 0
        )
        room += LANES * max(sum(normal_counts(s.term_count, s.load_count)) for s in common.systems)
        allowed = box.constraint.program if box.constraint else Program.of([ONE])
        program = Program.joined(
            [*programs, coercivity.thetas, coercivity.stated, entries, allowed]
        )
        sizes = atlas.shapes[..., 0]
        columns = int(max(s.load_count + s.term_count * sizes.max() for s in common.all_systems))
        nodes, depth = _descent(atlas.tree)
        starts = atlas.system_starts(common)[:-1].reshape(sizes.shape)

        # In the order of the kernel's head.
        counts = [len(program.code), len(program), end, len(common.systems), len(systems)]
        counts += [
            len(lifts),
            *coercivity.points.shape[::-1],
            len(coercivity.stated),
            len(entries),
            len(atlas) - 1,
            depth,
        ]
        whole: list[ArrayLike] = [
            program.code,
            program.results,
            systems,
            nodes,
            np.dstack([atlas.shapes, starts]),
        ]
        real: list[Sequence[ArrayLike]] = [
            [program.numbers],
            box.widened_ends,
            [atlas.tree.levels, np.zeros(len(atlas))],
            [coercivity.packed_constraints],
            [pointwise.packed if pointwise else []],
            [
                lifts.distortion,
                lifts.outer_factor,
                lifts.signs,
                lifts.inner_defects,
                lifts.outer_defects,
            ],
        ]
        packs = [len(box.names), len(program.code), len(program), *[int(sizes.max())] * 2]
        packs += [
            columns,
            columns,
            columns + columns // LANES + 8,
            compiled_query.KEPT_PACKS,
        ]
        integers = [np.ravel(part).astype(np.int64) for part in whole]
        reals = [np.concatenate([np.ravel(part) for part in parts]) for parts in real]
        head = [*counts, *np.cumsum([compiled_query.HEAD, *map(len, integers[:-1])])]
        head += [*np.cumsum([0, *map(len, reals[:-1])]), *LANES * np.cumsum(packs)]
        self._model = np.concatenate([head, *integers]), np.concatenate(reals), atlas.tables
        self._room = (
            LANES
            * (compiled_query.TILES * sum(packs) + batch_solve.solve_room(int(sizes.max())) + 1)
            + room
        )
        self._rows, self._width = (
            compiled_query.FIRST_OUTPUT + 2 * len(pairs) - 2,
            atlas.largest_size,
        )
        self._names, self._cost = box.names, query_cost(common)
        self._piece = max(tuning.piece_size, tuning.packs_per_chart * LANES * len(atlas))
        self._sensors = [
            (name, common.sensors[name], at) for name, at in atlas.sensor_places(common).items()
        ]

    def readings(self, values: np.ndarray, answers: QueryAnswers) -> SensorReadings:
        """Those of each array of sensors at ``values`` (n, S), which gave ``answers``."""
        known = (
            answers.coordinates,
            answers.numbers[compiled_query.CHART],
            answers.numbers[compiled_query.ERROR],
        )
        return {
            name: read(
                self._model[2],
                at,
                s.on_extensions,
                s.gains,
                s.thetas.evaluate_finite(values, self._names),
                *known,
            )
            for name, s, at in self._sensors
        }

    def __call__(self, values: np.ndarray, points: np.ndarray | None = None) -> QueryAnswers:
        """Answer ``values`` (n, S). If ``points`` are given, it bounds their errors."""
        count, given = len(values), points is not None
        numbers = np.empty((self._rows, count))
        points = np.empty((count, self._width)) if points is None else points
        if count <= LANES:
            outside, bad = compiled_query.answer(
                *self._model, np.empty(self._room), values, numbers, points, 0, count, given
            )
        else:
            outside, bad = self._in_pieces(values, numbers, points, given)
        if bad < count:
            raise undefined_theta_error(self._names, values[bad])
        return QueryAnswers(points, numbers, outside if outside < count else None)

    def _in_pieces(
        self, values: np.ndarray, numbers: np.ndarray, points: np.ndarray, given: bool
    ) -> tuple[int, int]:
        count = len(values)
        threads = 1
        if count * self._cost > self._tuning.threaded_nanoseconds:
            threads = self._tuning.threads or machine.threads()
        ends = np.linspace(0, count, threads + 1).astype(int).tolist()

        def run(first: int, last: int) -> list[int]:
            work, found = np.empty(self._room), [count, count]
            for start in range(first, last, self._piece):
                stop = min(start + self._piece, last)
                rows = compiled_query.answer(
                    *self._model, work, values, numbers, points, start, stop, given
                )
                found = [min(a, b) if b < stop else a for a, b in zip(found, rows)]
            return found

        # The threads live for this call only, so a forked process inherits none.
        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            others = pool.map(run, ends[1:-1], ends[2:])
            outside, bad = map(min, zip(run(*ends[:2]), *others))
        return outside, bad


def _descent(tree: PackedTree) -> tuple[np.ndarray, int]:
    """Rows of an axis and two successors, for the nodes and then the cells; and the depth."""
    count = len(tree.axes)
    children = np.where(tree.children < 0, count + ~tree.children, tree.children)
    cells = count + np.arange(count + 1)
    table = np.vstack(
        [np.column_stack([tree.axes, children]), np.column_stack([0 * cells, cells, cells])]
    )
    front, depth = np.zeros(1, dtype=np.int64), 0
    while len(front := front[front < count]):
        front, depth = children[front].ravel(), depth + 1
    return table, depth
