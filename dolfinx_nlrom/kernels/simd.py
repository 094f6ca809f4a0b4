"""Several queries at a time: a vector type for Numba, and pointers to arrays of it.

Numba vectorises a loop only where it can prove that arrays do not overlap, and keeps no block of
sums in registers. With this type a kernel is written as for one query. LLVM maps it to the
vector registers that the machine has.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

# AVX-512 has 32 registers of eight doubles. Elsewhere a block of such sums would spill to memory.
WIDE = "+avx512f" in (
    get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
LANES = 8 if WIDE else 4
# These exist in compiled code only: LANES doubles, and the address of a double.
Pack: TypeAlias = Any
Pointer: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_POINTER = types.CPointer(types.float64)


class _PackType(types.Type):
    def __init__(self) -> None:
        super().__init__("Pack")


_PACK = _PackType()
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _operation(signature: types.Type, emit: Callable[..., ir.Value]) -> Callable[..., Any]:
    """A function for compiled code. ``emit`` takes LLVM's builder and the arguments."""

    def typed() -> tuple[types.Type, Callable[..., ir.Value]]:
        return signature, lambda _, builder, __, values: emit(builder, *values)

    # Numba reads the number of arguments from the function itself.
    by_count = (lambda _, a: typed(), lambda _, a, b: typed(), lambda _, a, b, c: typed())
    return intrinsic(by_count[len(signature.args) - 1])


def _at(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return builder.gep(
        builder.bitcast(pointer, _VECTOR.as_pointer()), [index], source_etype=_VECTOR
    )


def _store(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, pack: ir.Value) -> ir.Value:
    builder.store(pack, _at(builder, pointer, index), align=8)
    return pack


def _spread(builder: ir.IRBuilder, number: ir.Value) -> ir.Value:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _builtin(name: str) -> Callable[..., ir.Value]:
    def emit(builder: ir.IRBuilder, *packs: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(packs))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(function, packs)

    return emit


# load(p, i) and store(p, i, x) count in packs, and shift(p, i) and p[i] in doubles.
load = _operation(
    _PACK(_POINTER, types.intp), lambda b, p, i: b.load(_at(b, p, i), align=8, typ=_VECTOR)
)
store = _operation(_PACK(_POINTER, types.intp, _PACK), _store)
shift = _operation(_POINTER(_POINTER, types.intp), lambda b, p, i: b.gep(p, [i]))
spread = _operation(_PACK(types.float64), _spread)
lane = _operation(types.float64(_PACK, types.intp), lambda b, x, i: b.extract_element(x, i))
# multiply_add(a, b, c) is a * b + c, in one rounding where the machine can.
multiply_add = _operation(_PACK(_PACK, _PACK, _PACK), _builtin("fmuladd"))
absolute = _operation(_PACK(_PACK), _builtin("fabs"))
root = _operation(_PACK(_PACK), _builtin("sqrt"))
negative = _operation(_PACK(_PACK), ir.IRBuilder.fneg)
_from_address = _operation(
    _POINTER(types.uintp), lambda b, address: b.inttoptr(address, ir.DoubleType().as_pointer())
)


def pointer(array: object) -> Pointer:
    """The address of a contiguous array of doubles, which the caller has to keep alive."""
    raise NotImplementedError("This exists in compiled code only.")


overload(pointer, strict=False)(lambda array: lambda array: _from_address(array.ctypes.data))


def _arithmetic(symbol: Callable[..., Any], emit: Callable[..., ir.Value]) -> None:
    compiled = _operation(_PACK(_PACK, _PACK), emit)
    overload(symbol)(lambda a, b: (lambda a, b: compiled(a, b)) if a == b == _PACK else None)


_arithmetic(operator.add, ir.IRBuilder.fadd)
_arithmetic(operator.sub, ir.IRBuilder.fsub)
_arithmetic(operator.mul, ir.IRBuilder.fmul)
_arithmetic(operator.truediv, ir.IRBuilder.fdiv)
