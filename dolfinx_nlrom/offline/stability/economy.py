"""What a sharper stability bound saves in the later stages, beside what its proofs cost.

A bound that is too low by the factor ``loss`` asks for residuals that are smaller by that factor.
The basis then grows, and the later stages take about

    later seconds * loss ** exponent.

All times come from the solvers' cost model, so they are the same on every rank and in every run.
"""

from dataclasses import dataclass

import numpy as np

from ..solvers.costs import SolverCosts
from .tuning import EconomyTuning


@dataclass(frozen=True)
class Economy:
    """Estimated seconds for one problem. They choose what is tried, and no bound rests on them."""

    costs: SolverCosts
    tuning: EconomyTuning

    @property
    def are_tests_dear(self) -> bool:
        """Whether a test of definiteness takes so long that sharpness is given up to save some."""
        return self.costs.definiteness > self.tuning.cheap_test_seconds

    @property
    def constraint_seconds(self) -> float:
        """The price of one more constraint: its proof, and its share of all queries."""
        return self.costs.definiteness + self.tuning.query_seconds

    @property
    def stated_test_count(self) -> float:
        """The number of tests that the check of a stated bound may make. It may be infinite."""
        if not self.are_tests_dear:
            return np.inf
        return max(self.tuning.stated_share * self.later_seconds() // self.costs.definiteness, 1)

    def later_seconds(self, loss: float = 1.0) -> float:
        """Return the time of the later stages, with a bound that is ``loss`` times too low."""
        tuning = self.tuning
        per_vector = self.costs.solve + tuning.products_per_solve * self.costs.product
        seconds = max(tuning.later_solves * per_vector, tuning.least_later_seconds)
        return seconds * loss**tuning.loss_exponent

    def is_table_cheaper(self, row_shares: np.ndarray) -> bool:
        """Return whether the table of coefficients proves some terms semidefinite sooner than their
        factors would. Each term acts on its share of the rows."""
        per_term = self.tuning.table_seconds + self.tuning.table_products * self.costs.product
        return bool(len(row_shares) * per_term < row_shares.sum() * self.costs.definiteness)
