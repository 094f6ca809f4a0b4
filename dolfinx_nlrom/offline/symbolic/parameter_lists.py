"""Checks of the arguments ``parameters``, ``inputs`` and ``constraint`` of a problem.

Each may be a list, or its one entry alone.
"""

from collections.abc import Sequence
from typing import TypeAlias

from dolfinx import fem
from ufl import classes as uc

from .inspection import refuse_inputs, varies_in_space
from .parameter import Input, Parameter

ConstraintLike: TypeAlias = uc.Condition | Sequence[uc.Condition]


def read_inputs(inputs: Sequence[Input] | None) -> tuple[Input, ...]:
    """Return the user's ``inputs``, which must be `Input` objects with distinct names."""
    if inputs is None:
        return ()
    listed = inputs if isinstance(inputs, (list, tuple)) else [inputs]
    checked: list[Input] = []
    for i, signal in enumerate(listed):
        if not isinstance(signal, Input):
            raise TypeError(
                f"inputs[{i}] must be an nlrom.Input, not a {type(signal).__name__}. Create it "
                'with power = nlrom.Input(msh, "power"). Its values go to model.solve.'
            )
        if any(other.name == signal.name for other in checked):
            raise ValueError(f"inputs[{i}] repeats the name {signal.name!r}. Give it its own.")
        checked.append(signal)
    return tuple(checked)


def read_parameters(
    parameters: Sequence[Parameter], inputs: Sequence[Input], is_transient: bool
) -> tuple[Parameter, ...]:
    """Return the user's ``parameters``, whose names must differ from all others.

    Args:
        parameters: The argument as it was given. It may be empty if there are inputs.
        inputs: The result of `read_inputs`.
        is_transient: Whether the problem has an argument ``inputs``, which a message may mention.
    """
    if isinstance(parameters, fem.Constant):
        parameters = [parameters]
    if not isinstance(parameters, Sequence) or not (parameters or inputs):
        message = "parameters must be a list of at least one nlrom.Parameter."
        if is_transient:
            message += " With `inputs` it may be empty."
        raise TypeError(message)
    names = {signal.name for signal in inputs}
    for i, parameter in enumerate(parameters):
        refuse_inputs(f"parameters[{i}]", parameter)
        if not isinstance(parameter, Parameter):
            raise TypeError(
                f"parameters[{i}] must be an nlrom.Parameter, not a "
                f"{type(parameter).__name__}. A Parameter is a fem.Constant with a name and a "
                'range. Create it in that place: k = nlrom.Parameter(msh, "k", lower, upper)'
            )
        if parameter.name in names:
            raise ValueError(
                f"parameters[{i}] repeats the name {parameter.name!r}. List each parameter "
                "once, under a name of its own."
            )
        names.add(parameter.name)
    return tuple(parameters)


def read_constraint(constraint: ConstraintLike | None) -> list[uc.Condition]:
    """Return the conditions of the user's ``constraint``, which may not depend on x."""
    if constraint is None:
        return []
    conditions = list(constraint) if isinstance(constraint, (list, tuple)) else [constraint]
    for condition in conditions:
        if not isinstance(condition, uc.Condition):
            raise TypeError(
                "constraint must be a UFL condition, such as ufl.lt(q**2, 0.7 * p), or a list "
                f"of them. It has a {type(condition).__name__}."
            )
        if varies_in_space(condition):
            raise ValueError(
                "constraint depends on x or on a Function. Write it with parameters alone."
            )
    return conditions
