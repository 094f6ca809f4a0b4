"""Problems and reductions with other tuning constants, so that small tests reach every branch."""

from dataclasses import replace

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.problems.tuning import ProblemTuning
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning
from dolfinx_nlrom.offline.spaces.tuning import (
    BasisTuning,
    GrowthTuning,
    KrylovDepthTuning,
    PatchTuning,
)
from dolfinx_nlrom.offline.stages.request import ReductionRequest
from dolfinx_nlrom.reduction import run_stages
from dolfinx_nlrom.training.representation import ModelRequest

# As on a mesh so large that no factor fits in memory.
NO_FACTOR = SolverTuning(factor_memory_share=0)
# Even a tiny problem gets patches and a sketch.
SMALL_PATCHES = BasisTuning(
    growth=GrowthTuning(first_forecast_size=5, max_exact_terms=9),
    patches=PatchTuning(max_whole_size=9, max_patch_size=9, max_depth=3),
)
# Even a tiny transient gets a sketch and a rational Krylov subspace.
SMALL_TRANSIENT = BasisTuning(
    growth=GrowthTuning(max_exact_terms=9),
    krylov_depth=KrylovDepthTuning(min_model_size=1, min_saving=0),
)


def problem(arguments, **tuning):
    """The problem with these ``arguments``. The keywords are those of `ProblemTuning`."""
    base = nlrom.TransientProblem if "m" in arguments else nlrom.AffineProblem
    return type(base.__name__, (base,), {"_tuning": ProblemTuning(**tuning)})(**arguments)


def with_probes(tuning=None, count=256):
    """The same `BasisTuning`, in which ``count`` random probes certify even a tiny space."""
    tuning = tuning or BasisTuning()
    return replace(
        tuning,
        growth=replace(tuning.growth, max_exact_terms=0, many_residual_terms=9),
        probes=replace(tuning.probes, max_exact_terms=0, counts=(count,)),
    )


def reduce(problem, rtol, tuning, *, linear=False, latent_dim=None, features=None, **options):
    """`nlrom.reduce` with this `BasisTuning`."""
    if tuning == BasisTuning():
        choices = dict(linear=linear, latent_dim=latent_dim, features=features)
        return nlrom.reduce(problem, rtol, **choices, **options)
    model = ModelRequest(linear, latent_dim, features)
    return run_stages(problem, ReductionRequest(rtol, model, basis_tuning=tuning, **options))
