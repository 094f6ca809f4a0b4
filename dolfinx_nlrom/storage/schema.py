"""The version and the kind of a model file, and which functions write and read each kind.

To change the format, raise `VERSION`, keep reading the older ones, and add files of the new one to
tests/fixtures.
"""

import math
from dataclasses import replace

from ..online.manifold.features import FeatureMap
from ..online.manifold.manifold_surrogate import ManifoldSurrogate
from ..online.piecewise.piecewise_surrogate import PiecewiseSurrogate
from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import Surrogate
from ..online.transient.transient_surrogate import TransientSurrogate
from .archive import ModelFileError
from .file_contents import CheckedFile, FileContents, require
from .stored_problem import read_stationary_problem, write_problem
from .stored_stationary import (
    CUSTOM_FEATURES,
    read_manifold,
    read_piecewise,
    write_manifold,
    write_piecewise,
)
from .stored_transient import read_transient, write_transient

FORMAT = "dolfinx_nlrom"
VERSION = 3
_KINDS = ("model", "charts", "transient", "blocks")


def encode(item: ReducedProblem | Surrogate) -> FileContents:
    """Return the header and the arrays of some blocks or of a model, without the basis."""
    file = FileContents(header={"format": FORMAT, "version": VERSION})
    match item:
        case ManifoldSurrogate():
            file.header["kind"] = "model"
            write_manifold(file, item)
        case PiecewiseSurrogate():
            file.header["kind"] = "charts"
            write_piecewise(file, item)
        case TransientSurrogate():
            file.header["kind"] = "transient"
            write_transient(file, item)
        case ReducedProblem():
            file.header["kind"] = "blocks"
            write_problem(file, item)
        case _:
            raise NotImplementedError(f"A file has no place for a {type(item).__name__}.")
    if isinstance(item, Surrogate) and item.offline_seconds:
        file.header["offline_seconds"] = dict(item.offline_seconds)
    return file


def decode(file: CheckedFile, features: FeatureMap | None) -> ReducedProblem | Surrogate:
    """Read and verify the blocks or the model in ``file``, without the basis.

    ``features`` is the user's own feature map, which only a model that was trained with one takes.
    """
    _check_version(file)
    kind = file.entry("kind", str)
    require(kind in _KINDS, "the kind")
    if features is not None and file.header.get("features") != CUSTOM_FEATURES:
        raise ValueError("features: this file needs no feature map. Leave the argument out.")
    surrogate: Surrogate
    match kind:
        case "model":
            surrogate = read_manifold(file, features)
        case "charts":
            surrogate = read_piecewise(file)
        case "transient":
            surrogate = read_transient(file)
        case _:
            return read_stationary_problem(file)
    return replace(surrogate, offline_seconds=_read_offline_seconds(file))


def _read_offline_seconds(file: CheckedFile) -> dict[str, float] | None:
    """Read the time of each step in which the model was built, if the file has them."""
    seconds = file.optional_entry("offline_seconds", dict)
    for part in (seconds or {}).values():
        require(type(part) is float and 0 <= part < math.inf, "an offline time")
    return seconds


def _check_version(file: CheckedFile) -> None:
    """Refuse a file of another format, or of a version that this release does not know."""
    if file.header.get("format") != FORMAT:
        raise ModelFileError("it is not a model file: its header names another format.")
    version = file.entry("version", int)
    if version > VERSION:
        raise ModelFileError(
            f"it has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade dolfinx_nlrom to a newer release."
        )
    require(version >= 1, "the format version")
