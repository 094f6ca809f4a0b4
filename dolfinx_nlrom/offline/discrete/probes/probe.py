"""A `point_value`, compiled: the rows of a sparse matrix, with one row for each of its m points.

DOLFINx cannot assemble a form at a point. So the integrand is compiled as a ``fem.Expression`` for
the reference coordinates of all the points. Evaluating that in a point's cell gives the values at
all those coordinates, of which the point's own are kept.
"""

import hashlib

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem

from ...symbolic.conjugates import with_real_comparisons
from ...symbolic.point_values import is_sensor_array, points_of
from ..compiler_options import CompilerOptions, copy_options
from ..complex_pairs import SCALAR, paired, real_part
from ..full_order_space import FullOrderSpace
from ..numbering import keyed_noise, unroll
from ..parallel import allgather, roll_call
from .location import PointLocations

# FFCx takes a table that is nearly alike at all points for constant. These further points, which
# are inside every reference cell and at no special place, prevent that.
_GENERIC_POINTS = np.array([[0.137, 0.291, 0.223], [0.419, 0.173, 0.109]])
# By default FFCx would round the values of basis functions that are within 1e-6 of one.
_TABLE_TOLERANCE = 1e-15
# An evaluation in several cells at once gives about this many values, which limits its memory.
_VALUES_PER_EVALUATION = 2**21


class Probe:
    """A compiled `point_value`, which stands in for a compiled form. Making it is collective.

    Args:
        integral: Its one integral.
        space: The space of its test function.
        locations: Where its points are.
        options: The user's options for compiling.
    """

    rank = 1  # The number of its arguments, as for a linear ``fem.Form``.

    def __init__(
        self,
        integral: ufl.Integral,
        space: FullOrderSpace,
        locations: PointLocations,
        options: CompilerOptions,
    ) -> None:
        self._space = space
        self._locations = locations
        self._is_array = is_sensor_array(integral)
        point_count = len(points_of(integral))
        if integral.metadata().get("mixed", False):
            # Sensors are summed with random weights from one to three, so that none cancels.
            self._weights = 2 + keyed_noise(np.arange(point_count))
        else:
            self._weights = np.ones(point_count)

        tdim = locations.reference.shape[1]
        points = np.vstack([locations.reference, _GENERIC_POINTS[:, :tdim]])
        keywords = _options_for_exact_points(options, points)
        integrand = with_real_comparisons(integral.integrand())
        roll_call(space.comm)
        self._compiled = fem.Expression(integrand, points, space.comm, **keywords)

    def rows(self) -> sp.csr_array:
        """Return the value of each owned basis function at each point. Collective.

        The shape is (m, local_size). Every dof of a point's cell has an entry, even if it is zero.
        """
        space = self._space
        cell_dofs = space.cell_dofs(self._locations.cells)
        dofs_per_cell = cell_dofs.shape[1]
        values = self._evaluate(dofs_per_cell)
        if not space.is_complex:
            values = real_part(values, axis=1)

        # The dofs of a cell may belong to other ranks, so every rank gets all the entries.
        points = self._locations.owned_points.repeat(dofs_per_cell)
        global_dofs = self._global_indices(cell_dofs.ravel())
        by_rank = allgather(space.comm, (values.ravel(), points, global_dofs))
        values, points, global_dofs = (np.concatenate(arrays) for arrays in zip(*by_rank))

        if space.is_complex:
            values = paired(values)
        points = points.repeat(space.rows_per_dof)
        columns = unroll(global_dofs, space.rows_per_dof) - space.starts[space.comm.rank]
        is_owned = (columns >= 0) & (columns < space.local_size)
        shape = (len(self._locations.reference), space.local_size)
        return sp.csr_array((values[is_owned], (points[is_owned], columns[is_owned])), shape)

    def vector(self) -> np.ndarray:
        """Return the sum of the `rows`, as a load of the shape (local_size,). Collective."""
        return self._weights @ self.rows()

    def local_values(self) -> np.ndarray:
        """Evaluate an integrand that has no test function. Collective.

        Points of other ranks get zero, so the sum over the ranks gives the values. The shape is
        (m,) for an array of points, and () for one.
        """
        values = np.zeros(len(self._locations.reference), SCALAR)
        values[self._locations.owned_points] = self._evaluate(1)[:, 0]
        return values if self._is_array else values[0]

    def _evaluate(self, value_count: int) -> np.ndarray:
        """Return the integrand at this rank's points, shape (points, value_count). Collective."""
        reference, owned_points, cells = self._locations
        values = np.empty((len(cells), value_count), SCALAR)
        chunk_size = max(_VALUES_PER_EVALUATION // (len(reference) * value_count), 1)
        roll_call(self._space.comm)
        for start in range(0, len(cells), chunk_size):
            chunk = slice(start, start + chunk_size)
            at_all_points = self._compiled.eval(self._space.V.mesh, cells[chunk])
            at_all_points = at_all_points.reshape(len(cells[chunk]), -1, value_count)
            values[chunk] = at_all_points[np.arange(len(at_all_points)), owned_points[chunk]]
        return values

    def _global_indices(self, dofs: np.ndarray) -> np.ndarray:
        """Return the global indices of local unrolled ``dofs``, which may be ghosts."""
        block_size = self._space.block_size
        nodes, components = np.divmod(dofs, block_size)
        global_nodes = self._space.V.dofmap.index_map.local_to_global(nodes.astype(np.int32))
        return global_nodes * block_size + components


def _options_for_exact_points(
    options: CompilerOptions, points: np.ndarray
) -> dict[str, dict[str, object]]:
    """Return the user's ``options``, changed so that FFCx keeps every digit of the ``points``."""
    keywords = copy_options(options)
    keywords["form_compiler_options"]["table_rtol"] = _TABLE_TOLERANCE
    keywords["form_compiler_options"]["table_atol"] = _TABLE_TOLERANCE
    # FFCx's cache knows points by eight digits only. It knows the flags too, so one holds a hash.
    digest = hashlib.sha256(points.tobytes()).hexdigest()
    keywords["jit_options"]["cffi_extra_compile_args"] = ["-O0", f"-DPOINTS=0x{digest}"]
    return keywords
