"""A lower bound of the coercivity constant as plain data."""

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..kernels.simplex import linear_program_bounds
from ..parameters.expressions import Expression, Program
from .pointwise_bound import PointwiseBound


class StabilityKind(Enum):
    """The constant that a stability bound is a lower bound of.

    A coercive problem is reduced by Galerkin projection, and any other by least squares.
    """

    COERCIVITY = "coercivity"
    INF_SUP = "inf-sup"


class StabilityEvidence(Enum):
    """What a stability bound rests on."""

    PROOF = "proof"
    USER_STATEMENT = "the user's statement"
    ESTIMATE = "estimate"

    @classmethod
    def of(cls, is_proved: bool, is_stated: bool = False) -> "StabilityEvidence":
        """The evidence for a bound that the user has stated, or else that was computed.

        ``is_proved`` says whether every computed number that enters the bound is proved.
        """
        if not is_proved:
            return cls.ESTIMATE
        return cls.USER_STATEMENT if is_stated else cls.PROOF


@dataclass(frozen=True, eq=False)
class StabilityBound:
    """What is known about ``y_p = a_p(v, v) / (v, v)``, and the bound that follows from it.

    For every ``v``, ``lower <= y <= upper`` and ``points @ y >= values``. The least
    ``theta @ y`` under these constraints bounds the coercivity constant for *any* parameter
    value. This is the successive constraint method. Min-theta is the case of one point and
    ``lower = 0``.

    Attributes:
        thetas: The P coefficients of the operator's symmetric part.
        stated: The user's own bound, or no expression. It is trusted inside the box alone.
        points: Thetas where the constant is known, shape (J, P).
        values: Lower bounds of the constant there, shape (J,).
        lower: Shape (P,).
        upper: Shape (P,).
        rests_on: Whether the bound is proved, stated by the user, or only an estimate.
        risk: The chance that a proof from random vectors has failed.
        pointwise: If given, its l multiplies the first theta, and its deduction lowers the bound.
        kind: Whether the constant is that of coercivity or the inf-sup constant. Where nothing is
            proved of the latter, the result is minus an estimate.
        derivation: Words for how an inf-sup bound was found. They are shown, and decide nothing.
    """

    thetas: Program
    stated: Program
    points: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rests_on: StabilityEvidence
    risk: float
    pointwise: PointwiseBound | None = None
    kind: StabilityKind = StabilityKind.COERCIVITY
    derivation: str = ""

    @classmethod
    def of_formula(
        cls, bound: Expression, rests_on: StabilityEvidence, risk: float, words: str
    ) -> "StabilityBound":
        """An inf-sup ``bound`` that needs no linear program."""
        one = np.ones(1)
        programs = Program.of([bound]), Program.of([])
        return cls(
            *programs, one[None], one, one, one, rests_on, risk, None, StabilityKind.INF_SUP, words
        )

    @property
    def is_inf_sup(self) -> bool:
        """Whether this bounds the inf-sup constant of a problem that is not coercive."""
        return self.kind is StabilityKind.INF_SUP

    @property
    def rigorous(self) -> bool:
        """Whether an error bound that divides by this may be called certified."""
        return self.rests_on is not StabilityEvidence.ESTIMATE

    @property
    def packed_constraints(self) -> np.ndarray:
        """``lower``, ``upper``, ``values`` and ``points`` in one flat array."""
        return np.concatenate([self.lower, self.upper, self.values, self.points.ravel()])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The bound at ``values`` (n, S), which count as inside the box."""
        if self.stated.results.size:
            return self.stated(values)[:, 0]
        thetas = self.thetas(values)
        shares, deductions = self.pointwise(values) if self.pointwise else (np.ones(len(values)), 0)
        thetas[:, 0] *= shares
        bounds = linear_program_bounds(thetas, self.points, self.values, self.lower, self.upper)
        return np.where(shares > 0, bounds - deductions, 0)

    def bound_or_estimate(self, values: np.ndarray) -> np.ndarray:
        """What training divides residuals by: the bound, or the estimate where there is none."""
        return abs(self(values)) if self.is_inf_sup else self(values)
