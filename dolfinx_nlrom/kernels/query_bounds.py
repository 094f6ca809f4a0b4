"""The last steps of the compiled query: the bounds on the field, and the scalar outputs.

The formulas are derived in `online.query`, under the same names. The exception is `bound_field`: it
joins `drift_bound` and the lines of `answer_query` that bound the field.

A step follows `measure_residual` for its system. It works on a `Tile` of queries at a time, and
forms its sums on packs, which are SIMD vectors with a lane for each query. It then ends each bound
lane by lane, and writes into the array of answers.

The offsets into a system's ``further_arrays`` follow `online.piecewise.atlas.chart_layout`, and
must change with it. They lead to the extensions' coordinates and the drift of the primal system,
and to the functional and the coupling of a dual one.
"""

from typing import NamedTuple

import numpy as np

from .bounds import NormParts, error_bound, output_bound, relative_bound
from .chart_systems import ChartSystem, multiply_tiles, residual_slack
from .jit import helper, inline
from .layout import (
    CONVERGED_ROW,
    ERROR_ROW,
    RELATIVE_ROW,
    QueryGroup,
    SharedArrays,
    Tile,
    read_counts,
    read_tile,
    tile_count,
    used_lanes,
)
from .residuals import OFFSET
from .simd import LANES, Pack, broadcast, lane, load, multiply_add, shift, square_root, store
from .single_solve import DenseMatrix
from .sums import absolute_dot, dot, euclidean_norm


class _NormPacks(NamedTuple):
    """The first four fields of `NormParts` for a tile, and the norm with every sign positive."""

    inner: Pack
    inner_defect: Pack
    outer: Pack
    outer_defect: Pack
    unsigned: Pack


@inline
def solution_norm(primal: ChartSystem, shared: SharedArrays, count: int, tile: Tile) -> _NormPacks:
    """The norm of the solutions in a tile, with their ``count`` Dirichlet extensions."""
    table = primal.galerkin
    thetas = shift(tile.thetas, LANES * (table.term_count + table.load_count))
    coordinates, width = primal.further_arrays, table.size + count

    inner_square = broadcast(0.0)
    for j in range(width):
        entry = load(tile.coordinates, j) if j < table.size else broadcast(0.0)
        for g in range(count):
            entry = multiply_add(load(thetas, g), broadcast(coordinates[g * width + j]), entry)
        inner_square = multiply_add(entry, entry, inner_square)

    outer = unsigned_outer = broadcast(0.0)
    for j in range(count):
        entry = broadcast(0.0)
        for g in range(count):
            factor = broadcast(shared.outer_factor[g * count + j])
            entry = multiply_add(load(thetas, g), factor, entry)
        outer = outer + broadcast(shared.signs[j]) * entry * entry
        unsigned_outer = unsigned_outer + entry * entry

    inner_defect = absolute_dot(shared.inner_defects, thetas, count)
    outer_defect = absolute_dot(shared.outer_defects, thetas, count)
    return _NormPacks(
        inner=square_root(inner_square),
        inner_defect=inner_defect,
        outer=outer,
        outer_defect=outer_defect,
        unsigned=square_root(inner_square + unsigned_outer),
    )


@inline
def bound_field(
    group: QueryGroup, shared: SharedArrays, primal: ChartSystem, numbers: np.ndarray
) -> None:
    """Write the absolute and the relative error bound, and whether the solve succeeded."""
    size, extensions = primal.galerkin.size, read_counts(group.plan).extensions
    drifts = shift(primal.further_arrays, extensions * (size + extensions))
    is_definite = True
    for g in range(extensions):
        is_definite &= shared.signs[g] > 0

    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        norm = solution_norm(primal, shared, extensions, tile)
        slack = store(tile.slack, 0, residual_slack(primal, tile, norm.unsigned))
        drift = absolute_dot(drifts, tile.coordinates, size)
        store(tile.norm, 0, norm.unsigned)
        for k in range(used_lanes(group, index)):
            query = np.uint64(tile.rows[k])
            error = error_bound(tile.residual_norm[k], lane(slack, k), tile.stability[k])
            tile.error[k] = error
            error += lane(drift, k)
            numbers[ERROR_ROW, query] = error
            parts = NormParts(
                inner=lane(norm.inner, k),
                inner_defect=lane(norm.inner_defect, k),
                outer=lane(norm.outer, k),
                outer_defect=lane(norm.outer_defect, k),
                distortion=shared.distortion[0],
                is_definite=is_definite,
            )
            numbers[RELATIVE_ROW, query] = relative_bound(error, parts)
            is_singular = (int(tile.singular_lanes[0]) >> k) & 1
            numbers[CONVERGED_ROW, query] = 0.0 if is_singular else 1.0


