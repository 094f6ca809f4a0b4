"""A coefficient in which parameters and x cannot be separated, as a formula to interpolate."""

from functools import partial

import numpy as np
from ufl import classes as uc

from ...parameters.expressions import Expression, Program, substitute
from . import magic_points
from .translation import Translator


class InseparableCoefficient:
    """The real scalar ``varying`` of the term called ``label``, in the parameters and its leaves.

    Attributes:
        leaves: Its largest parts that depend on x alone. A *table* (points, leaves) has their
            values at some points.
    """

    def __init__(self, varying: uc.Expr, translator: Translator, label: str) -> None:
        self._box, self._label, self._tuning = translator.box, label, translator.tuning
        places: dict[uc.Expr, int] = {}
        first = len(self._box.names)
        self._expression = translator.translate_real(
            varying, label, lambda leaf: ("parameter", first + places.setdefault(leaf, len(places)))
        )
        self._program, self.leaves = Program.of([self._expression]), list(places)

    def theta_at(self, point: np.ndarray) -> Expression:
        """The function of the parameters that it is at ``point``, which is a row of a table."""
        return substitute(self._expression, len(self._box.names), point)

    def values(self, table: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The values (n, points) at the parameter values ``samples`` (n, S)."""
        inputs = np.hstack([np.empty((len(table), samples.shape[1])), table])
        values = np.empty((len(samples), len(table)))
        for row, sample in zip(values, samples):
            inputs[:, : len(sample)] = sample
            row[:] = self._program(inputs)[:, 0]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"A coefficient of {self._label} is not finite at "
                    f"{self._box.describe(sample)}. Narrow the parameter ranges."
                )
        return values

    def find_magic_points(self, table: np.ndarray, tol: float) -> magic_points.MagicPoints:
        """The points of ``table`` that interpolate it to ``tol`` of its peak, or come nearest."""
        return magic_points.search(partial(self.values, table), self._box, tol, self._tuning)
