"""Calls of SciPy's BLAS and LAPACK from compiled code, on parts of flat arrays.

The address of a routine changes from one process to the next. So a kernel takes the addresses as
an argument, and its machine code can still be cached. One source serves both precisions.
"""

import functools
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import get_cython_function_address, intrinsic

# The letters by which BLAS takes its options.
LOWER = ord("L")
RIGHT = ord("R")
PLAIN = NOT_UNIT = ord("N")
TRANSPOSED = ord("T")


class Routines(NamedTuple):
    """The addresses of the routines of one precision, and the array [0, 1, -1] in it."""

    potrf: int
    trsm: int
    trsv: int
    syrk: int
    gemm: int
    gemv: int
    scalars: np.ndarray


@functools.cache
def routines(dtype: np.dtype) -> Routines:
    """Return the routines for numbers of the ``dtype`` float64 or float32."""
    prefix = "d" if dtype == np.float64 else "s"

    def address(name: str, library: str = "blas") -> int:
        return get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)

    return Routines(
        potrf=address("potrf", "lapack"),
        trsm=address("trsm"),
        trsv=address("trsv"),
        syrk=address("syrk"),
        gemm=address("gemm"),
        gemv=address("gemv"),
        scalars=np.array([0, 1, -1], dtype),
    )


@intrinsic
def at(_: object, array: types.Array, index: types.Integer) -> tuple:
    """A pointer to the entry ``index`` of a contiguous ``array``, which may be indexed in turn."""

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: tuple) -> ir.Value:
        data = context.make_array(array)(context, builder, given[0]).data
        return builder.gep(data, [given[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def call(_: object, routine: types.Integer, values: types.BaseTuple) -> tuple:
    """Call the Fortran ``routine`` at this address with a tuple of pointers and integers.

    An integer is passed by reference, in 64 bits. On a little-endian machine the same reference
    serves for an integer of 32 bits, and for a letter.
    """

    def generate(context: BaseContext, builder: ir.IRBuilder, _: object, given: tuple) -> ir.Value:
        references = []
        for kind, value in zip(values, cgutils.unpack_tuple(builder, given[1])):
            if isinstance(kind, types.Integer):
                wide = context.cast(builder, value, kind, types.int64)
                value = cgutils.alloca_once_value(builder, wide)
            references.append(builder.bitcast(value, cgutils.voidptr_t))
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
        builder.call(builder.inttoptr(given[0], function_type.as_pointer()), references)
        return context.get_dummy_value()

    return types.none(types.intp, values), generate
