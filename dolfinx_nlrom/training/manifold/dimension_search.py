"""How `reduce` finds a smooth manifold that meets a tolerance at fresh parameter values.

The user gives the latent dimension, the feature map, or both. For one such pair, training starts
from a fit to the reduced solutions in the whole basis, and takes a few iterations of Algorithm 1
with the least-residual equation. While fresh parameter values miss the tolerance, the worst of them
join the samples and it is trained again.
"""

from functools import cached_property

import numpy as np

from ...common.progress import logger
from ...online.manifold.features import FeatureMap, PolynomialFeatures, polynomial_count
from ...online.manifold.manifold_surrogate import ManifoldSurrogate
from ..argument_checks import check_feature_count
from ..assessment import Assessment, assess
from ..compression import weighted_pod
from ..fresh_bounds import relative_bounds
from ..representation_task import Representation, RepresentationTask
from ..samples import Samples
from ..tuning import TrainingTuning
from .algorithm1 import IterationSettings, train_manifold
from .lifting import ManifoldIterate, feature_count, feature_values, fit_lifting
from .lifting_update import UpdateSettings, WeightedSamples

# The feature maps that are tried, in this order, if the user gives none. They scale and change
# sign with the load, as the solution does.
_DEFAULT_FEATURES = (
    PolynomialFeatures(3, homogeneous=True),
    PolynomialFeatures(5, homogeneous=True),
)


def lifting_may_help(solutions: Assessment, rtol: float, tuning: TrainingTuning) -> bool:
    """Whether a manifold has a chance to meet ``rtol``, so that a finer basis is worth growing.

    It has none if each default feature map, with as many latent coordinates as it may have, misses
    some of the reduced ``solutions`` by ``rtol`` or more when it is fitted to them.
    """
    search = tuning.search
    latent_dims = [_max_latent_dim(features, search.max_features) for features in _DEFAULT_FEATURES]
    if solutions.coordinates.shape[1] <= search.cheap_trial_factor * max(latent_dims):
        return True

    pod_modes = weighted_pod(solutions)[0]
    coefficients = solutions.coordinates @ pod_modes / solutions.norms[:, None]
    weights = np.ones(len(coefficients))
    for features, latent_dim in zip(_DEFAULT_FEATURES, latent_dims):
        lifting = fit_lifting(features, coefficients, latent_dim, weights, search.feature_cutoff)
        errors = lifting(features(coefficients[:, :latent_dim])) - coefficients[:, latent_dim:]
        if np.linalg.norm(errors, axis=1).max() < rtol:
            return True
    return False


def _max_latent_dim(features: PolynomialFeatures, max_features: int) -> int:
    """The largest latent dimension that has at most ``max_features`` of these ``features``."""
    latent_dim = 1
    while polynomial_count(features, latent_dim + 1) <= max_features:
        latent_dim += 1
    return latent_dim


