"""Reads the user's ``initial``."""

from collections.abc import Sequence
from numbers import Number
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ....parameters.expressions import ONE, times
from ...symbolic.translation import Scalar, Translator, refuse_inputs, varies_in_space
from ...symbolic.user_values import Value, as_expression, as_field
from ..affine_field import AffineField
from ..dofs import FullOrderSpace
from ..parallel import agreed, global_max, require_same
from .expression_data import affine_data
from .interpolator import CompilerOptions, Interpolator, OfPoints

_State: TypeAlias = "fem.Function | OfPoints | Value"
InitialArgument: TypeAlias = (
    "_State | tuple[Scalar, _State] | Sequence[_State | tuple[Scalar, _State]]"
)


def read_initial(
    space: FullOrderSpace,
    initial: "InitialArgument | None",
    translator: Translator,
    options: CompilerOptions,
) -> AffineField:
    """``initial`` on all owned rows. ``options`` are the keywords for compiling. Collective."""
    with agreed(space.comm):
        entries = _entries(initial, space.V)
        factors = [translator.translate_theta(factor, label) for label, factor, _ in entries]
    require_same(space.comm, initial=repr(factors))
    total = AffineField(space.local_size)
    for (label, _, state), factor in zip(entries, factors):
        for theta, values, errors in _read_state(space, state, translator, options, label):
            total.add(times(factor, theta), values, errors)
    require_same(space.comm, initial=repr(total.thetas))
    return total.without_zeros(space.comm)


def _entries(
    initial: "InitialArgument | None", V: fem.FunctionSpace
) -> list[tuple[str, Scalar, _State]]:
    """The label, the factor and the state of each term of ``initial``."""
    if initial is None:
        return []
    if _is_state(initial, V) or (_is_pair(initial) and isinstance(initial, tuple)):
        listed = {"initial": initial}
    else:
        listed = {f"initial[{i}]": entry for i, entry in enumerate(initial)}  # type: ignore[arg-type]
    return [
        (label, *entry) if _is_pair(entry) and not _is_state(entry, V) else (label, 1, entry)  # type: ignore[misc]
        for label, entry in listed.items()
    ]


def _is_pair(item: object) -> bool:
    if not isinstance(item, (tuple, list)) or len(item) != 2:
        return False
    return not isinstance(item[0], (tuple, list, fem.Function)) and _is_scalar(item[0])


def _is_scalar(item: object) -> bool:
    return isinstance(item, Number) or (isinstance(item, uc.Expr) and not item.ufl_shape)


def _is_state(item: object, V: fem.FunctionSpace) -> bool:
    """Whether ``item`` is one state, and neither a pair nor a list of terms.

    A list of plain numbers is always meant as a vector. On a space of vectors, so is any list of
    scalars.
    """
    if not isinstance(item, (tuple, list)):
        return True
    if not item:
        return False
    if not V.value_shape:
        return len(item) > 1 and all(isinstance(entry, Number) for entry in item)
    try:
        shape = as_expression(item, "initial").ufl_shape
    except (TypeError, ValueError):
        return False
    return shape == tuple(V.value_shape) or len(shape) == 1


def _read_state(
    space: FullOrderSpace,
    state: _State,
    translator: Translator,
    options: CompilerOptions,
    label: str,
) -> AffineField:
    field, V = AffineField(space.local_size), space.V
    if isinstance(state, fem.Function):
        field.add(ONE, space.read_function(state, label))
        return field
    interpolator = Interpolator(space, V, np.arange(len(space.zero_array())), options)
    if callable(state) and not isinstance(state, uc.Expr):
        values = interpolator.of_callable(_checked(state, V.value_size, label))
        if global_max(space.comm, ~np.isfinite(values)):
            raise ValueError(f"{label} returns values that are not finite.")
        field.add(ONE, values)
        return field
    expression = as_expression(state, label)
    refuse_inputs(label, expression)
    if interpolator.shape and not (expression.ufl_shape or varies_in_space(expression)):
        expression = expression * as_expression(np.ones(interpolator.shape), label)
    return affine_data(as_field(expression, V, label), interpolator, translator, label)


def _checked(function: OfPoints, size: int, label: str) -> OfPoints:
    """The user's ``function``, with a real result of the shape (``size``, points)."""

    def checked(x: np.ndarray) -> np.ndarray:
        result, count = function(x), x.shape[1]
        if isinstance(result, ufl.core.expr.Expr):
            raise TypeError(
                f"{label} returns a UFL expression. Give that expression itself, written with "
                "x = ufl.SpatialCoordinate(msh)."
            )
        values = _as_rows(result, size, count)
        if values is None or values.dtype.kind not in "biufc" or values.imag.any():
            raise ValueError(
                f"{label} must return real numbers of the shape ({size}, n) for points x of the "
                "shape (3, n), as for Function.interpolate. With a parameter, give a UFL "
                "expression of ufl.SpatialCoordinate(msh) instead of a callable."
            )
        return values.real

    return checked


def _as_rows(result: object, size: int, count: int) -> np.ndarray | None:
    """A callable's ``result`` with the shape (size, count), or None. A row may be one number."""
    try:
        rows = [np.ravel(result)] if size == 1 else list(result)  # type: ignore[call-overload]
        values = np.array([np.broadcast_to(row, count) for row in rows])
    except (TypeError, ValueError):
        return None
    return values if len(values) == size else None
