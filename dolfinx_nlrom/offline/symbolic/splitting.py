"""Splits a form with parameters inside it into affine terms.

Each integrand becomes a sum of products ``theta(mu) * field(x, mu) * rest``, where ``rest`` has no
parameter. A ``field`` is there only where parameters and x cannot be separated. The steps are:

1. Give each integral the quadrature rule that it has as written, so that its parts add up to it.
2. Cut its domain into materials, and each material into cases, where that frees a parameter.
3. Split the integrand of each case by the rules of `splitting_rules`.
4. Join the parts whose thetas are linearly dependent, and confine each part to its case.
5. Collect the parts of all integrals by their theta and field.

Example:
    With the names of the example of `AffineProblem`. In the first integral the parameter k, which
    has the index 0, can be separated from x. In the second, c cannot.

    >>> x = ufl.SpatialCoordinate(msh)
    >>> load = (k + x[0]) * v * ufl.dx + ufl.sin(c * x[1]) * v * ufl.ds
    >>> def no_cases(integral, quantities, max_cases):
    ...     return None
    >>> terms = split_form(load, Translator([k, c]), "L", no_cases)
    >>> for line in sorted(f"{theta} {field}" for theta, field in terms):
    ...     print(line)
    ('number', 1.0) None
    ('number', 1.0) sin(...)
    ('parameter', 0) None
"""

import ufl
from ufl import classes as uc
from ufl.algorithms import strip_variables

from ...parameters.expressions import Expression
from .cases import DistinctValues, split_into_cases
from .conjugates import lowered
from .dependence import relations_among_thetas
from .gradient_block import has_values, vanishes
from .inspection import has_parameters
from .materials import split_by_material
from .quadrature import with_fixed_rules
from .separated_sums import PARAMETER_FREE, ParametricFactor, SeparatedSum, accumulate, add
from .splitting_rules import Splitter
from .substitution import move_restrictions_to_leaves, zero_like
from .translation import Translator


def split_form(
    form: ufl.Form, translator: Translator, label: str, distinct_values: DistinctValues
) -> dict[tuple[Expression, uc.Expr | None], ufl.Form]:
    """Return forms without parameters, by the theta and the field that multiply each. Collective.

    Args:
        form: One of the user's forms.
        translator: Knows the parameters.
        label: What messages call the form.
        distinct_values: Finds the values that piecewise constant quantities take on the mesh.
    """
    if not any(has_parameters(integral.integrand()) for integral in form.integrals()):
        return {PARAMETER_FREE: form}
    splitter = Splitter(translator, label)
    integrals_by_key: dict[ParametricFactor, list[ufl.Integral]] = {}
    for integral in with_fixed_rules(form):
        for key, rest in _split_integral(integral, splitter, distinct_values).items():
            integrals_by_key.setdefault(key, []).append(integral.reconstruct(integrand=rest))
    return {key: ufl.Form(integrals) for key, integrals in integrals_by_key.items()}


def split_expression(expression: uc.Expr, translator: Translator, label: str) -> SeparatedSum:
    """Split an ``expression`` of any shape on the cells, such as Dirichlet data. Collective."""
    if not has_parameters(expression):
        return {PARAMETER_FREE: expression}
    splitter = Splitter(translator, label)
    summands = []
    for material in split_by_material(None, strip_variables(lowered(expression))):
        terms = splitter.split(material.integrand)
        summands.append(_confine(terms, material.where, with_fields=True))
    return add(*summands)


def _split_integral(
    integral: ufl.Integral, splitter: Splitter, distinct_values: DistinctValues
) -> SeparatedSum:
    """Split the integrand of ``integral``, material by material and case by case. Collective."""
    translator = splitter.translator
    max_cases = translator.tuning.max_cases
    integrand = strip_variables(integral.integrand())
    has_two_sides = integral.integral_type() == "interior_facet"
    if has_two_sides:
        integrand = move_restrictions_to_leaves(integrand)

    terms: SeparatedSum = {}
    for material in split_by_material(integral, integrand):
        for case in split_into_cases(integral, material.integrand, distinct_values, max_cases):
            of_case = _join_dependent(splitter.split(case.integrand), translator)
            of_case = _confine(of_case, case.where, with_fields=False)
            # A field may not mix the two sides of a facet, as a pair of materials would.
            of_case = _confine(of_case, material.where, with_fields=not has_two_sides)
            terms = add(terms, of_case)
    return terms


def _confine(terms: SeparatedSum, where: uc.Condition | None, with_fields: bool) -> SeparatedSum:
    """Return the sum that is ``terms`` where the condition holds, and zero elsewhere.

    ``with_fields`` makes the fields vanish elsewhere too, so that they are interpolated only where
    they count.
    """
    if where is None:
        return terms
    confined = {}
    for (theta, field), rest in terms.items():
        if with_fields and field is not None:
            field = ufl.conditional(where, field, zero_like(field))
        confined[ParametricFactor(theta, field)] = ufl.conditional(where, rest, zero_like(rest))
    return confined


def _join_dependent(terms: SeparatedSum, translator: Translator) -> SeparatedSum:
    """Return ``terms`` with fewer products, where their thetas are linearly dependent.

    The pull-back of a mapped geometry leaves many such products, and each would be compiled. Those
    with a trial or test function outside a derivative keep their thetas, whose signs the coercivity
    bound relies on.
    """
    terms = {key: rest for key, rest in terms.items() if not vanishes(rest)}
    joinable = [key for key, rest in terms.items() if key.field is None and not has_values(rest)]
    if len(joinable) <= translator.tuning.max_unjoined_parts:
        return terms
    relations = relations_among_thetas([key.theta for key in joinable], translator.box)
    joined = {key: rest for key, rest in terms.items() if key not in joinable}
    for kept, weights in zip(relations.kept, relations.weights):
        for key, weight in zip(joinable, weights.tolist()):
            accumulate(joined, joinable[kept], weight * terms[key])
    return joined
