"""Dense systems in mixed precision, against NumPy's solver."""

import numpy as np
import pytest

from dolfinx_nlrom.online import pencils

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(("size", "unit", "decades"), [(9, 1, 2), (130, 1e50, 2), (130, 1e-50, 9)])
def test_solutions_have_the_accuracy_of_double_precision(symmetric, size, unit, decades):
    """A pencil A + s I in some ``unit``, whose A has a condition number of so many ``decades``."""
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(size, size)))[0]
    noise = rng.normal(size=(size, size))
    terms = np.array([Q * np.logspace(0, -decades, size) @ Q.T, np.eye(size)])
    if not symmetric:
        terms[0] += 10.0**-decades * (noise - noise.T)
    thetas = unit * np.column_stack([np.ones(15), 1j * np.logspace(-12, 1, 15)])
    singular = 4
    thetas[singular] = 0
    loads = rng.normal(size=(15, size)) + 1j

    solutions, is_regular = pencils.solve(terms, symmetric, thetas, loads)
    assert np.flatnonzero(~is_regular) == [singular] and not solutions[singular].any()
    for row, z, load in zip(thetas[is_regular], solutions[is_regular], loads[is_regular]):
        exact = np.linalg.solve(np.tensordot(row, terms, 1).T, load)
        assert abs(z - exact).max() <= max(1e-9, 10.0 ** (decades - 14)) * abs(exact).max()


@pytest.mark.parametrize("kind", ["definite", "indefinite", "unsymmetric"])
def test_real_systems_have_real_solutions(kind):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(130, 130))
    second = {"definite": noise @ noise.T, "indefinite": noise + noise.T, "unsymmetric": noise}[
        kind
    ]
    terms = np.array([np.eye(130), second])
    thetas, loads = 1e40 * rng.uniform(1, 2, (15, 2)), rng.normal(size=(15, 130))

    solutions, is_regular = pencils.solve(terms, kind != "unsymmetric", thetas, loads)
    exact = np.linalg.solve(np.tensordot(thetas, terms, 1).mT, loads[..., None])[..., 0]
    assert is_regular.all() and solutions.dtype == float
    np.testing.assert_allclose(solutions, exact, atol=1e-8 * abs(exact).max())
