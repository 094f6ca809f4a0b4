"""DOLFINx's interpolation of an expression or a callable, on the cells around some dofs.

Into a mixed space, each part that is not mixed is interpolated by itself. It takes its own run of
the flattened components of the data.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ...symbolic.conjugates import with_real_comparisons
from ...symbolic.user_values import as_expression, slice_components
from .. import complex_pairs
from ..compiler_options import CompilerOptions, copy_options
from ..full_order_space import FullOrderSpace
from ..parallel import global_any, roll_call
from ..subspaces import unmixed_parts

# Maps points (3, n) to values (components, n), as for ``Function.interpolate``.
PointFunction: TypeAlias = Callable[[np.ndarray], np.ndarray]


class _TargetPart(NamedTuple):
    """A ``function`` that is not mixed, and the flattened ``components`` that it takes."""

    function: fem.Function
    components: slice


class Interpolator:
    """Interpolates on the cells around some dofs. Making it and all its methods are collective.

    An interpolant has all owned rows of ``space``, and is zero away from those cells.

    Args:
        space: The problem's space.
        V: That space, or the subspace of it into which to interpolate.
        dofs: The unrolled dofs that count, which may include ghosts.
        options: The user's options for compiling.

    Attributes:
        rows: The owned rows of those dofs.
        shape: The shape of the values of ``V``.
    """

    def __init__(
        self,
        space: FullOrderSpace,
        V: fem.FunctionSpace,
        dofs: np.ndarray,
        options: CompilerOptions,
    ) -> None:
        self.space = space
        self.rows = space.rows_of_dofs(dofs)
        self._options = options

        # The target and its parts are views of this Function, so interpolation writes to its array.
        self._function = space.to_function(np.zeros(space.local_size))
        target = self._function
        for index in V.component():
            target = target.sub(index)
        self.shape = target.ufl_shape
        self._parts = _target_parts(target)

        is_wanted = np.zeros(len(self._function.x.array), dtype=bool)
        is_wanted[dofs] = True
        self._cells = np.flatnonzero(is_wanted[space.cell_dofs()].any(axis=1)).astype(np.int32)

    @property
    def is_nodal(self) -> bool:
        """Whether each dof is the value of one component at a point."""
        return all(part.function.function_space.element.interpolation_ident for part in self._parts)

    def compile(self, expression: uc.Expr) -> Callable[[], np.ndarray]:
        """Return a function that interpolates ``expression`` with its Constants' present values."""
        compiled = []
        for function, components in self._parts:
            piece = slice_components(expression, components.start, function.ufl_shape)
            compiled.append(self._compile_at_points_of(function, piece))
        return partial(self._interpolate_parts, compiled)

    def interpolate(self, expression: uc.Expr) -> np.ndarray:
        """Compile ``expression``, and return its interpolant."""
        return self.compile(expression)()

    def interpolate_callable(self, function: PointFunction) -> np.ndarray:
        """Return the interpolant of a ``function`` that gives all the flattened components."""

        def only(components: slice) -> PointFunction:
            return lambda x: function(x)[components]

        return self._interpolate_parts([only(part.components) for part in self._parts])

    def finite_on_rows(self, interpolant: np.ndarray, label: str) -> np.ndarray:
        """Return the `rows` of an ``interpolant``. Refuse the data ``label`` unless finite."""
        values = interpolant[self.rows]
        if global_any(self.space.comm, ~np.isfinite(values)):
            raise ValueError(
                f"{label} has values that are not finite. Check it for NaN and for division by "
                "zero on its dofs."
            )
        return values

    def at_dofs(self, real_scalars: list[uc.Expr]) -> np.ndarray:
        """Evaluate scalars at the point of each of the `rows`, if the element `is_nodal`.

        The shape is (rows, scalars). Both rows of a complex dof get the real value at its point.
        """
        ones = as_expression(np.ones(self.shape), "ones")
        columns = [self.interpolate(scalar * ones)[self.rows] for scalar in real_scalars]
        rows_per_dof = self.space.rows_per_dof
        return np.column_stack(columns)[::rows_per_dof].repeat(rows_per_dof, axis=0)

    def at_points(self, real_scalars: list[uc.Expr]) -> np.ndarray:
        """Evaluate scalars at all interpolation points of the cells, shape (points, scalars)."""
        vector = ufl.as_vector(real_scalars)
        compiled = [self._compile_at_points_of(part.function, vector) for part in self._parts]
        tables = [expression.eval(self.space.V.mesh, self._cells) for expression in compiled]
        return np.vstack([table.real.reshape(-1, len(real_scalars)) for table in tables])

    def _compile_at_points_of(self, function: fem.Function, expression: uc.Expr) -> fem.Expression:
        """Compile ``expression`` for the interpolation points of the element of ``function``."""
        msh = self.space.V.mesh
        points = function.function_space.element.interpolation_points
        # Without a Constant, an expression of plain numbers would have no mesh.
        zero = fem.Constant(msh, np.zeros(expression.ufl_shape, complex_pairs.SCALAR))
        options = copy_options(self._options)
        prepared = with_real_comparisons(expression + zero)
        roll_call(msh.comm)
        return fem.Expression(prepared, points, msh.comm, **options)

    def _interpolate_parts(self, sources: Sequence[fem.Expression | PointFunction]) -> np.ndarray:
        """Interpolate each of the ``sources`` into its part, and return a copy of all the rows."""
        for part, source in zip(self._parts, sources):
            roll_call(self.space.comm)
            part.function.interpolate(source, self._cells)
        array = self._function.x.array
        if not self.space.is_complex and np.iscomplexobj(array):
            # Each component has its own units, against which an imaginary part is judged.
            labels = self.space.component_labels()
            for label in np.unique(labels):
                array[labels == label] = complex_pairs.real_part(array[labels == label])
        return self.space.owned_rows(array).copy()


def _target_parts(target: fem.Function) -> list[_TargetPart]:
    """Return the parts of ``target`` that are not mixed, each with its run of the components."""
    parts = []
    start = 0
    for function in unmixed_parts(target):
        end = start + function.function_space.value_size
        parts.append(_TargetPart(function, slice(start, end)))
        start = end
    return parts
