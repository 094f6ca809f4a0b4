"""The bounds for problems whose factorisations are dear, on small meshes that count as such.

Each is held against dense eigenvalues, and its tests of definiteness are counted.
"""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from ufl import dot, ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import parts
import problems
import shapes
import tuned
from common import condition, everywhere
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.problems.transient_problem import transient_discretisation_of
from dolfinx_nlrom.offline.solvers.choice import SolverFactory
from dolfinx_nlrom.offline.stability.coercive.ritz_space import RitzSpace
from dolfinx_nlrom.offline.stability.economy import Economy
from dolfinx_nlrom.offline.stability.tuning import (
    EconomyTuning,
    PointwiseTuning,
    RitzTuning,
    StabilityTuning,
)
from dolfinx_nlrom.parameters.expressions import Program, number
from dolfinx_nlrom.parameters.sampling import draw

# A constraint costs an eighth of the later stages, as on a part with 100,000 dofs.
DEAR = StabilityTuning(economy=EconomyTuning(cheap_test_seconds=0, query_seconds=0.25))
DEAR_WITHOUT_TABLE = replace(DEAR, pointwise=PointwiseTuning(table_memory_divisor=np.inf))
COARSE_PACKAGE = (6, 6, 4)


@pytest.fixture
def work(monkeypatch):
    """Counts the tests of definiteness, and the solvers that are set up."""
    counts = SimpleNamespace(tests=0, solvers=0)
    is_definite, make_solver = SolverFactory.is_definite, SolverFactory.__call__

    def counted_test(*arguments, **keywords):
        counts.tests += 1
        return is_definite(*arguments, **keywords)

    def counted_solver(*arguments, **keywords):
        counts.solvers += 1
        return make_solver(*arguments, **keywords)

    monkeypatch.setattr(SolverFactory, "is_definite", counted_test)
    monkeypatch.setattr(SolverFactory, "__call__", counted_solver)
    return counts


def discretised(arguments, tuning=DEAR, work=None, **others):
    """Return the discretisation, and forget the ``work`` that went into it."""
    problem = tuned.problem(arguments, stability=tuning, **others)
    if work:
        work.tests = work.solvers = 0
    return (transient_discretisation_of if "m" in arguments else discretisation_of)(problem)


def dense_sums(terms, values):
    matrices = [term.form.free.gather().toarray() for term in terms.terms]
    sums = np.tensordot(terms.thetas_at(values), matrices, 1)
    return (sums + sums.mT) / 2


def spectra(discrete, matrices):
    M = discrete.product.matrix.gather().toarray()
    return np.array([scipy.linalg.eigvalsh(A, M) for A in matrices])


def points(box, count=40):
    """Return so many values in the box, corners first, and then some outside it."""
    rng = np.random.default_rng(3)
    inside = draw(box, count, rng)
    return np.vstack([inside, inside[-12:] * rng.choice([-0.1, 0.01, 1, 30], inside[-12:].shape)])


def losses(discrete, count=40):
    """Return the true constant over the bound in the box. The bound has to hold outside it too."""
    values = points(discrete.box, count)
    bounds = discrete.stability.bound(values)
    exact = spectra(discrete, dense_sums(discrete.operator, values))[:, 0]
    assert discrete.stability.bound.rigorous and (bounds[:count] > 0).all()
    assert (bounds <= np.maximum(exact, 0)).all()
    return exact[:count] / bounds[:count]


def reaction(least_rate):
    msh, V, u, v = problems.square(10)
    k, rate = nlrom.Parameter(msh, "k", 1e-3, 1), nlrom.Parameter(msh, "rate", least_rate, 100)
    return dict(
        a=(k * inner(grad(u), grad(v)) + rate * u * v) * dx,
        L=v * dx,
        bcs=[condition(V, 0, problems.left)],
        parameters=[k, rate],
    )


def test_each_wall_of_the_package_takes_one_test(work):
    discrete = discretised(parts.package(COARSE_PACKAGE), work=work)
    found = losses(discrete)
    assert (work.tests, work.solvers) == (3, 0)
    assert np.median(found) < 4 and found.max() < 10  # Most of these values are corners.


