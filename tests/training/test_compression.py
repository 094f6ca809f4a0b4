"""Compression keeps the fewest vectors that a tolerance needs."""

import numpy as np
import pytest

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.parameters.sampling import draw
from dolfinx_nlrom.training.assessment import assess
from dolfinx_nlrom.training.compression import compress, fewest_leading_vectors
from dolfinx_nlrom.training.samples import Samples


def samples_of(blocks):
    values = draw(blocks.box, 300, np.random.default_rng(0))
    return Samples.at(blocks.box, blocks.thetas, blocks.stability, values)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_bisection_finds_the_size_that_trying_each_would(vortices, tol):
    problem = vortices[1]
    blocks = nlrom.project(problem, nlrom.residual_basis(problem, 1e-8))
    system, norms, samples = blocks.system, blocks.extension_norms, samples_of(blocks)
    sizes = range(1, system.size + 1)
    passing = [n for n in sizes if assess(system.leading(n), norms, samples).bounds.max() <= tol]
    assert fewest_leading_vectors(system, norms, samples, tol) == passing[0] < system.size


def test_a_few_modes_do_as_well_as_a_large_basis_that_is_in_no_useful_order(vortices):
    blocks = vortices[2]
    system, norms, samples = blocks.system, blocks.extension_norms, samples_of(blocks)
    whole = assess(system, norms, samples)
    tol = 1.1 * whole.bounds.max()
    compressed = compress(system, norms, samples, whole, tol)
    size = compressed.system.size
    assert size < fewest_leading_vectors(system, norms, samples, tol) / 2
    assert assess(compressed.system, compressed.extension_norms, samples).bounds.max() <= tol
    np.testing.assert_allclose(compressed.modes.T @ compressed.modes, np.eye(size), atol=1e-12)
    assert compress(system, norms, samples, whole, tol, min_size=30).system.size == 30
