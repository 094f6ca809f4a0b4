"""The compiled parts of a stability bound, against SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from dolfinx_nlrom.kernels.simplex import linear_program_bounds
from dolfinx_nlrom.online.pointwise_bound import PointwiseBound
from dolfinx_nlrom.parameters.expressions import ZERO, Program, number

pytestmark = pytest.mark.serial
seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 7), st.integers(1, 20))
def test_the_simplex_method_matches_linprog(seed, size, point_count):
    rng = np.random.default_rng(seed)
    lower, upper = -rng.uniform(0.5, 3, size), rng.uniform(0.5, 3, size)
    points, thetas = rng.normal(size=(point_count, size)), rng.normal(size=(3, size))
    values = -rng.uniform(0, 1, point_count)
    for theta, bound in zip(thetas, linear_program_bounds(thetas, points, values, lower, upper)):
        exact = scipy.optimize.linprog(theta, -points, -values, bounds=list(zip(lower, upper))).fun
        assert bound == pytest.approx(exact, abs=1e-8)


def pointwise_multiple(matrices, references, values):
    """The kernel's result for ``matrices`` (groups, r, r) and ``references`` (J, groups, r, r)."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    entries = Program.of([*map(number, matrices[:, rows, columns].ravel()), ZERO])
    triangles = references[..., rows, columns]
    centres = triangles / np.trace(references, axis1=2, axis2=3)[..., None]
    multiples, _ = PointwiseBound(entries, triangles, centres, values)(np.zeros((1, 1)))
    return multiples[0]


@given(seeds, st.integers(1, 4), st.integers(1, 5), st.integers(1, 6))
def test_a_pointwise_multiple_is_just_below_the_least_eigenvalue(seed, order, groups, count):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(count + 1, groups, order, order))
    matrices, *references = G @ G.mT + np.eye(order)
    values = rng.uniform(1, 2, count)
    exact = [
        value * min(scipy.linalg.eigvalsh(C, N)[0] for C, N in zip(matrices, reference))
        for value, reference in zip(values, references)
    ]
    multiple = pointwise_multiple(matrices, np.array(references), values)
    # At least three references are tried, and the last step of a bisection is 4 %.
    assert 0.95 * sorted(exact)[min(count, 3) - 1] <= multiple <= max(exact)


def test_an_indefinite_matrix_has_no_pointwise_multiple():
    indefinite = np.array([[[1.0, 2.0], [2.0, 1.0]]])
    assert pointwise_multiple(indefinite, np.eye(2)[None, None], np.ones(1)) == 0
