"""Warnings where a parameter, an input or the solution has probably been frozen at one value.

After ``kappa.x.array[cells] = k``, the Function kappa holds a number and does not follow the
parameter k. The model would then answer another problem than the user meant, and certify the
answer. Likewise an output ``uh * dx`` is a constant unless the problem is told that uh stands for
the solution. No form shows either mistake, so this file looks for signs of them. The signs are
listed in docs/problems.md, under "Frozen parameters".

``arguments`` always means the user's arguments of the problem, by name.
"""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ...common.warning import warn_user
from ..discrete import unstable
from ..discrete.arguments.traversal import functions_in, walk_argument
from ..discrete.dofs import Dofs
from ..discrete.parallel import allgather, global_max
from ..symbolic.channels import split_by_channel
from ..symbolic.materials import MaterialMarker
from ..symbolic.parameter import Input, Parameter
from ..symbolic.translation import Translator

# A Function comes from an Expression if they agree on this share of the dofs that the parameter
# changes. It is not all of them, since an Expression may be interpolated on one material's cells.
_AGREEING_SHARE = 0.05
# To find the dofs that a parameter changes, it is moved by this arbitrary share of its range.
_TRIAL_STEP = 0.37
# A Function with at most so many distinct values has been filled, material by material.
_FEW_VALUES = 12


def warn_of_frozen(
    translator: Translator,
    dofs: Dofs,
    arguments: Mapping[str, object],
    u: fem.Function | None,
) -> None:
    """Warn once for each parameter, input and output that shows a sign of freezing. Collective.

    Args:
        translator: Knows the parameters and the inputs.
        dofs: Has the space, and the thetas of the Dirichlet data.
        arguments: The user's arguments by name.
        u: The Function that stands for the solution in outputs, if the user gave one.
    """
    # All collective work comes first, since a filter can turn a warning into an error.
    messages = list(_parameter_messages(translator, dofs, arguments))
    messages += _output_messages(dofs.space.V, arguments, u)
    for message in messages:
        warn_user(message)


def _parameter_messages(
    translator: Translator, dofs: Dofs, arguments: Mapping[str, object]
) -> Iterator[str]:
    """Yield at most one message for each parameter and input. Collective."""
    occurring = _parameters_in(arguments)
    functions = functions_in(arguments)
    effective_inputs = _parameters_in(arguments["L"]) | _inputs_in_dirichlet_data(translator, dofs)
    for parameter in translator.parameters:
        places_by_rank = allgather(dofs.comm, _suspect_places(parameter, arguments))
        places = [place for of_rank in places_by_rank for place in of_rank]
        if isinstance(parameter, Input) and parameter not in effective_inputs:
            finding = "has no effect: it is not in L, and multiplies no Dirichlet data but zero"
        elif parameter not in occurring:
            finding = "has no effect: it occurs in no form, condition or output"
        elif places:
            finding = f"may be frozen: its value was read in {min(places)}"
        elif _was_interpolated(parameter, functions, translator, dofs.comm):
            finding = "is frozen in a Function that was interpolated from a fem.Expression of it"
        else:
            continue
        yield _parameter_message(parameter, finding)


def _parameter_message(parameter: Parameter, finding: str) -> str:
    kind = "input" if isinstance(parameter, Input) else "parameter"
    name = parameter.name
    return (
        f"The {kind} {name!r} {finding}. A number or a Function that is made from it does not "
        f"follow it. Write it into the forms itself: for a material, nlrom.piecewise(msh, "
        f"cell_tags, {{1: {name}, 2: 1.0}}), and for boundary data, "
        f"nlrom.dirichletbc({name} * profile, dofs, V)."
    )


def _parameters_in(argument: object) -> set[Parameter]:
    """Return the parameters and inputs in ``argument``, also as the value of a condition."""
    parameters = set()
    for item in walk_argument(argument):
        if isinstance(item, fem.DirichletBC):
            item = unstable.parameter_behind(item)
        if isinstance(item, Parameter):
            parameters.add(item)
    return parameters


def _inputs_in_dirichlet_data(translator: Translator, dofs: Dofs) -> set[Input]:
    """Return the inputs that multiply Dirichlet data which are not zero."""
    first_input = len(translator.parameters) - len(translator.inputs)
    channels = {
        channel for theta in dofs.thetas for channel in split_by_channel(theta, first_input)
    }
    return {signal for channel, signal in enumerate(translator.inputs, 1) if channel in channels}


