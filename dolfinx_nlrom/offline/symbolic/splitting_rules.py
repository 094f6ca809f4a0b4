"""The rules that bring a UFL expression into the shape ``sum of theta * field * rest``.

The expression is walked from its leaves up. Below, t and s depend on the parameters alone, and g
and h have no parameter.

=============================  ==================================================================
Node                           Result
=============================  ==================================================================
no parameter                   The node is a rest
a scalar of parameters         The node is a theta
sum, product, quotient         Added, or multiplied out. A quotient is a product with a power -1
index operation, tensor        Applied to each rest
conditional                    Both branches are split. The condition goes where it belongs
``(t g) ** r``, ``abs(t g)``   ``t ** r * g ** r`` if t has one sign or r is whole; ``|t| |g|``
``(t g + s h) ** n``           Multiplied out, for a small whole n
``exp(t + g)``                 ``exp(t) exp(g)``, if neither factor can overflow
``f(conditional(g, t, s))``    ``conditional(g, f(t), f(s))``, which is split in turn
any other function             The node is a field, and will be interpolated
=============================  ==================================================================

Some choices are made from the values of a theta at samples of the parameter box.
"""

from collections.abc import Callable

import numpy as np
import ufl
from ufl import classes as uc
from ufl.corealg.traversal import unique_pre_traversal

from ...parameters.expressions import ONE, ZERO, Expression, Program, number, times, total
from ...parameters.sampling import draw
from . import substitution
from .complex_thetas import ComplexTheta
from .inspection import has_parameters, inputs_in, varies_in_space
from .integers import as_real
from .separated_sums import (
    IMAGINARY_UNIT,
    PARAMETER_FREE,
    UNIT,
    ParametricFactor,
    SeparatedSum,
    accumulate,
    add,
    complex_term,
    multiply,
    single_term,
)
from .substitution import zero_like
from .translation import Translator

# These commute with a real theta, and so act on the rest alone.
_LINEAR_OPERATORS = (uc.Indexed, uc.IndexSum, uc.ComponentTensor, uc.Conj, uc.Real, uc.Imag)
# The sign and the range of a theta are judged at this many parameter values.
_SAMPLE_COUNT = 256
# In a sum, a theta whose mean is this many times its range is centred, or products of it would
# cancel.
_FAR_FROM_ZERO = 100.0
# exp(theta + g) is not factored if theta moves further than this: the factors might overflow.
_LARGEST_EXPONENT = 40.0


