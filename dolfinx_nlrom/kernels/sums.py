"""Sums of packs, which the dense kernels are made of."""

from .jit import inline
from .simd import LANES, Pack, Pointer, absolute, lane, load, multiply_add, spread

Four = tuple[Pack, Pack, Pack, Pack]


@inline
def add_four(sums: Four, factor: Pack, packs: Four) -> Four:
    a, b = multiply_add(factor, packs[0], sums[0]), multiply_add(factor, packs[1], sums[1])
    return a, b, multiply_add(factor, packs[2], sums[2]), multiply_add(factor, packs[3], sums[3])


@inline
def four_rows(first: int, size: int, stride: int) -> tuple[int, int, int, int]:
    """The offsets of four rows. Past the end, the last one stands in."""
    last = size - 1
    return (
        first * stride,
        min(first + 1, last) * stride,
        min(first + 2, last) * stride,
        min(first + 3, last) * stride,
    )


@inline
def spread_four(numbers: Pointer, at: tuple[int, int, int, int]) -> Four:
    return (
        spread(numbers[at[0]]),
        spread(numbers[at[1]]),
        spread(numbers[at[2]]),
        spread(numbers[at[3]]),
    )


@inline
def lane_sum(x: Pack) -> float:
    """The sum of the lanes."""
    total = (lane(x, 0) + lane(x, 2)) + (lane(x, 1) + lane(x, 3))
    for k in range(4, LANES, 4):
        total += (lane(x, k) + lane(x, k + 2)) + (lane(x, k + 1) + lane(x, k + 3))
    return total


@inline
def dot(x: Pointer, y: Pointer, count: int) -> Pack:
    """The sum of the products of ``count`` packs."""
    total = spread(0.0)
    for i in range(count):
        total = multiply_add(load(x, i), load(y, i), total)
    return total


@inline
def absolute_dot(numbers: Pointer, x: Pointer, count: int) -> Pack:
    """The sum of ``numbers[i] * abs(x[i])``."""
    total = spread(0.0)
    for i in range(count):
        total = multiply_add(spread(numbers[i]), absolute(load(x, i)), total)
    return total
