"""Whole numbers in a form, which FFCx compiles to C's ``int``.

An operation whose operands are all of that type has it too, so a quotient or a root of
``conditional(c, 1, 10)`` is cut to a whole number. Beside a parameter the same conditional is
converted first, and splitting has to keep that conversion.
"""

from collections.abc import Iterator

import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

_EXACT = (uc.Sum, uc.Product, uc.Abs, uc.MinValue, uc.MaxValue, uc.Restricted)


def as_real(node: uc.Expr) -> uc.Expr:
    """``node`` with the same value, and the type ``double``."""
    if isinstance(node, uc.IntValue):
        return ufl.as_ufl(float(node))
    kinds = {type(inner) for inner in unique_pre_traversal(node)}
    if (uc.IntValue in kinds and kinds & {uc.Conditional, uc.ListTensor}) or uc.Identity in kinds:
        # UFL has no cast, and drops a factor of one.
        return 0.5 * (2.0 * node)
    return node


def truncated(integrand: uc.Expr) -> Iterator[uc.Expr]:
    """The parts of ``integrand`` whose fraction FFCx drops."""
    whole: set[uc.Expr] = set()
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        if isinstance(node, uc.Conditional):
            operands = operands[1:]
        elif isinstance(node, uc.Variable):
            operands = operands[:1]
        if isinstance(node, uc.IntValue):
            whole.add(node)
        elif operands and not isinstance(node, uc.Condition) and whole.issuperset(operands):
            negative = isinstance(operands[-1], uc.IntValue) and int(operands[-1]) < 0
            if isinstance(node, (uc.Division, uc.MathFunction, uc.Atan2)) or (
                isinstance(node, uc.Power) and negative
            ):
                yield node
            if isinstance(node, (*_EXACT, uc.Power, uc.Conditional, uc.Variable)):
                whole.add(node)
