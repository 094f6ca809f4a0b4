"""What the solution of every model has, and the `Solution` of a stationary one.

Inside the package a batch is flat, with its n queries on the first axis. A solution gives each
result the shape in which the user wrote the batch. S is the number of parameters, m that of the
sensors in an array, K that of the basis vectors and G that of the Dirichlet extensions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..common import checks
from ..online.answers import QueryAnswers
from ..online.reduced_problem import ReducedProblem, extension_thetas
from ..online.surrogate import StationarySurrogate, Surrogate
from ..parameters.queries import in_batch_shape

# The name of a table's column, and its entries in any shape.
Column: TypeAlias = tuple[str, np.ndarray]
# The attributes with one entry for each query, which end a table.
_SUMMARY_COLUMNS = ("error_bound", "relative_error_bound", "certified", "converged")


@dataclass(frozen=True, eq=False)
class BaseSolution(ABC):
    """The members that the solutions of all models have. `Solution` documents the attributes.

    The bounds and the outputs are computed by ``solve``. All else is computed on first use, from
    the private fields: the model, the parameter values (n, S), and the shape of the batch.
    """

    error_bound: float | np.ndarray
    relative_error_bound: float | np.ndarray
    converged: bool | np.ndarray
    certified: bool | np.ndarray
    outputs: Mapping[str, complex | np.ndarray]
    output_bounds: Mapping[str, float | np.ndarray]
    _surrogate: Surrogate = field(repr=False)
    _values: np.ndarray = field(repr=False)
    _shape: tuple[int, ...] = field(repr=False)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The solution less its Dirichlet extension, in the basis, shape (lifting_dim,).

        A transient has an axis of time before that, and its initial state is taken off too.
        """
        return in_batch_shape(self._flat_coefficients(), self._shape)

    @property
    @abstractmethod
    def latent(self) -> np.ndarray:
        """The leading ``latent_dim`` of the `coefficients`."""

    @cached_property
    def output_gradients(self) -> Mapping[str, np.ndarray]:
        """The gradient of each output by the S parameters, by name.

        It has the shape of the output, followed by (S,). It is that of the model, and has no bound.
        """
        gradients = self._surrogate.blocks.join_complex_values(self._flat_gradients())
        return {name: in_batch_shape(gradient, self._shape) for name, gradient in gradients.items()}

    def to_dict(self) -> dict[str, np.ndarray]:
        """Return columns with a row for each query, as `pandas.DataFrame` takes them.

        They are the parameters, each output with its ``NAME_bound``, and ``error_bound``,
        ``relative_error_bound``, ``certified`` and ``converged``. Sensor j of an array is
        ``NAME[j]``. A name that is taken already gets an underscore at its end.

        A transient has a row for each time of each query, and the columns ``t`` and the inputs
        after the parameters.

        Example:
            This continues the example of `reduce`.

            >>> table = model.solve({"k": [0.2, 0.8], "c": 2}).to_dict()
            >>> list(table)
            ['k', 'c', 'mean', 'mean_bound', 'error_bound', 'relative_error_bound', 'certified',
             'converged']
            >>> table["c"]
            array([2., 2.])
        """
        rows_per_query = self._rows_per_query()
        row_count = len(self._values) * rows_per_query
        parameters = self._values.T.repeat(rows_per_query, axis=1)
        columns = [
            *zip(self._surrogate.blocks.box.names, parameters),
            *self._time_columns(),
            *self._output_columns(row_count),
            *((name, np.repeat(getattr(self, name), rows_per_query)) for name in _SUMMARY_COLUMNS),
        ]
        table: dict[str, np.ndarray] = {}
        for name, column in columns:
            while name in table:
                name += "_"
            table[name] = np.array(column).reshape(row_count)
        return table

    def _output_columns(self, row_count: int) -> Iterator[Column]:
        """Yield the column of each output or sensor, and after each that of its bound."""
        for name, value in self.outputs.items():
            value_shape = self._surrogate.blocks.outputs[name].value_shape
            width = math.prod(value_shape)
            values = np.reshape(value, (row_count, width))
            bounds = np.reshape(self.output_bounds[name], (row_count, width))
            for j in range(width):
                label = f"{name}[{j}]" if value_shape else name
                yield label, values[:, j]
                yield f"{label}_bound", bounds[:, j]

    def _rows_per_query(self) -> int:
        return 1

    def _time_columns(self) -> list[Column]:
        return []

    @abstractmethod
    def _flat_coefficients(self) -> np.ndarray:
        """Compute the `coefficients`, with the queries on the first axis."""

    @abstractmethod
    def _flat_gradients(self) -> dict[str, np.ndarray]:
        """Compute the gradient of each real output, with the queries on the first axis."""