def test_min_theta_stays_where_a_constraint_costs_more_than_it_saves(work):
    tuning = replace(DEAR, economy=replace(DEAR.economy, query_seconds=20))
    assert losses(discretised(parts.package(COARSE_PACKAGE), tuning, work)).max() > 100
    assert work.tests == 0


def test_a_low_but_sharp_min_theta_bound_takes_no_solve(monkeypatch):
    msh, V, u, v = problems.square(8)
    k = nlrom.Parameter(msh, "k", 1e-4, 1)
    on_left = ufl.conditional(ufl.SpatialCoordinate(msh)[0] < 0.5, 1.0, 0.0)
    flux = inner(grad(u), grad(v))
    a = [(k, on_left * flux * dx), (1 - on_left) * flux * dx]
    discrete = discretised(dict(a=a, L=v * dx, bcs=[condition(V, 0, everywhere)], parameters=[k]))
    monkeypatch.delattr(RitzSpace, "refine")
    assert losses(discrete).max() < 1.001


@pytest.mark.parametrize("least_rate", [0, 1e-2])
@pytest.mark.parametrize("has_factor", [True, False])
def test_a_reaction_that_may_vanish(least_rate, has_factor, work):
    solvers = {} if has_factor else dict(solvers=tuned.NO_FACTOR)
    assert losses(discretised(reaction(least_rate), work=work, **solvers)).max() < 5
    assert work.tests <= 3 and work.solvers == 0


def test_a_wall_that_may_be_insulated_is_refused():
    msh, _, u, v = problems.square(6)
    film = nlrom.Parameter(msh, "film", 0, 10)
    a = inner(grad(u), grad(v)) * dx + film * u * v * ds
    with pytest.raises(ValueError, match="at film = 0"):
        _ = discretised(dict(a=a, L=v * dx, parameters=[film])).stability


def test_an_estimate_that_is_far_too_high_raises_no_bound(monkeypatch, work):
    least_values = RitzSpace.least_values
    monkeypatch.setattr(RitzSpace, "least_values", lambda *given: 4 * least_values(*given))
    assert losses(discretised(reaction(1e-2), work=work)).max() < 5
    assert work.solvers > 0  # The eigensolver has taken over.


@pytest.mark.parametrize("ritz", [RitzTuning(), RitzTuning(max_size=9, kept_targets=3)])
def test_indefinite_terms_take_about_one_test_a_number(ritz, work):
    msh, V, u, v = problems.square(10)
    angle = nlrom.Parameter(msh, "angle", 0, np.pi)
    along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    a = (0.1 * dot(grad(u), grad(v)) + dot(along, grad(u)) * dot(along, grad(v))) * dx
    arguments = dict(a=a, L=v * dx, bcs=[condition(V, 0, everywhere)], parameters=[angle])
    discrete = discretised(arguments, replace(DEAR_WITHOUT_TABLE, ritz=ritz), work)
    assert losses(discrete).max() < 5
    bound = discrete.stability.bound
    assert work.solvers == 0 and work.tests <= len(bound.values) + 2 * len(bound.lower)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
@settings(max_examples=8)
def test_the_bound_is_below_the_constant_of_random_problems(seed, is_definite, has_user_norm):
    rng = np.random.default_rng(seed)
    msh, _, u, v = problems.square(int(rng.integers(3, 7)), ("Lagrange", 2))
    k = nlrom.Parameter(msh, "k", 10 ** rng.uniform(-4, -1), 1)
    film = nlrom.Parameter(msh, "film", 10 ** rng.uniform(-3, 0), 10 ** rng.uniform(1, 4))
    rate = nlrom.Parameter(msh, "rate", 0 if is_definite else -1e-4, 10 ** rng.uniform(-3, 3))
    stiffness = inner(grad(u), grad(v)) * dx
    arguments = dict(
        a=[(k, stiffness), (film, u * v * ds), (rate, u * v * dx)],
        L=v * dx,
        parameters=[k, film, rate],
        inner_product=stiffness + u * v * dx if has_user_norm else None,
    )
    assert np.median(losses(discretised(arguments, DEAR_WITHOUT_TABLE), 24)) < 10


