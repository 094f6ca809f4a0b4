"""Lowering of UFL in either build of DOLFINx, and the conjugates of the complex build.

Basis functions are real, so a conjugate on the test function changes no entry of a matrix or a
load. Forms are read without it, and get it back just before they are compiled. In an output the
test function stands for the solution, and there the conjugate does count.

UFL numbers the arguments of a form: the test function is 0, and the trial function is 1.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import ufl
from ufl import classes as uc
from ufl.algorithms import strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.map_integrands import map_integrands

from ..environment import COMPLEX_BUILD
from .substitution import with_operands

_Lowerable = TypeVar("_Lowerable", ufl.Form, ufl.Integral, uc.Expr)
# Takes an argument or a derivative of one, the argument's number, and whether a conjugate stands on
# it. Gives what replaces both the node and that conjugate.
_ArgumentRule: TypeAlias = Callable[[uc.Expr, int, bool], uc.Expr]

_TEST_FUNCTION = 0
_NO_ARGUMENT = -1
# These need an order on their operands, which complex numbers lack.
_COMPARISONS = (uc.LT, uc.LE, uc.GT, uc.GE, uc.MinValue, uc.MaxValue)


def lowered(item: _Lowerable) -> _Lowerable:
    """Return a form, an integral or an expression in index notation, with derivatives applied.

    Derivatives then stand on terminals only. In the real build, conjugates are dropped.
    """
    if COMPLEX_BUILD:
        return apply_derivatives(apply_algebra_lowering(item))
    return preprocess_form(item, complex_mode=False)


def without_conjugates(form: ufl.Form, label: str) -> ufl.Form:
    """Take the conjugate off the test function, in a form of a complex problem that is no output.

    Raises:
        ValueError: If the trial function is conjugated. The message calls the form ``label``.
    """

    def drop_conjugate(node: uc.Expr, number: int, conjugated: bool) -> uc.Expr:
        if conjugated and number != _TEST_FUNCTION:
            raise ValueError(
                f"{label} has the conjugate of the trial function, so it is not linear. UFL "
                "conjugates the second factor of inner: write inner(u, v), not inner(v, u)."
            )
        return node

    return map_integrands(lambda integrand: _push_conjugates(integrand, drop_conjugate), form)


def real_part(integral: ufl.Integral, factor: complex, label: str) -> ufl.Integral:
    """Return an integral J with Re J = Re(``factor`` times the output ``integral``).

    J has no conjugate on its arguments, and is to be read as every other form is: with its test
    function conjugated. The summands of the output that are written so are kept. The others are
    replaced by their conjugates, which have the same real part.

    Raises:
        ValueError: If a quadratic output is neither of the two. The message calls it ``label``.
    """
    integrand = factor * integral.integrand()
    rank = len(ufl.algorithms.extract_arguments(integral))
    if rank == 0:
        return integral.reconstruct(integrand=integrand)
    conventions_seen: set[bool] = set()

    def keep_if_conventional(node: uc.Expr, number: int, conjugated: bool) -> uc.Expr:
        is_conventional = conjugated == (number == _TEST_FUNCTION)
        conventions_seen.add(is_conventional)
        return node if is_conventional else uc.Zero(node.ufl_shape)

    kept = _push_conjugates(integrand, keep_if_conventional)
    if rank == 2 and len(conventions_seen) > 1:
        raise ValueError(
            f"{label} is quadratic in a complex solution, so exactly one factor has to be "
            "conjugated, and always the same. Write inner(u, v) * dx for the square of its modulus."
        )
    conjugate_of_others = _push_conjugates(integrand, keep_if_conventional, conjugate_all=True)
    return integral.reconstruct(integrand=kept + conjugate_of_others)


def for_compiler(form: ufl.Form) -> ufl.Form:
    """Return ``form`` as this build can compile it.

    The complex build needs a conjugate on the test function, and real operands in comparisons.
    """
    if not COMPLEX_BUILD:
        return form

    def conjugate_test_function(node: uc.Expr, number: int, conjugated: bool) -> uc.Expr:
        return uc.Conj(node) if number == _TEST_FUNCTION else node

    def prepare(integrand: uc.Expr) -> uc.Expr:
        return with_real_comparisons(_push_conjugates(integrand, conjugate_test_function))

    return map_integrands(prepare, form)


def with_real_comparisons(expression: uc.Expr) -> uc.Expr:
    """Return ``expression`` with real parts in its comparisons, if this build needs them."""
    if not COMPLEX_BUILD:
        return expression
    results: dict[uc.Expr, uc.Expr] = {}

    def visit(node: uc.Expr) -> uc.Expr:
        if node not in results:
            operands = [visit(operand) for operand in node.ufl_operands]
            if isinstance(node, _COMPARISONS):
                operands = [
                    operand if isinstance(operand, uc.Real) else uc.Real(operand)
                    for operand in operands
                ]
            results[node] = with_operands(node, operands)
        return results[node]

    return visit(expression)


def _push_conjugates(
    integrand: uc.Expr, argument_rule: _ArgumentRule, conjugate_all: bool = False
) -> uc.Expr:
    """Lower ``integrand``, and move each conjugate inwards as far as arguments reach.

    A part without arguments keeps the conjugate that arrives at it. For an argument,
    ``argument_rule`` decides. ``conjugate_all`` starts with a conjugate around the whole.
    """

    @functools.cache
    def highest_argument(node: uc.Expr) -> int:
        if isinstance(node, uc.Argument):
            return node.number()
        return max(map(highest_argument, node.ufl_operands), default=_NO_ARGUMENT)

    @functools.cache
    def visit(node: uc.Expr, conjugated: bool) -> uc.Expr:
        if isinstance(node, (uc.MultiIndex, uc.Condition)):
            return node
        if isinstance(node, uc.Conj):
            return visit(node.ufl_operands[0], not conjugated)
        if highest_argument(node) == _NO_ARGUMENT:
            return uc.Conj(node) if conjugated else node
        if isinstance(node, (uc.Argument, uc.Grad)):
            return argument_rule(node, highest_argument(node), conjugated)
        operands = [visit(operand, conjugated) for operand in node.ufl_operands]
        return node._ufl_expr_reconstruct_(*operands)

    return visit(strip_variables(lowered(integrand)), conjugate_all)
