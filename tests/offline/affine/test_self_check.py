"""The package is broken on purpose, and AffineProblem has to notice."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import conditional, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition
from dolfinx_nlrom.offline.affine import decomposition
from dolfinx_nlrom.offline.discrete import unstable
from dolfinx_nlrom.offline.symbolic import (
    scalar_translation,
    splitting,
    splitting_rules,
    substitution,
)


@pytest.fixture
def parts():
    msh, V, u, v = problems.square(10)
    p, q = nlrom.Parameter(msh, "p", 1, 2), nlrom.Parameter(msh, "q", 1, 2)
    K = inner(grad(u), grad(v))
    plain = dict(a=K * dx, L=v * dx, bcs=[condition(V, 0, problems.left)], parameters=[p, q])
    return plain, u, v, K, p, q, ufl.SpatialCoordinate(msh)


def assert_caught(monkeypatch, arguments, label, *fault):
    """The problem is accepted, and is refused once ``fault`` has been set in the package."""
    nlrom.AffineProblem(**arguments)
    monkeypatch.setattr(*fault)
    with pytest.raises(ValueError, match=label):
        nlrom.AffineProblem(**arguments)
    assert [float(p) for p in arguments["parameters"]] == [1.5, 1.5]


def spoiling_q(factor):
    """A splitter whose terms in q are off by ``factor``."""
    split = decomposition.split_form

    def spoilt(*arguments):
        parts = split(*arguments).items()
        return {key: factor * f if "('parameter', 1)" in repr(key[0]) else f for key, f in parts}

    return decomposition, "split_form", spoilt


def test_whole_numbers_that_stay_whole(parts, monkeypatch):
    plain, u, v, K, p, _, x = parts
    a = [u * v * dx, p * K / conditional(x[0] < 0.5, 1, 10) * dx]
    fault = splitting_rules, "as_real", lambda node: node
    assert_caught(monkeypatch, plain | dict(a=a), r"terms of a\[1\] differ", *fault)


def test_a_rule_that_is_not_kept(parts, monkeypatch):
    plain, _, v, _, p, _, x = parts
    outputs = {"s": (p * x[0] ** 6 + ufl.sin(9 * x[0])) * v * dx}
    fault = splitting, "with_fixed_rules", lambda form: form.integrals()
    assert_caught(monkeypatch, plain | dict(outputs=outputs), r"of outputs\['s'\] differ", *fault)


def test_a_branch_that_is_lost(parts, monkeypatch):
    plain, _, v, _, p, q, x = parts
    L = ufl.exp(conditional(x[0] < 0.5, p, q)) * v * dx
    take_branch = substitution.take_branch
    fault = substitution, "take_branch", lambda node, where, holds: take_branch(node, where, True)
    assert_caught(monkeypatch, plain | dict(L=L), "terms of L differ", *fault)


@pytest.mark.parametrize("where", ["small term", "soft region", "soft load", "rare branch"])
def test_a_small_error_in_a_place_that_hardly_counts(parts, monkeypatch, where):
    plain, u, v, K, p, q, x = parts
    contrast = conditional(x[0] < 0.5, 1e8 * p, q)
    changes, factor = {
        "small term": (dict(a=(1e6 * p * K + q * u * v) * dx), 1.1),
        "soft region": (dict(a=contrast * K * dx), 1 + 1e-9),
        "soft load": (
            dict(a=conditional(x[0] < 0.5, 1e8, 1) * K * dx, L=contrast * v * dx),
            1 + 1e-8,
        ),
        "rare branch": (dict(L=(p + conditional(abs(q - 1.7) < 0.02, x[0], 0)) * v * dx), 1.01),
    }[where]
    assert_caught(monkeypatch, plain | changes, "differ", *spoiling_q(factor))


def test_terms_that_are_merged_wrongly(parts, monkeypatch):
    plain, u, v, K, p, _, _ = parts
    a = [(2 * p, K * dx), (3 * p, u * v * dx)]
    rescale = decomposition._rescale_thetas

    def spoilt(terms, check):
        terms[0].form *= 1.001  # Each written term still equals its own parts.
        return rescale(terms, check)

    fault = decomposition, "_rescale_thetas", spoilt
    assert_caught(monkeypatch, plain | dict(a=a), "terms of a differ", *fault)


@pytest.mark.parametrize("where", ["L", "bcs", "coercivity"])
def test_a_theta_that_is_misread(parts, monkeypatch, where):
    plain, _, v, _, p, q, _ = parts
    theta = ufl.min_value(p, q) / 5
    given = {"L": [(theta, v * dx)], "bcs": [(theta, plain["bcs"][0])], "coercivity": theta}[where]
    fault = (
        scalar_translation,
        "OPERATION_NAMES",
        scalar_translation.OPERATION_NAMES | {"min_value": "max"},
    )
    assert_caught(monkeypatch, plain | {where: given}, f"theta of {where}.* was read as", *fault)


def test_dirichlet_data_that_is_frozen(parts, monkeypatch):
    plain, _, v, _, p, _, _ = parts
    V = v.ufl_function_space()
    bcs = [fem.dirichletbc(p, fem.locate_dofs_geometrical(V, problems.left), V)]
    fault = unstable, "parameter_behind", lambda *_: None
    assert_caught(monkeypatch, plain | dict(bcs=bcs), "bcs: the Dirichlet data", *fault)


def test_a_difference_that_passes_for_rounding_widens_the_bound(parts, monkeypatch):
    plain, _, v, _, _, q, _ = parts
    arguments = plain | dict(L=q * v * dx)
    exact = nlrom.reduce(nlrom.AffineProblem(**arguments)).solve([1, 1])
    monkeypatch.setattr(*spoiling_q(1 + 5e-13))
    spoilt = nlrom.reduce(nlrom.AffineProblem(**arguments)).solve([1, 1])
    assert spoilt.error_bound > 3 * exact.error_bound
    assert np.linalg.norm(spoilt.coefficients - exact.coefficients) < spoilt.error_bound
