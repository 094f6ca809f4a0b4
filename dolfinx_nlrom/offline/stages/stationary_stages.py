"""The four stages of `reduce` for an `AffineProblem`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from ...models.model import Model
from ...online.reduced_problem import ReducedProblem
from ...online.surrogate import StationarySurrogate
from ...training.argument_checks import check_dimension
from ...training.assessment import Assessment, assess
from ...training.fresh_bounds import worst_bound
from ...training.manifold.dimension_search import lifting_may_help
from ...training.one_rank import on_one_rank
from ...training.representation import choose_representation
from ...training.representation_task import Representation, RepresentationTask
from ..discrete.parallel import agreed, on_root, require_same
from ..problems.discretisation import Discretisation
from ..spaces import dips, obstacles
from ..spaces.basis import as_basis, vectors_of
from ..spaces.cell_spaces import CellSpaces, PatchPlan, grow_duals, size_limit
from ..spaces.certificates import ProbeSupply
from ..spaces.family import EquationFamily, ReducedSpace
from ..spaces.growth.driver import Acceptance, GrowthGoal, grow_space
from ..spaces.obstacles import Obstacle
from ..spaces.patches.covering import PatchedBox, cover_with_patches
from ..spaces.patches.patch import PatchSettings, chart_budget, grow_whole_or_cut
from ..spaces.projection.projected_problem import with_basis
from .interface import Stages
from .request import ReductionRequest, check_growth_arguments, check_model_request

# Either one set of spaces serves the whole box, or patches do. Each patch has passed through the
# last three stages by itself, and their charts have been joined.
_Spaces: TypeAlias = CellSpaces | PatchedBox


class StationaryStages(Stages[EquationFamily, _Spaces]):
    """Reduces the stationary problem ``discrete`` as ``request`` asks."""

    def __init__(self, discrete: Discretisation, request: ReductionRequest) -> None:
        comm = discrete.comm
        self._values, self._rng = check_growth_arguments(comm, discrete.box, request)
        with agreed(comm):
            check_model_request(request.model)
        require_same(comm, linear=request.model.linear, latent_dim=request.model.latent_dim)
        self._discrete = discrete
        self._request = request
        self._tuning = request.basis_tuning

    def bound_stability(self) -> EquationFamily:
        """Interpolate as finely as the tolerance needs, and bound the stability of the result.

        The proof runs when `Discretisation.stability` is first read, at the latest in
        `EquationFamily.of`. The problem keeps it for later calls, unless it is interpolated anew
        for each tolerance.
        """
        rtol = self._request.rtol
        self._discrete = self._discrete.with_interpolation_for(rtol, self._values)
        # A query takes the norm of its primal residual, and at most one more for each output.
        probed_norms = 0 if self._request.model.may_be_manifold else 1 + len(self._discrete.outputs)
        probes = ProbeSupply(self._tuning.probes, probed_norms, self._request.seed)
        return EquationFamily.of(self._discrete, self._values, rtol, self._tuning, probes=probes)

    def build_basis(self, family: EquationFamily) -> _Spaces:
        """Take the user's basis, or grow one space, or patches where those make a faster model."""
        request = self._request
        if request.basis is not None:
            return self._take_basis(family, vectors_of(as_basis(self._discrete, request.basis)))
        values = on_root(
            family.product.comm,
            lambda: dips.with_dips(
                family.stability.bound, family.box, self._values, request.seed, self._tuning.dips
            ),
        )
        if not request.model.wants_fastest:
            return self._grow_one_space(family, values)
        settings = PatchSettings(
            values, request.rtol, request.max_size, request.seed, request.training_tuning.charts
        )
        spaces = grow_whole_or_cut(family, settings, self._rng)
        if isinstance(spaces, PatchPlan):
            return cover_with_patches(family, spaces, settings)
        return spaces

    def project(self, family: EquationFamily, spaces: _Spaces) -> ReducedProblem:
        """Project the outputs on the primal and the dual spaces, and attach the basis."""
        if isinstance(spaces, PatchedBox):
            return with_basis(spaces.surrogate.blocks, self._discrete, spaces.vectors)
        blocks = spaces.project(family)
        return with_basis(blocks, self._discrete, spaces.primal.vectors)

    def represent(self, family: EquationFamily, spaces: _Spaces, blocks: ReducedProblem) -> Model:
        """Choose charts, one linear space or a smooth manifold. Rank 0 does this alone."""
        rtol = self._request.rtol
        factorizations = None
        if self._request.basis is None:
            factorizations = spaces.factorizations + family.stability.factorizations

        def choose() -> tuple[StationarySurrogate, Sequence[str]]:
            surrogate, reached, notes = self._choose_representation(family, spaces, blocks)
            if reached > rtol:
                advice = spaces.obstacle.advice if spaces.obstacle else self._advice(surrogate)
                notes = (*notes, obstacles.missed_tolerance(reached, rtol, advice))
            return replace(surrogate, factorizations=factorizations), notes

        return on_one_rank(blocks, self._request.model.features, choose)

    def _draw(self, family: EquationFamily) -> np.ndarray:
        """Fresh parameter values for one check."""
        count = self._tuning.acceptance.fresh_samples
        return dips.draw_stable(family.stability.bound, family.box, count, self._rng)

    def _take_basis(self, family: EquationFamily, vectors: np.ndarray) -> CellSpaces:
        """Project on the user's ``vectors``, and grow the dual spaces."""
        check_dimension(self._request.model.latent_dim or 1, vectors.shape[1])
        primal = family.given_space(vectors)
        duals = grow_duals(family, self._values, self._request.rtol)
        obstacle = self._obstacle_of_basis(family, primal)
        return CellSpaces.of(primal, duals, self._values, reached=None, obstacle=obstacle)

    def _obstacle_of_basis(self, family: EquationFamily, primal: ReducedSpace) -> Obstacle | None:
        """Say what to blame if a model on the user's basis should miss the tolerance."""
        rtol, system = self._request.rtol, primal.system
        extension_norms = family.extension_norms(family.primal, primal.vectors)
        values = self._values[: self._tuning.acceptance.examined_samples]
        samples = family.samples(family.primal, values)

        def examine() -> Obstacle | None:
            cause = obstacles.measured_obstacle(family, system, extension_norms, samples, rtol)
            if cause is not None:
                return cause
            is_too_small = assess(system, extension_norms, samples).relative.max() > rtol
            if is_too_small or self._request.model.latent_dim is None:
                return obstacles.SMALL_BASIS
            return None

        return on_root(family.product.comm, examine)

    def _grow_one_space(self, family: EquationFamily, values: np.ndarray) -> CellSpaces:
        """Grow the spaces of the whole box, for a linear model or a smooth manifold."""
        request, tuning = self._request, self._tuning.acceptance
        acceptance = _AcceptanceForManifold(
            draw=lambda: self._draw(family),
            share=tuning.sample_share,
            leeway=tuning.leeway,
            free_inflation=self._tuning.probes.free_inflation,
            mended_fraction=tuning.mended_fraction,
            min_size=request.model.latent_dim or 1,
            comm=family.product.comm,
            request=request,
        )
        goal = GrowthGoal(
            rtol=request.rtol,
            max_size=size_limit(family, request.max_size),
            preconditioner_point=family.central_point,
            acceptance=acceptance,
        )
        primal = grow_space(family, family.primal, values, goal)
        missing = max(tuning.min_manifold_samples - len(primal.values), 0)
        values = np.vstack([primal.values, self._draw(family)[:missing]])
        duals = grow_duals(family, values, request.rtol)
        return CellSpaces.of(primal.space, duals, values, primal.reached, primal.obstacle)

    def _choose_representation(
        self, family: EquationFamily, spaces: _Spaces, blocks: ReducedProblem
    ) -> Representation:
        """The model, and the bound that it reaches at fresh values. Patches have their charts."""
        if isinstance(spaces, PatchedBox):
            reached = worst_bound(spaces.surrogate, self._draw(family))
            return Representation(spaces.surrogate, reached)
        task = RepresentationTask(
            blocks=blocks,
            values=spaces.values,
            draw=lambda: self._draw(family),
            rtol=self._request.rtol,
            basis_bound=spaces.reached,
            tuning=self._request.training_tuning,
        )
        tuning = self._tuning.patches
        budget = max(
            chart_budget(family.product.dofs.size, blocks, tuning), tuning.min_chart_budget
        )
        return choose_representation(task, self._request.model, budget, self._rng)

    def _advice(self, surrogate: StationarySurrogate) -> str:
        """Advise on a model that misses the tolerance, though its space showed no obstacle."""
        if self._request.model.latent_dim is not None:
            return "Raise latent_dim or rtol."
        box, rtol = self._discrete.box, self._request.rtol
        return dips.dip_obstacle(surrogate, box, rtol, self._tuning.dips) or obstacles.UNEXPLAINED


@dataclass(kw_only=True)
class _AcceptanceForManifold(Acceptance):
    """Asks for a finer space if it is to hold a manifold, whose lifting adds an error."""

    comm: MPI.Comm
    request: ReductionRequest

    def choose_share(self, assessment: Assessment) -> None:
        """Lower the share, unless the model is sure to be linear. Collective."""
        request = self.request
        if request.model.linear:
            return
        if request.model.latent_dim is not None or on_root(
            self.comm, lambda: lifting_may_help(assessment, request.rtol, request.training_tuning)
        ):
            self.share = request.basis_tuning.acceptance.manifold_share