class Splitter:
    """Splits the expressions of one term, and remembers the result for each of their nodes.

    Args:
        translator: Knows the parameters.
        label: What messages call the term.
    """

    def __init__(self, translator: Translator, label: str) -> None:
        self.translator = translator
        self._label = label
        self._results: dict[uc.Expr, SeparatedSum] = {}
        self._samples = draw(translator.box, _SAMPLE_COUNT, np.random.default_rng(0))

    def split(self, node: uc.Expr) -> SeparatedSum:
        """Return the lowered expression ``node`` as a sum, which the caller must not change."""
        if node not in self._results:
            rule = self._rule_for(node)
            self._results[node] = rule(node)
        return self._results[node]

    def _rule_for(self, node: uc.Expr) -> Callable[[uc.Expr], SeparatedSum]:
        """Choose the method that splits ``node``."""
        if not has_parameters(node):
            return self._as_rest
        if not (varies_in_space(node) or node.ufl_shape or node.ufl_free_indices):
            return self._as_theta
        if isinstance(node, uc.Sum):
            return self._split_sum
        if isinstance(node, uc.Product):
            return self._split_product
        if isinstance(node, uc.Division):
            return self._split_quotient
        if isinstance(node, _LINEAR_OPERATORS):
            return self._split_linear_operator
        if isinstance(node, uc.ListTensor):
            return self._split_tensor
        if isinstance(node, uc.Conditional):
            return self._split_conditional
        return self._split_nonlinear

    def _as_rest(self, node: uc.Expr) -> SeparatedSum:
        return add({PARAMETER_FREE: as_real(node)})

    def _as_theta(self, node: uc.Expr) -> SeparatedSum:
        return complex_term(self.translator.translate_complex(node, self._label))

    def _as_field(self, node: uc.Expr) -> SeparatedSum:
        """Make a field of a scalar that cannot be split, or two real fields if it is complex."""
        if not self._is_complex_valued(node):
            return single_term(ONE, field=node)
        real_part = single_term(ONE, field=uc.Real(node))
        imaginary_part = single_term(ONE, IMAGINARY_UNIT, uc.Imag(node))
        return real_part | imaginary_part

    def _is_complex_valued(self, node: uc.Expr) -> bool:
        """Whether the translation of the scalar ``node`` has an imaginary part."""
        if not self.translator.is_complex:
            return False
        some_real_number = ("parameter", len(self.translator.parameters))
        value = self.translator.translate_complex(node, self._label, lambda _: some_real_number)
        return value.imag != ZERO

    def _split_sum(self, node: uc.Expr) -> SeparatedSum:
        left, right = node.ufl_operands
        terms = add(self.split(left), self.split(right))
        return self._centre_thetas(terms, _FAR_FROM_ZERO) if _is_coefficient(node) else terms

    def _split_product(self, node: uc.Expr) -> SeparatedSum:
        left, right = node.ufl_operands
        return multiply(self.split(left), self.split(right))

    def _split_quotient(self, node: uc.Expr) -> SeparatedSum:
        numerator, denominator = node.ufl_operands
        return multiply(self.split(as_real(denominator) ** -1), self.split(numerator))

    def _split_linear_operator(self, node: uc.Expr) -> SeparatedSum:
        operand, *indices = node.ufl_operands
        terms: SeparatedSum = {}
        for key, rest in self.split(operand).items():
            accumulate(terms, key, node._ufl_expr_reconstruct_(rest, *indices))
        return terms

    def _split_tensor(self, node: uc.Expr) -> SeparatedSum:
        """Make a tensor for each key, with zeros for the entries that lack it."""
        entries = [self.split(entry) for entry in node.ufl_operands]
        zero = zero_like(node.ufl_operands[0])
        keys = dict.fromkeys(key for entry in entries for key in entry)
        return {key: uc.ListTensor(*(entry.get(key, zero) for entry in entries)) for key in keys}

    def _split_conditional(self, node: uc.Expr) -> SeparatedSum:
        """Split the branches, unless ``node`` is a coefficient with a moving interface.

        Such a coefficient is one field. An input has to stay in a theta, though.
        """
        condition, if_true, if_false = node.ufl_operands
        has_moving_interface = has_parameters(condition) and varies_in_space(condition)
        if has_moving_interface and _is_coefficient(node) and not inputs_in(if_true, if_false):
            return self._as_field(node)
        return self._split_branches(condition, if_true, if_false)

    def _split_branches(
        self, condition: uc.Condition, if_true: uc.Expr, if_false: uc.Expr
    ) -> SeparatedSum:
        """Split ``conditional(condition, if_true, if_false)`` as the sum of its two branches.

        A condition on x goes into the rests, one on the parameters into the thetas, and one on
        both into the fields. A branch may be undefined where it is not taken. So it is selected by
        the condition, and not multiplied by zero, and an existing field is always selected too.
        """
        terms: SeparatedSum = {}
        for branch, holds in ((if_true, True), (if_false, False)):
            for (theta, field), rest in self.split(branch).items():
                if not has_parameters(condition):
                    rest = _only_if(condition, holds, rest)
                elif not varies_in_space(condition):
                    indicator = _only_if(condition, holds, UNIT)
                    is_taken = self.translator.translate_real(indicator, self._label)
                    theta = ("select", is_taken, theta, ZERO)
                elif field is None:
                    field = UNIT
                if field is not None:
                    field = _only_if(condition, holds, field)
                accumulate(terms, ParametricFactor(theta, field), rest)
        return terms

    def _split_nonlinear(self, node: uc.Expr) -> SeparatedSum:
        """Split a function of parameters and x where that is exact, and else make it a field."""
        if not _is_coefficient(node):
            raise ValueError(
                f"{self._label} has a parameter inside {type(node).__name__} of a tensor or of the "
                "trial or test function. Write it by components, or as pairs (theta, form)."
            )
        terms = self._split_by_identity(node)
        if terms is not None:
            return terms
        condition = _first_condition_on_x(node)
        if condition is None:
            return self._as_field(node)
        try:
            if_true = substitution.take_branch(node, condition, True)
            if_false = substitution.take_branch(node, condition, False)
        except (ArithmeticError, ValueError):
            # The combination of branches cannot occur, and is undefined.
            return self._as_field(node)
        return self._split_branches(condition, if_true, if_false)

    def _split_by_identity(self, node: uc.Expr) -> SeparatedSum | None:
        """Split a power, a modulus or an exponential. Returns None if no identity applies."""
        exponent = _fixed_exponent(node)
        if exponent is None and not isinstance(node, (uc.Abs, uc.Exp)):
            return None
        operand = self.split(node.ufl_operands[0])
        if not operand or any(key.field is not None for key in operand):
            return None
        if isinstance(node, uc.Exp):
            return self._split_exponential(operand)
        if exponent is None:
            return _split_modulus(operand)
        if len(operand) == 1:
            return self._split_power_of_product(operand, exponent)
        return self._split_power_of_sum(operand, exponent)

    def _split_exponential(self, exponent: SeparatedSum) -> SeparatedSum | None:
        """Apply exp(g + sum of t_j c_j) = exp(g) times the product of the exp(t_j c_j).

        Each c_j has to be a constant. The imaginary parts of the c_j give a factor cos + i sin.
        """
        if any(key.theta != ONE and varies_in_space(rest) for key, rest in exponent.items()):
            return None
        exponent = self._centre_thetas(exponent, 0.0)
        real_parts, imaginary_parts = [], []
        for (theta, _), rest in exponent.items():
            if theta == ONE:
                continue
            constant = self.translator.translate_complex(rest, self._label)
            if constant.real != ZERO:
                real_parts.append(times(theta, constant.real))
            if constant.imag != ZERO:
                imaginary_parts.append(times(theta, constant.imag))

        largest_exponent = abs(Program.of(real_parts)(self._samples)).sum(axis=1).max()
        if not largest_exponent <= _LARGEST_EXPONENT:  # NaN fails too.
            return None
        theta = times(*(("exp", part) for part in real_parts))
        rest = ufl.exp(exponent.get(PARAMETER_FREE, 0.0)) * UNIT
        terms = single_term(theta, rest)
        angle = total(imaginary_parts)
        if angle == ZERO:
            return terms
        rotation = ComplexTheta(("cos", angle), ("sin", angle))
        return multiply(complex_term(rotation), terms)

    def _split_power_of_product(self, base: SeparatedSum, exponent: float) -> SeparatedSum | None:
        """Apply (t g)^r = t^r g^r. Unless r is whole, t or -t must be nowhere negative."""
        ((key, rest),) = base.items()
        if exponent.is_integer():
            theta = ("pow", key.theta, number(exponent))
            return single_term(theta, ufl.as_ufl(rest ** int(exponent)))
        for sign in (1, -1):
            signed_theta = times(number(sign), key.theta)
            if (self._sample(signed_theta) >= 0).all():
                theta = ("pow", signed_theta, number(exponent))
                return single_term(theta, ufl.as_ufl((sign * rest) ** exponent))
        return None

    def _split_power_of_sum(self, base: SeparatedSum, exponent: float) -> SeparatedSum | None:
        """Multiply out a small whole power, unless that gives too many products."""
        tuning = self.translator.tuning
        if not (exponent.is_integer() and 2 <= exponent <= tuning.max_expanded_power):
            return None
        if len(base) ** exponent > tuning.max_products:
            return None
        power = base
        for _ in range(int(exponent) - 1):
            power = multiply(power, base)
        return power

    def _centre_thetas(self, terms: SeparatedSum, ratio: float) -> SeparatedSum:
        """Rewrite g + t h as (g + m h) + (t - m) h, where m is the middle of the range of t.

        This is done for each theta t for which |m| exceeds ``ratio`` times the length of its range,
        and only in a sum that has a part g without parameters.
        """
        if PARAMETER_FREE not in terms:
            return terms
        centred: SeparatedSum = {}
        for (theta, field), rest in terms.items():
            if theta != ONE and field is None:
                values = self._sample(theta)
                middle = values.min() / 2 + values.max() / 2
                if np.isfinite(middle) and abs(middle) > ratio * np.ptp(values):
                    accumulate(centred, PARAMETER_FREE, float(middle) * rest)
                    theta = ("add", theta, number(-middle))
            accumulate(centred, ParametricFactor(theta, field), rest)
        return centred

    def _sample(self, theta: Expression) -> np.ndarray:
        return Program.of([theta])(self._samples)


