"""Splits a form with parameters inside it into affine terms.

An integrand becomes a sum of products ``theta(mu) * field(x, mu) * rest``, where ``rest`` has no
parameter. A ``field`` is there only where parameters and x cannot be separated.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import strip_variables
from ufl.corealg.traversal import unique_pre_traversal

from ...parameters.expressions import (
    ONE,
    ZERO,
    Expression,
    Program,
    number,
    split_off_factor,
    times,
    total,
)
from ...parameters.sampling import draw
from . import cases, complex_thetas
from .conjugates import lowered
from .dependence import relations_among_thetas
from .gradient_block import has_values, vanishes
from .integers import as_real
from .materials import by_material
from .quadrature import with_fixed_rules
from .translation import Translator, has_parameters, inputs_in, varies_in_space
from .user_values import zero_like

Key: TypeAlias = tuple[Expression, uc.Expr | None]  # The theta, and the field.
Parts: TypeAlias = dict[Key, uc.Expr]
_PLAIN: Key = (ONE, None)
_UNIT = ufl.as_ufl(1.0)
_IMAGINARY_UNIT = ufl.as_ufl(1j)
_ON_ONE_SIDE = (uc.Grad, uc.ReferenceGrad, uc.ReferenceValue, uc.CellAvg, uc.FacetAvg)
_LINEAR = (uc.Indexed, uc.IndexSum, uc.ComponentTensor, uc.Conj, uc.Real, uc.Imag)
# Multiplying out more products than this costs more than interpolating the factor.
_MOST_PRODUCTS = 64
# Up to this many parts of one integrand are compiled as they come.
_FEW_PARTS = 4
# In a sum, a theta that is this many times its range is centred, or products of it would cancel.
_FAR_FROM_ZERO = 100.0
# exp(theta + g) is not factored if theta moves further than this: the factors might overflow.
_LARGEST_EXPONENT = 40.0


def split_form(
    form: ufl.Form, translator: Translator, label: str, values: cases.Values
) -> dict[Key, ufl.Form]:
    """The parameter-free forms of ``form``, by their theta and field."""
    if not any(has_parameters(integral.integrand()) for integral in form.integrals()):
        return {_PLAIN: form}
    splitter = _Splitter(translator, label)
    integrals: dict[Key, list[ufl.Integral]] = {}
    for integral in with_fixed_rules(form):
        integrand = strip_variables(integral.integrand())
        is_interior = integral.integral_type() == "interior_facet"
        if is_interior:
            integrand = _sides_on_leaves(integrand, None, {})
        parts: Parts = {}
        for material in by_material(integral, integrand):
            for where, case in cases.cases(integral, material.integrand, values):
                of_case = _only_where(where, _fewer(splitter(case), translator))
                parts = _sum(parts, _only_where(material.where, of_case, not is_interior))
        for key, rest in parts.items():
            integrals.setdefault(key, []).append(integral.reconstruct(integrand=rest))
    return {key: ufl.Form(parts) for key, parts in integrals.items()}


def split_expression(expression: uc.Expr, translator: Translator, label: str) -> Parts:
    """The parameter-free parts of an ``expression`` of any shape on the cells. Collective."""
    if not has_parameters(expression):
        return {_PLAIN: expression}
    splitter = _Splitter(translator, label)
    materials = by_material(None, strip_variables(lowered(expression)))
    return _sum(*(_only_where(where, splitter(case), True) for where, case in materials))


def _only_where(where: uc.Condition | None, parts: Parts, in_fields: bool = False) -> Parts:
    """``parts`` where the condition holds, and zero elsewhere.

    With ``in_fields`` their fields vanish there too, so that these are interpolated only where
    they count.
    """
    if where is None:
        return parts

    def select(value: uc.Expr) -> uc.Expr:
        return ufl.conditional(where, value, zero_like(value))

    return {
        (theta, select(field) if in_fields and field is not None else field): select(rest)
        for (theta, field), rest in parts.items()
    }


def _fewer(parts: Parts, translator: Translator) -> Parts:
    """Join the parts that a pull-back leaves with dependent thetas, before each is compiled.

    Parts without derivatives keep their thetas, whose signs the coercivity bound relies on.
    """
    parts = {key: rest for key, rest in parts.items() if not vanishes(rest)}
    keys = [key for key, rest in parts.items() if key[1] is None and not has_values(rest)]
    if len(keys) <= _FEW_PARTS:
        return parts
    kept, weights = relations_among_thetas([theta for theta, _ in keys], translator.box)
    joined = {key: rest for key, rest in parts.items() if key not in keys}
    for k, row in zip(kept, weights):
        for key, weight in zip(keys, row.tolist()):
            _add(joined, keys[k], weight * parts[key])
    return joined


def _sides_on_leaves(
    node: uc.Expr, side: str | None, memo: dict[tuple[uc.Expr, str | None], uc.Expr]
) -> uc.Expr:
    """``node`` with its restrictions moved inside all conditionals and all that has a parameter.

    Each side of a facet then has conditions of its own.
    """
    if (node, side) not in memo:
        if isinstance(node, uc.Restricted):
            found = _sides_on_leaves(node.ufl_operands[0], node.side(), memo)
        elif not varies_in_space(node) and side:
            found = _sides_on_leaves(node, None, memo)
        elif node._ufl_is_terminal_ or isinstance(node, _ON_ONE_SIDE):
            found = node(side) if side else node
        else:
            operands = (_sides_on_leaves(operand, side, memo) for operand in node.ufl_operands)
            found = node._ufl_expr_reconstruct_(*operands)
        memo[node, side] = found
    return memo[node, side]


def _is_plain(node: uc.Expr) -> bool:
    """Whether ``node`` is a scalar without the trial or test function."""
    return not (node.ufl_shape or node.ufl_free_indices or ufl.algorithms.extract_arguments(node))


def _add(parts: Parts, key: Key, rest: uc.Expr) -> None:
    if not isinstance(rest, uc.Zero):
        parts[key] = uc.Sum(parts[key], rest) if key in parts else rest


def _term(theta: Expression, rest: uc.Expr = _UNIT, field: uc.Expr | None = None) -> Parts:
    scale, theta = split_off_factor(theta)
    return {(theta, field): rest if scale == 1 else scale * rest} if scale else {}


def _complex_term(theta: complex_thetas.Parts) -> Parts:
    return _sum(_term(theta.real), _term(theta.imag, _IMAGINARY_UNIT))


def _sum(*summands: Parts) -> Parts:
    parts: Parts = {}
    for summand in summands:
        for key, rest in summand.items():
            _add(parts, key, rest)
    return parts


def _product(left: Parts, right: Parts) -> Parts:
    """Multiply out. The parts of ``left`` are scalars, perhaps with free indices."""
    return _sum(
        *(
            _term(
                times(a, b),
                x * y if y.ufl_shape else uc.Product(x, y),
                f if g is None else g if f is None else f * g,
            )
            for (a, f), x in left.items()
            for (b, g), y in right.items()
        )
    )


def _mapped(parts: Parts, function: Callable[[uc.Expr], uc.Expr]) -> Parts:
    return _sum({key: function(rest) for key, rest in parts.items()})


class _Splitter:
    """Splits the expressions of the term called ``label``."""

    def __init__(self, translator: Translator, label: str) -> None:
        self.translator, self.label = translator, label
        self.memo: dict[uc.Expr, Parts] = {}
        self.samples = draw(translator.box, 256, np.random.default_rng(0))

    def __call__(self, node: uc.Expr) -> Parts:
        if node not in self.memo:
            self.memo[node] = self.split(node)
        return self.memo[node]

    def split(self, node: uc.Expr) -> Parts:
        if not has_parameters(node):
            return _sum({_PLAIN: as_real(node)})
        if not (varies_in_space(node) or node.ufl_shape or node.ufl_free_indices):
            return _complex_term(self.translator.parts(node, self.label))
        operands = node.ufl_operands
        if isinstance(node, uc.Sum):
            parts = _sum(*map(self, operands))
            return self.centred(parts, _FAR_FROM_ZERO) if _is_plain(node) else parts
        if isinstance(node, uc.Product):
            return _product(*map(self, operands))
        if isinstance(node, uc.Division):
            return _product(self(as_real(operands[1]) ** -1), self(operands[0]))
        if isinstance(node, _LINEAR):
            return _mapped(
                self(operands[0]), lambda x: node._ufl_expr_reconstruct_(x, *operands[1:])
            )
        if isinstance(node, uc.ListTensor):
            entries, zero = list(map(self, operands)), zero_like(operands[0])
            keys = dict.fromkeys(key for entry in entries for key in entry)
            return {
                key: uc.ListTensor(*(entry.get(key, zero) for entry in entries)) for key in keys
            }
        if isinstance(node, uc.Conditional):
            moves = has_parameters(operands[0]) and varies_in_space(operands[0])
            if moves and _is_plain(node) and not inputs_in(*operands[1:]):
                return self.field(node)
            return self.conditional(*operands)
        return self.nonlinear(node)

    def conditional(self, condition: uc.Expr, yes: uc.Expr, no: uc.Expr) -> Parts:
        """Split both branches. Each may be undefined where it is not taken, so it is selected
        there, and not multiplied by zero."""
        branches = []
        for branch, taken in ((yes, True), (no, False)):

            def select(value: uc.Expr, taken: bool = taken) -> uc.Expr:
                pair = (value, zero_like(value))
                return ufl.conditional(condition, *(pair if taken else pair[::-1]))

            for (theta, field), rest in self(branch).items():
                if not has_parameters(condition):
                    rest = select(rest)
                elif varies_in_space(condition):
                    field = _UNIT if field is None else field
                else:
                    theta = (
                        "select",
                        self.translator.translate_real(select(_UNIT), self.label),
                        theta,
                        ZERO,
                    )
                branches.append({(theta, None if field is None else select(field)): rest})
        return _sum(*branches)

    def nonlinear(self, node: uc.Expr) -> Parts:
        """Split a function of parameters and x where an identity allows, else make it a field."""
        if not _is_plain(node):
            raise ValueError(
                f"{self.label} has a parameter inside {type(node).__name__} of a tensor or of the "
                "trial or test function. Write it by components, or as pairs (theta, form)."
            )
        operand, *others = node.ufl_operands
        exponent = 0.5 if isinstance(node, uc.Sqrt) else None
        if isinstance(node, uc.Power) and isinstance(others[0], (uc.RealValue, uc.Zero)):
            exponent = float(others[0])
        parts = self(operand) if exponent is not None or isinstance(node, (uc.Abs, uc.Exp)) else {}
        if parts and all(field is None for _, field in parts):
            factored = self.by_identity(node, parts, exponent)
            if factored is not None:
                return factored
        for inner in unique_pre_traversal(node):
            condition = inner.ufl_operands[0] if isinstance(inner, uc.Conditional) else None
            if condition is not None and not has_parameters(condition):
                try:
                    yes, no = (cases.assuming(node, condition, branch, {}) for branch in (1, 2))
                except (ArithmeticError, ValueError):
                    break  # The combination of branches cannot occur, and is undefined.
                return self.conditional(condition, yes, no)
        return self.field(node)

    def field(self, node: uc.Expr) -> Parts:
        """The parts of a ``node`` that cannot be split. Every field is real."""
        first = ("parameter", len(self.translator.parameters))
        if not self.translator.is_complex or (
            self.translator.parts(node, self.label, lambda _: first).imag == ZERO
        ):
            return _term(ONE, field=node)
        return _term(ONE, field=uc.Real(node)) | _term(ONE, _IMAGINARY_UNIT, uc.Imag(node))

    def by_identity(self, node: uc.Expr, parts: Parts, exponent: float | None) -> Parts | None:
        if isinstance(node, uc.Exp):
            if any(theta != ONE and varies_in_space(rest) for (theta, _), rest in parts.items()):
                return None
            parts = self.centred(parts, 0.0)
            varying = [
                (t, self.translator.parts(c, self.label)) for (t, _), c in parts.items() if t != ONE
            ]
            powers = [times(t, c.real) for t, c in varying if c.real != ZERO]
            if not abs(Program.of(powers)(self.samples)).sum(axis=1).max() <= _LARGEST_EXPONENT:
                return None
            found = _term(
                times(*(("exp", p) for p in powers)), ufl.exp(parts.get(_PLAIN, 0.0)) * _UNIT
            )
            if (angle := total([times(t, c.imag) for t, c in varying if c.imag != ZERO])) == ZERO:
                return found
            return _product(
                _complex_term(complex_thetas.Parts(("cos", angle), ("sin", angle))), found
            )
        if len(parts) == 1:
            ((theta, _), rest), *_ = parts.items()
            if exponent is None:
                return _term(theta if theta == ONE else ("abs", theta), abs(rest))
            if exponent.is_integer():
                return _term(("pow", theta, number(exponent)), _power(rest, int(exponent)))
            for sign in (1, -1):
                base = times(number(sign), theta)
                if (Program.of([base])(self.samples) >= 0).all():
                    return _term(("pow", base, number(exponent)), _power(sign * rest, exponent))
        if exponent and exponent in range(2, 9) and len(parts) ** exponent <= _MOST_PRODUCTS:
            found = parts
            for _ in range(int(exponent) - 1):
                found = _product(found, parts)
            return found
        return None

    def centred(self, parts: Parts, ratio: float) -> Parts:
        """Move the mean of each theta that exceeds ``ratio`` times its range to the plain part."""
        if _PLAIN not in parts:
            return parts
        moved = []
        for (theta, field), rest in parts.items():
            values = Program.of([theta])(self.samples)
            mean = values.min() / 2 + values.max() / 2
            if (
                theta != ONE
                and field is None
                and np.isfinite(mean)
                and abs(mean) > ratio * np.ptp(values)
            ):
                moved.append({_PLAIN: float(mean) * rest})
                theta = ("add", theta, number(-mean))
            moved.append({(theta, field): rest})
        return _sum(*moved)


def _power(base: uc.Expr, exponent: float) -> uc.Expr:
    return ufl.as_ufl(base**exponent)
