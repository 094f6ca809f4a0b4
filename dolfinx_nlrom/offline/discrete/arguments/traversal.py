"""What the user's arguments hold: Functions, Constants, and complex numbers.

An argument such as ``a``, ``bcs`` or ``outputs`` is a form, an expression, a condition or a number,
or any nest of lists, tuples and dicts of those.
"""

from collections.abc import Iterator, Mapping
from numbers import Complex

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from ...environment import COMPLEX_BUILD
from ..complex_pairs import SCALAR
from ..parallel import global_any
from ..prescribed.dirichlet import ExpressionBC
from ..unstable import share_values, values_of


def walk_argument(argument: object) -> Iterator[object]:
    """Yield all that an ``argument`` is made of, down to each node of its forms and expressions."""
    for item in _flatten(argument):
        if isinstance(item, ufl.Form):
            for integral in item.integrals():
                yield from unique_pre_traversal(integral.integrand())
        elif isinstance(item, uc.Expr):
            yield from unique_pre_traversal(item)
        elif isinstance(item, ExpressionBC):
            yield from unique_pre_traversal(item.value)
        else:
            yield item


def functions_in(argument: object) -> list[fem.Function]:
    """Return each Function in an ``argument`` once.

    The Function of a ``fem.DirichletBC`` is a bare C++ object: see `unstable`.
    """
    functions_by_id = {}
    for item in walk_argument(argument):
        candidate = item.g if isinstance(item, fem.DirichletBC) else item
        if hasattr(candidate, "x") and hasattr(candidate, "function_space"):
            functions_by_id[id(candidate)] = candidate
    return list(functions_by_id.values())


def has_complex_numbers(comm: MPI.Comm, u: fem.Function | None, **arguments: object) -> bool:
    """Return whether the ``arguments`` have a complex number on any rank. Collective.

    A problem without one is solved in real numbers, also in the complex build. The values of
    ``u``, which stands for the solution, do not count in the outputs.

    Raises:
        ValueError: If this build of DOLFINx cannot assemble the numbers in an argument.
    """
    for name, argument in arguments.items():
        _refuse_other_scalar_types(name, argument)
    for name, argument in arguments.items():
        items = list(walk_argument(argument))
        if name == "outputs" and u is not None:
            items = [item for item in items if not _is_view_of(u, item)]
        if global_any(comm, any(map(_is_complex, items))):
            if not COMPLEX_BUILD:
                raise ValueError(
                    f"{name} has a complex number, and this DOLFINx is built for real ones. In a "
                    "new environment, run pip install '.[fenicsx-complex]' in a clone of "
                    "dolfinx_nlrom."
                )
            return True
    return False


def _flatten(item: object) -> list[object]:
    """Return the entries of a nest of lists, tuples and dicts, or else ``item`` alone."""
    if isinstance(item, Mapping):
        item = list(item.values())
    if isinstance(item, (list, tuple)):
        return [leaf for entry in item for leaf in _flatten(entry)]
    return [item]


def _refuse_other_scalar_types(name: str, argument: object) -> None:
    """Refuse a form in ``argument`` with a Function or a Constant that is not of `SCALAR`."""
    forms: list[ufl.Form] = [item for item in _flatten(argument) if isinstance(item, ufl.Form)]
    for form in forms:
        for coefficient in [*form.coefficients(), *form.constants()]:
            if getattr(coefficient, "dtype", SCALAR) != SCALAR:
                raise ValueError(
                    f"{name} has a {type(coefficient).__name__} of {np.dtype(coefficient.dtype)}, "
                    "which this DOLFINx cannot assemble. Create it with "
                    "dolfinx.default_scalar_type."
                )


def _is_view_of(function: fem.Function, item: object) -> bool:
    return isinstance(item, fem.Function) and share_values(item, function)


def _is_complex(item: object) -> bool:
    """Return whether an ``item`` of `walk_argument` holds a complex number, or is an ``imag``."""
    if isinstance(item, (fem.Function, fem.Constant, fem.DirichletBC)):
        return COMPLEX_BUILD and bool(np.imag(values_of(item)).any())
    if isinstance(item, (uc.ComplexValue, uc.Imag)):
        return True
    return isinstance(item, Complex) and item.imag != 0
