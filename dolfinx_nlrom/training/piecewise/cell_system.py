"""One reduced system at the samples of a cell, and the bounds that a chart is allowed there.

A problem has a primal system, and a dual one for each linear output. All share the cells, and each
gets a space of its own in each cell. In the shapes, m counts the samples of the cell, and K the
vectors of the system's whole basis.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...online.extension_norms import ExtensionNorms
from ...online.reduced_problem import ReducedProblem
from ...online.reduced_system import ReducedSystem
from ..assessment import Assessment, assess
from ..samples import Samples, stable_samples, without_rare_zeros
from ..tuning import ChartTuning


@dataclass(frozen=True, eq=False)
class CellSystem:
    """A reduced system, solved in its whole basis at some samples of one cell.

    Attributes:
        system: The system on its whole basis.
        extension_norms: The Dirichlet extensions of its solution.
        samples: The samples.
        solutions: The solutions there, with their bounds.
        rtol: The relative bound to meet.
        tuning: Says what share of ``rtol`` a chart may use.
    """

    system: ReducedSystem
    extension_norms: ExtensionNorms
    samples: Samples
    solutions: Assessment
    rtol: float
    tuning: ChartTuning

    @property
    def trained_limits(self) -> np.ndarray:
        """The bounds (m,) that a chart is allowed if it is trained on these samples."""
        return self._limits(self.tuning.trained_share)

    def _limits(self, share: float) -> np.ndarray:
        """This ``share`` of the tolerance, or of what the whole basis can reach, at each sample."""
        # An assessment has b = bound / |reduced solution|, and the relative bound is b / (1 - b).
        tol = self.rtol / (1 + self.rtol)
        return np.maximum(tol, self.tuning.whole_basis_factor * self.solutions.bounds) * share

    def is_served_by(self, basis: np.ndarray) -> bool:
        """Whether a chart with the ``basis`` (K, n) passes at these samples, as fresh ones."""
        solutions = assess(
            self.system.restrict(basis), self.extension_norms.restrict(basis), self.samples
        )
        return bool((solutions.bounds / self._limits(self.tuning.fresh_share)).max() <= 1)

    def weighted_solutions(self) -> np.ndarray:
        """The solutions (m, K), scaled so that an error in any row counts alike against its limit.

        An error e raises the bound by up to ``continuity |e| / stability``. The continuity is
        estimated from the sizes of the operator's terms.
        """
        system, samples, solutions = self.system, self.samples, self.solutions
        term_sizes = np.linalg.norm(system.operator_rows(system.residual_factor), axis=(1, 2))
        continuity = abs(samples.thetas[:, : system.term_count]) @ term_sizes
        weights = continuity / samples.stability / solutions.norms / self.trained_limits
        return solutions.coordinates * weights[:, None]

    def with_samples_of(self, other: "CellSystem") -> "CellSystem":
        """This system at its own samples and at those of ``other``."""
        return replace(
            self, samples=self.samples + other.samples, solutions=self.solutions + other.solutions
        )


def cell_systems(
    blocks: ReducedProblem, values: np.ndarray, rtol: float, tuning: ChartTuning
) -> list[CellSystem]:
    """The primal system of ``blocks``, and then each dual one, solved at ``values`` (m, S)."""

    def solved(
        system: ReducedSystem, extension_norms: ExtensionNorms, samples: Samples, tol: float
    ) -> CellSystem:
        return CellSystem(
            system=system,
            extension_norms=extension_norms,
            samples=samples,
            solutions=assess(system, extension_norms, samples),
            rtol=tol,
            tuning=tuning,
        )

    samples = stable_samples(blocks, without_rare_zeros(blocks.stability, values))
    systems = [solved(blocks.system, blocks.extension_norms, samples, rtol)]
    # A dual solution only has to stay near rtol, so it keeps no room to spare.
    dual_rtol = rtol / tuning.trained_share
    for output in blocks.duals.values():
        thetas = output.thetas.evaluate_finite(samples.values, blocks.box.names)
        no_extension = ExtensionNorms.none(output.dual.size)
        systems.append(
            solved(output.dual, no_extension, replace(samples, thetas=thetas), dual_rtol)
        )
    return systems
