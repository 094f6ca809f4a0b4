"""Tests that show why a matrix on the free dofs is singular, indefinite or not symmetric.

An entry is only ever compared with others of the same two fields in its own row, or with the
diagonal of its own row and column. So the units of a field, of a region or of length cannot change
a result. Every function is collective, and gives the same result on all ranks.
"""

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from dolfinx import fem, mesh

from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix, linear_combination
from ..discrete.parallel import allgather, broadcast, global_max, global_sum, roll_call
from ..discrete.scaling import field_labels
from ..solvers.choice import SolverFactory
from ..solvers.tuning import SolverTuning

# A sum is zero to within rounding if it is below this share of the sum of its absolute terms.
_CANCELLED = 1e-13
# Above this share, rounding cannot explain it.
_SIGNIFICANT = 1e-9


def field_indicators(dofs: Dofs) -> np.ndarray:
    """Shape (n, fields): column i is one on the free dofs of ``V.sub(i)``, and zero elsewhere.

    The fields are the parts of a mixed element, or else the components of a blocked one.
    """
    space = dofs.space
    if space.V.ufl_element().is_mixed:
        labels, count = space.part_labels()[dofs.free], space.V.num_sub_spaces
    else:
        labels, count = dofs.free // space.rows_per_dof % space.block_size, space.block_size
    return (labels[:, None] == np.arange(count)).astype(float)


def has_field_without_energy(dofs: Dofs, matrix: Matrix, allowance: float) -> bool:
    """Whether 1^T A 1 is at most rounding for the vector of ones on some scalar component, because
    no row of that component, or no column, has a positive sum. That is so for an insulated body."""
    labels = field_labels(dofs.space)[dofs.free]
    ones = (labels[:, None] == np.arange(global_max(dofs.comm, labels) + 1)).astype(float)
    has_dofs = global_sum(dofs.comm, ones.sum(axis=0)) > 0
    for side in [matrix] if matrix.is_symmetric else [matrix, matrix.transpose()]:
        is_positive = side @ ones > 16 * allowance * (abs(side) @ ones)
        if (has_dofs & (global_sum(dofs.comm, (is_positive * ones).sum(axis=0)) == 0)).any():
            return True
    return False


class Share(NamedTuple):
    """The ``marked`` among the ``total`` free dofs of a ``field``, or of the space if that is
    None."""

    field: int | None
    marked: int
    total: int


def share_of(dofs: Dofs, is_marked: np.ndarray) -> Share | None:
    """Where the marked rows (n,) are: a field that has no others if there is one, else the whole
    space. None if no row is marked."""
    ones = field_indicators(dofs)
    sums = global_sum(dofs.comm, [is_marked @ ones, ones.sum(axis=0)])
    counts, totals = sums.astype(int) // dofs.space.rows_per_dof
    if not counts.any():
        return None
    for field in np.flatnonzero((counts == totals) & (totals > 0) & (totals < totals.sum())):
        return Share(int(field), int(counts[field]), int(totals[field]))
    return Share(None, int(counts.sum()), int(totals.sum()))


def _unit_diagonal_factors(matrix: Matrix) -> np.ndarray:
    """The factors that scale the diagonal to +-1. They are huge where it is zero."""
    return 1 / np.sqrt(np.maximum(abs(matrix.diagonal()), 1e-200))


def unsymmetric_fields(dofs: Dofs, matrix: Matrix) -> tuple[int, int] | None:
    """Two fields between which ``matrix`` differs from its transpose. They are the same field only
    if no two different ones are coupled so."""
    ones, factors = field_indicators(dofs), _unit_diagonal_factors(matrix)[:, None]
    differences = factors * (abs(matrix - matrix.transpose()) @ (factors * ones))
    counts = global_sum(dofs.comm, ones.T @ (differences > _SIGNIFICANT))
    pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(counts))]
    return min(pairs, key=lambda pair: pair[0] == pair[1], default=None)


