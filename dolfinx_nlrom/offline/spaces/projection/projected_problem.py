"""The projection stage: from the spaces of a problem to its `ReducedProblem`.

Each space arrives with its own equation projected on it, because that system has steered its
growth. What is left to do couples the spaces: the outputs, and the Dirichlet extensions.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ....online.outputs import ReducedOutput
from ....online.reduced_problem import ReducedProblem
from ...discrete.complex_pairs import times_i
from ...problems.discretisation import Discretisation
from ..distributed_fields import DistributedFields
from ..family import EquationFamily, ReducedSpace
from ..imaginary_duals import RotatedDual
from .projected_outputs import OutputSpaces


def project_problem(
    family: EquationFamily, primal: ReducedSpace, duals: Mapping[str, ReducedSpace]
) -> ReducedProblem:
    """Project a stationary problem on its spaces. The result has no basis yet. Collective.

    Args:
        family: The equations and the outputs.
        primal: The space of the solution.
        duals: A space for each of ``family.duals``.
    """
    outputs: dict[str, ReducedOutput] = {}
    for name, output in family.outputs.items():
        dual = duals.get(name)
        if rotated := family.rotated_duals.get(name):
            dual = _rotate(duals[rotated.real_name], rotated)
        spaces = OutputSpaces(
            family.product,
            family.primal,
            primal.vectors,
            dual_vectors=None if dual is None else dual.vectors,
            dual_system=None if dual is None else dual.system,
        )
        outputs[name] = output.project(spaces)
    return ReducedProblem(
        box=family.box,
        thetas=family.primal.thetas,
        system=primal.system,
        extension_norms=family.primal.extension_norms_on(family.product, primal.vectors),
        stability=family.stability.bound,
        outputs=outputs,
        interpolated=family.is_interpolated,
        is_complex=family.product.dofs.space.is_complex,
        probe_risk=family.probes.risk,
    )


def with_basis(
    blocks: ReducedProblem, discrete: Discretisation, vectors: np.ndarray
) -> ReducedProblem:
    """Give ``blocks`` the basis ``vectors``, from which solutions are reconstructed on the mesh."""
    dofs = discrete.dofs
    fields = DistributedFields(dofs.space, dofs.free, vectors, discrete.extensions.full)
    return replace(blocks, fields=fields)


def _rotate(real: ReducedSpace, rotated: RotatedDual) -> ReducedSpace:
    """The dual space of an imaginary part, from that of its ``real`` part.

    The system stays the same, since both its basis and its loads are rotated. Only the defects of
    the loads grow.
    """
    operator_term_count = len(real.system.defects) - len(rotated.load_defects)
    defects = real.system.defects + np.pad(rotated.load_defects, (0, operator_term_count))
    return ReducedSpace(rotated.sign * times_i(real.vectors), replace(real.system, defects=defects))