@helper
def linear_output(
    group: QueryGroup, primal: ChartSystem, dual: ChartSystem, numbers: np.ndarray, row: int
) -> None:
    """Write the value l(u) + r(psi) of a linear output in ``row``, and its bound in the next."""
    size, dual_size, loads = primal.galerkin.size, dual.galerkin.size, dual.galerkin.load_count
    functional = DenseMatrix(dual.further_arrays, loads, size, False)
    coupling_entries = shift(dual.further_arrays, loads * size)
    coupling = DenseMatrix(coupling_entries, dual_size, primal.factor.columns, False)

    # The terms of l are the loads of the dual system, so their thetas lead its weights.
    multiply_tiles(group, functional, read_tile(group, 0).coordinates)
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        store(tile.plain_output, 0, dot(tile.output_weights, tile.product, loads))

    # This product is the primal residual r, tested on the dual basis.
    multiply_tiles(group, coupling, read_tile(group, 0).weights)
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        psi = tile.dual_coordinates
        offset = load(tile.thetas, dual.first_margin + OFFSET)
        psi_norm = euclidean_norm(psi, dual_size)
        value = offset + load(tile.plain_output, 0) + dot(psi, tile.product, dual_size)
        dual_slack = residual_slack(dual, tile, psi_norm)
        free_norm = euclidean_norm(tile.coordinates, size)
        offset_defect = shift(tile.thetas, LANES * dual.first_margin)
        for k in range(used_lanes(group, index)):
            query, stability = np.uint64(tile.rows[k]), tile.stability[k]
            dual_error = error_bound(tile.residual_norm[k], lane(dual_slack, k), stability)
            numbers[row, query] = lane(value, k)
            numbers[row + 1, query] = output_bound(
                leading=stability * tile.error[k] * dual_error,
                primal_defect=tile.slack[k] * lane(psi_norm, k),
                dual_defect=lane(dual_slack, k) * max(tile.norm[k], lane(free_norm, k)),
                offset=abs(lane(offset, k)),
                offset_defect=offset_defect[k],
            )


@helper
def quadratic_output(
    group: QueryGroup, derivative: ChartSystem, numbers: np.ndarray, row: int
) -> None:
    """Write the value of a quadratic output in ``row``, and its bound in the next."""
    table, residual_terms = derivative.galerkin, derivative.factor.columns
    # This product is each residual term of the derivative g, applied to the free part of u.
    tested_terms = DenseMatrix(table.entries, residual_terms, table.size, False)
    multiply_tiles(group, tested_terms, read_tile(group, 0).coordinates)

    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        weights, tested = tile.output_weights, tile.product
        # g has the loads once and the bilinear form twice, so the loads are added once more.
        twice = dot(weights, tested, residual_terms) + dot(weights, tested, table.load_count)
        offset = load(tile.thetas, derivative.first_margin + OFFSET)
        value = multiply_add(broadcast(0.5), twice, offset)
        free_norm = euclidean_norm(tile.coordinates, table.size)
        slack = residual_slack(derivative, tile, load(tile.norm, 0))
        offset_defect = shift(tile.thetas, LANES * derivative.first_margin)
        continuity = shift(offset_defect, LANES)
        for k in range(used_lanes(group, index)):
            query, error = np.uint64(tile.rows[k]), tile.error[k]
            slope = error_bound(tile.residual_norm[k], lane(slack, k), 1.0)
            numbers[row, query] = lane(value, k)
            numbers[row + 1, query] = output_bound(
                leading=(slope + continuity[k] * error) * error,
                primal_defect=0.0,
                dual_defect=lane(slack, k) * max(tile.norm[k], lane(free_norm, k)),
                offset=abs(lane(offset, k)),
                offset_defect=offset_defect[k],
            )
