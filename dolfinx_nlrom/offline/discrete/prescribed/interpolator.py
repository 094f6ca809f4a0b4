"""DOLFINx's interpolation of an expression or a callable, on some dofs of a space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ...symbolic.conjugates import with_real_comparisons
from ...symbolic.user_values import as_expression, slice_components
from .. import complex_pairs
from ..dofs import FullOrderSpace
from ..parallel import global_max, roll_call
from ..scaling import field_labels

CompilerOptions: TypeAlias = Mapping[str, Mapping[str, object] | None]
OfPoints: TypeAlias = Callable[[np.ndarray], np.ndarray]


class _Part(NamedTuple):
    """A ``function`` that is not mixed, and its ``start`` among the flattened components."""

    function: fem.Function
    start: int


class Interpolator:
    """Interpolates on the cells around some dofs. All methods are collective.

    Each result has all owned rows of ``space``, and is zero away from those cells.

    Args:
        space: The problem's space.
        V: That space, or a subspace of it.
        dofs: The unrolled dofs that count, which may include ghosts.
        options: The keywords for compiling.

    Attributes:
        rows: The owned rows of those dofs.
    """

    def __init__(
        self,
        space: FullOrderSpace,
        V: fem.FunctionSpace,
        dofs: np.ndarray,
        options: CompilerOptions,
    ) -> None:
        self.space, self.rows, self._options = space, space.rows_of_dofs(dofs), options
        self._whole = target = space.to_function(np.zeros(space.local_size))
        for index in V.component():
            target = target.sub(index)
        self.shape, self._parts = target.ufl_shape, list(_unmixed(target, 0))
        is_wanted = np.zeros(len(self._whole.x.array), dtype=bool)
        is_wanted[dofs] = True
        self._cells = np.flatnonzero(is_wanted[space.cell_dofs()].any(axis=1)).astype(np.int32)

    @property
    def is_nodal(self) -> bool:
        """Whether each dof is the value of one component at a point."""
        return all(part.function_space.element.interpolation_ident for part, _ in self._parts)

    def compile(self, expression: uc.Expr) -> Callable[[], np.ndarray]:
        """A function that interpolates ``expression`` with the present values of its Constants."""
        compiled = [
            self._compile(slice_components(expression, start, part.ufl_shape), part)
            for part, start in self._parts
        ]
        return partial(self._interpolate, compiled)

    def _compile(self, expression: uc.Expr, part: fem.Function) -> fem.Expression:
        """Compile ``expression`` for the interpolation points of ``part``."""
        msh, points = self.space.V.mesh, part.function_space.element.interpolation_points
        # Without a Constant, an expression of plain numbers would have no mesh.
        zero = fem.Constant(msh, np.zeros(expression.ufl_shape, complex_pairs.SCALAR))
        options = {name: dict(given or {}) for name, given in self._options.items()}
        roll_call(msh.comm)
        return fem.Expression(with_real_comparisons(expression + zero), points, msh.comm, **options)

    def finite_on_rows(self, values: np.ndarray, label: str) -> np.ndarray:
        """The `rows` of the result ``values``. Refuses the data called ``label`` unless finite."""
        if global_max(self.space.comm, ~np.isfinite(values[self.rows])):
            raise ValueError(
                f"{label} has values that are not finite. Check it for NaN and for division by "
                "zero on its dofs."
            )
        return values[self.rows]

    def at_dofs(self, real_scalars: list[uc.Expr]) -> np.ndarray:
        """The values (rows, scalars) at the point of each of the `rows`, if it `is_nodal`."""
        ones, width = as_expression(np.ones(self.shape), "ones"), self.space.rows_per_dof
        columns = [self.compile(scalar * ones)()[self.rows] for scalar in real_scalars]
        return np.column_stack(columns)[::width].repeat(width, axis=0)

    def at_points(self, real_scalars: list[uc.Expr]) -> np.ndarray:
        """The values (points, scalars) at all points of the cells that interpolation uses."""
        compiled = [self._compile(ufl.as_vector(real_scalars), part) for part, _ in self._parts]
        tables = [expression.eval(self.space.V.mesh, self._cells) for expression in compiled]
        return np.vstack([table.real.reshape(-1, len(real_scalars)) for table in tables])

    def of_callable(self, function: OfPoints) -> np.ndarray:
        """Interpolate a ``function`` from points (3, n) to all flattened components (size, n)."""

        def of_part(part: _Part) -> OfPoints:
            end = part.start + part.function.function_space.value_size
            return lambda x: function(x)[part.start : end]

        return self._interpolate([of_part(part) for part in self._parts])

    def _interpolate(self, sources: Sequence[fem.Expression | OfPoints]) -> np.ndarray:
        for (part, _), source in zip(self._parts, sources):
            roll_call(self.space.comm)
            part.interpolate(source, self._cells)
        array = self._whole.x.array
        if self.space.rows_per_dof == 1 and np.iscomplexobj(array):
            labels = field_labels(self.space)
            for field in np.unique(labels):
                array[labels == field] = complex_pairs.real_part(array[labels == field])
        return self.space.owned_rows(array).copy()


def _unmixed(function: fem.Function, start: int) -> Iterator[_Part]:
    V = function.function_space
    if not V.ufl_element().is_mixed:
        yield _Part(function, start)
        return
    for index in range(V.num_sub_spaces):
        yield from _unmixed(function.sub(index), start)
        start += V.sub(index).value_size
