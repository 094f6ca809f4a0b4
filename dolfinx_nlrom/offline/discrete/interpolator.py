"""DOLFINx's interpolation of an expression or a callable, on some dofs of a space."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from ..symbolic.conjugates import comparable
from ..symbolic.values import components
from . import scalars
from .dofs import Space
from .parallel import in_step

CompilerOptions: TypeAlias = Mapping[str, Mapping[str, object] | None]
OfPoints: TypeAlias = Callable[[np.ndarray], np.ndarray]


class _Part(NamedTuple):
    """A ``function`` that is not mixed, and where it ``starts`` among the flattened components."""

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
        self, space: Space, V: fem.FunctionSpace, dofs: np.ndarray, options: CompilerOptions
    ) -> None:
        self.space, self.rows, self._options = space, space.rows_at(dofs), options
        self._whole = target = space.function(np.zeros(space.owned))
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
        msh, compiled = self.space.V.mesh, []
        for part, start in self._parts:
            # Without a Constant, an expression of plain numbers would have no mesh.
            zero = fem.Constant(msh, np.zeros(part.ufl_shape, scalars.SCALAR))
            value = comparable(components(expression, start, part.ufl_shape) + zero)
            points = part.function_space.element.interpolation_points
            options = {name: dict(given or {}) for name, given in self._options.items()}
            in_step(msh.comm)
            compiled.append(fem.Expression(value, points, msh.comm, **options))
        return partial(self._interpolate, compiled)

    def of_callable(self, function: OfPoints) -> np.ndarray:
        """Interpolate a ``function`` from points (3, n) to all flattened components (size, n)."""

        def of_part(part: _Part) -> OfPoints:
            end = part.start + part.function.function_space.value_size
            return lambda x: function(x)[part.start : end]

        return self._interpolate([of_part(part) for part in self._parts])

    def _interpolate(self, sources: Sequence[fem.Expression | OfPoints]) -> np.ndarray:
        for (part, _), source in zip(self._parts, sources):
            in_step(self.space.comm)
            part.interpolate(source, self._cells)
        array = self._whole.x.array
        array = array if self.space.width == 2 else scalars.real_part(array)
        return self.space.rows_of(array).copy()


def _unmixed(function: fem.Function, start: int) -> Iterator[_Part]:
    V = function.function_space
    if not V.ufl_element().is_mixed:
        yield _Part(function, start)
        return
    for index in range(V.num_sub_spaces):
        yield from _unmixed(function.sub(index), start)
        start += V.sub(index).value_size
