"""The self-check is handed faulty splits and merges, and has to notice.

The last tests break the package itself, to show that AffineProblem runs each check.
"""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conditional, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition
from dolfinx_nlrom.offline.affine import decomposition
from dolfinx_nlrom.offline.affine.decomposition import SplitSum, merge_and_check, split_term
from dolfinx_nlrom.offline.discrete import unstable
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.symbolic import forms, scalar_translation
from dolfinx_nlrom.parameters.expressions import ONE

# The thetas of the parameters p and q, and the keys of parts with the thetas one and p.
P, Q = ("parameter", 0), ("parameter", 1)
PLAIN_PART, P_PART = (ONE, None), (P, None)
TOL = 1e-6  # Of interpolation, which none of these forms needs.


@pytest.fixture
def parts():
    """The arguments of a plain problem, and u, v, the integrand K of its operator, p, q and x."""
    msh, V, u, v = problems.square(10)
    p, q = nlrom.Parameter(msh, "p", 1, 2), nlrom.Parameter(msh, "q", 1, 2)
    K = inner(grad(u), grad(v))
    plain = dict(a=K * dx, L=v * dx, bcs=[condition(V, 0, problems.left)], parameters=[p, q])
    return plain, u, v, K, p, q, ufl.SpatialCoordinate(msh)


def split_again(problem, name, written, spoil=lambda term, parts: parts):
    """Split the argument ``written`` of ``problem``, and ``spoil`` the parts of each term."""
    check = discretisation_of(problem).self_check
    split = SplitSum(check)
    for term in forms.read_terms(written, name, 2 if name == "a" else 1, check.translator):
        split.add(term, spoil(term, split_term(term, check)))
    return split


def assert_split_refused(split, message):
    """The self-check refuses ``split``, and leaves the Parameters as they were."""
    with pytest.raises(ValueError, match=message):
        merge_and_check(split, TOL)
    assert [float(p) for p in split.check.translator.parameters] == [1.5, 1.5]


def with_q_off_by(factor, parts):
    """``parts`` with the forms whose theta has q multiplied by ``factor``."""
    return {key: factor * form if repr(Q) in repr(key[0]) else form for key, form in parts.items()}


def test_whole_numbers_that_stay_whole(parts):
    plain, u, v, K, p, _, x = parts
    divisor = conditional(x[0] < 0.5, 1, 10)
    a = [u * v * dx, p * K / divisor * dx]

    def with_whole_reciprocal(term, parts):
        return {P_PART: divisor**-1 * K * dx} if term.label == "a[1]" else parts

    problem = nlrom.AffineProblem(**plain | dict(a=a))
    split = split_again(problem, "a", a, with_whole_reciprocal)
    assert_split_refused(split, r"terms of a\[1\] differ")


def test_a_rule_that_is_not_kept(parts):
    plain, _, v, _, p, _, x = parts
    output = (p * x[0] ** 6 + ufl.sin(9 * x[0])) * v * dx
    each_with_its_own_rule = {P_PART: x[0] ** 6 * v * dx, PLAIN_PART: ufl.sin(9 * x[0]) * v * dx}
    problem = nlrom.AffineProblem(**plain | dict(outputs={"s": output}))
    split = split_again(problem, "outputs['s']", output, lambda *_: each_with_its_own_rule)
    assert_split_refused(split, r"of outputs\['s'\] differ")


def test_a_branch_that_is_lost(parts):
    plain, _, v, _, p, q, x = parts
    L = ufl.exp(conditional(x[0] < 0.5, p, q)) * v * dx
    first_branch_everywhere = {(("exp", P), None): v * dx}
    problem = nlrom.AffineProblem(**plain | dict(L=L))
    split = split_again(problem, "L", L, lambda *_: first_branch_everywhere)
    assert_split_refused(split, "terms of L differ")


