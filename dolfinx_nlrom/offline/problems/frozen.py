"""Warnings where a parameter, an input or the solution has probably been frozen at one value."""

from collections.abc import Iterator, Mapping

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ...common.warning import warn_user
from ..discrete import unstable
from ..discrete.arguments.contents import functions_in, walk_argument
from ..discrete.dofs import Dofs
from ..discrete.parallel import allgather, global_max
from ..symbolic.channels import split_by_channel
from ..symbolic.materials import MaterialMarker
from ..symbolic.parameter import Input, Parameter
from ..symbolic.translation import Translator

# A Function comes from an Expression if they agree on this share of the dofs that the parameter
# changes. It is not all of them, since an Expression may be interpolated on one material's cells.
_AGREEING = 0.05
# A Function with at most so many distinct values has been filled, material by material.
_FEW_VALUES = 12


def warn_of_frozen(
    translator: Translator,
    dofs: Dofs,
    arguments: Mapping[str, object],
    u: fem.Function | None,
) -> None:
    """Warn at the caller of a problem, whose ``arguments`` these are by name. Collective."""
    of_parameters = _about_parameters(translator, dofs, arguments)
    for message in [*of_parameters, *_about_outputs(dofs.space.V, arguments, u)]:
        warn_user(message)


def _about_parameters(
    translator: Translator, dofs: Dofs, arguments: Mapping[str, object]
) -> Iterator[str]:
    """At most one message for each parameter and input."""
    occurring, functions = _parameters_in(arguments), functions_in(arguments)
    first = len(translator.parameters) - len(translator.inputs)
    channels = {channel for theta in dofs.thetas for channel in split_by_channel(theta, first)}
    driving = _parameters_in(arguments["L"])
    driving |= {signal for c, signal in enumerate(translator.inputs, 1) if c in channels}
    for parameter in translator.parameters:
        kind, name = "input" if isinstance(parameter, Input) else "parameter", parameter.name
        places = sorted(set().union(*allgather(dofs.comm, _suspect_places(parameter, arguments))))
        if isinstance(parameter, Input) and parameter not in driving:
            finding = "has no effect: it is not in L, and multiplies no Dirichlet data but zero"
        elif parameter not in occurring:
            finding = "has no effect: it occurs in no form, condition or output"
        elif places:
            finding = f"may be frozen: its value was read in {places[0]}"
        elif _was_interpolated(parameter, functions, translator, dofs.comm):
            finding = "is frozen in a Function that was interpolated from a fem.Expression of it"
        else:
            continue
        yield (
            f"The {kind} {name!r} {finding}. A number or a Function that is made from it does not "
            f"follow it. Write it into the forms itself: for a material, nlrom.piecewise(msh, "
            f"cell_tags, {{1: {name}, 2: 1.0}}), and for boundary data, "
            f"nlrom.dirichletbc({name} * profile, dofs, V)."
        )


def _parameters_in(argument: object) -> set[Parameter]:
    items = walk_argument(argument)
    held = (unstable.parameter_behind(i) if isinstance(i, fem.DirichletBC) else i for i in items)
    return {item for item in held if isinstance(item, Parameter)}


def _suspect_places(parameter: Parameter, arguments: Mapping[str, object]) -> list[str]:
    """The places at which this rank has read a value of ``parameter`` that may be frozen.

    After its first problem, a script has good reasons to read it: to report it, or to check a
    model. Such a reading, or an excused one, counts only if the ``arguments`` hold that very
    number. Zero and one are too common to tell anything.
    """
    readings = parameter.readings
    readings.of_problem()
    return [
        place
        for place, value in readings.places.items()
        if place in (readings.early or ())
        or (value not in (0, 1) and _holds_number(arguments, value))
    ]


def _holds_number(arguments: Mapping[str, object], number: complex) -> bool:
    """Whether a Function, a plain Constant or a condition in ``arguments`` is filled with this
    ``number``. A smooth field only passes through it, and has many other values."""
    holders = (fem.Function, fem.Constant, fem.DirichletBC)
    arrays = (
        unstable.values_of(item)
        for item in walk_argument(arguments)
        if isinstance(item, holders)
        and not (isinstance(item, MaterialMarker) or _parameters_in(item))
    )
    return any(np.any(array == number) and len(np.unique(array)) <= _FEW_VALUES for array in arrays)


def _was_interpolated(
    parameter: Parameter, functions: list[fem.Function], translator: Translator, comm: MPI.Comm
) -> bool:
    """Whether one of ``functions`` has the values of a ``fem.Expression`` of ``parameter``."""
    present = np.array([other.value.real for other in translator.parameters])
    is_moved = np.array([other is parameter for other in translator.parameters])
    step = 0.37 * (parameter.upper - parameter.lower)

    def is_source(expression: fem.Expression, value: float, function: fem.Function) -> bool:
        with translator.parameters_at(np.where(is_moved, value, present)):
            at_value = unstable.interpolated_like(function, expression)
        if at_value is None:
            return False
        with translator.parameters_at(np.where(is_moved, value + step, present)):
            changes = unstable.interpolated_like(function, expression) != at_value
        agrees = (function.x.array == at_value) & (at_value != 0)  # Zeros agree by chance.
        return np.sum(changes & agrees) > _AGREEING * np.sum(changes)

    sources = [
        is_source(expression, value, function)
        for expression, at_creation in parameter.readings.expressions
        for value in {at_creation, present[is_moved].item()}
        for function in functions
    ]
    return global_max(comm, sources) > 0


def _about_outputs(
    V: fem.FunctionSpace, arguments: Mapping[str, object], u: fem.Function | None
) -> Iterator[str]:
    """A message for each output that seems to be written with a Function for the solution.

    Two of three signs make it so: nothing in the output stands for the solution, the Function has
    the solution's element, and it is zero everywhere. A coefficient of the equation is above
    suspicion.
    """
    known = functions_in([arguments.get(name) for name in ("a", "L", "m", "bcs")])
    elements = _solution_elements(V.ufl_element())
    outputs = arguments["outputs"] or {}
    assert isinstance(outputs, Mapping)
    for name, terms in outputs.items():
        functions = [f for f in functions_in(terms) if not isinstance(f, MaterialMarker)]
        others = [f for f in functions if u is None or not unstable.share_values(f, u)]
        has_argument = any(isinstance(item, uc.Argument) for item in walk_argument(terms))
        is_constant = len(others) == len(functions) and not has_argument
        for function in others:
            is_like_solution = function.ufl_element() in elements
            is_blank = global_max(V.mesh.comm, function.x.array != 0) == 0
            is_coefficient = any(unstable.share_values(other, function) for other in known)
            signs = [is_constant, is_like_solution, is_blank]
            if signs.count(True) >= 2 and not is_coefficient:
                yield (
                    f"outputs[{name!r}] holds the Function {function.name!r} at the values that it "
                    "has now. If it stands for the solution, write the output with uh = "
                    "fem.Function(V) or ufl.split(uh), and give the problem u=uh."
                )
                break


def _solution_elements(element: ufl.AbstractFiniteElement) -> list[ufl.AbstractFiniteElement]:
    """``element``, and its parts if it is mixed."""
    parts = element.sub_elements if element.is_mixed else []
    return [element, *(inner for part in parts for inner in _solution_elements(part))]
