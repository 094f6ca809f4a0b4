"""The compiled kernels, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.kernels import latent
from dolfinx_nlrom.kernels.simplex import linear_program_bounds
from dolfinx_nlrom.online.manifold.features import kernel_form, polynomial_count
from dolfinx_nlrom.online.reduced_system import ReducedSystem
from dolfinx_nlrom.parameters import expressions
from dolfinx_nlrom.parameters.box import Box
from dolfinx_nlrom.parameters.derivatives import derivatives

pytestmark = pytest.mark.serial
seeds = st.integers(0, 10**6)
A, B = ("parameter", 0), ("parameter", 1)
BOX = Box(("a", "b"), np.array([0.0, -1]), np.array([1.0, 1]))
NUMPY = {
    "mul": np.multiply, "div": np.divide, "min": np.minimum, "max": np.maximum, "ln": np.log,
    "lt": np.less, "le": np.less_equal, "eq": np.equal, "erf": scipy.special.erf,
}  # fmt: skip


@pytest.mark.parametrize("name", expressions.OPERATIONS[3:])
def test_operations_and_their_derivatives(name):
    function = NUMPY.get(name) or getattr(np, name)
    values = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    program = expressions.Program.of([(name, *[A, B][: function.nin])])
    np.testing.assert_allclose(program(values)[:, 0], function(*values.T[: function.nin]), 1e-14)
    slopes = [(program(values + h) - program(values - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(derivatives(program, BOX, values), np.stack(slopes, 1), 1e-6, 1e-9)


def test_an_untaken_branch_may_be_undefined():
    program = expressions.Program.of([("select", ("lt", expressions.ZERO, A), ("sqrt", A), B)])
    values = np.array([[-1.0, 3.0], [4.0, 3.0]])
    assert program(values).tolist() == [[3], [2]]
    assert derivatives(program, BOX, values).mT.tolist() == [[[0, 1]], [[0.25, 0]]]


ZERO, ROOT = expressions.ZERO, ("sqrt", A)
VERSINE = ("add", expressions.ONE, ("mul", expressions.number(-1), ("cos", A)))


@pytest.mark.parametrize(
    ("expression", "point", "expected"),
    [
        (("mul", ROOT, ROOT), [0, 0.5], [1, 0]),
        (("mul", A, ROOT), [0, 0.5], [0, 0]),
        (("mul", B, ROOT), [0, 0.5], [np.nan, 0]),
        (("sqrt", ("mul", A, A)), [0, 0.5], [1, 0]),
        (("sqrt", ("mul", A, ("abs", B))), [0, 0], [0, 0]),
        (("abs", A), [0, 0], [1, 0]),
        (("select", ("eq", A, ZERO), ZERO, ("div", VERSINE, A)), [0, 0], [0.5, 0]),
        (("sqrt", VERSINE), [0, 0], [0.5**0.5, 0]),
        (("abs", B), [0, 0], [0, 0]),
        (("max", A, B), [1, 1], [0, 0]),
        (("min", A, B), [0.5, 0.5], [0.5, 0.5]),
        (("select", ("lt", ZERO, A), A, ZERO), [0, 0], [1, 0]),
        (("lt", ZERO, A), [0, 0], [np.nan, 0]),
        (("select", ("lt", ZERO, B), expressions.ONE, B), [0, 0], [0, 1]),
    ],
)
def test_where_the_chain_rule_fails_the_limit_from_inside_counts(expression, point, expected):
    program = expressions.Program.of([expression])
    found = derivatives(program, BOX, np.array([point], dtype=float))
    np.testing.assert_allclose(found[0, :, 0], expected, atol=1e-5)


def test_equal_products_normalise_alike():
    first = ("div", ("mul", ("mul", A, expressions.number(6)), ("mul", B, B)), B)
    assert expressions.split_off_factor(first) == (
        6,
        expressions.split_off_factor(("mul", B, A))[1],
    )


def galerkin_solve(table, thetas):
    return ReducedSystem(1, table, table, np.zeros(len(table))).solve(thetas)


@given(seeds, st.integers(1, 70), st.integers(1, 19), st.sampled_from([0, 1, 1e9]))
def test_lanes_solve_as_lapack_does(seed, size, count, skew):
    rng = np.random.default_rng(seed)
    G, load, thetas = (
        rng.normal(size=(size, size)),
        rng.normal(size=size),
        rng.uniform(1, 2, (count, 2)),
    )
    matrix = G @ G.T + np.eye(size) + skew * (G - G.T)
    found, solved = galerkin_solve(np.array([load, *matrix.T]), thetas)
    residuals = thetas[:, :1] * found @ matrix.T - thetas[:, 1:] * load
    assert solved.all() and abs(residuals).max() <= 1e-11 * abs(matrix).max() * abs(found).max()


@given(seeds, st.integers(1, 30))
def test_linear_solver_pivots(seed, size):
    rng = np.random.default_rng(seed)
    matrix, load = rng.normal(size=(size, size)), rng.normal(size=size)
    matrix[0, 0] *= size == 1
    found, solved = galerkin_solve(np.array([load, *matrix.T]), np.array([[2.0, 3.0]]))
    assert solved.all()
    np.testing.assert_allclose(found[0], np.linalg.solve(2 * matrix, 3 * load), 1e-8)


def test_a_singular_system_is_reported():
    found, solved = galerkin_solve(np.ones((3, 2)), np.ones((1, 2)))
    assert not solved.any() and not found.any()


@given(seeds, st.integers(1, 5), st.sampled_from([(2, False), (4, False), (3, True), (5, True)]))
def test_compiled_lifting_is_the_feature_map(seed, size, kind):
    features, rng = nlrom.PolynomialFeatures(*kind), np.random.default_rng(seed)
    lifting, c = rng.normal(size=(3, polynomial_count(features, size))), rng.normal(size=size)
    z, jacobian = np.append(c, np.zeros(3)), np.empty((size, 3))
    latent._lift_polynomial(kernel_form(features, lifting, size), z, jacobian, np.empty(3 * size))
    np.testing.assert_allclose(z[size:], lifting @ features(c[None])[0], 1e-10, 1e-12)
    steps = 1e-6 * np.eye(size)
    slopes = (features(c + steps) - features(c - steps)) @ lifting.T / 2e-6
    np.testing.assert_allclose(jacobian, slopes, 1e-5, 1e-6)


def test_feature_values():
    c = np.array([[2.0, 3.0], [0, 0]])
    assert nlrom.PolynomialFeatures()(c).tolist() == [[4, 6, 9], [0, 0, 0]]
    cubic = nlrom.PolynomialFeatures(3, homogeneous=True)
    np.testing.assert_allclose(cubic(-5 * c), -5 * np.array([[8, 12, 18, 27], [0] * 4]) / 13)
    with pytest.raises(ValueError, match="odd degree"):
        nlrom.PolynomialFeatures(2, homogeneous=True)


@given(seeds, st.integers(1, 7), st.integers(1, 20))
def test_simplex_matches_linprog(seed, size, count):
    rng = np.random.default_rng(seed)
    lower, upper = -rng.uniform(0.5, 3, size), rng.uniform(0.5, 3, size)
    points, thetas = rng.normal(size=(count, size)), rng.normal(size=(3, size))
    values = -rng.uniform(0, 1, count)
    for theta, bound in zip(thetas, linear_program_bounds(thetas, points, values, lower, upper)):
        exact = scipy.optimize.linprog(theta, -points, -values, bounds=list(zip(lower, upper))).fun
        assert bound == pytest.approx(exact, abs=1e-8)


@given(st.integers(0, 99), st.integers(20, 70), st.booleans())
def test_a_lone_symmetric_query_solves_as_lapack_does(seed, size, definite):
    rng = np.random.default_rng(seed)
    G, loads, thetas = (
        rng.normal(size=(2, size, size)),
        rng.normal(size=(2, size)),
        1 + rng.random(4),
    )
    terms = G @ G.mT + np.eye(size) if definite else G + G.mT
    table = np.vstack([loads, *terms])
    found, solved = ReducedSystem(2, table, table, table[:, 0]).solve(thetas[None])
    exact = np.linalg.solve(np.tensordot(thetas[:2], terms, 1), thetas[2:] @ loads)
    assert solved[0] and abs(found[0] - exact).max() < 1e-9 * abs(exact).max()
