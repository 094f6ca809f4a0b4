"""Finds a lower bound of the coercivity constant, or checks the one that the user states."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....common.progress import logger, progress_bar
from ....online.pointwise_bound import PointwiseBound
from ....online.stability_bound import StabilityBound, StabilityEvidence
from ....parameters import sampling
from ....parameters.box import Box
from ....parameters.expressions import Expression, Program, number, times
from ...affine.self_check import SelfCheck
from ...affine.terms import AffineSum, AffineTerm, SourceForm
from ...discrete.matrix import Matrix, linear_combination
from ...discrete.parallel import agreed, allgather, broadcast, global_max, global_sum
from ...solvers.factor import SolverError
from ...solvers.inner_product import InnerProduct
from ..advice import Unbounded
from ..definiteness import (
    SymmetricMatrix,
    as_multiple,
    at_least,
    is_indefinite,
    least_eigenvalue,
    lowest_end,
    semidefinite_floor,
)
from . import pointwise_comparison

# The successive constraint method stops when its bound is this share of its upper estimate.
_SHARPNESS = 0.5
_MAX_CONSTRAINTS = 120
# Min-theta is refined by eigenvalues if it falls this far below its value at the centre.
_MIN_THETA_SPAN = 1e-2
# A stated bound is proved at up to this many corners, and then at this many other samples.
_CORNERS, _FURTHER_PROBES = 32, 6


@dataclass
class _Part:
    """A term's symmetric part, scaled so that its largest theta is one."""

    theta: Expression
    matrix: Matrix
    sizes: np.ndarray
    scale: float
    sources: list[SourceForm]
    semidefinite: bool

    def scaled(self, sign: float = 1.0) -> SymmetricMatrix:
        return SymmetricMatrix(self.matrix * (sign * self.scale), abs(self.scale) * self.sizes)


def _samples(box: Box) -> np.ndarray:
    return np.vstack([box.centre, sampling.draw(box, 4096, np.random.default_rng(0))])


class _Search:
    """The constraints of `StabilityBound` as they are collected."""

    def __init__(
        self,
        product: InnerProduct,
        box: Box,
        terms: list[AffineTerm],
        pointwise: PointwiseBound | None = None,
    ) -> None:
        self.product, self.box, self.pointwise, self.samples = (
            product,
            box,
            pointwise,
            _samples(box),
        )
        table = Program.of([term.theta for term in terms]).evaluate_finite(self.samples, box.names)
        peaks = table[abs(table).argmax(axis=0), np.arange(len(terms))]
        self.parts = []
        for term, peak in zip(terms, np.where(peaks == 0, 1.0, peaks)):
            theta, matrix = times(number(1 / peak), term.theta), term.form.free.symmetric_part()
            # The symmetric part of a skew term is all rounding, of the size of the term itself.
            sizes = np.maximum(product.majorant(matrix), product.majorant(term.form.free))
            self.parts.append(_Part(theta, matrix, sizes, peak, term.sources, term.is_semidefinite))
        self.program = Program.of([part.theta for part in self.parts])
        self.thetas = self.program(self.samples)
        if pointwise:  # The centre keeps l = 1, where the terms add up to the operator itself.
            self.thetas[1:, 0] *= pointwise(self.samples[1:])[0]
        self.lower = np.array(
            [product.gershgorin_bound(part.scaled().matrix) for part in self.parts]
        )
        self.upper = np.array(
            [-product.gershgorin_bound(part.scaled(-1).matrix) for part in self.parts]
        )
        self.points: list[np.ndarray] = []
        self.values: list[float] = []
        self.rigorous = product.risk < 1

    def operator(self, k: int) -> SymmetricMatrix:
        """The symmetric part of the operator at sample ``k``."""
        weights = self.thetas[k] * [part.scale for part in self.parts]
        matrix = linear_combination(weights, [part.matrix for part in self.parts])
        matrix.asymmetry = 0.0
        return SymmetricMatrix(
            matrix, linear_combination(abs(weights), [part.sizes for part in self.parts])
        )

    def quotients(self, vector: np.ndarray) -> np.ndarray:
        """The Rayleigh quotient of each part for ``vector`` (n, 1)."""
        energies = [part.scale * np.sum(vector * (part.matrix @ vector)) for part in self.parts]
        return global_sum(self.product.comm, energies) / self.product.norms(vector)[0] ** 2

    def verdict(self, k: int) -> str:
        """Words for an operator at sample ``k`` that has no positive lower bound."""
        if is_indefinite(self.product, self.operator(k)):
            return "is not coercive"
        return "is singular, or too ill-conditioned to prove a bound,"

    def constrain(self, k: int, value: float) -> None:
        """Record that the constant at sample ``k`` is at least ``value``."""
        size = abs(self.thetas[k]).max()
        self.points.append(self.thetas[k] / size)
        self.values.append(value / size)

    def result(self, stated: Expression | None = None) -> StabilityBound:
        """The constraints so far, in units in which the largest value is one.

        The bound is lowered by the distortion, which the norm of a residual is subject to.
        """
        unit, share = max(self.values), number(1 - self.product.distortion)
        return StabilityBound(
            Program.of([times(number(unit * share[1]), part.theta) for part in self.parts]),
            Program.of([times(share, stated)] if stated else []),
            np.array(self.points),
            np.array(self.values) / unit,
            self.lower / unit,
            self.upper / unit,
            StabilityEvidence.of(self.rigorous, is_stated=stated is not None),
            self.product.risk if self.rigorous else 0.0,
            self.pointwise,
        )


