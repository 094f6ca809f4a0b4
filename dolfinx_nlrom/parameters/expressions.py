"""Scalar functions of the parameters, such as the thetas, as plain data.

A theta is the coefficient of an affine term. A model has to evaluate its thetas without UFL, in
compiled code, and from a file that runs no code. So they have two forms of their own.

An `Expression` is a nested tuple: the name of an operation, and then its operands. This form is for
building and comparing. With k and t as parameters 0 and 1, here are exp(k) and t exp(k) + 1:

    >>> k, t = ("parameter", 0), ("parameter", 1)
    >>> growth = ("exp", k)
    >>> load = total([times(t, growth), ONE])
    >>> load
    ('add', ('mul', ('parameter', 1), ('exp', ('parameter', 0))), ('number', 1.0))

A `Program` is some expressions, flattened to a list of steps. This form is evaluated and saved.
Each step is an operation on the results of earlier steps, so what the expressions share is computed
once:

    >>> program = Program.of([growth, load])
    >>> for step, (operation, *operands) in enumerate(program.code.tolist()):
    ...     print(step, OPERATIONS[operation], operands[: program.arity(step)])
    0 parameter [0]
    1 exp [0]
    2 parameter [1]
    3 mul [2, 1]
    4 number [0]
    5 add [3, 4]

The operand of "parameter" is the index of the parameter, and the value of a "number" is in
``program.numbers``. Steps 1 and 5 give the two expressions, here at two points (k, t):

    >>> program.results.tolist()
    [1, 5]
    >>> program(np.array([[0.0, 2.0], [0.0, -3.0]])).tolist()
    [[1.0, 3.0], [1.0, -2.0]]

kernels/operations.py lists the operations, and has the interpreter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..kernels.operations import NUMBER, OPERATIONS, PARAMETER, run_program

# The operands are expressions, or else the value of a "number" or the index of a "parameter".
Expression: TypeAlias = tuple[Any, ...]

_BINARY_OPERATIONS = frozenset(
    ["add", "mul", "div", "pow", "min", "max", "atan2", "lt", "le", "eq"]
)


def number(value: float) -> Expression:
    """The expression that has the constant ``value``."""
    return ("number", float(value))


ZERO = number(0)
ONE = number(1)


def total(terms: Sequence[Expression]) -> Expression:
    """The sum of ``terms``, as a balanced tree, so that a long sum is not deeply nested."""
    if not terms:
        return ZERO
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return ("add", total(terms[:middle]), total(terms[middle:]))


def times(*factors: Expression) -> Expression:
    """The product of ``factors``, in which those that are `ONE` are left out."""
    product = ONE
    for factor in factors:
        if factor != ONE:
            product = factor if product == ONE else ("mul", product, factor)
    return product


def substitute(expression: Expression, first_index: int, values: np.ndarray) -> Expression:
    """``expression`` with the numbers ``values`` for the parameters from ``first_index`` on."""
    name, *operands = expression
    if name == "parameter" and operands[0] >= first_index:
        return number(values[operands[0] - first_index])
    if name in ("number", "parameter"):
        return expression
    return (name, *(substitute(operand, first_index, values) for operand in operands))


def split_off_factor(expression: Expression) -> tuple[float, Expression]:
    """The numerical factor of ``expression``, and the rest in a canonical form.

    Products, quotients and whole powers are multiplied out, and their factors are sorted. So two
    thetas that differ only in their order and by a number have rests that compare equal.

    Example:
        6 k t t / t is 6 times k t:

        >>> k, t = ("parameter", 0), ("parameter", 1)
        >>> split_off_factor(("div", times(t, number(6), k, t), t))
        (6.0, ('mul', ('parameter', 0), ('parameter', 1)))
    """
    scale = 1.0
    powers: dict[Expression, int] = {}
    pending = [(expression, 1)]
    while pending:
        node, power = pending.pop()
        name, *operands = node
        if name == "number" and (operands[0] != 0 or power > 0):  # A zero divisor stays a factor.
            scale *= operands[0] ** power
        elif name == "mul":
            pending += [(operands[0], power), (operands[1], power)]
        elif name == "div":
            pending += [(operands[0], power), (operands[1], -power)]
        elif name == "pow" and _is_whole_number(operands[1]):
            base, (_, exponent) = operands
            pending.append((base, power * int(exponent)))
        else:
            powers[node] = powers.get(node, 0) + power
    factors = [
        node if power == 1 else ("pow", node, number(power))
        for node, power in sorted(powers.items(), key=repr)
        if power != 0
    ]
    return scale, times(*factors)


def _is_whole_number(expression: Expression) -> bool:
    return expression[0] == "number" and expression[1].is_integer()


def undefined_theta_error(names: Sequence[str], row: np.ndarray) -> ValueError:
    """The error for the values ``row`` (S,) of the parameters ``names``, where a theta fails."""
    return ValueError(
        f"A theta is not finite at {dict(zip(names, row.tolist()))}. Keep the parameter "
        "values and ranges to where every coefficient of the problem is defined."
    )


@dataclass(frozen=True, eq=False)
class Program:
    """Several expressions as a list of steps, with what they have in common computed once.

    The top of this file has an example.

    Attributes:
        code: For each step, the code of its operation and three operands, shape (steps, 4). An
            operand is the number of an earlier step, or the index of a parameter, or 0 if unused.
        numbers: The value of each step that is a "number", and 0 for the others, shape (steps,).
        results: The step that gives each expression, shape (count,).
    """

    code: np.ndarray
    numbers: np.ndarray
    results: np.ndarray

    @classmethod
    def of(cls, expressions: Sequence[Expression]) -> "Program":
        """The program that evaluates ``expressions``."""
        builder = _ProgramBuilder()
        return builder.finish([builder.add_expression(expression) for expression in expressions])

    @classmethod
    def joined(cls, programs: Sequence["Program"]) -> "Program":
        """The program that evaluates the expressions of all ``programs``, in their order."""
        builder = _ProgramBuilder()
        results = []
        for program in programs:
            results += builder.add_program(program)
        return builder.finish(results)

    def __len__(self) -> int:
        """The number of expressions."""
        return len(self.results)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The expressions at ``values`` (n, S), shape (n, count). They need not be finite."""
        return run_program(self.code, self.numbers, self.results, values)

    def evaluate_finite(self, values: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """The expressions at ``values`` (n, S), shape (n, count), which must all be finite.

        The ``names`` of the parameters are for the error that is raised otherwise.
        """
        table = self(values)
        if not np.isfinite(table).all():
            raise undefined_theta_error(names, values[np.argmin(np.isfinite(table).all(axis=1))])
        return table

    def arity(self, step: int) -> int:
        """How many operands the operation of ``step`` has. A number or a parameter has one."""
        return _arity(self.code[step, 0])

    def parameters_read_by(self, count: int) -> set[int]:
        """The indices of the parameters on which the first ``count`` expressions depend."""
        needed_steps = set(self.results[:count].tolist())
        parameters = set()
        for step, (operation, *operands) in reversed(list(enumerate(self.code.tolist()))):
            if step not in needed_steps or operation == NUMBER:
                continue
            if operation == PARAMETER:
                parameters.add(operands[0])
            else:
                needed_steps.update(operands[: _arity(operation)])
        return parameters

    def is_valid(self, parameter_count: int) -> bool:
        """Whether each step is a known operation that reads only parameters and earlier steps.

        The interpreter checks no index, so a program from a file has to pass this first.
        """
        operations, operands = self.code[:, 0], self.code[:, 1:]
        is_parameter = operations == PARAMETER
        # Every operand of a step must be below that step's limit.
        limits = np.arange(len(operations))
        limits[(operations == NUMBER) & (limits == 0)] = 1  # Its unused operands are zero.
        limits[is_parameter] = parameter_count
        return bool(
            (self.code >= 0).all()
            and (operations < len(OPERATIONS)).all()
            and (operands < limits[:, None]).all()
            and (operands[is_parameter, 1:] == 0).all()
            and ((self.results >= 0) & (self.results < len(operations))).all()
        )


def _arity(operation: int) -> int:
    """How many operands the operation with this code has."""
    name = OPERATIONS[operation]
    if name == "select":
        return 3
    return 2 if name in _BINARY_OPERATIONS else 1


class _ProgramStep(NamedTuple):
    """A row of `Program.code`, and its entry of `Program.numbers`."""

    row: tuple[int, ...]
    constant: float


class _ProgramBuilder:
    """Collects the steps of a `Program`, and keeps only one of those that are equal."""

    def __init__(self) -> None:
        self._places: dict[_ProgramStep, int] = {}
        # An expression may hold the same tuple many times over. Each is visited once.
        self._places_by_id: dict[int, int] = {}

    def add_expression(self, expression: Expression) -> int:
        """Add the steps of ``expression``, and return the number of the one that gives it."""
        if id(expression) not in self._places_by_id:
            name, *operands = expression
            if name == "number":
                place = self._add_step(NUMBER, [], constant=operands[0])
            elif name == "parameter":
                place = self._add_step(PARAMETER, operands)
            else:
                places = [self.add_expression(operand) for operand in operands]
                place = self._add_step(OPERATIONS.index(name), places)
            self._places_by_id[id(expression)] = place
        return self._places_by_id[id(expression)]

    def add_program(self, program: Program) -> list[int]:
        """Add the steps of ``program``, and return the numbers of those that give its results."""
        places: list[int] = []
        for row, constant in zip(program.code.tolist(), program.numbers.tolist()):
            operation, *operands = row
            operands = operands[: _arity(operation)]
            if operation not in (NUMBER, PARAMETER):
                operands = [places[step] for step in operands]
            places.append(self._add_step(operation, operands, constant))
        return [places[step] for step in program.results]

    def _add_step(self, operation: int, operands: list[int], constant: float = 0.0) -> int:
        row = (operation, *operands, 0, 0, 0)[:4]
        return self._places.setdefault(_ProgramStep(row, constant), len(self._places))

    def finish(self, results: list[int]) -> Program:
        """The program of all the steps, whose expressions are the steps ``results``."""
        return Program(
            code=np.array([step.row for step in self._places], dtype=np.int64).reshape(-1, 4),
            numbers=np.array([step.constant for step in self._places], dtype=float),
            results=np.array(results, dtype=np.int64),
        )
