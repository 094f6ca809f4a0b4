"""The search for the smallest manifold that meets a tolerance on fresh parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..common.progress import logger
from ..online.evaluator import query_cost
from ..online.manifold.features import FeatureMap, PolynomialFeatures
from ..online.reduced_problem import ReducedProblem, leading
from ..online.surrogates import ManifoldSurrogate, StationarySurrogate
from . import enrichment
from .manifold.algorithm1 import Settings, alternate
from .manifold.lifting import feature_count, feature_values, fit, linear_model
from .piecewise.partition import Partition, is_affordable
from .samples import Samples
from .train import check_size, relative_bounds, worst_bound

# Fresh parameters must meet this share of rtol, which leaves room for those never drawn.
MARGIN = 0.8
_CUBIC = PolynomialFeatures(3, homogeneous=True)
_QUINTIC = PolynomialFeatures(5, homogeneous=True)
_MOST_FEATURES = 300
_MOST_LATENT = 11  # With more, the cubic features are too many.
_CUTOFF = 1e-11
_RETRAININGS = 4
# Nanoseconds a query, above which the last few vectors are not worth a search.
_COSTLY = 3e4


def lifting_may_help(found: enrichment.Assessment, rtol: float) -> bool:
    """False if even the largest manifold on offer is far from the reduced solutions."""
    if found.coordinates.shape[1] <= 4 * _MOST_LATENT:
        return True  # Trying costs little.
    known = found.coordinates @ enrichment.weighted_pod(found)[0] / found.norms[:, None]
    for features, size in ((_CUBIC, _MOST_LATENT), (_QUINTIC, 6)):
        lifting = fit(features, known, size, np.ones(len(known)), _CUTOFF)
        misses = lifting(features(known[:, :size])) - known[:, size:]
        if np.linalg.norm(misses, axis=1).max() < rtol:
            return True
    return False


class Selection:
    """Chooses among the models on ``blocks``, whose basis is ordered by importance.

    Args:
        blocks: The blocks.
        values: The first training parameters (n, S). The worst fresh ones are added.
        draw: Gives fresh parameters.
        rtol: The relative bound to meet.
        reached: The bound of the whole basis on fresh parameters, if it was cut to size for them.
    """

    def __init__(
        self,
        blocks: ReducedProblem,
        values: np.ndarray,
        draw: Callable[[], np.ndarray],
        rtol: float,
        reached: float | None,
    ) -> None:
        self.blocks, self.draw, self.rtol, self._reached = blocks, draw, rtol, reached
        self.samples = self._at(values)
        self.notes: list[str] = []  # Warnings about the last manifold that was trained.

    def _at(self, values: np.ndarray) -> Samples:
        blocks = self.blocks
        samples = Samples.at(blocks.box, blocks.thetas, blocks.stability, values)
        return samples.require_stable(
            blocks.box, "Narrow the parameter ranges, or state `coercivity`."
        )

    def fastest(self, budget: float, rng: np.random.Generator) -> tuple[StationarySurrogate, float]:
        """Charts if ``budget`` nanoseconds find some that save a fifth, else one linear space."""
        blocks, (plain, reached) = self.blocks, self.linear()
        values = self.samples.values
        if not is_affordable(blocks, budget):
            return plain, reached
        partition = Partition(blocks, blocks.box, self.rtol, rng, values)
        if partition.for_speed(budget) < 0.8 * query_cost(plain.blocks):
            model = partition.charted().model(np.eye(blocks.system.size))
            found = worst_bound(model, self.draw())
            if len(model.atlas) > 1 and found <= max(self.rtol, reached * (reached > self.rtol)):
                return model, found
        return plain, reached

    def best(
        self, linear: bool, latent_dim: int | None, features: FeatureMap | None
    ) -> tuple[ManifoldSurrogate, float]:
        """The model for the arguments of `reduce`, and its worst bound on fresh parameters."""
        size = self.blocks.system.size
        if latent_dim is not None:
            if linear or latent_dim >= size:
                return self.linear(min(latent_dim, size))
            results = []
            for candidate in self._candidates(latent_dim, features) or [features or _CUBIC]:
                results.append(self.manifold(latent_dim, candidate))
                if results[-1][1] <= MARGIN * self.rtol:
                    break
            return min(results, key=lambda result: result[1])
        plain, reached = self.linear()
        if linear or reached > self.rtol:
            return plain, reached
        return self.smallest_manifold(features, plain.latent_dim) or (plain, reached)

    def linear(self, size: int | None = None) -> tuple[ManifoldSurrogate, float]:
        """The linear model of ``size``, or the smallest that passes, and the bound reached."""
        blocks, target, samples = self.blocks, MARGIN * self.rtol, self.samples
        tol = 0.8 * target / (1 + target)
        tight = self._reached is not None and self._reached > 0.3 * self.rtol
        if tight and size is None and query_cost(blocks) > _COSTLY:
            return linear_model(blocks), self._reached or 0.0
        for _ in range(1 + _RETRAININGS):
            count = size or enrichment.fewest_leading_vectors(
                blocks.system, blocks.extension_norms, samples, tol
            )
            model = linear_model(leading(blocks, count))
            fresh = self._at(self.draw())
            bounds = relative_bounds(model, fresh.values)
            if size or bounds.max() <= target or count == blocks.system.size:
                break
            samples += fresh[bounds > tol]
        return model, float(bounds.max())

    def smallest_manifold(
        self, features: FeatureMap | None, linear_dim: int
    ) -> tuple[ManifoldSurrogate, float] | None:
        """The first latent dimension that passes, if one does that is worth its iteration."""
        for latent_dim in range(1, linear_dim * 2 // 3 + 1):
            candidates = self._candidates(latent_dim, features)
            if not candidates:
                break
            for candidate in candidates:
                if self._promising(latent_dim, candidate):
                    model, reached = self.manifold(latent_dim, candidate)
                    if reached <= MARGIN * self.rtol:
                        return model, reached
        return None

    @cached_property
    def _solutions(self) -> enrichment.Assessment:
        return enrichment.assess(self.blocks.system, self.blocks.extension_norms, self.samples)

    def _count(self, latent_dim: int, features: FeatureMap) -> int:
        return feature_count(features, self._solutions.coordinates[:, :latent_dim])

    def _candidates(self, latent_dim: int, features: FeatureMap | None) -> list[FeatureMap]:
        """The user's features or the default ones, where the samples are enough for them."""
        most = len(self.samples) // 4
        if features is not None:
            return [features] if self._count(latent_dim, features) <= most else []
        most = min(most, _MOST_FEATURES)
        return [f for f in (_CUBIC, _QUINTIC) if self._count(latent_dim, f) <= most]

    def _promising(self, latent_dim: int, features: FeatureMap) -> bool:
        """Whether a plain fit to the reduced solutions comes near. This costs no latent solve."""
        found, count = self._solutions, self._count(latent_dim, features)
        rows = np.unique(np.linspace(0, len(self.samples) - 1, max(3 * count, 128)).astype(int))
        known, norms, samples = found.coordinates[rows], found.norms[rows], self.samples[rows]
        lifting = fit(features, known, latent_dim, norms**-2, _CUTOFF)
        known[:, latent_dim:] = lifting(feature_values(features, known[:, :latent_dim]))
        blocks = self.blocks
        bounds = blocks.system.bounds(
            samples.thetas, known, samples.stability, blocks.extension_norms
        ).relative
        logger.info("latent_dim %d, %s: a fit gives %.1e", latent_dim, features, bounds.max())
        return bool(bounds.max() <= 2 * self.rtol)

    def manifold(self, latent_dim: int, features: FeatureMap) -> tuple[ManifoldSurrogate, float]:
        """Train, adding the worst fresh parameters until they pass. Returns the bound reached."""
        blocks, target = self.blocks, MARGIN * self.rtol
        settings = Settings(features, "least_residual", 0.1 * self.rtol, 2, _CUTOFF, 1e-2)
        emphasis, results = np.ones(len(self.samples)), []
        for _ in range(1 + _RETRAININGS):
            found = self._solutions
            latent = found.coordinates[:, :latent_dim]
            self.notes = check_size(blocks, features, latent)[1]
            weights = emphasis / (found.norms * self.samples.stability) ** 2 / len(emphasis)
            lifting = fit(
                features, found.coordinates, latent_dim, emphasis / found.norms**2, _CUTOFF
            )
            model = alternate(blocks, self.samples.thetas, weights, lifting, latent, settings)
            fresh = self._at(self.draw())
            seen, unseen = (relative_bounds(model, at.values) for at in (self.samples, fresh))
            reached = float(max(seen.max(), unseen.max()))
            logger.info(
                "latent_dim %d: %.1e trained, %.1e fresh", latent_dim, seen.max(), unseen.max()
            )
            results.append((model, reached))
            if reached <= target or np.mean(seen > self.rtol) > 0.1:
                break
            worst = np.argsort(-unseen)[: len(fresh) // 16]
            self.samples += fresh[worst]
            del self._solutions
            # Least squares lowers the mean. More weight on the worst moves it towards the maximum.
            boost = np.clip(np.concatenate([seen, unseen[worst]]) / (target / 3), 1, 5)
            emphasis = np.concatenate([emphasis, np.ones(len(worst))]) * boost
        return min(results, key=lambda result: result[1])