@pytest.mark.parametrize("where", ["small term", "soft region", "soft load", "rare branch"])
def test_a_small_error_in_a_place_that_hardly_counts(parts, where):
    plain, u, v, K, p, q, x = parts
    contrast = conditional(x[0] < 0.5, 1e8 * p, q)
    name, changes, factor = {
        "small term": ("a", dict(a=(1e6 * p * K + q * u * v) * dx), 1.1),
        "soft region": ("a", dict(a=contrast * K * dx), 1 + 1e-9),
        "soft load": (
            "L",
            dict(a=conditional(x[0] < 0.5, 1e8, 1) * K * dx, L=contrast * v * dx),
            1 + 1e-8,
        ),
        "rare branch": (
            "L",
            dict(L=(p + conditional(abs(q - 1.7) < 0.02, x[0], 0)) * v * dx),
            1.01,
        ),
    }[where]
    problem = nlrom.AffineProblem(**plain | changes)
    split = split_again(problem, name, changes[name], lambda _, parts: with_q_off_by(factor, parts))
    assert_split_refused(split, "differ")


def test_terms_that_are_merged_wrongly(parts):
    plain, u, v, K, p, _, _ = parts
    a = [(2 * p, K * dx), (3 * p, u * v * dx)]
    split = split_again(nlrom.AffineProblem(**plain | dict(a=a)), "a", a)
    merge_and_check(split, TOL)
    split.by_theta[P].form *= 1.001  # Each written term still equals its own parts.
    assert_split_refused(split, "terms of a differ")


def test_a_difference_that_passes_for_rounding_widens_the_bound(parts):
    plain, _, v, _, _, q, _ = parts
    L = q * v * dx
    problem = nlrom.AffineProblem(**plain | dict(L=L))
    exact = nlrom.reduce(problem).solve([1, 1])

    split = split_again(problem, "L", L, lambda _, parts: with_q_off_by(1 + 5e-13, parts))
    problem._discrete = replace(discretisation_of(problem), load=merge_and_check(split, TOL))
    spoilt = nlrom.reduce(problem).solve([1, 1])
    assert spoilt.error_bound > 3 * exact.error_bound
    assert np.linalg.norm(spoilt.coefficients - exact.coefficients) < spoilt.error_bound


def assert_problem_refused(monkeypatch, arguments, message, fault):
    """The problem is accepted, and is refused once ``fault`` has been set in the package."""
    nlrom.AffineProblem(**arguments)
    monkeypatch.setattr(*fault)
    with pytest.raises(ValueError, match=message):
        nlrom.AffineProblem(**arguments)
    assert [float(p) for p in arguments["parameters"]] == [1.5, 1.5]


@pytest.mark.parametrize("where", ["a", "L", "outputs"])
def test_a_problem_checks_the_split_of_each_argument(parts, monkeypatch, where):
    plain, _, v, K, _, q, _ = parts
    given = {"a": q * K * dx, "L": q * v * dx, "outputs": {"s": q * v * dx}}[where]
    split_form = decomposition.split_form
    fault = decomposition, "split_form", lambda *args: with_q_off_by(1.01, split_form(*args))
    assert_problem_refused(monkeypatch, plain | {where: given}, f"terms of {where}.* differ", fault)


@pytest.mark.parametrize("where", ["L", "bcs", "coercivity"])
def test_a_theta_that_is_misread(parts, monkeypatch, where):
    plain, _, v, _, p, q, _ = parts
    theta = ufl.min_value(p, q) / 5
    given = {"L": [(theta, v * dx)], "bcs": [(theta, plain["bcs"][0])], "coercivity": theta}[where]
    misread = scalar_translation.OPERATION_NAMES | {"min_value": "max"}
    fault = scalar_translation, "OPERATION_NAMES", misread
    message = f"theta of {where}.* was read as"
    assert_problem_refused(monkeypatch, plain | {where: given}, message, fault)


def test_dirichlet_data_that_is_frozen(parts, monkeypatch):
    plain, _, v, _, p, _, _ = parts
    V = v.ufl_function_space()
    bcs = [fem.dirichletbc(p, fem.locate_dofs_geometrical(V, problems.left), V)]
    fault = unstable, "parameter_behind", lambda *_: None
    assert_problem_refused(monkeypatch, plain | dict(bcs=bcs), "bcs: the Dirichlet data", fault)
