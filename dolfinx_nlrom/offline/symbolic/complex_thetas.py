"""Complex functions of the parameters, as pairs of real expressions.

A saved model computes in real numbers only. So each operation on z = x + i y is written out here in
x and y, on its principal branch. Parts that are plainly zero are dropped on the way, so that a real
function of real operands is still known to be real.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...parameters.expressions import ONE, ZERO, Expression, number

# A whole power up to this one is a repeated product. A higher one goes through the polar form.
_MAX_FACTORS = 8
# z counts as on the negative axis if |y| is below this share of -x, which is rounding.
_CUT_WIDTH = 1e-13


class ComplexTheta(NamedTuple):
    """A complex function of the parameters. A part that is plainly zero is `ZERO`."""

    real: Expression
    imag: Expression = ZERO

    @classmethod
    def constant(cls, value: complex) -> "ComplexTheta":
        """Return the function that is ``value`` for all parameters."""
        return cls(number(value.real), number(value.imag))


def apply_operation(name: str, *operands: ComplexTheta) -> ComplexTheta | None:
    """Apply the operation called ``name``. Returns None if it has no complex form."""
    operation = _COMPLEX_OPERATIONS.get(name)
    return None if operation is None else operation(*operands)


def has_branch_cut(name: str, operands: Sequence[ComplexTheta]) -> bool:
    """Whether the operation ``name`` jumps where its first operand crosses the negative axis."""
    if name == "pow":
        return _whole_number(operands[1]) is None
    return name in ("sqrt", "ln")


def is_on_cut(z: ComplexTheta) -> Expression:
    """Return the condition that ``z`` is on the negative axis, up to rounding."""
    return ("lt", ("abs", z.imag), _times(number(-_CUT_WIDTH), z.real))


def undefined_on_cut(root: ComplexTheta, z: ComplexTheta) -> ComplexTheta:
    """Return a function that equals ``root``, but is NaN where ``z`` is on the negative axis."""
    not_a_number = ("sqrt", number(-1))

    def guarded(part: Expression) -> Expression:
        return ZERO if part == ZERO else ("select", is_on_cut(z), not_a_number, part)

    return ComplexTheta(guarded(root.real), guarded(root.imag))


# Real arithmetic, which drops zeros and ones.


def _plus(a: Expression, b: Expression) -> Expression:
    if a == ZERO:
        return b
    if b == ZERO:
        return a
    return ("add", a, b)


def _times(a: Expression, b: Expression) -> Expression:
    if ZERO in (a, b):
        return ZERO
    if a == ONE:
        return b
    if b == ONE:
        return a
    return ("mul", a, b)


def _over(a: Expression, b: Expression) -> Expression:
    return ZERO if a == ZERO else ("div", a, b)


def _minus(a: Expression) -> Expression:
    return _times(number(-1), a)


def _whole_number(z: ComplexTheta) -> int | None:
    """Return the value of ``z`` if it is a constant whole number, and else None."""
    if z.imag == ZERO and z.real[0] == "number" and z.real[1].is_integer():
        return int(z.real[1])
    return None


# The polar form.


def _squared_modulus(z: ComplexTheta) -> Expression:
    return _plus(_times(z.real, z.real), _times(z.imag, z.imag))


def _angle(z: ComplexTheta) -> Expression:
    """Return arg z. It is pi on the negative axis, since adding zero takes the sign off a zero."""
    return ("atan2", ("add", z.imag, ZERO), z.real)


# The operations.


def _add(z: ComplexTheta, w: ComplexTheta) -> ComplexTheta:
    return ComplexTheta(_plus(z.real, w.real), _plus(z.imag, w.imag))


def _multiply(z: ComplexTheta, w: ComplexTheta) -> ComplexTheta:
    real = _plus(_times(z.real, w.real), _minus(_times(z.imag, w.imag)))
    imag = _plus(_times(z.real, w.imag), _times(z.imag, w.real))
    return ComplexTheta(real, imag)


def _conjugate(z: ComplexTheta) -> ComplexTheta:
    return ComplexTheta(z.real, _minus(z.imag))


def _divide(z: ComplexTheta, w: ComplexTheta) -> ComplexTheta:
    """Return z / w, which is z conj(w) / |w|^2 unless w is real."""
    if w.imag == ZERO:
        numerator, denominator = z, w.real
    else:
        numerator, denominator = _multiply(z, _conjugate(w)), _squared_modulus(w)
    return ComplexTheta(_over(numerator.real, denominator), _over(numerator.imag, denominator))


def _select(condition: ComplexTheta, if_true: ComplexTheta, if_false: ComplexTheta) -> ComplexTheta:
    def select(a: Expression, b: Expression) -> Expression:
        return ZERO if a == b == ZERO else ("select", condition.real, a, b)

    return ComplexTheta(select(if_true.real, if_false.real), select(if_true.imag, if_false.imag))


def _exp(z: ComplexTheta) -> ComplexTheta:
    """Return exp(x) (cos y + i sin y)."""
    modulus = ONE if z.real == ZERO else ("exp", z.real)
    return ComplexTheta(_times(modulus, ("cos", z.imag)), _times(modulus, ("sin", z.imag)))


def _ln(z: ComplexTheta) -> ComplexTheta:
    """Return ln |z| + i arg z."""
    return ComplexTheta(_times(number(0.5), ("ln", _squared_modulus(z))), _angle(z))


def _power(z: ComplexTheta, w: ComplexTheta) -> ComplexTheta:
    """Return z^w as exp(w ln z), as a repeated product, or as |z|^w exp(i w arg z)."""
    if w.imag != ZERO:
        return _exp(_multiply(w, _ln(z)))
    exponent = _whole_number(w)
    if exponent is not None and abs(exponent) <= _MAX_FACTORS:
        product = functools.reduce(_multiply, [z] * abs(exponent), ComplexTheta(ONE))
        return product if exponent > 0 else _divide(ComplexTheta(ONE), product)
    modulus = ("pow", _squared_modulus(z), _times(number(0.5), w.real))
    rotation = _exp(ComplexTheta(ZERO, _times(w.real, _angle(z))))
    return _multiply(ComplexTheta(modulus), rotation)


def _sqrt(z: ComplexTheta) -> ComplexTheta:
    """Return the root. For a real z, the part that vanishes is exactly zero."""
    if z.imag != ZERO:
        return _power(z, ComplexTheta(number(0.5)))
    return ComplexTheta(("sqrt", ("max", z.real, ZERO)), ("sqrt", ("max", _minus(z.real), ZERO)))


def _sin(z: ComplexTheta) -> ComplexTheta:
    x, y = z
    return ComplexTheta(_times(("sin", x), ("cosh", y)), _times(("cos", x), ("sinh", y)))


def _cos(z: ComplexTheta) -> ComplexTheta:
    x, y = z
    return ComplexTheta(_times(("cos", x), ("cosh", y)), _minus(_times(("sin", x), ("sinh", y))))


def _sinh(z: ComplexTheta) -> ComplexTheta:
    x, y = z
    return ComplexTheta(_times(("cos", y), ("sinh", x)), _times(("sin", y), ("cosh", x)))


def _cosh(z: ComplexTheta) -> ComplexTheta:
    x, y = z
    return ComplexTheta(_times(("cos", y), ("cosh", x)), _times(("sin", y), ("sinh", x)))


def _tan(z: ComplexTheta) -> ComplexTheta:
    """Return (a + i b) / (1 - i a b) with a = tan x and b = tanh y, in which nothing overflows."""
    a, b = ("tan", z.real), ("tanh", z.imag)
    return _divide(ComplexTheta(a, b), ComplexTheta(ONE, _times(_minus(a), b)))


def _tanh(z: ComplexTheta) -> ComplexTheta:
    """Return (a + i b) / (1 + i a b) with a = tanh x and b = tan y, in which nothing overflows."""
    a, b = ("tanh", z.real), ("tan", z.imag)
    return _divide(ComplexTheta(a, b), ComplexTheta(ONE, _times(a, b)))


_COMPLEX_OPERATIONS: dict[str, Callable[..., ComplexTheta]] = {
    "add": _add,
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "select": _select,
    "conj": _conjugate,
    "real": lambda z: ComplexTheta(z.real),
    "imag": lambda z: ComplexTheta(z.imag),
    "abs": lambda z: ComplexTheta(("sqrt", _squared_modulus(z))),
    "exp": _exp,
    "ln": _ln,
    "sqrt": _sqrt,
    "sin": _sin,
    "cos": _cos,
    "sinh": _sinh,
    "cosh": _cosh,
    "tan": _tan,
    "tanh": _tanh,
}
