"""The shared steps that read the arguments of a problem, before anything is assembled.

A recipe calls `has_complex_data`, `read_settings` and `read_forms` in this order, inside
``agreed(arguments.comm)``, so that an error on one rank reaches all. It then calls
`check_on_the_mesh`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from dolfinx import fem

from ...common import checks
from ...parameters.expressions import Expression, Program
from ..affine.functionals import TermsByRank
from ..discrete.arguments.traversal import has_complex_numbers
from ..discrete.arguments.unknown import read_unknown, refuse_unknown
from ..discrete.assembly import measures
from ..discrete.parallel import agreed, require_same
from ..symbolic import forms
from ..symbolic.forms import Terms, WrittenTerm
from ..symbolic.inspection import has_parameters, refuse_inputs
from ..symbolic.output_expansion import SolutionFunction
from ..symbolic.translation import Translator
from .arguments import ProblemArguments

# The number of arguments of a form.
_LINEAR = 1
_BILINEAR = 2


class ProblemSettings(NamedTuple):
    """The arguments that are numbers or thetas, checked.

    Attributes:
        interpolation_tol: The error allowed in an interpolated coefficient, relative to its peak.
        coercivity: The user's own coercivity bound, or None.
    """

    interpolation_tol: float
    coercivity: Expression | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """A problem whose forms have been read into lists of terms.

    Attributes:
        arguments: What the user gave.
        translator: Knows the parameters and the inputs.
        settings: The tolerance of interpolation, and the stated coercivity.
        V: The function space.
        operator: The terms of ``a``.
        further_forms: The terms of each of the arguments' ``further_forms``, by name.
        load: The terms of ``L``.
        norm: The terms of ``inner_product``. The list is empty unless that was given.
        outputs: The terms of each output, by name.
        unknown: The Function that stands for the solution in the user's outputs, or None.
    """

    arguments: ProblemArguments
    translator: Translator
    settings: ProblemSettings
    V: fem.FunctionSpace
    operator: list[WrittenTerm]
    further_forms: dict[str, list[WrittenTerm]]
    load: list[WrittenTerm]
    norm: list[WrittenTerm]
    outputs: dict[str, TermsByRank]
    unknown: SolutionFunction | None

    @property
    def other_terms(self) -> list[WrittenTerm]:
        """The terms of the further forms, of the norm and of the outputs."""
        further_terms = chain.from_iterable(self.further_forms.values())
        output_terms = (term for output in self.outputs.values() for term in chain(*output))
        return [*further_terms, *self.norm, *output_terms]

    @property
    def all_terms(self) -> list[WrittenTerm]:
        """Every term of the problem."""
        return [*self.operator, *self.load, *self.other_terms]


def has_complex_data(arguments: ProblemArguments) -> bool:
    """Return whether the problem has a complex number, and so needs complex arithmetic.

    The Function ``u`` stands for the solution, so its values are not data. It is first refused in
    the forms and the conditions, where they would count as such. Collective.
    """
    refuse_unknown(
        arguments.u,
        a=arguments.a,
        L=arguments.L,
        **arguments.further_forms,
        bcs=arguments.bcs,
        inner_product=arguments.inner_product,
    )
    return has_complex_numbers(arguments.comm, arguments.u, **arguments.data)


def read_settings(arguments: ProblemArguments, translator: Translator) -> ProblemSettings:
    """Check the arguments that are dicts, and read the tolerance and the stated coercivity."""
    _require_dicts(
        outputs=arguments.outputs,
        petsc_options=arguments.petsc_options,
        **arguments.compiler_options,
    )
    interpolation_tol = checks.require_positive("interpolation_tol", arguments.interpolation_tol)
    coercivity = None
    if arguments.coercivity is not None:
        coercivity = translator.translate_theta(arguments.coercivity, "coercivity")
    return ProblemSettings(interpolation_tol, coercivity)


def read_forms(
    arguments: ProblemArguments, translator: Translator, settings: ProblemSettings
) -> Statement:
    """Read each form into a list of terms, and refuse those that cannot be meant.

    All terms must be on one function space, and only those of ``L`` may have an input.
    """
    operator = _read_required_form(arguments.a, "a", translator)
    further_forms = {
        name: _read_required_form(form, name, translator)
        for name, form in arguments.further_forms.items()
    }
    load = forms.read_terms(arguments.L, "L", _LINEAR, translator)
    norm = _read_inner_product(arguments.inner_product, translator)
    V = measures.common_space(operator)
    unknown = None if arguments.u is None else read_unknown(arguments.u, V, arguments.outputs)
    statement = Statement(
        arguments=arguments,
        translator=translator,
        settings=settings,
        V=V,
        operator=operator,
        further_forms=further_forms,
        load=load,
        norm=norm,
        outputs=forms.read_outputs(arguments.outputs or {}, translator, unknown),
        unknown=unknown,
    )
    for term in [*operator, *statement.other_terms]:
        integrands = [integral.integrand() for integral in term.form.integrals()]
        refuse_inputs(term.label, term.factor, *integrands)
    measures.common_space(statement.all_terms)
    return statement


def check_on_the_mesh(statement: Statement, **further_arguments: object) -> None:
    """Refuse arguments that differ between the mesh's ranks, and check the terms' measures.

    ``further_arguments`` are those of the problem class that all ranks must share. Collective.
    """
    msh, box = statement.V.mesh, statement.translator.box
    petsc_options = statement.arguments.petsc_options or {}
    with agreed(msh.comm):
        require_same(
            msh.comm,
            parameters=repr(box.ranges),
            constraint=None if box.constraint is None else box.constraint.text,
            outputs=list(statement.outputs),
            coercivity=repr(statement.settings.coercivity),
            interpolation_tol=statement.settings.interpolation_tol,
            petsc_options=repr(sorted(petsc_options.items())),
            **further_arguments,
        )
        for term in statement.all_terms:
            measures.check_measures(term, msh)


def _require_dicts(**arguments: object) -> None:
    """Refuse each of the ``arguments`` that is neither None nor a mapping from strings."""
    for name, value in arguments.items():
        if value is None:
            continue
        if not (isinstance(value, Mapping) and all(isinstance(key, str) for key in value)):
            raise TypeError(f"{name} must be a dict with strings as keys.")


def _read_required_form(form: Terms, name: str, translator: Translator) -> list[WrittenTerm]:
    """Return the terms of a bilinear ``form``, which must have one."""
    terms = forms.read_terms(form, name, _BILINEAR, translator)
    if not terms:
        raise ValueError(f"{name} has no term. Give at least one bilinear form.")
    return terms


def _read_inner_product(form: Terms | None, translator: Translator) -> list[WrittenTerm]:
    """Return the terms of the user's inner product, which must not depend on a parameter."""
    terms = forms.read_terms(form, "inner_product", _BILINEAR, translator)
    if form is not None and not terms:
        raise ValueError("inner_product is zero. Give a positive definite form, or leave it out.")
    for term in terms:
        in_theta = bool(Program.of([term.theta]).parameters_read_by(1))
        in_form = any(has_parameters(integral.integrand()) for integral in term.form.integrals())
        if in_theta or in_form:
            raise ValueError(
                f"{term.label} depends on a parameter. Put a fixed value in its place."
            )
    return terms
