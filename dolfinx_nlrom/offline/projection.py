"""`project`: from a problem and a basis to the blocks that training needs."""

from typing import Any

import numpy as np

from ..online import checks
from ..online.blocks import Blocks
from ..online.outputs import Output
from ..online.system import ReducedSystem
from ..training import sampling
from ..training.progress import progress
from .basis import Basis, as_basis
from .equations import offset_defect
from .fields import DistributedFields
from .growth import MAX_SIZE, Growth
from .parallel import agreed, same_everywhere, stage, summed
from .problem import AffineProblem, check_problem
from .projector import Projector


def project(problem: AffineProblem, basis: Any, *, dual_rtol: float = 1e-4) -> Blocks:
    """Compute the reduced blocks, and the factor that gives residual norms. Collective.

    Args:
        problem: The problem.
        basis: A `Basis`, or a list of Functions as for `function_basis`.
        dual_rtol: The relative bound to which the dual problem of each output is reduced.
    """
    comm = check_problem(problem)
    with stage(comm):
        with agreed(comm):
            checks.positive("dual_rtol", dual_rtol)
        basis = as_basis(problem, basis)
        same_everywhere(comm, dual_rtol=dual_rtol, basis=len(basis))
        values = sampling.choose(problem._box, None, np.random.default_rng(0))
        return assemble_blocks(basis, projected_system(basis, values, dual_rtol), values, dual_rtol)


def projected_system(basis: Basis, values: np.ndarray, rtol: float) -> ReducedSystem:
    """The primal system on ``basis``, precise enough for ``rtol`` at the samples ``values``."""
    problem, equation = basis._problem, basis._problem._primal
    columns, dofs = len(basis) * len(equation.matrices), problem._dofs.size
    with agreed(problem._comm):
        checks.fits_in_memory(
            f"Projecting {len(equation.matrices)} terms on {len(basis)} functions",
            8.0 * min(columns, dofs) * (dofs / problem._comm.size + 3 * columns),
            "Use a smaller basis, or more ranks.",
        )
    precise = problem._product.needs_precision(problem._coercivity(values), rtol)
    with progress("projecting", columns + equation.loads.shape[1], problem._comm.rank) as bar:
        return Projector(problem._product, equation, basis._vectors, bar, precise).system()


def assemble_blocks(
    basis: Basis, system: ReducedSystem, values: np.ndarray, dual_rtol: float
) -> Blocks:
    """Complete ``system``, reducing each output's dual problem at the samples ``values``."""
    problem, vectors = basis._problem, basis._vectors
    dofs = problem._dofs
    return Blocks(
        problem._box,
        problem._primal.thetas,
        system,
        problem._primal.boundary(vectors),
        problem._coercivity,
        {name: _output(basis, name, values, dual_rtol) for name in problem._outputs},
        problem._interpolated,
        DistributedFields(dofs.space, dofs.free, vectors, problem._lifts.full),
    )


def _output(basis: Basis, name: str, values: np.ndarray, rtol: float) -> Output:
    problem, vectors = basis._problem, basis._vectors
    primal, equation = problem._primal, problem._dual(name)
    growth = Growth(problem, equation, values, MAX_SIZE, rtol)
    growth.grow(rtol)
    growth.release()
    dual_basis, dual = growth.ordered(rtol)
    psi = dual_basis._vectors
    coupling = [primal.loads.T @ psi, *(vectors.T @ (matrix @ psi) for matrix in equation.matrices)]
    functional = summed(problem._comm, equation.loads.T @ vectors)
    defect = offset_defect(problem._outputs[name], problem._lifts, problem._check)
    return Output(
        equation.thetas, dual, functional, summed(problem._comm, np.vstack(coupling)), defect
    )
