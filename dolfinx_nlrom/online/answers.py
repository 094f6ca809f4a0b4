"""The record that the evaluation of stationary queries returns, in NumPy and compiled alike."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..kernels.layout import CHART_ROW, CONVERGED_ROW, ERROR_ROW, FIRST_OUTPUT_ROW, RELATIVE_ROW

# The values and the bounds of each array of m sensors at n queries, by name. Both are (n, m).
SensorReadings: TypeAlias = dict[str, tuple[np.ndarray, np.ndarray]]

# From the first output's row on, values and bounds take turns.
_OUTPUT_ROWS = slice(FIRST_OUTPUT_ROW, None, 2)
_OUTPUT_BOUND_ROWS = slice(FIRST_OUTPUT_ROW + 1, None, 2)


def answer_rows(output_count: int) -> int:
    """The number of rows in `QueryAnswers.numbers`, for so many scalar outputs."""
    return FIRST_OUTPUT_ROW + 2 * output_count


class ShapedAnswers(NamedTuple):
    """Answers as a user gets them: Python numbers for one query, and arrays for a batch.

    The fields are those of `QueryAnswers`. The last two have an entry for each scalar output.
    """

    error_bound: Any
    relative_error_bound: Any
    converged: Any
    outputs: Sequence[Any]
    output_bounds: Sequence[Any]


class QueryAnswers(NamedTuple):
    """The reduced solutions of n queries, with their bounds and their scalar outputs.

    The scalar outputs are the linear ones and then the quadratic ones, each in the problem's order.
    Arrays of sensors are read afterwards, from this record.

    Attributes:
        coordinates: Each solution in the basis of its chart, shape (n, K). K is the size of the
            largest chart, and the coordinates in a smaller one are followed by zeros.
        numbers: All else, with a column for each query. It is one array because each array that
            is passed to the kernel costs a tenth of a query. Read it through the properties.
        first_outside: The first query that is outside the box or its constraint, or None.
    """

    coordinates: np.ndarray
    numbers: np.ndarray
    first_outside: int | None

    @classmethod
    def zeros(cls, count: int, size: int, output_count: int) -> "QueryAnswers":
        """A record for ``count`` queries with ``size`` coordinates, to be filled in."""
        numbers = np.zeros((answer_rows(output_count), count))
        return cls(np.zeros((count, size)), numbers, None)

    @property
    def error_bounds(self) -> np.ndarray:
        """The bounds on the norms of the errors, shape (n,)."""
        return self.numbers[ERROR_ROW]

    @property
    def relative_error_bounds(self) -> np.ndarray:
        """The bounds on the errors relative to the full-order solutions, shape (n,)."""
        return self.numbers[RELATIVE_ROW]

    @property
    def converged(self) -> np.ndarray:
        """Whether the reduced equation of each query was solved, shape (n,)."""
        return self.numbers[CONVERGED_ROW] > 0

    @property
    def charts(self) -> np.ndarray:
        """The number of each query's chart, shape (n,)."""
        return self.numbers[CHART_ROW].astype(np.int64)

    @property
    def outputs(self) -> np.ndarray:
        """The values of the scalar outputs, shape (outputs, n)."""
        return self.numbers[_OUTPUT_ROWS]

    @property
    def output_bounds(self) -> np.ndarray:
        """The bounds on the errors of the scalar outputs, shape (outputs, n)."""
        return self.numbers[_OUTPUT_BOUND_ROWS]

    def set_converged(self, converged: np.ndarray) -> None:
        """Record whether the reduced equation of each query was solved."""
        self.numbers[CONVERGED_ROW] = converged

    def set_charts(self, charts: np.ndarray) -> None:
        """Record the number of each query's chart."""
        self.numbers[CHART_ROW] = charts

    def in_shape(self, shape: tuple[int, ...]) -> ShapedAnswers:
        """The answers for a batch of this ``shape``, or for one query if the shape is empty."""
        numbers = self.numbers
        rows: Any = numbers.reshape(len(numbers), *shape) if shape else numbers.ravel().tolist()
        fields = (
            rows[ERROR_ROW],
            rows[RELATIVE_ROW],
            rows[CONVERGED_ROW] > 0,
            rows[_OUTPUT_ROWS],
            rows[_OUTPUT_BOUND_ROWS],
        )
        # This skips the constructor, whose Python call a single query would notice.
        return tuple.__new__(ShapedAnswers, fields)
