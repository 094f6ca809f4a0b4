"""The tuning constants that a problem carries."""

from dataclasses import dataclass, field

from ..solvers.tuning import SolverTuning
from ..stability.tuning import StabilityTuning
from ..symbolic.tuning import SymbolicTuning


@dataclass(frozen=True)
class ProblemTuning:
    """The tuning of the work that belongs to a problem, and is shared by all its models."""

    interpolation: SymbolicTuning = field(default_factory=SymbolicTuning)
    solvers: SolverTuning = field(default_factory=SolverTuning)
    stability: StabilityTuning = field(default_factory=StabilityTuning)
