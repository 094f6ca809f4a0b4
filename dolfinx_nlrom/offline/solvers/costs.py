"""The cost model: what the work with full-order matrices takes, from counts alone.

Times are seconds on one reference core. No clock is read and the number of ranks does not enter,
so a choice that is made by these numbers can be repeated. No bound rests on them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

# By the dimension of the mesh: the entries in a row for linear elements on a grid of simplices.
_LEAST_ROW_LENGTH = {1: 3, 2: 7, 3: 15}


@dataclass(frozen=True)
class SolverCosts:
    """Estimated seconds for the work with a matrix like the operator.

    Attributes:
        setup: One more factorisation, or one more set-up of multigrid.
        solve: One more column in a block, with the solver in use.
        definiteness: One test of definiteness, or its substitute where no factor fits.
        product: One sparse product with a column in a block.
    """

    setup: float
    solve: float
    definiteness: float
    product: float


class FactorSize(NamedTuple):
    """The ``entries`` of a Cholesky factor, and the ``flops`` that it takes to compute them."""

    entries: float
    flops: float


def guess_factor_size(rows: int, entries: float, tdim: int) -> FactorSize:
    """Estimate the factor of a matrix with so many ``entries``, on a mesh of dimension ``tdim``.

    Nested dissection on a grid gives a factor whose entries outnumber those of the matrix by a
    multiple of log N in two dimensions, and of N^(1/3) in three.
    """
    row_length = max(entries / rows, _LEAST_ROW_LENGTH[tdim])
    fill = {1: 1.0, 2: 0.4 * math.log2(rows + 1), 3: 0.35 * rows ** (1 / 3)}
    column_length = row_length * fill[tdim]
    return FactorSize(rows * column_length, 2.5 * rows * column_length**2)


def factor_costs(size: FactorSize, entries: float) -> SolverCosts:
    """Return the costs with a factor of this ``size``, for a matrix with so many ``entries``."""
    setup = 1e-4 + size.flops / 5e10 + 1e-8 * size.entries
    return SolverCosts(setup, 1e-6 + 1e-10 * size.entries, setup, 5e-10 * entries)


def multigrid_costs(entries: float) -> SolverCosts:
    """Return the costs with multigrid, for a matrix with so many ``entries``."""
    setup, solve = 1e-3 + 3e-7 * entries, 1e-4 + 3e-7 * entries
    return SolverCosts(setup, solve, 4 * solve, 5e-10 * entries)