def _split_modulus(operand: SeparatedSum) -> SeparatedSum | None:
    """Apply |t g| = |t| |g|. Returns None for a sum of several products."""
    if len(operand) > 1:
        return None
    ((key, rest),) = operand.items()
    theta = ONE if key.theta == ONE else ("abs", key.theta)
    return single_term(theta, abs(rest))


def _is_coefficient(node: uc.Expr) -> bool:
    """Whether ``node`` is a scalar without free indices, and without the trial or test function."""
    return not (node.ufl_shape or node.ufl_free_indices or ufl.algorithms.extract_arguments(node))


def _only_if(condition: uc.Condition, holds: bool, value: uc.Expr) -> uc.Expr:
    """Return ``value`` where ``condition`` has the truth value ``holds``, and zero elsewhere."""
    if holds:
        return ufl.conditional(condition, value, zero_like(value))
    return ufl.conditional(condition, zero_like(value), value)


def _fixed_exponent(node: uc.Expr) -> float | None:
    """Return r if ``node`` is a power with the real number r as its exponent, and else None."""
    if isinstance(node, uc.Sqrt):
        return 0.5
    if isinstance(node, uc.Power) and isinstance(node.ufl_operands[1], (uc.RealValue, uc.Zero)):
        return float(node.ufl_operands[1])
    return None


def _first_condition_on_x(node: uc.Expr) -> uc.Condition | None:
    """Return the first condition without a parameter of a conditional in ``node``, or None."""
    for part in unique_pre_traversal(node):
        if isinstance(part, uc.Conditional) and not has_parameters(part.ufl_operands[0]):
            return part.ufl_operands[0]
    return None
