"""Answer stationary queries with the compiled kernel, and predict what that costs.

`query.PlainEvaluator` has the same interface, and defines the results in plain NumPy.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..common import machine
from ..kernels import compiled_query
from ..kernels.layout import CHART_ROW
from ..kernels.sensors import read_sensors
from ..kernels.simd import LANES
from ..parameters.cell_tree import CellTree
from ..parameters.expressions import undefined_theta_error
from .answers import QueryAnswers, SensorReadings, answer_rows
from .packing import pack_model
from .piecewise.atlas import Atlas, Chart
from .reduced_problem import ReducedProblem
from .tuning import DEFAULT_ONLINE_TUNING, OnlineTuning

# The model of a query's cost. It is fixed, so that no choice of `reduce` depends on a clock.
_NANOSECONDS_PER_SYSTEM = 30
_MULTIPLY_ADDS_PER_NANOSECOND = 10
# What the parts with no simple count are charged, in multiply-adds: the weight and the defect of a
# residual term, an entry of any reference of a pointwise bound, and an entry of its own matrices.
_COST_OF_RESIDUAL_TERM = 8
_COST_OF_REFERENCE_ENTRY = 5
_COST_OF_POINTWISE_ENTRY = 100


class Evaluator:
    """Answers queries on the charts of a model, in one compiled call.

    It holds no state between calls, so several threads may use it at once.

    Args:
        common: The problem of any chart. The others differ from it in their spaces only.
        atlas: The charts. If there is none, ``common`` is the one chart.
        tuning: How a large batch is cut into pieces and shared among threads.
    """

    def __init__(
        self,
        common: ReducedProblem,
        atlas: Atlas | None = None,
        tuning: OnlineTuning = DEFAULT_ONLINE_TUNING,
    ) -> None:
        if atlas is None:
            atlas = Atlas.of(CellTree().packed(), [Chart.whole(common)])
        self._model = pack_model(common, atlas)
        self._names = common.box.names
        self._row_count = answer_rows(len(common.duals) + len(common.quadratics))
        self._largest_size = atlas.largest_size
        self._tuning = tuning
        self._query_cost = query_cost(common)
        self._piece_size = max(tuning.piece_size, tuning.packs_per_chart * LANES * len(atlas))
        self._sensors = common.sensors
        self._sensor_places = atlas.sensor_places(common)

    def __call__(self, values: np.ndarray, coordinates: np.ndarray | None = None) -> QueryAnswers:
        """Solve at ``values`` (n, S), or take the given ``coordinates`` (n, K), and bound that.

        Raises:
            ValueError: If a theta is not finite at some query.
        """
        count = len(values)
        are_given = coordinates is not None
        if coordinates is None:
            coordinates = np.empty((count, self._largest_size))
        numbers = np.empty((self._row_count, count))
        if count <= LANES:
            plan, shared, tables, work_length = self._model
            work = np.empty(work_length)
            first_outside, first_undefined = compiled_query.answer(
                plan, shared, tables, work, values, numbers, coordinates, 0, count, are_given
            )
        else:
            first_outside, first_undefined = self._answer_batch(
                values, numbers, coordinates, are_given
            )
        if first_undefined < count:
            raise undefined_theta_error(self._names, values[first_undefined])
        return QueryAnswers(coordinates, numbers, first_outside if first_outside < count else None)

    def readings(self, values: np.ndarray, answers: QueryAnswers) -> SensorReadings:
        """Read each array of sensors at ``values`` (n, S), which gave the ``answers``."""
        readings = {}
        for name, places in self._sensor_places.items():
            sensors = self._sensors[name]
            readings[name] = read_sensors(
                self._model.tables,
                places,
                sensors.on_extensions,
                sensors.gains,
                sensors.thetas.evaluate_finite(values, self._names),
                answers.coordinates,
                answers.numbers[CHART_ROW],
                answers.error_bounds,
            )
        return readings

    def _answer_batch(
        self, values: np.ndarray, numbers: np.ndarray, coordinates: np.ndarray, are_given: bool
    ) -> tuple[int, int]:
        """Give each thread an equal share of a batch, which it passes to the kernel in pieces.

        Returns:
            The first query that is outside the domain, and the first with a theta that is not
            finite. Each is the number of queries if there is none.
        """
        count = len(values)
        plan, shared, tables, work_length = self._model

        def answer_share(share_start: int, share_stop: int) -> tuple[int, int]:
            work = np.empty(work_length)
            first_outside = first_undefined = count
            for start in range(share_start, share_stop, self._piece_size):
                stop = min(start + self._piece_size, share_stop)
                outside, undefined = compiled_query.answer(
                    plan, shared, tables, work, values, numbers, coordinates, start, stop, are_given
                )
                if outside < stop:
                    first_outside = min(first_outside, outside)
                if undefined < stop:
                    first_undefined = min(first_undefined, undefined)
            return first_outside, first_undefined

        threads = self._thread_count(count)
        if threads == 1:
            return answer_share(0, count)
        ends = np.linspace(0, count, threads + 1).astype(int).tolist()
        # The threads live for this call only, so a forked process inherits none.
        with ThreadPoolExecutor(threads - 1) as pool:
            later_shares = pool.map(answer_share, ends[1:-1], ends[2:])
            outside, undefined = zip(answer_share(ends[0], ends[1]), *later_shares)
        return min(outside), min(undefined)

    def _thread_count(self, query_count: int) -> int:
        if query_count * self._query_cost <= self._tuning.threaded_nanoseconds:
            return 1
        return self._tuning.threads or machine.threads()


def query_cost(blocks: ReducedProblem, sizes: Sequence[float] | None = None) -> float:
    """The nanoseconds that one query of a batch takes, by a count of operations.

    Args:
        blocks: The problem.
        sizes: The unknowns that its primal and dual systems are to have, in place of their own.
    """
    sizes = sizes or [system.size for system in blocks.systems]
    primal_size = sizes[0]
    multiply_adds = 0.0
    for index, (system, size) in enumerate(zip(blocks.systems, sizes)):
        assembled_terms = system.normal_counts[0] or system.term_count
        factorisation = size**3 / 3 + assembled_terms * size**2
        if system.is_symmetric:
            factorisation /= 2
        multiply_adds += factorisation + 3 * size**2

        residual_terms = system.load_count + system.term_count * size
        residual = residual_terms**2 / 2 + _COST_OF_RESIDUAL_TERM * residual_terms
        coupling = size * system.term_count * primal_size if index > 0 else 0
        multiply_adds += residual + coupling

    derivatives = [output.derivative for output in blocks.quadratics.values()]
    multiply_adds += sum((g.load_count + g.term_count * primal_size) ** 2 for g in derivatives)

    pointwise = blocks.stability.pointwise
    if pointwise:
        multiply_adds += (
            _COST_OF_REFERENCE_ENTRY * pointwise.references.size
            + _COST_OF_POINTWISE_ENTRY * pointwise.references[0].size
        )
    # With one point the linear program has a closed form, and needs no simplex steps.
    points = blocks.stability.points
    simplex = points.size + points.shape[1] ** 3 if len(points) > 1 else 0
    overhead = _NANOSECONDS_PER_SYSTEM * len(sizes)
    return overhead + multiply_adds / _MULTIPLY_ADDS_PER_NANOSECOND + simplex
