"""Builds a `ReducedSystem` as the basis grows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ....common import checks
from ....common.progress import progress_bar
from ....online.reduced_system import ReducedSystem
from ...affine.equations import AnchorNorm, Equation
from ...solvers.choice import LinearSolver
from ...solvers.inner_product import InnerProduct
from ...solvers.orthogonal import OrthonormalSet, combine_columns, join_coordinates


class Piece(NamedTuple):
    """Some generators' ``coordinates`` (rows, k) in the frame, and their ``defects`` (k,)."""

    coordinates: np.ndarray
    defects: np.ndarray


class _Remainder(NamedTuple):
    """Generators as ``known`` frame coordinates, and ``representers`` of the rest where ``new``."""

    known: np.ndarray
    defects: np.ndarray
    new: np.ndarray
    representers: np.ndarray

    def completed(self, found: np.ndarray, lost: np.ndarray) -> Piece:
        coordinates, defects = join_coordinates([self.known], len(found)), self.defects.copy()
        coordinates[:, self.new] += found
        defects[self.new] += lost
        return Piece(coordinates, defects)


class Projector:
    """Keeps the Riesz representers of all generators as coordinates in one orthonormal frame.

    The norm of a residual is then a plain sum of squares, which does not cancel. The frame holds
    the basis too, so the same coordinates give the Galerkin blocks. All methods are collective.

    A generator g is a load, or A phi for a term A and a basis vector phi. With the frame Q and the
    coordinates c, its *defect* bounds |g - M Q c|_*. The coordinates come in four steps:

    1. g is computed, with an error e1: `InnerProduct.matvec_rounding` of A phi, or `Equation.load_rounding`.
    2. What the frame holds is taken out: k = Q^T g, and h = g - M Q k with the rounding e2.
    3. M x = h is solved, which leaves r = h - M x, with the rounding e3 of M x.
    4. x = Q y + d is orthogonalised, where d is dropped or rounded away. Then c = k + y.

    So g - M Q c = e1 + e2 + e3 + r + M d, and

        defect = |e1|_* + |e2|_* + |e3|_* + `InnerProduct.crude_dual_norms`(r) + |d|

    If h is within four times its rounding, steps 3 and 4 are left out and r = h. If A is
    ratio M + E, then c is ratio times phi's coordinates, and |E phi|_* replaces steps 2 and 3.
    With an `AnchorNorm`, sigma B^-1 g takes the place of the representer, step 2 is left out, and the
    basis has to come by `extend`.

    Args:
        product: The inner product.
        equation: The system to project.
        basis: The whole basis (n, K), orthonormal, or None if `extend` will bring it.
        bar: A progress bar that counts generators, or None.
        precise: Whether to use `InnerProduct.precise_representers`, at three times the cost.
        accuracy: The relative error that a generator may have, if that saves work.
    """

    def __init__(
        self,
        product: InnerProduct,
        equation: Equation,
        basis: np.ndarray | None = None,
        bar: tqdm | None = None,
        precise: bool = False,
        accuracy: float = 0.0,
    ) -> None:
        self._precise, self._accuracy = precise or equation.anchor_norm is not None, accuracy
        self.product, self.equation, self._bar = product, equation, bar
        self._spreads = [product.scaled_row_sum(matrix) for matrix in equation.matrices]
        self._gains = [product.amplification(matrix) for matrix in equation.matrices]
        self._ratios = [matrix.multiple_of(product.matrix) for matrix in equation.matrices]
        self._gaps = [
            None if ratio is None else product.amplification(matrix - product.matrix * ratio)
            for matrix, ratio in zip(equation.matrices, self._ratios)
        ]
        size = 16 if basis is None else basis.shape[1]
        self.frame = OrthonormalSet(product, equation.loads.shape[1] + size * (1 + len(self._gaps)))
        if basis is not None:
            self.frame.append(basis)
        self._basis: list[np.ndarray] = []
        self._allowed = np.zeros(len(equation.matrices))
        self._terms: list[list[Piece]] = [[] for _ in equation.matrices]
        self._loads: list[Piece] = []
        for part in product.dofs.column_chunks(equation.loads.shape[1]):
            loads = equation.loads[:, part].copy("F")
            self._loads.append(self._kept(self._remainder(loads, equation.load_rounding[part], 0)))
        if basis is not None:
            self._add_generators(basis, np.eye(basis.shape[1]), np.zeros(basis.shape[1]), True)

    def extend(self, vectors: np.ndarray, allowed: np.ndarray) -> None:
        """Add ``vectors`` (n, k), which are orthonormal and orthogonal to the basis.

        An iterative solver may stop when each term's generators have the defect ``allowed`` (A,).
        """
        self._allowed = allowed
        rounding = self.product.storage_rounding(vectors)
        coordinates, lost = self.frame.add(vectors, rounding)
        if self.equation.anchor_norm:
            self._add_anchored(
                self.equation.anchor_norm, vectors, Piece(coordinates, lost + rounding)
            )
        else:
            self._add_generators(vectors, coordinates, lost + rounding, False)

    def _add_anchored(self, anchor: AnchorNorm, vectors: np.ndarray, own: Piece) -> None:
        """All terms but the largest share one solve. That one follows from B^-1 B phi = phi."""
        self._basis.append(own.coordinates)
        thetas, matrices = anchor.operator_thetas, self.equation.matrices
        pivot = int(np.argmax(abs(thetas) * self._spreads))
        others = [p for p in range(len(thetas)) if p != pivot]
        roundings = np.array([self.product.matvec_rounding(vectors, gain) for gain in self._gains])
        pieces = []
        if others:
            images = np.vstack([(matrices[p] @ vectors).T for p in others]).T
            found = self._kept(self._remainder(images, roundings[others].ravel(), 0))
            pieces = list(map(Piece, *(np.split(part, len(others), axis=-1) for part in found)))
        rest = anchor.least_singular_value * join_coordinates([own.coordinates], self.frame.size)
        defects = anchor.least_singular_value * own.defects + 2 * abs(thetas) @ roundings
        for p, piece in zip(others, pieces):
            self._terms[p].append(piece)
            rest, defects = (
                rest - thetas[p] * piece.coordinates,
                defects + abs(thetas[p]) * piece.defects,
            )
        self._terms[pivot].append(Piece(rest / thetas[pivot], defects / abs(thetas[pivot])))

    def _add_generators(
        self, vectors: np.ndarray, coordinates: np.ndarray, lost: np.ndarray, final: bool
    ) -> None:
        product, count = self.product, vectors.shape[1]
        self._basis.append(coordinates)
        solved = [p for p, ratio in enumerate(self._ratios) if ratio is None]
        product.prepare(count * len(solved))
        # What iterative solves of earlier terms missed, for a unit spread.
        missed = np.zeros(count)
        # Representers that nothing follows need no frame, and are cheaper in one wide block. Few
        # terms keep theirs, since the last is often M less the others and then needs no solve.
        # So do generators that outnumber the dofs, since a frame cannot outgrow those.
        together = solved if len(solved) > 4 else solved[-1:]
        if self._precise or not final or count * len(together) > product.dofs.size:
            together = []
        for p, (ratio, gap) in enumerate(zip(self._ratios, self._gaps)):
            if ratio is not None and gap is not None:
                # A multiple of M has the basis itself as its representers.
                defects = product.matvec_rounding(vectors, self._gains[p]) + abs(ratio) * lost
                self._terms[p].append(
                    Piece(ratio * coordinates, defects + product.weighted_norms(vectors, gap))
                )
                self._advance(count)
            elif p not in together:
                pieces = [
                    *map(self._kept, self._remainders(p, vectors, missed * (p == solved[-1])))
                ]
                self._terms[p] += pieces
                if count and not product.solvers.is_direct:
                    defects = np.concatenate([piece.defects for piece in pieces])
                    missed = np.maximum(missed, defects / (self._spreads[p] or 1))
        if together:
            remainders = (r for p in together for r in self._remainders(p, vectors, missed))
            found = self._measured(remainders, count * len(together))
            for p, *piece in zip(together, *(np.split(a, len(together), axis=-1) for a in found)):
                self._terms[p].append(Piece(*piece))

    def _remainders(self, p: int, vectors: np.ndarray, missed: np.ndarray) -> Iterator[_Remainder]:
        """Those of term ``p`` on ``vectors``. One within ten times ``missed`` needs no solve."""
        rounding, noise = (
            self.product.matvec_rounding(vectors, self._gains[p]),
            10 * self._spreads[p] * missed,
        )
        for part in self.product.dofs.column_chunks(vectors.shape[1]):
            functionals = self.equation.matrices[p] @ vectors[:, part]
            yield self._remainder(functionals, rounding[part], noise[part], self._allowed[p])

    def _advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def _remainder(
        self,
        functionals: np.ndarray,
        rounding: np.ndarray,
        noise: np.ndarray | float,
        allowed: float = 0.0,
    ) -> _Remainder:
        """Split the representers of ``functionals``, which are overwritten.

        What the frame holds already is taken out before the solve. That saves the solve if
        nothing but rounding or ``noise`` is left, and makes a solver's error relative to what is.
        """
        product, rest, count = self.product, functionals, functionals.shape[1]
        if self._precise:
            if anchor := self.equation.anchor_norm:
                representers, defects = anchor.inverse.solve(functionals)
                representers *= anchor.least_singular_value
            else:
                representers, defects = product.precise_representers(functionals)
            self._advance(count)
            every = np.ones(count, dtype=bool)
            return _Remainder(np.zeros((0, count)), defects + rounding, every, representers)
        known = self.frame.test(functionals)
        held = combine_columns(self.frame.vectors, known)
        rest -= product.matrix @ held
        rounding = rounding + product.matvec_rounding(held)
        del held
        defects = product.crude_dual_norms(rest)
        new = defects > 4 * rounding + noise
        representers = rest = rest if new.all() else rest[:, new]
        if new.any():
            representers = product.solver.solve_roughly(rest, allowed / defects.max())
            rest -= product.matrix @ representers
            defects[new] = product.crude_dual_norms(rest) + product.matvec_rounding(representers)
        self._advance(count)
        return _Remainder(known, defects + rounding, new, representers)

    def _kept(self, remainder: _Remainder) -> Piece:
        """Add the new representers to the frame."""
        floors = remainder.defects[remainder.new]
        return remainder.completed(
            *self.frame.add(remainder.representers, floors, not self._precise)
        )

    def _measured(self, remainders: Iterator[_Remainder], count: int) -> Piece:
        """Find the coordinates of the last representers of all, which need not be kept."""
        store, size, parts = np.empty((len(self.frame.vectors), count), order="F"), 0, []
        for known, defects, new, representers in remainders:
            store[:, size : size + new.sum()] = representers
            size += new.sum()
            parts.append((known, defects, new))
        known, defects, new = map(np.hstack, zip(*parts))
        whole = _Remainder(known, defects, new, store[:, :size])
        return (
            whole.completed(*self.frame.measure(whole.representers, defects[new], self._accuracy))
            if size
            else Piece(known, defects)
        )

    def system(self) -> ReducedSystem:
        """The system on the basis so far."""
        blocks, defects = zip(*self._loads, *(piece for term in self._terms for piece in term))
        rows = max(self.frame.size, *map(len, blocks))
        self._factor = factor = np.ascontiguousarray(join_coordinates(blocks, rows).T)
        galerkin = factor @ join_coordinates(self._basis, rows)
        least_squares = self.equation.least_squares
        return ReducedSystem(
            len(self._terms), galerkin, factor, np.concatenate(defects), least_squares
        )

    def preconditioned(self, weights: np.ndarray, solver: LinearSolver | None) -> np.ndarray:
        """``solver``, or M's, applied to the residuals with these ``weights`` (k, columns).

        The frame holds their representers, so M's solver has nothing left to do.
        """
        found = combine_columns(self.frame.vectors, (weights @ self._factor).T)
        # These are search directions, whose errors are in no bound.
        return found if solver is None else solver.solve_roughly(self.product.matrix @ found, 1e-6)


def project_equation(
    product: InnerProduct,
    equation: Equation,
    vectors: np.ndarray,
    precise: bool = False,
    accuracy: float = 0.0,
) -> ReducedSystem:
    """``equation`` on the orthonormal ``vectors`` (n, K), in wide blocks. Collective."""
    terms, size = len(equation.matrices), vectors.shape[1]
    columns, dofs = size * terms, product.dofs.size
    checks.require_memory(
        f"Projecting {terms} terms on {size} functions",
        8.0 * min(columns, dofs) * (dofs / product.comm.size + 3 * columns),
        "Use a smaller basis, or more ranks.",
    )
    with progress_bar("projecting", columns + equation.loads.shape[1], product.comm.rank) as bar:
        return Projector(product, equation, vectors, bar, precise, accuracy).system()
