"""Tests that show why a matrix on the free dofs is singular, indefinite or not symmetric.

They only choose the words of a refusal in `advice.py`, or what to try first, and enter no bound.

An entry is only ever compared with others of the same two fields in its own row, or with the
diagonal of its own row and column. So the units of a field, of a region or of length cannot change
a result. The fields are the parts of a mixed element, or else the components of a blocked one.

Every function is collective, and gives the same result on all ranks. n is the number of this rank's
free dofs.
"""

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem, mesh

from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix, linear_combination
from ..discrete.parallel import allgather, broadcast, global_any, global_max, global_sum, roll_call
from ..solvers.choice import SolverFactory
from ..solvers.tuning import SolverTuning

# A sum is zero to within rounding if it is below this share of the sum of its absolute terms.
_CANCELLED = 1e-13
# Above this share, rounding cannot explain it.
_SIGNIFICANT = 1e-9
# A row's sum counts as positive above so many allowances of the sum of its absolute terms.
_ENERGY_ALLOWANCES = 16
# A coordinate below this share of the mesh's extent is printed as zero.
_ZERO_COORDINATE = 1e-12
# No two dofs of a field are taken to be closer than this share of the mesh's extent.
_LEAST_DOF_DISTANCE = 1e-7


def has_field_without_energy(dofs: Dofs, matrix: Matrix, allowance: float) -> bool:
    """Return whether a constant in some scalar component has no energy, as in an insulated body.

    For the vector 1 of ones on a component, 1^T A 1 is at most rounding if no row of that
    component, or no column, has a positive sum. The ``allowance`` is that of the entries.
    """
    labels = dofs.space.component_labels()[dofs.free]
    ones = (labels[:, None] == np.arange(global_max(dofs.comm, labels) + 1)).astype(float)
    has_dofs = global_sum(dofs.comm, ones.sum(axis=0)) > 0
    sides = [matrix] if matrix.is_symmetric else [matrix, matrix.transpose()]
    for side in sides:
        is_positive = side @ ones > _ENERGY_ALLOWANCES * allowance * (abs(side) @ ones)
        positive_counts = global_sum(dofs.comm, np.where(is_positive, ones, 0).sum(axis=0))
        if (has_dofs & (positive_counts == 0)).any():
            return True
    return False


class MarkedDofs(NamedTuple):
    """Where some marked dofs are.

    Attributes:
        field: A field all of whose free dofs are marked, or None if there is no such field.
        marked: The number of marked dofs in that field, or else in the whole space.
        total: The number of free dofs in that field, or else in the whole space.
    """

    field: int | None
    marked: int
    total: int


def locate_marked(dofs: Dofs, is_marked: np.ndarray) -> MarkedDofs | None:
    """Return where the rows are that ``is_marked`` (n,) marks, or None if it marks none."""
    ones = dofs.subspace_indicators()
    row_counts = global_sum(dofs.comm, [is_marked @ ones, ones.sum(axis=0)])
    marked, totals = row_counts.astype(int) // dofs.space.rows_per_dof
    if not marked.any():
        return None
    is_whole_field = (marked == totals) & (totals > 0) & (totals < totals.sum())
    if is_whole_field.any():
        field = int(np.argmax(is_whole_field))
        return MarkedDofs(field, marked=int(marked[field]), total=int(totals[field]))
    return MarkedDofs(None, marked=int(marked.sum()), total=int(totals.sum()))


def _unit_diagonal_factors(matrix: Matrix) -> np.ndarray:
    """Return the factors (n,) that scale the diagonal to +-1. They are huge where it is zero."""
    return 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-200))


