"""Questions about a UFL expression: does it hold a parameter, an input, or anything that varies?"""

from typing import TypeAlias

from dolfinx import fem
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals

from .parameter import Input, Parameter

# What the user may give as a theta: a number, or a scalar UFL expression.
Scalar: TypeAlias = complex | uc.Expr

# The terminals that are the same at every point. A Parameter is a Constant.
_CONSTANT_IN_SPACE = (uc.Constant, uc.ConstantValue, uc.MultiIndex, uc.Label)
# The operators whose value is real, whatever their operands are.
_ALWAYS_REAL = (uc.Real, uc.Imag, uc.Abs, uc.Condition, uc.MinValue, uc.MaxValue)


def has_parameters(expression: uc.Expr) -> bool:
    """Whether a `Parameter` occurs in ``expression``. An `Input` counts as one."""
    terminals = traverse_unique_terminals(expression)
    return any(isinstance(terminal, Parameter) for terminal in terminals)


def varies_in_space(expression: uc.Expr) -> bool:
    """Whether ``expression`` holds anything but numbers, Constants and parameters."""
    terminals = traverse_unique_terminals(expression)
    return not all(isinstance(terminal, _CONSTANT_IN_SPACE) for terminal in terminals)


def is_plainly_real(node: uc.Expr) -> bool:
    """Whether ``node`` has no Function and no complex number, or takes their real part."""
    if isinstance(node, _ALWAYS_REAL):
        return True
    if isinstance(node, fem.Constant):
        return not node.value.imag.any()
    if isinstance(node, (uc.ComplexValue, uc.Coefficient)):
        return False
    return all(map(is_plainly_real, node.ufl_operands))


def inputs_in(*expressions: Scalar | None) -> list[Input]:
    """Return each `Input` that occurs in ``expressions``. Numbers and None are skipped."""
    inputs: list[Input] = []
    for expression in expressions:
        if isinstance(expression, uc.Expr):
            terminals = traverse_unique_terminals(expression)
            inputs += [terminal for terminal in terminals if isinstance(terminal, Input)]
    return inputs


def refuse_inputs(label: str, *expressions: Scalar) -> None:
    """Raise a ValueError if an `Input` occurs in the ``expressions`` of the argument ``label``."""
    inputs = inputs_in(*expressions)
    if not inputs:
        return
    message = (
        f"{label} has the input {inputs[0].name!r}. An Input may stand only in L and in bcs of a "
        "TransientProblem. For a value that is constant in time, use a Parameter."
    )
    if label.startswith("outputs"):
        message += " Or leave that part out, and add it to the answer."
    raise ValueError(message)
