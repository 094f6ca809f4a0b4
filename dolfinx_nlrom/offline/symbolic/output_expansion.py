"""Outputs that are written with a Function uh for the solution, expanded by their degree in it.

In all later stages the test function v and the trial function u stand for the solution. So::

    (uh - d)**2 * dx    becomes    d * d * dx  -  2 * d * v * dx  +  u * v * dx

The integrand is walked from its leaves up, and each node becomes a polynomial of degree two at
most. A linear part is written with v. But in a product of two linear parts one factor needs u, and
a node does not know yet which factor it will be. So its linear part is kept three times: for
itself, as the factor with u, and as the factor with v. In a complex problem the factor with v is
the conjugated one.

Example:
    With the space of the example of `AffineProblem`, the misfit has integrals of three ranks:

    >>> uh = fem.Function(V)
    >>> misfit = SolutionFunction(uh, V, views={}).expand((uh - 1) ** 2 * ufl.dx, "misfit", False)
    >>> sorted(len(ufl.algorithms.extract_arguments(part)) for part in misfit.integrals())
    [0, 1, 2]
"""

import functools
from collections.abc import Mapping, Sequence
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
from .substitution import zero_like

# These are linear in their first operand, and commute with a conjugate.
_LINEAR_OPERATORS = (
    uc.Indexed,
    uc.IndexSum,
    uc.ComponentTensor,
    uc.Restricted,
    uc.CellAvg,
    uc.FacetAvg,
)
_POLYNOMIALS_ONLY = (
    "An output is linear or quadratic in the solution. Take a root or a quotient of outputs "
    "afterwards, and compute anything else from model.reconstruct(solution)."
)


class _PolynomialPart(Enum):
    """The parts of a polynomial in the solution.

    ``TRIAL_FACTOR`` and ``TEST_FACTOR`` repeat the linear part, as either factor of a bilinear one.
    """

    CONSTANT = auto()
    LINEAR = auto()
    TRIAL_FACTOR = auto()
    TEST_FACTOR = auto()
    BILINEAR = auto()


_CONSTANT = _PolynomialPart.CONSTANT
_LINEAR = _PolynomialPart.LINEAR
_TRIAL_FACTOR = _PolynomialPart.TRIAL_FACTOR
_TEST_FACTOR = _PolynomialPart.TEST_FACTOR
_BILINEAR = _PolynomialPart.BILINEAR

# A part that is zero is left out.
_Polynomial: TypeAlias = dict[_PolynomialPart, uc.Expr]


@dataclass(frozen=True, eq=False)
class SolutionFunction:
    """The user's Function that stands for the solution in outputs.

    Attributes:
        function: The problem's argument ``u``.
        V: The space of the solution.
        views: For each of its sub-Functions that the outputs hold, such as ``uh.sub(0)``, the
            components of ``function`` that it means.
    """

    function: fem.Function
    V: fem.FunctionSpace
    views: Mapping[fem.Function, uc.Expr]

    def occurs_in(self, form: ufl.Form) -> bool:
        """Whether ``form`` holds the Function or a view of it."""
        return any(
            coefficient is self.function or coefficient in self.views
            for coefficient in form.coefficients()
        )

    def expand(self, form: ufl.Form, label: str, is_complex: bool) -> ufl.Form:
        """Return the output ``form`` as integrals with no argument, with one, and with two.

        Each has the quadrature rule of the form as written.

        Args:
            form: A polynomial of degree two at most in the Function.
            label: What messages call it.
            is_complex: Whether the problem is complex.
        """
        integrals = []
        for integral in with_fixed_rules(ufl.replace(form, self.views)):
            expander = _PolynomialExpander(self, label, is_complex)
            polynomial = expander.expand(strip_variables(integral.integrand()), False)
            if is_point_value(integral) and (_CONSTANT in polynomial or _BILINEAR in polynomial):
                raise ValueError(
                    f"{label} has a point value that is not a multiple of the solution or of its "
                    "derivatives. Make point_value(uh, points) an output, and subtract from its "
                    "values or square them afterwards."
                )
            for part in (_CONSTANT, _LINEAR, _BILINEAR):
                if part in polynomial:
                    integrals.append(integral.reconstruct(integrand=polynomial[part]))
        return ufl.Form(integrals)


