"""The walk that turns one scalar UFL expression into a pair of plain expressions.

Tensor algebra, derivatives and indices are written out first, so that each node is a number, a
Constant, a parameter, or an operation on scalars. Most operations have a counterpart among the
`OPERATIONS` of a saved model. The others are expressed by those: ``a > b`` is ``b < a``, for
example. A condition is the number one where it holds, and zero elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms import expand_indices, strip_variables

from ...kernels.operations import OPERATIONS
from ...parameters.expressions import ONE, ZERO, Expression
from . import complex_thetas
from .complex_thetas import ComplexTheta
from .conjugates import lowered
from .inspection import has_parameters, is_plainly_real, varies_in_space
from .parameter import Parameter
from .substitution import strip_restrictions

# Gives the expression that stands in for a real scalar which depends on x alone.
LeafTranslation: TypeAlias = Callable[[uc.Expr], Expression]
# Takes a node, the name of its operation, its translated operands and the label of the term. Gives
# the node's value if it is a root that needs a choice of branch, and else None.
RootTranslation: TypeAlias = Callable[[uc.Expr, str, list[ComplexTheta], str], ComplexTheta | None]

# The names among the `OPERATIONS` of those that UFL calls otherwise.
OPERATION_NAMES = {
    "sum": "add",
    "product": "mul",
    "division": "div",
    "power": "pow",
    "min_value": "min",
    "max_value": "max",
    "conditional": "select",
    "and_condition": "min",
    "or_condition": "max",
}
_ON_COMPLEX_NUMBERS = ("conj", "real", "imag")
# UFL's operations that a saved model lacks, and that are expressed by others.
_DERIVED_OPERATIONS = ("gt", "ge", "ne", "not_condition", *_ON_COMPLEX_NUMBERS)
_MIRRORED_COMPARISONS = {"gt": "lt", "ge": "le"}
# These look at the real parts of their operands only.
_COMPARISONS = ("lt", "le", "min", "max")


@dataclass(eq=False)
class ScalarTranslation:
    """Translates a scalar of one term, and remembers the result for each of its nodes.

    Attributes:
        label: What messages call the term.
        is_complex: Whether the problem is complex.
        translate_parameter: Gives the expression for a parameter that occurs in a labelled term.
        translate_root: Chooses the branch of a root.
        translate_leaf: Stands in for the largest parts that depend on x alone. It is None if there
            may be no such parts.
    """

    label: str
    is_complex: bool
    translate_parameter: Callable[[Parameter, str], Expression]
    translate_root: RootTranslation
    translate_leaf: LeafTranslation | None
    _results: dict[uc.Expr, ComplexTheta] = field(default_factory=dict, init=False)

    def translate(self, scalar: uc.Expr) -> ComplexTheta:
        """Return the real and the imaginary part of ``scalar``."""
        # expand_indices would take all components of a Variable for the first that it meets.
        return self._visit(expand_indices(strip_variables(lowered(scalar))))

    def _visit(self, node: uc.Expr) -> ComplexTheta:
        if node not in self._results:
            self._results[node] = self._convert(node)
        return self._results[node]

    def _convert(self, node: uc.Expr) -> ComplexTheta:
        """Translate ``node`` and, through `_visit`, its operands."""
        if isinstance(node, Parameter):
            return ComplexTheta(self.translate_parameter(node, self.label))
        if isinstance(node, uc.Restricted):
            return self._visit(node.ufl_operands[0])
        if self.translate_leaf and varies_in_space(node) and not has_parameters(node):
            return self._convert_leaf(strip_restrictions(node), self.translate_leaf)
        constant = _constant_value(node)
        if constant is not None:
            return ComplexTheta.constant(constant)

        name = OPERATION_NAMES.get(node._ufl_handler_name_, node._ufl_handler_name_)
        if name in OPERATIONS or name in _DERIVED_OPERATIONS:
            operands = [self._visit(operand) for operand in node.ufl_operands]
            value = self.translate_root(node, name, operands, self.label)
            if value is None:
                value = _apply_operation(name, operands)
            if value is not None:
                return value
        raise ValueError(
            f"{self.label} applies {type(node).__name__} to a parameter, which a saved model "
            "cannot evaluate. Use arithmetic, elementary functions and conditionals."
        )

    def _convert_leaf(self, node: uc.Expr, translate_leaf: LeafTranslation) -> ComplexTheta:
        """Translate a ``node`` that depends on x alone, by way of one or two real scalars."""
        if isinstance(node, uc.Condition):
            return ComplexTheta(translate_leaf(ufl.conditional(node, 1.0, 0.0)))
        if self.is_complex and not is_plainly_real(node):
            return ComplexTheta(translate_leaf(uc.Real(node)), translate_leaf(uc.Imag(node)))
        return ComplexTheta(translate_leaf(node))


def _constant_value(node: uc.Expr) -> complex | None:
    """Return the value of a number, a Constant or an entry of one, and None for any other node."""
    if isinstance(node, uc.Zero):
        return 0
    if isinstance(node, uc.ScalarValue):
        return node.value()
    if isinstance(node, fem.Constant):
        return node.value.item()
    if isinstance(node, uc.Indexed) and isinstance(node.ufl_operands[0], fem.Constant):
        tensor, index = node.ufl_operands
        return tensor.value[tuple(map(int, index))]
    return None


def _apply_operation(name: str, operands: list[ComplexTheta]) -> ComplexTheta | None:
    """Apply the operation ``name``. Returns None if it has no meaning for complex ``operands``."""
    real_parts = [operand.real for operand in operands]
    if name in _MIRRORED_COMPARISONS:
        return ComplexTheta((_MIRRORED_COMPARISONS[name], *reversed(real_parts)))
    has_complex_operand = any(operand.imag != ZERO for operand in operands)
    if name in _ON_COMPLEX_NUMBERS or (has_complex_operand and name not in _COMPARISONS):
        return complex_thetas.apply_operation(name, *operands)
    if name == "ne":
        return ComplexTheta(_negation(("eq", *real_parts)))
    if name == "not_condition":
        return ComplexTheta(_negation(real_parts[0]))
    return ComplexTheta((name, *real_parts))


def _negation(condition: Expression) -> Expression:
    return ("select", condition, ZERO, ONE)
