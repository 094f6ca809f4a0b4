"""The layout of a model, of the work space and of the answers, for `compiled_query`.

Passing an array to a kernel costs a tenth of a whole query. So a model travels in three:

- ``plan`` has its integers,
- ``shared`` has the doubles that all its charts share, and
- ``tables`` has the arrays of the charts, as `online.piecewise.atlas.chart_layout` declares them.

The named tuples of this module declare what is in the first two, and in the work space. Python
fills them by keyword, and `pack` flattens them. Compiled code gets the same named tuples back from
the readers at the end of this module, with a pointer in place of each array. The order of their
fields is therefore free: to add a field, declare it here and fill it in `online.packing`.

The work space is made of *tiles*. A `Tile` serves `LANES` queries, and holds each quantity as a
*pack*: a SIMD vector, in which each of those queries has one *lane*.

``plan`` starts with a head: the `ModelCounts`, and then the offset of each field of
`IntegerArrays`, of `SharedArrays` and of `Tile`. The integer arrays follow.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import inline
from .simd import LANES, IntegerPointer, Pointer, llvm_function, shift

Record = TypeVar("Record", bound=NamedTuple)

# So many queries of one chart share a pass over its residual factor.
GROUP_SIZE = 32

# The rows of the array of answers, which has a column for each query. From the last of these on,
# each scalar output has a row for its value and then one for its bound.
ERROR_ROW = 0
RELATIVE_ROW = 1
CONVERGED_ROW = 2
CHART_ROW = 3
FIRST_OUTPUT_ROW = 4


class ModelCounts(NamedTuple):
    """The sizes of a model.

    One program computes all thetas. Its results are, in this order: those of each system with its
    margins (see `SystemCounts`), those of the stability bound's linear program, the stated bound if
    there is one, the entries of the pointwise bound, and last the constraint, which is zero where
    it is broken.

    Attributes:
        parameters: The parameters.
        steps: The instructions of the program.
        thetas: The results of the program.
        system_thetas: The results that belong to the systems. These have to be finite.
        systems: The systems of a chart: the primal one, the dual one of each linear output, and the
            derivative of each quadratic output.
        solved_systems: The primal system and the dual ones, which come first.
        extensions: The Dirichlet extensions.
        stability_thetas: The unknowns of the linear program.
        stability_points: The constraints of the linear program, without the ranges of its unknowns.
        stated_bounds: One if the user has stated a stability bound, and else zero.
        pointwise_entries: The entries of the pointwise bound with its deduction, or zero.
        cuts: The inner nodes of the tree of charts, which has one more chart than cuts.
        tree_depth: The largest number of cuts on the way to a chart.
        tile_length: The doubles of a `Tile`.
    """

    parameters: int
    steps: int
    thetas: int
    system_thetas: int
    systems: int
    solved_systems: int
    extensions: int
    stability_thetas: int
    stability_points: int
    stated_bounds: int
    pointwise_entries: int
    cuts: int
    tree_depth: int
    tile_length: int


class Instruction(NamedTuple):
    """A row of `Program.code`: the code of an operation, and the steps that are its operands."""

    operation: int
    a: int
    b: int
    c: int


class SystemCounts(NamedTuple):
    """What a system has in common on all charts.

    Attributes:
        term_count: The operator terms.
        load_count: The loads.
        first_theta: The first of its thetas among the results of the program.
        first_margin: The end of its thetas, where its margins start. An output has the defect of
            its offset there, and a quadratic one then has its continuity.
        is_symmetric: One if the solve may use symmetry, and else zero.
        normal_terms: The operator terms of its normal equations, or zero for a Galerkin system.
        normal_loads: The loads of its normal equations, or zero likewise.
    """

    term_count: int
    load_count: int
    first_theta: int
    first_margin: int
    is_symmetric: int
    normal_terms: int
    normal_loads: int


class SystemPlace(NamedTuple):
    """The basis ``size`` of a system on one chart, its factor's rows, and its start in tables."""

    size: int
    factor_rows: int
    start: int


class TreeNode(NamedTuple):
    """The parameter that a node of the tree of charts cuts, and the nodes on its two sides.

    The charts are nodes too, numbered after the cuts. They lead to themselves on both sides, so
    every query can make the same number of steps down the tree, with no branch.
    """

    axis: int
    below: int
    above: int


