"""Whole numbers in a form, which FFCx compiles to C's ``int``.

An operation whose operands are all of that type has it too. So a quotient or a root of
``conditional(c, 1, 10)`` is cut to a whole number. This matters in two ways:

- The user may have written such a quotient, and is told so: see `truncated_parts`.
- In ``k / conditional(c, 1, 10)`` the parameter makes C convert the conditional first. Splitting
  takes the parameter away, and has to keep the conversion: see `as_real`.
"""

from collections.abc import Iterator

import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

# These have the type int if the operands that give their value have it.
_KEEPING_INTEGERS = (
    uc.Sum,
    uc.Product,
    uc.Abs,
    uc.MinValue,
    uc.MaxValue,
    uc.Restricted,
    uc.Power,
    uc.Conditional,
    uc.Variable,
)


def as_real(node: uc.Expr) -> uc.Expr:
    """Return an expression with the value of ``node``, which FFCx gives the type ``double``."""
    if isinstance(node, uc.IntValue):
        return ufl.as_ufl(float(node))
    types = {type(part) for part in unique_pre_traversal(node)}
    selects_integers = uc.IntValue in types and (uc.Conditional in types or uc.ListTensor in types)
    if selects_integers or uc.Identity in types:
        # UFL has no cast, and drops a factor of one.
        return 0.5 * (2.0 * node)
    return node


def truncated_parts(integrand: uc.Expr) -> Iterator[uc.Expr]:
    """Yield the parts of ``integrand`` whose fraction FFCx drops."""
    integers: set[uc.Expr] = set()
    for node in unique_post_traversal(integrand):
        if isinstance(node, uc.IntValue):
            integers.add(node)
            continue
        operands = _value_operands(node)
        if not operands or isinstance(node, uc.Condition) or not integers.issuperset(operands):
            continue
        if _can_have_fraction(node):
            yield node
        if isinstance(node, _KEEPING_INTEGERS):
            integers.add(node)


def _value_operands(node: uc.Expr) -> tuple[uc.Expr, ...]:
    """Return the operands that decide the type of ``node``: not a condition, and not a label."""
    if isinstance(node, uc.Conditional):
        return node.ufl_operands[1:]
    if isinstance(node, uc.Variable):
        return node.ufl_operands[:1]
    return node.ufl_operands


def _can_have_fraction(node: uc.Expr) -> bool:
    """Whether the true value of ``node`` can have a fraction although its operands are whole."""
    if isinstance(node, uc.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, uc.IntValue) and int(exponent) < 0
    return isinstance(node, (uc.Division, uc.MathFunction, uc.Atan2))
