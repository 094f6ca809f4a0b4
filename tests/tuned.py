"""Problems and reductions with other tuning constants, so that small tests reach every branch."""

import dolfinx_nlrom as nlrom
from dolfinx_nlrom.offline.problems.tuning import ProblemTuning
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning

# As on a mesh so large that no factor fits in memory.
NO_FACTOR = SolverTuning(factor_memory_share=0)


def problem(arguments, **tuning):
    """The problem with these ``arguments``. The keywords are those of `ProblemTuning`."""
    base = nlrom.TransientProblem if "m" in arguments else nlrom.AffineProblem
    return type(base.__name__, (base,), {"_tuning": ProblemTuning(**tuning)})(**arguments)
