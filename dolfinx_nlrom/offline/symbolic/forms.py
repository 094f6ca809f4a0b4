"""Reads the user's arguments ``a``, ``L``, ``m``, ``inner_product`` and ``outputs`` as terms.

An argument is a form, a pair ``(theta, form)``, or a list of these. Each entry that is not zero
becomes a `WrittenTerm`. Its form may still have parameters inside, which `splitting` takes out.

The *rank* of a form is the number of its arguments: none, the test function, or the test and the
trial function. In an output both stand for the solution, and ranks may be mixed.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Complex
from typing import TypeAlias

import ufl
from ufl import classes as uc
from ufl.algorithms import extract_arguments
from ufl.algorithms.compute_form_data import preprocess_form

from ...online.reduced_problem import IMAGINARY_SUFFIX
from ...parameters.expressions import ONE, ZERO, Expression
from ..environment import COMPLEX_BUILD
from . import conjugates
from .form_checks import check_form, check_subdomain_data
from .inspection import Scalar
from .output_expansion import SolutionFunction
from .point_values import is_point_value
from .translation import Translator

# A form, a pair of a theta and a form, or a list of these.
Terms: TypeAlias = ufl.Form | tuple[Scalar, ufl.Form] | Sequence[ufl.Form | tuple[Scalar, ufl.Form]]

_HOW_TO_WRITE_OUTPUTS = (
    "In an output, the test function stands for the solution: write v * dx for its integral, and "
    "u * v * dx for that of its square. The misfit to a Function d is "
    "[u * v * dx, -2 * d * v * dx, d * d * dx]. A complex output has .real and .imag afterwards. "
    "Or give u=uh, a Function that stands for the solution, and write (uh - d)**2 * dx."
)


@dataclass(frozen=True)
class WrittenTerm:
    """A term ``theta * form`` as the user wrote it.

    Attributes:
        label: What messages call it, such as ``"a[1]"``.
        factor: The user's own theta, or 1 if the term was a form alone.
        theta: The translation of ``factor``, which is real.
        form: The form, which may have parameters inside.
    """

    label: str
    factor: Scalar
    theta: Expression
    form: ufl.Form


def read_terms(
    terms: Terms | None, name: str, rank: int, translator: Translator
) -> list[WrittenTerm]:
    """Return the checked terms of the argument ``name``, whose forms must have this ``rank``."""
    written = list(_read_entries(terms, name, translator))
    if translator.is_complex:
        written = [
            replace(term, form=conjugates.without_conjugates(term.form, term.label))
            for term in written
        ]
    return [_checked(term, rank) for term in written]


def read_outputs(
    outputs: Mapping[str, Terms], translator: Translator, unknown: SolutionFunction | None
) -> dict[str, list[list[WrittenTerm]]]:
    """Return three lists for each output: its terms of rank zero, of rank one, and of rank two.

    In a complex problem each output becomes two real ones. The name of the imaginary part ends in
    `IMAGINARY_SUFFIX`.

    Args:
        outputs: The user's argument of that name.
        translator: Knows the parameters.
        unknown: The Function that stands for the solution in ``outputs``, if there is one.
    """
    written = {}
    for name, terms in outputs.items():
        entries = _read_entries(terms, f"outputs[{name!r}]", translator)
        written[name] = [_expand_solution(term, unknown, translator.is_complex) for term in entries]
    if not translator.is_complex:
        return {name: _sort_by_rank(terms, None) for name, terms in written.items()}

    for name in outputs:
        if name.endswith(IMAGINARY_SUFFIX):
            raise ValueError(
                f"outputs: the name {name!r} is kept for an imaginary part. Change it."
            )
    real_outputs = {}
    for name, of_output in written.items():
        real_outputs[name] = _sort_by_rank(of_output, 1)
        real_outputs[name + IMAGINARY_SUFFIX] = _sort_by_rank(of_output, -1j)  # Im z = Re(-i z).
    return real_outputs


def read_output_as_written(
    terms: Terms, name: str, translator: Translator
) -> Iterator[WrittenTerm]:
    """Yield the terms of the output ``name``, only cut into forms of one rank each.

    The Function for the solution and all conjugates stay in them, so DOLFINx can assemble what the
    user wrote.
    """
    for term in _read_entries(terms, name, translator):
        integrals_by_rank: dict[int, list[ufl.Integral]] = {}
        for integral in _share_subdomain_data(term.form).integrals():
            rank = len(extract_arguments(integral))
            integrals_by_rank.setdefault(rank, []).append(integral)
        for integrals in integrals_by_rank.values():
            yield replace(term, form=ufl.Form(integrals))


def _read_entries(terms: Terms | None, name: str, translator: Translator) -> Iterator[WrittenTerm]:
    """Yield a term for each entry of the argument ``name`` that is not zero."""
    for label, entry in _label_entries(terms, name):
        if isinstance(entry, (tuple, list)) and len(entry) == 2:
            factor, form = entry
        else:
            factor, form = 1, entry
        if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, Complex) and form == 0):
            continue
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"{label} must be a UFL form or a pair (theta, form), but it has a "
                f"{type(form).__name__} in the form's place. Mind the `* dx`, and do not "
                "compile it."
            )
        term = _translate_term(label, factor, form, translator)
        if not term.form.empty():
            yield term


def _label_entries(terms: Terms | None, name: str) -> list[tuple[str, object]]:
    """List the entries of the argument ``name``, each with what messages call it."""
    if terms is None:
        return []
    is_pair = (
        isinstance(terms, tuple) and len(terms) == 2 and isinstance(terms[0], (Complex, uc.Expr))
    )
    if isinstance(terms, Sequence) and not is_pair and not isinstance(terms, str):
        return [(f"{name}[{i}]", entry) for i, entry in enumerate(terms)]
    return [(name, terms)]


def _translate_term(
    label: str, factor: Scalar, form: ufl.Form, translator: Translator
) -> WrittenTerm:
    """Return the term ``factor * form`` with a real theta, less its integrals that are zero."""
    theta, imaginary_part = translator.translate_complex_theta(factor, label)
    if imaginary_part != ZERO:  # Inside the form, splitting makes two real terms of it.
        form = ufl.as_ufl(factor) * form
        factor, theta = 1, ONE
    if COMPLEX_BUILD and not translator.is_complex:  # A real problem needs no conjugates.
        form = preprocess_form(form, complex_mode=False)
    integrals = [
        integral for integral in form.integrals() if not isinstance(integral.integrand(), uc.Zero)
    ]
    return WrittenTerm(label=label, factor=factor, theta=theta, form=ufl.Form(integrals))


def _expand_solution(
    term: WrittenTerm, unknown: SolutionFunction | None, is_complex: bool
) -> WrittenTerm:
    """Return an output's ``term`` with the trial and test functions in place of ``unknown``."""
    if unknown is None or not unknown.occurs_in(term.form):
        return term
    check_subdomain_data(term.form, term.label)
    form = unknown.expand(_share_subdomain_data(term.form), term.label, is_complex)
    return replace(term, form=form)