@pytest.mark.parametrize(("table_seconds", "tests"), [(0, 0), (1e3, 4)])
def test_the_beam_is_proved_semidefinite_in_the_cheaper_way(table_seconds, tests, work):
    economy = replace(DEAR.economy, table_seconds=table_seconds, table_products=0)
    discrete = discretised(parts.beam((2, 2, 2)), replace(DEAR, economy=economy), work)
    assert losses(discrete, 16).max() < 1.001
    assert (work.tests, work.solvers) == (tests, 0)


def test_a_transient_proves_no_wall_twice(work):
    discrete = discretised(parts.package_in_time(COARSE_PACKAGE), work=work)
    shifted, unshifted = discrete.stability.bound, discrete.unshifted_bound
    # Beside the constraints, the mass takes one test for its sign and one for its ceiling.
    assert discrete.shift > 0 and work.tests <= len(shifted.values) + 2 <= 8
    assert len(unshifted.values) == 4

    values = points(discrete.parameter_box, 24)
    rows = np.column_stack([values, np.full(len(values), discrete.shift)])
    A, m = dense_sums(discrete.operator, rows), dense_sums(discrete.mass, rows)
    assert (unshifted(rows) <= np.maximum(spectra(discrete, A)[:, 0], 0)).all()
    exact = spectra(discrete, A + discrete.shift * m)[:, 0]
    assert (shifted(rows) <= np.maximum(exact, 0)).all()
    assert (exact[:24] < 10 * shifted(rows[:24])).all()
    ceiling = Program.of([discrete._transient_terms.mass_ceiling])(rows[:1])[0, 0]
    assert 1 <= ceiling / spectra(discrete, m[:1])[0, -1] <= 4


def test_a_stated_bound_takes_few_tests_and_a_wrong_one_is_refused(work):
    tuning = replace(DEAR, economy=replace(DEAR.economy, stated_share=0))
    arguments = parts.package(COARSE_PACKAGE)
    discrete = discretised(arguments, tuning, work)
    stated = replace(discrete, stated_coercivity=number(1e-4)).stability.bound
    assert work.tests <= 1 < len(stated.values)

    # Where the sides alone are cooled, the constant is 0.02 to 0.04, and this is 0.05.
    top, sides, bottom, _ = arguments["parameters"]
    too_large = 1e-4 + 5e-6 * sides / (top * bottom)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="true constant is"):
        patch.setattr(Economy, "stated_test_count", 0)
        discretised(arguments | dict(coercivity=too_large), tuning)


def test_korn_fields_borrow_their_constants(work):
    arguments = shapes.elastic_tee(2)
    counts = []
    for tuning in (StabilityTuning(), DEAR):
        discrete = discretised(arguments, tuning, work)
        assert discrete.stability.bound.pointwise
        counts.append(work.tests)
    assert losses(discrete, 24).max() < 15
    assert counts[1] < 0.6 * counts[0]


@pytest.mark.parametrize("weight", [1.0, -1.0])
def test_a_wall_term_is_tested_on_its_own_rows(weight, monkeypatch):
    """With the negative weight the term is indefinite, though its diagonal is positive."""
    msh, _, u, v = problems.square(12, ("Lagrange", 2))
    film = nlrom.Parameter(msh, "film", 0.5, 1)
    flux = inner(grad(u), grad(v))
    a = [(flux + 100 * u * v) * dx, (film, (flux / 100 + weight * u * v) * ds)]
    discrete = discretised(dict(a=a, L=v * dx, parameters=[film]), DEAR_WITHOUT_TABLE)
    outcomes = []
    is_definite = SolverFactory.is_definite

    def watched(solvers, matrix):
        outcomes.append((matrix.size, is_definite(solvers, matrix)))
        return outcomes[-1][1]

    monkeypatch.setattr(SolverFactory, "is_definite", watched)
    assert losses(discrete, 12).max() < 5
    on_wall = [has_passed for size, has_passed in outcomes if size < discrete.dofs.size]
    assert on_wall[0] == (weight > 0)
