"""The `Translator`, which turns scalar UFL expressions of the parameters into plain data.

A saved model has to evaluate its thetas without UFL. So each theta becomes a nested tuple of
`parameters.expressions`, in which a parameter is known by its index, and a Constant by the value
that it has at the time. A theta that the user wrote is then compared with UFL's own evaluation.

Example:
    With the parameters of the example of `AffineProblem`:

    >>> translator = Translator([k, c])
    >>> theta = translator.translate_theta(ufl.exp(c) / k, "a[0]")
    >>> theta
    ('div', ('exp', ('parameter', 1)), ('parameter', 0))
    >>> Program.of([theta])(np.array([[0.5, 0.0]]))
    array([[2.]])
"""

import cmath
import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from numbers import Complex
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from ...parameters.box import Box
from ...parameters.constraint import constrain_box
from ...parameters.expressions import ZERO, Expression, Program
from ...parameters.sampling import draw
from . import complex_thetas
from .channels import NonlinearInputError, split_by_channel
from .complex_thetas import ComplexTheta
from .inspection import Scalar, inputs_in, refuse_inputs, varies_in_space
from .parameter import Input, Parameter
from .parameter_lists import ConstraintLike, read_constraint, read_inputs, read_parameters
from .scalar_translation import LeafTranslation, ScalarTranslation
from .tuning import SymbolicTuning

# A translated theta is compared with UFL's own value at this many parameter values.
_CHECK_SAMPLES = 32
# Both sides do the same arithmetic. These margins, relative to the value and to the largest of all
# values, are for sums that cancel.
_CHECK_RTOL = 1e-9
_CHECK_SHARE_OF_PEAK = 1e-12
# The part of the box that meets a constraint is sought among this many samples.
_CONSTRAINT_SAMPLES = 2**16
# The text of a constraint, which models keep for their messages, is cut to this length.
_CONSTRAINT_TEXT_LENGTH = 200
# The argument of a root is tested for lying on the branch cut at this many parameter values.
_CUT_SAMPLES = 8192


class RootOnCut(NamedTuple):
    """A root or a logarithm of a theta that is negative in a part of the box.

    Attributes:
        label: What messages call the term in which it occurs.
        value: The principal value.
        rows: Parameter values at which the theta is negative, shape (m, S) for S parameters.
    """

    label: str
    value: ComplexTheta
    rows: np.ndarray


