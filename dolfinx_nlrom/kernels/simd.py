"""A SIMD vector type for Numba, and pointers to arrays of it.

Numba vectorises a loop only where it can prove that arrays do not overlap, and it keeps no block of
sums in registers. So the vectors are explicit here. A *pack* is `LANES` doubles, and each of its
slots is a *lane*. Mostly a lane belongs to one query. A kernel is then written as for one query,
and serves `LANES` of them at once. LLVM maps packs to the vector registers that the machine has.

In an array of packs at the pointer p, the number of entry i in lane k is ``p[LANES * i + k]``.
These functions exist in compiled code only:

    pointer(array)          the address of a contiguous array, which the caller keeps alive
    shift(p, i)             the address of ``p[i]``: it counts in numbers
    load(p, i)              pack i of the array at p: it counts in packs
    store(p, i, x)          write x to pack i, and return x
    broadcast(number)       the pack with that number in every lane
    lane(x, k)              the number in lane k of x
    multiply_add(a, b, c)   a * b + c, in one rounding where the machine can
    absolute(x), square_root(x), negative(x), and the operators + - * / between two packs
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

from .jit import inline

_CPU_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
# AVX-512 has 32 registers of eight doubles. Elsewhere a block of such sums would spill to memory.
HAS_WIDE_REGISTERS = "+avx512f" in _CPU_FEATURES
LANES = 8 if HAS_WIDE_REGISTERS else 4

# Annotations for values that exist in compiled code only: `LANES` doubles, the address of a double,
# and the address of a 64-bit integer.
Pack: TypeAlias = Any
Pointer: TypeAlias = Any
IntegerPointer: TypeAlias = Any
# What Numba's typing of an intrinsic returns: its signature, and the function that emits its code.
_TypedIntrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]


class _PackType(types.Type):
    """Numba's type of a pack."""

    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = _PackType()
_POINTER = types.CPointer(types.float64)
_LLVM_PACK = ir.VectorType(ir.DoubleType(), LANES)
_DOUBLE_BYTES = 8
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LLVM_PACK))


def llvm_function(signature: Signature, emit: Callable[..., ir.Value]) -> Callable[..., Any]:
    """Make a function of one to three arguments for compiled code, out of LLVM instructions.

    ``emit`` takes LLVM's builder and the arguments, and returns the result.
    """

    def generate(_context: object, builder: ir.IRBuilder, _: object, arguments: tuple) -> ir.Value:
        return emit(builder, *arguments)

    # Numba reads the number of arguments from the typing function itself.
    typing_by_count = {
        1: lambda _, a: (signature, generate),
        2: lambda _, a, b: (signature, generate),
        3: lambda _, a, b, c: (signature, generate),
    }
    return intrinsic(typing_by_count[len(signature.args)])


@intrinsic
def pointer(_: object, array: types.Array) -> _TypedIntrinsic:
    """The address of a contiguous array, which the caller has to keep alive."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: tuple) -> ir.Value:
        return context.make_array(array)(context, builder, given[0]).data

    return types.CPointer(array.dtype)(array), generate


@intrinsic
def shift(_: object, address: types.CPointer, count: types.Integer) -> _TypedIntrinsic:
    """The address that lies ``count`` numbers after ``address``."""

    def generate(_context: object, builder: ir.IRBuilder, _: object, given: tuple) -> ir.Value:
        return builder.gep(given[0], [given[1]])

    return address(address, types.intp), generate


@inline
def aligned(work: np.ndarray) -> Pointer:
    """An address in ``work`` from which on no pack straddles two cache lines.

    It skips at most one pack, for which ``work`` needs room.
    """
    misalignment = np.intp(work.ctypes.data) // _DOUBLE_BYTES % LANES
    return shift(pointer(work), LANES - misalignment)


@inline
def packs_for(count: int) -> int:
    """The number of packs that hold ``count`` numbers."""
    return (count + LANES - 1) // LANES


def _pack_address(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
    packs = builder.bitcast(address, _LLVM_PACK.as_pointer())
    return builder.gep(packs, [index], source_etype=_LLVM_PACK)


def _emit_load(builder: ir.IRBuilder, address: ir.Value, index: ir.Value) -> ir.Value:
    return builder.load(_pack_address(builder, address, index), align=_DOUBLE_BYTES, typ=_LLVM_PACK)


def _emit_store(
    builder: ir.IRBuilder, address: ir.Value, index: ir.Value, pack: ir.Value
) -> ir.Value:
    builder.store(pack, _pack_address(builder, address, index), align=_DOUBLE_BYTES)
    return pack


def _emit_broadcast(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    lane_type = ir.IntType(32)
    in_lane_zero = builder.insert_element(_LLVM_PACK(ir.Undefined), number, lane_type(0))
    all_from_lane_zero = ir.VectorType(lane_type, LANES)(None)
    return builder.shuffle_vector(in_lane_zero, in_lane_zero, all_from_lane_zero)


def _llvm_builtin(name: str, argument_count: int) -> Callable[..., Any]:
    """LLVM's own function ``name``, from so many packs to a pack."""

    def emit(builder: ir.IRBuilder, *packs: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_LLVM_PACK, [_LLVM_PACK] * argument_count)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, packs)

    return llvm_function(_PACK(*[_PACK] * argument_count), emit)


def _define_operator(symbol: Callable[..., Any], emit: Callable[..., ir.Value]) -> None:
    """Let compiled code use the operator ``symbol`` between two packs."""
    compiled = llvm_function(_PACK(_PACK, _PACK), emit)
    overload(symbol)(lambda a, b: (lambda a, b: compiled(a, b)) if a == b == _PACK else None)


load = llvm_function(_PACK(_POINTER, types.intp), _emit_load)
store = llvm_function(_PACK(_POINTER, types.intp, _PACK), _emit_store)
broadcast = llvm_function(_PACK(types.float64), _emit_broadcast)
lane = llvm_function(types.float64(_PACK, types.intp), ir.IRBuilder.extract_element)
negative = llvm_function(_PACK(_PACK), ir.IRBuilder.fneg)
multiply_add = _llvm_builtin("fmuladd", 3)
absolute = _llvm_builtin("fabs", 1)
square_root = _llvm_builtin("sqrt", 1)

_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)
