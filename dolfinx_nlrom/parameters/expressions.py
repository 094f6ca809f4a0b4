"""Scalar functions of the parameters as plain data.

An expression is a nested tuple such as ``("exp", ("parameter", 0))``. A `Program` is a list of
expressions flattened to instructions, which is the form that is evaluated and saved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.operations import ADD, NUMBER, OPERATIONS, PARAMETER, run_program

# The operands are expressions, or the value of a number, or the index of a parameter.
Expression = tuple[Any, ...]

_Step = tuple[int, int, int, int, float]  # A row of `Program.code`, and its number.


def _arity(op: int) -> int:
    return 3 if OPERATIONS[op] == "select" else 2 if ADD <= op < OPERATIONS.index("abs") else 1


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


def split_off_factor(expression: Expression) -> tuple[float, Expression]:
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


def undefined_theta_error(names: Sequence[str], row: np.ndarray) -> ValueError:
    """The error for parameter values ``row`` (S,) at which a theta is not finite."""
    return ValueError(
        f"A theta is not finite at {dict(zip(names, row.tolist()))}. Keep the parameter "
        "values and ranges to where every coefficient of the problem is defined."
    )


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
        steps: dict[_Step, int] = {}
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

        return cls._listed(steps, [place(expression) for expression in expressions])

    @classmethod
    def joined(cls, programs: Sequence["Program"]) -> "Program":
        """One program for the expressions of all ``programs``, in their order."""
        steps: dict[_Step, int] = {}
        results = []
        for program in programs:
            places: list[int] = []
            for (op, *operands), constant in zip(program.code.tolist(), program.numbers.tolist()):
                a, b, c = operands if op in (NUMBER, PARAMETER) else [places[i] for i in operands]
                step = (op, a, b * (_arity(op) > 1), c * (_arity(op) > 2), constant)
                places.append(steps.setdefault(step, len(steps)))
            results += [places[i] for i in program.results]
        return cls._listed(steps, results)

    @classmethod
    def _listed(cls, steps: dict[_Step, int], results: list[int]) -> "Program":
        code = np.array([step[:4] for step in steps], dtype=np.int64).reshape(-1, 4)
        numbers = np.array([step[4] for step in steps], dtype=float)
        return cls(code, numbers, np.array(results, dtype=np.int64))

    def arity(self, step: int) -> int:
        """How many operands the operation of ``step`` has."""
        return _arity(self.code[step, 0])

    def parameters_read_by(self, count: int) -> set[int]:
        """The parameters that the first ``count`` expressions read."""
        needed, found = set(self.results[:count].tolist()), set()
        for step, (op, *operands) in reversed(list(enumerate(self.code.tolist()))):
            if step in needed and op == PARAMETER:
                found.add(operands[0])
            elif step in needed and op != NUMBER:
                needed.update(operands[: _arity(op)])
        return found

    def __len__(self) -> int:
        return len(self.results)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Evaluate at ``values`` (n, S). Returns shape (n, count), possibly not finite."""
        return run_program(self.code, self.numbers, self.results, values)

    def evaluate_finite(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Evaluate at ``values`` (n, S), and refuse those where an expression is not finite."""
        table = self(values)
        if not np.isfinite(table).all():
            raise undefined_theta_error(names, values[np.argmin(np.isfinite(table).all(axis=1))])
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
