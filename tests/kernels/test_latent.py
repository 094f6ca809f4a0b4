"""The compiled polynomial lifting, against the feature map in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.kernels import latent
from dolfinx_nlrom.online.manifold.features import kernel_form, polynomial_count

pytestmark = pytest.mark.serial
TAIL_SIZE = 3


@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.sampled_from([(2, False), (4, False), (3, True), (5, True)]),
)
def test_the_compiled_lifting_is_the_feature_map(seed, latent_dim, degree_and_homogeneity):
    rng = np.random.default_rng(seed)
    features = nlrom.PolynomialFeatures(*degree_and_homogeneity)
    lifting = rng.normal(size=(TAIL_SIZE, polynomial_count(features, latent_dim)))
    c = rng.normal(size=latent_dim)
    z, jacobian = np.append(c, np.zeros(TAIL_SIZE)), np.empty((latent_dim, TAIL_SIZE))
    polynomial = kernel_form(features, lifting, latent_dim)
    latent._evaluate_polynomial(polynomial, z, jacobian, np.empty(jacobian.size))

    np.testing.assert_allclose(z[latent_dim:], lifting @ features(c[None])[0], 1e-10, 1e-12)
    steps = 1e-6 * np.eye(latent_dim)
    slopes = (features(c + steps) - features(c - steps)) @ lifting.T / 2e-6
    np.testing.assert_allclose(jacobian, slopes, 1e-5, 1e-6)


def test_feature_values():
    c = np.array([[2.0, 3.0], [0, 0]])
    assert nlrom.PolynomialFeatures()(c).tolist() == [[4, 6, 9], [0, 0, 0]]
    cubic = nlrom.PolynomialFeatures(3, homogeneous=True)
    np.testing.assert_allclose(cubic(-5 * c), -5 * np.array([[8, 12, 18, 27], [0] * 4]) / 13)
    with pytest.raises(ValueError, match="odd degree"):
        nlrom.PolynomialFeatures(2, homogeneous=True)