def is_definite(dofs: Dofs, symmetric: Matrix, margin: float = -_SIGNIFICANT) -> bool | None:
    """Whether the eigenvalues exceed ``-margin`` times the absolute row sums, once the diagonal is
    scaled to one. None if no factor fits in memory."""
    solvers = SolverFactory(dofs, symmetric, {}, SolverTuning())
    if global_max(dofs.comm, symmetric.diagonal() <= 0):
        return False
    if not solvers.factor_fits:
        return None
    scaled = symmetric.diagonally_scaled(_unit_diagonal_factors(symmetric))
    return solvers.is_definite(scaled.plus_diagonal(margin * scaled.abs_row_sums()))


def is_indefinite(dofs: Dofs, symmetric: Matrix) -> bool:
    """Whether an eigenvalue is shown to be negative by more than rounding."""
    if global_max(dofs.comm, symmetric.diagonal() == 0):
        is_coupled = (symmetric.diagonal() == 0) & (symmetric.abs_row_sums() > 0)
        return bool(global_max(dofs.comm, is_coupled | (symmetric.diagonal() < 0)))
    return is_definite(dofs, symmetric, _SIGNIFICANT) is False


def is_definite_field_by_field(dofs: Dofs, symmetric: Matrix) -> bool:
    """Whether the matrix is shown to be definite once the coupling of its fields is left out."""
    blocks = [symmetric.diagonally_scaled(ones) for ones in field_indicators(dofs).T]
    return len(blocks) > 1 and bool(
        is_definite(dofs, linear_combination(np.ones(len(blocks)), blocks))
    )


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
        """Whether ``matrix`` maps it to zero in every row, to within rounding."""
        ones, absolute = field_indicators(dofs), abs(matrix)
        is_moved = global_sum(dofs.comm, abs(self.vector) @ ones) > 0
        sizes = global_max(dofs.comm, abs(self.vector)) * (absolute @ (ones @ is_moved))
        # All entries of a coupling may cancel in one row, as at some vertices of a P2 velocity.
        # Their rounding is then that of the neighbouring rows of the same field.
        weights = np.sum(ones * (absolute @ ones), axis=1)
        nearby = np.sum(ones * (absolute @ (ones * sizes[:, None])), axis=1)
        sizes += nearby / np.where(weights > 0, weights, 1)
        return not global_max(dofs.comm, abs(matrix @ self.vector) > _CANCELLED * sizes)


