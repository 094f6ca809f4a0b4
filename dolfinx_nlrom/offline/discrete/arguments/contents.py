"""What the user's arguments hold: Functions, Constants, and complex numbers."""

from collections.abc import Iterator, Mapping
from numbers import Complex

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ...environment import COMPLEX_BUILD
from ..complex_pairs import SCALAR
from ..parallel import global_max
from ..prescribed.dirichlet import ExpressionBC
from ..unstable import share_values, values_of


def has_complex_numbers(comm: MPI.Comm, u: fem.Function | None, **arguments: object) -> bool:
    """Whether the ``arguments`` have a complex number. Collective.

    A problem without one is solved in real numbers, also in the complex build. The values of
    ``u``, which stands for the solution, do not count in the outputs.
    """
    for name, argument in arguments.items():
        forms: list[ufl.Form] = [item for item in _leaves(argument) if isinstance(item, ufl.Form)]
        for data in (data for form in forms for data in [*form.coefficients(), *form.constants()]):
            if getattr(data, "dtype", SCALAR) != SCALAR:
                raise ValueError(
                    f"{name} has a {type(data).__name__} of {np.dtype(data.dtype)}, which this "
                    "DOLFINx cannot assemble. Create it with dolfinx.default_scalar_type."
                )
    for name, argument in arguments.items():
        items = list(walk_argument(argument))
        if name == "outputs" and u is not None:
            items = [i for i in items if not (isinstance(i, fem.Function) and share_values(i, u))]
        if not global_max(comm, any(map(_is_complex, items))):
            continue
        if COMPLEX_BUILD:
            return True
        raise ValueError(
            f"{name} has a complex number, and this DOLFINx is built for real ones. In a new "
            "environment, run pip install '.[fenicsx-complex]' in a clone of dolfinx_nlrom."
        )
    return False


def _leaves(item: object) -> list[object]:
    item = list(item.values()) if isinstance(item, Mapping) else item
    return (
        [leaf for part in item for leaf in _leaves(part)]
        if isinstance(item, (list, tuple))
        else [item]
    )


def walk_argument(argument: object) -> Iterator[object]:
    """All that the user's ``argument`` is made of, with each node of its forms and expressions."""
    for item in _leaves(argument):
        if isinstance(item, ufl.Form):
            yield from walk_argument([integral.integrand() for integral in item.integrals()])
        elif isinstance(item, ufl.core.expr.Expr):
            yield from unique_pre_traversal(item)
        elif isinstance(item, ExpressionBC):
            yield from walk_argument(item.value)
        else:
            yield item


def functions_in(argument: object) -> list[fem.Function]:
    """The Functions in the user's ``argument``. That of a ``fem.DirichletBC`` is a C++ object."""
    items = (
        item.g if isinstance(item, fem.DirichletBC) else item for item in walk_argument(argument)
    )
    functions = (item for item in items if hasattr(item, "x") and hasattr(item, "function_space"))
    return list({id(function): function for function in functions}.values())


def _is_complex(item: object) -> bool:
    if isinstance(item, (fem.Function, fem.Constant, fem.DirichletBC)):
        return COMPLEX_BUILD and bool(np.imag(values_of(item)).any())
    if isinstance(item, (ufl.classes.ComplexValue, ufl.classes.Imag)):
        return True
    return isinstance(item, Complex) and item.imag != 0