class ManifoldSearch:
    """Trains manifolds for a `RepresentationTask`.

    The samples that one training adds are kept for the next.
    """

    def __init__(self, task: RepresentationTask) -> None:
        self._task = task
        self._tuning = task.tuning.search
        self._samples = task.samples

    def of_dimension(self, latent_dim: int, features: FeatureMap | None) -> Representation:
        """The best manifold with ``latent_dim`` coordinates, even if it misses the tolerance.

        If ``features`` is None, the default maps are tried until one meets the tolerance.
        """
        candidates = [features] if features is not None else self._default_features(latent_dim)
        results = []
        for candidate in candidates:
            results.append(self._train_until_served(latent_dim, candidate))
            if results[-1].reached <= self._task.fresh_rtol:
                break
        return min(results, key=lambda result: result.reached)

    def smallest(self, features: FeatureMap, max_latent_dim: int) -> Representation | None:
        """The manifold with these ``features`` of the least dimension that meets the tolerance.

        Returns None if no dimension up to ``max_latent_dim`` does, of those for whose features
        there are enough samples.
        """
        for latent_dim in range(1, max_latent_dim + 1):
            if self._feature_count(latent_dim, features) > self._supported_feature_count:
                break
            if self._is_promising(latent_dim, features):
                result = self._train_until_served(latent_dim, features)
                if result.reached <= self._task.fresh_rtol:
                    return result
        return None

    @cached_property
    def _solutions(self) -> Assessment:
        """The reduced solutions of the samples in the whole basis."""
        blocks = self._task.blocks
        return assess(blocks.system, blocks.extension_norms, self._samples)

    def _add_samples(self, samples: Samples) -> None:
        self._samples += samples
        del self._solutions  # They are computed again when they are next needed.

    @property
    def _supported_feature_count(self) -> int:
        """The most features for which there are enough samples."""
        return len(self._samples) // self._tuning.samples_per_feature

    def _feature_count(self, latent_dim: int, features: FeatureMap) -> int:
        return feature_count(features, self._solutions.coordinates[:, :latent_dim])

    def _default_features(self, latent_dim: int) -> list[FeatureMap]:
        """The default maps that do not have too many features, or else the one with the fewest."""
        max_count = min(self._supported_feature_count, self._tuning.max_features)
        candidates: list[FeatureMap] = [
            features
            for features in _DEFAULT_FEATURES
            if polynomial_count(features, latent_dim) <= max_count
        ]
        return candidates or [_DEFAULT_FEATURES[0]]

    def _is_promising(self, latent_dim: int, features: FeatureMap) -> bool:
        """Whether a plain fit to some reduced solutions comes near the tolerance.

        This costs no latent solve, so it is much cheaper than a training.
        """
        blocks, tuning = self._task.blocks, self._tuning
        count = self._feature_count(latent_dim, features)
        wanted = max(tuning.screening_samples_per_feature * count, tuning.screening_samples)
        rows = np.unique(np.linspace(0, len(self._samples) - 1, wanted).astype(int))
        samples = self._samples[rows]

        coefficients = self._solutions.coordinates[rows]
        weights = self._solutions.norms[rows] ** -2
        lifting = fit_lifting(features, coefficients, latent_dim, weights, tuning.feature_cutoff)
        h = feature_values(features, coefficients[:, :latent_dim])
        coefficients[:, latent_dim:] = lifting(h)

        bounds = blocks.system.bounds(
            samples.thetas, coefficients, samples.stability, blocks.extension_norms
        )
        worst = bounds.relative.max()
        logger.info("latent_dim %d, %s: a fit gives %.1e", latent_dim, features, worst)
        return bool(worst <= tuning.screening_factor * self._task.rtol)

    def _train_until_served(self, latent_dim: int, features: FeatureMap) -> Representation:
        """Train, and again with the worst fresh values among the samples, until those are served.

        Returns the best of these trainings, with the warnings of the last.
        """
        task, tuning = self._task, self._tuning
        emphasis = np.ones(len(self._samples))
        results = []
        for _ in range(1 + tuning.retrainings):
            latent = self._solutions.coordinates[:, :latent_dim]
            notes = check_feature_count(task.blocks, features, latent)
            surrogate = self._train_once(latent_dim, features, emphasis)

            fresh = task.draw_samples()
            trained_bounds = relative_bounds(surrogate, self._samples.values)
            fresh_bounds = relative_bounds(surrogate, fresh.values)
            worst_trained, worst_fresh = trained_bounds.max(), fresh_bounds.max()
            logger.info(
                "latent_dim %d: %.1e trained, %.1e fresh", latent_dim, worst_trained, worst_fresh
            )
            reached = float(max(worst_trained, worst_fresh))
            results.append(Representation(surrogate, reached))
            is_hopeless = np.mean(trained_bounds > task.rtol) > tuning.hopeless_share
            if reached <= task.fresh_rtol or is_hopeless:
                break

            added = np.argsort(-fresh_bounds)[: int(tuning.added_share * len(fresh))]
            self._add_samples(fresh[added])
            bounds = np.concatenate([trained_bounds, fresh_bounds[added]])
            emphasis = np.concatenate([emphasis, np.ones(len(added))]) * self._emphasis_gain(bounds)
        return min(results, key=lambda result: result.reached)._replace(notes=tuple(notes))

    def _emphasis_gain(self, bounds: np.ndarray) -> np.ndarray:
        """The factor by which each sample gains weight, given its relative bound in ``bounds``.

        Least squares lowers the mean. More weight on the worst moves it towards the maximum.
        """
        threshold = self._task.fresh_rtol / self._tuning.emphasis_threshold
        return np.clip(bounds / threshold, 1, self._tuning.max_emphasis_gain)

    def _train_once(
        self, latent_dim: int, features: FeatureMap, emphasis: np.ndarray
    ) -> ManifoldSurrogate:
        """Minimise the mean squared relative bound, with the weight ``emphasis`` on each sample."""
        task, tuning = self._task, self._tuning
        samples, solutions = self._samples, self._solutions
        fit_weights = emphasis / solutions.norms**2
        lifting = fit_lifting(
            features, solutions.coordinates, latent_dim, fit_weights, tuning.feature_cutoff
        )
        start = ManifoldIterate(lifting, solutions.coordinates[:, :latent_dim])
        weights = emphasis / (solutions.norms * samples.stability) ** 2 / len(emphasis)
        settings = IterationSettings(
            equation="least_residual",
            update=UpdateSettings(
                features=features,
                feature_cutoff=tuning.feature_cutoff,
                cg_rtol=tuning.cg_rtol,
                max_cg_iterations=task.tuning.manifold.max_cg_iterations,
            ),
            tol=tuning.tol_share * task.rtol,
            max_iterations=tuning.iterations,
            tuning=task.tuning.manifold,
        )
        weighted_samples = WeightedSamples(samples.thetas, weights)
        return train_manifold(task.blocks, weighted_samples, start, settings)
