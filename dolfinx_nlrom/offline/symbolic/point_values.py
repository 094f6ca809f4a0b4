"""`point_value`: a source or a probe at a point.

It is a UFL form, so it adds to others and is split like them. Its integrals are of the type that
UFL calls custom, which DOLFINx refuses to assemble. This package evaluates them from their
metadata:

- ``"points"`` has the coordinates, as a tuple of tuples.
- ``"several"`` says whether the user gave an array of points, which in an output are sensors.
- ``"mixed"`` is set by `as_sensors`.
"""

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes as uc

_INTEGRAL_TYPE = "custom"


def point_value(expression: uc.Expr, points: ArrayLike) -> ufl.Form:
    """The value of ``expression`` at a point of the mesh, as a term of ``L`` or of an output.

    In ``L`` it is a point source. In an output the solution is the test function, or the Function
    that the problem is given as ``u``.

    On the boundary between cells, the value is that in the cell that came first in the mesh's
    input. This matters only where the expression jumps.

    Args:
        expression: A scalar that is linear in the test function or in that Function, such as
            ``v``, ``uh[1]`` or ``k * grad(v)[0]``.
        points: One point, shape (gdim,), or m points, shape (m, gdim), where gdim is the dimension
            of space. Several points make an output of shape (m,) with a first-order bound, or the
            sum of m sources.

    Returns:
        A UFL form, which can be scaled and added to others. DOLFINx itself cannot assemble it.

    Example:
        With the names of the example of `AffineProblem`, put a source at the centre. Measure the
        drop between two points, and the values at three sensors.

        >>> centre = nlrom.point_value(v, (0.5, 0.5))
        >>> probes = {
        ...     "drop": centre - nlrom.point_value(v, (0.25, 0.5)),
        ...     "sensors": nlrom.point_value(v, [(0.1, 0.5), (0.3, 0.5), (0.7, 0.7)]),
        ... }
        >>> probed = nlrom.AffineProblem(a, centre, [bc], parameters=[k, c], outputs=probes)
        >>> measured = nlrom.reduce(probed, rtol=1e-2).solve({"k": 1, "c": 0}).outputs
        >>> print(measured["drop"] > 0, measured["sensors"].shape)
        True (3,)
    """
    domain = _domain_of(expression)
    _check_has_point_values(expression)
    coordinates = _read_points(points, domain.geometric_dimension)
    rows = np.atleast_2d(coordinates) + 0.0  # Floats, and no negative zero.
    metadata = {"points": tuple(map(tuple, rows.tolist())), "several": coordinates.ndim == 2}
    return expression * ufl.Measure(_INTEGRAL_TYPE, domain=domain, metadata=metadata)


def _domain_of(expression: uc.Expr) -> ufl.Mesh:
    """Return the mesh of the test function or a Function in ``expression``, which needs one."""
    arguments, functions = [], []
    if isinstance(expression, uc.Expr):
        arguments = ufl.algorithms.extract_arguments(expression)
        functions = ufl.algorithms.extract_coefficients(expression)
    has_trial_function = any(argument.number() > 0 for argument in arguments)
    if has_trial_function or not (arguments or functions):
        raise TypeError(
            "expression must hold the test function and no trial function, as in "
            "point_value(v, (0.3, 0.4)). In an output it may hold the problem's u=uh instead."
        )
    return (arguments or functions)[0].ufl_function_space().ufl_domain()


def _check_has_point_values(expression: uc.Expr) -> None:
    """Raise a ValueError unless ``expression`` is a scalar with a value at any point of a cell."""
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
    if ufl.algorithms.analysis.has_type(expression, uc.GeometricFacetQuantity):
        raise ValueError(
            "expression has a quantity of a facet, which a point lacks. Write a normal by its "
            "components, as in ufl.as_vector([1, 0])."
        )


def _read_points(points: ArrayLike, gdim: int) -> np.ndarray:
    """Return the user's ``points`` with the shape (gdim,) for one point, and else (m, gdim)."""
    array = _as_real_array(points)
    # DOLFINx pads its points with zeros to three coordinates.
    if array.ndim and array.shape[-1] == 3 and not array[..., gdim:].any():
        array = array[..., :gdim]
    # On an interval, a number is a point.
    if gdim == 1 and array.ndim < 2 and array.shape != (1,):
        array = array[..., None]
    if array.ndim not in (1, 2) or array.shape[-1] != gdim or not array.size:
        raise ValueError(
            f"points has the shape {array.shape}. Give ({gdim},) for one point, or (m, {gdim}) "
            "with a row for each."
        )
    if not np.isfinite(array).all():
        raise ValueError("points must be finite.")
    return array


def _as_real_array(points: ArrayLike) -> np.ndarray:
    """Return ``points`` as an array of floats or integers, or raise a TypeError."""
    try:
        array = np.asarray(points)
    except (ValueError, TypeError):
        array = None
    if array is None or array.dtype.kind not in "fiu":
        raise TypeError(
            "points must be an array of numbers. A point cannot depend on a parameter: for a "
            "source that moves, use a narrow Gaussian in a form."
        )
    return array


def is_point_value(integral: ufl.Integral) -> bool:
    """Whether ``integral`` comes from `point_value`."""
    return integral.integral_type() == _INTEGRAL_TYPE and "points" in integral.metadata()


def is_sensor_array(integral: ufl.Integral) -> bool:
    """Whether ``integral`` comes from `point_value` with an array of points."""
    return is_point_value(integral) and integral.metadata()["several"]


def points_of(integral: ufl.Integral) -> np.ndarray:
    """Return the m points of an ``integral`` from `point_value`, shape (m, gdim)."""
    return np.array(integral.metadata()["points"])


def as_sensors(form: ufl.Form, count: int) -> ufl.Form:
    """Return ``form``, which is all point values, as an output of ``count`` sensors.

    A single point is repeated for each sensor. Assembled as a vector, the result is a random
    combination of the sensors, in which nothing cancels.
    """
    integrals = []
    for integral in form.integrals():
        points = integral.metadata()["points"]
        repeats = count // len(points)
        metadata = {"points": points * repeats, "several": True, "mixed": True}
        integrals.append(integral.reconstruct(metadata=metadata))
    return ufl.Form(integrals)
