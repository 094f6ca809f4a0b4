"""Scalar functions of the parameters as plain data.

An expression is a nested tuple such as ``("exp", ("parameter", 0))``. A `Program` is a list of
expressions flattened to instructions, which is the form that is evaluated and saved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .jit import jit

# The operands are expressions, or the value of a number, or the index of a parameter.
Expression = tuple[Any, ...]

# An operation's code is its place here. Model files hold the codes: append only.
OPERATIONS = (
    *("number", "parameter", "select"),
    *("add", "mul", "div", "pow", "min", "max", "atan2", "lt", "le", "eq"),
    *("abs", "sqrt", "exp", "ln", "cos", "sin", "tan", "acos", "asin", "atan"),
    *("cosh", "sinh", "tanh", "erf"),
)


def number(value: float) -> Expression:
    """The constant ``value``."""
    return ("number", float(value))


ZERO, ONE = number(0), number(1)


def total(terms: Sequence[Expression]) -> Expression:
    """The sum of ``terms``, as a balanced tree."""
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    return ("add", total(terms[: len(terms) // 2]), total(terms[len(terms) // 2 :]))


def times(*factors: Expression) -> Expression:
    """The product of ``factors``, without those that are one."""
    product = ONE
    for factor in factors:
        if factor != ONE:
            product = factor if product == ONE else ("mul", product, factor)
    return product


def substitute(expression: Expression, first: int, values: np.ndarray) -> Expression:
    """``expression`` with ``values`` in place of the parameters from index ``first`` on."""
    name, *operands = expression
    if name == "parameter" and operands[0] >= first:
        return number(values[operands[0] - first])
    if name in ("number", "parameter"):
        return expression
    return (name, *(substitute(operand, first, values) for operand in operands))


def normalize(expression: Expression) -> tuple[float, Expression]:
    """Split off the numerical factor, and write the rest so that equal products compare equal."""
    scale = 1.0
    powers: dict[Expression, int] = {}
    pending = [(expression, 1)]
    while pending:
        node, power = pending.pop()
        if node[0] == "number" and (node[1] != 0 or power > 0):
            scale *= node[1] ** power
        elif node[0] in ("mul", "div"):
            pending += [(node[1], power), (node[2], power if node[0] == "mul" else -power)]
        elif node[0] == "pow" and node[2][0] == "number" and node[2][1].is_integer():
            pending.append((node[1], power * int(node[2][1])))
        else:
            powers[node] = powers.get(node, 0) + power
    ordered = sorted(powers.items(), key=repr)
    return scale, times(*(n if p == 1 else ("pow", n, number(p)) for n, p in ordered if p))


def _run(
    code: np.ndarray, numbers: np.ndarray, results: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, bool]:
    table = np.empty((values.shape[0], results.size))
    slot = np.zeros(code.shape[0])
    finite = True
    for k in range(values.shape[0]):
        for i in range(code.shape[0]):
            op = code[i, 0]
            if op < 2:
                slot[i] = numbers[i] if op == 0 else values[k, code[i, 1]]
                continue
            a, b = slot[code[i, 1]], slot[code[i, 2]]
            if op == 2:
                v = b if a != 0 else slot[code[i, 3]]
            elif op == 3:
                v = a + b
            elif op == 4:
                v = a * b
            elif op == 5:
                v = a / b
            elif op == 6:
                v = a**b
            elif op == 7:
                v = np.minimum(a, b)
            elif op == 8:
                v = np.maximum(a, b)
            elif op == 9:
                v = math.atan2(a, b)
            elif op == 10:
                v = 1.0 if a < b else 0.0
            elif op == 11:
                v = 1.0 if a <= b else 0.0
            elif op == 12:
                v = 1.0 if a == b else 0.0
            elif op == 13:
                v = abs(a)
            elif op == 14:
                v = math.sqrt(a)
            elif op == 15:
                v = math.exp(a)
            elif op == 16:
                v = math.log(a)
            elif op == 17:
                v = math.cos(a)
            elif op == 18:
                v = math.sin(a)
            elif op == 19:
                v = math.tan(a)
            elif op == 20:
                v = math.acos(a)
            elif op == 21:
                v = math.asin(a)
            elif op == 22:
                v = math.atan(a)
            elif op == 23:
                v = math.cosh(a)
            elif op == 24:
                v = math.sinh(a)
            elif op == 25:
                v = math.tanh(a)
            else:
                v = math.erf(a)
            slot[i] = v
        for j in range(results.size):
            table[k, j] = slot[results[j]]
            finite &= math.isfinite(table[k, j])
    return table, finite


_run_compiled = jit(_run, reorder=False)


@dataclass(frozen=True, eq=False)
class Program:
    """Several expressions, with what they have in common computed once.

    Attributes:
        code: Operation and up to three operands of each instruction, shape (steps, 4).
        numbers: The constant of each instruction, shape (steps,).
        results: The instruction that gives each expression, shape (count,).
    """

    code: np.ndarray
    numbers: np.ndarray
    results: np.ndarray

    @classmethod
    def of(cls, expressions: Sequence[Expression]) -> "Program":
        """Flatten ``expressions``."""
        steps: dict[tuple[int, int, int, int, float], int] = {}
        seen: dict[int, int] = {}

        def place(node: Expression) -> int:
            if id(node) not in seen:
                name, *operands = node
                constant = operands.pop() if name == "number" else 0.0
                if name != "parameter":
                    operands = [place(operand) for operand in operands]
                first, second, third = (operands + [0, 0, 0])[:3]
                step = (OPERATIONS.index(name), first, second, third, constant)
                seen[id(node)] = steps.setdefault(step, len(steps))
            return seen[id(node)]

        results = np.array([place(expression) for expression in expressions], dtype=np.int64)
        code = np.array([step[:4] for step in steps], dtype=np.int64).reshape(-1, 4)
        return cls(code, np.array([step[4] for step in steps], dtype=float), results)

    def __len__(self) -> int:
        return len(self.results)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Evaluate at ``values`` (n, S). Returns shape (n, count), possibly not finite."""
        return _run_compiled(self.code, self.numbers, self.results, values)[0]

    def finite(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Evaluate at ``values`` (n, S), and refuse those where an expression is not finite."""
        table, finite = _run_compiled(self.code, self.numbers, self.results, values)
        if not finite:
            row = values[np.argmin(np.isfinite(table).all(axis=1))]
            raise ValueError(
                f"A theta is not finite at {dict(zip(names, row.tolist()))}. Keep the parameter "
                "values and ranges to where every coefficient of the problem is defined."
            )
        return table

    def is_valid(self, parameter_count: int) -> bool:
        """Whether each instruction is known and reads only parameters and earlier instructions."""
        op, operands = self.code[:, 0], self.code[:, 1:]
        limit = np.where(op == 1, parameter_count, np.maximum(np.arange(len(op)), op == 0))
        return bool(
            (self.code >= 0).all()
            and (op < len(OPERATIONS)).all()
            and (operands < limit[:, None]).all()
            and (operands[op == 1, 1:] == 0).all()
            and ((self.results >= 0) & (self.results < len(op))).all()
        )
