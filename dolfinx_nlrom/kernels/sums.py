"""Sums of SIMD packs, of which the dense kernels are made.

A processor starts several multiply-adds before the first has ended, but only if they do not wait
for each other. So the inner loops keep independent sums, in tuples of four that stay in registers.
"""

from typing import TypeAlias

from .jit import inline
from .simd import LANES, Pack, Pointer, absolute, broadcast, lane, load, multiply_add, square_root

FourPacks: TypeAlias = tuple[Pack, Pack, Pack, Pack]
FourOffsets: TypeAlias = tuple[int, int, int, int]


@inline
def four_zeros() -> FourPacks:
    zero = broadcast(0.0)
    return zero, zero, zero, zero


@inline
def add_four(sums: FourPacks, factor: Pack, packs: FourPacks) -> FourPacks:
    """The four sums ``sums[i] + factor * packs[i]``."""
    return (
        multiply_add(factor, packs[0], sums[0]),
        multiply_add(factor, packs[1], sums[1]),
        multiply_add(factor, packs[2], sums[2]),
        multiply_add(factor, packs[3], sums[3]),
    )


@inline
def four_offsets(start: int, size: int, stride: int) -> FourOffsets:
    """The offsets of four rows from row ``start`` on, among ``size`` that are ``stride`` apart.

    The last row stands in for those past the end, so a ragged end needs no code of its own.
    """
    last = size - 1
    return (
        start * stride,
        min(start + 1, last) * stride,
        min(start + 2, last) * stride,
        min(start + 3, last) * stride,
    )


@inline
def broadcast_four(numbers: Pointer, offsets: FourOffsets) -> FourPacks:
    """A pack for each of the ``numbers`` at four ``offsets``, with that number in every lane."""
    return (
        broadcast(numbers[offsets[0]]),
        broadcast(numbers[offsets[1]]),
        broadcast(numbers[offsets[2]]),
        broadcast(numbers[offsets[3]]),
    )


@inline
def lane_sum(x: Pack) -> float:
    """The sum of the lanes of ``x``."""
    total = (lane(x, 0) + lane(x, 2)) + (lane(x, 1) + lane(x, 3))
    for k in range(4, LANES, 4):
        total += (lane(x, k) + lane(x, k + 2)) + (lane(x, k + 1) + lane(x, k + 3))
    return total


@inline
def dot(x: Pointer, y: Pointer, count: int) -> Pack:
    """The sum of ``x[i] * y[i]`` over ``count`` packs, in each lane."""
    total = broadcast(0.0)
    for i in range(count):
        total = multiply_add(load(x, i), load(y, i), total)
    return total


@inline
def euclidean_norm(x: Pointer, count: int) -> Pack:
    """The norm of a vector of ``count`` packs, in each lane."""
    return square_root(dot(x, x, count))


@inline
def absolute_dot(numbers: Pointer, x: Pointer, count: int) -> Pack:
    """The sum of ``numbers[i] * abs(x[i])`` over ``count`` packs of x. All lanes share numbers."""
    total = broadcast(0.0)
    for i in range(count):
        total = multiply_add(broadcast(numbers[i]), absolute(load(x, i)), total)
    return total
