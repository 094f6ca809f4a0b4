"""The evaluation of a stationary query in plain NumPy, from parameter values to bounds.

This file is the definition, and is meant to be read beside docs/bound.md. Each step names the
section of that page which it implements. `answer_query` has the steps in their order.

Two parts of a query are elsewhere. A manifold's latent equation is solved beforehand, in
`manifold.latent_equation`, and its point arrives here as given coordinates. And `Model.solve`, in
models/model.py, decides afterwards whether a bound is ``certified``.

A formula changes here first, and then in its compiled copies, which tests/online/test_query.py
holds against this file:

- `kernels.compiled_query` answers a model's queries, through `evaluator.Evaluator`. Its docstring
  has a table of where each step of this file is compiled.
- `kernels.residuals.field_bounds` has the field's bounds once more, for `ReducedSystem.bounds`.
  These steer the growth of a basis and training.

The only compiled code that is called here evaluates the programs of thetas, and the stability
bound's linear program and matrix inequalities. Each of those has a test against NumPy or SciPy.

Symbols: u_h is the full-order solution, and u the reduced one, with the coordinates z and the
residual r. A star marks a dual norm. `ReducedSystem` explains residual terms and their weights w.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..kernels.bounds import NORM_INFLATION, OFFSET_ROUNDING, UNDERFLOW_MARGIN, NormParts
from ..kernels.residuals import LOAD_ERROR, OFFSET, OPERATOR_ERROR
from ..parameters.expressions import Program
from .answers import QueryAnswers, SensorReadings
from .extension_norms import ExtensionNorms
from .outputs import LinearOutput, QuadraticOutput, SensorArray
from .piecewise.atlas import Atlas, Chart
from .reduced_problem import ReducedProblem, extension_thetas
from .reduced_system import ReducedSystem


class QueryPoint(NamedTuple):
    """The parameter ``values`` (S,) of one query, and the ``names`` of the parameters."""

    values: np.ndarray
    names: tuple[str, ...]


class MeasuredResidual(NamedTuple):
    """A residual r of a reduced system, with |error| <= (norm + slack) / stability.

    The error is that of the coordinates whose residual r is, and the stability is the model's own
    bound at the query. The inequality holds for one of two reasons:

    - As a rule |r|_* <= norm + slack, and |error| <= |r|_* / stability.
    - In the cell of an inf-sup anchor, the primal system measures sigma |B^-1 r|, where B is the
      operator at the anchor and sigma bounds its least singular value from below. Only that is at
      most norm + slack, and |r|_* can be far larger. But the cell's proof is the stronger statement
      sigma |B^-1 A v| >= stability |v| for all v, and A maps the error to r. See "Anchors" under
      "Problems that are not coercive".

    A model does not record which case it is in. So never divide the ``norm`` of a primal residual
    by another inf-sup bound, not even by the exact constant, and never take it for |r|_*. The
    systems of outputs are always in the first case.

    Attributes:
        weights: The weights w of the residual terms in r.
        norm: The norm of r's coordinates in the residual basis.
        slack: A bound on what those coordinates miss. In both cases it also covers the dual norm
            of the rounding and the interpolation error in the residual terms themselves.
    """

    weights: np.ndarray
    norm: float
    slack: float


class BoundedField(NamedTuple):
    """A reduced solution, with what the bounds of its outputs need.

    Attributes:
        coordinates: z, in the basis of its chart.
        residual: Its residual.
        stability: The stability bound of the query.
        norm: The norm of u, with its Dirichlet extensions.
        error: The bound on |u_h - u| for u in the chart's own basis, which is what outputs see.
    """

    coordinates: np.ndarray
    residual: MeasuredResidual
    stability: float
    norm: float
    error: float


class SingleAnswer(NamedTuple):
    """The entries of `QueryAnswers` for one query. Each of ``outputs`` is a value and a bound."""

    coordinates: np.ndarray
    converged: bool
    error_bound: float
    relative_error_bound: float
    outputs: list[tuple[float, float]]


def answer_query(chart: Chart, point: QueryPoint, given: np.ndarray | None = None) -> SingleAnswer:
    """Solve one query on its ``chart``, and bound the errors of the field and the scalar outputs.

    With ``given`` coordinates, such as a point of a manifold, there is no solve. The bounds hold
    for any coordinates, since they come from the residual.
    """
    problem, system = chart.blocks, chart.blocks.system
    thetas = evaluate_thetas(problem.thetas, point)
    stability = bound_stability(problem, point)
    z, converged = solve_system(system, thetas) if given is None else (given, True)

    norm, norm_parts = solution_norm(problem.extension_norms, extension_thetas(problem, thetas), z)
    residual = measure_residual(system, thetas, z, norm)
    error = error_bound(residual.norm, residual.slack, stability)
    error_with_drift = error + drift_bound(chart, z)

    field = BoundedField(z, residual, stability, norm, error)
    outputs = [linear_output(output, point, field) for output in problem.duals.values()]
    outputs += [quadratic_output(output, point, field) for output in problem.quadratics.values()]
    return SingleAnswer(
        coordinates=z,
        converged=converged,
        error_bound=error_with_drift,
        relative_error_bound=relative_bound(error_with_drift, norm_parts),
        outputs=outputs,
    )


def evaluate_thetas(program: Program, point: QueryPoint) -> np.ndarray:
    """The results of ``program`` at one query. It is an error if one of them is not finite."""
    return program.evaluate_finite(point.values[None], point.names)[0]


def bound_stability(problem: ReducedProblem, point: QueryPoint) -> float:
    """A lower bound of the coercivity or inf-sup constant. If it is not positive, none is known.

    See "Coercivity" and "Problems that are not coercive". A computed bound holds for any parameter
    value. A stated one is trusted inside the box and its constraint. Outside, it counts only as far
    as it follows from the points at which it was proved.
    """
    bound, values = problem.stability, point.values[None]
    stated = bound.stated(values)[0, 0] if len(bound.stated) else math.inf
    if len(bound.stated) and problem.box.contains(values)[0]:
        return stated
    proved = replace(bound, stated=Program.of([]))(values)[0]
    return stated if stated < proved else proved


def solve_system(system: ReducedSystem, thetas: np.ndarray) -> tuple[np.ndarray, bool]:
    """The coordinates z, and whether the matrix was regular. If it was not, z is zero.

    Galerkin's solution makes the residual vanish on the basis. Under "Problems that are not
    coercive" it is the solution of least residual instead, which solves the normal equations.
    """
    table = system.residual_factor if system.least_squares else system.galerkin
    matrix = system.sum_operator(table, thetas[None])[0].T
    load = system.sum_loads(table, thetas[None])[0]
    if system.least_squares:
        matrix, load = matrix.T @ matrix, matrix.T @ load
    try:
        z = np.linalg.solve(matrix, load)
    except np.linalg.LinAlgError:
        return np.zeros(system.size), False
    return (z, True) if np.isfinite(z).all() else (np.zeros(system.size), False)


def solution_norm(
    extensions: ExtensionNorms, thetas: np.ndarray, z: np.ndarray
) -> tuple[float, NormParts]:
    """The norm of u, and its parts, for the ``thetas`` of the Dirichlet extensions.

    See "The norm of Dirichlet data", and `ExtensionNorms` for the parts. The norm that is returned
    counts every part as positive, so it is not less than |u| where the inner product is indefinite.
    """
    inner = thetas @ extensions.coordinates
    inner[: len(z)] += z
    outer_squares = (thetas @ extensions.outer_factor) ** 2
    parts = NormParts(
        inner=np.sqrt(inner @ inner),
        inner_defect=abs(thetas) @ extensions.inner_defects,
        outer=outer_squares @ extensions.signs,
        outer_defect=abs(thetas) @ extensions.outer_defects,
        distortion=extensions.distortion,
        is_definite=bool((extensions.signs > 0).all()),
    )
    return np.sqrt(inner @ inner + outer_squares.sum()), parts


def measure_residual(
    system: ReducedSystem, thetas: np.ndarray, z: np.ndarray, norm: float
) -> MeasuredResidual:
    """The residual of the coordinates ``z`` of a solution that has this ``norm``.

    See "Dual norm of the residual" in the table of "Every number in a certified bound".
    """
    operator_weights = -np.outer(system.operator_thetas(thetas), z).ravel()
    weights = np.concatenate([system.load_thetas(thetas), operator_weights])
    in_residual_basis = weights @ system.residual_factor
    return MeasuredResidual(
        weights=weights,
        norm=np.sqrt(in_residual_basis @ in_residual_basis),
        slack=residual_slack(system, thetas, weights, norm),
    )


def residual_slack(
    system: ReducedSystem, thetas: np.ndarray, weights: np.ndarray, norm: float
) -> float:
    """What the coordinates of a residual may miss, for a solution that has this ``norm``.

    Each residual term adds its defect: see the table of "Every number in a certified bound". The
    other two summands are those of "Interpolated coefficients", and are zero in an affine problem.
    """
    return abs(weights) @ system.defects + thetas[LOAD_ERROR] + thetas[OPERATOR_ERROR] * norm


def error_bound(residual_norm: float, slack: float, stability: float) -> float:
    """The first line of "The error bound", before the drift: (|r|_* + slack) / stability.

    `MeasuredResidual` says what takes the place of |r|_* in the cell of an inf-sup anchor. The
    residual basis is orthonormal only up to the distortion. That needs no term here, because the
    stability bound has been lowered by the distortion offline.

    The two margins are those of "Rounding online". With no positive stability bound the result is
    infinite, as in "When `certified` is false".
    """
    if not stability > 0:
        return math.inf
    underflow = UNDERFLOW_MARGIN if slack > 0 else 0.0
    bound = (NORM_INFLATION * residual_norm + slack + underflow) / stability
    return bound if bound < math.inf else math.inf


def drift_bound(chart: Chart, z: np.ndarray) -> float:
    """How far the field that a model reconstructs may be from u, which has the chart's own basis.

    See "A chart's residual and drift" in the table of "Every number in a certified bound".
    """
    return chart.drift @ abs(z)


def least_norm(error: float, parts: NormParts) -> float:
    """A lower bound of |u_h|, where |u_h - u| <= ``error`` and the norm of u has these ``parts``.

    See "Lower bound of the norm of `u`" and "Distortion" in the table of "Every number in a
    certified bound", and "The norm of Dirichlet data". The square of a norm is |inner^2 + outer|.
    In a definite inner product, the triangle inequality takes the error off the least value of
    that. Otherwise the error moves the inner part alone, since it vanishes on the boundary. The
    bound is then the root of the distance from zero to the range of inner^2 + outer.
    """
    outer_low = parts.outer - parts.outer_defect**2
    outer_high = parts.outer + parts.outer_defect**2
    if parts.is_definite:
        inner_low = max(parts.inner - parts.inner_defect, 0.0)
        least = np.sqrt(inner_low**2 + max(outer_low, 0.0))
        return (1 - parts.distortion) / NORM_INFLATION * least - error
    inner_low = max(parts.inner * (1 - parts.distortion) - parts.inner_defect - error, 0.0)
    inner_high = parts.inner * (1 + parts.distortion) + parts.inner_defect + error
    distance = max(inner_low**2 + outer_low, -(inner_high**2 + outer_high), 0.0)
    return np.sqrt(distance) / NORM_INFLATION


def relative_bound(error: float, parts: NormParts) -> float:
    """The second line of "The error bound": ``error`` over a lower bound of |u_h|.

    It is infinite where that lower bound is not positive, unless there is no error at all.
    """
    if error == 0:
        return 0.0
    least = least_norm(error, parts)
    return error / least if 0 < least < math.inf else math.inf


def linear_output(
    output: LinearOutput, point: QueryPoint, field: BoundedField
) -> tuple[float, float]:
    """The value l(u) + r(psi) of a linear output, and its bound: line three of "The error bound".

    Here psi is the reduced solution of the dual problem A^T psi = l, with the residual s. The error
    of the value is s(u_h - u). That is at most |s|_* |u_h - u|, which is the stability bound times
    both error bounds. But r(psi) and l(u) are computed from residual terms, whose defects enter at
    first order: the primal slack times |psi|, and the dual slack times |u|.

    This holds in the cell of an inf-sup anchor too, since it never uses |r|_*. The dual residual is
    measured in the dual norm there as well, and r(psi) comes from the residual terms themselves.
    """
    dual, z = output.dual, field.coordinates
    thetas = evaluate_thetas(output.thetas, point)
    (offset_defect,) = evaluate_thetas(output.offset_defect, point)
    psi, _ = solve_system(dual, thetas)
    psi_norm = np.sqrt(psi @ psi)
    dual_residual = measure_residual(dual, thetas, psi, psi_norm)
    dual_error = error_bound(dual_residual.norm, dual_residual.slack, field.stability)

    on_basis = dual_residual.weights[: dual.load_count] @ output.functional @ z
    correction = field.residual.weights @ output.coupling @ psi
    value = thetas[OFFSET] + on_basis + correction
    bound = (
        field.stability * field.error * dual_error
        + field.residual.slack * psi_norm
        + dual_residual.slack * _larger_norm(field)
    )
    return value, output_bound(bound, thetas[OFFSET], offset_defect)


def quadratic_output(
    output: QuadraticOutput, point: QueryPoint, field: BoundedField
) -> tuple[float, float]:
    """The value of a quadratic output, and its bound |g|_* e + continuity e^2 of "The error bound".

    Here e is the field's bound. The derivative g at u is the residual of a system, and so is
    measured as any other. Its defects enter the value too, as its slack times |u|.
    """
    system, z = output.derivative, field.coordinates
    thetas = evaluate_thetas(output.thetas, point)
    offset_defect, continuity = evaluate_thetas(output.margins, point)
    derivative = measure_residual(system, thetas, z, field.norm)
    slope = error_bound(derivative.norm, derivative.slack, stability=1.0)

    # On the free part of u, the loads of g give the linear part of the output, and its operator
    # terms give twice the quadratic part.
    shares = derivative.weights * (system.galerkin @ z)
    value = (
        thetas[OFFSET] + shares[: system.load_count].sum() + shares[system.load_count :].sum() / 2
    )
    bound = (slope + continuity * field.error) * field.error
    bound += derivative.slack * _larger_norm(field)
    return value, output_bound(bound, thetas[OFFSET], offset_defect)


def _larger_norm(field: BoundedField) -> float:
    """The norm of u or that of its free part, whichever is larger. The extensions can cancel it."""
    return max(field.norm, np.sqrt(field.coordinates @ field.coordinates))


def output_bound(bound: float, offset: float, offset_defect: float) -> float:
    """Add the rounding of an output's ``offset`` to its ``bound``. If that is no bound, infinity.

    The offset is the output's value on the Dirichlet extensions, which has a row in the table of
    "Every number in a certified bound".
    """
    total = bound + OFFSET_ROUNDING * abs(offset) + offset_defect
    return total if 0 <= total < math.inf else math.inf


def read_sensors(
    sensors: SensorArray, point: QueryPoint, z: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The values (m,) of an array of sensors, and their bounds |l|_* e of "The error bound".

    Here e is the field's bound ``error``, with the drift. For a sensor l = sum_q theta_q l_q, the
    dual norm is at most sum_q |theta_q| |l_q|_*. Rounding adds a multiple of the norm of u's free
    part, and one of each Dirichlet extension's theta.
    """
    thetas = evaluate_thetas(sensors.thetas, point)
    of_terms, of_extensions = np.split(thetas, [len(sensors.functional)])
    values = of_terms @ (z @ sensors.functional + of_extensions @ sensors.on_extensions)
    if not error < math.inf:
        return values, np.full(len(values), math.inf)
    sizes = np.concatenate([[error, np.sqrt(z @ z)], abs(of_extensions)])
    return values, abs(of_terms) @ (sizes @ sensors.gains)