@dataclass(frozen=True, eq=False)
class Solution(BaseSolution):
    """The answer to a query. Everything has the shape of the query's batch as its leading axes.

    `latent`, `coefficients` and `output_gradients` are computed on first use.

    Attributes:
        error_bound: A bound on the distance to the full-order solution, in the norm of the
            problem's inner product. Infinite where no positive stability bound is known.
        relative_error_bound: A bound on that distance over the full-order solution's norm.
            Infinite where that norm has no positive lower bound.
        converged: Whether the latent equation was solved. The bounds hold either way.
        certified: Whether the bounds are finite and rigorous, and not estimates.
        outputs: The value of each output, by name. An array of sensors has one more axis.
        output_bounds: A bound on the absolute error of each output, by name.

    Example:
        This continues the example of `reduce`. More conduction lowers the mean.

        >>> answer = model.solve({"k": 1, "c": 0})
        >>> print(f"{answer.outputs['mean']:.3f}", answer.output_bounds["mean"] < 1e-6)
        0.033 True
        >>> by_k, by_c = answer.output_gradients["mean"]
        >>> print(f"{by_k:.3f}")
        -0.033
        >>> answer.coefficients.shape == (model.lifting_dim,)
        True
    """

    _surrogate: StationarySurrogate = field(repr=False)
    _answers: QueryAnswers = field(repr=False)

    # The constructor of a frozen dataclass makes a call for each field, which a single query would
    # notice. This one sets all at once. The type checker still holds callers to the fields above.
    if not TYPE_CHECKING:

        def __init__(self, **fields: object) -> None:
            self.__dict__.update(fields)

    @cached_property
    def latent(self) -> np.ndarray:
        """The leading ``latent_dim`` of the `coefficients`.

        In a linear model these are all of them. On a manifold they are the latent coordinates c,
        which determine the others. With charts they are a mere truncation: they are not the
        unknowns that the query's chart has solved for, and do not determine the solution.
        """
        latent = self._surrogate.coefficients(self._answers, self._surrogate.latent_dim)
        return in_batch_shape(latent, self._shape)

    def _flat_coefficients(self) -> np.ndarray:
        return self._surrogate.coefficients(self._answers, self._surrogate.lifting_dim)

    def _flat_gradients(self) -> dict[str, np.ndarray]:
        return self._surrogate.gradients(self._values, self._answers)


def batch_shape_of(solution: BaseSolution) -> tuple[int, ...]:
    """Return the shape of the batch that ``solution`` answers, which is () for one query."""
    return solution._shape


def require_origin(solution: BaseSolution, blocks: ReducedProblem) -> None:
    """Refuse a ``solution`` unless it comes from the model with these ``blocks``, or a copy."""
    if not np.array_equal(solution._surrogate.blocks.system.galerkin, blocks.system.galerkin):
        raise ValueError("solution comes from another model: give it with that one.")


def field_weights(solution: Solution, blocks: ReducedProblem) -> np.ndarray:
    """Return the weights (n, K + G) of the basis vectors and the extensions in each field.

    ``solution`` is the user's argument, and must come from the model with these ``blocks``.
    """
    checks.require_instance("solution", solution, Solution, "model.solve")
    require_origin(solution, blocks)
    values = solution._values
    coefficients = solution.coefficients.reshape(len(values), solution._surrogate.lifting_dim)
    return np.hstack([coefficients, extension_thetas(blocks, blocks.thetas(values))])
