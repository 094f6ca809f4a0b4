"""The exact projection of an equation, in which the norm of every residual is a bound.

The Riesz representers of all residual terms are kept as coordinates in one orthonormal residual
basis Q. The dual norm of a residual is then a plain sum of squares, which does not cancel. Q spans
the reduced basis too, so the same coordinates give the Galerkin blocks.

A residual term g is a load, or A phi for a term A of the operator and a basis vector phi. With its
coordinates c, its *defect* bounds |g - M Q c|_*. The coordinates come in four steps:

1. g is computed, with an error e1: `InnerProduct.matvec_rounding` of A phi, or the load's rounding.
2. What Q holds is taken out: k = Q^T g, and h = g - M Q k with the rounding e2.
3. M x = h is solved, which leaves r = h - M x, with the rounding e3 of M x.
4. x = Q y + d is orthogonalised, where d is dropped or rounded away. Then c = k + y.

So g - M Q c = e1 + e2 + e3 + r + M d, and

    defect = |e1|_* + |e2|_* + |e3|_* + `InnerProduct.crude_dual_norms`(r) + |d|

There are four variants:

- If h is within four times its rounding, steps 3 and 4 are left out and r = h.
- If A is t M + E, then c is t times phi's coordinates, and |E phi|_* replaces steps 2 and 3.
- A precise projection leaves out step 2, and makes step 3 by `InnerProduct.precise_representers`.
- With an `AnchorNorm`, sigma B^-1 g takes the place of the representer, step 2 is left out, and the
  basis has to come by `Projector.extend`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....common import checks
from ....common.progress import Progress, progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import AnchorNorm, Equation
from ...discrete.matrix import Matrix
from ...solvers.inner_product import InnerProduct
from ...solvers.linear_solver import LinearSolver
from ...solvers.orthogonal import (
    Expansion,
    OrthonormalSet,
    combine_columns,
    join_columns,
    join_coordinates,
)

# What is left of a residual term is not worth a solve if it is within this factor of its rounding.
ROUNDING_MARGIN = 4
# Nor is it within this factor of what the iterative solves of earlier terms have missed.
_SOLVER_NOISE_MARGIN = 10
# A basis that is still to grow gets room for this many vectors at first.
_INITIAL_BASIS_ROOM = 16


class _ProjectedTerms(NamedTuple):
    """The ``coordinates`` (rows, k) in Q of k residual terms, and their ``defects`` (k,)."""

    coordinates: np.ndarray
    defects: np.ndarray

    def split(self, count: int) -> list["_ProjectedTerms"]:
        """Cut the residual terms into ``count`` groups of equal size."""
        coordinates = np.split(self.coordinates, count, axis=1)
        return list(map(_ProjectedTerms, coordinates, np.split(self.defects, count)))


class _SolvedTerms(NamedTuple):
    """Some residual terms after step 3.

    Attributes:
        known: Their coordinates in Q as it was then, shape (rows, k).
        defects: What they have gathered so far, shape (k,).
        is_solved: Which of them needed a solve, shape (k,).
        representers: The solutions x for those, shape (n, solved).
    """

    known: np.ndarray
    defects: np.ndarray
    is_solved: np.ndarray
    representers: np.ndarray

    def completed(self, expansion: Expansion) -> _ProjectedTerms:
        """Return the terms after step 4, which gave this ``expansion`` of the representers."""
        coordinates = join_coordinates([self.known], len(expansion.coordinates))
        coordinates[:, self.is_solved] += expansion.coordinates
        defects = self.defects.copy()
        defects[self.is_solved] += expansion.remainders
        return _ProjectedTerms(coordinates, defects)


class _OperatorTerm:
    """A term A of the operator, and the projections of its residual terms so far. Collective.

    Attributes:
        size: Its `InnerProduct.scaled_row_sum`.
        amplification: Its `InnerProduct.amplification`.
        ratio: The number with A = ratio M + E for a rounding E, or None if there is none.
        mismatch: The amplification of that E, or None.
        allowed_defect: An iterative solver may stop at this defect.
        projected: The residual terms A phi in groups, in the order of the basis.
    """

    def __init__(self, product: InnerProduct, matrix: Matrix) -> None:
        self.matrix = matrix
        self.size = product.scaled_row_sum(matrix)
        self.amplification = product.amplification(matrix)
        self.ratio = matrix.multiple_of(product.matrix)
        self.mismatch: np.ndarray | None = None
        if self.ratio is not None:
            self.mismatch = product.amplification(matrix - product.matrix * self.ratio)
        self.allowed_defect = 0.0
        self.projected: list[_ProjectedTerms] = []


class Projector:
    """A `GrowingProjection` whose residual norms are bounds. All methods are collective.

    Args:
        product: The inner product.
        equation: The system to project.
        basis: The whole basis (n, K), orthonormal, or None if `extend` will bring it. With a whole
            basis, only `system` may be called.
        bar: A progress bar that counts residual terms, or None.
        precise: Whether to use `InnerProduct.precise_representers`, at three times the cost.
        accuracy: The relative error that a residual term may have, if that saves work.
        allowed_defects: As for `extend`, but for a whole basis.

    Attributes:
        residual_basis: Q.
    """

    def __init__(
        self,
        product: InnerProduct,
        equation: Equation,
        basis: np.ndarray | None = None,
        *,
        bar: Progress | None = None,
        precise: bool = False,
        accuracy: float = 0.0,
        allowed_defects: np.ndarray | None = None,
    ) -> None:
        self.product = product
        self.equation = equation
        self._bar = bar
        self._skips_known_part = precise or equation.anchor_norm is not None  # This is step 2.
        self._accuracy = accuracy
        self._terms = [_OperatorTerm(product, matrix) for matrix in equation.matrices]
        if allowed_defects is not None:
            self._allow(allowed_defects)
        self._basis_coordinates: list[np.ndarray] = []

        load_count = equation.loads.shape[1]
        size = _INITIAL_BASIS_ROOM if basis is None else basis.shape[1]
        self.residual_basis = OrthonormalSet(product, load_count + size * (1 + len(self._terms)))
        if basis is not None:
            self.residual_basis.append(basis)

        self._loads: list[_ProjectedTerms] = []
        for chunk in product.dofs.column_chunks(load_count):
            loads = equation.loads[:, chunk].copy("F")
            self._loads.append(self._keep(self._solve(loads, equation.load_rounding[chunk])))
        if basis is not None:
            self._add_terms(basis, Expansion(np.eye(size), np.zeros(size)), is_final=True)

    def extend(self, vectors: np.ndarray, allowed_defects: np.ndarray) -> None:
        """Project the residual terms of the new basis ``vectors`` (n, k).

        They must be orthonormal, and orthogonal to the basis. An iterative solver may stop at the
        ``allowed_defects``, of which there is one for each term of the operator.
        """
        self._allow(allowed_defects)
        rounding = self.product.storage_rounding(vectors)
        coordinates, remainders = self.residual_basis.add(vectors, rounding)
        expansion = Expansion(coordinates, remainders + rounding)
        if self.equation.anchor_norm is None:
            self._add_terms(vectors, expansion, is_final=False)
        else:
            self._add_anchored_terms(self.equation.anchor_norm, vectors, expansion)

    def system(self) -> ReducedSystem:
        """Return the reduced system on the basis so far."""
        groups = [*self._loads, *(group for term in self._terms for group in term.projected)]
        # Terms that were only measured have coordinates beyond Q.
        rows = max(self.residual_basis.size, *(len(group.coordinates) for group in groups))
        self._residual_factor = np.ascontiguousarray(
            join_coordinates([group.coordinates for group in groups], rows).T
        )
        return ReducedSystem(
            term_count=len(self._terms),
            galerkin=self._residual_factor @ join_coordinates(self._basis_coordinates, rows),
            residual_factor=self._residual_factor,
            defects=np.concatenate([group.defects for group in groups]),
            least_squares=self.equation.least_squares,
        )

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """Apply ``solver``, or else M^-1, to k residuals, and return the results (n, k).

        Each row of ``weights`` combines the residual terms of the last `system`.
        """
        coordinates = (weights @ self._residual_factor).T
        representers = combine_columns(self.residual_basis.vectors, coordinates)
        if solver is None:
            return representers
        rtol = self.product.solvers.tuning.search_direction_rtol
        return solver.solve_roughly(self.product.matrix @ representers, rtol)

    def _allow(self, defects: np.ndarray) -> None:
        for term, defect in zip(self._terms, defects):
            term.allowed_defect = defect

    def _add_terms(self, vectors: np.ndarray, expansion: Expansion, is_final: bool) -> None:
        """Project A phi for each term A and each of the ``vectors``, whose ``expansion`` is in Q.

        If ``is_final``, no further vectors will come.
        """
        product = self.product
        count = vectors.shape[1]
        self._basis_coordinates.append(expansion.coordinates)
        to_solve = [term for term in self._terms if term.ratio is None]
        product.prepare_solves(count * len(to_solve))
        to_measure = self._terms_to_measure(to_solve, count) if is_final else []

        # For each vector, what iterative solves have missed of earlier terms of unit size. If the
        # last term is M less the others, no more than that is left of it.
        solver_noise = np.zeros(count)
        for term in self._terms:
            if term.ratio is not None:
                term.projected.append(self._project_multiple_of_product(term, vectors, expansion))
            elif term not in to_measure:
                noise = solver_noise if term is to_solve[-1] else np.zeros(count)
                groups = list(map(self._keep, self._solve_term(term, vectors, noise)))
                term.projected += groups
                if count and not product.solvers.is_direct:
                    defects = np.concatenate([group.defects for group in groups])
                    solver_noise = np.maximum(solver_noise, defects / (term.size or 1))

        if to_measure:
            solved = (
                group
                for term in to_measure
                for group in self._solve_term(term, vectors, solver_noise)
            )
            measured = self._measure(solved, count * len(to_measure))
            for term, group in zip(to_measure, measured.split(len(to_measure))):
                term.projected.append(group)

    def _terms_to_measure(self, to_solve: list[_OperatorTerm], count: int) -> list[_OperatorTerm]:
        """Return the terms whose representers for the last ``count`` vectors need not join Q.

        Representers that nothing follows are cheaper to measure, in one wide block. Of a few terms
        all but the last join Q, since the last is often M less the others and then needs no solve.
        So do residual terms that outnumber the dofs, since Q cannot outgrow those.
        """
        are_many = len(to_solve) > self.product.solvers.tuning.max_terms_in_residual_basis
        terms = to_solve if are_many else to_solve[-1:]
        if self._skips_known_part or count * len(terms) > self.product.dofs.size:
            return []
        return terms

    def _project_multiple_of_product(
        self, term: _OperatorTerm, vectors: np.ndarray, expansion: Expansion
    ) -> _ProjectedTerms:
        """Project a multiple of M with no solve. Its representers are multiples of ``vectors``."""
        assert term.ratio is not None and term.mismatch is not None
        rounding = self.product.matvec_rounding(vectors, term.amplification)
        mismatch = self.product.weighted_norms(vectors, term.mismatch)
        self._report_progress(vectors.shape[1])
        defects = rounding + abs(term.ratio) * expansion.remainders + mismatch
        return _ProjectedTerms(term.ratio * expansion.coordinates, defects)

    def _add_anchored_terms(
        self, anchor: AnchorNorm, vectors: np.ndarray, expansion: Expansion
    ) -> None:
        """Project sigma B^-1 A phi for each term A and each of the ``vectors``.

        All terms but the largest share one solve. The largest needs none: B is the sum of the
        theta_p A_p, so the sum of theta_p B^-1 A_p phi is phi, whose ``expansion`` is known.
        """
        self._basis_coordinates.append(expansion.coordinates)
        terms, thetas = self._terms, anchor.operator_thetas
        largest = int(np.argmax(abs(thetas) * [term.size for term in terms]))
        others = [p for p in range(len(terms)) if p != largest]
        roundings = np.array(
            [self.product.matvec_rounding(vectors, term.amplification) for term in terms]
        )
        groups = []
        if others:
            images = join_columns([terms[p].matrix @ vectors for p in others])
            groups = self._keep(self._solve(images, roundings[others].ravel())).split(len(others))

        sigma = anchor.least_singular_value
        coordinates = sigma * join_coordinates([expansion.coordinates], self.residual_basis.size)
        defects = sigma * expansion.remainders + 2 * abs(thetas) @ roundings
        for p, group in zip(others, groups):
            terms[p].projected.append(group)
            coordinates = coordinates - thetas[p] * group.coordinates
            defects = defects + abs(thetas[p]) * group.defects
        theta = thetas[largest]
        terms[largest].projected.append(_ProjectedTerms(coordinates / theta, defects / abs(theta)))

    def _solve_term(
        self, term: _OperatorTerm, vectors: np.ndarray, solver_noise: np.ndarray
    ) -> Iterator[_SolvedTerms]:
        """Make steps 1 to 3 for ``term`` on ``vectors`` (n, k), a few columns at a time.

        ``solver_noise`` (k,) is what earlier solves have missed of terms of unit size.
        """
        rounding = self.product.matvec_rounding(vectors, term.amplification)
        noise = _SOLVER_NOISE_MARGIN * term.size * solver_noise
        for chunk in self.product.dofs.column_chunks(vectors.shape[1]):
            functionals = term.matrix @ vectors[:, chunk]
            yield self._solve(functionals, rounding[chunk], noise[chunk], term.allowed_defect)

    def _solve(
        self,
        functionals: np.ndarray,
        rounding: np.ndarray,
        noise: np.ndarray | float = 0.0,
        allowed_defect: float = 0.0,
    ) -> _SolvedTerms:
        """Make steps 2 and 3.

        What Q holds already is taken out before the solve. That saves the solve if nothing but
        rounding or noise is left, and makes a solver's error relative to what is.

        Args:
            functionals: The residual terms g, shape (n, k). They are overwritten.
            rounding: The bounds on |e1|_*, shape (k,).
            noise: So much more may be left of each without a solve.
            allowed_defect: An iterative solver may stop at this defect.
        """
        if self._skips_known_part:
            return self._solve_whole(functionals, rounding)
        product = self.product
        known, rounding_of_known = remove_known_part(self.residual_basis, functionals)
        rounding = rounding + rounding_of_known
        defects = product.crude_dual_norms(functionals)
        is_solved = defects > ROUNDING_MARGIN * rounding + noise
        rest = functionals if is_solved.all() else functionals[:, is_solved]
        representers = rest  # It has no column unless it is solved for.
        if is_solved.any():
            representers = product.solver.solve_roughly(rest, allowed_defect / defects.max())
            rest -= product.matrix @ representers
            residual_norms = product.crude_dual_norms(rest)
            defects[is_solved] = residual_norms + product.matvec_rounding(representers)
        self._report_progress(len(defects))
        return _SolvedTerms(known, defects + rounding, is_solved, representers)

    def _solve_whole(self, functionals: np.ndarray, rounding: np.ndarray) -> _SolvedTerms:
        """Make step 3 without step 2, in a precise projection or in the norm of an anchor."""
        anchor = self.equation.anchor_norm
        if anchor is None:
            representers, defects = self.product.precise_representers(functionals)
        else:
            representers, defects = anchor.inverse.solve(functionals)
            representers *= anchor.least_singular_value
        count = functionals.shape[1]
        self._report_progress(count)
        return _SolvedTerms(
            known=np.zeros((0, count)),
            defects=defects + rounding,
            is_solved=np.ones(count, dtype=bool),
            representers=representers,
        )

    def _keep(self, solved: _SolvedTerms) -> _ProjectedTerms:
        """Make step 4 by adding the representers to Q. Parts below their defects are dropped."""
        expansion = self.residual_basis.add(
            solved.representers,
            drop_tolerances=solved.defects[solved.is_solved],
            are_projected=not self._skips_known_part,
        )
        return solved.completed(expansion)

    def _measure(self, groups: Iterator[_SolvedTerms], count: int) -> _ProjectedTerms:
        """Make step 4 for the last ``count`` residual terms of all, and leave Q as it is."""
        solved = self._join(groups, count)
        if not solved.is_solved.any():
            return _ProjectedTerms(solved.known, solved.defects)
        tolerances = solved.defects[solved.is_solved]
        expansion = self.residual_basis.measure(solved.representers, tolerances, self._accuracy)
        return solved.completed(expansion)

    def _join(self, groups: Iterator[_SolvedTerms], count: int) -> _SolvedTerms:
        """Join ``groups`` of ``count`` residual terms in all, and never hold two copies of them."""
        representers = np.empty((len(self.residual_basis.vectors), count), order="F")
        filled = 0
        known, defects, is_solved = [], [], []
        for group in groups:
            width = group.representers.shape[1]
            representers[:, filled : filled + width] = group.representers
            filled += width
            known.append(group.known)
            defects.append(group.defects)
            is_solved.append(group.is_solved)
        return _SolvedTerms(
            known=np.hstack(known),
            defects=np.hstack(defects),
            is_solved=np.hstack(is_solved),
            representers=representers[:, :filled],
        )

    def _report_progress(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)


def remove_known_part(
    residual_basis: OrthonormalSet, functionals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make step 2: overwrite each of the ``functionals`` g (n, k) by g - M Q Q^T g. Collective.

    Returns:
        The coordinates Q^T g (rows, k), and the bounds on |e2|_* (k,).
    """
    product = residual_basis.product
    known = residual_basis.evaluate(functionals)
    representers = combine_columns(residual_basis.vectors, known)
    functionals -= product.matrix @ representers
    return known, product.matvec_rounding(representers)


def project_equation(
    product: InnerProduct,
    equation: Equation,
    vectors: np.ndarray,
    precise: bool = False,
    accuracy: float = 0.0,
    allowed_defects: np.ndarray | None = None,
) -> ReducedSystem:
    """Return ``equation`` on the orthonormal ``vectors`` (n, K), all at once. Collective.

    The other arguments are as for `Projector`.
    """
    term_count, size = len(equation.matrices), vectors.shape[1]
    residual_terms = size * term_count
    rank = min(residual_terms, product.dofs.size)
    rows_per_rank = product.dofs.size / product.comm.size
    checks.require_memory(
        f"Projecting {term_count} terms on {size} functions",
        8.0 * rank * (rows_per_rank + 3 * residual_terms),  # Q, and three tables of coordinates.
        "Use a smaller basis, or more ranks.",
    )
    total = residual_terms + equation.loads.shape[1]
    with progress_bar("projecting", total, product.comm.rank) as bar:
        projector = Projector(
            product,
            equation,
            vectors,
            bar=bar,
            precise=precise,
            accuracy=accuracy,
            allowed_defects=allowed_defects,
        )
        return projector.system()