class PlainEvaluator:
    """Answers a batch query by query. It can stand in for `Evaluator`, and is far slower.

    Args:
        common: The problem of any chart. The others differ from it in their spaces only.
        atlas: The charts. If there is none, ``common`` is the one chart.
    """

    def __init__(self, common: ReducedProblem, atlas: Atlas | None = None) -> None:
        self._common = common
        self._atlas = atlas
        if atlas is None:
            self._charts = [Chart.whole(common)]
        else:
            starts = atlas.system_starts(common)
            self._charts = [atlas.chart(index, common, starts) for index in range(len(atlas))]

    def locate_charts(self, values: np.ndarray) -> np.ndarray:
        """The number of the chart of each row of ``values``. See "Charts" in docs/method.md."""
        if self._atlas is None:
            return np.zeros(len(values), dtype=int)
        return np.array([self._atlas.tree.locate(row) for row in values], dtype=int)

    def __call__(self, values: np.ndarray, coordinates: np.ndarray | None = None) -> QueryAnswers:
        """Solve at ``values`` (n, S), or take the given ``coordinates`` (n, K), and bound that.

        Raises:
            ValueError: If a theta is not finite at some query.
        """
        common, charts = self._common, self.locate_charts(values)
        largest_size = max(chart.blocks.system.size for chart in self._charts)
        output_count = len(common.duals) + len(common.quadratics)
        answers = QueryAnswers.zeros(len(values), largest_size, output_count)
        converged = np.zeros(len(values), dtype=bool)
        for query, row in enumerate(values):
            chart = self._charts[charts[query]]
            size = chart.blocks.system.size
            given = None if coordinates is None else coordinates[query, :size]
            with np.errstate(all="ignore"):  # An overflow ends as an infinite bound.
                single = answer_query(chart, QueryPoint(row, common.box.names), given)
            converged[query] = single.converged
            answers.coordinates[query, :size] = single.coordinates
            answers.error_bounds[query] = single.error_bound
            answers.relative_error_bounds[query] = single.relative_error_bound
            for index, (value, bound) in enumerate(single.outputs):
                answers.outputs[index, query] = value
                answers.output_bounds[index, query] = bound
        answers.set_converged(converged)
        answers.set_charts(charts)
        outside = np.flatnonzero(~common.box.contains(values))
        return answers._replace(first_outside=int(outside[0]) if len(outside) else None)

    def readings(self, values: np.ndarray, answers: QueryAnswers) -> SensorReadings:
        """Read each array of sensors at ``values`` (n, S), which gave the ``answers``."""
        readings = {}
        for name, sensors in self._common.sensors.items():
            measured, bounds = np.empty((2, len(values), sensors.functional.shape[2]))
            for query, (row, chart) in enumerate(zip(values, answers.charts)):
                problem = self._charts[chart].blocks
                measured[query], bounds[query] = read_sensors(
                    problem.sensors[name],
                    QueryPoint(row, problem.box.names),
                    answers.coordinates[query, : problem.system.size],
                    answers.error_bounds[query],
                )
            readings[name] = measured, bounds
        return readings
