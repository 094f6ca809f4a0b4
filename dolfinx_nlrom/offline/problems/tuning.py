"""The tuning constants that a problem carries."""

from dataclasses import dataclass, field

from ..solvers.tuning import SolverTuning
from ..stability.tuning import StabilityTuning
from ..symbolic.tuning import SymbolicTuning


@dataclass(frozen=True)
class ProblemTuning:
    """The tuning of the work that belongs to a problem, and is shared by all its models.

    There is no public keyword for it. A problem takes it from its class attribute ``_tuning``.

    Attributes:
        interpolation: For splitting the forms, and interpolating what cannot be split.
        solvers: For the linear solvers.
        stability: For the proofs of coercivity and of the inf-sup condition.
    """

    symbolic: SymbolicTuning = field(default_factory=SymbolicTuning)
    solvers: SolverTuning = field(default_factory=SolverTuning)
    stability: StabilityTuning = field(default_factory=StabilityTuning)
