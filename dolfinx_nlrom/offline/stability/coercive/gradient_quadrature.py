"""The quadrature rule with which a table of coefficients stands for the integrals as written.

An inequality between coefficients at the quadrature points carries over to the matrices only if all
integrals treat a product of two gradients alike, and with positive weights.
"""

import basix
import numpy as np
import ufl

from ...discrete.assembly.measures import quadrature_rule
from ...discrete.parallel import global_any

# A corner of a parallelogram may miss its place by this share of its coordinates: two roundings.
_CORNER_TOLERANCE = 4e-16
# The weights of a rule have to sum to the volume of the reference cell to within this.
_VOLUME_TOLERANCE = 1e-14


def gradient_degree(V: ufl.FunctionSpace) -> int | None:
    """Return the polynomial degree of the gradients, or None unless all cells are affine.

    Collective.
    """
    degree = V.ufl_element().embedded_superdegree
    if V.ufl_domain().is_piecewise_linear_simplex_domain():
        return max(degree - 1, 0)
    return degree if _has_only_parallelepipeds(V) else None


def _has_only_parallelepipeds(V: ufl.FunctionSpace) -> bool:
    """Return whether every cell is an affine image of the unit square or cube. Collective."""
    msh = V.mesh
    dim = msh.topology.dim
    corners = msh.geometry.x[msh.geometry.dofmaps[0]]
    if corners.shape[1] != 2**dim:
        return False
    # Bit j of a corner's number says whether edge j is on the way to it from the first corner.
    bits = (np.arange(corners.shape[1])[:, None] >> np.arange(dim)) & 1
    edges = corners[:, 2 ** np.arange(dim)] - corners[:, :1]
    deviations = abs(corners[:, :1] + bits @ edges - corners)
    is_bent = deviations > _CORNER_TOLERANCE * abs(corners).max(axis=1, keepdims=True)
    return not global_any(msh.comm, is_bent)


def common_rule(integrals: list[ufl.Integral], V: ufl.FunctionSpace) -> dict[str, object] | None:
    """Return the metadata of a rule that can stand for those of all ``integrals``, or None.

    The rule has positive weights, and gives a product of gradients what each integral's own rule
    does. That is so if all have the same rule, or if all integrate such products exactly.
    Collective.
    """
    degree = gradient_degree(V)
    rules = [quadrature_rule(integral, V.mesh) for integral in integrals]
    if V.ufl_element().polyset_type != basix.PolysetType.standard:
        return None  # The gradients of a macro element are no polynomials.
    volume = basix.cell.volume(V.mesh.basix_cell())
    if any(abs(weights.sum() - volume) > _VOLUME_TOLERANCE for _, weights in rules):
        return None  # Such a rule does not give the mean of a coefficient.
    if degree == 0:
        return {"quadrature_degree": 0}
    if any((weights <= 0).any() for _, weights in rules):
        return None
    first_points, first_weights = rules[0]
    are_equal = all(
        np.array_equal(points, first_points) and np.array_equal(weights, first_weights)
        for points, weights in rules
    )
    if are_equal or all(_is_exact(integral, degree) for integral in integrals):
        return integrals[0].metadata()
    return None


def _is_exact(integral: ufl.Integral, degree: int | None) -> bool:
    """Return whether the rule of the ``integral`` is exact for two gradients of this ``degree``."""
    metadata = integral.metadata()
    if degree is None or metadata.get("quadrature_rule", "default") != "default":
        return False
    return metadata["quadrature_degree"] >= 2 * degree
