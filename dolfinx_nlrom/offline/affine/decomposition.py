"""From the terms that the user wrote to an `AffineSum`: split, assemble, merge and check.

1. Each written term is split into parts theta(mu) * form, and each form is assembled. Parts with
   proportional thetas are added up. A part whose form still has a parameter is kept for
   interpolation.
2. Thetas of an extreme size are scaled to one.
3. Terms whose forms or thetas are linearly dependent are merged.
4. The self-check compares the result with the terms as they were written.
5. Whatever was dropped on the way, or has passed for rounding, is added to the allowance.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import ufl

from ...common.progress import Progress, progress_bar
from ...parameters.expressions import Expression, Program, number, split_off_factor, times
from ...parameters.sampling import draw
from ..discrete.matrix import Matrix
from ..solvers.inner_product import ALLOWANCE
from ..symbolic.forms import WrittenTerm
from ..symbolic.point_values import is_point_value
from ..symbolic.splitting import split_form
from .interpolation import NonAffineTerm
from .merging import merge_dependent_terms
from .self_check import SelfCheck
from .sum_comparison import CheckedPart, TermWithParts
from .terms import AffineSum, AffineTerm, SourceForm, fingerprint_of

# The forms without parameters into which a form splits. The key of each is its theta, and the
# factor of its integrand that cannot be separated, or None.
FormParts: TypeAlias = dict[tuple[Expression, ufl.core.expr.Expr | None], ufl.Form]

# With entries up to this, and down to its inverse, the square of a residual's rounding and that
# of a solution's norm are still floating-point numbers.
_LARGEST_ENTRY = 1e80
# A theta whose peak is outside this range hands its size over to its form.
_THETA_RANGE = (1e-20, 1e20)
# The peak of a theta is taken over so many samples. Only its order of magnitude matters.
_PEAK_SAMPLES = 64
# The self-check sees a row through one random combination of its entries, and so sees about a
# quarter of its error.
_UNSEEN_ERROR_FACTOR = 4


def decompose(written: list[WrittenTerm], check: SelfCheck, interpolation_tol: float) -> AffineSum:
    """Split, assemble, merge and check the ``written`` terms of one sum. Collective."""
    split = SplitSum(check)
    for term in written:
        with progress_bar(f"assembling {term.label}", rank=check.comm.rank) as bar:
            split.add(term, split_term(term, check), bar)
    return merge_and_check(split, interpolation_tol)


def split_term(term: WrittenTerm, check: SelfCheck) -> FormParts:
    """Return the parts of the form of ``term``. Collective."""
    # Points are located first, so that one outside the mesh is refused with the term's label.
    for integral in filter(is_point_value, term.form.integrals()):
        check.assembler.locate_points(integral, term.label)
    return split_form(term.form, check.translator, term.label, check.assembler.distinct_values)


class SplitSum:
    """A sum whose written terms are being split and assembled, one after the other.

    Attributes:
        check: The self-check, which has the translator and the assembler.
        by_theta: The affine terms so far. Each key is a theta without its constant factor.
        non_affine: The terms so far that have to be interpolated.
        written: Each written term with its parts, for the self-check.
    """

    def __init__(self, check: SelfCheck) -> None:
        self.check = check
        self.by_theta: dict[Expression, AffineTerm] = {}
        self.non_affine: list[NonAffineTerm] = []
        self.written: list[TermWithParts] = []

    def add(self, term: WrittenTerm, parts: FormParts, bar: Progress) -> None:
        """Assemble the ``parts`` of the written ``term``, and add them to the sum. Collective.

        The ``bar`` counts the parts.
        """
        assembler = self.check.assembler
        checked_parts = []
        fixed_action = None
        bar.total = len(parts)
        for done, ((inner_theta, coefficient), form) in enumerate(parts.items()):
            bar.n = done
            whole_theta = times(term.theta, inner_theta)
            factor, theta = split_off_factor(whole_theta)
            if factor == 0 or form.empty():
                continue
            self.check.translator.check_linear_in_inputs(theta, coefficient, term.label)
            if coefficient is not None:
                part = replace(term, theta=whole_theta, form=form)
                checked_parts.append(self._add_non_affine(part, coefficient))
                continue
            assembled = assembler.assemble(form, term.label)
            # Splitting returns the form itself if that has no parameter.
            fixed_action = assembled.action if form is term.form else None
            assembled = assembled * factor
            checked_parts.append(CheckedPart.fixed(theta, assembled))
            if theta in self.by_theta:
                self.by_theta[theta].form += assembled
            else:
                self.by_theta[theta] = AffineTerm(theta, assembled)
            self.by_theta[theta].sources.append(SourceForm(factor, form, assembler))
        self.written.append(TermWithParts(term, checked_parts, fixed_action))

    def _add_non_affine(self, part: WrittenTerm, coefficient: ufl.core.expr.Expr) -> CheckedPart:
        """Keep for interpolation a ``part`` whose integrand has the further ``coefficient``."""
        if any(map(is_point_value, part.form.integrals())):
            raise ValueError(
                f"{part.label} has a point value in which a parameter and x cannot be "
                "separated. Write that factor's value at the point as a theta, in a pair "
                "(theta, point_value(v, point))."
            )
        term = NonAffineTerm(part, coefficient, self.check.translator, self.check.assembler)
        self.non_affine.append(term)
        return CheckedPart(term.theta, term.action)


def merge_and_check(split: SplitSum, interpolation_tol: float) -> AffineSum:
    """Merge the terms of ``split``, and refuse them unless they are as written. Collective."""
    check = split.check
    assembler, box = check.assembler, check.translator.box
    nonzero = [term for term in split.by_theta.values() if assembler.largest_entry(term.form)]
    zero = [term for term in split.by_theta.values() if term not in nonzero]
    _refuse_extreme_sizes(_rescale_thetas(nonzero, check), split.written)

    merged = merge_dependent_terms([(term.theta, term.form) for term in nonzero], box, assembler)
    if len(merged.terms) == len(nonzero):
        merged_terms = nonzero  # These have their sources.
    else:
        merged_terms = [AffineTerm(theta, form) for theta, form in merged.terms]

    merged_parts = [CheckedPart.fixed(term.theta, term.form) for term in merged_terms + zero]
    merged_parts += [CheckedPart(term.theta, term.action) for term in split.non_affine]
    difference = check.check_sum(split.written, merged_parts)

    allowance = max(ALLOWANCE, _UNSEEN_ERROR_FACTOR * difference, merged.lost_share)
    allowance += assembler.imaginary_share + _neglected_asymmetry(merged_terms)
    return AffineSum(
        box=box,
        split_terms=nonzero,
        merged_terms=merged_terms,
        non_affine=split.non_affine,
        fingerprint=fingerprint_of(nonzero),
        allowance=allowance,
        interpolation_tol=interpolation_tol,
    )


def _rescale_thetas(terms: list[AffineTerm], check: SelfCheck) -> list[float]:
    """Move the size of each extreme theta into its form, in place. Collective.

    The square of such a theta could overflow or vanish, though that of the term does not.

    Returns:
        The size of each term: the peak of its theta times the largest entry of its form.
    """
    samples = draw(check.translator.box, _PEAK_SAMPLES, np.random.default_rng(0))
    thetas = Program.of([term.theta for term in terms])(samples)
    peaks = np.nan_to_num(abs(thetas), posinf=0).max(axis=0).tolist()
    lowest, highest = _THETA_RANGE
    sizes = []
    for term, peak in zip(terms, peaks):
        sizes.append(peak * check.assembler.largest_entry(term.form))
        if peak and not lowest < peak < highest:
            term.theta = times(number(1 / peak), term.theta)
            term.form = term.form * peak
            term.sources = [source._replace(factor=peak * source.factor) for source in term.sources]
    return sizes


def _refuse_extreme_sizes(sizes: list[float], written: list[TermWithParts]) -> None:
    """Refuse a sum whose largest term is too large or too small for floating point."""
    if any(sizes) and not 1 / _LARGEST_ENTRY < max(sizes) < _LARGEST_ENTRY:
        argument = written[0].term.label.partition("[")[0]
        raise ValueError(
            f"{argument} has entries of the size {max(sizes):.0e}, which "
            "is too extreme for floating point. Change the units."
        )


def _neglected_asymmetry(terms: list[AffineTerm]) -> float:
    """Return the largest share of a row that is dropped where a term is taken for symmetric."""
    matrices = [term.form.free for term in terms if isinstance(term.form.free, Matrix)]
    return max((matrix.asymmetry / 2 for matrix in matrices if matrix.is_symmetric), default=0.0)
