"""The fill-reducing orderings and the symbolic analyses of one problem, each made once.

The matrices of a problem differ in their patterns: a norm may leave fields uncoupled that the
operator couples, and SciPy drops the entries that cancel. So a few analyses are kept, and a matrix
takes the cheapest one that has a place for all its entries.
"""

import copy
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..discrete.dofs import Dofs
from ..discrete.parallel import agreed, allgather, broadcast
from .assembly_tree import AssemblyTree, symmetric_pattern
from .costs import CostModel
from .factor import to_sequential_petsc
from .tuning import SolverTuning

# PETSc's names for two kinds of nested dissection. The first cuts along the levels of a
# breadth-first search, in a tenth of the time. Its factor is larger, but little so in 2-D.
_BY_LEVELS = "nd"
_BY_METIS = "metisnd"
# The imbalance that METIS may leave between two parts, in thousandths. Its default of 200 takes a
# third longer, and gives no smaller factors.
_IMBALANCE_OPTION, _IMBALANCE = "mat_ordering_metisnd_ufactor", 30
_OPTIONS_PREFIX = "nlrom_ordering_"


class _Analysis(NamedTuple):
    """An assembly ``tree``, and the symmetric ``pattern`` that it was made for."""

    tree: AssemblyTree
    pattern: sp.csr_matrix


class Analyses:
    """The assembly trees for the matrices on some ``dofs``. Making this is collective.

    All ranks of ``comm`` hold the same trees, which lets them share a factorisation.
    """

    def __init__(self, dofs: Dofs, model: CostModel, tuning: SolverTuning) -> None:
        self.comm = dofs.comm
        self._model = model
        self._tuning = tuning
        node_size = dofs.space.block_size * dofs.space.rows_per_dof
        self._starts_node = np.diff(dofs.free // node_size, prepend=-1) > 0
        self._kept: list[_Analysis] = []

    def replicated(self) -> Self:
        """Return a copy with the trees so far, that this rank goes on with alone. Collective."""
        replica = copy.copy(self)
        replica.comm = MPI.COMM_SELF
        replica._starts_node = np.concatenate(allgather(self.comm, self._starts_node))
        replica._kept = list(self._kept)
        return replica

    def tree_for(self, matrix: sp.csr_matrix) -> AssemblyTree:
        """Return a tree that covers the symmetric ``matrix``, given whole. Collective."""
        for analysis in sorted(self._kept, key=lambda kept: kept.tree.size.flops):
            if analysis.tree.covers(matrix):
                return analysis.tree
        pattern = symmetric_pattern(matrix)
        analysis = self._widen_latest(pattern) or _Analysis(self._new_tree(pattern), pattern)
        self._kept = [*self._kept, analysis][-self._tuning.max_kept_analyses :]
        return analysis.tree

    def _widen_latest(self, pattern: sp.csr_matrix) -> _Analysis | None:
        """Take the latest analysis out, and add ``pattern`` to it, if its ordering suits that."""
        if not self._kept or self._kept[-1].pattern.shape != pattern.shape:
            return None
        latest = self._kept[-1]
        union = latest.pattern + pattern
        if union.nnz > self._tuning.max_widening * latest.pattern.nnz:
            return None
        tree = AssemblyTree(union, latest.tree.fronts.order)
        if tree.size.flops > self._tuning.max_widening * latest.tree.size.flops:
            return None
        self._kept.pop()
        return _Analysis(tree, union)

    def _new_tree(self, pattern: sp.csr_matrix) -> AssemblyTree:
        """Order by METIS, unless it is missing or would take longer than it saves. Collective."""
        model = self._model
        has_metis = PETSc.Sys.hasExternalPackage("metis")
        if model.tdim < 3 or not has_metis:
            tree = AssemblyTree(pattern, self._order(pattern, _BY_LEVELS))
            work = self._tuning.long_reduction
            saving = model.with_factors(tree.size, work) - model.with_factors(
                model.guessed_factor, work
            )
            if saving < model.ordering or not has_metis:
                return tree
        return AssemblyTree(pattern, self._order(pattern, _BY_METIS))

    def _order(self, pattern: sp.csr_matrix, method: str) -> np.ndarray:
        """Return rank 0's order of the rows, in which those of a node stay together. Collective."""
        node_of_row = np.cumsum(np.concatenate(allgather(self.comm, self._starts_node))) - 1
        if len(node_of_row) != pattern.shape[0]:  # The matrix is on a part of the dofs.
            node_of_row = np.arange(pattern.shape[0])
        order = np.empty(0, np.int64)
        with agreed(self.comm):
            if self.comm.rank == 0:
                order = nested_dissection(pattern, node_of_row, method)
        return broadcast(self.comm, order)


def nested_dissection(
    pattern: sp.csr_matrix, node_of_row: np.ndarray, method: str = _BY_METIS
) -> np.ndarray:
    """Return an order of the rows of a symmetric ``pattern``, from the smaller graph of nodes."""
    size, node_count = len(node_of_row), node_of_row[-1] + 1
    graph = pattern
    if node_count < size:
        members = sp.csr_matrix((np.ones(size, bool), node_of_row, np.arange(size + 1)))
        graph = members.T.tocsr() @ pattern @ members
    petsc_graph = to_sequential_petsc(graph.astype(float))
    petsc_graph.setOptionsPrefix(_OPTIONS_PREFIX)
    database = PETSc.Options(_OPTIONS_PREFIX)
    database[_IMBALANCE_OPTION] = _IMBALANCE
    try:
        node_order = petsc_graph.getOrdering(method)[0].getIndices()
    finally:
        del database[_IMBALANCE_OPTION]
    return np.argsort(np.argsort(node_order)[node_of_row], kind="stable")
