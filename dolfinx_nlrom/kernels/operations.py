"""The operations of which a theta is made, and the interpreter of a `Program` of them."""

import functools
import math

import numpy as np

from .jit import inline, jit

# An operation's code is its place here. Model files hold the codes, so only append to this.
OPERATIONS = (
    "number", "parameter",
    # With three operands: the second if the first is not zero, and else the third.
    "select",
    # With two operands. A comparison gives one or zero.
    "add", "mul", "div", "pow", "min", "max", "atan2", "lt", "le", "eq",
    # With one operand.
    "abs", "sqrt", "exp", "ln", "cos", "sin", "tan", "acos", "asin", "atan", "cosh", "sinh", "tanh",
    "erf",
)  # fmt: skip

NUMBER = OPERATIONS.index("number")
PARAMETER = OPERATIONS.index("parameter")
ADD = OPERATIONS.index("add")
MUL = OPERATIONS.index("mul")
_SELECT = OPERATIONS.index("select")
_DIV = OPERATIONS.index("div")
_POW = OPERATIONS.index("pow")
_MIN = OPERATIONS.index("min")
_MAX = OPERATIONS.index("max")
_ATAN2 = OPERATIONS.index("atan2")
_LT = OPERATIONS.index("lt")
_LE = OPERATIONS.index("le")
_ABS = OPERATIONS.index("abs")
_SQRT = OPERATIONS.index("sqrt")
_EXP = OPERATIONS.index("exp")
_LN = OPERATIONS.index("ln")
_COS = OPERATIONS.index("cos")
_SIN = OPERATIONS.index("sin")
_TAN = OPERATIONS.index("tan")
_ACOS = OPERATIONS.index("acos")
_ASIN = OPERATIONS.index("asin")
_ATAN = OPERATIONS.index("atan")
_COSH = OPERATIONS.index("cosh")
_SINH = OPERATIONS.index("sinh")
_TANH = OPERATIONS.index("tanh")


@functools.partial(jit, reorder=False)
def run_program(
    code: np.ndarray, numbers: np.ndarray, results: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Evaluate the `Program` of the first three arguments at ``values`` (n, S): (n, results)."""
    table = np.empty((values.shape[0], results.size))
    steps = numbers.copy()
    for query in range(values.shape[0]):
        for i in range(code.shape[0]):
            operation, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
            if operation == PARAMETER:
                steps[i] = values[query, a]
            elif operation != NUMBER:
                steps[i] = apply_operation(operation, steps[a], steps[b], steps[c])
        for j in range(results.size):
            table[query, j] = steps[results[j]]
    return table


@inline
def apply_operation(operation: int, a: float, b: float, c: float) -> float:
    """Apply any ``operation`` but a number or a parameter, to as many operands as it takes."""
    if operation == _SELECT:
        return b if a != 0 else c
    if operation < _ABS:
        return _apply_binary(operation, a, b)
    return _apply_unary(operation, a)


@inline
def _apply_binary(operation: int, a: float, b: float) -> float:
    """Apply an operation from "add" to "eq". The minimum and the maximum pass a NaN on."""
    if operation == ADD:
        return a + b
    if operation == MUL:
        return a * b
    if operation == _DIV:
        return a / b
    if operation == _POW:
        return _power(a, b)
    if operation == _MIN:
        return np.minimum(a, b)
    if operation == _MAX:
        return np.maximum(a, b)
    if operation == _ATAN2:
        return math.atan2(a, b)
    if operation == _LT:
        return 1.0 if a < b else 0.0
    if operation == _LE:
        return 1.0 if a <= b else 0.0
    return 1.0 if a == b else 0.0


@inline
def _power(base: float, exponent: float) -> float:
    """``base ** exponent``, with no call of the library for a reciprocal or a square."""
    if exponent == -1:
        return 1 / base
    if exponent == 2:
        return base * base
    return base**exponent


@inline
def _apply_unary(operation: int, a: float) -> float:
    """Apply an operation from "abs" to "erf"."""
    if operation == _ABS:
        return abs(a)
    if operation == _SQRT:
        return math.sqrt(a)
    if operation == _EXP:
        return math.exp(a)
    if operation == _LN:
        return math.log(a)
    if operation == _COS:
        return math.cos(a)
    if operation == _SIN:
        return math.sin(a)
    if operation == _TAN:
        return math.tan(a)
    if operation == _ACOS:
        return math.acos(a)
    if operation == _ASIN:
        return math.asin(a)
    if operation == _ATAN:
        return math.atan(a)
    if operation == _COSH:
        return math.cosh(a)
    if operation == _SINH:
        return math.sinh(a)
    if operation == _TANH:
        return math.tanh(a)
    return math.erf(a)
