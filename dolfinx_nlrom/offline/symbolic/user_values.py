"""A value that the user gives for a material, a boundary or an initial state, as UFL.

Each ``label`` is what messages call the value.
"""

import cmath
from collections.abc import Sequence
from numbers import Complex
from typing import TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms.analysis import has_type

from .integers import as_real

# A number, a UFL expression, or an array or nested lists of these for a vector or a tensor.
Value: TypeAlias = "complex | uc.Expr | np.ndarray | Sequence[Value]"


def as_expression(value: Value, label: str) -> uc.Expr:
    """Return ``value`` as one UFL expression, in which whole numbers have become floats."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, (list, tuple)) and value:
        entries = [as_expression(entry, label) for entry in value]
        if len({entry.ufl_shape for entry in entries}) > 1:
            raise ValueError(f"{label} has entries of different shapes. Give them all one shape.")
        return ufl.as_tensor(entries)
    if isinstance(value, uc.Expr) and not isinstance(value, uc.Condition):
        if value.ufl_free_indices or ufl.algorithms.extract_arguments(value):
            raise ValueError(
                f"{label} has a trial or test function, or a free index. Write it with x, "
                "Functions, Constants and parameters."
            )
        return as_real(value)
    if isinstance(value, Complex):
        return _as_finite_number(value, label)
    raise TypeError(
        f"{label} must be a number, a UFL expression, or a list of these for a vector, not a "
        f"{type(value).__name__}. Write a function of x with ufl.SpatialCoordinate(msh)."
    )


def _as_finite_number(number: Complex, label: str) -> uc.Expr:
    if not cmath.isfinite(number):
        raise ValueError(f"{label} must be finite, not {number}.")
    return ufl.as_ufl(complex(number) if number.imag else float(number.real))


def as_field(value: Value, V: fem.FunctionSpace, label: str) -> uc.Expr:
    """Return ``value`` as an expression that can be interpolated into the (sub)space ``V``.

    The number zero stands for a zero of any shape.
    """
    expression = as_expression(value, label)
    shape = tuple(V.value_shape)
    if isinstance(expression, uc.Zero) and not expression.ufl_shape:
        return uc.Zero(shape)
    if expression.ufl_shape != shape:
        raise ValueError(
            f"{label} has the shape {expression.ufl_shape}, and the values of its space have "
            f"{shape}. Give one entry for each component."
        )
    if has_type(expression, uc.GeometricFacetQuantity) or has_type(expression, uc.Restricted):
        raise ValueError(
            f"{label} has a quantity of a facet, which cannot be interpolated. Write a normal by "
            "its components, as an expression of x."
        )
    for function in ufl.algorithms.extract_coefficients(expression):
        if function.ufl_function_space().ufl_domain() != V.ufl_domain():
            raise ValueError(
                f"{label} has a Function on another mesh. Interpolate it onto this one."
            )
    return expression


def slice_components(expression: uc.Expr, start: int, shape: tuple[int, ...]) -> uc.Expr:
    """Return the tensor of this ``shape`` that the flattened ``expression`` has from ``start`` on.

    This is how the value of one part of a mixed element lies in the value of the whole.

    Example:
        >>> print(slice_components(ufl.as_vector([1, 2, 3]), 1, (2,)))
        [2, 3]
    """
    if shape == expression.ufl_shape:
        return expression
    source_indices = list(np.ndindex(expression.ufl_shape))[start:]
    entries = np.empty(shape, dtype=object)
    for index, source_index in zip(np.ndindex(shape), source_indices):
        entries[index] = expression[source_index]
    return ufl.as_tensor(entries.tolist()) if shape else entries.item()