def _bounding_box(msh: mesh.Mesh) -> tuple[np.ndarray, float]:
    """The centre (3,) of the mesh, and its largest extent."""
    x = msh.geometry.x
    corners = allgather(msh.comm, [x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    lower, upper = np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]
    return (lower + upper) / 2, float(np.max(upper - lower))


def _lagrange_fields(V: fem.FunctionSpace) -> Iterator[int | None]:
    """The fields whose dofs are point values of a scalar or a vector, numbered as in `FreeMode`."""
    for field in range(V.num_sub_spaces) if V.ufl_element().is_mixed else [None]:
        part = V if field is None else V.sub(field)
        element = part.ufl_element()
        is_plain = not element.is_mixed and len(element.reference_value_shape) <= 1
        if is_plain and part.element.interpolation_ident:
            yield field


def free_modes(dofs: Dofs) -> list[FreeMode]:
    """The constants and the rigid motions of each field that vanish on the constrained dofs."""
    space, modes = dofs.space, []
    dim, (centre, extent) = space.V.mesh.geometry.dim, _bounding_box(space.V.mesh)
    is_constrained = dofs.embed(np.ones(len(dofs.free))) == 0

    def interpolated(field: int | None, offset: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The owned dofs of offset + slope x, with x from the centre and in units of the extent."""
        function = space.to_function(np.zeros(space.local_size))
        part = function if field is None else function.sub(field)
        part.interpolate(lambda x: offset[:, None] + slope @ (x.T - centre).T[:dim] / extent)
        return space.owned_rows(function.x.array).copy()

    for field in _lagrange_fields(space.V):
        part = space.V if field is None else space.V.sub(field)
        units = np.eye(int(np.prod(part.ufl_element().reference_value_shape)))
        motions = [interpolated(field, unit, np.zeros((len(units), dim))) for unit in units]
        candidates = list(motions)
        if len(units) == dim > 1:
            for i, j in itertools.combinations(range(dim), 2):
                spin = np.outer(units[i], units[j]) - np.outer(units[j], units[i])
                motions.append(interpolated(field, np.zeros(dim), spin))
            # The combination that moves the constrained dofs least: about a pinned point, say.
            held = np.vstack(allgather(dofs.comm, np.transpose(motions)[is_constrained]))
            weights = np.linalg.svd(np.vstack([held, np.zeros((len(motions),) * 2)]), False)[2]
            candidates.append(broadcast(dofs.comm, weights[-1]) @ motions)
        for vector in candidates:
            if global_max(dofs.comm, abs(vector[is_constrained])) <= _SIGNIFICANT:
                modes.append(FreeMode(field, len(units) == 1, vector[dofs.free]))
    return modes


def place_of_a_dof(dofs: Dofs, field: int | None) -> tuple[list[float], float]:
    """The point of one dof of a scalar ``field``, and a distance within which lies no other."""
    V = dofs.space.V
    roll_call(dofs.comm)
    points = (V if field is None else V.sub(field).collapse()[0]).tabulate_dof_coordinates()
    firsts = allgather(dofs.comm, points[np.lexsort(points.T[::-1])[:1]].tolist())
    extent = _bounding_box(V.mesh)[1]
    point = np.array(min(itertools.chain(*firsts)))
    return np.where(abs(point) < 1e-12 * extent, 0.0, point).tolist(), 1e-7 * extent


def open_boundary(dofs: Dofs, matrix: Matrix) -> Literal["inflow", "outflow"] | None:
    """The kind of boundary without Dirichlet data where a wind makes the energy negative, if any.

    For a wind w with no divergence, (A^T - A) 1 is the flux of w . n that each basis function sees,
    whether the form is (w . grad u) v or -u (w . grad v). Diffusion and reaction cancel out of it.
    The first form has a negative (A^T + A) 1 at an inflow, and the second at an outflow. Such a
    boundary counts as the cause unless the matrix stays indefinite with all boundary dofs held.
    """
    if dofs.space.rows_per_dof == 2 or matrix.is_symmetric:
        return None
    is_boundary, is_usable = _boundary_rows(dofs)
    transposed, symmetric = matrix.transpose(), matrix.symmetric_part()
    for ones in field_indicators(dofs).T:
        rows = is_usable & (ones > 0)
        fluxes, noise = (transposed - matrix) @ ones, _SIGNIFICANT * (abs(matrix) @ ones)
        # What the rows inside show is a divergence, which the boundary rows have too.
        divergence = global_max(dofs.comm, abs(fluxes[rows & ~is_boundary]))
        is_negative = rows & is_boundary & (symmetric @ ones < -noise)
        for sign in (-1, 1):
            is_open = is_negative & (sign * fluxes > np.maximum(2 * divergence, noise))
            if global_max(dofs.comm, is_open):
                held = symmetric.diagonally_scaled(1.0 * ~is_boundary).plus_diagonal(
                    1.0 * is_boundary
                )
                if is_definite(dofs, symmetric) or is_indefinite(dofs, held):
                    return None
                return "inflow" if sign < 0 else "outflow"
    return None


def _boundary_rows(dofs: Dofs) -> tuple[np.ndarray, np.ndarray]:
    """Which free dofs are on the boundary, and which share no cell with a constrained one."""
    space = dofs.space
    topology, size = space.V.mesh.topology, space.block_size
    roll_call(dofs.comm)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    nodes = fem.locate_dofs_topological(space.V, topology.dim - 1, facets)
    is_constrained = space.to_function(1 - dofs.embed(np.ones(len(dofs.free)))).x.array.real > 0
    cells = space.cell_dofs()

    def marked(indices: np.ndarray) -> np.ndarray:
        return space.accumulate(lambda array: array.put(indices, 1))[dofs.free] > 0

    is_boundary = marked(nodes[:, None] * size + np.arange(size))
    return is_boundary, ~marked(cells[is_constrained[cells].any(axis=1)])