def _sort_by_rank(terms: list[WrittenTerm], factor: complex | None) -> list[list[WrittenTerm]]:
    """Cut the ``terms`` of an output into checked ones of the ranks zero, one and two.

    In a complex problem the result stands for the real part of ``factor`` times the output. In a
    real one ``factor`` is None.
    """
    terms_by_rank: list[list[WrittenTerm]] = [[], [], []]
    for term in terms:
        integrals_by_rank: dict[int, list[ufl.Integral]] = {}
        for integral in term.form.integrals():
            rank = _rank_in_output(integral, term.label)
            if factor is not None:
                integral = conjugates.real_part(integral, factor, term.label)
            integrals_by_rank.setdefault(rank, []).append(integral)
        for rank, integrals in integrals_by_rank.items():
            of_rank = replace(term, form=ufl.Form(integrals))
            terms_by_rank[rank].append(_checked(of_rank, rank, f" {_HOW_TO_WRITE_OUTPUTS}"))
    return terms_by_rank


def _rank_in_output(integral: ufl.Integral, label: str) -> int:
    """Return the rank of an output's ``integral``, or two for a higher one, which is refused later.

    Raises:
        ValueError: If the integral has no meaning as an output.
    """
    numbers = [argument.number() for argument in extract_arguments(integral)]
    if numbers == [1]:
        raise ValueError(f"{label} has the trial function alone. {_HOW_TO_WRITE_OUTPUTS}")
    if is_point_value(integral) and not numbers:
        raise ValueError(
            f"{label} has a point value of a Function that is not the solution. Give "
            "the problem u=uh if uh stands for it, or write point_value(v, points)."
        )
    return min(len(numbers), 2)


def _checked(term: WrittenTerm, rank: int, advice: str = "") -> WrittenTerm:
    """Apply `check_form` to ``term``, and return it ready for DOLFINx to assemble."""
    check_form(term.form, term.label, rank, advice)
    return replace(term, form=_share_subdomain_data(term.form))


def _share_subdomain_data(form: ufl.Form) -> ufl.Form:
    """Give the tags of an integral to all integrals of its type, since DOLFINx reads the first."""
    data_by_type = {
        integral.integral_type(): integral.subdomain_data()
        for integral in form.integrals()
        if integral.subdomain_data() is not None
    }
    integrals = [
        integral.reconstruct(subdomain_data=data_by_type.get(integral.integral_type()))
        for integral in form.integrals()
    ]
    return ufl.Form(integrals)
