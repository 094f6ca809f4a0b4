"""Whether the user's arguments have a complex number anywhere."""

from collections.abc import Mapping
from numbers import Complex

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ..environment import COMPLEX_BUILD
from .parallel import largest
from .scalars import SCALAR
from .unstable import values_of


def has_complex(comm: MPI.Comm, **arguments: object) -> bool:
    """A problem without one is solved in real numbers, also in the complex build. Collective."""
    for name, argument in arguments.items():
        forms: list[ufl.Form] = [item for item in _leaves(argument) if isinstance(item, ufl.Form)]
        for data in (data for form in forms for data in [*form.coefficients(), *form.constants()]):
            if getattr(data, "dtype", SCALAR) != SCALAR:
                raise ValueError(
                    f"{name} has a {type(data).__name__} of {np.dtype(data.dtype)}, which this "
                    "DOLFINx cannot assemble. Create it with dolfinx.default_scalar_type."
                )
    for name, argument in arguments.items():
        if not largest(comm, any(map(_has_complex, _leaves(argument)))):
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


def _has_complex(item: object) -> bool:
    if isinstance(item, ufl.Form):
        return any(_has_complex(integral.integrand()) for integral in item.integrals())
    if isinstance(item, ufl.core.expr.Expr):
        return any(map(_is_complex, unique_pre_traversal(item)))
    return _is_complex(item)


def _is_complex(item: object) -> bool:
    if isinstance(item, (fem.Function, fem.Constant, fem.DirichletBC)):
        return COMPLEX_BUILD and bool(np.imag(values_of(item)).any())
    if isinstance(item, (ufl.classes.ComplexValue, ufl.classes.Imag)):
        return True
    return isinstance(item, Complex) and item.imag != 0