def _suspect_places(parameter: Parameter, arguments: Mapping[str, object]) -> list[str]:
    """List the places at which this rank has read a value of ``parameter`` that may be frozen.

    After its first problem, a script has good reasons to read it: to report it, or to check a
    model. Such a reading, or an excused one, counts only if the ``arguments`` hold that very
    number. Zero and one are too common to tell anything.
    """
    early_places = parameter.readings.note_problem()
    return [
        place
        for place, value in parameter.readings.values_by_place.items()
        if place in early_places or (value not in (0, 1) and _holds_number(arguments, value))
    ]


def _holds_number(arguments: Mapping[str, object], number: complex) -> bool:
    """Whether a Function, a plain Constant or a condition in ``arguments`` is filled with a number.

    A smooth field only passes through the ``number``, and has many other values.
    """
    for item in walk_argument(arguments):
        if not isinstance(item, (fem.Function, fem.Constant, fem.DirichletBC)):
            continue
        if isinstance(item, MaterialMarker) or _parameters_in(item):
            continue
        values = unstable.values_of(item)
        if np.any(values == number) and len(np.unique(values)) <= _FEW_VALUES:
            return True
    return False


def _was_interpolated(
    parameter: Parameter, functions: list[fem.Function], translator: Translator, comm: MPI.Comm
) -> bool:
    """Whether one of ``functions`` has the values of a ``fem.Expression`` of ``parameter``.

    The parameter is tried at the value that it had when the Expression was created, and at the one
    that it has. Collective.
    """
    present_values = np.array([other.value.real for other in translator.parameters])
    is_this_parameter = np.array([other is parameter for other in translator.parameters])
    present_value = present_values[is_this_parameter].item()
    step = _TRIAL_STEP * (parameter.upper - parameter.lower)

    def interpolate_at(
        value: float, expression: fem.Expression, function: fem.Function
    ) -> np.ndarray | None:
        with translator.parameters_at(np.where(is_this_parameter, value, present_values)):
            return unstable.interpolated_like(function, expression)

    def is_source(value: float, expression: fem.Expression, function: fem.Function) -> bool:
        interpolant = interpolate_at(value, expression, function)
        if interpolant is None:
            return False
        changes = interpolate_at(value + step, expression, function) != interpolant
        agrees = (function.x.array == interpolant) & (interpolant != 0)  # Zeros agree by chance.
        return np.sum(changes & agrees) > _AGREEING_SHARE * np.sum(changes)

    verdicts = [
        is_source(value, held.expression, function)
        for held in parameter.readings.expressions
        for value in {held.value_at_creation, present_value}
        for function in functions
    ]
    return global_max(comm, verdicts) > 0


def _output_messages(
    V: fem.FunctionSpace, arguments: Mapping[str, object], u: fem.Function | None
) -> Iterator[str]:
    """Yield a message for each output that seems to hold a frozen solution. Collective."""
    coefficients = functions_in([arguments.get(name) for name in ("a", "L", "m", "bcs")])
    outputs = arguments["outputs"] or {}
    assert isinstance(outputs, Mapping)
    for name, terms in outputs.items():
        function = _find_frozen_solution(terms, V, u, coefficients)
        if function is not None:
            yield (
                f"outputs[{name!r}] holds the Function {function.name!r} at the values that it "
                "has now. If it stands for the solution, write the output with uh = "
                "fem.Function(V) or ufl.split(uh), and give the problem u=uh."
            )


def _find_frozen_solution(
    output: object, V: fem.FunctionSpace, u: fem.Function | None, coefficients: list[fem.Function]
) -> fem.Function | None:
    """Return a Function other than ``u`` that seems meant as the solution in ``output``, or None.

    Two of three signs make it so: nothing in the output stands for the solution, the Function has
    the solution's element, and it is zero everywhere. The ``coefficients`` of the equation are
    above suspicion. Collective.
    """
    functions = [f for f in functions_in(output) if not isinstance(f, MaterialMarker)]
    suspects = [f for f in functions if u is None or not unstable.share_values(f, u)]
    has_u = len(suspects) < len(functions)
    has_argument = any(isinstance(item, uc.Argument) for item in walk_argument(output))
    lacks_solution = not (has_u or has_argument)
    solution_elements = _element_and_parts(V.ufl_element())
    for function in suspects:
        has_solution_element = function.ufl_element() in solution_elements
        is_zero = global_max(V.mesh.comm, function.x.array != 0) == 0
        is_coefficient = any(unstable.share_values(other, function) for other in coefficients)
        signs = [lacks_solution, has_solution_element, is_zero]
        if signs.count(True) >= 2 and not is_coefficient:
            return function
    return None


def _element_and_parts(element: ufl.AbstractFiniteElement) -> list[ufl.AbstractFiniteElement]:
    """List ``element`` and, if it is mixed, its parts at every depth."""
    elements = [element]
    if element.is_mixed:
        for part in element.sub_elements:
            elements += _element_and_parts(part)
    return elements
