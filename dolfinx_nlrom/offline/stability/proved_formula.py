"""Turns a proved formula for a stability constant into a `StabilityBound`.

A strategy that ends in a closed formula proves it for the assembled matrices, in the norm of the
inner product, and hands it to `bound_from_formula`. That does the last three of the duties that
`result.py` lists.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ...online.stability_bound import (
    StabilityBound,
    StabilityEvidence,
    StabilityKind,
    encode_bound_or_estimate,
)
from ...parameters.expressions import ZERO, Expression, number, times
from ..solvers.inner_product import InnerProduct

# The bound is lowered by this share, for the rounding in the evaluation of the formula. A formula
# whose summands can cancel has to leave room for that itself.
_EVALUATION_ROUNDING = 1e-12


class ProvedFormula(NamedTuple):
    """A lower bound of a stability constant, with the part of the parameter space where it holds.

    Attributes:
        is_proved: One where the bound holds and is positive, and zero elsewhere. Queries outside
            the box rely on this too.
        factors: The bound is the product of these.
        estimate_factors: The factors of a positive estimate of an inf-sup constant, which guides
            training where nothing is proved. A coercivity bound needs none.
    """

    is_proved: Expression
    factors: Sequence[Expression]
    estimate_factors: Sequence[Expression] = (ZERO,)


def bound_from_formula(
    formula: ProvedFormula,
    product: InnerProduct,
    kind: StabilityKind,
    *,
    own_risk: float = 0.0,
    derivation: str = "",
) -> StabilityBound:
    """Return the ``formula`` as a bound that a certified error bound may divide by.

    It is lowered by the distortion of the ``product``, and carries the product's risk. It is only
    an estimate if the product itself is not proved definite. Call this after all proofs, since
    they can add to that risk. A strategy returns ``StabilityResult(bound)``, and a method of
    `coercive.computed.COERCIVITY_METHODS` returns the bound itself.

    Args:
        formula: What the strategy has proved.
        product: The inner product, in whose norm it was proved.
        kind: The constant that the formula bounds.
        own_risk: The chance that the strategy's proofs from random vectors have failed, as far as
            ``product.risk`` does not count them.
        derivation: Words for how an inf-sup bound was found. A coercivity bound has none.
    """
    safety = number((1 - product.distortion) * (1 - _EVALUATION_ROUNDING))
    lowered = times(safety, *formula.factors)
    risk = product.risk + own_risk
    is_rigorous = risk < 1
    return StabilityBound.of_formula(
        encode_bound_or_estimate(formula.is_proved, lowered, formula.estimate_factors),
        kind=kind,
        rests_on=StabilityEvidence.of(is_rigorous),
        risk=risk if is_rigorous else 0.0,
        derivation=derivation,
    )
