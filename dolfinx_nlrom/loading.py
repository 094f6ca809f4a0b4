"""`load`: a model file, joined to a function space if one is given."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from .models.model import Blocks, Model
from .models.transient_model import TransientModel
from .online.manifold.features import FeatureMap
from .online.reduced_problem import BasisFields, ReducedProblem
from .online.surrogates import StationarySurrogate
from .online.transient.transient_surrogate import TransientSurrogate
from .storage import modelfile

if TYPE_CHECKING:
    from dolfinx import fem


def load(
    path: str | os.PathLike[str],
    V: "fem.FunctionSpace | None" = None,
    *,
    features: FeatureMap | None = None,
    max_bytes: float = 2.5e8,
) -> Model | Blocks:
    """Read a `Model` or `Blocks` from a file written by its ``save``.

    Args:
        path: The file.
        V: The problem's function space, on any number of ranks. With it the call is collective
            and the model can reconstruct. Without it FEniCSx is not imported, and the basis
            is not read.
        features: The custom feature map, if the model was trained with one.
        max_bytes: Refuse a file that holds more than this, not counting the basis.

    Raises:
        ModelFileError: The file is damaged, foreign, newer or too large, or ``V`` is not the
            space that it was saved from.
    """
    fields: BasisFields | None
    if V is None:
        item, fields = modelfile.read(path, features, max_bytes)
    else:
        from .offline.spaces.distributed_fields import read_with_fields

        item, fields = read_with_fields(V, lambda: modelfile.read(path, features, max_bytes))
    if isinstance(item, TransientSurrogate):
        return TransientModel(item.with_fields(fields))
    if isinstance(item, StationarySurrogate):
        return Model(item.with_fields(fields))
    assert isinstance(item, ReducedProblem)
    return Blocks(**vars(replace(item, fields=fields)))
