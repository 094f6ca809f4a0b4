"""Certified, snapshot-free reduced models of parametrized linear PDEs for FEniCSx."""

import importlib
from typing import TYPE_CHECKING, Any

from .loading import load
from .online.archive import ModelFileError
from .online.blocks import Blocks
from .online.features import PolynomialFeatures
from .online.model import Model
from .online.results import History, Solution

if TYPE_CHECKING:
    from .offline.basis import Basis, function_basis
    from .offline.eigen import eigenbasis
    from .offline.growth import residual_basis
    from .offline.parameter import Parameter
    from .offline.problem import AffineProblem
    from .offline.projection import project
    from .offline.snapshots import fit_snapshots, pod_basis
    from .offline.validation import Validation, validate
    from .reduction import reduce
    from .training.train import train

__version__ = "0.1.0"
__all__ = [
    "AffineProblem",
    "Basis",
    "Blocks",
    "History",
    "Model",
    "ModelFileError",
    "Parameter",
    "PolynomialFeatures",
    "Solution",
    "Validation",
    "eigenbasis",
    "fit_snapshots",
    "function_basis",
    "load",
    "pod_basis",
    "project",
    "reduce",
    "residual_basis",
    "train",
    "validate",
]

# These load on first use, so that answering queries needs neither FEniCSx nor its import time.
_LAZY = {
    "AffineProblem": "offline.problem",
    "Basis": "offline.basis",
    "Parameter": "offline.parameter",
    "Validation": "offline.validation",
    "eigenbasis": "offline.eigen",
    "fit_snapshots": "offline.snapshots",
    "function_basis": "offline.basis",
    "pod_basis": "offline.snapshots",
    "project": "offline.projection",
    "reduce": "reduction",
    "residual_basis": "offline.growth",
    "train": "training.train",
    "validate": "offline.validation",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
