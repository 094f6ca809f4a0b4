"""The Galerkin table of an affine system, as the dense solvers take it."""

from typing import NamedTuple

from .jit import inline
from .simd import Pointer, shift


class GalerkinTable(NamedTuple):
    """The system ``sum_p theta_p A_p z = sum_q theta_q f_q``, laid out as in `ReducedSystem`.

    The thetas that go with it are packs: first those of the operator, then those of the loads.

    Attributes:
        entries: A row of K numbers for each load f_q, and then K such rows for each A_p. Those are
            the columns of A_p, so each matrix is stored transposed.
        size: The number K of unknowns.
        term_count: The number of operator terms.
        load_count: The number of loads.
        is_symmetric: Whether a solver may read one triangle only of each A_p.
    """

    entries: Pointer
    size: int
    term_count: int
    load_count: int
    is_symmetric: bool


@inline
def operator_entries(table: GalerkinTable) -> Pointer:
    """The address of the transposed A_p, which are K^2 numbers apart."""
    return shift(table.entries, table.load_count * table.size)