def unsymmetric_fields(dofs: Dofs, matrix: Matrix) -> tuple[int, int] | None:
    """Return two fields between which ``matrix`` differs from its transpose, or None.

    They are the same field only if no two different ones are coupled so.
    """
    ones = dofs.subspace_indicators()
    factors = _unit_diagonal_factors(matrix)[:, None]
    differences = factors * (abs(matrix - matrix.transpose()) @ (factors * ones))
    counts = global_sum(dofs.comm, ones.T @ (differences > _SIGNIFICANT))
    pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(counts))]
    of_two_fields = [(i, j) for i, j in pairs if i != j]
    return next(iter(of_two_fields + pairs), None)


def is_definite(dofs: Dofs, symmetric: Matrix, margin: float = -_SIGNIFICANT) -> bool | None:
    """Return whether the ``symmetric`` matrix is definite, or None if no factor fits in memory.

    The diagonal is scaled to one, and then raised by ``margin`` times the absolute row sums. The
    default margin is negative, so that a matrix which is definite only by rounding fails.
    """
    solvers = SolverFactory(dofs, symmetric, {}, SolverTuning())
    if global_any(dofs.comm, symmetric.diagonal() <= 0):
        return False
    if not solvers.factor_fits:
        return None
    scaled = symmetric.diagonally_scaled(_unit_diagonal_factors(symmetric))
    return solvers.is_definite(scaled.plus_diagonal(margin * scaled.abs_row_sums()))


def is_indefinite(dofs: Dofs, symmetric: Matrix) -> bool:
    """Return whether an eigenvalue is shown to be negative by more than rounding."""
    diagonal = symmetric.diagonal()
    if global_any(dofs.comm, diagonal == 0):
        # In a semidefinite matrix, a row with a zero on the diagonal is all zero.
        is_coupled = (diagonal == 0) & (symmetric.abs_row_sums() > 0)
        return global_any(dofs.comm, is_coupled | (diagonal < 0))
    return is_definite(dofs, symmetric, margin=_SIGNIFICANT) is False


def is_definite_field_by_field(dofs: Dofs, symmetric: Matrix) -> bool:
    """Return whether the matrix has several fields, and is definite without their coupling."""
    blocks = [symmetric.diagonally_scaled(ones) for ones in dofs.subspace_indicators().T]
    if len(blocks) < 2:
        return False
    return bool(is_definite(dofs, linear_combination(np.ones(len(blocks)), blocks)))


class FreeMode(NamedTuple):
    """A constant or a rigid motion that the Dirichlet conditions allow.

    Attributes:
        field: Its part of a mixed element, or None if the element is not mixed.
        is_scalar: Whether that field has one component.
        vector: Its free dofs, shape (n,).
    """

    field: int | None
    is_scalar: bool
    vector: np.ndarray

    def is_in_kernel(self, dofs: Dofs, matrix: Matrix) -> bool:
        """Return whether ``matrix`` maps this mode to zero in every row, to within rounding."""
        ones = dofs.subspace_indicators()
        absolute = abs(matrix)
        is_moved = global_sum(dofs.comm, abs(self.vector) @ ones) > 0
        sizes = global_max(dofs.comm, abs(self.vector)) * (absolute @ (ones @ is_moved))
        # All entries of a coupling may cancel in one row, as at some vertices of a P2 velocity.
        # Their rounding is then that of the neighbouring rows of the same field.
        weights = np.sum(ones * (absolute @ ones), axis=1)
        nearby = np.sum(ones * (absolute @ (ones * sizes[:, None])), axis=1)
        sizes += nearby / np.where(weights > 0, weights, 1)
        return not global_any(dofs.comm, abs(matrix @ self.vector) > _CANCELLED * sizes)


