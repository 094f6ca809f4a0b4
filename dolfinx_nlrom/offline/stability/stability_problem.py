"""The part of a discretised problem that the strategies for a stability bound may read."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

from ...parameters.box import Box
from ...parameters.expressions import ONE, Expression, number, split_off_factor, times, total
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..solvers.inner_product import InnerProduct
from .definiteness import SymmetricMatrix, continuity_bound
from .earlier_proofs import EarlierProofs
from .economy import Economy
from .tuning import StabilityTuning

# The ceiling of the mass may be about so many times too large. A smaller excess takes more proofs.
_CEILING_EXCESS = 2


@dataclass(frozen=True, eq=False)
class TransientTerms:
    """What a transient has beside its operator a.

    Attributes:
        product: The inner product, in whose norm the mass is measured.
        mass: The terms of m.
        parameter_box: The box of the parameters, without the inputs.
        shift: The s for which a + s m is tried, if a alone is not coercive enough.
        is_singular: Whether a is known not to be coercive.
    """

    product: InnerProduct
    mass: AffineSum
    parameter_box: Box
    shift: float
    is_singular: bool

    @cached_property
    def mass_ceiling(self) -> Expression:
        """An expression that is at least m(v, v) / |v|^2 for all v. Collective."""
        summands = []
        for term in self.mass.terms:
            matrix = term.form.free
            symmetric = SymmetricMatrix(matrix.symmetric_part(), self.product.majorant(matrix))
            summands.append(self._ceiling_of_term(term.theta, symmetric))
        return total(summands)

    def _ceiling_of_term(self, theta: Expression, A: SymmetricMatrix) -> Expression:
        """Return an expression that is at least theta A(v, v) / |v|^2. Collective.

        A constant theta needs the proof for its own sign alone.
        """
        factor, rest = split_off_factor(theta)
        signs = [math.copysign(1, factor)] if rest == ONE else [1, -1]
        bound = continuity_bound(self.product, A, _CEILING_EXCESS, signs)
        return times(number(bound), ("abs", theta))


@dataclass(frozen=True, eq=False)
class StabilityProblem:
    """An operator whose stability constant is to be bounded over its parameter box.

    Attributes:
        product: The inner product M, which defines the norm, with its solvers.
        operator: The terms of the operator.
        self_check: Gives the assembler and the translator, with which forms are read again.
        tuning: How much work to spend.
        stated_coercivity: The user's own bound, or None.
        has_user_norm: Whether the inner product is the user's. The default one is the operator's
            symmetric part, and a problem that has it must be coercive.
        transient: The mass and the shift of a transient, or None for a stationary problem.
        earlier_proofs: What has been proved in this ``product``. A copy of the problem with another
            operator shares it.
    """

    product: InnerProduct
    operator: AffineSum
    self_check: SelfCheck
    tuning: StabilityTuning
    stated_coercivity: Expression | None = None
    has_user_norm: bool = False
    transient: TransientTerms | None = None
    earlier_proofs: EarlierProofs = field(default_factory=EarlierProofs)

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.product.comm

    @property
    def box(self) -> Box:
        """The parameter box of the operator."""
        return self.operator.box

    @property
    def economy(self) -> Economy:
        """What proofs cost for this problem, and what a sharper bound saves."""
        return Economy(self.product.solvers.costs, self.tuning.economy)
