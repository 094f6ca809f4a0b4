"""What a strategy for a stability bound returns, and the error with which a search fails.

No later stage checks a bound: one that is too large gives error bounds that are false, and still
called certified. So a strategy that claims a proof has these duties.

1. Prove the bound for the assembled matrices, with room for their rounding. The proofs of
   `definiteness.py` leave that room. An eigensolver's answer is not a proof.
2. Make it true at every parameter value, or else not positive there. Queries use it outside the
   box too, and a transient uses it at smaller shifts than the one for which it was found.
3. Return the same numbers on all ranks.
4. Multiply it by 1 - ``product.distortion``, for the rounding that the norm of a residual is
   subject to.
5. Give it the risk ``product.risk``, as that stands after all proofs, plus the risk of any proof
   from random vectors that the product has not counted.
6. Claim no proof if ``product.risk`` is one, which says that the inner product is not proved
   definite. The bound then rests on `StabilityEvidence.ESTIMATE`, and has the risk zero.

The last three are done by `proved_formula.bound_from_formula` for a closed formula, and by
`ConstraintSearch.bound` for linear constraints.

A bound that is true but not positive somewhere in the box makes `reduce` refuse the problem. So
return None for it, and leave the problem to the next strategy or method.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...online.stability_bound import StabilityBound
from ...parameters.cell_tree import CellTree, Path
from .kept_factor import KeptFactor


class AnchoredCell(NamedTuple):
    """A cell of the box, in which an anchor gives the error a sharper bound than the usual one.

    For the operator B at the anchor, |error| <= sigma |B^-1 residual| / bound. The numerator is
    never larger than the dual norm of the residual, which the usual bound has in its place.

    Attributes:
        anchor: The parameter values of B, shape (S,).
        sigma: A lower bound of the least singular value of B, or an estimate if none was proved.
        bound: The inf-sup bound in this cell.
    """

    anchor: np.ndarray
    sigma: float
    bound: StabilityBound


@dataclass(frozen=True, eq=False)
class StabilityResult:
    """A stability bound, with what the later stages need to know of how it was found.

    Attributes:
        bound: The bound. It says itself what kind it is, and what it rests on. That of a transient
            is called with s after the parameters. With a ``shift`` it is for a + s m. With none,
            and so whenever it is stated, it is for a alone and ignores s.
        notes: The warnings to give when a model is built with it.
        factorizations: The number of anchors that an inf-sup bound has cost, but for the
            ``anchor_factor``, which growth counts.
        tree: The cuts that lead to the ``cells``.
        cells: The cells of the box in which anchors give sharper norms, by their paths. Most bounds
            have none.
        anchor_factor: If one anchor serves the whole box, its factor of the operator. Growth takes
            it as its first preconditioner.
        shift: The s for which the bound of a transient was found. It is zero if a alone serves.
        unshifted_bound: Beside a shift, a proved bound for a alone, if one was found.
    """

    bound: StabilityBound
    notes: list[str] = field(default_factory=list)
    factorizations: int = 0
    tree: CellTree = field(default_factory=CellTree)
    cells: Mapping[Path, AnchoredCell] = field(default_factory=dict)
    anchor_factor: KeptFactor | None = None
    shift: float = 0.0
    unshifted_bound: StabilityBound | None = None


class NoCoercivityBound(ValueError):
    """A search for a coercivity bound has met a sample that has no positive one.

    Attributes:
        verdict: Words for what is known of the problem there.
        where: Words for the parameter values.
        advice: The cause and the cure, if the problem has been examined.
    """

    def __init__(self, verdict: str, where: str, advice: str = "") -> None:
        super().__init__(verdict, where, advice)
        self.verdict = verdict
        self.where = where
        self.advice = advice

    def __str__(self) -> str:
        return f"{self.verdict} at {self.where}, so there is no error bound. {self.advice}".strip()
