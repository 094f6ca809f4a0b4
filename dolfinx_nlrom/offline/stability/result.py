"""The result of the stability stage."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...online.stability_bound import StabilityBound
from ...parameters.cell_tree import CellTree, Path


class Anchored(NamedTuple):
    """A cell in which |error| <= ``sigma`` |B^-1 residual| / ``bound``, for B at ``anchor`` (S,).

    This is sharper than the dual norm of the residual, which is never smaller.
    """

    anchor: np.ndarray
    sigma: float
    bound: StabilityBound


@dataclass(frozen=True, eq=False)
class StabilityResult:
    """The ``bound``, the warnings to give as ``notes``, and the ``factorizations`` spent.

    Where anchors give sharper norms, ``tree`` leads to their ``cells``.
    """

    bound: StabilityBound
    notes: list[str] = field(default_factory=list)
    factorizations: int = 0
    tree: CellTree = field(default_factory=CellTree)
    cells: Mapping[Path, Anchored] = field(default_factory=dict)
