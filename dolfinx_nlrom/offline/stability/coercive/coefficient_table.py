"""The operator's gradient part as a table: each term's coefficient on each kind of mesh cell.

The gradient part of a term is the sum of its cell integrals of C grad u . grad v. Two cells are of
one kind if all terms have the same coefficient on both. The table is read from the UFL forms, and
then held against the matrices that DOLFINx has assembled, so that a misreading cannot enter a
bound.

In shapes, P is the number of terms and d the number of entries of a gradient.
"""

from typing import NamedTuple

import numpy as np
import ufl
from ufl.algorithms import strip_variables

from ....common import machine
from ....common.progress import logger
from ....parameters.expressions import Program
from ....parameters.sampling import draw
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineTerm, SourceForm
from ...discrete.assembly.assembler import Assembler
from ...discrete.matrix import linear_combination
from ...discrete.parallel import allgather, global_max, global_sum
from ...discrete.scaling import relative_units
from ...symbolic import gradient_block
from ...symbolic.quadrature import with_fixed_rules
from ..tuning import PointwiseTuning
from .cellwise_form import CellwiseForm
from .gradient_quadrature import common_rule
from .integral_table import IntegralTable, distinct_rows, mixing_weights, tabulate_integral

# A table that misses a row of its matrix by more than this share is wrong, and is not used.
_LARGEST_MISS = 1e-12
# The largest modulus of a theta is taken over so many parameter values, corners first.
_PEAK_SAMPLES = 64


class CoefficientTable(NamedTuple):
    """On a cell of kind t, the coefficient of term p is within ``radii[t, p]`` of ``means[t, p]``.

    The table is for a weighted gradient, in which fields of different units are alike.

    Attributes:
        means: The mean of each coefficient over a cell, shape (kinds, P, d, d).
        radii: The largest distance from the mean in the spectral norm, shape (kinds, P).
        mixtures: A random combination of the values of all terms, shape (kinds, d, d). Its kernel
            is the one that they share.
        form: Assembles other coefficients on these kinds of cells, with that weighted gradient.
        misses: The share of a row by which each term's matrix differs from its table, shape (P,).
        rest: The terms less their gradient parts, where something is left.
    """

    means: np.ndarray
    radii: np.ndarray
    mixtures: np.ndarray
    form: CellwiseForm
    misses: np.ndarray
    rest: list[AffineTerm]


class _GradientIntegral(NamedTuple):
    """An ``integral`` with two gradients, which the ``term`` of this index has ``factor`` times."""

    term: int
    factor: float
    integral: ufl.Integral


class _TermsOnKinds(NamedTuple):
    """The first three arrays of a `CoefficientTable`."""

    means: np.ndarray
    radii: np.ndarray
    mixtures: np.ndarray


def tabulate(
    terms: list[AffineTerm], self_check: SelfCheck, tuning: PointwiseTuning
) -> CoefficientTable | None:
    """Return the table for the ``terms``, which is the same on every rank. Collective.

    The result is None if there is no gradient part, if its quadrature rules do not allow a table,
    if the table is too large, or if it is not what DOLFINx has assembled.
    """
    assembler = self_check.assembler
    V = assembler.dofs.space.V
    separated = [_separate_gradient_part(p, term) for p, term in enumerate(terms)]
    integrals = [integral for of_term, _ in separated for integral in of_term]
    rule = common_rule([each.integral for each in integrals], V) if integrals else None
    if rule is None:
        return None
    tabulated = _tabulate_integrals(integrals, len(terms), self_check, tuning)
    if tabulated is None:
        return None
    tables, kinds = tabulated
    units = _component_units(terms, integrals, tables, self_check)
    _, examples = np.unique(kinds, return_index=True)
    on_rank = _sum_by_term(len(terms), integrals, tables, examples, units)
    (means, radii, mixtures), shared_kinds = _merge_over_ranks(assembler, on_rank)
    form = CellwiseForm(assembler, shared_kinds[kinds], units.repeat(V.mesh.geometry.dim), rule)

    rest = []
    misses = np.zeros(len(terms))
    for p, (term, (of_term, other_sources)) in enumerate(zip(terms, separated)):
        if not of_term:
            rest.append(term)
            continue
        gradient_part = term.form
        if other_sources:
            rest.append(_assemble_rest(term, other_sources, assembler))
            gradient_part = linear_combination([1, -1], [term.form, rest[-1].form])
        misses[p] = form.miss(gradient_part, means[:, p], radii[:, p])
    if misses.max() > _LARGEST_MISS:
        logger.warning("coercivity: the table of coefficients misses a by %.1e", misses.max())
        return None
    return CoefficientTable(
        means=means, radii=radii, mixtures=mixtures, form=form, misses=misses, rest=rest
    )


def _separate_gradient_part(
    index: int, term: AffineTerm
) -> tuple[list[_GradientIntegral], list[SourceForm]]:
    """Return the integrals with two gradients in the ``term`` of this ``index``, and all else."""
    with_gradients = []
    other_sources = []
    for source in term.sources:
        other_integrals = []
        for integral in with_fixed_rules(source.form):
            integrand = strip_variables(integral.integrand())
            if integral.integral_type() == "cell" and gradient_block.has_block(integrand):
                stripped = integral.reconstruct(integrand=integrand)
                with_gradients.append(_GradientIntegral(index, source.factor, stripped))
                integrand = gradient_block.without_block(integrand)
            if not gradient_block.vanishes(integrand):
                other_integrals.append(integral.reconstruct(integrand=integrand))
        if other_integrals:
            other_sources.append(source._replace(form=ufl.Form(other_integrals)))
    return with_gradients, other_sources


