"""The assembly, sums, multiples and sizes of a distributed matrix."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, la, mesh

from dolfinx_nlrom.offline.discrete import csr_blocks
from dolfinx_nlrom.offline.discrete.assembly.assembler import Assembler
from dolfinx_nlrom.offline.discrete.dofs import Dofs
from dolfinx_nlrom.offline.discrete.full_order_space import FullOrderSpace
from dolfinx_nlrom.offline.discrete.matrix import Matrix, linear_combination

COMM = MPI.COMM_WORLD
SIZE = 23
STARTS = np.linspace(0, SIZE, COMM.size + 1).astype(np.int64)
OWNED = np.arange(STARTS[COMM.rank], STARTS[COMM.rank + 1])
SCALES = np.geomspace(1e-3, 1e3, SIZE)


def distributed(dense):
    ghosts = np.setdiff1d(np.arange(SIZE), OWNED)
    rows = sp.csr_matrix(dense[OWNED][:, np.concatenate([OWNED, ghosts])])
    return Matrix.from_rows(COMM, STARTS, rows, ghosts, SCALES[OWNED])


def random_sparse(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(SIZE, SIZE)) * (rng.random((SIZE, SIZE)) < 0.3)


@pytest.mark.parametrize("second", ["another pattern", "the same pattern", "entries that cancel"])
def test_a_combination_stores_no_zeros_and_leaves_its_summands_alone(second):
    A = random_sparse(0)
    B = {
        "another pattern": random_sparse(1),
        "the same pattern": A**2,
        "entries that cancel": np.where(A > 0, -4 * A, A),
    }[second]
    summands = [distributed(A), distributed(B)]
    total = linear_combination([2, 0.5], summands)
    expected = 2 * A + 0.5 * B
    assert np.array_equal(total.symmetric_part().gather().toarray(), (expected + expected.T) / 2)
    assert np.array_equal(total.gather().toarray(), expected)
    assert total.local_block.nnz + total.remote_block.nnz == np.count_nonzero(expected[OWNED])
    for summand, dense in zip(summands, [A, B]):
        assert np.array_equal(summand.gather().toarray(), dense)


def test_the_majorant_follows_its_scales_and_is_the_callers_own():
    A = random_sparse(2)
    matrix = distributed(A)
    ones = np.ones(SIZE)
    for given, scales in [(None, SCALES), (None, SCALES), (ones[OWNED], ones), (None, SCALES)]:
        majorant = matrix.majorant(given)
        assert np.allclose(majorant, (abs(A) @ (1 / scales) * scales)[OWNED], rtol=1e-14, atol=0)
        majorant[:] = 0


def test_an_absolute_product_over_several_chunks_with_empty_rows():
    rng = np.random.default_rng(3)
    dense = rng.normal(size=(2000, 900))
    dense[rng.random(2000) < 0.3] = dense[-5:] = 0
    block, vector = sp.csr_matrix(dense), rng.random(900)
    assert block.nnz > 2 * csr_blocks._CHUNK_ENTRIES
    product = csr_blocks.absolute_product(block, vector)
    assert np.allclose(product, abs(dense) @ vector, rtol=1e-13, atol=0)


@pytest.mark.parametrize("removed", [[], [0], [SIZE - 1]])
def test_renumbering_where_some_ranks_keep_every_row(removed):
    A = random_sparse(4)
    is_kept = ~np.isin(np.arange(SIZE), removed)
    starts = np.concatenate([[0], np.cumsum(is_kept)])[STARTS]
    new_indices = np.where(is_kept[OWNED], np.cumsum(is_kept[OWNED]) - 1, -1)
    smaller = distributed(A).renumber(new_indices, starts)
    assert np.array_equal(smaller.gather().toarray(), A[is_kept][:, is_kept])


def test_forms_that_share_a_sparsity_pattern_and_forms_that_cannot():
    msh = mesh.create_unit_square(COMM, 4, 4, ghost_mode=mesh.GhostMode.shared_facet)
    V = fem.functionspace(msh, ("DG", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    most = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.8)
    dx = ufl.Measure("dx", msh, subdomain_data=mesh.meshtags(msh, 2, most, 1))
    jumps = ufl.jump(u) * ufl.jump(v) * ufl.dS
    assembler = Assembler(Dofs(FullOrderSpace(V), []), {})
    field = fem.Function(V)
    field.interpolate(lambda x: np.sin(3 * x[0] + x[1]))
    owned = slice(V.dofmap.index_map.size_local)
    for form in [u * v * dx(1), u * v * ufl.dx, u * v * dx(1), u * v * ufl.dx + jumps]:
        expected = fem.assemble_vector(fem.form(ufl.action(form, field)))
        expected.scatter_reverse(la.InsertMode.add)
        image = assembler.assemble(form, "a").free @ field.x.array[owned]
        assert np.allclose(image, expected.array[owned], rtol=0, atol=1e-14)
