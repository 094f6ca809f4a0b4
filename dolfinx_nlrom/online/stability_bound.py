"""A lower bound of the coercivity constant as plain data."""

from dataclasses import dataclass

import numpy as np

from ..kernels.simplex import lower_bounds
from ..parameters.expressions import Expression, Program
from .pointwise_bound import Pointwise


@dataclass(frozen=True, eq=False)
class Coercivity:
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
        rigorous: False if any of these numbers is only an estimate.
        risk: The chance that a proof from random vectors has failed.
        pointwise: If given, its l multiplies the first theta, and its deduction lowers the bound.
        inf_sup: For a problem that is not coercive, words for how this bounds its inf-sup constant
            instead. Where nothing is proved, the result is then minus an estimate.
    """

    thetas: Program
    stated: Program
    points: np.ndarray
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rigorous: bool
    risk: float
    pointwise: Pointwise | None = None
    inf_sup: str | None = None

    @classmethod
    def of_formula(cls, bound: Expression, rigorous: bool, risk: float, words: str) -> "Coercivity":
        """An inf-sup ``bound`` that needs no linear program."""
        one = np.ones(1)
        programs = Program.of([bound]), Program.of([])
        return cls(*programs, one[None], one, one, one, rigorous, risk, None, words)

    @property
    def constraints(self) -> np.ndarray:
        """``lower``, ``upper``, ``values`` and ``points`` in one flat array."""
        return np.concatenate([self.lower, self.upper, self.values, self.points.ravel()])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The bound at ``values`` (n, S), which count as inside the box."""
        if self.stated.results.size:
            return self.stated(values)[:, 0]
        thetas = self.thetas(values)
        shares, deductions = self.pointwise(values) if self.pointwise else (np.ones(len(values)), 0)
        thetas[:, 0] *= shares
        bounds = lower_bounds(thetas, self.points, self.values, self.lower, self.upper)
        return np.where(shares > 0, bounds - deductions, 0)

    def guide(self, values: np.ndarray) -> np.ndarray:
        """What training divides residuals by: the bound, or the estimate where there is none."""
        return abs(self(values)) if self.inf_sup else self(values)
