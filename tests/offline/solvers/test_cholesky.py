"""The sparse Cholesky factorisation, against dense algebra."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from dolfinx_nlrom.offline.solvers import assembly_tree
from dolfinx_nlrom.offline.solvers.analyses import nested_dissection
from dolfinx_nlrom.offline.solvers.assembly_tree import AssemblyTree, symmetric_pattern
from dolfinx_nlrom.offline.solvers.cholesky import factorize, has_positive_pivots
from dolfinx_nlrom.offline.solvers.rough_factor import factorize_roughly
from dolfinx_nlrom.offline.solvers.subtrees import share_subtrees

COMM = MPI.COMM_WORLD
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
random_cases = given(st.integers(0, 10**6), st.integers(1, 120), st.sampled_from([0.3, 1, 2, 8]))


def random_definite(rng, size, row_length):
    """A sparse matrix with the least eigenvalue one. With short rows its graph falls apart."""
    half = rng.normal(size=(size, size)) * (rng.random((size, size)) < row_length / size)
    dense = half + half.T
    return dense + (1 - np.linalg.eigvalsh(dense)[0]) * np.eye(size)


def laplacian(*cells):
    total = sp.csr_matrix((1, 1))
    for n in cells:
        total = sp.kronsum(total, sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)), "csr")
    return total


def dissected(matrix):
    pattern = symmetric_pattern(matrix)
    return AssemblyTree(pattern, nested_dissection(pattern, np.arange(matrix.shape[0]), "nd"))


@seeded
@random_cases
def test_solves_agree_with_lapack_in_any_order_and_any_units(seed, size, row_length):
    rng = np.random.default_rng(seed)
    dense, units = random_definite(rng, size, row_length), 10 ** rng.uniform(-30, 30, (size, 1))
    matrix = sp.csr_matrix(units * dense * units.T)
    tree = AssemblyTree(symmetric_pattern(matrix), rng.permutation(size))
    factor, rough = factorize(tree, matrix, COMM), factorize_roughly(tree, matrix, COMM, 1e-4)
    for count in (0, 1, 3, 70):
        loads = rng.normal(size=(size, count)) * (rng.random((size, count)) < 0.1)
        exact = np.linalg.solve(dense, loads)
        np.testing.assert_allclose(units * factor.solve(units * loads), exact, atol=1e-12)
        np.testing.assert_allclose(units * rough.solve(units * loads), exact, atol=1e-5)
        forms = factor.inverse_forms(sp.csr_array((units * loads).T))
        np.testing.assert_allclose(forms, np.sum(loads * exact, axis=0), rtol=1e-12)


@seeded
@random_cases
def test_the_pivots_are_positive_just_up_to_the_least_eigenvalue(seed, size, row_length):
    matrix = sp.csr_matrix(random_definite(np.random.default_rng(seed), size, row_length))
    tree = dissected(matrix)
    for shift, is_definite in ((1 - 1e-9, True), (1 + 1e-9, False)):
        shifted = matrix - shift * sp.identity(size, format="csr")
        assert has_positive_pivots(tree, shifted, COMM) == is_definite
        assert (factorize(tree, shifted, COMM) is not None) == is_definite


@seeded
@random_cases
def test_without_merging_the_structure_is_that_of_the_dense_factor(seed, size, row_length):
    rng = np.random.default_rng(seed)
    dense = -abs(random_definite(rng, size, row_length))
    dense -= np.diag(2 * dense.sum(axis=1))  # In an M-matrix no fill cancels.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(assembly_tree, "_ZEROS_PER_ROW", 0.0)
        patch.setattr(assembly_tree, "_ZEROS_PER_FRONT", 0.0)
        tree = AssemblyTree(symmetric_pattern(sp.csr_matrix(dense)), rng.permutation(size))
    order, w = tree.fronts.order, tree.widths
    is_filled = np.linalg.cholesky(dense[np.ix_(order, order)]) != 0
    assert np.sum(w * (w + 1) // 2 + w * tree.depths) == is_filled.sum()
    for i, j in rng.integers(size, size=(10, 2)):
        pair = sp.csr_matrix(([1.0, 1.0], (order[[i, j]], order[[j, i]])), dense.shape)
        assert tree.covers(pair) == is_filled[max(i, j), min(i, j)]


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (0, 1), (399, 399), (398, 399)])
def test_an_entry_that_is_not_finite_is_a_bad_pivot(value, place):
    matrix = laplacian(20, 20)
    matrix[place] = matrix[place[::-1]] = value
    assert not has_positive_pivots(dissected(matrix), matrix, COMM)


def test_single_precision_is_refused_where_it_loses_the_lowest_mode():
    matrix = laplacian(30, 30)
    least = 4 * (1 - np.cos(np.pi / 31))
    tree = dissected(matrix)
    assert factorize_roughly(tree, matrix, COMM, 0.05) is not None
    for left in (1e-9, 1e-8, 3e-8):
        nearly_singular = matrix - (least - left) * sp.identity(900, format="csr")
        assert factorize_roughly(tree, nearly_singular, COMM, 0.05) is None
        assert factorize(tree, nearly_singular, COMM) is not None


@pytest.mark.parametrize(("ranks", "speedup"), [(2, 1.6), (4, 2.4)])
def test_the_ranks_get_disjoint_subtrees_of_like_cost(ranks, speedup):
    tree = dissected(laplacian(96, 6, 6))
    owners = np.full(len(tree.widths), ranks)
    for first, root, owner in share_subtrees(tree, ranks):
        assert (owners[first : root + 1] == ranks).all()
        owners[first : root + 1] = owner
    has_parent = tree.parents >= 0
    of_parent = owners[tree.parents[has_parent]]
    assert ((of_parent == ranks) | (of_parent == owners[has_parent])).all()
    *own, common = np.bincount(owners, tree.flops)
    assert tree.flops.sum() / (max(own) + common) > speedup
