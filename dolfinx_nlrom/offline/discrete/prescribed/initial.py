"""Reads the user's ``initial`` into an `AffineField` on all dofs.

A *state* is a Function, a callable of x, a number, a UFL expression, or nested lists of the last
two. The argument is one state, a pair ``(theta, state)``, or a list of states and pairs to be
summed. Tuples and lists thus have three meanings, and the space tells them apart::

                      on a space of scalars         on a space of 2-vectors
    (k, 3)            k times 3                     the vector (k, 3)
    (k, (1, 3))       refused: it has a vector      k times the vector (1, 3)
    [k, f]            the sum of k and f            the vector (k, f), if f is a scalar
    (1, 3)            refused: it is a vector       the vector (1, 3)
"""

from collections.abc import Sequence
from numbers import Number
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from dolfinx import fem
from ufl import classes as uc

from ....parameters.expressions import ONE, times
from ...symbolic.inspection import Scalar, refuse_inputs, varies_in_space
from ...symbolic.translation import Translator
from ...symbolic.user_values import Value, as_expression, as_field
from ..affine_field import AffineField
from ..compiler_options import CompilerOptions
from ..full_order_space import FullOrderSpace
from ..parallel import agreed, global_any, require_same
from .expression_data import affine_data
from .interpolator import Interpolator, PointFunction

_State: TypeAlias = "fem.Function | PointFunction | Value"
_StateOrPair: TypeAlias = "_State | tuple[Scalar, _State]"
InitialArgument: TypeAlias = "_StateOrPair | Sequence[_StateOrPair]"


class _InitialTerm(NamedTuple):
    """A term of ``initial``: what messages call it, its theta or else one, and its state."""

    label: str
    factor: Scalar
    state: _State


def read_initial(
    space: FullOrderSpace,
    initial: "InitialArgument | None",
    translator: Translator,
    options: CompilerOptions,
) -> AffineField:
    """Return ``initial`` on all owned rows, as an affine sum. Collective.

    Args:
        space: The problem's space.
        initial: The user's argument. None gives a sum with no columns.
        translator: Turns the problem's UFL expressions of parameters into thetas.
        options: The user's options for compiling.
    """
    with agreed(space.comm):
        terms = _read_terms(initial, space.V)
        factors = [translator.translate_theta(term.factor, term.label) for term in terms]
    require_same(space.comm, initial=repr(factors))

    total = AffineField(space.local_size)
    for term, factor in zip(terms, factors):
        for column in _read_state(space, term.state, translator, options, term.label):
            total.add(times(factor, column.theta), column.values, column.errors)
    require_same(space.comm, initial=repr(total.thetas))
    return total.without_zeros(space.comm)


def _read_terms(initial: "InitialArgument | None", V: fem.FunctionSpace) -> list[_InitialTerm]:
    """Return the terms whose sum is ``initial``."""
    if initial is None:
        return []
    if _is_state(initial, V) or (isinstance(initial, tuple) and _looks_like_pair(initial)):
        return [_read_term(initial, V, "initial")]
    items = cast(Sequence, initial)
    return [_read_term(item, V, f"initial[{i}]") for i, item in enumerate(items)]


def _read_term(item: object, V: fem.FunctionSpace, label: str) -> _InitialTerm:
    """Read a state, or a pair of a theta and a state."""
    if _looks_like_pair(item) and not _is_state(item, V):
        factor, state = cast(Sequence, item)
        return _InitialTerm(label, factor, state)
    return _InitialTerm(label, 1, item)


def _looks_like_pair(item: object) -> bool:
    """Return whether ``item`` has two entries, of which the first could be a theta."""
    if not isinstance(item, (tuple, list)) or len(item) != 2:
        return False
    factor = item[0]
    if isinstance(factor, uc.Expr):
        return not factor.ufl_shape and not isinstance(factor, fem.Function)
    return isinstance(factor, Number)


def _is_state(item: object, V: fem.FunctionSpace) -> bool:
    """Return whether ``item`` is one state, and neither a pair nor a list of terms.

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
    """Return one ``state`` on all owned rows. Collective."""
    if isinstance(state, fem.Function):
        return _fixed_field(space.read_function(state, label))

    all_dofs = np.arange(len(space.zero_array()))
    interpolator = Interpolator(space, space.V, all_dofs, options)
    if callable(state) and not isinstance(state, uc.Expr):
        values = interpolator.interpolate_callable(_with_checks(state, space.V.value_size, label))
        if global_any(space.comm, ~np.isfinite(values)):
            raise ValueError(f"{label} returns values that are not finite.")
        return _fixed_field(values)

    expression = as_expression(state, label)
    refuse_inputs(label, expression)
    if interpolator.shape and not expression.ufl_shape and not varies_in_space(expression):
        # A uniform scalar is the value of every component.
        expression = expression * as_expression(np.ones(interpolator.shape), label)
    return affine_data(as_field(expression, space.V, label), interpolator, translator, label)


def _fixed_field(values: np.ndarray) -> AffineField:
    """Return the field that is ``values`` for all parameters."""
    field = AffineField(len(values))
    field.add(ONE, values)
    return field


def _with_checks(function: PointFunction, components: int, label: str) -> PointFunction:
    """Wrap the user's ``function``, so that it gives real values (components, points) or raises."""

    def checked(x: np.ndarray) -> np.ndarray:
        """Return the values at the points ``x`` (3, points)."""
        result = function(x)
        if isinstance(result, uc.Expr):
            raise TypeError(
                f"{label} returns a UFL expression. Give that expression itself, written with "
                "x = ufl.SpatialCoordinate(msh)."
            )
        values = _broadcast_rows(result, components, x.shape[1])
        if values is None or values.dtype.kind not in "biufc" or values.imag.any():
            raise ValueError(
                f"{label} must return real numbers of the shape ({components}, n) for points x of "
                "the shape (3, n), as for Function.interpolate. With a parameter, give a UFL "
                "expression of ufl.SpatialCoordinate(msh) instead of a callable."
            )
        return values.real

    return checked


def _broadcast_rows(result: np.ndarray, components: int, points: int) -> np.ndarray | None:
    """Return a callable's ``result`` with the shape (components, points), or None if it has not.

    A component may be one number, which then holds at all points.
    """
    try:
        rows = [np.ravel(result)] if components == 1 else list(result)
        values = np.array([np.broadcast_to(row, points) for row in rows])
    except (TypeError, ValueError):
        return None
    return values if len(values) == components else None
