"""`point_value`: a source or a probe at a point.

It is a UFL form, so it adds to others and is split like them. Its integrals are of the type that
UFL calls custom, which DOLFINx refuses to assemble, and carry their points as metadata.
"""

import numpy as np
import ufl
from numpy.typing import ArrayLike

_KIND = "custom"


def point_value(expression: ufl.core.expr.Expr, points: ArrayLike) -> ufl.Form:
    """The value of ``expression`` at a point of the mesh, as a term of ``L`` or of an output.

    In ``L`` it is a point source. In an output the solution is the test function, or the Function
    that the problem is given as ``u``::

        L = [v * dx, (power, point_value(v, (0.2, 0.5)))]
        outputs = {"drop": point_value(v, a) - point_value(v, b), "sensors": point_value(v, points)}

    On the boundary between cells, the value is that in the cell that came first in the mesh's
    input. This matters only where the expression jumps.

    Args:
        expression: A scalar that is linear in the test function or in that Function, such as
            ``v``, ``uh[1]`` or ``k * grad(v)[0]``.
        points: One point, shape (gdim,), or m points, shape (m, gdim). Those make an output of
            shape (m,) with a first-order bound, or the sum of m sources.
    """
    is_expression = isinstance(expression, ufl.core.expr.Expr)
    arguments = ufl.algorithms.extract_arguments(expression) if is_expression else []
    functions = ufl.algorithms.extract_coefficients(expression) if is_expression else []
    if any(argument.number() for argument in arguments) or not (arguments or functions):
        raise TypeError(
            "expression must hold the test function and no trial function, as in "
            "point_value(v, (0.3, 0.4)). In an output it may hold the problem's u=uh instead."
        )
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(
            f"expression has the shape {expression.ufl_shape}, and must be a scalar. Give a "
            "component such as v[0], or ufl.dot(direction, v)."
        )
    if any(element.is_quadrature for element in ufl.algorithms.extract_elements(expression)):
        raise ValueError(
            "expression has a quadrature element, which has no value between its points. Project "
            "that Function on a DG space first."
        )
    if ufl.algorithms.analysis.has_type(expression, ufl.classes.GeometricFacetQuantity):
        raise ValueError(
            "expression has a quantity of a facet, which a point lacks. Write a normal by its "
            "components, as in ufl.as_vector([1, 0])."
        )
    domain = [*arguments, *functions][0].ufl_function_space().ufl_domain()
    array, several = _coordinates(points, domain.geometric_dimension)
    metadata = {"points": tuple(map(tuple, array.tolist())), "several": several}
    return expression * ufl.Measure(_KIND, domain=domain, metadata=metadata)


def _coordinates(points: ArrayLike, gdim: int) -> tuple[np.ndarray, bool]:
    """The user's ``points`` with the shape (m, gdim), and whether they are an array of points."""
    try:
        array = np.asarray(points)
    except (ValueError, TypeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        raise TypeError(
            "points must be an array of numbers. A point cannot depend on a parameter: for a "
            "source that moves, use a narrow Gaussian in a form."
        )
    # DOLFINx pads its points with zeros to three coordinates.
    if array.ndim and array.shape[-1] == 3 and not array[..., gdim:].any():
        array = array[..., :gdim]
    if gdim == 1 and array.ndim < 2 and array.shape != (1,):
        array = array[..., None]
    if array.ndim not in (1, 2) or array.shape[-1] != gdim or not array.size:
        raise ValueError(
            f"points has the shape {array.shape}. Give ({gdim},) for one point, or (m, {gdim}) "
            "with a row for each."
        )
    if not np.isfinite(array).all():
        raise ValueError("points must be finite.")
    return np.atleast_2d(array) + 0.0, array.ndim == 2


def is_point_value(integral: ufl.Integral) -> bool:
    """Whether ``integral`` comes from `point_value`."""
    return integral.integral_type() == _KIND and "points" in integral.metadata()


def points_of(integral: ufl.Integral) -> np.ndarray:
    """Those of such an integral, shape (m, gdim)."""
    return np.array(integral.metadata()["points"])


def is_sensor_array(integral: ufl.Integral) -> bool:
    """Whether ``integral`` comes from `point_value` with an array of points."""
    return is_point_value(integral) and integral.metadata()["several"]


def as_sensors(form: ufl.Form, count: int) -> ufl.Form:
    """``form``, which is all point values, with ``count`` points in each.

    Assembled as a vector, it is a random combination of the sensors, in which nothing cancels.
    """
    integrals = []
    for integral in form.integrals():
        points = integral.metadata()["points"]
        metadata = {"points": points * (count // len(points)), "several": True, "mixed": True}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
