"""Conjugates in forms, for DOLFINx's complex build.

Basis functions are real, so a conjugate on the test function changes no entry of a matrix or a
load. Forms are read without it, and get it back just before they are compiled. In an output the
test function stands for the solution, and there it does count.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import ufl
from ufl import classes as uc
from ufl.algorithms import strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.map_integrands import map_integrands

from ..environment import COMPLEX_BUILD

Item = TypeVar("Item", ufl.Form, ufl.Integral, uc.Expr)
# Takes an argument or a derivative of it, the argument's number, and whether it is conjugated.
Leaf = Callable[[uc.Expr, int, bool], uc.Expr]
_ORDERED = (uc.LT, uc.LE, uc.GT, uc.GE, uc.MinValue, uc.MaxValue)


def lowered(item: Item) -> Item:
    """``item`` in index notation, with derivatives on terminals only."""
    if COMPLEX_BUILD:
        return apply_derivatives(apply_algebra_lowering(item))
    return preprocess_form(item, complex_mode=False)


def _rewritten(integrand: uc.Expr, leaf: Leaf, conjugated: bool = False) -> uc.Expr:
    """Move each conjugate inwards, to the parts without arguments or to a ``leaf``."""

    @functools.cache
    def number(node: uc.Expr) -> int:
        """The highest of its arguments, or -1."""
        own = node.number() if isinstance(node, uc.Argument) else -1
        return max([own, *map(number, node.ufl_operands)])

    @functools.cache
    def visit(node: uc.Expr, flip: bool) -> uc.Expr:
        if isinstance(node, (uc.MultiIndex, uc.Condition)):
            return node
        if isinstance(node, uc.Conj):
            return visit(node.ufl_operands[0], not flip)
        if number(node) < 0:
            return uc.Conj(node) if flip else node
        if isinstance(node, (uc.Argument, uc.Grad)):
            return leaf(node, number(node), flip)
        return node._ufl_expr_reconstruct_(*(visit(o, flip) for o in node.ufl_operands))

    return visit(strip_variables(lowered(integrand)), conjugated)


def without_conjugates(form: ufl.Form, label: str) -> ufl.Form:
    """A term of the operator, the load or the inner product of a complex problem."""

    def leaf(node: uc.Expr, number: int, conjugated: bool) -> uc.Expr:
        if number and conjugated:
            raise ValueError(
                f"{label} has the conjugate of the trial function, so it is not linear. UFL "
                "conjugates the second factor of inner: write inner(u, v), not inner(v, u)."
            )
        return node

    return map_integrands(lambda integrand: _rewritten(integrand, leaf), form)


def real_part(integral: ufl.Integral, factor: complex, label: str) -> ufl.Integral:
    """An integral without conjugates on its arguments, that gives the real part of ``factor``
    times an output if its test function is conjugated."""
    seen: set[bool] = set()

    def leaf(node: uc.Expr, number: int, conjugated: bool) -> uc.Expr:
        seen.add(kept := conjugated == (number == 0))
        return node if kept else uc.Zero(node.ufl_shape)

    integrand, count = (
        factor * integral.integrand(),
        len(ufl.algorithms.extract_arguments(integral)),
    )
    if not count:
        return integral.reconstruct(integrand=integrand)
    own = _rewritten(integrand, leaf)
    if count == 2 and len(seen) > 1:
        raise ValueError(
            f"{label} is quadratic in a complex solution, so exactly one factor has to be "
            "conjugated, and always the same. Write inner(u, v) * dx for the square of its modulus."
        )
    return integral.reconstruct(integrand=own + _rewritten(integrand, leaf, True))


def for_compiler(form: ufl.Form) -> ufl.Form:
    """``form`` as this build compiles it."""

    def leaf(node: uc.Expr, number: int, _: bool) -> uc.Expr:
        return node if number else uc.Conj(node)

    if not COMPLEX_BUILD:
        return form
    return map_integrands(
        lambda integrand: with_real_comparisons(_rewritten(integrand, leaf)), form
    )


def with_real_comparisons(expression: uc.Expr) -> uc.Expr:
    """``expression`` with real parts in its comparisons, if this build needs them."""
    memo: dict[uc.Expr, uc.Expr] = {}

    def visit(node: uc.Expr) -> uc.Expr:
        if node not in memo:
            operands = [visit(operand) for operand in node.ufl_operands]
            if isinstance(node, _ORDERED):
                operands = [o if isinstance(o, uc.Real) else uc.Real(o) for o in operands]
            same = all(new is old for new, old in zip(operands, node.ufl_operands))
            memo[node] = node if same else node._ufl_expr_reconstruct_(*operands)
        return memo[node]

    return visit(expression) if COMPLEX_BUILD else expression
