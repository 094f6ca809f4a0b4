"""The cost model: what the work with full-order matrices takes, from counts alone.

Times are seconds on one reference core, which multiplies dense matrices at 50 GFlop/s. No clock is
read and the number of ranks does not enter, so a choice that is made by these numbers can be
repeated. They were fitted to Laplace's equation and to elasticity in linear and quadratic elements,
and may be off by a factor of two. No bound rests on them.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

# By the dimension of the mesh: the entries in a row for linear elements on a grid of simplices.
_LEAST_ROW_LENGTH = {1: 3, 2: 7, 3: 15}
_BYTES_PER_ENTRY = 8
# Most loads of a reduction need few digits. On average they take this share of a multigrid solve.
_ROUGH_SHARE = 0.3
# So many loads of a reduction come before its blocks are wide enough for `block_multigrid`.
_LOADS_IN_NARROW_BLOCKS = 80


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


class Workload(NamedTuple):
    """What the solvers will be asked for.

    Attributes:
        loads: The number of right-hand sides.
        matrices: The number of matrices that these are solved with.
        is_definite: Whether the matrices look symmetric and positive definite.
        is_in_blocks: Whether the loads come in blocks, as those of a reduction do. They then share
            a pass over a factor, and most of them need few digits.
    """

    loads: float
    matrices: int = 1
    is_definite: bool = True
    is_in_blocks: bool = True


class FactorSize(NamedTuple):
    """The ``entries`` of a Cholesky factor, and the ``flops`` that it takes to compute them."""

    entries: float
    flops: float

    @property
    def bytes(self) -> float:
        """The memory that the factor takes in double precision."""
        return _BYTES_PER_ENTRY * self.entries

    def shrunk(self, ratio: float) -> "FactorSize":
        """Return the size of a factor whose columns are shorter by this ``ratio``."""
        return FactorSize(self.entries / ratio, self.flops / ratio**2)


@dataclass(frozen=True)
class CostModel:
    """The costs for a matrix with so many ``rows`` and ``entries``, on a mesh of ``tdim`` axes.

    With ``has_block_multigrid``, multigrid solves for the loads of a wide block together.
    """

    rows: int
    entries: float
    tdim: int
    has_block_multigrid: bool = True

    @property
    def _relative_row_length(self) -> float:
        """The entries in a row, over those for a scalar field in linear elements."""
        return max(self.entries / self.rows / _LEAST_ROW_LENGTH[self.tdim], 1.0)

    @property
    def guessed_factor(self) -> FactorSize:
        """The size of the factor on a compact domain. A thin one has a smaller factor.

        Under nested dissection the mean length of a column grows as log N in two dimensions, and as
        N^(1/3) in three.
        """
        lengths = {1: 8.0, 2: 3.6 * math.log2(self.rows + 1), 3: 9.75 * self.rows ** (1 / 3)}
        length = lengths[self.tdim] * self._relative_row_length**0.6
        return FactorSize(self.rows * length, 1.6 * self.rows * length**2)

    @property
    def ordering(self) -> float:
        """The seconds of nested dissection by METIS."""
        return (8e-6 if self.tdim == 3 else 3.5e-6) * self.rows

    @property
    def product(self) -> float:
        """The seconds of a sparse product with a column in a block."""
        return 5e-10 * self.entries

    def cholesky(self, size: FactorSize) -> float:
        """Return the seconds of the numerical phase of a Cholesky factorisation."""
        return 3e-4 + size.flops / 4.5e10 + 5e-9 * size.entries

    def factorisation(self, size: FactorSize, is_definite: bool) -> float:
        """Return the seconds of Cholesky's method, or else of MUMPS's L U with its analysis."""
        if is_definite:
            return self.cholesky(size)
        return 2e-3 + self.ordering + 2 * size.flops / 1.6e10

    def substitution(self, size: FactorSize, is_in_block: bool = True) -> float:
        """Return the seconds of a solve with a factor. A single column waits for the memory."""
        in_block = 1e-6 + 1e-10 * size.entries + 1.2e-8 * self.rows
        return in_block if is_in_block else 8 * in_block

    @property
    def multigrid(self) -> float:
        """The seconds of a solve by multigrid to eight digits. Its set-up takes about as long."""
        return 1e-3 + 2e-7 * self.entries * self._relative_row_length**0.5

    @property
    def multigrid_in_block(self) -> float:
        """The seconds of a solve by multigrid to eight digits, for a column in a wide block."""
        if not self.has_block_multigrid:
            return self.multigrid
        return 1e-4 + (8e-9 * self.entries + 3.5e-7 * self.rows) * self._relative_row_length**0.5

    def with_factors(self, size: FactorSize, work: Workload) -> float:
        """Return the seconds of all the ``work`` by factors of this ``size``."""
        setup = self.factorisation(size, work.is_definite)
        return work.matrices * setup + work.loads * self.substitution(size, work.is_in_blocks)

    def with_multigrid(self, work: Workload) -> float:
        """Return the seconds of all the ``work`` by multigrid.

        A load in a wide block counts as a solve to all digits, though it needs few. That allows for
        groups that are not full, and for the further vectors that inexact directions take.
        """
        if not work.is_in_blocks:
            return (work.matrices + work.loads) * self.multigrid
        alone = _ROUGH_SHARE * self.multigrid
        in_wide_blocks = max(work.loads - _LOADS_IN_NARROW_BLOCKS, 0)
        saving = max(alone - self.multigrid_in_block, 0)
        return (work.matrices + work.loads) * alone - in_wide_blocks * saving
