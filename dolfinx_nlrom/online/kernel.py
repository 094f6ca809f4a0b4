"""The one compiled call from parameter values to coordinates, outputs and bounds.

Passing an array costs a tenth of a whole query. So a model comes in three: the integers ``plan``,
the numbers that its charts share, and `Atlas.tables`. `evaluator.Evaluator` lays them out.
"""

import math
from typing import NamedTuple

import numpy as np

from . import dense
from .bounds import error_bound, output_bound, relative_bound
from .coercivity import lower_bound
from .dense import absolute_dot, dot, multiply
from .expressions import ADD, MUL, NUMBER, PARAMETER, apply
from .jit import helper, inline, jit
from .lanes import (
    LANES,
    Pack,
    Pointer,
    absolute,
    lane,
    load,
    multiply_add,
    negative,
    pointer,
    root,
    shift,
    spread,
    store,
)
from .pointwise import share
from .system import LOAD_ERROR, OFFSET, OPERATOR_ERROR

# The head of ``plan``: counts, then where the parts of ``plan`` start, then those of ``shared``,
# and then those of the work array, in packs.
(
    STEPS, RESULTS, CHECKED, TERMS, SYSTEMS, LIFTS, PARTS, POINTS, STATED, ENTRIES, NODES, DEPTH,
    CODE, RESULT_STEPS, SYSTEM_ROWS, TREE, CHART_ROWS,
    NUMBERS, BOX, LEVELS, CONSTRAINTS, POINTWISE, LIFT_NORMS,
    SLOTS, THETAS, PRIMAL, DUAL, WEIGHTS, DUAL_WEIGHTS, IMAGE, SIMPLEX, ROOM,
    HEAD,
) = range(33)  # fmt: skip
# What ``plan`` has for each system, and for each system of each chart.
LOADS, FIRST_THETA, END_THETA, SYMMETRIC, SYSTEM_WIDTH = range(5)
SIZE, ROWS, START, CHART_WIDTH = range(4)
# The rows of the result. Each output then has its value and its bound.
ERROR, RELATIVE, CONVERGED, CHART, FIRST_OUTPUT = range(5)


class _Solved(NamedTuple):
    """A system's ``residual`` norm and ``defect``, its number of generators, and the ``rest`` of
    its arrays. ``failed`` has a bit for each lane whose matrix was singular."""

    residual: Pack
    defect: Pack
    columns: int
    rest: Pointer
    failed: int


