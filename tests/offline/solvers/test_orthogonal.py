"""Orthogonalisation, held against dense products in extended precision."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dense_oracle import extended, random_oracle
from dolfinx_nlrom.offline.solvers.orthogonal import OrthonormalSet

SEEDS = st.integers(0, 2**32)


def random_vectors(oracle, rng, count):
    return rng.normal(size=(oracle.size, count))


def nearly_dependent(oracle, rng, count):
    """Mixtures of directions whose sizes fall from one to below rounding."""
    directions = oracle.random_orthonormal(rng, count) * np.geomspace(1, 1e-18, count)
    return directions @ rng.normal(size=(count, count))


def badly_scaled(oracle, rng, count):
    return nearly_dependent(oracle, rng, count) * 10 ** rng.uniform(-100, 100, count)


def with_copies_and_zeros(oracle, rng, count):
    return random_vectors(oracle, rng, 3)[:, rng.integers(3, size=count)] * rng.choice(
        [0, 1, -2], count
    )


def monomials(oracle, rng, count):
    return np.vander(np.linspace(0, 1, oracle.size), count, increasing=True)


KINDS = [random_vectors, nearly_dependent, badly_scaled, with_copies_and_zeros, monomials]


def assert_orthonormal(oracle, vectors):
    error = oracle.gram(vectors, vectors) - np.eye(vectors.shape[1])
    assert abs(error).max(initial=0) <= oracle.product.distortion < 1e-4


def true_remainders(oracle, span, vectors, coordinates):
    members = oracle.whole(span.vectors)[:, : len(coordinates)]
    return oracle.norms(extended(vectors) - extended(members) @ extended(coordinates))


@pytest.mark.parametrize("make_vectors", KINDS)
@pytest.mark.parametrize("share", [1e-15, 1e-9, 1e-3])
@settings(max_examples=2)
@given(seed=SEEDS, decades=st.sampled_from([0, 5]))
def test_the_set_is_orthonormal_and_the_remainders_are_bounds(make_vectors, seed, share, decades):
    rng = np.random.default_rng(seed)
    with random_oracle(rng, decades=decades) as oracle:
        product = oracle.product
        span = OrthonormalSet(product, capacity=2)
        for vectors in np.split(make_vectors(oracle, rng, 24), [1, 10], axis=1):
            norms = oracle.norms(vectors)
            given_block = oracle.local(vectors)
            coordinates, remainders = span.add(given_block, share * norms)

            np.testing.assert_array_equal(given_block, oracle.local(vectors))
            assert coordinates.shape == (span.size, vectors.shape[1])
            assert_orthonormal(oracle, oracle.whole(span.vectors))
            missed = true_remainders(oracle, span, vectors, coordinates)
            assert (missed <= remainders + product.storage_rounding(given_block)).all()
            # The bound is no excuse for dropping more than was allowed.
            assert (remainders <= (3 * share + 1e-10) * norms).all()


def test_only_directions_above_the_drop_tolerance_are_kept():
    rng = np.random.default_rng(0)
    with random_oracle(rng) as oracle:
        directions = oracle.random_orthonormal(rng, 6)
        vectors = directions[:, :1] + directions * [0, 1e-2, 1e-7, 1e-4, 1e-9, 0.9e-6]
        span = OrthonormalSet(oracle.product)
        _, remainders = span.add(oracle.local(vectors), np.full(6, 1e-6))

        overlaps = oracle.gram(oracle.whole(span.vectors), directions[:, [0, 1, 3]])
        np.testing.assert_allclose(overlaps, np.eye(3), atol=1e-9)
        np.testing.assert_allclose(remainders, [0, 0, 1e-7, 0, 1e-9, 0.9e-6], 1e-3, 1e-13)


def test_more_vectors_than_dofs_fill_the_space_and_no_more():
    """They are also more than one chunk, of which only the first is projected already."""
    rng = np.random.default_rng(0)
    with random_oracle(rng) as oracle:
        count = oracle.product.dofs.chunk_size + 20
        vectors = random_vectors(oracle, rng, count)
        span = OrthonormalSet(oracle.product)
        tolerances = 1e-12 * oracle.norms(vectors)
        coordinates, _ = span.add(oracle.local(vectors), tolerances, are_projected=True)

        assert span.size == oracle.size
        assert_orthonormal(oracle, oracle.whole(span.vectors))
        assert (true_remainders(oracle, span, vectors, coordinates) < tolerances).all()


@pytest.mark.parametrize("make_vectors", KINDS)
@settings(max_examples=6)
@given(seed=SEEDS, accuracy=st.sampled_from([0.0, 1e-3]))
def test_measured_coordinates_never_make_a_norm_too_small(make_vectors, seed, accuracy):
    rng = np.random.default_rng(seed)
    with random_oracle(rng) as oracle:
        vectors = make_vectors(oracle, rng, 12)
        norms = oracle.norms(vectors)
        span = OrthonormalSet(oracle.product)
        coordinates, remainders = span.measure(oracle.local(vectors), np.zeros(12), accuracy)
        assert span.size == 0

    # Among the combinations are those that cancel most, in truth and by the coordinates.
    scales = np.where(norms > 0, norms, 1)
    unit_tables = (oracle.cholesky.T @ vectors / scales, coordinates / scales)
    cancelling = [np.linalg.svd(table)[2].T for table in unit_tables]
    weights = np.hstack([np.eye(12), *cancelling]) / scales[:, None]
    true = oracle.norms(extended(vectors) @ extended(weights))
    measured = np.linalg.norm((extended(coordinates) @ extended(weights)).astype(float), axis=0)
    stretch = 1 + oracle.product.distortion
    assert (true <= stretch * measured + remainders @ abs(weights)).all()
    if make_vectors is not badly_scaled:  # The accuracy is a share of the longest vector.
        excess = (accuracy + 1e-12) * norms.max() * abs(weights).sum(axis=0) + 1e-100
        assert (measured <= 1.001 * true + excess).all()


def test_an_overflow_is_reported():
    with random_oracle(np.random.default_rng(0)) as oracle:
        vectors = np.full((oracle.size, 1), np.inf)
        with pytest.raises(FloatingPointError, match="overflowed"), np.errstate(all="ignore"):
            OrthonormalSet(oracle.product).add(oracle.local(vectors), np.zeros(1))
