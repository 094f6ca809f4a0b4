"""The reduced systems of a chart in the compiled query: their solves, residuals and slacks.

`solve_system`, `measure_residual` and `residual_slack` compute the steps of `online.query` that
have these names. They work on a `Tile` of queries at a time, whose numbers are in packs: SIMD
vectors with a lane for each query.
"""

from typing import NamedTuple

from . import batch_solve
from .galerkin_table import GalerkinTable
from .jit import helper, inline
from .layout import (
    QueryGroup,
    Tile,
    read_counts,
    read_integer_arrays,
    read_system_counts,
    read_system_place,
    read_tile,
    solver_room,
    tile_count,
    used_lanes,
)
from .residuals import LOAD_ERROR, OPERATOR_ERROR
from .simd import LANES, IntegerPointer, Pack, Pointer, load, multiply_add, negative, shift, store
from .single_solve import DenseMatrix
from .sums import absolute_dot, euclidean_norm


class ChartSystem(NamedTuple):
    """A `ReducedSystem` of one chart, as pointers into the tables of an `Atlas`.

    Attributes:
        galerkin: The Galerkin table, with the numbers of unknowns, terms and loads.
        factor: The triangular residual factor, which has a column for each residual term.
        defects: The defect of each residual term.
        normal: The normal equations. They have no terms unless the solve is by least squares.
        further_arrays: The arrays that follow those four in the atlas. `query_bounds` reads them.
        first_theta: Where the system's thetas start among those of a tile.
        first_margin: Where they end, and its margins start.
        is_primal: Whether this is the system of the field.
        is_dual: Whether this is the dual system of a linear output. If it is neither, it is the
            derivative of a quadratic output, whose residual is that of the primal coordinates.
    """

    galerkin: GalerkinTable
    factor: DenseMatrix
    defects: Pointer
    normal: GalerkinTable
    further_arrays: Pointer
    first_theta: int
    first_margin: int
    is_primal: bool
    is_dual: bool


@inline
def read_system(plan: IntegerPointer, tables: Pointer, chart: int, index: int) -> ChartSystem:
    """The system ``index`` of a ``chart``, of which system 0 is the primal one.

    The offsets follow `online.piecewise.atlas.chart_layout`, and must change with it.
    """
    model, arrays = read_counts(plan), read_integer_arrays(plan)
    counts = read_system_counts(arrays.systems, index)
    size, factor_rows, start = read_system_place(arrays.places, model.systems * chart + index)
    residual_terms = counts.load_count + counts.term_count * size
    is_symmetric = counts.is_symmetric > 0

    galerkin = shift(tables, start)
    factor = shift(galerkin, residual_terms * size)
    defects = shift(factor, factor_rows * residual_terms)
    normal = shift(defects, residual_terms)
    further_arrays = shift(normal, (counts.normal_loads + counts.normal_terms * size) * size)
    return ChartSystem(
        galerkin=GalerkinTable(galerkin, size, counts.term_count, counts.load_count, is_symmetric),
        factor=DenseMatrix(factor, factor_rows, residual_terms, True),
        defects=defects,
        normal=GalerkinTable(normal, size, counts.normal_terms, counts.normal_loads, is_symmetric),
        further_arrays=further_arrays,
        first_theta=counts.first_theta,
        first_margin=counts.first_margin,
        is_primal=index == 0,
        is_dual=0 < index < model.solved_systems,
    )


@helper
def solve_system(group: QueryGroup, system: ChartSystem) -> None:
    """Solve the Galerkin or the normal equations in each tile, for primal or dual coordinates."""
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        table, room = system.galerkin, solver_room(group)
        thetas = shift(tile.thetas, LANES * system.first_theta)
        if system.normal.term_count:
            _store_normal_thetas(system, thetas, room)
            table, thetas = system.normal, room
            room = shift(room, LANES * (table.term_count + table.load_count))
        z = tile.dual_coordinates if system.is_dual else tile.coordinates
        tile.singular_lanes[0] = batch_solve.solve(table, thetas, used_lanes(group, index), room, z)


@inline
def _store_normal_thetas(system: ChartSystem, thetas: Pointer, products: Pointer) -> None:
    """Store the ``products`` of thetas that go with `ReducedSystem.normal_equations`."""
    terms, loads = system.galerkin.term_count, system.galerkin.load_count
    pair = 0
    for p in range(terms):
        for q in range(p, terms):
            store(products, pair, load(thetas, p) * load(thetas, q))
            pair += 1
        for q in range(loads):
            product = load(thetas, p) * load(thetas, terms + q)
            store(products, system.normal.term_count + p * loads + q, product)


@helper
def measure_residual(group: QueryGroup, system: ChartSystem) -> None:
    """Leave the weights w of the residual in each tile, with |factor w| and |w| . defects."""
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        thetas = shift(tile.thetas, LANES * system.first_theta)
        z = tile.dual_coordinates if system.is_dual else tile.coordinates
        weights = tile.weights if system.is_primal else tile.output_weights
        _store_weights(system.galerkin, thetas, z, weights)
        store(tile.defect_sum, 0, absolute_dot(system.defects, weights, system.factor.columns))

    tile = read_tile(group, 0)
    multiply_tiles(group, system.factor, tile.weights if system.is_primal else tile.output_weights)
    for index in range(tile_count(group)):
        tile = read_tile(group, index)
        store(tile.residual_norm, 0, euclidean_norm(tile.product, system.factor.rows))


@inline
def _store_weights(table: GalerkinTable, thetas: Pointer, z: Pointer, weights: Pointer) -> None:
    """Store the weights of the residual terms: theta_q for a load, -theta_p z_k for the others."""
    for q in range(table.load_count):
        store(weights, q, load(thetas, table.term_count + q))
    for p in range(table.term_count):
        minus_theta = negative(load(thetas, p))
        for k in range(table.size):
            store(weights, table.load_count + p * table.size + k, minus_theta * load(z, k))


@inline
def multiply_tiles(group: QueryGroup, matrix: DenseMatrix, x: Pointer) -> None:
    """Multiply a field of every tile by ``matrix``, into its product. ``x`` is that of tile 0."""
    stride = read_counts(group.plan).tile_length
    batch_solve.multiply(matrix, x, read_tile(group, 0).product, group.size, stride)


@inline
def residual_slack(system: ChartSystem, tile: Tile, solution_norm: Pack) -> Pack:
    """What defects and interpolation add to the residual that was measured last."""
    load_error = load(tile.thetas, system.first_margin + LOAD_ERROR)
    operator_error = load(tile.thetas, system.first_margin + OPERATOR_ERROR)
    return multiply_add(operator_error, solution_norm, load(tile.defect_sum, 0) + load_error)
