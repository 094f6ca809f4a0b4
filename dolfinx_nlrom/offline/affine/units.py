"""The units of a problem's fields and equations, read from its forms before they are split.

No decision of the package may depend on the user's units: see "Units" in docs/bound.md. So each dof
gets a *scale* s_i, which is the root of its diagonal entry in the norm, and entries are compared
only as A_ij / (s_i s_j). The scales are needed before the first term is checked, and so before the
inner product exists. They come from the forms as written, assembled at one point of the box.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import ufl

from ...common.progress import logger, progress_bar
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max
from ..discrete.scaling import dof_scales, geometric_means
from ..symbolic.forms import WrittenTerm
from ..symbolic.quadrature import with_fixed_rules
from ..symbolic.translation import Translator

# The sum of weight * term over some bilinear terms.
WeightedTerms: TypeAlias = Sequence[tuple[float, WrittenTerm]]

# Equations whose sizes differ by less than this factor are left as they were written.
_MAX_EQUATION_RATIO = 256.0
# Where the rows of a field are this many times its own block, the norm is at odds with the
# operator, and no factor on the equations would help.
_MAX_COUPLING = 4.0
# Forms that are undefined at the centre of the box are tried at the last few of some samples. The
# first samples are corners.
_SAMPLE_COUNT = 64
_SPARE_POINT_COUNT = 3


def norm_scales(terms: WeightedTerms, translator: Translator, assembler: Assembler) -> np.ndarray:
    """Return the scale of each owned dof in the norm that is the sum of ``terms``. Collective.

    Terms that are nowhere finite get ones, and their error comes when they are split.
    """
    norm = _absolute_sum(terms, translator, assembler)
    if norm is None:
        return np.ones(assembler.dofs.space.local_size)
    return dof_scales(assembler.dofs, norm)


def equilibrate(
    operator: list[WrittenTerm],
    load: list[WrittenTerm],
    translator: Translator,
    assembler: Assembler,
) -> tuple[list[WrittenTerm], list[WrittenTerm]]:
    """Return the terms of ``a`` and ``L`` with each field's equation in the units of the norm.

    Multiplying an equation through does not change the solution. But it changes the residual's
    norm and the stability constant, and a factor of 1e12 between two equations would cost the
    bound twelve digits. The factors are powers of two, so they add no rounding. The first field
    keeps its equation. Collective.
    """
    V = assembler.dofs.space.V
    widths = assembler.dofs.space.component_widths
    repeats_components = sum(widths) != V.value_size  # As a symmetric tensor does.
    if len(widths) < 2 or repeats_components:
        return operator, load
    sizes = _equation_sizes(operator, translator, assembler)
    if sizes is None or sizes.max() < _MAX_EQUATION_RATIO * sizes.min():
        return operator, load

    factors = 2.0 ** np.round(np.log2(sizes[0] / sizes))
    logger.info("equations: multiplied by %s", factors)
    factor_by_entry = factors.repeat(widths).reshape(V.value_shape)
    return (
        [_with_scaled_test_function(term, factor_by_entry) for term in operator],
        [_with_scaled_test_function(term, factor_by_entry) for term in load],
    )


def _absolute_sum(
    terms: WeightedTerms, translator: Translator, assembler: Assembler
) -> Matrix | None:
    """Return the sum of the absolute values of ``terms`` as written, on all dofs. Collective.

    It is taken at the centre of the box, or elsewhere if it is undefined there. The result is None
    if it is undefined at every point that is tried.
    """
    box = translator.box
    spare_points = draw(box, _SAMPLE_COUNT, np.random.default_rng(1))[-_SPARE_POINT_COUNT:]
    for row in np.vstack([box.centre, spare_points]):
        with translator.parameters_at(row), np.errstate(all="ignore"):
            summands = _absolute_terms(terms, row, translator, assembler)
            matrix = functools.reduce(Matrix.__add__, summands)
            if np.isfinite(global_max(assembler.comm, matrix.majorant())):
                return matrix
    return None


def _absolute_terms(
    terms: WeightedTerms, row: np.ndarray, translator: Translator, assembler: Assembler
) -> Iterator[Matrix]:
    """Yield the absolute value of each term, with the Parameters at ``row``. Collective."""
    with progress_bar("scaling the dofs", len(terms), assembler.comm.rank) as bar:
        for weight, term in terms:
            factor = weight * translator.evaluate_with_ufl(term.factor, row[None])[0]
            yield abs(assembler.preview(term.form, row)) * float(abs(factor))
            bar.update()


def _equation_sizes(
    operator: list[WrittenTerm], translator: Translator, assembler: Assembler
) -> np.ndarray | None:
    """Return the typical size of each field's rows of the operator, beside those of the norm.

    It is the geometric mean of sum_j |A_ij| / (s_i s_j) over the field's free dofs i. The result is
    None if the operator is undefined, or if the rows of some field are mostly its coupling to
    others, so that their size would mislead. Collective.
    """
    matrix = _absolute_sum([(1.0, term) for term in operator], translator, assembler)
    if matrix is None:
        return None
    dofs, scales = assembler.dofs, assembler.scales
    labels = dofs.space.component_labels()[: dofs.space.local_size]

    sums_within_field = np.zeros(len(labels))
    for field in range(len(dofs.space.component_widths)):
        in_field = labels == field
        sums_within_field[in_field] = (matrix @ (in_field / scales))[in_field]
    row_sums = matrix @ (1 / scales)
    couplings = np.divide(
        row_sums, sums_within_field, out=np.zeros(len(row_sums)), where=sums_within_field > 0
    )

    def mean_by_field(values: np.ndarray) -> np.ndarray:
        return geometric_means(dofs.space, labels[dofs.free], values[dofs.free])

    sizes = mean_by_field(row_sums / scales)
    if mean_by_field(couplings).max() > _MAX_COUPLING:
        return None
    return sizes


def _with_scaled_test_function(term: WrittenTerm, factors: np.ndarray) -> WrittenTerm:
    """Return ``term`` with each entry of its test function times that of ``factors``."""
    v = term.form.arguments()[0]
    entries = np.empty(factors.shape, dtype=object)
    for index, factor in np.ndenumerate(factors):
        entries[index] = float(factor) * v[index]
    # The rules are fixed first, so that the new integrands keep the quadrature of the old ones.
    form = ufl.Form(with_fixed_rules(term.form))
    return replace(term, form=ufl.replace(form, {v: ufl.as_tensor(entries.tolist())}))
