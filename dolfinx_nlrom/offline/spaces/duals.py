"""From a primal space to the blocks that training needs."""

from dataclasses import replace

import numpy as np

from ...online.reduced_problem import ReducedProblem
from ..affine.equations import Equation
from ..problems.discretisation import Discretisation
from .distributed_fields import DistributedFields
from .family import EquationFamily, ReducedSpace
from .growth import MAX_SIZE, Growth


def with_duals(
    family: EquationFamily, primal: ReducedSpace, values: np.ndarray, rtol: float
) -> tuple[ReducedProblem, int]:
    """The blocks on ``primal``, with each output's dual problem reduced to ``rtol`` at the samples
    ``values``, and the factorisations of all these spaces. Collective."""

    def grown(equation: Equation) -> ReducedSpace:
        growth = Growth(family, equation, values, MAX_SIZE, family.box.centre[0])
        growth.grow(rtol)
        growth.release()
        return growth.ordered(rtol)

    duals = {name: grown(equation) for name, equation in family.duals.items()}
    spent = sum(space.factorizations for space in [primal, *duals.values()])
    return family.blocks(primal, duals), spent


def with_basis(
    blocks: ReducedProblem, discrete: Discretisation, vectors: np.ndarray
) -> ReducedProblem:
    """``blocks`` with the fields of the basis ``vectors`` (n, K)."""
    dofs = discrete.dofs
    return replace(
        blocks, fields=DistributedFields(dofs.space, dofs.free, vectors, discrete.extensions.full)
    )
