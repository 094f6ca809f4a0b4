"""Running a training on one MPI rank, and giving its model to all.

Training is dense and serial. If each rank ran it, rounding could give them different models.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

from ..common.warning import warn_user
from ..models.model import Model
from ..online.manifold.features import FeatureMap, PolynomialFeatures
from ..online.manifold.manifold_surrogate import ManifoldSurrogate
from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import StationarySurrogate

# A trained model, and the warnings for the user about it.
SurrogateWithNotes: TypeAlias = tuple[StationarySurrogate, Sequence[str]]


def on_one_rank(
    blocks: ReducedProblem,
    features: FeatureMap | None,
    task: Callable[[], SurrogateWithNotes],
) -> Model:
    """Run ``task`` on rank 0, and return its model on every rank. Collective.

    Args:
        blocks: The problem that is trained on. Its basis becomes that of the model, and knows the
            ranks. Blocks without a basis are trained in this process alone.
        features: The user's feature map, if there is one.
        task: Trains the model. Its notes are issued as warnings on every rank.
    """
    # A user's own feature map may not pickle, and each rank has it already. So the model travels
    # with a stand-in.
    custom_features = None if isinstance(features, PolynomialFeatures) else features

    def train_for_sending() -> SurrogateWithNotes:
        surrogate, notes = task()
        if custom_features is not None:
            surrogate = _with_features(surrogate, PolynomialFeatures())
        return surrogate, notes

    fields = blocks.fields
    surrogate, notes = train_for_sending() if fields is None else fields.on_root(train_for_sending)
    for note in notes:
        warn_user(note)
    if custom_features is not None:
        surrogate = _with_features(surrogate, custom_features)
    if fields is not None:
        fields = fields.leading(surrogate.lifting_dim)
    return Model(surrogate.with_fields(fields))


def _with_features(surrogate: StationarySurrogate, features: FeatureMap) -> StationarySurrogate:
    """``surrogate`` with another feature map. Charts and linear models are returned as they are."""
    if isinstance(surrogate, ManifoldSurrogate) and surrogate.latent_dim != surrogate.lifting_dim:
        return replace(surrogate, manifold=replace(surrogate.manifold, features=features))
    return surrogate
