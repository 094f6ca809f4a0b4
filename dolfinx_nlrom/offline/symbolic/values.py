"""A value that the user gives for a material, a boundary or an initial state, as UFL."""

import cmath
from collections.abc import Sequence
from numbers import Complex
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes as uc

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