class _PolynomialExpander:
    """Expands the lowered expressions of one output, and remembers the result for each node.

    A trial or test function beside uh stands for the solution too, as in ``ufl.action(a, uh)``.
    Conjugates are carried down to the leaves: where ``conjugated`` is true, a method expands the
    complex conjugate of its node.
    """

    def __init__(self, solution: SolutionFunction, label: str, is_complex: bool) -> None:
        self._solution = solution
        self._label = label
        self._is_complex = is_complex
        self.expand = functools.cache(self._expand_node)
        self._has_solution = functools.cache(self._search_for_solution)

    def _search_for_solution(self, node: uc.Expr) -> bool:
        if node is self._solution.function or isinstance(node, uc.Argument):
            return True
        return any(map(self._has_solution, node.ufl_operands))

    def _expand_node(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """Return the parts of ``node``. Call it through ``expand``, which remembers them."""
        if not self._has_solution(node):
            return _add({_CONSTANT: as_real(uc.Conj(node) if conjugated else node)})
        if node._ufl_is_terminal_ or isinstance(node, uc.Grad):
            return self._expand_solution(node, conjugated)
        if isinstance(node, (uc.Sum, uc.Product, uc.Division, uc.Power)):
            left, right = node.ufl_operands
            if isinstance(node, uc.Sum):
                return _add(self.expand(left, conjugated), self.expand(right, conjugated))
            if isinstance(node, uc.Product):
                return self._multiply(self.expand(left, conjugated), self.expand(right, conjugated))
            if isinstance(node, uc.Division) and not self._has_solution(right):
                numerator = self.expand(left, conjugated)
                return self._multiply(numerator, self.expand(1.0 / right, conjugated))
            if isinstance(node, uc.Power) and isinstance(right, uc.RealValue):
                return self._expand_power(left, float(right), conjugated)
        return self._expand_linear_operation(node, conjugated)

    def _expand_solution(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """Return the parts of the solution itself, or of a derivative of it."""
        test = self._with_argument(node, ufl.Argument(self._solution.V, 0))
        trial = self._with_argument(node, ufl.Argument(self._solution.V, 1))
        if not self._is_complex:
            return {_LINEAR: test, _TRIAL_FACTOR: trial, _TEST_FACTOR: test}
        if conjugated:
            return {_LINEAR: uc.Conj(test), _TEST_FACTOR: uc.Conj(test)}
        return {_LINEAR: test, _TRIAL_FACTOR: trial}

    def _with_argument(self, node: uc.Expr, argument: uc.Argument) -> uc.Expr:
        """Put ``argument`` in place of the terminal that ``node`` is, or is a derivative of."""
        if isinstance(node, uc.Grad):
            return uc.Grad(self._with_argument(node.ufl_operands[0], argument))
        if node.ufl_function_space() != argument.ufl_function_space():
            raise ValueError(
                f"{self._label} has a trial or test function of another space than the solution's. "
                "Use one space for all."
            )
        return argument

    def _expand_power(self, base: uc.Expr, exponent: float, conjugated: bool) -> _Polynomial:
        """Expand a whole power as a repeated product, and |z|^2 as z conj(z)."""
        if exponent == 2 and isinstance(base, uc.Abs):
            (z,) = base.ufl_operands
            return self._multiply(self.expand(z, False), self.expand(z, self._is_complex))
        if exponent < 1 or not exponent.is_integer():
            raise self._not_polynomial_error(base**exponent)
        factors = [self.expand(base, conjugated)] * int(exponent)
        return functools.reduce(self._multiply, factors)

    def _expand_linear_operation(self, node: uc.Expr, conjugated: bool) -> _Polynomial:
        """Expand a ``node`` that is linear in its operands over the real numbers, or refuse it."""
        operand, *others = node.ufl_operands
        if isinstance(node, uc.Conj):
            return self.expand(operand, not conjugated)
        if isinstance(node, uc.Real):
            return self.expand(uc.Product(ufl.as_ufl(0.5), operand + uc.Conj(operand)), False)
        if isinstance(node, uc.Imag):
            return self.expand(uc.Product(ufl.as_ufl(-0.5j), operand - uc.Conj(operand)), False)
        if isinstance(node, _LINEAR_OPERATORS):
            applied = {
                part: node._ufl_expr_reconstruct_(expression, *others)
                for part, expression in self.expand(operand, conjugated).items()
            }
            return _add(applied)
        if isinstance(node, uc.ListTensor):
            entries_by_part = self._expand_entries(node.ufl_operands, conjugated)
            return {
                part: node._ufl_expr_reconstruct_(*entries)
                for part, entries in entries_by_part.items()
            }
        if isinstance(node, uc.Conditional) and not self._has_solution(operand):
            branches_by_part = self._expand_entries(others, conjugated)
            return {
                part: node._ufl_expr_reconstruct_(operand, *branches)
                for part, branches in branches_by_part.items()
            }
        raise self._not_polynomial_error(node)

    def _expand_entries(
        self, entries: Sequence[uc.Expr], conjugated: bool
    ) -> dict[_PolynomialPart, list[uc.Expr]]:
        """For each part that some of the ``entries`` have, list that part of each, or zero."""
        polynomials = [self.expand(entry, conjugated) for entry in entries]
        zero = zero_like(entries[0])
        return {
            part: [polynomial.get(part, zero) for polynomial in polynomials]
            for part in _PolynomialPart
            if any(part in polynomial for polynomial in polynomials)
        }

    def _multiply(self, left: _Polynomial, right: _Polynomial) -> _Polynomial:
        """Multiply out, or refuse a product that is no sesquilinear form."""
        self._check_product(left, right)
        products: list[_Polynomial] = []
        if _CONSTANT in left:
            products += [{part: uc.Product(left[_CONSTANT], right[part])} for part in right]
        if _CONSTANT in right:
            products += [
                {part: uc.Product(left[part], right[_CONSTANT])}
                for part in left
                if part != _CONSTANT
            ]
        # In a real problem both orders are possible. They are the same product, so one is taken.
        if _TRIAL_FACTOR in left and _TEST_FACTOR in right:
            products.append({_BILINEAR: uc.Product(left[_TRIAL_FACTOR], right[_TEST_FACTOR])})
        elif _TEST_FACTOR in left and _TRIAL_FACTOR in right:
            products.append({_BILINEAR: uc.Product(left[_TEST_FACTOR], right[_TRIAL_FACTOR])})
        return _add(*products)

    def _check_product(self, left: _Polynomial, right: _Polynomial) -> None:
        """Refuse a degree above two, and a complex square without exactly one conjugate."""
        if _degree(left) + _degree(right) > 2:
            raise ValueError(
                f"{self._label} is of a higher degree than two in the solution. {_POLYNOMIALS_ONLY}"
            )
        repeats_a_factor = any(
            factor in left and factor in right for factor in (_TRIAL_FACTOR, _TEST_FACTOR)
        )
        if self._is_complex and repeats_a_factor:
            raise ValueError(
                f"{self._label} is quadratic in a complex solution, so exactly one factor has to "
                "be conjugated. Write inner(uh, uh) * dx for the square of its modulus."
            )

    def _not_polynomial_error(self, node: uc.Expr) -> ValueError:
        return ValueError(
            f"{self._label} is not a polynomial in the solution, because of `{node!s:.80}`. "
            f"{_POLYNOMIALS_ONLY}"
        )


def _degree(polynomial: _Polynomial) -> int:
    if _BILINEAR in polynomial:
        return 2
    return 1 if _LINEAR in polynomial else 0


def _add(*summands: _Polynomial) -> _Polynomial:
    """Return the sum of ``summands``, without the parts that are zero."""
    total: _Polynomial = {}
    for summand in summands:
        for part, expression in summand.items():
            if not isinstance(expression, uc.Zero):
                total[part] = uc.Sum(total[part], expression) if part in total else expression
    return total
