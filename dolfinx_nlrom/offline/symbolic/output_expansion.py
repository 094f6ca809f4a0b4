"""Outputs that are written with a Function uh for the solution, expanded by their degree in it.

``(uh - d)**2 * dx`` becomes ``d * d * dx - 2 * d * v * dx + u * v * dx``. That is the notation of
all later stages, in which the test and the trial function stand for the solution.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeAlias

import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms import strip_variables

from .integers import as_real
from .point_values import is_point_value
from .quadrature import with_fixed_rules
from .user_values import zero_like

_LINEAR_OPERATORS = (
    *(uc.Indexed, uc.IndexSum, uc.ComponentTensor),
    *(uc.Restricted, uc.CellAvg, uc.FacetAvg),
)
_POLYNOMIALS_ONLY = (
    "An output is linear or quadratic in the solution. Take a root or a quotient of outputs "
    "afterwards, and compute anything else from model.reconstruct(solution)."
)


class _Part(Enum):
    """The parts of a polynomial in the solution.

    The linear part is kept three times: for itself, and as either factor of a bilinear part.
    """

    CONSTANT = auto()
    LINEAR = auto()
    TRIAL_FACTOR = auto()
    TEST_FACTOR = auto()
    BILINEAR = auto()


_Polynomial: TypeAlias = dict[_Part, uc.Expr]


@dataclass(frozen=True, eq=False)
class SolutionFunction:
    """The user's ``function`` that stands for the solution on the space ``V``.

    ``views`` has the components of it that each of its sub-Functions, such as ``uh.sub(0)``, means.
    """

    function: fem.Function
    V: fem.FunctionSpace
    views: Mapping[fem.Function, uc.Expr]

    def occurs_in(self, form: ufl.Form) -> bool:
        """Whether ``form`` holds the Function or a view of it."""
        return any(f is self.function or f in self.views for f in form.coefficients())

    def expanded(self, form: ufl.Form, label: str, is_complex: bool) -> ufl.Form:
        """The output ``form`` as integrals with no argument, with one, and with two.

        Each has the quadrature rule of the form as written. Messages call it ``label``.
        """
        integrals = []
        for integral in with_fixed_rules(ufl.replace(form, self.views)):
            expansion = _Expansion(self, label, is_complex)
            polynomial = expansion.of(strip_variables(integral.integrand()), False)
            if is_point_value(integral) and polynomial.keys() & {_Part.CONSTANT, _Part.BILINEAR}:
                raise ValueError(
                    f"{label} has a point value that is not a multiple of the solution or of its "
                    "derivatives. Make point_value(uh, points) an output, and subtract from its "
                    "values or square them afterwards."
                )
            for part in (_Part.CONSTANT, _Part.LINEAR, _Part.BILINEAR):
                if part in polynomial:
                    integrals.append(integral.reconstruct(integrand=polynomial[part]))
        return ufl.Form(integrals)


class _Expansion:
    """Expands lowered expressions of the output called ``label``.

    A trial or test function beside uh stands for the solution too, as in ``ufl.action(a, uh)``.
    """

    def __init__(self, unknown: SolutionFunction, label: str, is_complex: bool) -> None:
        self.unknown, self.label, self.is_complex = unknown, label, is_complex
        self.of = functools.cache(self._expand)
        self.has_solution = functools.cache(self._has_solution)

    def _has_solution(self, node: uc.Expr) -> bool:
        if node is self.unknown.function or isinstance(node, uc.Argument):
            return True
        return any(map(self.has_solution, node.ufl_operands))

    def _expand(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """The parts of ``node``, or of its complex conjugate."""
        if not self.has_solution(node):
            return _sum({_Part.CONSTANT: as_real(uc.Conj(node) if conjugated else node)})
        if node._ufl_is_terminal_ or isinstance(node, uc.Grad):
            return self._solution(node, conjugated)
        first, *others = node.ufl_operands
        if isinstance(node, uc.Sum):
            return _sum(self.of(first, conjugated), self.of(others[0], conjugated))
        if isinstance(node, uc.Product):
            return self._product(self.of(first, conjugated), self.of(others[0], conjugated))
        if isinstance(node, uc.Division) and not self.has_solution(others[0]):
            return self._product(self.of(first, conjugated), self.of(1.0 / others[0], conjugated))
        if isinstance(node, uc.Power) and isinstance(others[0], uc.RealValue):
            return self._power(first, float(others[0]), conjugated)
        return self._linear_operation(node, conjugated)

    def _linear_operation(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """The parts of a ``node`` that is linear in its operands, over the real numbers."""
        first, *others = node.ufl_operands
        if isinstance(node, uc.Conj):
            return self.of(first, not conjugated)
        if isinstance(node, uc.Real):
            return self.of(uc.Product(ufl.as_ufl(0.5), first + uc.Conj(first)), False)
        if isinstance(node, uc.Imag):
            return self.of(uc.Product(ufl.as_ufl(-0.5j), first - uc.Conj(first)), False)
        if isinstance(node, _LINEAR_OPERATORS):
            parts = self.of(first, conjugated).items()
            return _sum({part: node._ufl_expr_reconstruct_(e, *others) for part, e in parts})
        if isinstance(node, uc.ListTensor):
            return self._entry_by_entry(node, [], node.ufl_operands, conjugated)
        if isinstance(node, uc.Conditional) and not self.has_solution(first):
            return self._entry_by_entry(node, [first], others, conjugated)
        raise self._not_polynomial(node)

    def _not_polynomial(self, node: uc.Expr) -> ValueError:
        return ValueError(
            f"{self.label} is not a polynomial in the solution, because of `{node!s:.80}`. "
            f"{_POLYNOMIALS_ONLY}"
        )

    def _solution(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """The parts of the solution or a derivative of it."""
        V = self.unknown.V
        test, trial = (self._in_place(node, ufl.Argument(V, number)) for number in (0, 1))
        if not self.is_complex:
            return {_Part.LINEAR: test, _Part.TRIAL_FACTOR: trial, _Part.TEST_FACTOR: test}
        if conjugated:
            return {_Part.LINEAR: uc.Conj(test), _Part.TEST_FACTOR: uc.Conj(test)}
        return {_Part.LINEAR: test, _Part.TRIAL_FACTOR: trial}

    def _in_place(self, node: uc.Expr, argument: uc.Argument) -> uc.Expr:
        """``node``, which is a terminal or a derivative of one, with ``argument`` in its place."""
        if isinstance(node, uc.Grad):
            return uc.Grad(self._in_place(node.ufl_operands[0], argument))
        if node.ufl_function_space() != argument.ufl_function_space():
            raise ValueError(
                f"{self.label} has a trial or test function of another space than the solution's. "
                "Use one space for all."
            )
        return argument

    def _product(self, left: _Polynomial, right: _Polynomial) -> _Polynomial:
        if _degree(left) + _degree(right) > 2:
            raise ValueError(
                f"{self.label} is of a higher degree than two in the solution. {_POLYNOMIALS_ONLY}"
            )
        products = []
        if _Part.CONSTANT in left:
            products += [(part, _Part.CONSTANT, part) for part in right]
        if _Part.CONSTANT in right:
            products += [(part, part, _Part.CONSTANT) for part in left if part != _Part.CONSTANT]
        factors = [_Part.TRIAL_FACTOR, _Part.TEST_FACTOR]
        if self.is_complex and any(factor in left and factor in right for factor in factors):
            raise ValueError(
                f"{self.label} is quadratic in a complex solution, so exactly one factor has to be "
                "conjugated. Write inner(uh, uh) * dx for the square of its modulus."
            )
        for one, other in (factors, factors[::-1]):
            if one in left and other in right:
                products.append((_Part.BILINEAR, one, other))
                break
        return _sum(*({part: uc.Product(left[i], right[j])} for part, i, j in products))

    def _power(self, base: uc.Expr, exponent: float, conjugated: bool) -> _Polynomial:
        if exponent == 2 and isinstance(base, uc.Abs):
            inner = base.ufl_operands[0]
            return self._product(self.of(inner, False), self.of(inner, self.is_complex))
        if exponent < 1 or not exponent.is_integer():
            raise self._not_polynomial(base**exponent)
        return functools.reduce(self._product, [self.of(base, conjugated)] * int(exponent))

    def _entry_by_entry(
        self, node: uc.Expr, leading: list[uc.Expr], entries: list[uc.Expr], conjugated: bool
    ) -> _Polynomial:
        """The parts of a ``node`` whose operands are the ``leading`` ones and ``entries``."""
        polynomials = [self.of(entry, conjugated) for entry in entries]
        zero = zero_like(entries[0])
        return {
            part: node._ufl_expr_reconstruct_(*leading, *(p.get(part, zero) for p in polynomials))
            for part in _Part
            if any(part in polynomial for polynomial in polynomials)
        }


def _degree(polynomial: _Polynomial) -> int:
    if _Part.BILINEAR in polynomial:
        return 2
    return 1 if _Part.LINEAR in polynomial else 0


def _sum(*summands: _Polynomial) -> _Polynomial:
    """The sum, without the parts that are zero."""
    total: _Polynomial = {}
    for summand in summands:
        for part, expression in summand.items():
            if not isinstance(expression, uc.Zero):
                total[part] = uc.Sum(total[part], expression) if part in total else expression
    return total
