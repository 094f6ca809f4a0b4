"""The one compiled call from parameter values to coordinates, outputs and bounds.

It accelerates `online.query`, which defines the results. What differs is the order of the work. The
queries are sorted by chart, and those of one chart go through each step in groups. A group is cut
into *tiles* of `LANES` queries. In a tile each quantity is a *pack*, which is a SIMD vector, and
each query has one *lane* of it. `layout` says where the data are.

The steps of `online.query` are compiled in these places:

    step                                                file             name there
    answer_query                                        this one         answer
    locate_charts, evaluate_thetas, bound_stability     this one         the same
    solve_system, measure_residual, residual_slack      chart_systems    the same
    solution_norm, linear_output, quadratic_output      query_bounds     the same
    drift_bound, and the field's part of answer_query   query_bounds     bound_field
    error_bound, least_norm, relative_bound             bounds           the same
    output_bound                                        bounds           the same
    read_sensors                                        sensors          the same
"""

import math

import numpy as np
from numba import intp

from .chart_systems import measure_residual, read_system, solve_system
from .jit import inline, jit
from .layout import (
    CHART_ROW,
    FIRST_OUTPUT_ROW,
    GROUP_SIZE,
    QueryGroup,
    SharedArrays,
    Tile,
    read_counts,
    read_instruction,
    read_integer_arrays,
    read_shared_arrays,
    read_tile,
    read_tree_node,
    solver_room,
    tile_count,
    used_lanes,
)
from .matrix_inequalities import largest_multiple
from .operations import ADD, MUL, NUMBER, PARAMETER, apply_operation
from .query_bounds import bound_field, linear_output, quadratic_output
from .simd import (
    LANES,
    IntegerPointer,
    Pack,
    Pointer,
    aligned,
    broadcast,
    lane,
    load,
    multiply_add,
    pointer,
    shift,
    store,
)
from .simplex import lower_bound

# A sorted query is one integer, with its chart above so many bits and its place in the piece below.
_PLACE_BITS = 32
_PLACE_MASK = 2**_PLACE_BITS - 1


@jit
def answer(
    plan_array: np.ndarray,
    shared_array: np.ndarray,
    tables: np.ndarray,
    work_array: np.ndarray,
    values: np.ndarray,
    numbers: np.ndarray,
    coordinates: np.ndarray,
    start: int,
    stop: int,
    are_given: bool,
) -> tuple[int, int]:
    """Answer the queries ``start`` to ``stop`` of a batch of n.

    The arguments are in no record, because a single query would notice the cost of making one.

    Args:
        plan_array: The integers of the model, from `layout.pack`.
        shared_array: The doubles that its charts share, from there too.
        tables: The arrays of its charts.
        work_array: Work space of `layout.work_length` doubles.
        values: The parameter values, shape (n, S).
        numbers: Receives the answers in the rows that `layout` names, shape (rows, n).
        coordinates: Receives the solutions, shape (n, K), unless they are given.
        start: The first query.
        stop: The end of the queries.
        are_given: Whether ``coordinates`` hold solutions, which are only to be bounded.

    Returns:
        The first query that is outside the box or its constraint, and the first with a theta that
        is not finite. Each is ``stop`` if there is none.
    """
    plan, work = pointer(plan_array), aligned(work_array)
    shared = read_shared_arrays(plan, pointer(shared_array))
    order = _sort_by_chart(plan, locate_charts(plan, shared.cut_levels, values, start, stop))
    _store_constants(QueryGroup(plan, work, min(len(order), GROUP_SIZE)), shared.constants)

    first_outside = first_undefined = stop
    done = 0
    while done < len(order):
        chart = order[done] >> _PLACE_BITS
        group = QueryGroup(plan, work, _group_size(order, done))
        _load_queries(group, shift(pointer(order), done), values, start)
        outside, undefined = _evaluate_coefficients(group, shared, stop)
        first_outside = min(first_outside, outside)
        first_undefined = min(first_undefined, undefined)

        primal = read_system(plan, pointer(tables), chart, intp(0))
        if are_given:
            _load_coordinates(group, primal.galerkin.size, coordinates)
        else:
            solve_system(group, primal)
            _write_coordinates(group, primal.galerkin.size, coordinates)
        measure_residual(group, primal)
        bound_field(group, shared, primal, numbers)
        for position in range(done, done + group.size):
            numbers[CHART_ROW, np.uint64(start + (order[position] & _PLACE_MASK))] = chart

        for index in range(1, read_counts(plan).systems):
            system = read_system(plan, pointer(tables), chart, index)
            row = FIRST_OUTPUT_ROW + 2 * (index - 1)
            if system.is_dual:
                solve_system(group, system)
                measure_residual(group, system)
                linear_output(group, primal, system, numbers, row)
            else:
                measure_residual(group, system)
                quadratic_output(group, system, numbers, row)
        done += group.size
    return first_outside, first_undefined


