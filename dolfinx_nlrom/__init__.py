"""Certified reduced models of parametrized linear PDEs for FEniCSx."""

import importlib
from typing import TYPE_CHECKING

from .loading import load
from .models.blocks import Blocks
from .models.model import Model
from .models.solution import Solution
from .online.history import History
from .online.manifold.features import PolynomialFeatures
from .storage.archive import ModelFileError

if TYPE_CHECKING:
    from . import plot as plot
    from .offline.bases import eigenbasis, function_basis, pod_basis, residual_basis
    from .offline.discrete.arguments.tagged import piecewise
    from .offline.discrete.prescribed.dirichlet import dirichletbc
    from .offline.problems.affine_problem import AffineProblem
    from .offline.problems.transient_problem import TransientProblem
    from .offline.projecting import fit_snapshots, project
    from .offline.spaces.basis import Basis
    from .offline.symbolic.parameter import Input, Parameter
    from .offline.symbolic.point_values import point_value
    from .offline.validation import Validation, validate
    from .reduction import reduce
    from .training.train import train

__version__ = "0.3.0"
__all__ = [
    "AffineProblem",
    "Basis",
    "Blocks",
    "History",
    "Input",
    "Model",
    "ModelFileError",
    "Parameter",
    "PolynomialFeatures",
    "Solution",
    "TransientProblem",
    "Validation",
    "dirichletbc",
    "eigenbasis",
    "fit_snapshots",
    "function_basis",
    "load",
    "piecewise",
    "pod_basis",
    "point_value",
    "project",
    "reduce",
    "residual_basis",
    "train",
    "validate",
]

# These load on first use, so that answering queries needs neither FEniCSx nor its import time.
_LAZY = {
    "AffineProblem": "offline.problems.affine_problem",
    "Basis": "offline.spaces.basis",
    "Input": "offline.symbolic.parameter",
    "Parameter": "offline.symbolic.parameter",
    "TransientProblem": "offline.problems.transient_problem",
    "Validation": "offline.validation",
    "dirichletbc": "offline.discrete.prescribed.dirichlet",
    "eigenbasis": "offline.bases",
    "fit_snapshots": "offline.projecting",
    "function_basis": "offline.bases",
    "piecewise": "offline.discrete.arguments.tagged",
    "pod_basis": "offline.bases",
    "point_value": "offline.symbolic.point_values",
    "project": "offline.projecting",
    "reduce": "reduction",
    "residual_basis": "offline.bases",
    "train": "training.train",
    "validate": "offline.validation",
}


def __getattr__(name: str) -> object:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    if name in _LAZY:
        return getattr(importlib.import_module(f".{_LAZY[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
