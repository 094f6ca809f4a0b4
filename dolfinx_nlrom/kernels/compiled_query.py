"""The one compiled call from parameter values to coordinates, outputs and bounds.

Passing an array costs a tenth of a whole query. So a model comes in three: the integers ``plan``,
the numbers that its charts share, and `Atlas.tables`. `evaluator.Evaluator` lays them out.
"""

import math
from typing import NamedTuple

import numpy as np

from . import batch_solve
from .batch_solve import multiply
from .bounds import error_bound, output_bound, relative_bound
from .jit import helper, inline, jit
from .matrix_inequalities import share
from .operations import ADD, MUL, NUMBER, PARAMETER, apply
from .residuals import LOAD_ERROR, OFFSET, OPERATOR_ERROR
from .simd import (
    LANES,
    Pack,
    Pointer,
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
from .simplex import lower_bound
from .sums import absolute_dot, dot

# So many packs of queries share one pass over a chart's factor.
TILES = 32 // LANES
# The head of ``plan``: counts, then where the parts of ``plan`` start, then those of ``shared``,
# and then those of a tile of the work array, in doubles. After the tiles comes the solvers' room.
(
    STEPS, RESULTS, CHECKED, SPACES, SYSTEMS, LIFTS, PARTS, POINTS, STATED, ENTRIES, NODES, DEPTH,
    CODE, RESULT_STEPS, SYSTEM_ROWS, TREE, CHART_ROWS,
    NUMBERS, BOX, LEVELS, CONSTRAINTS, POINTWISE, LIFT_NORMS,
    SLOTS, THETAS, PRIMAL, DUAL, WEIGHTS, DUAL_WEIGHTS, IMAGE, KEPT, TILE,
    HEAD,
) = range(33)  # fmt: skip
# The packs that a tile keeps from one step to the next.
_ROW, _ALPHA, _SOLVED, _ERROR, _SLACK, _NORM, _RESIDUAL, _DEFECT, _VALUE, KEPT_PACKS = range(10)
# What ``plan`` has for each system, and for each system of each chart.
TERMS, LOADS, FIRST_THETA, END_THETA, SYMMETRIC, PAIRS, SYSTEM_WIDTH = range(7)
SIZE, ROWS, START, CHART_WIDTH = range(4)
# The rows of the result. Each output then has its value and its bound.
ERROR, RELATIVE, CONVERGED, CHART, FIRST_OUTPUT = range(5)


class _System(NamedTuple):
    """A system of one chart: its arrays as in `Atlas`, its counts, and where its thetas are.

    ``pairs`` counts the terms of its normal equations, and is zero for a Galerkin system.
    """

    galerkin: Pointer
    factor: Pointer
    defects: Pointer
    normal: Pointer
    rest: Pointer
    size: int
    rows: int
    terms: int
    loads: int
    columns: int
    first_theta: int
    end_theta: int
    symmetric: bool
    pairs: int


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
    """`StabilityBound` for one lane, with the stated bound and the entries after ``thetas``."""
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


@inline
def _system(plan: np.ndarray, tables: Pointer, chart: int, index: int) -> _System:
    at = plan[CHART_ROWS] + CHART_WIDTH * (plan[SYSTEMS] * chart + index)
    own, size, rows = plan[SYSTEM_ROWS] + SYSTEM_WIDTH * index, plan[at + SIZE], plan[at + ROWS]
    loads, galerkin = plan[own + LOADS], shift(tables, plan[at + START])
    terms = plan[own + TERMS]
    columns = loads + terms * size
    factor = shift(galerkin, columns * size)
    defects = shift(factor, rows * columns)
    normal, pairs = shift(defects, columns), plan[own + PAIRS]
    rest = shift(normal, (terms * loads + pairs * size) * size if pairs else 0)
    return _System(
        galerkin, factor, defects, normal, rest, size, rows, terms, loads, columns,
        plan[own + FIRST_THETA], plan[own + END_THETA], plan[own + SYMMETRIC] > 0, pairs,
    )  # fmt: skip


@inline
def _coordinates(system: _System, thetas: Pointer, room: Pointer, z: Pointer, used: int) -> int:
    """`batch_solve.solve` on the Galerkin table, or on `ReducedSystem.normal_equations`."""
    table, terms, loads = system.galerkin, system.terms, system.loads
    if system.pairs:
        count, first_load = 0, system.pairs
        for p in range(terms):
            for q in range(p, terms):
                store(room, count, load(thetas, p) * load(thetas, q))
                count += 1
            for q in range(loads):
                store(room, first_load + p * loads + q, load(thetas, p) * load(thetas, terms + q))
        table, terms, loads, thetas = system.normal, count, terms * loads, room
        room = shift(room, LANES * (terms + loads))
    return batch_solve.solve(
        table, system.size, terms, loads, system.symmetric, thetas, room, z, used
    )


@helper
def _solve(
    plan: np.ndarray,
    system: _System,
    work: Pointer,
    count: int,
    z_at: int,
    weights_at: int,
    given: bool,
) -> None:
    """Solve ``count`` queries unless their coordinates are ``given``, and measure the residuals."""
    terms, size, loads, step = system.terms, system.size, system.loads, plan[TILE]
    for first in range(0, count, LANES):
        tile = shift(work, first // LANES * step)
        thetas, z = shift(tile, plan[THETAS] + LANES * system.first_theta), shift(tile, z_at)
        weights, kept, failed = shift(tile, weights_at), shift(tile, plan[KEPT]), 0
        if not given:
            room, used = shift(work, TILES * step), min(count - first, LANES)
            failed = _coordinates(system, thetas, room, z, used)
        kept[LANES * _SOLVED] = ~failed
        for q in range(loads):
            store(weights, q, load(thetas, terms + q))
        for p in range(terms):
            theta = negative(load(thetas, p))
            for i in range(size):
                store(weights, loads + p * size + i, theta * load(z, i))
        store(kept, _DEFECT, absolute_dot(system.defects, weights, system.columns))
    image = shift(work, plan[IMAGE])
    multiply(
        system.factor,
        system.rows,
        system.columns,
        True,
        shift(work, weights_at),
        image,
        count,
        step,
    )
    for at in range(0, (count + LANES - 1) // LANES * step, step):
        own = shift(image, at)
        store(shift(work, at + plan[KEPT]), _RESIDUAL, root(dot(own, own, system.rows)))


@inline
def _norms(
    coordinates: Pointer, lifts: Pointer, count: int, thetas: Pointer, z: Pointer, size: int
) -> tuple[Pack, Pack, Pack, Pack, Pack]:
    """The inner and outer parts of `ExtensionNorms` with their defects, and the norm without signs.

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


@inline
def _slack(system: _System, thetas: Pointer, kept: Pointer, norm: Pack) -> Pack:
    """The defects and the interpolation errors in a residual, for a solution of this ``norm``."""
    slack = load(kept, _DEFECT) + load(thetas, system.end_theta + LOAD_ERROR)
    return multiply_add(load(thetas, system.end_theta + OPERATOR_ERROR), norm, slack)


@inline
def _report_field(
    plan: np.ndarray, norms: Pointer, primal: _System, tile: Pointer, used: int, numbers: np.ndarray
) -> None:
    """Write the bounds on the field. ``norms`` has the distortion, and then the lifts' arrays."""
    thetas, z, kept = shift(tile, plan[THETAS]), shift(tile, plan[PRIMAL]), shift(tile, plan[KEPT])
    lifts, own, definite = plan[LIFTS], shift(thetas, LANES * (primal.terms + primal.loads)), True
    for g in range(lifts):
        definite &= norms[1 + lifts * lifts + g] > 0
    inner, inner_defect, outer, outer_defect, norm = _norms(
        primal.rest, shift(norms, 1), lifts, own, z, primal.size
    )
    slack = store(kept, _SLACK, _slack(primal, thetas, kept, norm))
    drift = absolute_dot(shift(primal.rest, lifts * (primal.size + lifts)), z, primal.size)
    store(kept, _NORM, norm)
    for k in range(used):
        row, alpha = np.uint64(kept[LANES * _ROW + k]), kept[LANES * _ALPHA + k]
        error = kept[LANES * _ERROR + k] = error_bound(
            kept[LANES * _RESIDUAL + k], lane(slack, k), alpha
        )
        numbers[ERROR, row] = error = error + lane(drift, k)
        numbers[RELATIVE, row] = relative_bound(
            error, lane(inner, k), lane(inner_defect, k), lane(outer, k), lane(outer_defect, k),
            norms[0], definite,
        )  # fmt: skip
        numbers[CONVERGED, row] = int(kept[LANES * _SOLVED]) >> k & 1


@helper
def _report_output(
    plan: np.ndarray,
    primal: _System,
    dual: _System,
    work: Pointer,
    count: int,
    numbers: np.ndarray,
    place: int,
) -> None:
    """Write an output's value l(u) + r(psi) and its bound, in the rows ``place`` and the next."""
    step, image, coupling = (
        plan[TILE],
        shift(work, plan[IMAGE]),
        shift(dual.rest, dual.loads * primal.size),
    )
    multiply(
        dual.rest, dual.loads, primal.size, False, shift(work, plan[PRIMAL]), image, count, step
    )
    for at in range(0, (count + LANES - 1) // LANES * step, step):
        plain = dot(shift(work, at + plan[DUAL_WEIGHTS]), shift(image, at), dual.loads)
        store(shift(work, at + plan[KEPT]), _VALUE, plain)
    multiply(
        coupling, dual.size, primal.columns, False, shift(work, plan[WEIGHTS]), image, count, step
    )
    for first in range(0, count, LANES):
        tile = shift(work, first // LANES * step)
        thetas, kept = shift(tile, plan[THETAS]), shift(tile, plan[KEPT])
        z, psi = shift(tile, plan[PRIMAL]), shift(tile, plan[DUAL])
        offset, psi_norm = load(thetas, dual.end_theta + OFFSET), root(dot(psi, psi, dual.size))
        value = offset + load(kept, _VALUE) + dot(psi, shift(tile, plan[IMAGE]), dual.size)
        slack, free_norm = _slack(dual, thetas, kept, psi_norm), root(dot(z, z, primal.size))
        for k in range(min(count - first, LANES)):
            row, alpha = np.uint64(kept[LANES * _ROW + k]), kept[LANES * _ALPHA + k]
            dual_error = error_bound(kept[LANES * _RESIDUAL + k], lane(slack, k), alpha)
            numbers[place, row] = lane(value, k)
            numbers[place + 1, row] = output_bound(
                alpha * kept[LANES * _ERROR + k] * dual_error,
                kept[LANES * _SLACK + k] * lane(psi_norm, k),
                lane(slack, k) * max(kept[LANES * _NORM + k], lane(free_norm, k)),
                abs(lane(offset, k)),
                thetas[LANES * dual.end_theta + k],
            )


@helper
def _report_quadratic(
    plan: np.ndarray, form: _System, work: Pointer, count: int, numbers: np.ndarray, place: int
) -> None:
    """Write the value and the bound of a `QuadraticOutput`, in the rows ``place`` and the next."""
    step, image = plan[TILE], shift(work, plan[IMAGE])
    multiply(
        form.galerkin, form.columns, form.size, False, shift(work, plan[PRIMAL]), image, count, step
    )
    for first in range(0, count, LANES):
        tile = shift(work, first // LANES * step)
        thetas, kept, z = (
            shift(tile, plan[THETAS]),
            shift(tile, plan[KEPT]),
            shift(tile, plan[PRIMAL]),
        )
        weights, tested = shift(tile, plan[DUAL_WEIGHTS]), shift(tile, plan[IMAGE])
        # On the free part, the derivative g has the loads once and the bilinear form twice.
        twice = dot(weights, tested, form.columns) + dot(weights, tested, form.loads)
        offset = load(thetas, form.end_theta + OFFSET)
        value, free_norm = multiply_add(spread(0.5), twice, offset), root(dot(z, z, form.size))
        slack = _slack(form, thetas, kept, load(kept, _NORM))
        for k in range(min(count - first, LANES)):
            row, error = np.uint64(kept[LANES * _ROW + k]), kept[LANES * _ERROR + k]
            slope = error_bound(kept[LANES * _RESIDUAL + k], lane(slack, k), 1.0)
            numbers[place, row] = lane(value, k)
            numbers[place + 1, row] = output_bound(
                (slope + thetas[LANES * (form.end_theta + 1) + k] * error) * error,
                0.0,
                lane(slack, k) * max(kept[LANES * _NORM + k], lane(free_norm, k)),
                abs(lane(offset, k)),
                thetas[LANES * form.end_theta + k],
            )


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
    Returns the first row that is outside the domain, and the first with a theta that is not finite.
    Each is ``stop`` if there is none.
    """
    shared, tiles, step, width = (
        pointer(shared_array),
        batch_solve.aligned(work),
        plan[TILE],
        values.shape[1],
    )
    box, order = shift(shared, plan[BOX]), _route(plan, shared, values, start, stop)
    for at in range(0, min((len(order) + LANES - 1) // LANES, TILES) * step, step):
        for i in range(plan[STEPS]):
            store(shift(tiles, at + plan[SLOTS]), i, spread(shared[plan[NUMBERS] + i]))
    done, first_outside, first_undefined = 0, stop, stop
    while done < len(order):
        chart, count = order[done] >> 32, 1
        while count < min(TILES * LANES, len(order) - done) and order[done + count] >> 32 == chart:
            count += 1
        primal = _system(plan, pointer(tables), chart, 0)

        # The thetas and the coercivity. Idle lanes repeat the last query.
        for first in range(0, count, LANES):
            tile, used, outside = shift(tiles, first // LANES * step), min(count - first, LANES), 0
            thetas, kept = shift(tile, plan[THETAS]), shift(tile, plan[KEPT])
            for k in range(LANES):
                row = start + (order[done + first + min(k, used - 1)] & 0xFFFFFFFF)
                kept[LANES * _ROW + k] = row
                for s in range(width):
                    value = tile[LANES * s + k] = values[row, s]
                    if not box[s] <= value <= box[width + s]:
                        outside, first_outside = outside | 1 << k, min(first_outside, row)
                for i in range(primal.size if given else 0):
                    tile[plan[PRIMAL] + LANES * i + k] = points[row, i]
            check = _evaluate(plan, tile, shift(tile, plan[SLOTS]), thetas, used)
            for k in range(used):
                row = int(kept[LANES * _ROW + k])
                if lane(check, k) != 0:
                    first_undefined = min(first_undefined, row)
                if thetas[LANES * (plan[RESULTS] - 1) + k] == 0:  # The constraint comes last.
                    outside, first_outside = outside | 1 << k, min(first_outside, row)
                own, room = shift(thetas, LANES * plan[CHECKED] + k), shift(tiles, TILES * step)
                kept[LANES * _ALPHA + k] = _coercivity(plan, shared, own, room, outside >> k & 1)

        _solve(plan, primal, tiles, count, plan[PRIMAL], plan[WEIGHTS], given)
        for first in range(0, count, LANES):
            tile, used = shift(tiles, first // LANES * step), min(count - first, LANES)
            _report_field(plan, shift(shared, plan[LIFT_NORMS]), primal, tile, used, numbers)
            for k in range(used):
                place = np.uint64(tile[plan[KEPT] + LANES * _ROW + k])
                numbers[CHART, place] = chart
                for i in range(0 if given else points.shape[1]):
                    points[place, i] = (
                        tile[plan[PRIMAL] + LANES * i + k] if i < primal.size else 0.0
                    )

        for index in range(1, plan[SYSTEMS]):
            system, at = _system(plan, pointer(tables), chart, index), FIRST_OUTPUT + 2 * index - 2
            quadratic = index >= plan[SPACES]
            z_at = plan[PRIMAL] if quadratic else plan[DUAL]
            _solve(plan, system, tiles, count, z_at, plan[DUAL_WEIGHTS], quadratic)
            if quadratic:
                _report_quadratic(plan, system, tiles, count, numbers, at)
            else:
                _report_output(plan, primal, system, tiles, count, numbers, at)
        done += count
    return first_outside, first_undefined