class IntegerArrays(NamedTuple):
    """The arrays in ``plan``.

    Attributes:
        code: An `Instruction` for each step of the program.
        result_steps: The step that gives each result of the program.
        systems: The `SystemCounts` of each system.
        places: A `SystemPlace` for each system of each chart.
        tree: A `TreeNode` for each cut, and then for each chart.
    """

    code: IntegerPointer
    result_steps: IntegerPointer
    systems: IntegerPointer
    places: IntegerPointer
    tree: IntegerPointer


class SharedArrays(NamedTuple):
    """The arrays in ``shared``.

    Attributes:
        constants: The number of each step of the program.
        lower: The lower ends of the box, widened by their rounding.
        upper: The upper ends of the box, widened likewise.
        cut_levels: The value at which each `TreeNode` cuts its parameter.
        constraints: The linear program, as `simplex.lower_bound` takes it.
        pointwise: The pointwise bound, as `matrix_inequalities.largest_multiple` takes it.
        distortion: One number. This and the other fields are those of `ExtensionNorms`.
        outer_factor: Shape (G, G), for G Dirichlet extensions.
        signs: Shape (G,).
        inner_defects: Shape (G,).
        outer_defects: Shape (G,).
    """

    constants: Pointer
    lower: Pointer
    upper: Pointer
    cut_levels: Pointer
    constraints: Pointer
    pointwise: Pointer
    distortion: Pointer
    outer_factor: Pointer
    signs: Pointer
    inner_defects: Pointer
    outer_defects: Pointer


class Tile(NamedTuple):
    """The work space of `LANES` queries. Each field is an array of packs, with a lane for a query.

    The fields with a default are one pack, which carries a number from one step to a later one.

    Attributes:
        parameters: The parameter values.
        steps: The value of each step of the program.
        thetas: The results of the program.
        coordinates: The primal solution.
        dual_coordinates: The dual solution of the output at hand.
        weights: The weights of the residual terms in the primal residual.
        output_weights: The weights in the residual of the system of the output at hand.
        product: The result of the last product with a matrix.
        rows: The number of each query in the batch.
        stability: The stability bound.
        singular_lanes: The first double has bit k set if the last solve failed in lane k.
        residual_norm: The norm of the last residual that was measured.
        defect_sum: What the defects add to that residual.
        error: The bound on the field's error, without the drift.
        slack: The slack of the primal residual.
        norm: The norm of the solution.
        plain_output: The linear output at hand on the primal solution, without its correction.
    """

    parameters: Pointer
    steps: Pointer
    thetas: Pointer
    coordinates: Pointer
    dual_coordinates: Pointer
    weights: Pointer
    output_weights: Pointer
    product: Pointer
    rows: Pointer = 1
    stability: Pointer = 1
    singular_lanes: Pointer = 1
    residual_norm: Pointer = 1
    defect_sum: Pointer = 1
    error: Pointer = 1
    slack: Pointer = 1
    norm: Pointer = 1
    plain_output: Pointer = 1


class QueryGroup(NamedTuple):
    """Up to `GROUP_SIZE` queries of one chart, which go through each step together.

    Attributes:
        plan: The integers of the model.
        work: The tiles of the group one after the other, and then the room of the solvers.
        size: The number of queries.
    """

    plan: IntegerPointer
    work: Pointer
    size: int


# Where the parts of the head start, and where it ends.
_INTEGER_OFFSETS = len(ModelCounts._fields)
_SHARED_OFFSETS = _INTEGER_OFFSETS + len(IntegerArrays._fields)
_TILE_OFFSETS = _SHARED_OFFSETS + len(SharedArrays._fields)
_HEAD_LENGTH = _TILE_OFFSETS + len(Tile._fields)


def pack(
    counts: ModelCounts, integers: IntegerArrays, shared: SharedArrays, tile_packs: Tile
) -> tuple[np.ndarray, np.ndarray]:
    """Flatten a model into ``plan`` and ``shared``.

    Args:
        counts: The sizes of the model.
        integers: An array, or a list of records, in each field.
        shared: An array or a number in each field.
        tile_packs: The number of packs in each field.
    """
    integer_arrays = [np.ravel(array).astype(np.int64) for array in integers]
    shared_arrays = [np.ravel(array).astype(float) for array in shared]
    head = [
        counts,
        _HEAD_LENGTH + _offsets([len(array) for array in integer_arrays]),
        _offsets([len(array) for array in shared_arrays]),
        LANES * _offsets(tile_packs),
    ]
    return np.concatenate([*head, *integer_arrays]), np.concatenate(shared_arrays)


