"""Scalar UFL expressions of the parameters, turned into plain data."""

import cmath
import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from numbers import Complex
from typing import NamedTuple, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms import expand_derivatives, expand_indices, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from ...kernels.operations import OPERATIONS
from ...parameters.box import Box
from ...parameters.constraint import constrain_box
from ...parameters.expressions import ONE, ZERO, Expression, Program
from ...parameters.sampling import draw
from . import complex_thetas
from .channels import Nonlinear, split_by_channel
from .complex_thetas import Parts
from .conjugates import lowered
from .parameter import Input, Parameter
from .tuning import SymbolicTuning

Scalar: TypeAlias = complex | uc.Expr
ConstraintLike: TypeAlias = uc.Condition | Sequence[uc.Condition]

_RENAMED = {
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
_DERIVED = ("gt", "ge", "ne", "not_condition", "conj", "real", "imag")
_COMPARISONS = ("lt", "le", "min", "max")
_SPACE_FREE = (uc.Constant, uc.ConstantValue, uc.MultiIndex, uc.Label)


def has_parameters(expression: uc.Expr) -> bool:
    """Whether a `Parameter` occurs in ``expression``."""
    return any(isinstance(t, Parameter) for t in traverse_unique_terminals(expression))


def inputs_in(*expressions: Scalar | None) -> list[Input]:
    """Those that occur in ``expressions``."""
    trees = (traverse_unique_terminals(e) for e in expressions if isinstance(e, uc.Expr))
    return [terminal for tree in trees for terminal in tree if isinstance(terminal, Input)]


def refuse_inputs(label: str, *expressions: Scalar) -> None:
    """Refuse an `Input` in ``expressions``, which are those of the argument called ``label``."""
    for found in inputs_in(*expressions):
        raise ValueError(
            f"{label} has the input {found.name!r}. An Input may stand only in L and in bcs of a "
            "TransientProblem. For a value that is constant in time, use a Parameter."
            + " Or leave that part out, and add it to the answer."
            * label.startswith("outputs")
        )


def varies_in_space(expression: uc.Expr) -> bool:
    """Whether ``expression`` holds anything but constants."""
    return not all(isinstance(t, _SPACE_FREE) for t in traverse_unique_terminals(expression))


def is_plainly_real(node: uc.Expr) -> bool:
    """Whether ``node`` has no Function and no complex number, or takes their real part."""
    if isinstance(node, (uc.Real, uc.Imag, uc.Abs, uc.Condition, uc.MinValue, uc.MaxValue)):
        return True
    if isinstance(node, fem.Constant):
        return not node.value.imag.any()
    if isinstance(node, (uc.ComplexValue, uc.Coefficient)):
        return False
    return all(map(is_plainly_real, node.ufl_operands))


def _unrestricted(node: uc.Expr) -> uc.Expr:
    if isinstance(node, uc.Restricted):
        return _unrestricted(node.ufl_operands[0])
    if node._ufl_is_terminal_:
        return node
    return node._ufl_expr_reconstruct_(*map(_unrestricted, node.ufl_operands))


class Root(NamedTuple):
    """The ``value`` of a root in the term called ``label``, and ``rows`` (m, S) on its cut."""

    label: str
    value: Parts
    rows: np.ndarray


class Translator:
    """Knows the problem's ``parameters``, their places, their ``box``, and whether the problem
    ``is_complex``. A transient's ``inputs`` follow the others among the parameters."""

    def __init__(
        self,
        parameters: Sequence[Parameter],
        constraint: ConstraintLike | None = None,
        is_complex: bool = False,
        inputs: Sequence[Input] | None = None,
        tuning: SymbolicTuning | None = None,
    ) -> None:
        self.tuning = tuning or SymbolicTuning()
        self.is_complex = is_complex
        self.roots_on_cut: dict[uc.Expr, Root] = {}
        if isinstance(parameters, (Parameter, fem.Constant)):
            parameters = [parameters]
        self.inputs = _checked_inputs(inputs)
        if not isinstance(parameters, Sequence) or not (parameters or self.inputs):
            raise TypeError(
                "parameters must be a list of at least one nlrom.Parameter."
                + " With `inputs` it may be empty." * (inputs is not None)
            )
        for i, parameter in enumerate(parameters):
            refuse_inputs(f"parameters[{i}]", parameter)
            if not isinstance(parameter, Parameter):
                raise TypeError(
                    f"parameters[{i}] must be an nlrom.Parameter, not a "
                    f"{type(parameter).__name__}. A Parameter is a fem.Constant with a name and a "
                    'range. Create it in that place: k = nlrom.Parameter(msh, "k", lower, upper)'
                )
            if parameter.name in [other.name for other in (*parameters[:i], *self.inputs)]:
                raise ValueError(
                    f"parameters[{i}] repeats the name {parameter.name!r}. List each parameter "
                    "once, under a name of its own."
                )
        self.parameters = parameters = (*parameters, *self.inputs)
        ends = np.array([[p.lower, p.upper] for p in parameters]).T.copy()
        self.box = Box(tuple(p.name for p in parameters), *ends)
        self._checks = draw(self.box, 32, np.random.default_rng(2))
        listed = constraint if isinstance(constraint, (list, tuple)) else [constraint]
        if constraint is not None and listed:
            self.box = self._constrained(listed)
            self._checks = draw(self.box, 32, np.random.default_rng(2))

    def _constrained(self, conditions: Sequence[uc.Condition]) -> Box:
        for condition in conditions:
            if not isinstance(condition, uc.Condition):
                raise TypeError(
                    "constraint must be a UFL condition, such as ufl.lt(q**2, 0.7 * p), or a list "
                    f"of them. It has a {type(condition).__name__}."
                )
            if varies_in_space(condition):
                raise ValueError(
                    "constraint depends on x or on a Function. Write it with parameters alone."
                )
        both = functools.reduce(ufl.And, conditions)
        program = Program.of([self.translate_theta(ufl.conditional(both, 1.0, 0.0), "constraint")])
        text = " and ".join(map(str, conditions))[:200]
        return constrain_box(
            self.box, program, text, draw(self.box, 2**16, np.random.default_rng(0))
        )

    def translate_parameter(self, parameter: Parameter, label: str) -> Expression:
        """The expression for ``parameter``, which occurs in the term called ``label``."""
        for i, listed in enumerate(self.parameters):
            if listed is parameter:
                return ("parameter", i)
        if isinstance(parameter, Input):
            raise ValueError(
                f"{label} uses the input {parameter.name!r}, which is not in `inputs`. Add it "
                "there. Only a TransientProblem has inputs."
            )
        raise ValueError(
            f"{label} uses the parameter {parameter.name!r}, which is not in `parameters`. Add it."
        )

    @contextlib.contextmanager
    def parameters_at(self, row: np.ndarray) -> Iterator[None]:
        """A block in which the user's Parameters have the values ``row`` (S,)."""
        before = [parameter.value.copy() for parameter in self.parameters]
        try:
            for parameter, value in zip(self.parameters, row):
                parameter.value = value
            yield
        finally:
            for parameter, value in zip(self.parameters, before):
                parameter.value = value

    def check_linear_in_inputs(
        self, theta: Expression, varying: uc.Expr | None, label: str
    ) -> None:
        """Refuse a term of ``theta`` and the field ``varying``, unless linear in the inputs."""
        culprits = inputs_in(varying)
        try:
            if self.inputs:
                split_by_channel(theta, len(self.parameters) - len(self.inputs))
        except Nonlinear as error:
            culprits.append(self.inputs[error.channel - 1])
        for found in culprits:
            self.translate_parameter(found, label)
            raise ValueError(
                f"The input {found.name!r} enters {label} nonlinearly. Make the nonlinear "
                "expression an Input of its own, and give its values as the signal. Write a source "
                "that moves as a sum of fixed ones, each with an Input."
            )

    def translate_theta(self, theta: Scalar, label: str) -> Expression:
        """Translate a real number, or a real scalar UFL expression of parameters and constants."""
        refuse_inputs(label, theta)
        return _real(self.translate_complex_theta(theta, label), label)

    def translate_complex_theta(self, theta: Scalar, label: str) -> Parts:
        """Translate a number, or a scalar UFL expression of parameters, that may be complex."""
        if isinstance(theta, Complex):
            if not cmath.isfinite(theta):
                raise ValueError(f"The theta of {label} must be finite, not {theta}.")
            return Parts.of(complex(theta))
        if not isinstance(theta, uc.Expr) or theta.ufl_shape or theta.ufl_free_indices:
            raise TypeError(
                f"{label} needs a number or a scalar UFL expression of parameters, "
                f"not {theta!r:.60}."
            )
        if varies_in_space(theta):
            raise ValueError(
                f"The theta of {label} depends on x or on a Function. It may hold only parameters "
                "and constants: move the rest into the form. Give Dirichlet data whole, as "
                "nlrom.dirichletbc(expression, dofs, V), and likewise an initial state."
            )
        parts = self.parts(theta, label)
        ours, imaginary = Program.of(parts)(self._checks).T
        if parts.imag != ZERO:
            ours = ours + 1j * imaginary
        theirs = self.evaluate_with_ufl(theta, self._checks)
        defined = np.isfinite(theirs)
        # Both sides do the same arithmetic. The margins are for sums that cancel.
        floor = 1e-12 * abs(theirs[defined]).max(initial=0)
        if (wrong := defined & ~np.isclose(ours, theirs, 1e-9, floor)).any():
            k = int(np.argmax(wrong))
            raise ValueError(
                f"The theta of {label} was read as {ours[k]:.9g} at "
                f"{self.box.describe(self._checks[k])}, where UFL makes it {theirs[k]:.9g}. "
                "Write it with scalar arithmetic and elementary functions."
            )
        return parts

    def evaluate_with_ufl(self, theta: Scalar, values: np.ndarray) -> np.ndarray:
        """UFL's own value of ``theta`` at ``values`` (n, S), or NaN where it has none."""
        found = np.full(len(values), np.nan, dtype=complex)
        expanded = expand_derivatives(ufl.as_ufl(theta))
        constants = [t for t in traverse_unique_terminals(expanded) if isinstance(t, fem.Constant)]
        mapping = {c: _plain(c.value).tolist() for c in constants}
        for k, row in enumerate(values.tolist()):
            mapping.update(zip(self.parameters, row))
            # UFL warns of a domain error before it raises it.
            with warnings.catch_warnings(action="ignore"):
                with contextlib.suppress(ArithmeticError, ValueError, TypeError):
                    found[k] = expanded.evaluate((), mapping, (), StackDict())
        return _plain(found) if self.is_complex else np.where(found.imag, np.nan, found.real)

    def translate_real(
        self, scalar: uc.Expr, label: str, leaf: Callable[[uc.Expr], Expression] | None = None
    ) -> Expression:
        """`parts` for a ``scalar`` that is real."""
        return _real(self.parts(scalar, label, leaf), label)

    def parts(
        self, scalar: uc.Expr, label: str, leaf: Callable[[uc.Expr], Expression] | None = None
    ) -> Parts:
        """Translate ``scalar``. ``leaf`` stands in for its real parts that depend on x alone."""
        memo: dict[uc.Expr, Parts] = {}

        def visit(node: uc.Expr) -> Parts:
            if node not in memo:
                memo[node] = convert(node)
            return memo[node]

        def convert(node: uc.Expr) -> Parts:
            if isinstance(node, Parameter):
                return Parts(self.translate_parameter(node, label))
            if isinstance(node, uc.Restricted):
                return visit(node.ufl_operands[0])
            if leaf and varies_in_space(node) and not has_parameters(node):
                node = _unrestricted(node)
                if isinstance(node, uc.Condition):
                    return Parts(leaf(ufl.conditional(node, 1.0, 0.0)))
                if self.is_complex and not is_plainly_real(node):
                    return Parts(leaf(uc.Real(node)), leaf(uc.Imag(node)))
                return Parts(leaf(node))
            if isinstance(node, (uc.ScalarValue, uc.Zero)):
                return Parts.of(0 if isinstance(node, uc.Zero) else node.value())
            if isinstance(node, fem.Constant):
                return Parts.of(node.value.item())
            if isinstance(node, uc.Indexed) and isinstance(node.ufl_operands[0], fem.Constant):
                constant, index = node.ufl_operands
                return Parts.of(constant.value[tuple(map(int, index))])
            name = _RENAMED.get(node._ufl_handler_name_, node._ufl_handler_name_)
            if name in (*OPERATIONS, *_DERIVED):
                parts = [visit(operand) for operand in node.ufl_operands]
                if found := self._root(node, name, parts, label) or self._applied(name, parts):
                    return found
            raise ValueError(
                f"{label} applies {type(node).__name__} to a parameter, which a saved model "
                "cannot evaluate. Use arithmetic, elementary functions and conditionals."
            )

        # expand_indices would take all components of a Variable for the first that it meets.
        return visit(expand_indices(strip_variables(lowered(scalar))))

    def _root(self, node: uc.Expr, name: str, parts: list[Parts], label: str) -> Parts | None:
        """A root or a logarithm of a theta in a complex problem. None for anything else.

        On the negative axis it has the principal value. There DOLFINx's follows the sign of a zero,
        so it is either noted in ``roots`` to be compared, or left undefined.
        """
        z, exponent = parts[0], parts[-1]
        whole = exponent.real[0] == "number" and exponent.real[1].is_integer()
        is_root = name in ("sqrt", "ln") or (
            name == "pow" and not (whole and exponent.imag == ZERO)
        )
        if not (self.is_complex and is_root) or varies_in_space(node) or z.real == ZERO:
            return None
        rows = self._many[Program.of([complex_thetas.on_cut(z)])(self._many)[:, 0] != 0]
        if not len(rows) and all(part.imag == ZERO for part in parts):
            return None
        found = complex_thetas.apply(name, *parts)
        assert found is not None
        if not len(rows):
            return complex_thetas.off_cut(found, z)
        self.roots_on_cut[node] = Root(label, found, rows)
        return found

    @functools.cached_property
    def _many(self) -> np.ndarray:
        return draw(self.box, 8192, np.random.default_rng(2))

    def _applied(self, name: str, parts: list[Parts]) -> Parts | None:
        """A comparison takes real parts."""
        operands = [part.real for part in parts]
        if name in ("gt", "ge"):
            return Parts(("lt" if name == "gt" else "le", *operands[::-1]))
        is_complex = any(part.imag != ZERO for part in parts) and name not in _COMPARISONS
        if is_complex or name in ("conj", "real", "imag"):
            return complex_thetas.apply(name, *parts)
        if name in ("ne", "not_condition"):
            return Parts(("select", ("eq", *operands) if name == "ne" else operands[0], ZERO, ONE))
        return Parts((name, *operands))


def _checked_inputs(inputs: Sequence[Input] | None) -> tuple[Input, ...]:
    given = () if inputs is None else inputs if isinstance(inputs, (list, tuple)) else [inputs]
    listed: list[Input] = []
    for i, signal in enumerate(given):
        if not isinstance(signal, Input):
            raise TypeError(
                f"inputs[{i}] must be an nlrom.Input, not a {type(signal).__name__}. Create it "
                'with power = nlrom.Input(msh, "power"). Its values go to model.solve.'
            )
        if signal.name in [other.name for other in listed]:
            raise ValueError(f"inputs[{i}] repeats the name {signal.name!r}. Give it its own.")
        listed.append(signal)
    return tuple(listed)


def _plain(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real


def _real(parts: Parts, label: str) -> Expression:
    if parts.imag != ZERO:
        raise ValueError(f"{label} must be real, and is complex. Take ufl.real of it.")
    return parts.real
