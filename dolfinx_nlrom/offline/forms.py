"""Reads the user's lists of terms, and refuses or warns about those that cannot be meant."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.compute_form_data import preprocess_form

from ..online.expressions import Expression
from . import integers
from .dofs import same_space
from .parallel import in_step, largest
from .translation import Scalar, Translator

_KINDS = {0: "a functional", 1: "a linear form", 2: "a bilinear form"}


@dataclass(frozen=True)
class Written:
    """A term as the user wrote it. Messages call it ``label``.

    ``factor`` is the user's own theta, and ``theta`` its translation.
    """

    label: str
    factor: Scalar
    theta: Expression
    form: Any


def read_terms(terms: Any, name: str, rank: int, translator: Translator) -> list[Written]:
    """The terms of the argument ``name``, without the empty ones.

    It is a form, a pair ``(theta, form)``, or a list of these. Each form has ``rank`` arguments.
    """
    pair = (
        isinstance(terms, tuple)
        and len(terms) == 2
        and isinstance(terms[0], (Real, ufl.core.expr.Expr))
    )
    listed = isinstance(terms, Sequence) and not pair and not isinstance(terms, str)
    written = []
    for i, term in enumerate(terms if listed else [] if terms is None else [terms]):
        label = f"{name}[{i}]" if listed else name
        theta, form = term if isinstance(term, (tuple, list)) and len(term) == 2 else (1, term)
        if isinstance(form, ufl.ZeroBaseForm) or (isinstance(form, Real) and form == 0):
            continue
        if not isinstance(form, ufl.Form):
            raise TypeError(
                f"{label} must be a UFL form or a pair (theta, form), but it has a "
                f"{type(form).__name__} in the form's place. Mind the `* dx`, and do not "
                "compile it."
            )
        translated = translator.theta(theta, label)
        form = ufl.Form(
            [i for i in form.integrals() if not isinstance(i.integrand(), ufl.classes.Zero)]
        )
        if not form.empty():
            _check_arguments(form, label, rank)
            written.append(Written(label, theta, translated, _sharing_tags(form)))
    return written


def _sharing_tags(form: ufl.Form) -> ufl.Form:
    """``form`` with its subdomain data on all integrals of that kind: DOLFINx reads the first."""
    tagged = (i for i in form.integrals() if i.subdomain_data() is not None)
    data = {i.integral_type(): i.subdomain_data() for i in tagged}
    return ufl.Form(
        [i.reconstruct(subdomain_data=data.get(i.integral_type())) for i in form.integrals()]
    )


def _check_arguments(form: Any, label: str, rank: int) -> None:
    for integral in form.integrals():
        found = len(ufl.algorithms.extract_arguments(integral))
        if found != rank:
            raise ValueError(
                f"{label} must be {_KINDS[rank]}, not {_KINDS.get(found, 'a higher form')}. "
                "Bilinear forms belong in `a`, and linear ones in `L` and `outputs`. In an output, "
                "the test function stands for the solution."
            )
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
    if len(form.arguments()) != rank or any(a.part() is not None for a in form.arguments()):
        raise ValueError(f"{label} mixes different spaces. Use one space with a mixed element.")
    try:
        for integral in form.integrals():
            lowered = preprocess_form(integral, False)
            if not isinstance(lowered.integrand(), ufl.classes.Zero):
                check_integrand_arity(lowered.integrand(), form.arguments())
            if (part := integers.truncated(lowered.integrand())) is not None:
                warnings.warn(
                    f"DOLFINx cuts `{part!s:.80}` in {label} to a whole number, because all its "
                    "numbers are whole. Write them as floats, such as 10.0 for 10.",
                    stacklevel=5,
                )
    except ArityMismatch as error:
        raise ValueError(f"{label} is not {_KINDS[rank]}: {error}") from None


def common_space(terms: list[Written]) -> Any:
    """The space of the first term, which all the others must share."""
    V = terms[0].form.arguments()[0].ufl_function_space()
    for term in terms:
        if not all(same_space(a.ufl_function_space(), V) for a in term.form.arguments()):
            raise ValueError(
                f"{term.label} is on another function space than the test function of "
                f"{terms[0].label}. Use one space for all trial and test functions."
            )
        if len(term.form.ufl_domains()) > 1:
            raise ValueError(f"{term.label} uses several meshes. Write it on that of the space.")
    if V.mesh.geometry.x.dtype != np.float64:
        raise ValueError("The mesh must have float64 coordinates. Create it with dtype=np.float64.")
    return V


def entities(integral: Any, tag: int) -> np.ndarray:
    """This rank's integration entities of ``integral`` under ``tag``, flattened. Collective."""
    kind = fem.IntegralType[integral.integral_type()]
    in_step(integral.ufl_domain().ufl_cargo().comm)
    domains = fem.forms.get_integration_domains(kind, integral.subdomain_data(), [tag])
    return np.asarray(dict(domains).get(tag, []), dtype=np.int32)


def check_measures(term: Written, msh: Any) -> None:
    """Warn about tags that mark nothing, and refuse a measure that cannot be assembled."""
    for integral in term.form.integrals():
        if integral.integral_type() == "interior_facet" and msh.comm.size > 1:
            topology = msh.topology
            in_step(msh.comm)
            topology.create_entities(topology.dim - 1)
            shared = largest(msh.comm, len(topology.interprocess_facets()))
            if shared and not largest(msh.comm, topology.index_map(topology.dim).num_ghosts):
                raise ValueError(
                    f"{term.label} has a dS integral, but the mesh has no ghost cells. "
                    "Create it with ghost_mode=GhostMode.shared_facet."
                )
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else [tags]:
            if not isinstance(tag, str) and largest(msh.comm, len(entities(integral, tag))) == 0:
                warnings.warn(
                    f"{term.label} integrates over the tag {tag}, which marks no "
                    f"{integral.integral_type().replace('_', ' ')}, so that integral is zero. "
                    "Check the tag and the measure's subdomain_data.",
                    stacklevel=3,
                )
