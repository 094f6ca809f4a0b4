"""The units of a problem's fields and equations, read from its forms before they are split."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import ufl

from ...common.progress import logger
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_max
from ..discrete.scaling import component_spaces, dof_scales, field_labels, geometric_means
from ..symbolic.forms import WrittenTerm
from ..symbolic.quadrature import with_fixed_rules
from ..symbolic.translation import Translator

# Equations whose sizes differ by less than this factor are left as they were written.
_EQUATIONS_APART = 256.0
# Where the rows of a field are this many times its own block, the norm is at odds with the
# operator, and no factor on the equations would help.
_STRONG_COUPLING = 4.0


def norm_scales(
    terms: Sequence[tuple[float, WrittenTerm]], translator: Translator, assembler: Assembler
) -> np.ndarray:
    """The `dof_scales` of the norm that is the weighted sum of the bilinear ``terms``. Collective.

    Terms that are nowhere finite get ones, and their error comes when they are split.
    """
    norm = _absolute_sum(terms, translator, assembler)
    return (
        np.ones(assembler.dofs.space.local_size)
        if norm is None
        else dof_scales(assembler.dofs, norm)
    )


def equilibrated(
    operator: list[WrittenTerm],
    load: list[WrittenTerm],
    translator: Translator,
    assembler: Assembler,
) -> tuple[list[WrittenTerm], list[WrittenTerm]]:
    """The terms of ``a`` and ``L``, with each field's equation in the units of the user's norm.

    Multiplying an equation through does not change the solution. But it changes the residual's
    norm and the stability constant, and a factor of 1e12 between two equations would cost the
    bound twelve digits. The factors are powers of two, so they add no rounding. Collective.
    """
    V = assembler.dofs.space.V
    widths = [component.value_size for component in component_spaces(V)]
    if len(widths) < 2 or sum(widths) != V.value_size:  # A symmetric tensor repeats components.
        return operator, load
    sizes = _equation_sizes(operator, translator, assembler)
    if sizes is None or sizes.max() < _EQUATIONS_APART * sizes.min():
        return operator, load
    factors = 2.0 ** np.round(np.log2(sizes[0] / sizes))
    logger.info("equations: multiplied by %s", factors)
    by_entry = factors.repeat(widths).reshape(V.value_shape)
    return (
        [_with_scaled_test_function(term, by_entry) for term in operator],
        [_with_scaled_test_function(term, by_entry) for term in load],
    )


def _absolute_sum(
    terms: Sequence[tuple[float, WrittenTerm]], translator: Translator, assembler: Assembler
) -> Matrix | None:
    """The weighted sum of the absolute values of bilinear ``terms`` as written, on all dofs.

    It is taken at the centre of the box, or elsewhere if they are undefined there.
    """
    box = translator.box
    for row in np.vstack([box.centre, draw(box, 64, np.random.default_rng(1))[-3:]]):
        with translator.parameters_at(row), np.errstate(all="ignore"):
            weights = [
                abs(w * translator.evaluate_with_ufl(term.factor, row[None])[0])
                for w, term in terms
            ]
            matrices = (assembler.preview(term.form) for _, term in terms)
            weighted = (abs(matrix) * float(weight) for matrix, weight in zip(matrices, weights))
            matrix = functools.reduce(Matrix.__add__, weighted)
            if np.isfinite(global_max(assembler.comm, matrix.majorant())):
                return matrix
    return None


def _equation_sizes(
    operator: list[WrittenTerm], translator: Translator, assembler: Assembler
) -> np.ndarray | None:
    """The typical size of each field's rows beside the norm's. None if it would mislead."""
    matrix = _absolute_sum([(1.0, term) for term in operator], translator, assembler)
    if matrix is None:
        return None
    dofs, scales = assembler.dofs, assembler.scales
    labels = field_labels(dofs.space)[: dofs.space.local_size]
    own_blocks = np.zeros(len(labels))
    for field in range(len(component_spaces(dofs.space.V))):
        mask = labels == field
        own_blocks[mask] = (matrix @ (mask / scales))[mask]
    rows = matrix @ (1 / scales)
    couplings = np.divide(rows, own_blocks, out=np.zeros(len(rows)), where=own_blocks > 0)
    sizes, couplings = (
        geometric_means(dofs.space, labels[dofs.free], values[dofs.free])
        for values in (rows / scales, couplings)
    )
    return None if couplings.max() > _STRONG_COUPLING else sizes


def _with_scaled_test_function(term: WrittenTerm, factors: np.ndarray) -> WrittenTerm:
    """``term`` with each entry of its test function times that of ``factors``."""
    v = term.form.arguments()[0]
    entries = np.empty(factors.shape, dtype=object)
    for index, factor in np.ndenumerate(factors):
        entries[index] = float(factor) * v[index]
    form = ufl.Form(with_fixed_rules(term.form))
    return replace(term, form=ufl.replace(form, {v: ufl.as_tensor(entries.tolist())}))