def free_modes(dofs: Dofs) -> list[FreeMode]:
    """Return the constants and rigid motions of each field that vanish on the constrained dofs."""
    V = dofs.space.V
    extent = _MeshExtent.of(V.mesh)
    is_constrained = dofs.embed(np.ones(len(dofs.free))) == 0
    modes = []
    for field in _lagrange_fields(V):
        part = V if field is None else V.sub(field)
        components = int(np.prod(part.ufl_element().reference_value_shape))
        candidates = _constants(dofs, field, components, extent)
        if components == V.mesh.geometry.dim > 1:
            motions = candidates + _rotations(dofs, field, extent)
            candidates.append(_least_constrained_motion(dofs, motions, is_constrained))
        for vector in candidates:
            if global_max(dofs.comm, abs(vector[is_constrained])) <= _SIGNIFICANT:
                modes.append(FreeMode(field, is_scalar=components == 1, vector=vector[dofs.free]))
    return modes


class _MeshExtent(NamedTuple):
    """The ``centre`` (3,) of a mesh's bounding box, and the ``length`` of its longest side."""

    centre: np.ndarray
    length: float

    @classmethod
    def of(cls, msh: mesh.Mesh) -> "_MeshExtent":
        x = msh.geometry.x
        corners = [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]
        of_ranks = np.array(allgather(msh.comm, corners))
        lower = of_ranks[:, 0].min(axis=0)
        upper = of_ranks[:, 1].max(axis=0)
        return cls((lower + upper) / 2, float(np.max(upper - lower)))


def _lagrange_fields(V: fem.FunctionSpace) -> Iterator[int | None]:
    """Yield the fields whose dofs are point values of a scalar or a vector, as in `FreeMode`."""
    for field in range(V.num_sub_spaces) if V.ufl_element().is_mixed else [None]:
        part = V if field is None else V.sub(field)
        element = part.ufl_element()
        is_scalar_or_vector = not element.is_mixed and len(element.reference_value_shape) <= 1
        if is_scalar_or_vector and part.element.interpolation_ident:
            yield field


def _affine_field(
    dofs: Dofs, field: int | None, offset: np.ndarray, slope: np.ndarray, extent: _MeshExtent
) -> np.ndarray:
    """Return the owned dofs of the function that is offset + slope x in ``field``, and else zero.

    Here x is measured from the centre of the mesh, in units of its extent.
    """
    space = dofs.space
    dim = slope.shape[1]
    function = space.to_function(np.zeros(space.local_size))
    part = function if field is None else function.sub(field)
    part.interpolate(
        lambda x: offset[:, None] + slope @ (x.T - extent.centre).T[:dim] / extent.length
    )
    return space.owned_rows(function.x.array).copy()


def _constants(
    dofs: Dofs, field: int | None, components: int, extent: _MeshExtent
) -> list[np.ndarray]:
    """Return the owned dofs of the unit constant in each of the ``components`` of a ``field``."""
    no_slope = np.zeros((components, dofs.space.V.mesh.geometry.dim))
    return [_affine_field(dofs, field, unit, no_slope, extent) for unit in np.eye(components)]


def _rotations(dofs: Dofs, field: int | None, extent: _MeshExtent) -> list[np.ndarray]:
    """Return the owned dofs of a small rotation of a vector ``field`` in each coordinate plane."""
    dim = dofs.space.V.mesh.geometry.dim
    spins = [np.outer(a, b) - np.outer(b, a) for a, b in itertools.combinations(np.eye(dim), 2)]
    return [_affine_field(dofs, field, np.zeros(dim), spin, extent) for spin in spins]


def _least_constrained_motion(
    dofs: Dofs, motions: list[np.ndarray], is_constrained: np.ndarray
) -> np.ndarray:
    """Return the combination of the rigid ``motions`` that moves the constrained dofs least.

    That is the rotation about a pinned point, for example.
    """
    on_constrained = np.vstack(allgather(dofs.comm, np.transpose(motions)[is_constrained]))
    # Rows of zeros give the SVD all its right vectors, even if few dofs are constrained.
    padded = np.vstack([on_constrained, np.zeros((len(motions), len(motions)))])
    right_vectors = np.linalg.svd(padded, full_matrices=False)[2]
    return broadcast(dofs.comm, right_vectors[-1]) @ motions


