"""Solves with a scaled matrix from the factor of the plain one, against dense algebra."""

import numpy as np
import pytest

from dense_oracle import random_oracle
from dolfinx_nlrom.offline.stability.kept_factor import KeptFactor, Scaling

SIZE = 30


@pytest.mark.parametrize("petsc_options", [None, {"pc_type": "lu"}])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_scaled_inverse_solves_with_the_scaled_matrix(transposed, petsc_options):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(SIZE, SIZE))
    signs, weights = rng.choice([-1.0, 0.3, 2.0], SIZE), 2.0 ** rng.integers(-6, 1, SIZE)
    scaled = (signs * weights)[:, None] * A * weights
    loads = rng.normal(size=(SIZE, 3))
    with random_oracle(rng, SIZE, petsc_options=petsc_options) as oracle:
        scaling = Scaling(*oracle.local(np.column_stack([signs, weights])).T)
        kept, point = KeptFactor(), np.ones(2)
        inverse = kept.inverse_at(point, oracle.product, oracle.distributed(A), scaling)
        vectors, defects = inverse.solve(oracle.local(loads), transposed)
        residuals = loads - (scaled.T if transposed else scaled) @ oracle.whole(vectors)
        assert (oracle.dual_norms(residuals) <= defects).all()
        assert (defects < 1e-6 * oracle.dual_norms(loads)).all()

        assert kept.take(2 * point) is None
        solver = kept.take(point)
        assert kept.take(point) is None
        np.testing.assert_allclose(A @ oracle.whole(solver.solve(oracle.local(loads))), loads)
        solver.release()
