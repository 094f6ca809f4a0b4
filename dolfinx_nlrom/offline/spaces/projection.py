"""From a problem and a basis to the blocks that training needs."""

from dataclasses import replace

import numpy as np

from ...online import checks
from ...online.blocks import ReducedProblem
from ...training.progress import progress
from ..affine.equations import Equation
from ..discretisation import Discretisation
from .family import Family, Space
from .fields import DistributedFields
from .growth import MAX_SIZE, Growth
from .projector import Projector


def projected(family: Family, vectors: np.ndarray) -> Space:
    """The primal system on the orthonormal ``vectors`` (n, K). Collective."""
    equation, size, product = family.primal, vectors.shape[1], family.product
    columns, dofs = size * len(equation.matrices), product.dofs.size
    checks.fits_in_memory(
        f"Projecting {len(equation.matrices)} terms on {size} functions",
        8.0 * min(columns, dofs) * (dofs / product.comm.size + 3 * columns),
        "Use a smaller basis, or more ranks.",
    )
    with progress("projecting", columns + equation.loads.shape[1], product.comm.rank) as bar:
        return Space(vectors, Projector(product, equation, vectors, bar, family.precise).system())


def with_duals(
    family: Family, primal: Space, values: np.ndarray, rtol: float
) -> tuple[ReducedProblem, int]:
    """The blocks on ``primal``, with each output's dual problem reduced to ``rtol`` at the samples
    ``values``, and the factorisations of all these spaces. Collective."""

    def grown(equation: Equation) -> Space:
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
        blocks, fields=DistributedFields(dofs.space, dofs.free, vectors, discrete.lifts.full)
    )
