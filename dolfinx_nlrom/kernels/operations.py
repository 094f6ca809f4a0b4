"""The operations of a theta, and the interpreter of a list of them."""

import functools
import math

import numpy as np

from .jit import inline, jit

# An operation's code is its place here. Model files hold the codes: append only.
OPERATIONS = (
    *("number", "parameter", "select"),
    *("add", "mul", "div", "pow", "min", "max", "atan2", "lt", "le", "eq"),
    *("abs", "sqrt", "exp", "ln", "cos", "sin", "tan", "acos", "asin", "atan"),
    *("cosh", "sinh", "tanh", "erf"),
)

NUMBER, PARAMETER, ADD, MUL = map(OPERATIONS.index, ("number", "parameter", "add", "mul"))


@inline
def apply(op: int, a: float, b: float, c: float) -> float:
    """The operation with the code ``op``, which is neither a number nor a parameter."""
    if op == 2:
        return b if a != 0 else c
    if op == 3:
        return a + b
    if op == 4:
        return a * b
    if op == 5:
        return a / b
    if op == 6:
        return 1 / a if b == -1 else a * a if b == 2 else a**b
    if op == 7:
        return np.minimum(a, b)
    if op == 8:
        return np.maximum(a, b)
    if op == 9:
        return math.atan2(a, b)
    if op == 10:
        return 1.0 if a < b else 0.0
    if op == 11:
        return 1.0 if a <= b else 0.0
    if op == 12:
        return 1.0 if a == b else 0.0
    if op == 13:
        return abs(a)
    if op == 14:
        return math.sqrt(a)
    if op == 15:
        return math.exp(a)
    if op == 16:
        return math.log(a)
    if op == 17:
        return math.cos(a)
    if op == 18:
        return math.sin(a)
    if op == 19:
        return math.tan(a)
    if op == 20:
        return math.acos(a)
    if op == 21:
        return math.asin(a)
    if op == 22:
        return math.atan(a)
    if op == 23:
        return math.cosh(a)
    if op == 24:
        return math.sinh(a)
    if op == 25:
        return math.tanh(a)
    return math.erf(a)


@functools.partial(jit, reorder=False)
def run_program(
    code: np.ndarray, numbers: np.ndarray, results: np.ndarray, values: np.ndarray
) -> np.ndarray:
    table, slot = np.empty((values.shape[0], results.size)), numbers.copy()
    for k in range(values.shape[0]):
        for i in range(code.shape[0]):
            op, a, b, c = code[i, 0], code[i, 1], code[i, 2], code[i, 3]
            if op != NUMBER:
                slot[i] = values[k, a] if op == PARAMETER else apply(op, slot[a], slot[b], slot[c])
        for j in range(results.size):
            table[k, j] = slot[results[j]]
    return table