@inline
def locate_charts(
    plan: IntegerPointer, cut_levels: Pointer, values: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The `TreeNode` of the chart of each query. All queries go down one level at a time.

    Unsigned indices spare Numba the test for negative ones, here and elsewhere.
    """
    tree = read_integer_arrays(plan).tree
    nodes = np.zeros(stop - start, dtype=np.int64)
    for _ in range(read_counts(plan).tree_depth):
        for i in range(stop - start):
            node = read_tree_node(tree, nodes[i])
            is_above = values[np.uint64(start + i), np.uint64(node.axis)] >= cut_levels[nodes[i]]
            nodes[i] = node.above if is_above else node.below
    return nodes


@inline
def _sort_by_chart(plan: IntegerPointer, nodes: np.ndarray) -> np.ndarray:
    """The queries at these ``nodes`` by a counting sort, each as chart * 2^32 + its place."""
    cuts = read_counts(plan).cuts
    order = np.empty(len(nodes), dtype=np.int64)
    if len(nodes) == 1:
        order[0] = (nodes[0] - cuts) << _PLACE_BITS
        return order
    # Count each chart's queries in the entry after its own. Partial sums then give its start.
    next_position = np.zeros(cuts + 2, dtype=np.uint64)
    for i in range(len(nodes)):
        next_position[np.uint64(nodes[i] - cuts + 1)] += np.uint64(1)
    for chart in range(cuts):
        next_position[chart + 1] += next_position[chart]
    for i in range(len(nodes)):
        chart = nodes[i] - cuts
        order[next_position[np.uint64(chart)]] = (chart << _PLACE_BITS) | i
        next_position[np.uint64(chart)] += np.uint64(1)
    return order


@inline
def _group_size(order: np.ndarray, start: int) -> int:
    """How many of the sorted queries from ``start`` on share a chart, up to `GROUP_SIZE`."""
    chart = order[start] >> _PLACE_BITS
    limit = min(GROUP_SIZE, len(order) - start)
    size = 1
    while size < limit and order[start + size] >> _PLACE_BITS == chart:
        size += 1
    return size


@inline
def _store_constants(largest_group: QueryGroup, constants: Pointer) -> None:
    """Give the steps of the program their numbers, which then stay for all groups."""
    for index in range(tile_count(largest_group)):
        tile = read_tile(largest_group, index)
        for step in range(read_counts(largest_group.plan).steps):
            store(tile.steps, step, broadcast(constants[step]))


@inline
def _load_queries(group: QueryGroup, order: IntegerPointer, values: np.ndarray, start: int) -> None:
    """Give each lane the next query of ``order``. Idle lanes repeat the last one."""
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        for k in range(LANES):
            query = start + (order[min(LANES * index + k, group.size - 1)] & _PLACE_MASK)
            tile.rows[k] = query
            for s in range(values.shape[1]):
                tile.parameters[LANES * s + k] = values[np.uint64(query), s]


@inline
def _load_coordinates(group: QueryGroup, size: int, coordinates: np.ndarray) -> None:
    """Take the given ``coordinates`` as the primal solutions, of which none has failed."""
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        tile.singular_lanes[0] = 0
        for k in range(LANES):
            query = np.uint64(tile.rows[k])
            for i in range(size):
                tile.coordinates[LANES * i + k] = coordinates[query, i]


@inline
def _write_coordinates(group: QueryGroup, size: int, coordinates: np.ndarray) -> None:
    """Write the primal solutions into their rows of ``coordinates``, padded with zeros."""
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        for k in range(used_lanes(group, index)):
            query = np.uint64(tile.rows[k])
            for i in range(coordinates.shape[1]):
                coordinates[query, i] = tile.coordinates[LANES * i + k] if i < size else 0.0


@inline
def _evaluate_coefficients(group: QueryGroup, shared: SharedArrays, stop: int) -> tuple[int, int]:
    """Compute the thetas and the stability bound of each query. The result is as in `answer`."""
    first_outside = first_undefined = stop
    for index in range(tile_count(group)):
        tile, used = read_tile(group, index), used_lanes(group, index)
        nan_if_undefined = evaluate_thetas(group.plan, tile, used)
        for k in range(used):
            query = int(tile.rows[k])
            if lane(nan_if_undefined, k) != 0:
                first_undefined = min(first_undefined, query)
            is_inside = _is_inside(group.plan, shared, tile, k)
            if not is_inside:
                first_outside = min(first_outside, query)
            tile.stability[k] = bound_stability(group, shared, shift(tile.thetas, k), is_inside)
    return first_outside, first_undefined


@inline
def evaluate_thetas(plan: IntegerPointer, tile: Tile, used: int) -> Pack:
    """Run the program of all thetas. Sums and products run on packs, and the rest lane by lane.

    Returns:
        A pack that is NaN where a theta of a system is not finite, and zero elsewhere.
    """
    counts, arrays, steps = read_counts(plan), read_integer_arrays(plan), tile.steps
    for step in range(counts.steps):
        operation, a, b, c = read_instruction(arrays.code, step)
        if operation == PARAMETER:
            store(steps, step, load(tile.parameters, a))
        elif operation == MUL:
            store(steps, step, load(steps, a) * load(steps, b))
        elif operation == ADD:
            store(steps, step, load(steps, a) + load(steps, b))
        elif operation != NUMBER:
            store(steps, step, broadcast(1.0))  # A harmless value for the idle lanes.
            for k in range(used):
                steps[LANES * step + k] = apply_operation(
                    operation, steps[LANES * a + k], steps[LANES * b + k], steps[LANES * c + k]
                )
    nan_if_undefined = broadcast(0.0)
    for j in range(counts.thetas):
        theta = store(tile.thetas, j, load(steps, arrays.result_steps[j]))
        if j < counts.system_thetas:
            nan_if_undefined = multiply_add(theta, broadcast(0.0), nan_if_undefined)
    return nan_if_undefined


@inline
def _is_inside(plan: IntegerPointer, shared: SharedArrays, tile: Tile, k: int) -> bool:
    """Whether the query in lane k is in the box, and meets the constraint."""
    counts = read_counts(plan)
    for s in range(counts.parameters):
        if not shared.lower[s] <= tile.parameters[LANES * s + k] <= shared.upper[s]:
            return False
    return tile.thetas[LANES * (counts.thetas - 1) + k] != 0


@inline
def bound_stability(
    group: QueryGroup, shared: SharedArrays, lane_thetas: Pointer, is_inside: bool
) -> float:
    """The stability bound of one query, whose thetas are `LANES` doubles apart."""
    counts, room = read_counts(group.plan), solver_room(group)
    size = counts.stability_thetas
    thetas = shift(lane_thetas, LANES * counts.system_thetas)
    stated = thetas[LANES * size] if counts.stated_bounds else math.inf
    if counts.stated_bounds and is_inside:
        return stated

    deduction = 0.0
    if counts.pointwise_entries:
        entries = shift(thetas, LANES * (size + counts.stated_bounds))
        multiple = largest_multiple(entries, LANES, shared.pointwise, room)
        if not multiple > 0:
            return 0.0
        thetas[0] *= multiple
        deduction = entries[LANES * (counts.pointwise_entries - 1)]
    proven = lower_bound(thetas, LANES, size, counts.stability_points, shared.constraints, room)
    return stated if stated < proven else proven - deduction