def is_positive(bound: StabilityBound, box: Box) -> bool:
    """Whether ``bound`` is at all the samples of a search."""
    return bool((bound(_samples(box)) > 0).all())


def automatic(product: InnerProduct, operator: AffineSum, check: SelfCheck) -> StabilityBound:
    """Min-theta where its conditions are proved. Else the bound of `pointwise_comparison`, where that is positive.
    Else the successive constraint method."""
    others = _interpolated_terms(product, operator)
    interpolants = operator.terms[len(operator.merged_terms) :]
    if len(others) < len(interpolants):
        # A sum that lies below the operator may be indefinite where the operator is not.
        with contextlib.suppress(Unbounded), agreed(product.comm):
            return _by_first_method(product, operator, others, check)
        others = interpolants
    return _by_first_method(product, operator, others, check)


def _by_first_method(
    product: InnerProduct, operator: AffineSum, others: list[AffineTerm], check: SelfCheck
) -> StabilityBound:
    """`automatic`, where the terms ``others`` stand for the interpolated parts of ``operator``."""
    box = operator.box
    name = "The interpolated problem" if operator.non_affine else "The problem"
    # The table of coefficients reads the forms again, whose Functions may have changed since.
    unchanged, terms = not global_max(product.comm, not operator.is_unchanged), operator.split_terms
    unchanged &= product.dofs.space.rows_per_dof == 1  # Nor does it know complex coefficients.
    if unchanged and not product.solvers.factor_fits:  # It is far quicker than element matrices.
        terms = pointwise_comparison.with_semidefinite_marked(terms, check)
    search = _Search(product, box, terms + others)
    if _semidefinite_parts(search, stop_early=True):
        return _constrained(search, True, name)
    if unchanged:
        if minorant := pointwise_comparison.minorant(
            operator.split_terms, product, check, box, search.samples
        ):
            lowered = _Search(product, box, minorant.terms + others, minorant.pointwise)
            # The lowered operator may be indefinite, and CG then fails on it.
            with contextlib.suppress(Unbounded, SolverError), agreed(product.comm):
                result = _constrained(lowered, _semidefinite_parts(lowered), name)
                proved = result.rigorous or not search.rigorous
                if proved and broadcast(product.comm, (result(search.samples) > 0).all()):
                    return result
    if len(operator.merged_terms) < len(operator.split_terms):
        search = _Search(product, box, operator.merged_terms + others)
    return _constrained(search, _semidefinite_parts(search), name)


def of_terms(product: InnerProduct, box: Box, terms: list[AffineTerm]) -> StabilityBound:
    """The same for matrices that have no forms."""
    search = _Search(product, box, terms)
    return _constrained(search, _semidefinite_parts(search), "The problem")


