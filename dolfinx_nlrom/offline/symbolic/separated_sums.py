"""Sums of products ``theta(mu) * field(x, mu) * rest``, and their arithmetic.

This is the shape into which splitting brings an expression. ``theta`` is plain data, and depends
on the parameters alone. ``rest`` is UFL, holds the trial and test functions, and has no parameter.
A ``field`` is a real UFL scalar, and is there only where parameters and x cannot be separated.

A sum is a dict from the pair of theta and field to the rest. Products with the same pair are so
joined into one, and a product whose rest is zero is left out.

Example:
    The square of mu + 1 has three terms. The mixed one has collected its factor in its rest.

    >>> base = add(single_term(("parameter", 0)), single_term(ONE))
    >>> for key, rest in multiply(base, base).items():
    ...     print(key.theta, float(rest))
    ('pow', ('parameter', 0), ('number', 2.0)) 1.0
    ('parameter', 0) 2.0
    ('number', 1.0) 1.0
"""

from typing import NamedTuple, TypeAlias

import ufl
from ufl import classes as uc

from ...parameters.expressions import ONE, Expression, split_off_factor, times
from .complex_thetas import ComplexTheta

UNIT = ufl.as_ufl(1.0)
IMAGINARY_UNIT = ufl.as_ufl(1j)


class ParametricFactor(NamedTuple):
    """The part ``theta * field`` of a product that depends on the parameters.

    Attributes:
        theta: The factor that depends on the parameters alone.
        field: The factor that depends on the parameters and on x, or None for an affine term.
    """

    theta: Expression
    field: uc.Expr | None


SeparatedSum: TypeAlias = dict[ParametricFactor, uc.Expr]
# The key of the one product in a sum that depends on no parameter.
PARAMETER_FREE = ParametricFactor(ONE, None)


def single_term(
    theta: Expression, rest: uc.Expr = UNIT, field: uc.Expr | None = None
) -> SeparatedSum:
    """Return the sum with the one product ``theta * field * rest``.

    A numerical factor of ``theta`` moves into ``rest``, so that 2 k and 3 k get the same key.
    """
    scale, theta = split_off_factor(theta)
    if not scale:
        return {}
    return {ParametricFactor(theta, field): rest if scale == 1 else scale * rest}


def complex_term(theta: ComplexTheta) -> SeparatedSum:
    """Return a complex ``theta`` as a sum with real thetas, whose rests are 1 and i."""
    return add(single_term(theta.real), single_term(theta.imag, IMAGINARY_UNIT))


def accumulate(terms: SeparatedSum, key: ParametricFactor, rest: uc.Expr) -> None:
    """Add the product of ``key`` and ``rest`` to ``terms``, in place."""
    if isinstance(rest, uc.Zero):
        return
    terms[key] = uc.Sum(terms[key], rest) if key in terms else rest


def add(*summands: SeparatedSum) -> SeparatedSum:
    """Return the sum of ``summands``, without the products that are zero."""
    terms: SeparatedSum = {}
    for summand in summands:
        for key, rest in summand.items():
            accumulate(terms, key, rest)
    return terms


def multiply(left: SeparatedSum, right: SeparatedSum) -> SeparatedSum:
    """Multiply out. The rests of ``left`` are scalars, perhaps with free indices."""
    products = []
    for left_key, left_rest in left.items():
        for right_key, right_rest in right.items():
            theta = times(left_key.theta, right_key.theta)
            if right_rest.ufl_shape:
                rest = left_rest * right_rest
            else:  # The operator * would sum over a repeated index.
                rest = uc.Product(left_rest, right_rest)
            field = _multiply_fields(left_key.field, right_key.field)
            products.append(single_term(theta, rest, field))
    return add(*products)


def _multiply_fields(left: uc.Expr | None, right: uc.Expr | None) -> uc.Expr | None:
    if right is None:
        return left
    if left is None:
        return right
    return left * right
