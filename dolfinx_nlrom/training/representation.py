"""The last stage of `reduce`: whether to return a linear model, charts or a smooth manifold.

The stages before it have projected the problem on a basis in which the linear model meets the
tolerance. This one looks for a model with fewer unknowns in that basis. The arguments of `reduce`
say where to look:

    arguments               result
    none                    charts if they answer faster, and else the smallest linear model
    linear                  the smallest linear model
    linear and latent_dim   the linear model of that size
    latent_dim              a manifold of that dimension, if the basis has more vectors
    features                the smallest manifold with those features, if it saves a third of the
                            unknowns, and else the smallest linear model

Each candidate is judged by its own error bound, at parameter values that it was not trained on. A
basis that random probes certify is not searched: it gives the linear model on all its vectors.
"""

from typing import NamedTuple

import numpy as np

from ..online.evaluator import query_cost
from ..online.manifold.features import FeatureMap
from ..online.reduced_problem import leading
from .compression import fewest_leading_vectors
from .fresh_bounds import relative_bounds, worst_bound
from .manifold.dimension_search import ManifoldSearch
from .manifold.folding import linear_surrogate
from .piecewise.partition import ChartPartition, are_charts_affordable
from .representation_task import Representation, RepresentationTask


class ModelRequest(NamedTuple):
    """The arguments of `reduce` that ask for a kind of model."""

    linear: bool = False
    latent_dim: int | None = None
    features: FeatureMap | None = None

    @property
    def wants_fastest(self) -> bool:
        """Whether no kind is asked for, so that the speed of a query decides."""
        return not (self.linear or self.may_be_manifold)

    @property
    def may_be_manifold(self) -> bool:
        """Whether a smooth manifold is asked for."""
        return not self.linear and (self.latent_dim is not None or self.features is not None)


def choose_representation(
    task: RepresentationTask, request: ModelRequest, chart_budget: float, rng: np.random.Generator
) -> Representation:
    """The model that `reduce` returns, by the table at the top of this file.

    Args:
        task: The projected problem and the tolerance.
        request: The kind of model that the user asks for.
        chart_budget: The estimated nanoseconds that may be spent on charts.
        rng: Draws the samples of the charts.
    """
    basis_size = task.blocks.system.size
    if request.latent_dim is not None:
        if request.linear or request.latent_dim >= basis_size:
            return _linear_of_size(task, min(request.latent_dim, basis_size))
        return ManifoldSearch(task).of_dimension(request.latent_dim, request.features)

    if task.blocks.probe_risk:
        # The probes bound only what does not depend on them, so they must choose nothing.
        assert task.basis_bound is not None
        return Representation(linear_surrogate(task.blocks), task.basis_bound)

    linear = _smallest_linear(task)
    if request.linear:
        return linear
    if request.features is not None:
        return _manifold_if_smaller(task, request.features, linear) or linear
    return _charts_if_faster(task, linear, chart_budget, rng) or linear


def _linear_of_size(task: RepresentationTask, size: int) -> Representation:
    """The linear model on the first ``size`` basis vectors."""
    surrogate = linear_surrogate(leading(task.blocks, size))
    return Representation(surrogate, worst_bound(surrogate, task.draw_samples().values))


def _smallest_linear(task: RepresentationTask) -> Representation:
    """The linear model on the fewest leading basis vectors that meet the tolerance.

    The size is chosen at the samples, and checked at fresh values. Those that it fails join the
    samples for another choice. If no size meets the tolerance, the last choice is returned.
    """
    blocks, tuning = task.blocks, task.tuning.search
    if task.basis_bound is not None:
        is_tight = task.basis_bound > tuning.tight_basis_share * task.rtol
        if is_tight and query_cost(blocks) > tuning.costly_query:
            return Representation(linear_surrogate(blocks), task.basis_bound)

    # Sizes are judged by b = bound / |reduced solution|, and the relative bound is b / (1 - b).
    tol = tuning.linear_trained_share * task.fresh_rtol / (1 + task.fresh_rtol)
    samples = task.samples
    for _ in range(1 + tuning.retrainings):
        size = fewest_leading_vectors(blocks.system, blocks.extension_norms, samples, tol)
        surrogate = linear_surrogate(leading(blocks, size))
        fresh = task.draw_samples()
        bounds = relative_bounds(surrogate, fresh.values)
        if bounds.max() <= task.fresh_rtol or size == blocks.system.size:
            break
        samples += fresh[bounds > tol]
    return Representation(surrogate, float(bounds.max()))


def _manifold_if_smaller(
    task: RepresentationTask, features: FeatureMap, linear: Representation
) -> Representation | None:
    """The smallest manifold with these ``features`` that meets the tolerance, or None.

    To be worth its nonlinear solve, it may have two thirds of the unknowns of the ``linear`` model.
    """
    if linear.reached > task.rtol:
        return None  # The basis misses the tolerance, and the manifold would lie in it.
    return ManifoldSearch(task).smallest(features, linear.surrogate.latent_dim * 2 // 3)


def _charts_if_faster(
    task: RepresentationTask, linear: Representation, budget: float, rng: np.random.Generator
) -> Representation | None:
    """Charts that answer faster than the ``linear`` model, or None if ``budget`` finds none.

    They must meet the tolerance, or do as well as the linear model where that misses it. The
    fresh values at which they fail join their training, for another try.
    """
    blocks, tuning = task.blocks, task.tuning
    if not are_charts_affordable(blocks, budget, tuning.charts):
        return None
    partition = ChartPartition(blocks, blocks.box, task.rtol, rng, task.values, tuning.charts)
    mean_cost = partition.cut_for_speed(budget)
    if mean_cost >= tuning.search.chart_cost_share * query_cost(linear.surrogate.blocks):
        return None

    allowed = max(task.rtol, linear.reached)
    for _ in range(1 + tuning.search.retrainings):
        surrogate = partition.train_charts().surrogate(np.eye(blocks.system.size))
        if len(surrogate.atlas) == 1:
            break
        fresh = task.draw()
        bounds = relative_bounds(surrogate, fresh)
        if bounds.max() <= allowed:
            return Representation(surrogate, float(bounds.max()))
        partition.check_also_at(fresh[bounds > tuning.charts.fresh_share * allowed])
    return None
