"""`Parameter` and `Input`: the named scalars of a problem."""

import math
import weakref
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem, mesh
from numpy.typing import ArrayLike

from .value_readings import ValueReadings, calling_frame

# All live parameters by their id, to recognise one that is the value of a Dirichlet condition.
LIVE_PARAMETERS: "weakref.WeakValueDictionary[int, Parameter]" = weakref.WeakValueDictionary()


class Parameter(fem.Constant):
    """A ``fem.Constant`` with a name and a range. Its value starts at the middle of the range.

    No result depends on that value, and every call leaves it as it was: it is there for your
    own DOLFINx code. A number that you copy from it does not follow the parameter, so a problem
    warns if the value was read.

    Args:
        msh: The mesh.
        name: The key of this parameter in queries.
        lower: The lower end of its range.
        upper: The upper end of its range.

    Example:
        On the mesh of the example of `AffineProblem`, a parameter goes into a form wherever a
        Constant could.

        >>> speed = nlrom.Parameter(msh, "speed", 0, 20)
        >>> speed.name, speed.lower, speed.upper
        ('speed', 0.0, 20.0)
        >>> advection = speed * u.dx(0) * v * ufl.dx
    """

    def __init__(self, msh: mesh.Mesh, name: str, lower: float, upper: float) -> None:
        if not isinstance(msh, mesh.Mesh):
            raise TypeError(f"msh must be a DOLFINx mesh, not a {type(msh).__name__}.")
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a non-empty string, not {name!r}.")
        _check_range(name, lower, upper)
        self.readings = ValueReadings()  # The base class may use the properties below.
        super().__init__(msh, default_scalar_type((lower + upper) / 2))
        self.name = name
        self.lower = float(lower)
        self.upper = float(upper)
        LIVE_PARAMETERS[id(self)] = self

    @property
    def value(self) -> np.ndarray:
        """The present value, which no problem or model uses."""
        return self.readings.note_reading(self._cpp_constant.value, calling_frame())

    @value.setter
    def value(self, value: ArrayLike) -> None:
        self.readings.note_assignment(self._cpp_constant.value, value, calling_frame())
        np.copyto(self._cpp_constant.value, np.asarray(value))

    @property
    def _cpp_object(self) -> object:
        """DOLFINx's name for the C++ Constant, by which a ``fem.Expression`` takes hold of it."""
        self.readings.note_cpp_access(self._cpp_constant.value, calling_frame())
        return self._cpp_constant

    @_cpp_object.setter
    def _cpp_object(self, constant: Any) -> None:  # noqa: ANN401
        self._cpp_constant = constant

    def __str__(self) -> str:
        return self.name


class Input(Parameter):
    """A ``fem.Constant`` that stands for a signal, which a transient model is given online.

    It enters ``L`` or the Dirichlet data of a `TransientProblem` linearly, and so needs no range.
    Its value starts at zero. No result depends on that value, and every call leaves it as it was.

    Args:
        msh: The mesh.
        name: The key of this signal in ``inputs``.

    Example:
        With the names of the example of `AffineProblem`, one signal is a source and the other is
        the temperature of the wall.

        >>> source = nlrom.Input(msh, "source")
        >>> wall = nlrom.Input(msh, "wall")
        >>> heated = nlrom.TransientProblem(
        ...     u * v * ufl.dx, a, source * v * ufl.dx, [fem.dirichletbc(wall, dofs, V)],
        ...     parameters=[k, c], inputs=[source, wall], times=np.linspace(0, 1, 11),
        ... )
        >>> [signal.name for signal in heated.inputs]
        ['source', 'wall']
    """

    def __init__(self, msh: mesh.Mesh, name: str) -> None:
        super().__init__(msh, name, -1, 1)  # Forms are split and checked on this range.


def _check_range(name: str, lower: float, upper: float) -> None:
    """Raise a ValueError unless the ends of the parameter ``name`` are finite and in order."""
    ends = (lower, upper)
    if any(isinstance(end, (list, tuple)) or np.ndim(end) for end in ends):
        raise ValueError(
            f"lower and upper of {name!r} must be numbers, since a Parameter is a scalar. For "
            f'a vector write ps = [nlrom.Parameter(msh, f"{name}{{i}}", a, b) for i, (a, b) in '
            "enumerate(zip(lower, upper))], and use ufl.as_vector(ps) in the forms."
        )
    if not all(isinstance(end, Real) and math.isfinite(end) for end in ends):
        raise ValueError(f"lower and upper of {name!r} must be finite numbers.")
    if not lower < upper:
        raise ValueError(
            f"The range of {name!r} needs lower < upper, not [{lower}, {upper}]. "
            "For a fixed value use a fem.Constant."
        )
