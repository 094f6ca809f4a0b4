"""A value that the user gives for a material, a boundary or an initial state, as UFL."""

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

Value: TypeAlias = "complex | uc.Expr | np.ndarray | Sequence[Value]"


def as_expression(value: Value, label: str) -> uc.Expr:
    """A number, a UFL expression, or nested lists of them, as one expression without integers.

    Messages call it ``label``.
    """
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
        if not cmath.isfinite(value):
            raise ValueError(f"{label} must be finite, not {value}.")
        return ufl.as_ufl(complex(value) if value.imag else float(value.real))
    raise TypeError(
        f"{label} must be a number, a UFL expression, or a list of these for a vector, not a "
        f"{type(value).__name__}. Write a function of x with ufl.SpatialCoordinate(msh)."
    )


def zero_like(node: uc.Expr) -> uc.Expr:
    """Zero with the shape and the free indices of ``node``."""
    return uc.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def as_field(value: Value, V: fem.FunctionSpace, label: str) -> uc.Expr:
    """`as_expression` for a ``value`` that is to be interpolated into the (sub)space ``V``."""
    expression, shape = as_expression(value, label), tuple(V.value_shape)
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
    functions = ufl.algorithms.extract_coefficients(expression)
    if any(f.ufl_function_space().ufl_domain() != V.ufl_domain() for f in functions):
        raise ValueError(f"{label} has a Function on another mesh. Interpolate it onto this one.")
    return expression


def slice_components(expression: uc.Expr, start: int, shape: tuple[int, ...]) -> uc.Expr:
    """The tensor of this ``shape`` that the flattened ``expression`` holds from ``start`` on."""
    if shape == expression.ufl_shape:
        return expression
    positions = list(np.ndindex(expression.ufl_shape))
    chosen = np.empty(shape, dtype=object)
    for entry, position in zip(np.ndindex(shape), positions[start:]):
        chosen[entry] = expression[position]
    return ufl.as_tensor(chosen.tolist()) if shape else chosen.item()