@inline
def _route(
    plan: np.ndarray, shared: Pointer, values: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The queries in the order of their charts, each as chart * 2^32 + row - ``start``."""
    count, nodes, levels = stop - start, plan[NODES], shift(shared, plan[LEVELS])
    # Cells follow the nodes and lead to themselves, so that the descent has no branch.
    places, tree = np.zeros(count, dtype=np.uint64), np.uint64(plan[TREE])
    for _ in range(plan[DEPTH]):
        for i in range(count):
            at = tree + np.uint64(3) * places[i]
            above = values[np.uint64(start + i), np.uint64(plan[at])] >= levels[places[i]]
            places[i] = plan[at + np.uint64(1) + np.uint64(above)]
    order = np.empty(count, dtype=np.int64)
    if count == 1:
        order[0] = (np.int64(places[0]) - nodes) << 32
        return order
    ends = np.zeros(2 * nodes + 2, dtype=np.uint64)
    for i in range(count):
        ends[places[i] + np.uint64(1)] += np.uint64(1)
    for j in range(nodes, 2 * nodes):
        ends[j + 1] += ends[j]
    for i in range(count):
        order[ends[places[i]]] = (np.int64(places[i]) - nodes) << 32 | i
        ends[places[i]] += np.uint64(1)
    return order


@inline
def _evaluate(
    plan: np.ndarray, inputs: Pointer, slots: Pointer, thetas: Pointer, used: int
) -> Pack:
    """Run the program of all thetas. Returns NaN where one that must be finite is not."""
    for i in range(plan[STEPS]):
        at = plan[CODE] + 4 * i
        op, a, b, c = plan[at], plan[at + 1], plan[at + 2], plan[at + 3]
        if op == PARAMETER:
            store(slots, i, load(inputs, a))
        elif op == MUL:
            store(slots, i, load(slots, a) * load(slots, b))
        elif op == ADD:
            store(slots, i, load(slots, a) + load(slots, b))
        elif op != NUMBER:
            store(slots, i, spread(1.0))
            for k in range(used):
                first, second = slots[LANES * a + k], slots[LANES * b + k]
                slots[LANES * i + k] = apply(op, first, second, slots[LANES * c + k])
    check = spread(0.0)
    for j in range(plan[RESULTS]):
        theta = store(thetas, j, load(slots, plan[plan[RESULT_STEPS] + j]))
        if j < plan[CHECKED]:
            check = multiply_add(theta, spread(0.0), check)
    return check


@inline
def _coercivity(
    plan: np.ndarray, shared: Pointer, thetas: Pointer, room: Pointer, outside: int
) -> float:
    """`Coercivity` for one lane, whose ``thetas`` are followed by the stated bound and the entries."""
    count, deduction = plan[PARTS], 0.0
    stated = thetas[LANES * count] if plan[STATED] else math.inf
    if plan[STATED] and not outside:
        return stated
    if plan[ENTRIES]:
        entries = shift(thetas, LANES * (count + plan[STATED]))
        found = share(entries, LANES, shift(shared, plan[POINTWISE]), room)
        if not found > 0:
            return 0.0
        thetas[0], deduction = found * thetas[0], entries[LANES * (plan[ENTRIES] - 1)]
    proven = lower_bound(thetas, LANES, count, plan[POINTS], shift(shared, plan[CONSTRAINTS]), room)
    return stated if stated < proven else proven - deduction


@helper
def _system(
    table: Pointer,
    size: int,
    rows: int,
    terms: int,
    loads: int,
    symmetric: bool,
    thetas: Pointer,
    z: Pointer,
    weights: Pointer,
    image: Pointer,
    room: Pointer,
    used: int,
    given: bool,
) -> _Solved:
    """Solve the ``used`` lanes for ``z`` unless it is ``given``, and find its ``weights``."""
    failed, columns = 0, loads + terms * size
    if not given:
        failed = dense.solve(table, size, terms, loads, symmetric, thetas, room, z, used)
    for q in range(loads):
        store(weights, q, load(thetas, terms + q))
    for p in range(terms):
        theta = negative(load(thetas, p))
        for i in range(size):
            store(weights, loads + p * size + i, theta * load(z, i))
    factor = shift(table, columns * size)
    multiply(factor, rows, columns, True, weights, image, used)
    defects = shift(factor, rows * columns)
    residual, defect = root(dot(image, image, rows)), absolute_dot(defects, weights, columns)
    return _Solved(residual, defect, columns, shift(defects, columns), failed)


@inline
def _norms(
    coordinates: Pointer, lifts: Pointer, count: int, thetas: Pointer, z: Pointer, size: int
) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    """The inner and outer parts of `LiftNorms` with their defects, and the norm without signs.

    ``lifts`` has its extensions, signs, inner defects and outer defects.
    """
    inner = outer = whole = spread(0.0)
    for j in range(size + count):
        entry = load(z, j) if j < size else spread(0.0)
        for g in range(count):
            entry = multiply_add(
                load(thetas, g), spread(coordinates[g * (size + count) + j]), entry
            )
        inner = multiply_add(entry, entry, inner)
    signs = shift(lifts, count * count)
    for j in range(count):
        entry = spread(0.0)
        for g in range(count):
            entry = multiply_add(load(thetas, g), spread(lifts[g * count + j]), entry)
        outer, whole = outer + spread(signs[j]) * entry * entry, whole + entry * entry
    inner_defect = absolute_dot(shift(signs, count), thetas, count)
    outer_defect = absolute_dot(shift(signs, 2 * count), thetas, count)
    return root(inner), inner_defect, outer, outer_defect, root(inner + whole)


@jit
def answer(
    plan: np.ndarray,
    shared_array: np.ndarray,
    tables: np.ndarray,
    work: np.ndarray,
    values: np.ndarray,
    numbers: np.ndarray,
    points: np.ndarray,
    start: int,
    stop: int,
    given: bool,
) -> tuple[int, int]:
    """Answer the rows ``start`` to ``stop`` of ``values`` (n, S).

    It fills ``numbers`` (rows, n) and, unless they are ``given``, the coordinates ``points``.
    Returns the first row that is outside the box, and the first with a theta that is not finite.
    Each is ``stop`` if there is none.
    """
    shared, inputs, terms, lifts = (
        pointer(shared_array),
        dense.aligned(work),
        plan[TERMS],
        plan[LIFTS],
    )
    slots, thetas = shift(inputs, LANES * plan[SLOTS]), shift(inputs, LANES * plan[THETAS])
    z, psi = shift(inputs, LANES * plan[PRIMAL]), shift(inputs, LANES * plan[DUAL])
    weights, image = shift(inputs, LANES * plan[WEIGHTS]), shift(inputs, LANES * plan[IMAGE])
    dual_weights, room = (
        shift(inputs, LANES * plan[DUAL_WEIGHTS]),
        shift(inputs, LANES * plan[ROOM]),
    )
    alphas = shift(inputs, LANES * plan[SIMPLEX])  # Then the rows, the errors, and the simplex.
    rows, errors, simplex = shift(alphas, LANES), shift(alphas, 2 * LANES), shift(alphas, 3 * LANES)
    box = shift(shared, plan[BOX])
    distortion, norms = shared[plan[LIFT_NORMS]], shift(shared, plan[LIFT_NORMS] + 1)
    parts, count, definite = shift(thetas, LANES * plan[CHECKED]), values.shape[1], True
    for g in range(lifts):
        definite &= norms[lifts * lifts + g] > 0
    for i in range(plan[STEPS]):
        store(slots, i, spread(shared[plan[NUMBERS] + i]))
    order, done, first_outside, first_undefined = (
        _route(plan, shared, values, start, stop),
        0,
        stop,
        stop,
    )

    while done < len(order):
        chart, used = order[done] >> 32, 1
        while used < min(LANES, len(order) - done) and order[done + used] >> 32 == chart:
            used += 1
        outside = 0
        for k in range(LANES):
            row = start + (order[done + min(k, used - 1)] & 0xFFFFFFFF)
            rows[k] = row
            for s in range(count):
                value = inputs[LANES * s + k] = values[row, s]
                if not box[s] <= value <= box[count + s]:
                    outside, first_outside = outside | 1 << k, min(first_outside, row)
        done += used
        check = _evaluate(plan, inputs, slots, thetas, used)
        for k in range(used):
            if lane(check, k) != 0:
                first_undefined = min(first_undefined, int(rows[k]))
            alphas[k] = _coercivity(plan, shared, shift(parts, k), simplex, outside >> k & 1)

        at, system = plan[CHART_ROWS] + CHART_WIDTH * plan[SYSTEMS] * chart, plan[SYSTEM_ROWS]
        size, loads, end = plan[at + SIZE], plan[system + LOADS], plan[system + END_THETA]
        for k in range(LANES if given else 0):
            for i in range(size):
                z[LANES * i + k] = points[int(rows[k]), i]
        primal = _system(
            shift(pointer(tables), plan[at + START]), size, plan[at + ROWS], terms, loads,
            plan[system + SYMMETRIC] > 0, thetas, z, weights, image, room, used, given,
        )  # fmt: skip
        own = shift(thetas, LANES * (terms + loads))
        inner, inner_defect, outer, outer_defect, norm = _norms(
            primal.rest, norms, lifts, own, z, size
        )
        slack = (
            primal.defect
            + load(thetas, end + LOAD_ERROR)
            + load(thetas, end + OPERATOR_ERROR) * norm
        )
        drift = absolute_dot(shift(primal.rest, lifts * (size + lifts)), z, size)
        for k in range(used):
            row = np.uint64(rows[k])
            errors[k] = error_bound(lane(primal.residual, k), lane(slack, k), alphas[k])
            numbers[ERROR, row] = error = errors[k] + lane(drift, k)
            numbers[RELATIVE, row] = relative_bound(
                error, lane(inner, k), lane(inner_defect, k), lane(outer, k),
                lane(outer_defect, k), distortion, definite,
            )  # fmt: skip
            numbers[CONVERGED, row], numbers[CHART, row] = not primal.failed >> k & 1, chart
            for i in range(0 if given else points.shape[1]):
                points[row, i] = z[LANES * i + k] if i < size else 0.0

        for o in range(1, plan[SYSTEMS]):
            at, system = at + CHART_WIDTH, system + SYSTEM_WIDTH
            width, loads, end = plan[at + SIZE], plan[system + LOADS], plan[system + END_THETA]
            own = shift(thetas, LANES * plan[system + FIRST_THETA])
            dual = _system(
                shift(pointer(tables), plan[at + START]), width, plan[at + ROWS], terms, loads,
                plan[system + SYMMETRIC] > 0, own, psi, dual_weights, image, room, used, False,
            )  # fmt: skip
            offset, psi_norm = load(thetas, end + OFFSET), root(dot(psi, psi, width))
            multiply(dual.rest, loads, size, False, z, image, used)
            result = offset + dot(dual_weights, image, loads)
            multiply(
                shift(dual.rest, loads * size), width, primal.columns, False, weights, image, used
            )
            result = result + dot(psi, image, width)
            dual_slack = dual.defect + load(thetas, end + LOAD_ERROR)
            dual_slack = dual_slack + load(thetas, end + OPERATOR_ERROR) * psi_norm
            free_norm = root(dot(z, z, size))
            for k in range(used):
                row, place = np.uint64(rows[k]), FIRST_OUTPUT + 2 * (o - 1)
                dual_error = error_bound(lane(dual.residual, k), lane(dual_slack, k), alphas[k])
                numbers[place, row] = lane(result, k)
                numbers[place + 1, row] = output_bound(
                    alphas[k] * errors[k] * dual_error,
                    lane(slack, k) * lane(psi_norm, k),
                    lane(dual_slack, k) * max(lane(norm, k), lane(free_norm, k)),
                    lane(absolute(offset), k),
                    thetas[LANES * end + k],
                )
    return first_outside, first_undefined
