"""From a problem and a basis to the blocks that training needs."""

import numpy as np

from ...online import checks
from ...online.blocks import ReducedProblem
from ...online.outputs import Output
from ...online.system import ReducedSystem
from ...training.progress import progress
from ..affine.equations import offset_defect
from ..discrete.parallel import agreed, summed
from ..discretisation import Discretisation
from .basis import vectors_of
from .fields import DistributedFields
from .growth import MAX_SIZE, Growth
from .projector import Projector


def projected_system(
    discrete: Discretisation, vectors: np.ndarray, values: np.ndarray, rtol: float
) -> ReducedSystem:
    """The primal system on ``vectors``, precise enough for ``rtol`` at the samples ``values``."""
    equation, size = discrete.primal, vectors.shape[1]
    columns, dofs = size * len(equation.matrices), discrete.dofs.size
    with agreed(discrete.comm):
        checks.fits_in_memory(
            f"Projecting {len(equation.matrices)} terms on {size} functions",
            8.0 * min(columns, dofs) * (dofs / discrete.comm.size + 3 * columns),
            "Use a smaller basis, or more ranks.",
        )
    precise = discrete.product.needs_precision(discrete.coercivity(values), rtol)
    with progress("projecting", columns + equation.loads.shape[1], discrete.comm.rank) as bar:
        return Projector(discrete.product, equation, vectors, bar, precise).system()


def assemble_blocks(
    discrete: Discretisation,
    vectors: np.ndarray,
    system: ReducedSystem,
    values: np.ndarray,
    dual_rtol: float,
) -> ReducedProblem:
    """Complete ``system``, reducing each output's dual problem at the samples ``values``."""
    dofs = discrete.dofs
    return ReducedProblem(
        discrete.box,
        discrete.primal.thetas,
        system,
        discrete.primal.boundary(vectors),
        discrete.coercivity,
        {name: _output(discrete, vectors, name, values, dual_rtol) for name in discrete.outputs},
        discrete.interpolated,
        DistributedFields(dofs.space, dofs.free, vectors, discrete.lifts.full),
    )


def _output(
    discrete: Discretisation, vectors: np.ndarray, name: str, values: np.ndarray, rtol: float
) -> Output:
    primal, equation = discrete.primal, discrete.dual(name)
    growth = Growth(discrete, equation, values, MAX_SIZE, rtol)
    growth.grow(rtol)
    growth.release()
    dual_basis, dual = growth.ordered(rtol)
    psi = vectors_of(dual_basis)
    coupling = [primal.loads.T @ psi, *(vectors.T @ (matrix @ psi) for matrix in equation.matrices)]
    functional = summed(discrete.comm, equation.loads.T @ vectors)
    defect = offset_defect(discrete.outputs[name], discrete.lifts, discrete.check)
    return Output(
        equation.thetas, dual, functional, summed(discrete.comm, np.vstack(coupling)), defect
    )
