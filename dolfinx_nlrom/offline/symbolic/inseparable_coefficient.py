"""A coefficient in which parameters and x cannot be separated, as a formula to interpolate.

Its *leaves* are its largest parts that depend on x alone. In ``exp(-(x[0] - p) ** 2 * f)`` they are
``x[0]`` and the Function ``f``. DOLFINx evaluates them once, at many points. The coefficient is
then a plain expression in the parameters and the leaves, which is cheap to evaluate for any
parameters. With the values of the leaves at one point put in, it is a theta.
"""

from functools import partial

import numpy as np
from ufl import classes as uc

from ...parameters.expressions import Expression, Program, substitute
from . import magic_points
from .translation import Translator


class InseparableCoefficient:
    """A real scalar g(x, mu) as a function of S parameters and of its leaves.

    Args:
        field: The UFL expression of g.
        translator: Knows the parameters.
        label: What messages call the term in which it occurs.

    Attributes:
        leaves: The largest parts of g that depend on x alone. A *table* (points, leaves) has their
            values at some points.
    """

    def __init__(self, field: uc.Expr, translator: Translator, label: str) -> None:
        self._box = translator.box
        self._tuning = translator.tuning
        self._label = label
        leaf_numbers: dict[uc.Expr, int] = {}

        def as_further_parameter(leaf: uc.Expr) -> Expression:
            leaf_number = leaf_numbers.setdefault(leaf, len(leaf_numbers))
            return ("parameter", len(self._box.names) + leaf_number)

        self._expression = translator.translate_real(field, label, as_further_parameter)
        self._program = Program.of([self._expression])
        self.leaves = list(leaf_numbers)

    def theta_at(self, leaf_values: np.ndarray) -> Expression:
        """Return g as a function of the parameters, at the point with this row of a table."""
        return substitute(self._expression, len(self._box.names), leaf_values)

    def values(self, table: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return g (n, points) at the points of ``table`` and the parameters ``samples`` (n, S).

        Raises:
            ValueError: If a value is not finite.
        """
        parameter_count = samples.shape[1]
        arguments = np.hstack([np.empty((len(table), parameter_count)), table])
        values = np.empty((len(samples), len(table)))
        for row, sample in zip(values, samples):
            arguments[:, :parameter_count] = sample
            row[:] = self._program(arguments)[:, 0]
            if not np.isfinite(row).all():
                raise ValueError(
                    f"A coefficient of {self._label} is not finite at "
                    f"{self._box.describe(sample)}. Narrow the parameter ranges."
                )
        return values

    def find_magic_points(self, table: np.ndarray, tol: float) -> magic_points.MagicPoints:
        """Choose points of ``table`` that interpolate g to ``tol`` of its peak, or come nearest."""
        evaluate = partial(self.values, table)
        return magic_points.find_magic_points(evaluate, self._box, tol, self._tuning)
