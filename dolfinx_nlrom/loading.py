"""`load`: read a model file, and join its basis to a function space if one is given."""

import os
from dataclasses import replace
from typing import TYPE_CHECKING

from .models.blocks import Blocks
from .models.model import Model
from .models.transient_model import TransientModel
from .online.basis_fields import BasisFields
from .online.manifold.features import FeatureMap
from .online.reduced_problem import ReducedProblem
from .online.surrogate import StationarySurrogate
from .online.transient.transient_surrogate import TransientSurrogate
from .storage import modelfile

if TYPE_CHECKING:
    from dolfinx import fem

# A file that asks for more memory than this is read only if the user says so.
DEFAULT_MAX_BYTES = 2.5e8


def load(
    path: str | os.PathLike[str],
    V: "fem.FunctionSpace | None" = None,
    *,
    features: FeatureMap | None = None,
    max_bytes: float = DEFAULT_MAX_BYTES,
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

    Example:
        This continues the example of `reduce`.

        >>> model.save("diffusion.nlrom")
        >>> for_queries = nlrom.load("diffusion.nlrom")
        >>> for_queries.solve([0.5, 2]).outputs == model.solve([0.5, 2]).outputs
        True
        >>> with_fields = nlrom.load("diffusion.nlrom", V)
        >>> with_fields.reconstruct(with_fields.solve([0.5, 2])).function_space is V
        True
    """
    fields: BasisFields | None
    if V is None:
        item, fields = modelfile.read(path, features, max_bytes)
    else:
        # This imports FEniCSx, which a model without a function space must not need.
        from .offline.spaces.distributed_fields import read_with_fields

        item, fields = read_with_fields(V, lambda: modelfile.read(path, features, max_bytes))

    if isinstance(item, TransientSurrogate):
        return TransientModel(item.with_fields(fields))
    if isinstance(item, StationarySurrogate):
        return Model(item.with_fields(fields))
    assert isinstance(item, ReducedProblem), "Each kind of surrogate needs its public class here."
    return Blocks(**vars(replace(item, fields=fields)))
