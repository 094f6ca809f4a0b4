"""The arguments of a problem, read and checked before anything is assembled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mpi4py import MPI

from dolfinx import fem
from numpy.typing import ArrayLike

from ...common import checks
from ...online.transient.clock import Clock
from ...parameters.expressions import Expression
from ..discrete import unstable
from ..discrete.arguments.contents import has_complex_numbers
from ..discrete.arguments.unknown import read_unknown, refuse_unknown
from ..discrete.assembly import measures
from ..discrete.parallel import agreed, require_same
from ..discrete.prescribed.conditions import BcsArgument
from ..discrete.prescribed.initial import InitialArgument
from ..solvers.krylov import PetscOptions
from ..symbolic import forms
from ..symbolic.forms import Terms, WrittenTerm
from ..symbolic.output_expansion import SolutionFunction
from ..symbolic.parameter import Input, Parameter
from ..symbolic.translation import ConstraintLike, Scalar, Translator, has_parameters, refuse_inputs
from .tuning import ProblemTuning


class _Unset(float):
    """A default that can be told from the same number given by the user."""


UNSET_TOL = _Unset(1e-6)


class Time(NamedTuple):
    """The arguments that only a `TransientProblem` has."""

    m: Terms
    inputs: Sequence[Input]
    times: ArrayLike
    initial: "InitialArgument | None"
    scheme: str


class Arguments(NamedTuple):
    """The arguments of an `AffineProblem` as they were given, with a transient's in ``time``."""

    a: Terms
    L: Terms
    bcs: BcsArgument | None
    parameters: Sequence[Parameter]
    constraint: ConstraintLike | None
    inner_product: Terms | None
    coercivity: Scalar | None
    reference: fem.Function | None
    outputs: Mapping[str, Terms] | None
    u: fem.Function | None
    interpolation_tol: float
    petsc_options: PetscOptions | None
    form_compiler_options: Mapping[str, object] | None
    jit_options: Mapping[str, object] | None
    tuning: ProblemTuning
    time: Time | None = None

    def named(self, *names: str) -> dict[str, object]:
        """The arguments with these ``names``. A stationary problem's ``m``, say, is None."""
        given = dict(zip(self._fields, self)) | dict(zip(Time._fields, self.time or ()))
        return {name: given.get(name) for name in names}

    @property
    def data(self) -> dict[str, object]:
        """The arguments that can hold Functions and Constants, by name."""
        return self.named("a", "L", "bcs", "inner_product", "reference", "m", "initial", "outputs")

    @property
    def compiler(self) -> dict[str, Mapping[str, object] | None]:
        """The keywords for compiling."""
        return dict(form_compiler_options=self.form_compiler_options, jit_options=self.jit_options)


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem whose forms have been read.

    Attributes:
        arguments: What the user gave.
        translator: Knows the parameters and the inputs.
        V: The function space.
        operator: The terms of ``a``.
        mass: The terms of ``m``, of which a stationary problem has none.
        load: The terms of ``L``.
        norm: The terms of ``inner_product``, if it was given.
        outputs: The terms of each output with no argument, with one, and with two.
        unknown: The Function that stands for the solution in the user's outputs, or None.
        coercivity: The user's own bound, or None.
        tol: The tolerance of interpolation.
        clock: A transient's time steps, or None.
    """

    arguments: Arguments
    translator: Translator
    V: fem.FunctionSpace
    operator: list[WrittenTerm]
    mass: list[WrittenTerm]
    load: list[WrittenTerm]
    norm: list[WrittenTerm]
    outputs: dict[str, list[list[WrittenTerm]]]
    unknown: SolutionFunction | None
    coercivity: Expression | None
    tol: float
    clock: Clock | None


def read_problem(given: Arguments) -> Statement:
    """Read the forms of a problem, and refuse arguments that cannot be meant. Collective."""
    time = given.time
    with agreed(_communicator(given)):
        translator = _translator(given)
        _check_mappings(**given.named("outputs", "petsc_options"), **given.compiler)
        tol = checks.require_positive("interpolation_tol", given.interpolation_tol)
        stated = given.coercivity
        coercivity = None if stated is None else translator.translate_theta(stated, "coercivity")
        clock = Clock.of(time.times, time.scheme) if time else None
        operator = _required(forms.read_terms(given.a, "a", 2, translator), "a")
        mass = _required(forms.read_terms(time.m, "m", 2, translator), "m") if time else []
        load = forms.read_terms(given.L, "L", 1, translator)
        norm = _read_inner_product(given.inner_product, translator)
        V = measures.common_space(operator)
        unknown = None if given.u is None else read_unknown(given.u, V, given.outputs)
        outputs = forms.read_outputs(given.outputs or {}, translator, unknown)
        of_outputs = [term for ranks in outputs.values() for part in ranks for term in part]
        for term in [*operator, *mass, *norm, *of_outputs]:
            integrands = [integral.integrand() for integral in term.form.integrals()]
            refuse_inputs(term.label, term.factor, *integrands)
        terms = [*operator, *load, *mass, *norm, *of_outputs]
        measures.common_space(terms)
    statement = Statement(
        given, translator, V, operator, mass, load, norm, outputs, unknown, coercivity, tol, clock
    )
    with agreed(V.mesh.comm):
        _check_ranks_agree(statement)
        for term in terms:
            measures.check_measures(term, V.mesh)
    return statement


def _communicator(given: Arguments) -> MPI.Comm:
    """The communicator of the parameters' mesh, by which even the first checks reach all ranks."""
    for listed in given.named("parameters", "inputs").values():
        for parameter in listed if isinstance(listed, Sequence) else [listed]:
            if isinstance(parameter, Parameter):
                return unstable.communicator(parameter)
    return MPI.COMM_SELF


