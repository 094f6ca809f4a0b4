"""An operator or a load as a sum of assembled affine terms."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from ...parameters.box import Box
from ...parameters.expressions import Expression, Program, number, split_off_factor, times, total
from ...parameters.sampling import draw
from ..discrete.assembly.assembler import AssembledForm, Assembler
from ..discrete.matrix import Matrix, linear_combination
from ..solvers.inner_product import ALLOWANCE, InnerProduct
from ..symbolic.forms import WrittenTerm
from ..symbolic.point_values import is_point_value
from ..symbolic.splitting import split_form
from .interpolation import Interpolant, NonAffineTerm
from .merging import fewest
from .self_check import Piece, SelfCheck, Split

# With entries up to this, and down to its inverse, the square of a residual's rounding and that
# of a solution's norm are still floating-point numbers.
_EXTREME = 1e80


class SourceForm(NamedTuple):
    """``factor`` times a UFL ``form``: a part of an assembled term."""

    factor: float
    form: ufl.Form
    assembler: Assembler


@dataclass(eq=False)
class AffineTerm:
    """``theta`` times ``form``, which is the sum of the scaled UFL forms in ``sources``."""

    theta: Expression
    form: AssembledForm
    sources: list[SourceForm] = field(default_factory=list)
    is_semidefinite: bool = False  # Whether that is known without a further proof.


@dataclass(frozen=True, eq=False)
class AffineSum:
    """An operator, a load or an output.

    Attributes:
        box: The parameters.
        split: The terms that are affine as written. No two have proportional thetas.
        exact: As few terms as have the same sum.
        interpolated: The parts that are not affine.
        fingerprint: That of the Functions, Constants and mesh that the terms were assembled from.
        allowance: The relative error to allow for in the entries of all these.
        tol: The tolerance of interpolation.
    """

    box: Box
    split_terms: list[AffineTerm]
    merged_terms: list[AffineTerm]
    non_affine: list[NonAffineTerm]
    fingerprint: int
    allowance: float
    interpolation_tol: float

    @classmethod
    def of(cls, written: list[WrittenTerm], check: SelfCheck, tol: float) -> "AffineSum":
        """Split, assemble, merge and check the ``written`` terms. Collective."""
        translator, assembler, box = check.translator, check.assembler, check.translator.box
        merged: dict[Expression, AffineTerm] = {}
        interpolated, splits = [], []
        for term in written:
            pieces, fixed = [], None
            for integral in filter(is_point_value, term.form.integrals()):
                assembler.locate_points(integral, term.label)
            parts = split_form(term.form, translator, term.label, assembler.distinct_values)
            for (inner, varying), form in parts.items():
                scale, theta = split_off_factor(times(term.theta, inner))
                if scale == 0 or form.empty():
                    continue
                translator.check_linear_in_inputs(theta, varying, term.label)
                if varying is not None and any(map(is_point_value, form.integrals())):
                    raise ValueError(
                        f"{term.label} has a point value in which a parameter and x cannot be "
                        "separated. Write that factor's value at the point as a theta, in a pair "
                        "(theta, point_value(v, point))."
                    )
                if varying is not None:
                    whole = replace(term, theta=times(term.theta, inner), form=form)
                    interpolated.append(NonAffineTerm(whole, varying, translator, assembler))
                    pieces.append(_varying_piece(interpolated[-1]))
                    continue
                part = assembler.assemble(form, term.label)
                fixed = part.action if form is term.form else None
                part = part * scale
                pieces.append(_fixed_piece(theta, part))
                if theta in merged:
                    merged[theta].form += part
                source = SourceForm(scale, form, assembler)
                merged.setdefault(theta, AffineTerm(theta, part)).sources.append(source)
            splits.append(Split(term, pieces, fixed))
        used = [term for term in merged.values() if assembler.largest_entry(term.form)]
        _balance(used, box, assembler, written)
        pairs, misses = fewest([(term.theta, term.form) for term in used], box, assembler)
        exact = used if len(pairs) == len(used) else [AffineTerm(*pair) for pair in pairs]
        unused = [term for term in merged.values() if term not in used]
        pieces = [_fixed_piece(term.theta, term.form) for term in exact + unused]
        difference = check.terms(splits, pieces + [*map(_varying_piece, interpolated)])
        # The check sees a row through one random combination, so about a quarter of its error.
        allowance = max(ALLOWANCE, 4 * difference, misses)
        allowance += assembler.imaginary_share + _neglected_asymmetry(exact)
        return cls(box, used, exact, interpolated, _fingerprint(used), allowance, tol)

    def plus(self, factor: Expression, other: "AffineSum", box: Box) -> "AffineSum":
        """The sum with ``factor`` times ``other``, over ``box``. Collective.

        The terms of the other's interpolants have no forms. So with those, it counts as changed.
        """
        parts = (
            (other.terms, other.terms)
            if other.non_affine
            else (other.split_terms, other.merged_terms)
        )
        split, exact = ([replace(t, theta=times(factor, t.theta)) for t in own] for own in parts)
        unchanged = self.is_unchanged and other.is_unchanged and not other.non_affine
        split, exact = self.split_terms + split, self.merged_terms + exact
        fingerprint = _fingerprint(split) + (not unchanged)
        return replace(
            self, box=box, split_terms=split, merged_terms=exact, fingerprint=fingerprint
        )

    @property
    def is_unchanged(self) -> bool:
        """Whether this rank's sources would still assemble as they did."""
        return _fingerprint(self.split_terms) == self.fingerprint

    @property
    def interpolants(self) -> list[Interpolant]:
        """Those of the interpolated parts, which are computed on first use. Collective."""
        return [part.to_within(self.interpolation_tol) for part in self.non_affine]

    @cached_property
    def terms(self) -> list[AffineTerm]:
        """The exact terms, and then those of the interpolants. Collective."""
        return self.merged_terms + [
            AffineTerm(*pair) for part in self.interpolants for pair in part.terms
        ]

    @property
    def thetas(self) -> list[Expression]:
        """Those of `terms`."""
        return [term.theta for term in self.terms]

    def thetas_at(self, values: np.ndarray) -> np.ndarray:
        """The thetas (n, terms) at ``values`` (n, S)."""
        return Program.of(self.thetas).evaluate_finite(values, self.box.names)

    @cached_property
    def _written_thetas(self) -> Program:
        return Program.of(
            [part.theta for part in self.split_terms] + [p.theta for p in self.non_affine]
        )

    def assembled_at(self, row: np.ndarray) -> AssembledForm | None:
        """The sum at the parameter values ``row`` (S,), without interpolation. Collective."""
        forms = [term.form for term in self.split_terms] + [
            p.assemble(row) for p in self.non_affine
        ]
        weights = self._written_thetas.evaluate_finite(row[None], self.box.names)[0]
        return linear_combination(weights, forms) if forms else None

    def interpolation_error(self, product: InnerProduct) -> Expression:
        """An estimate of the norm of what interpolation leaves out. Collective."""
        return total([part.error(product) for part in self.interpolants])