def _assemble_rest(term: AffineTerm, sources: list[SourceForm], assembler: Assembler) -> AffineTerm:
    """Return the term that has the theta of ``term``, and only these of its ``sources``."""
    forms = [assembler.assemble(source.form, "a") for source in sources]
    factors = [source.factor for source in sources]
    return AffineTerm(term.theta, linear_combination(factors, forms), sources)


def _tabulate_integrals(
    integrals: list[_GradientIntegral],
    term_count: int,
    self_check: SelfCheck,
    tuning: PointwiseTuning,
) -> tuple[list[IntegralTable], np.ndarray] | None:
    """Return the table of each integral, and the kinds of this rank's cells under all of them.

    The result is None as soon as there are too many kinds for the memory.
    """
    comm = self_check.comm
    V = self_check.assembler.dofs.space.V
    bytes_of_kind = 8 * (V.value_size * V.mesh.geometry.dim) ** 2 * term_count
    memory = min(allgather(comm, machine.memory_bytes()))
    max_kinds = memory / tuning.table_memory_divisor / bytes_of_kind
    kinds = np.zeros(V.mesh.topology.index_map(V.mesh.topology.dim).size_local, dtype=np.int64)
    tables = []
    for each in integrals:
        table = tabulate_integral(each.integral, self_check, tuning)
        tables.append(table)
        # Cells stay of one kind if they were so far, and are so for this integral too.
        _, kinds = np.unique(kinds * len(table.summary.means) + table.kinds, return_inverse=True)
        if global_max(comm, kinds) * comm.size >= max_kinds:
            return None
    return tables, kinds


def _component_units(
    terms: list[AffineTerm],
    integrals: list[_GradientIntegral],
    tables: list[IntegralTable],
    self_check: SelfCheck,
) -> np.ndarray:
    """Return a power of two for each component of the field, near the root of its coefficient.

    The size of a component's coefficient is the geometric mean, over the cells, of its trace.
    """
    components = self_check.assembler.dofs.space.V.value_size
    samples = draw(self_check.translator.box, _PEAK_SAMPLES, np.random.default_rng(0))
    thetas = Program.of([term.theta for term in terms])(samples)
    peaks = np.nan_to_num(abs(thetas), posinf=0).max(axis=0)
    sizes = np.zeros((len(tables[0].kinds), components))
    for each, table in zip(integrals, tables):
        diagonals = abs(np.diagonal(table.summary.means, axis1=1, axis2=2))
        traces = diagonals.reshape(len(diagonals), components, -1).sum(axis=2)
        sizes += abs(peaks[each.term] * each.factor) * traces[table.kinds]
    logarithms = global_sum(self_check.comm, np.log(np.where(sizes > 0, sizes, 1)).sum(axis=0))
    cell_counts = global_sum(self_check.comm, (sizes > 0).sum(axis=0))
    typical = np.exp(logarithms / np.maximum(cell_counts, 1))
    # A component with no gradient part takes the size of the one that has it on the most cells.
    typical = np.where(cell_counts > 0, typical, typical[cell_counts.argmax()])
    return relative_units(np.sqrt(typical))


def _sum_by_term(
    term_count: int,
    integrals: list[_GradientIntegral],
    tables: list[IntegralTable],
    cells: np.ndarray,
    units: np.ndarray,
) -> _TermsOnKinds:
    """Sum the ``tables`` of the ``integrals`` of each term, on one of the ``cells`` of each kind.

    The coefficient between two components is divided by the ``units`` of both.
    """
    size = tables[0].summary.means.shape[-1]
    gradient_units = units.repeat(size // len(units))
    entry_units = np.outer(gradient_units, gradient_units)
    means = np.zeros((len(cells), term_count, size, size))
    radii = np.zeros((len(cells), term_count))
    mixtures = np.zeros((len(cells), size, size))
    for each, table, weight in zip(integrals, tables, mixing_weights(len(integrals))):
        summary = table.summary
        kinds = table.kinds[cells]
        means[:, each.term] += each.factor * summary.means[kinds] / entry_units
        deviations = np.linalg.norm(summary.radii[kinds] / np.outer(units, units), axis=(1, 2))
        radii[:, each.term] += abs(each.factor) * deviations
        # Each integral has a like share of the mixture, so that a small one is not lost in it.
        mixture = summary.mixtures[kinds] / entry_units
        norms = np.linalg.norm(mixture, axis=(1, 2), keepdims=True)
        mixtures += weight * mixture / np.where(norms > 0, norms, 1)
    return _TermsOnKinds(means, radii, mixtures)


def _merge_over_ranks(
    assembler: Assembler, on_rank: _TermsOnKinds
) -> tuple[_TermsOnKinds, np.ndarray]:
    """Return one list of kinds for all ranks, and the number in it of each of this rank's kinds.

    The order of the list does not depend on how the mesh is distributed.
    """
    of_ranks = allgather(assembler.comm, on_rank)
    means, radii, mixtures = (np.concatenate(arrays) for arrays in zip(*of_ranks))
    kept, numbers = distinct_rows(np.hstack([means.reshape(len(means), -1), radii]))
    start = sum(len(of_rank.means) for of_rank in of_ranks[: assembler.comm.rank])
    merged = _TermsOnKinds(means[kept], radii[kept], mixtures[kept])
    return merged, numbers[start : start + len(on_rank.means)]
