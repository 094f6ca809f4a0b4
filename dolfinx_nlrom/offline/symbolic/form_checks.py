"""Refuses forms that cannot be meant, and warns of those that DOLFINx misreads.

Each ``label`` is what messages call the form.
"""

import ufl
from ufl import classes as uc
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity

from ...common.warning import warn_user
from .conjugates import lowered
from .inspection import has_parameters
from .integers import truncated_parts

_NAMES_BY_RANK = {0: "a functional", 1: "a linear form", 2: "a bilinear form"}


def check_form(form: ufl.Form, label: str, rank: int, advice: str) -> None:
    """Raise a ValueError unless ``form`` has ``rank`` arguments, and is linear in each.

    ``advice`` is appended to the message about a form that is not linear.
    """
    _check_rank(form, label, rank)
    check_subdomain_data(form, label)
    arguments = form.arguments()
    if len(arguments) != rank or any(argument.part() is not None for argument in arguments):
        raise ValueError(f"{label} mixes different spaces. Use one space with a mixed element.")
    try:
        for integral in form.integrals():
            integrand = lowered(integral).integrand()
            if not isinstance(integrand, uc.Zero):
                check_integrand_arity(integrand, arguments)
            _check_whole_numbers(integrand, label)
    except ArityMismatch as error:
        raise ValueError(f"{label} is not {_NAMES_BY_RANK[rank]}: {error}{advice}") from None


def check_subdomain_data(form: ufl.Form, label: str) -> None:
    """Raise a ValueError if two integrals of one type have different tags."""
    data_by_type: dict[str, object] = {}
    for integral in form.integrals():
        data = integral.subdomain_data()
        if data is not None and data_by_type.setdefault(integral.integral_type(), data) is not data:
            raise ValueError(
                f"{label} has measures of one kind with different subdomain_data. Give them as "
                "separate terms of a list."
            )


def _check_rank(form: ufl.Form, label: str, rank: int) -> None:
    for integral in form.integrals():
        actual_rank = len(ufl.algorithms.extract_arguments(integral))
        if actual_rank != rank:
            actual_name = _NAMES_BY_RANK.get(actual_rank, "a higher form")
            raise ValueError(
                f"{label} must be {_NAMES_BY_RANK[rank]}, not {actual_name}. "
                "Bilinear forms belong in `a`, and linear ones in `L`."
            )


def _check_whole_numbers(integrand: uc.Expr, label: str) -> None:
    """Warn of each part whose fraction DOLFINx drops, and refuse one that has a parameter."""
    for part in truncated_parts(integrand):
        message = (
            f"DOLFINx cuts `{part!s:.80}` in {label} to a whole number, because all its "
            "numbers are whole. Write them as floats, such as 10.0 for 10."
        )
        if has_parameters(part):  # A theta cannot follow it there.
            raise ValueError(message)
        warn_user(message)