class Translator:
    """Knows the parameters of one problem, and translates UFL expressions of them.

    Each ``label`` below is what messages call the term at hand, such as ``"a[1]"``. S is the number
    of ``parameters``.

    Args:
        parameters: The user's argument of that name.
        constraint: The user's argument of that name.
        is_complex: Whether the problem is complex.
        inputs: The user's argument of that name for a transient, and else None.
        tuning: Replaces the default constants of splitting and interpolation.

    Attributes:
        parameters: The parameters, followed by the inputs. Expressions use the index in this tuple.
        inputs: The inputs alone.
        box: The ranges of all ``parameters``, with the constraint.
        is_complex: Whether the problem is complex.
        tuning: The constants of splitting and interpolation.
        roots_on_cut: The roots, by their UFL node, whose branch the self-check has yet to compare
            with the one that DOLFINx takes.
    """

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
        self.roots_on_cut: dict[uc.Expr, RootOnCut] = {}
        self.inputs = read_inputs(inputs)
        listed = read_parameters(parameters, self.inputs, is_transient=inputs is not None)
        self.parameters = (*listed, *self.inputs)

        names = tuple(parameter.name for parameter in self.parameters)
        lower = np.array([parameter.lower for parameter in self.parameters])
        upper = np.array([parameter.upper for parameter in self.parameters])
        self.box = Box(names, lower, upper)
        self._check_samples = self._draw(_CHECK_SAMPLES)
        conditions = read_constraint(constraint)
        if conditions:  # They are translated, and checked, on the whole box.
            self.box = self._constrained_box(conditions)
            self._check_samples = self._draw(_CHECK_SAMPLES)

    def _draw(self, count: int) -> np.ndarray:
        return draw(self.box, count, np.random.default_rng(2))

    def _constrained_box(self, conditions: list[uc.Condition]) -> Box:
        """Return the box with the constraint that all ``conditions`` hold."""
        indicator = ufl.conditional(functools.reduce(ufl.And, conditions), 1.0, 0.0)
        program = Program.of([self.translate_theta(indicator, "constraint")])
        text = " and ".join(map(str, conditions))[:_CONSTRAINT_TEXT_LENGTH]
        samples = draw(self.box, _CONSTRAINT_SAMPLES, np.random.default_rng(0))
        return constrain_box(self.box, program, text, samples)

    def translate_parameter(self, parameter: Parameter, label: str) -> Expression:
        """Return the expression for ``parameter``, or refuse one that the problem does not list."""
        for index, listed in enumerate(self.parameters):
            if listed is parameter:
                return ("parameter", index)
        if isinstance(parameter, Input):
            raise ValueError(
                f"{label} uses the input {parameter.name!r}, which is not in `inputs`. Add it "
                "there. Only a TransientProblem has inputs."
            )
        raise ValueError(
            f"{label} uses the parameter {parameter.name!r}, which is not in `parameters`. Add it."
        )

    def translate_theta(self, theta: Scalar, label: str) -> Expression:
        """Check and translate a theta that the user gave, which must be real and have no input."""
        refuse_inputs(label, theta)
        return _require_real(self.translate_complex_theta(theta, label), label)

    def translate_complex_theta(self, theta: Scalar, label: str) -> ComplexTheta:
        """Check and translate a theta that the user gave, which may be complex or have inputs.

        It is a number, or a scalar UFL expression of parameters and constants.
        """
        if isinstance(theta, Complex):
            if not cmath.isfinite(theta):
                raise ValueError(f"The theta of {label} must be finite, not {theta}.")
            return ComplexTheta.constant(complex(theta))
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
        translated = self.translate_complex(theta, label)
        self._compare_with_ufl(theta, translated, label)
        return translated

    def translate_real(
        self, scalar: uc.Expr, label: str, translate_leaf: LeafTranslation | None = None
    ) -> Expression:
        """Translate ``scalar`` as `translate_complex` does, and refuse it unless it is real."""
        return _require_real(self.translate_complex(scalar, label, translate_leaf), label)

    def translate_complex(
        self, scalar: uc.Expr, label: str, translate_leaf: LeafTranslation | None = None
    ) -> ComplexTheta:
        """Translate a ``scalar`` from within a form, with no comparison against UFL.

        If it depends on x, ``translate_leaf`` gives the expression that stands in for each of its
        largest real parts without a parameter.
        """
        translation = ScalarTranslation(
            label=label,
            is_complex=self.is_complex,
            translate_parameter=self.translate_parameter,
            translate_root=self._translate_root,
            translate_leaf=translate_leaf,
        )
        return translation.translate(scalar)

    def _translate_root(
        self, node: uc.Expr, name: str, operands: list[ComplexTheta], label: str
    ) -> ComplexTheta | None:
        """Translate a root or a logarithm of a theta z in a complex problem.

        On the negative axis it has the principal value, while DOLFINx's value follows the sign of a
        zero. So if z is negative at some samples, the root is noted in ``roots_on_cut`` to be
        compared. Otherwise it is left undefined on that axis.

        Returns None for any other node, and for a root that real arithmetic gives.
        """
        if not self.is_complex or not complex_thetas.has_branch_cut(name, operands):
            return None
        z = operands[0]
        if varies_in_space(node) or z.real == ZERO:
            return None
        is_on_cut = Program.of([complex_thetas.is_on_cut(z)])(self._cut_samples)[:, 0] != 0
        if not is_on_cut.any() and all(operand.imag == ZERO for operand in operands):
            return None
        value = complex_thetas.apply_operation(name, *operands)
        assert value is not None
        if not is_on_cut.any():
            return complex_thetas.undefined_on_cut(value, z)
        self.roots_on_cut[node] = RootOnCut(label, value, self._cut_samples[is_on_cut])
        return value

    @functools.cached_property
    def _cut_samples(self) -> np.ndarray:
        return self._draw(_CUT_SAMPLES)

    def _compare_with_ufl(self, theta: uc.Expr, translated: ComplexTheta, label: str) -> None:
        """Raise a ValueError unless ``translated`` has UFL's values, where UFL has any."""
        samples = self._check_samples
        values, imaginary_parts = Program.of(translated)(samples).T
        if translated.imag != ZERO:
            values = values + 1j * imaginary_parts
        expected = self.evaluate_with_ufl(theta, samples)
        is_defined = np.isfinite(expected)
        atol = _CHECK_SHARE_OF_PEAK * abs(expected[is_defined]).max(initial=0)
        is_wrong = is_defined & ~np.isclose(values, expected, rtol=_CHECK_RTOL, atol=atol)
        if is_wrong.any():
            index = int(np.argmax(is_wrong))
            raise ValueError(
                f"The theta of {label} was read as {values[index]:.9g} at "
                f"{self.box.describe(samples[index])}, where UFL makes it {expected[index]:.9g}. "
                "Write it with scalar arithmetic and elementary functions."
            )

    def evaluate_with_ufl(self, theta: Scalar, values: np.ndarray) -> np.ndarray:
        """Return UFL's own value of ``theta`` at each row of the parameter ``values`` (n, S).

        It is NaN where UFL has none, or where it has a complex one and the problem is real.
        """
        expanded = expand_derivatives(ufl.as_ufl(theta))
        numbers_by_constant = {
            terminal: _real_if_possible(terminal.value).tolist()
            for terminal in traverse_unique_terminals(expanded)
            if isinstance(terminal, fem.Constant)
        }
        results = np.full(len(values), np.nan, dtype=complex)
        for index, row in enumerate(values.tolist()):
            numbers_by_constant.update(zip(self.parameters, row))
            # UFL warns of a domain error before it raises it.
            with warnings.catch_warnings(action="ignore"):
                with contextlib.suppress(ArithmeticError, ValueError, TypeError):
                    results[index] = expanded.evaluate((), numbers_by_constant, (), StackDict())
        if self.is_complex:
            return _real_if_possible(results)
        return np.where(results.imag, np.nan, results.real)

    @contextlib.contextmanager
    def parameters_at(self, row: np.ndarray) -> Iterator[None]:
        """Give the user's Parameters the values ``row`` (S,) for the length of a block."""
        saved_values = [parameter.value.copy() for parameter in self.parameters]
        try:
            for parameter, value in zip(self.parameters, row):
                parameter.value = value
            yield
        finally:
            for parameter, value in zip(self.parameters, saved_values):
                parameter.value = value

    def check_linear_in_inputs(self, theta: Expression, field: uc.Expr | None, label: str) -> None:
        """Refuse a term ``theta * field`` unless each input is a plain factor within ``theta``."""
        nonlinear_inputs = inputs_in(field)
        if self.inputs:
            try:
                split_by_channel(theta, len(self.parameters) - len(self.inputs))
            except NonlinearInputError as error:
                nonlinear_inputs.append(self.inputs[error.channel - 1])
        if not nonlinear_inputs:
            return
        signal = nonlinear_inputs[0]
        self.translate_parameter(signal, label)  # An input that is not listed has its own message.
        raise ValueError(
            f"The input {signal.name!r} enters {label} nonlinearly. Make the nonlinear "
            "expression an Input of its own, and give its values as the signal. Write a source "
            "that moves as a sum of fixed ones, each with an Input."
        )


def _real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real


def _require_real(theta: ComplexTheta, label: str) -> Expression:
    if theta.imag != ZERO:
        raise ValueError(f"{label} must be real, and is complex. Take ufl.real of it.")
    return theta.real