def fails_at_centre(product: InnerProduct, operator: AffineSum) -> bool:
    """Whether a dof, or a smooth vector, shows that no search for coercivity need be made."""
    forms = [term.form.free for term in operator.terms]
    thetas = operator.thetas_at(operator.box.centre)[0]
    if global_max(product.comm, thetas @ [form.diagonal() for form in forms] <= 0):
        return True
    smooth = product.smooth_vector(1e-4)
    energies = global_sum(product.comm, [np.sum(smooth * (form @ smooth)) for form in forms])
    return bool(broadcast(product.comm, thetas @ energies < 0))


def _constrained(search: _Search, min_theta: bool, name: str) -> StabilityBound:
    """One constraint at the centre, and more unless ``min_theta`` applies and is sharp enough."""
    product, box = search.product, search.box
    estimates: list[np.ndarray] = []

    def solve_at(k: int) -> float:
        value, proved, vector = least_eigenvalue(product, search.operator(k))
        if vector is None:
            raise Unbounded(f"{name} {search.verdict(k)}", box.describe(search.samples[k]))
        search.rigorous &= proved
        search.constrain(k, value)
        estimates.append(search.quotients(vector))
        return value

    if centre := as_multiple(product, search.operator(0)):
        search.constrain(0, centre)
    else:
        centre = solve_at(0)
    if min_theta:
        least = search.result()(search.samples).min()
        if least > (_MIN_THETA_SPAN * centre if product.solvers.factor_fits else 0):
            logger.info("coercivity: min-theta")
            return search.result()
        min_theta = least > 0
    for p, part in enumerate(search.parts):
        for sign, ends in ((1, search.lower), (-1, search.upper)):
            if abs(ends[p]) > 1e-6 * centre:
                ends[p] = sign * max(lowest_end(product, part.scaled(sign)), sign * ends[p])
    visited = np.zeros(len(search.samples), dtype=bool)
    visited[0] = True
    with progress_bar("coercivity", rank=product.comm.rank) as bar:
        while len(search.values) < (12 if min_theta else _MAX_CONSTRAINTS):
            bounds = search.result()(search.samples)
            above = (search.thetas @ np.transpose(estimates)).min(axis=1) if estimates else centre
            with np.errstate(over="ignore"):
                sharpness = np.where(visited, np.inf, bounds / np.maximum(above, 1e-300))
            k = broadcast(product.comm, int(np.argmin(np.clip(sharpness, -1e9, None).round(6))))
            if broadcast(product.comm, sharpness[k] >= _SHARPNESS):
                break
            solve_at(k)
            visited[k] = True
            bar.update()
    logger.info("coercivity: %d successive constraints", len(search.values))
    return search.result()


def _interpolated_terms(product: InnerProduct, operator: AffineSum) -> list[AffineTerm]:
    """One term below each interpolated part where there is one, else the interpolant's terms."""
    terms: list[AffineTerm] = []
    samples = sampling.draw(operator.box, 256, np.random.default_rng(0))
    for part in operator.interpolants:
        below = part.minorant()
        if below is not None:
            signs = np.unique(np.sign(Program.of([below[0]])(samples)))
            matrix = below[1].free.symmetric_part() * float(signs.sum())
            A = SymmetricMatrix(matrix, product.majorant(matrix))
            if abs(signs.sum()) == 1 and semidefinite_floor(product, A, []) is not None:
                terms.append(AffineTerm(*below))
                continue
        terms += [AffineTerm(*pair) for pair in part.terms]
    return terms


def _semidefinite_parts(search: _Search, stop_early: bool = False) -> bool:
    """Tighten the lower ends that can be proved zero, and say whether min-theta applies."""
    applies, product = True, search.product
    scale = product.scaled_row_sum(search.operator(0).matrix) / product.scaled_row_sum(
        product.matrix
    )
    # A term with a smaller range is skew, up to quadrature.
    counts = np.maximum(-search.lower, search.upper) > 1e-6 * scale
    if stop_early and (search.thetas[:, counts] < 0).any():
        return False
    for p in np.flatnonzero(counts):
        part = search.parts[p]
        if stop_early and not applies:
            break
        for sign, ends in ((1.0, search.lower), (-1.0, search.upper)):
            sources = [s._replace(factor=sign * part.scale * s.factor) for s in part.sources]
            if part.semidefinite and sign * part.scale > 0:
                floor: float | None = -4 * search.product.diagonal_ratio(
                    4 * search.product.allowance * part.scaled().sizes
                )
            else:
                floor = semidefinite_floor(search.product, part.scaled(sign), sources)
            if floor is not None:
                ends[p] = sign * max(floor, sign * ends[p])
                applies &= sign > 0 and search.thetas[:, p].min() >= 0
                break
        else:
            applies = False
    return applies


