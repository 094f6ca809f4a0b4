"""The vectors that one round of growth adds: preconditioned residuals, or approximate errors.

A preconditioned residual takes one solve. But it has only a part of the error, so a space of those
grows to two or three times the size of its POD. A few steps of conjugate gradients come much nearer
to the error, and the space then ends at about 0.6 of that size. `work.SpaceWork.do_errors_pay`
says which is cheaper.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ....common.svd import thin_svd
from ....online.reduced_system import ReducedSystem, real_rows
from ....training.assessment import Assessment
from ....training.samples import Samples
from ...affine.equations import Equation
from ...discrete.parallel import on_root
from ...solvers.orthogonal import OrthonormalSet, combine_columns, join_columns
from ..projection.growing import GrowingProjection
from ..projection.sketch import PROBE_COUNT, Sketch
from ..tuning import GrowthTuning
from .directions import independent_rows, leading_directions
from .preconditioners import Preconditioners
from .sample_operators import SampleOperators

_TINY = 1e-300


class NewVectors(NamedTuple):
    """Some ``vectors`` (n, k). They ``are_projected`` if nearly orthogonal to the basis."""

    vectors: np.ndarray
    are_projected: bool


@dataclass(frozen=True, eq=False)
class VectorSource:
    """Makes new vectors for a space as it stands. All methods are collective.

    Attributes:
        equation: The equation that the space serves.
        basis: The basis so far.
        projector: The projection of the equation on it.
        system: The last system of that projection.
        preconditioners: The operators that have been factored.
        tuning: The tuning of growth.
    """

    equation: Equation
    basis: OrthonormalSet
    projector: GrowingProjection
    system: ReducedSystem
    preconditioners: Preconditioners
    tuning: GrowthTuning

    def responses_to_loads(self, samples: Samples) -> NewVectors:
        """The responses to the leading loads. A problem with no load gets an arbitrary vector."""
        system, product = self.system, self.basis.product
        loads = system.load_thetas(samples.thetas)
        if not (loads @ system.residual_factor).any():
            return NewVectors(product.dofs.noise(1), self._gives_representers)

        def leading_loads() -> np.ndarray:
            return leading_directions(
                system,
                loads,
                bounds=np.ones(len(loads)),
                tol=0,
                max_count=self.tuning.first_directions,
                cutoff=self.tuning.direction_cutoff,
            )

        weights = on_root(product.comm, leading_loads)
        vectors = self.projector.preconditioned(weights, self.preconditioners.solvers[0])
        return NewVectors(vectors, self._gives_representers)

    def residuals(self, samples: Samples, assessment: Assessment, tol: float) -> NewVectors:
        """The preconditioned leading residuals of the ``samples``, which aim at ``tol``."""
        comm, solvers = self.basis.product.comm, self.preconditioners.solvers
        directions = on_root(comm, lambda: self._directions(samples, assessment, tol))
        blocks = [
            self.projector.preconditioned(weights, solvers[index])
            for index, weights in directions.items()
        ]
        return NewVectors(join_columns(blocks), self._gives_representers)

    def errors(self, samples: Samples, assessment: Assessment, tol: float) -> NewVectors:
        """The approximate errors of those ``samples`` whose residuals differ the most.

        The operator must be symmetric, and the projection a sketch.
        """
        assert isinstance(self.projector, Sketch)
        comm, system = self.basis.product.comm, self.system
        weights = system.residual_weights(samples.thetas, assessment.coordinates)
        sketched = weights @ system.residual_factor
        # Each residual gets the size of its bound.
        scales = assessment.bounds[:, None] / (np.linalg.norm(sketched, axis=1)[:, None] + _TINY)
        cutoff = self.tuning.direction_cutoff
        rows = on_root(comm, lambda: independent_rows(sketched * scales, tol / 2, cutoff))
        rows = rows[: self._max_count // (2 if np.iscomplexobj(weights) else 1)]

        nearest = self.preconditioners.nearest(samples.values[rows])
        errors = SampleOperators(self.equation.matrices, samples.thetas[rows]).solve_roughly(
            self.projector.residuals(real_rows(weights[rows] * scales[rows])),
            lambda block: self.preconditioners.apply(block, np.resize(nearest, block.shape[1])),
            self.tuning.error_steps,
        )
        modes = self._leading_new_parts(errors, assessment.bounds[rows])
        return NewVectors(modes, are_projected=True)

    @property
    def _max_count(self) -> int:
        """The most vectors for one preconditioner. It is no more than a sketch can tell apart."""
        affordable = int(self.tuning.round_growth * self.basis.size)
        return min(max(affordable, self.tuning.min_round_directions), PROBE_COUNT // 2)

    @property
    def _gives_representers(self) -> bool:
        """Whether a preconditioned residual is its Riesz representer.

        A Galerkin residual vanishes on the basis, so its representer is orthogonal to that.
        """
        is_sketched = isinstance(self.projector, Sketch)
        is_exact = self.basis.product.solver.is_direct
        return is_sketched and is_exact and self.preconditioners.solvers == [None]

    def _directions(
        self, samples: Samples, assessment: Assessment, tol: float
    ) -> dict[int, np.ndarray]:
        """The `leading_directions` for each preconditioner, from the samples nearest to it."""
        weights = self.system.residual_weights(samples.thetas, assessment.coordinates)
        nearest = self.preconditioners.nearest(samples.values)
        relevant_bound = self.tuning.relevant_bound_ratio * min(assessment.bounds.max(), 1)
        directions = {}
        for index in np.unique(nearest).tolist():
            bounds = assessment.bounds[nearest == index]
            if bounds.max() >= relevant_bound:
                directions[index] = leading_directions(
                    self.system,
                    weights[nearest == index],
                    bounds,
                    tol=tol,
                    max_count=self._max_count,
                    cutoff=self.tuning.direction_cutoff,
                )
        return directions

    def _leading_new_parts(self, errors: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The leading POD modes of what the ``errors`` of some samples have outside the basis.

        Each sample counts with its entry of ``bounds``. A complex one has two columns, as in
        `sample_operators`.
        """
        basis, product = self.basis, self.basis.product
        errors = errors - combine_columns(basis.vectors, basis.evaluate(product.matrix @ errors))
        gram = product.gram(errors, errors)

        def mode_weights() -> np.ndarray:
            norms = np.sqrt(abs(gram.diagonal()).reshape(-1, len(bounds)).sum(axis=0))
            scales = np.resize(bounds / np.where(norms > 0, norms, np.inf), len(gram))
            modes, squares, _ = thin_svd(gram * np.outer(scales, scales))
            is_kept = squares >= self.tuning.direction_cutoff**2 * squares[0]
            return scales[:, None] * modes[:, is_kept]

        return combine_columns(errors, on_root(product.comm, mode_weights))