def place_of_a_dof(dofs: Dofs, field: int | None) -> tuple[list[float], float]:
    """Return the point of one dof of a scalar ``field``, and a distance within which is no other.

    It is the first point in lexical order, so it does not depend on the ranks.
    """
    V = dofs.space.V
    roll_call(dofs.comm)
    points = (V if field is None else V.sub(field).collapse()[0]).tabulate_dof_coordinates()
    first_of_ranks = allgather(dofs.comm, points[np.lexsort(points.T[::-1])[:1]].tolist())
    length = _MeshExtent.of(V.mesh).length
    point = np.array(min(itertools.chain(*first_of_ranks)))
    point[abs(point) < _ZERO_COORDINATE * length] = 0.0
    return point.tolist(), _LEAST_DOF_DISTANCE * length


def open_boundary(dofs: Dofs, matrix: Matrix) -> Literal["inflow", "outflow"] | None:
    """Return the kind of boundary without Dirichlet data where a wind makes the energy negative.

    For a wind w with no divergence, (A^T - A) 1 is the flux of w . n that each basis function sees,
    whether the form is (w . grad u) v or -u (w . grad v). Diffusion and reaction cancel out of it.
    The first form has a negative (A^T + A) 1 at an inflow, and the second at an outflow. The result
    is None if there is no such boundary, or if it is not the cause.
    """
    if dofs.space.is_complex or matrix.is_symmetric:
        return None
    is_boundary, is_usable = _boundary_rows(dofs)
    transposed = matrix.transpose()
    symmetric = matrix.symmetric_part()
    for ones in dofs.subspace_indicators().T:
        rows = is_usable & (ones > 0)
        fluxes = (transposed - matrix) @ ones
        noise = _SIGNIFICANT * (abs(matrix) @ ones)
        # What the rows inside show is a divergence, which the boundary rows have too.
        divergence = global_max(dofs.comm, abs(fluxes[rows & ~is_boundary]))
        least_flux = np.maximum(2 * divergence, noise)
        is_negative = rows & is_boundary & (symmetric @ ones < -noise)
        has_inflow = global_any(dofs.comm, is_negative & (-fluxes > least_flux))
        if has_inflow or global_any(dofs.comm, is_negative & (fluxes > least_flux)):
            if not _is_boundary_the_cause(dofs, symmetric, is_boundary):
                return None
            return "inflow" if has_inflow else "outflow"
    return None


def _is_boundary_the_cause(dofs: Dofs, symmetric: Matrix, is_boundary: np.ndarray) -> bool:
    """Return True unless the matrix is definite, or stays indefinite with its boundary held."""
    held = symmetric.diagonally_scaled((~is_boundary).astype(float))
    held = held.plus_diagonal(is_boundary.astype(float))
    return not (is_definite(dofs, symmetric) or is_indefinite(dofs, held))


def _boundary_rows(dofs: Dofs) -> tuple[np.ndarray, np.ndarray]:
    """Return which free dofs are on the boundary, and which share no cell with a constrained one.

    Only the rows of the latter have all their entries in a matrix on the free dofs.
    """
    space = dofs.space
    topology = space.V.mesh.topology
    roll_call(dofs.comm)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    nodes = fem.locate_dofs_topological(space.V, topology.dim - 1, facets)
    is_constrained = space.to_function(1 - dofs.embed(np.ones(len(dofs.free)))).x.array.real > 0
    cell_dofs = space.cell_dofs()

    def marked_on_any_rank(indices: np.ndarray) -> np.ndarray:
        return space.accumulate(lambda array: array.put(indices, 1))[dofs.free] > 0

    is_boundary = marked_on_any_rank(
        nodes[:, None] * space.block_size + np.arange(space.block_size)
    )
    is_beside_constrained = marked_on_any_rank(cell_dofs[is_constrained[cell_dofs].any(axis=1)])
    return is_boundary, ~is_beside_constrained