def record_array(record: type[NamedTuple], **fields: np.ndarray) -> np.ndarray:
    """An array with a ``record`` of integers in each row, from a column for each of its fields."""
    return np.column_stack([fields[name] for name in record._fields])


def work_length(counts: ModelCounts, solver_doubles: int) -> int:
    """The doubles of the work space: the tiles, the solvers' room, and a pack for alignment."""
    return GROUP_SIZE // LANES * counts.tile_length + solver_doubles + LANES


def _offsets(lengths: Sequence[int]) -> np.ndarray:
    """Where arrays of these ``lengths`` start, if they follow each other."""
    return np.cumsum([0, *lengths[:-1]])


_INTEGER_POINTER = types.CPointer(types.int64)


def _load_integer(builder: ir.IRBuilder, integers: ir.Value, index: int) -> ir.Value:
    return builder.load(builder.gep(integers, [ir.IntType(64)(index)]))


def _record_reader(record: type[Record]) -> Callable[[IntegerPointer, Any], Record]:
    """Make the compiled function that reads entry i of an array of ``record``s of integers.

    The compiler drops the loads of fields that are not used.
    """
    width = len(record._fields)

    def emit(builder: ir.IRBuilder, integers: ir.Value, index: ir.Value) -> ir.Value:
        start = builder.gep(integers, [builder.mul(index, index.type(width))])
        return cgutils.pack_array(builder, [_load_integer(builder, start, i) for i in range(width)])

    result = types.NamedUniTuple(types.int64, width, record)
    return llvm_function(result(_INTEGER_POINTER, types.intp), emit)


def _pointer_reader(
    record: type[Record], place: int, number_type: types.Type
) -> Callable[[IntegerPointer, Any], Record]:
    """Make the compiled function that gives a ``record`` of pointers, from a plan and a base.

    The pointers are the base plus the offsets that the head of the plan has from ``place`` on.
    """
    width = len(record._fields)

    def emit(builder: ir.IRBuilder, plan: ir.Value, base: ir.Value) -> ir.Value:
        offsets = [_load_integer(builder, plan, place + i) for i in range(width)]
        return cgutils.pack_array(builder, [builder.gep(base, [offset]) for offset in offsets])

    pointer_type = types.CPointer(number_type)
    result = types.NamedUniTuple(pointer_type, width, record)
    return llvm_function(result(_INTEGER_POINTER, pointer_type), emit)


read_instruction = _record_reader(Instruction)
read_system_counts = _record_reader(SystemCounts)
read_system_place = _record_reader(SystemPlace)
read_tree_node = _record_reader(TreeNode)
read_shared_arrays = _pointer_reader(SharedArrays, _SHARED_OFFSETS, types.float64)
_read_counts = _record_reader(ModelCounts)
_read_integer_arrays = _pointer_reader(IntegerArrays, _INTEGER_OFFSETS, types.int64)
_read_tile = _pointer_reader(Tile, _TILE_OFFSETS, types.float64)


@inline
def read_counts(plan: IntegerPointer) -> ModelCounts:
    return _read_counts(plan, 0)


@inline
def read_integer_arrays(plan: IntegerPointer) -> IntegerArrays:
    return _read_integer_arrays(plan, plan)


@inline
def tile_count(group: QueryGroup) -> int:
    """The number of tiles that hold queries of ``group``."""
    return (group.size + LANES - 1) // LANES


@inline
def read_tile(group: QueryGroup, index: int) -> Tile:
    """The tile ``index`` of ``group``."""
    return _read_tile(group.plan, shift(group.work, index * read_counts(group.plan).tile_length))


@inline
def used_lanes(group: QueryGroup, index: int) -> int:
    """The number of queries in the tile ``index``. Its other lanes repeat the last of them."""
    return min(group.size - LANES * index, LANES)


@inline
def solver_room(group: QueryGroup) -> Pointer:
    """The work space after the tiles, which the linear solvers and the stability bound share."""
    return shift(group.work, GROUP_SIZE // LANES * read_counts(group.plan).tile_length)
