"""The operations of thetas and their derivatives, against NumPy and SciPy."""

import numpy as np
import pytest
import scipy.special

from dolfinx_nlrom.kernels.operations import ADD, OPERATIONS
from dolfinx_nlrom.parameters.box import Box
from dolfinx_nlrom.parameters.derivatives import derivatives
from dolfinx_nlrom.parameters.expressions import ONE, ZERO, Program, number, split_off_factor

pytestmark = pytest.mark.serial
A, B = ("parameter", 0), ("parameter", 1)
ROOT = ("sqrt", A)
VERSINE = ("add", ONE, ("mul", number(-1), ("cos", A)))
BOX = Box(("a", "b"), np.array([0.0, -1]), np.array([1.0, 1]))
# The operations that NumPy does not have under the same name.
UFUNCS = {
    "mul": np.multiply,
    "div": np.divide,
    "min": np.minimum,
    "max": np.maximum,
    "ln": np.log,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "erf": scipy.special.erf,
}


@pytest.mark.parametrize("name", OPERATIONS[ADD:])
def test_operations_and_their_derivatives(name):
    function = UFUNCS.get(name) or getattr(np, name)
    values = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    program = Program.of([(name, *[A, B][: function.nin])])
    np.testing.assert_allclose(program(values)[:, 0], function(*values.T[: function.nin]), 1e-14)
    slopes = [(program(values + h) - program(values - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(derivatives(program, BOX, values), np.stack(slopes, 1), 1e-6, 1e-9)


def test_an_untaken_branch_may_be_undefined():
    program = Program.of([("select", ("lt", ZERO, A), ("sqrt", A), B)])
    values = np.array([[-1.0, 3.0], [4.0, 3.0]])
    assert program(values).tolist() == [[3], [2]]
    assert derivatives(program, BOX, values).mT.tolist() == [[[0, 1]], [[0.25, 0]]]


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
        (("select", ("lt", ZERO, B), ONE, B), [0, 0], [0, 1]),
    ],
)
def test_where_the_chain_rule_fails_the_limit_from_inside_counts(expression, point, expected):
    program = Program.of([expression])
    slopes = derivatives(program, BOX, np.array([point], dtype=float))
    np.testing.assert_allclose(slopes[0, :, 0], expected, atol=1e-5)


def test_equal_products_normalise_alike():
    product = ("div", ("mul", ("mul", A, number(6)), ("mul", B, B)), B)
    assert split_off_factor(product) == (
        6,
        split_off_factor(("mul", B, A))[1],
    )