def _neglected_asymmetry(terms: list[AffineTerm]) -> float:
    """The largest share of a row that is dropped where a term is taken for its symmetric part."""
    matrices = [term.form.free for term in terms if isinstance(term.form.free, Matrix)]
    return max((matrix.asymmetry / 2 for matrix in matrices if matrix.is_symmetric), default=0.0)


def _fingerprint(terms: list[AffineTerm]) -> int:
    sources = [source for term in terms for source in term.sources]
    arrays = [source.assembler.dofs.space.V.mesh.geometry.x for source in sources[:1]]
    arrays += [f.x.array for f in dict.fromkeys(f for s in sources for f in s.form.coefficients())]
    arrays += [c.value for source in sources for c in source.form.constants()]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array)) for array in arrays))


def _fixed_piece(theta: Expression, form: AssembledForm) -> Piece:
    action = form.action
    return Piece(theta, lambda _: action)


def _varying_piece(part: NonAffineTerm) -> Piece:
    return Piece(part.theta, part.action)


def _balance(
    terms: list[AffineTerm], box: Box, assembler: Assembler, written: list[WrittenTerm]
) -> None:
    """Keep the numbers where their squares neither overflow nor vanish, or refuse them."""
    thetas = Program.of([term.theta for term in terms])(draw(box, 64, np.random.default_rng(0)))
    sizes = []
    for term, peak in zip(terms, np.nan_to_num(abs(thetas), posinf=0).max(axis=0).tolist()):
        sizes.append(peak * assembler.largest_entry(term.form))
        if peak and not 1e-20 < peak < 1e20:
            term.theta, term.form = times(number(1 / peak), term.theta), term.form * peak
            term.sources = [s._replace(factor=peak * s.factor) for s in term.sources]
    if any(sizes) and not 1 / _EXTREME < max(sizes) < _EXTREME:
        raise ValueError(
            f"{written[0].label.partition('[')[0]} has entries of the size {max(sizes):.0e}, which "
            "is too extreme for floating point. Change the units."
        )
