"""A lower bound of the stability constant as plain data, and its value at a query.

The stability constant is the coercivity constant or, for a problem that is not coercive, the
inf-sup constant. An error bound is the dual norm of a residual divided by it. Every strategy of
`offline/stability/` delivers its result in the one form of `StabilityBound`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..kernels.simplex import linear_program_bounds
from ..parameters.expressions import Expression, Program, number, times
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
        """Return the evidence for a bound that the user has stated, or else that was computed.

        ``is_proved`` says whether every computed number that enters the bound is proved.
        """
        if not is_proved:
            return cls.ESTIMATE
        return cls.USER_STATEMENT if is_stated else cls.PROOF


class StabilityValues(NamedTuple):
    """What a `StabilityBound` gives at n parameter values.

    Attributes:
        values: What training divides each residual by, shape (n,). Where ``is_proved`` holds, it
            is the lower bound. Elsewhere it is an estimate of an inf-sup constant, or a coercivity
            bound that is not positive.
        is_proved: Whether a positive lower bound follows from the stored numbers, shape (n,).
            `StabilityBound.rests_on` says how far those numbers themselves can be trusted.
    """

    values: np.ndarray
    is_proved: np.ndarray


@dataclass(frozen=True, eq=False)
class StabilityBound:
    """Linear constraints on the Rayleigh quotients of the operator's terms, and their consequence.

    The operator is the sum of P terms theta_p(mu) a_p. For every v, the vector y of the quotients
    y_p = a_p(v, v) / (v, v) satisfies

        lower <= y <= upper    and    points @ y >= values.

    So the least theta(mu) @ y under these constraints is a lower bound of the coercivity constant
    at any mu, in the box or not. This is the successive constraint method. Min-theta is its case of
    one point and ``lower = 0``. A bound of either kind that is a closed formula is the case P = 1
    and y = 1, with the formula as the only theta: see `of_formula`.

    A bound that the user has stated is their word for the box, with its constraint, and for no
    other point. Its linear constraints come from the points at which it was checked, and hold
    anywhere. This record does not know the box, so its methods return the stated value at every
    point, and each query applies the rule itself. Inside the box, all take the stated value.
    Outside:

    - A stationary query takes the lesser of the stated value and the bound from the constraints.
      `query.bound_stability` is the reference, and `kernels.compiled_query.bound_stability` is the
      same rule in compiled code.
    - A transient query takes the bound from the constraints alone, even where that is the larger:
      see `TransientSurrogate.best_coercivity`.

    Both rules are sound, since neither exceeds the bound from the constraints.

    Attributes:
        thetas: The P coefficients of the operator's symmetric part.
        stated: The user's own bound, or no expression.
        points: The thetas at the J parameter values where the constant was bounded, shape (J, P).
        values: The lower bounds of the constant there, shape (J,).
        lower: A lower bound of each quotient, shape (P,).
        upper: An upper bound of each quotient, shape (P,).
        rests_on: Whether the bound is proved, stated by the user, or only an estimate.
        risk: The chance that a proof from random vectors has failed.
        pointwise: If given, its multiple l(mu) is a factor of the first theta, and its deduction
            is subtracted from the bound.
        kind: Whether the constant is that of coercivity or the inf-sup constant.
        derivation: Words for how an inf-sup bound was found, which a model shows. A model file
            tells the ``kind`` by whether there are any. So an inf-sup bound must have some, and a
            coercivity bound must have none.

    Example:
        This is min-theta for two semidefinite terms with the thetas k and 1, whose sum has the
        coercivity constant 1 at k = 1.

        >>> bound = StabilityBound(
        ...     thetas=Program.of([("parameter", 0), number(1)]),
        ...     stated=Program.of([]),
        ...     points=np.array([[1.0, 1.0]]),
        ...     values=np.array([1.0]),
        ...     lower=np.zeros(2),
        ...     upper=np.ones(2),
        ...     rests_on=StabilityEvidence.PROOF,
        ...     risk=0.0,
        ... )
        >>> values, is_proved = bound.evaluate(np.array([[0.25], [4.0], [-1.0]]))
        >>> values.round(6).tolist(), is_proved.tolist()
        ([0.25, 1.0, -1.0], [True, True, False])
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

    def __post_init__(self) -> None:
        if self.is_inf_sup != bool(self.derivation):
            raise ValueError(
                "An inf-sup bound must have a derivation and a coercivity bound must have none, "
                "since a model file tells them apart by it."
            )

    @classmethod
    def of_formula(
        cls,
        formula: Expression,
        *,
        kind: StabilityKind,
        rests_on: StabilityEvidence,
        risk: float,
        derivation: str = "",
    ) -> "StabilityBound":
        """Return the bound whose value is the ``formula``, just as it is given.

        A strategy that claims a proof calls `bound_from_formula` of `offline/stability/` instead,
        which allows for the rounding and the risk of the inner product.
        """
        one = np.ones(1)
        return cls(
            thetas=Program.of([formula]),
            stated=Program.of([]),
            points=one[None],
            values=one,
            lower=one,
            upper=one,
            rests_on=rests_on,
            risk=risk,
            kind=kind,
            derivation=derivation,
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
        """``lower``, ``upper``, ``values`` and ``points`` in one flat array, for the kernel."""
        return np.concatenate([self.lower, self.upper, self.values, self.points.ravel()])

    def evaluate(self, values: np.ndarray) -> StabilityValues:
        """Return the bound or an estimate at the parameter ``values`` (n, S), and which it is.

        A stated bound is returned, and counts as proved, at every row. That is right only for rows
        inside the box: the class's docstring has the rules for the others.
        """
        encoded = self._encoded_values(values)
        return StabilityValues(abs(encoded) if self.is_inf_sup else encoded, encoded > 0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return lower bounds (n,) of the constant at the parameter ``values`` (n, S).

        This is `evaluate` without the estimates: where nothing is proved, the result is not
        positive. Here too a stated bound is returned at every row, even outside the box.
        """
        encoded = self._encoded_values(values)
        return np.maximum(encoded, 0) if self.is_inf_sup else encoded

    def _encoded_values(self, values: np.ndarray) -> np.ndarray:
        """Return what the stored programs give, in the encoding of `encode_bound_or_estimate`."""
        if self.stated.results.size:
            return self.stated(values)[:, 0]
        thetas = self.thetas(values)
        if self.pointwise is None:
            return self._least_objective(thetas)
        multiples, deductions = self.pointwise(values)
        thetas[:, 0] *= multiples
        return np.where(multiples > 0, self._least_objective(thetas) - deductions, 0)

    def _least_objective(self, thetas: np.ndarray) -> np.ndarray:
        """Bound the least theta @ y under the constraints, for each row of ``thetas`` (n, P)."""
        return linear_program_bounds(thetas, self.points, self.values, self.lower, self.upper)


def encode_bound_or_estimate(
    is_proved: Expression, bound: Expression, estimate_factors: Sequence[Expression]
) -> Expression:
    """Return one expression for a ``bound`` and for an estimate where that fails.

    Near a resonance nothing is proved, but training still needs a size to divide residuals by. The
    model file has one number for both: the positive ``bound`` where ``is_proved`` holds, and
    elsewhere minus the estimate, which is the product of the ``estimate_factors``. The compiled
    kernel needs no decoding, since any number that is not positive gives an infinite error bound.
    All other code asks `StabilityBound.evaluate`.
    """
    return ("select", is_proved, bound, times(number(-1), *estimate_factors))