def checked(
    product: InnerProduct, box: Box, operator: AffineSum, stated: Expression
) -> StabilityBound:
    """Refuse ``stated`` unless it is positive, and a lower bound wherever it is probed."""
    search = _Search(product, box, operator.terms)
    claims = Program.of([stated])(search.samples)[:, 0]
    if not (valid := np.isfinite(claims) & (claims > 0)).all():
        k = int(np.argmin(valid))
        raise ValueError(
            f"coercivity must be positive, but it is {claims[k]:.6g} at "
            f"{box.describe(search.samples[k])}. Correct it, or leave it out to have it computed."
        )
    suspicion = (1 - _cheap_upper_bounds(search) / claims).round(12)
    # A sharp constant can be exceeded through rounding, or quadrature of a skew term. The
    # bound is lowered by the first of these shares that makes it true.
    shares = [10 * product.distortion, 1e-6, 1e-3]
    shares = sorted(share for share in shares if shares[0] <= share < 0.5) or [0.5]
    for k in _probes(search, claims, suspicion):
        A = search.operator(k)
        while (
            suspicion[k] > shares[0] + 1e-12
            or at_least(product, A, claims[k] * (1 - shares[0])) is False
        ):
            shares.pop(0)
            if not shares:
                true = least_eigenvalue(product, A).value
                truth = (
                    f"true constant is about {true:.3g}" if true else f"problem {search.verdict(k)}"
                )
                raise ValueError(
                    f"coercivity is {claims[k]:.6g} at {box.describe(search.samples[k])}, but the "
                    f"{truth} there. Correct it, or leave it out to have it computed."
                )
        search.constrain(k, claims[k] * (1 - shares[0]))
    return search.result(times(number(1 - shares[0]), stated))


def _probes(search: _Search, claims: np.ndarray, suspicion: np.ndarray) -> Iterator[int]:
    """The samples at which to prove ``claims``, each chosen after those before are constraints.

    They are the most suspect one, the centre and the corners, and then those where the
    constraints fall furthest short of the claim. What follows from the constraints is left out.
    """
    box, comm = search.box, search.product.comm
    at_ends = np.flatnonzero(((search.samples == box.lower) | (search.samples == box.upper)).all(1))
    corners = at_ends[np.sort(np.unique(search.samples[at_ends], axis=0, return_index=True)[1])]
    corners = corners[np.argsort(-suspicion[corners].round(6), kind="stable")[:_CORNERS]]
    fixed = list(dict.fromkeys([int(np.argmax(suspicion.round(6))), 0, *corners.tolist()]))
    shortfall, visited = np.ones(len(claims)), []
    for planned in [*broadcast(comm, fixed), *[None] * _FURTHER_PROBES]:
        k = broadcast(comm, int(np.argmax(shortfall)) if planned is None else planned)
        if broadcast(comm, shortfall[k] > 0 or planned == 0):
            yield k
            visited.append(k)
            shortfall = (1 - search.result()(search.samples) / claims).round(5)
            shortfall[visited] = 0


def _cheap_upper_bounds(search: _Search) -> np.ndarray:
    """Rayleigh quotients at every sample, of a smooth vector and of where each part is extreme."""
    product = search.product
    comm, diagonal = product.comm, product.matrix.diagonal()
    quotients = [search.quotients(product.smooth_vector())]
    ratios = np.array([part.scale * part.matrix.diagonal() / diagonal for part in search.parts])
    for row in (*ratios, *-ratios):
        own = [(row.max(), ratios[:, row.argmax()])] if len(row) else []
        quotients.append(max(itertools.chain(*allgather(comm, own)), key=lambda pair: pair[0])[1])
    return (search.thetas @ np.transpose(quotients)).min(axis=1)
