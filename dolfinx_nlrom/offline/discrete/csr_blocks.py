"""Operations on SciPy's CSR matrices that spare its copies and temporaries.

With millions of entries, fresh memory costs more than the arithmetic. So a result shares the index
arrays of its operand wherever it has the same pattern. No such matrix may be changed in place.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

# Absolute values are taken of about so many entries at a time, which stay in the cache.
_CHUNK_ENTRIES = 2**19


def scaled(block: sp.csr_matrix, factor: float) -> sp.csr_matrix:
    """Return ``factor`` times the ``block``."""
    block.sort_indices()  # The indices are shared, so neither matrix may sort them later.
    return _with_entries(block, block.data * factor)


def absolute(block: sp.csr_matrix) -> sp.csr_matrix:
    """Return the absolute values of the ``block``."""
    block.sort_indices()
    return _with_entries(block, abs(block.data))


def added(first: sp.csr_matrix, second: sp.csr_matrix) -> sp.csr_matrix:
    """Return the sum of two blocks, in which entries that cancel are not stored."""
    if _have_one_sorted_pattern(first, second):
        entries = first.data + second.data
        if entries.all():
            return _with_entries(first, entries)
        del entries
    return first + second


def absolute_product(block: sp.csr_matrix, vector: np.ndarray) -> np.ndarray:
    """Return ``absolute(block) @ vector``, without a copy of all the entries."""
    pointers = block.indptr
    row_count, column_count = block.shape
    cuts = np.searchsorted(pointers, np.arange(_CHUNK_ENTRIES, block.nnz, _CHUNK_ENTRIES))
    product = np.empty(row_count)
    for start, end in pairwise([0, *cuts, row_count]):
        stored = slice(pointers[start], pointers[end])
        chunk = sp.csr_matrix(
            (
                abs(block.data[stored]),
                block.indices[stored],
                pointers[start : end + 1] - stored.start,
            ),
            shape=(end - start, column_count),
        )
        product[start:end] = chunk @ vector
    return product


def split_columns(block: sp.csr_matrix, count: int) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """Return the first ``count`` columns of ``block``, and the others, which have few entries.

    The first result is made in the arrays of ``block``, which is spoilt.
    """
    row_count, column_count = block.shape
    moved = np.flatnonzero(block.indices >= count)
    rest = sp.csr_matrix(
        (block.data[moved], block.indices[moved] - count, np.searchsorted(moved, block.indptr)),
        shape=(row_count, column_count - count),
    )
    block.data[moved] = 0
    block.eliminate_zeros()
    return sp.csr_matrix((block.data, block.indices, block.indptr), (row_count, count)), rest


def _with_entries(block: sp.csr_matrix, entries: np.ndarray) -> sp.csr_matrix:
    """Return the matrix with these ``entries`` on the index arrays of a sorted ``block``."""
    if not block.nnz:
        return block
    result = sp.csr_matrix((entries, block.indices, block.indptr), block.shape)
    result.has_sorted_indices = True
    return result


def _have_one_sorted_pattern(first: sp.csr_matrix, second: sp.csr_matrix) -> bool:
    return (
        first.nnz == second.nnz
        and np.array_equal(first.indptr, second.indptr)
        and np.array_equal(first.indices, second.indices)
        and first.has_sorted_indices
    )
