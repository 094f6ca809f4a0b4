"""An operator or a load as a sum of assembled affine terms.

A form is *affine* in the parameters mu if it is

    a(u, v; mu) = sum_q theta_q(mu) a_q(u, v)

with forms a_q that have no parameter. These are assembled and projected once, and a query only
evaluates the scalars theta_q. A part of a form that is not affine is approximated by such a sum:
see interpolation.py. decomposition.py makes the records of this file from the user's forms.
"""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl

from ...parameters.box import Box
from ...parameters.expressions import Expression, Program, times, total
from ..discrete.assembly.assembled_form import AssembledForm
from ..discrete.assembly.assembler import Assembler
from ..discrete.matrix import linear_combination
from ..solvers.inner_product import InnerProduct
from .interpolation import Interpolant, NonAffineTerm


class SourceForm(NamedTuple):
    """A part of an assembled term in UFL: ``factor`` times ``form``.

    Some proofs need more than the assembled matrix, such as the matrix of each cell. They get it
    by handing the form to its ``assembler`` again.
    """

    factor: float
    form: ufl.Form
    assembler: Assembler


@dataclass(eq=False)
class AffineTerm:
    """A term theta_q(mu) a_q of an affine sum.

    Attributes:
        theta: The factor that depends on the parameters.
        form: The assembled a_q.
        sources: The UFL forms whose sum is a_q. The list is empty if the term came from merging or
            from interpolation.
        is_semidefinite: Whether a_q is known to be positive semidefinite without a further proof.
    """

    theta: Expression
    form: AssembledForm
    sources: list[SourceForm] = field(default_factory=list)
    is_semidefinite: bool = False


@dataclass(frozen=True, eq=False)
class AffineSum:
    """An operator, a load, or the linear or the bilinear part of an output.

    The sum is held in two ways. ``split_terms`` and ``non_affine`` are the form as it was written,
    and give the full-order truth. `terms` is what a model is built from: the merged terms, and the
    interpolants of the non-affine ones.

    Attributes:
        box: The parameters.
        split_terms: The terms that are affine as written. No two have proportional thetas.
        merged_terms: As few terms as have the same sum as ``split_terms``.
        non_affine: The terms in which parameters and x cannot be separated.
        fingerprint: The `fingerprint_of` the split terms when they were assembled.
        allowance: The relative error to allow for in the entries of all these terms.
        interpolation_tol: The error allowed in an interpolated coefficient, relative to its peak.
        counts_as_changed: Whether the sources are known not to give the split terms, whatever the
            fingerprint says. See `plus`.
    """

    box: Box
    split_terms: list[AffineTerm]
    merged_terms: list[AffineTerm]
    non_affine: list[NonAffineTerm]
    fingerprint: int
    allowance: float
    interpolation_tol: float
    counts_as_changed: bool = False

    @property
    def interpolants(self) -> list[Interpolant]:
        """The interpolant of each non-affine term, which is computed on first use. Collective."""
        return [term.interpolant(self.interpolation_tol) for term in self.non_affine]

    @cached_property
    def terms(self) -> list[AffineTerm]:
        """The merged terms, and then the terms of the interpolants. Collective."""
        interpolated = [
            AffineTerm(theta, form)
            for interpolant in self.interpolants
            for theta, form in interpolant.terms
        ]
        return self.merged_terms + interpolated

    @property
    def thetas(self) -> list[Expression]:
        """The theta of each of `terms`. Collective."""
        return [term.theta for term in self.terms]

    def thetas_at(self, values: np.ndarray) -> np.ndarray:
        """Return the thetas (n, terms) at n rows of parameter ``values``. Collective."""
        return Program.of(self.thetas).evaluate_finite(values, self.box.names)

    def interpolation_error(self, product: InnerProduct) -> Expression:
        """Return an estimate of the norm of what interpolation leaves out. Collective."""
        return total([interpolant.error(product) for interpolant in self.interpolants])

    def assembled_at(self, row: np.ndarray) -> AssembledForm | None:
        """Return the sum at one ``row`` of parameter values, or None if it has no term.

        It is the sum as written, with neither merging nor interpolation. Collective.
        """
        forms = [term.form for term in self.split_terms]
        forms += [term.assemble(row) for term in self.non_affine]
        weights = self._written_thetas.evaluate_finite(row[None], self.box.names)[0]
        return linear_combination(weights, forms) if forms else None

    @cached_property
    def _written_thetas(self) -> Program:
        thetas = [term.theta for term in self.split_terms]
        thetas += [term.theta for term in self.non_affine]
        return Program.of(thetas)

    @property
    def is_unchanged(self) -> bool:
        """Whether, on this rank, the sources of the terms would still assemble as they did."""
        return not self.counts_as_changed and fingerprint_of(self.split_terms) == self.fingerprint

    def plus(self, factor: Expression, other: "AffineSum", box: Box) -> "AffineSum":
        """Return this sum plus ``factor`` times ``other``, over the parameters of ``box``.

        If ``other`` has non-affine terms, their interpolants stand in for them. Those have no
        sources to assemble again, so the result counts as changed. It also does if either sum has
        changed, which its new fingerprint would hide. Collective.
        """

        def with_factor(terms: list[AffineTerm]) -> list[AffineTerm]:
            return [replace(term, theta=times(factor, term.theta)) for term in terms]

        if other.non_affine:
            added_split = added_merged = other.terms
        else:
            added_split, added_merged = other.split_terms, other.merged_terms
        split_terms = self.split_terms + with_factor(added_split)
        merged_terms = self.merged_terms + with_factor(added_merged)

        are_unchanged = self.is_unchanged and other.is_unchanged
        return replace(
            self,
            box=box,
            split_terms=split_terms,
            merged_terms=merged_terms,
            fingerprint=fingerprint_of(split_terms),
            counts_as_changed=bool(other.non_affine) or not are_unchanged,
        )


def fingerprint_of(terms: list[AffineTerm]) -> int:
    """Return a hash of this rank's mesh, Functions and Constants in the sources of ``terms``.

    The user may change these after the problem was made. A proof that assembles the sources again
    would then be about another problem.
    """
    sources = [source for term in terms for source in term.sources]
    arrays = []
    if sources:
        arrays.append(sources[0].assembler.dofs.space.V.mesh.geometry.x)
    functions = (function for source in sources for function in source.form.coefficients())
    arrays += [function.x.array for function in dict.fromkeys(functions)]
    arrays += [constant.value for source in sources for constant in source.form.constants()]
    return hash(tuple(zlib.crc32(np.ascontiguousarray(array)) for array in arrays))


def describe_term_counts(**sums: AffineSum) -> str:
    """Return words for the number of terms in each sum, such as "2 operator terms"."""
    descriptions = []
    for name, terms in sums.items():
        description = f"{len(terms.merged_terms)} {name} terms"
        if terms.non_affine:
            description += f" and {len(terms.non_affine)} to interpolate"
        descriptions.append(description)
    return ", ".join(descriptions)
