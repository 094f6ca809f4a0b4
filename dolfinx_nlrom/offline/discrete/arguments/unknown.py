"""Reads the argument ``u``: the user's Function that stands for the solution in outputs.

An output may also be written with a *view* of it, such as ``uh.sub(0)``. For UFL a view is an
unrelated Function, so each is recognised by its shared vector, and rewritten as components of u.
"""

from dolfinx import fem
from ufl import classes as uc

from ...symbolic.output_expansion import SolutionFunction
from ...symbolic.user_values import slice_components
from ..unstable import same_space, share_values
from .traversal import functions_in

# What to do if u occurs in an argument other than the outputs.
_CURE_BY_ARGUMENT = {
    "L": "Move a term that is linear in it to `a`, with the trial function in its place.",
    "bcs": "Give the data a Function of their own.",
}
_DEFAULT_CURE = "Write ufl.TrialFunction(V) in its place: the problem has to be linear."


def refuse_unknown(u: fem.Function | None, **arguments: object) -> None:
    """Refuse a ``u`` that is no Function, or that occurs in one of the user's ``arguments``."""
    if u is None:
        return
    if not isinstance(u, fem.Function):
        raise TypeError(
            f"u must be a fem.Function, not a {type(u).__name__}. Create uh = fem.Function(V), "
            "write the outputs with it, and give u=uh."
        )
    for name, argument in arguments.items():
        if any(share_values(function, u) for function in functions_in(argument)):
            cure = _CURE_BY_ARGUMENT.get(name, _DEFAULT_CURE)
            raise ValueError(
                f"{name} holds the Function that was given as u, which stands for the solution in "
                f"outputs only. {cure} If you mean the values that it has now, write uh.copy() "
                "there."
            )


def read_unknown(u: fem.Function, V: fem.FunctionSpace, outputs: object) -> SolutionFunction:
    """Return ``u`` with its views among the ``outputs``. It must be on the problem's space."""
    if not same_space(u.function_space, V):
        raise ValueError("u is on another space than the forms. Create it as fem.Function(V).")
    views = {
        function: _as_components(u, function)
        for function in functions_in(outputs)
        if function is not u and share_values(function, u)
    }
    return SolutionFunction(u, V, views)


def _as_components(u: fem.Function, view: fem.Function) -> uc.Expr:
    """Return the components of ``u`` that its sub-Function ``view`` stands for."""
    space = u.function_space
    start = 0  # Where the values of that space start among the flattened components of u.
    for index in view.function_space.component():
        subspaces = [space.sub(i) for i in range(space.num_sub_spaces)]
        sizes = [subspace.value_size for subspace in subspaces]
        if sum(sizes) != space.value_size:
            raise ValueError(
                "outputs has a sub-Function of a symmetric tensor in u. Index the tensor instead, "
                "as in uh[0, 1]."
            )
        space = subspaces[index]
        start += sum(sizes[:index])
    return slice_components(u, start, view.ufl_shape)