def _translator(given: Arguments) -> Translator:
    """The translator of the parameters, in real numbers unless the data are complex."""
    refuse_unknown(given.u, **given.named("a", "L", "m", "bcs", "inner_product"))
    is_complex = has_complex_numbers(_communicator(given), given.u, **given.data)
    if given.time and is_complex:
        raise ValueError(
            "A TransientProblem must be real, and this one has a complex number. Write the "
            "real and the imaginary part as two fields of a mixed element."
        )
    inputs = given.time.inputs if given.time else None
    return Translator(
        given.parameters, given.constraint, is_complex, inputs, given.tuning.interpolation
    )


def _check_mappings(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None and not (
            isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
        ):
            raise TypeError(f"{name} must be a dict with strings as keys.")


def _required(terms: list[WrittenTerm], name: str) -> list[WrittenTerm]:
    if not terms:
        raise ValueError(f"{name} has no term. Give at least one bilinear form.")
    return terms


def _read_inner_product(form: Terms | None, translator: Translator) -> list[WrittenTerm]:
    terms = forms.read_terms(form, "inner_product", 2, translator)
    if form is not None and not terms:
        raise ValueError("inner_product is zero. Give a positive definite form, or leave it out.")
    for term in terms:
        integrands = (integral.integrand() for integral in term.form.integrals())
        if "parameter" in repr(term.theta) or any(map(has_parameters, integrands)):
            raise ValueError(
                f"{term.label} depends on a parameter. Put a fixed value in its place."
            )
    return terms


def _check_ranks_agree(statement: Statement) -> None:
    box = statement.translator.box
    require_same(
        statement.V.mesh.comm,
        parameters=repr(box.ranges),
        constraint=box.constraint and box.constraint.text,
        outputs=list(statement.outputs),
        coercivity=repr(statement.coercivity),
        interpolation_tol=statement.tol,
        petsc_options=repr(sorted((statement.arguments.petsc_options or {}).items())),
        times=repr(statement.clock),
    )
