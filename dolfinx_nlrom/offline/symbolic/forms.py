"""Reads the user's lists of terms, and refuses or warns about those that cannot be meant."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Complex
from typing import TypeAlias

import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.compute_form_data import preprocess_form

from ...common.warning import warn_user
from ...online.reduced_problem import IMAGINARY_SUFFIX
from ...parameters.expressions import ONE, ZERO, Expression
from ..environment import COMPLEX_BUILD
from . import conjugates, integers
from .output_expansion import SolutionFunction
from .point_values import is_point_value
from .translation import Scalar, Translator, has_parameters

# A form, a pair of a theta and a form, or a list of these.
Terms: TypeAlias = ufl.Form | tuple[Scalar, ufl.Form] | Sequence[ufl.Form | tuple[Scalar, ufl.Form]]

_KINDS = {0: "a functional", 1: "a linear form", 2: "a bilinear form"}
_QUADRATIC = (
    "In an output, the test function stands for the solution: write v * dx for its integral, and "
    "u * v * dx for that of its square. The misfit to a Function d is "
    "[u * v * dx, -2 * d * v * dx, d * d * dx]. A complex output has .real and .imag afterwards. "
    "Or give u=uh, a Function that stands for the solution, and write (uh - d)**2 * dx."
)


@dataclass(frozen=True)
class WrittenTerm:
    """A term as the user wrote it. Messages call it ``label``.

    ``factor`` is the user's own theta, and ``theta`` its translation.
    """

    label: str
    factor: Scalar
    theta: Expression
    form: ufl.Form


def read_terms(
    terms: Terms | None, name: str, rank: int, translator: Translator
) -> list[WrittenTerm]:
    """The terms of the argument ``name``, without the empty ones.

    It is a form, a pair ``(theta, form)``, or a list of these. Each form has ``rank`` arguments.
    """
    written = list(_entries(terms, name, translator))
    if translator.is_complex:
        written = [replace(t, form=conjugates.without_conjugates(t.form, t.label)) for t in written]
    return [_checked(term, rank) for term in written]


def read_outputs(
    outputs: Mapping[str, Terms], translator: Translator, unknown: SolutionFunction | None
) -> dict[str, list[list[WrittenTerm]]]:
    """For each output: its terms that have no argument, those with one, and those with two.

    A complex output is two real ones. The name of the second ends in `IMAGINARY_SUFFIX`.
    """
    written = {
        name: [
            _in_arguments(term, unknown, translator.is_complex)
            for term in _entries(terms, f"outputs[{name!r}]", translator)
        ]
        for name, terms in outputs.items()
    }
    if not translator.is_complex:
        return {name: _output(terms, None) for name, terms in written.items()}
    if taken := [name for name in outputs if name.endswith(IMAGINARY_SUFFIX)]:
        raise ValueError(
            f"outputs: the name {taken[0]!r} is kept for an imaginary part. Change it."
        )
    return {
        name + end: _output(terms, factor)
        for name, terms in written.items()
        for end, factor in (("", 1), (IMAGINARY_SUFFIX, -1j))
    }


def _in_arguments(
    term: WrittenTerm, unknown: SolutionFunction | None, is_complex: bool
) -> WrittenTerm:
    """The ``term`` of an output with the trial and test functions in place of the ``unknown``."""
    if unknown is None or not unknown.occurs_in(term.form):
        return term
    _check_tags(term.form, term.label)
    return replace(term, form=unknown.expanded(_sharing_tags(term.form), term.label, is_complex))


def _output(terms: list[WrittenTerm], factor: complex | None) -> list[list[WrittenTerm]]:
    by_rank: list[list[WrittenTerm]] = [[], [], []]
    for term in terms:
        groups: dict[int, list[ufl.Integral]] = {}
        for integral in term.form.integrals():
            numbers = [argument.number() for argument in ufl.algorithms.extract_arguments(integral)]
            if numbers == [1]:
                raise ValueError(f"{term.label} has the trial function alone. {_QUADRATIC}")
            if is_point_value(integral) and not numbers:
                raise ValueError(
                    f"{term.label} has a point value of a Function that is not the solution. Give "
                    "the problem u=uh if uh stands for it, or write point_value(v, points)."
                )
            if factor is not None:
                integral = conjugates.real_part(integral, factor, term.label)
            groups.setdefault(min(len(numbers), 2), []).append(integral)
        for rank, integrals in groups.items():
            part = replace(term, form=ufl.Form(integrals))
            by_rank[rank].append(_checked(part, rank, f" {_QUADRATIC}"))
    return by_rank


def read_output_as_written(
    terms: Terms, name: str, translator: Translator
) -> Iterator[WrittenTerm]:
    """The terms of the output ``name`` as they were written, but cut into forms of one rank."""
    for term in _entries(terms, name, translator):
        groups: dict[int, list[ufl.Integral]] = {}
        for integral in _sharing_tags(term.form).integrals():
            groups.setdefault(len(ufl.algorithms.extract_arguments(integral)), []).append(integral)
        yield from (replace(term, form=ufl.Form(integrals)) for integrals in groups.values())


def _entries(terms: Terms | None, name: str, translator: Translator) -> Iterator[WrittenTerm]:
    pair = (
        isinstance(terms, tuple)
        and len(terms) == 2
        and isinstance(terms[0], (Complex, ufl.core.expr.Expr))
    )
    listed = isinstance(terms, Sequence) and not pair and not isinstance(terms, str)
    for i, term in enumerate([] if terms is None else terms if listed else [terms]):
        label = f"{name}[{i}]" if listed else name
        theta, form = term if isinstance(term, (tuple, list)) and len(term) == 2 else (1, term)
        if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, Complex) and form == 0):
            continue
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"{label} must be a UFL form or a pair (theta, form), but it has a "
                f"{type(form).__name__} in the form's place. Mind the `* dx`, and do not "
                "compile it."
            )
        translated, imaginary = translator.translate_complex_theta(theta, label)
        if imaginary != ZERO:  # Splitting makes two terms of it.
            theta, translated, form = 1, ONE, ufl.as_ufl(theta) * form
        if COMPLEX_BUILD and not translator.is_complex:
            form = preprocess_form(form, complex_mode=False)
        form = ufl.Form(
            [i for i in form.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
        )
        if not form.empty():
            yield WrittenTerm(label, theta, translated, form)


def _checked(term: WrittenTerm, rank: int, cure: str = "") -> WrittenTerm:
    _check_arguments(term.form, term.label, rank, cure)
    return replace(term, form=_sharing_tags(term.form))


def _sharing_tags(form: ufl.Form) -> ufl.Form:
    """``form`` with its subdomain data on all integrals of that kind: DOLFINx reads the first."""
    tagged = (i for i in form.integrals() if i.subdomain_data() is not None)
    data = {i.integral_type(): i.subdomain_data() for i in tagged}
    return ufl.Form(
        [i.reconstruct(subdomain_data=data.get(i.integral_type())) for i in form.integrals()]
    )


def _check_tags(form: ufl.Form, label: str) -> None:
    measures = {
        (i.integral_type(), id(i.subdomain_data()))
        for i in form.integrals()
        if i.subdomain_data() is not None
    }
    if len(measures) > len(dict(measures)):
        raise ValueError(
            f"{label} has measures of one kind with different subdomain_data. Give them as "
            "separate terms of a list."
        )


def _check_arguments(form: ufl.Form, label: str, rank: int, cure: str) -> None:
    for integral in form.integrals():
        count = len(ufl.algorithms.extract_arguments(integral))
        if count != rank:
            raise ValueError(
                f"{label} must be {_KINDS[rank]}, not {_KINDS.get(count, 'a higher form')}. "
                "Bilinear forms belong in `a`, and linear ones in `L`."
            )
    _check_tags(form, label)
    if len(form.arguments()) != rank or any(a.part() is not None for a in form.arguments()):
        raise ValueError(f"{label} mixes different spaces. Use one space with a mixed element.")
    try:
        for integral in form.integrals():
            lowered = conjugates.lowered(integral)
            if not isinstance(lowered.integrand(), ufl.classes.Zero):
                check_integrand_arity(lowered.integrand(), form.arguments())
            for part in integers.truncated(lowered.integrand()):
                message = (
                    f"DOLFINx cuts `{part!s:.80}` in {label} to a whole number, because all its "
                    "numbers are whole. Write them as floats, such as 10.0 for 10."
                )
                if has_parameters(part):  # A theta cannot follow it there.
                    raise ValueError(message)
                warn_user(message)
    except ArityMismatch as error:
        raise ValueError(f"{label} is not {_KINDS[rank]}: {error}{cure}") from None
