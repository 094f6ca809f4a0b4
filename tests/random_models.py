"""Models of random numbers, in which every term of every bound is large enough to show.

In a real model the defects, the drift and the distortion are near the rounding error, so a test
could not tell whether they are added. These models bound nothing. They only exercise the formulas.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_nlrom.online.extension_norms import ExtensionNorms
from dolfinx_nlrom.online.outputs import LinearOutput, QuadraticOutput, SensorArray
from dolfinx_nlrom.online.piecewise.atlas import Atlas, Chart
from dolfinx_nlrom.online.pointwise_bound import PointwiseBound
from dolfinx_nlrom.online.reduced_problem import ReducedProblem
from dolfinx_nlrom.online.reduced_system import ReducedSystem
from dolfinx_nlrom.online.stability_bound import StabilityBound, StabilityEvidence
from dolfinx_nlrom.parameters.box import Box, Constraint
from dolfinx_nlrom.parameters.cell_tree import PackedTree
from dolfinx_nlrom.parameters.expressions import ONE, Program, number

A, B = ("parameter", 0), ("parameter", 1)
# Both parameters lie in [1, 2], and a b <= 3.5.
_ALLOWED = Program.of([("le", ("mul", A, B), number(3.5))])
BOX = Box(
    ("a", "b"), np.ones(2), np.full(2, 2.0), Constraint(_ALLOWED, "a b <= 3.5", np.ones((1, 2)))
)
# Four charts, at the depths 1, 2, 3 and 3.
TREE = PackedTree(
    axes=np.array([0, 1, 0]),
    levels=np.array([1.25, 1.5, 1.75]),
    children=np.array([[~0, 1], [~1, 2], [~2, ~3]]),
)
# With a = b = 0 the operator vanishes, and with a < 0 it is undefined.
OPERATOR_THETAS = [("sqrt", A), ("mul", B, B)]
LOAD_THETAS = [ONE, ("sin", B), ("add", A, number(-1.5))]
TERMS, LOADS = len(OPERATOR_THETAS), len(LOAD_THETAS)
SMALL = 1e-3


def times(factor, expression):
    return ("mul", number(factor), expression)


@dataclass(frozen=True)
class RandomModel:
    """A recipe for a model with two linear outputs, a quadratic one and two arrays of sensors.

    Attributes:
        sizes: The size of each chart. There is one chart, or there are four.
        solve: "symmetric", "unsymmetric" or "least squares".
        signs: The sign of each Dirichlet extension's outer part.
        outer_scale: The size of those parts, beside inner parts of a size near one.
        stability: "one point", "simplex", "stated" or "pointwise".
    """

    sizes: tuple[int, ...] = (5, 3, 9, 1)
    solve: str = "unsymmetric"
    signs: tuple[float, ...] = (1.0, 1.0)
    outer_scale: float = 1.0
    stability: str = "one point"

    def charts(self):
        """The charts, which share all but the arrays that depend on a basis."""
        return [self._chart(size, seed) for seed, size in enumerate(self.sizes, 1)]

    def build(self):
        """The arguments of an evaluator."""
        return as_arguments(self.charts())

    def _chart(self, size, seed):
        rng, common_rng = np.random.default_rng(seed), np.random.default_rng(0)
        count = len(self.signs)
        extension_thetas = [("cos", times(g + 1, A)) for g in range(count)]
        errors = [times(SMALL, B), times(2 * SMALL, A)]
        system_thetas = [*OPERATOR_THETAS, *LOAD_THETAS]
        output_thetas = Program.of([*system_thetas, times(-1e4, A), *errors])

        def linear(dual_size):
            return LinearOutput(
                thetas=output_thetas,
                dual=self._system(dual_size, rng),
                functional=rng.normal(size=(LOADS, size)),
                coupling=rng.normal(size=(LOADS + TERMS * size, dual_size)),
                offset_defect=Program.of([times(SMALL, A)]),
            )

        def sensors(sensor_count):
            return SensorArray(
                thetas=Program.of([times(-1, A), B, *extension_thetas]),
                functional=rng.normal(size=(2, size, sensor_count)),
                on_extensions=common_rng.normal(size=(2, count, sensor_count)),
                gains=common_rng.random((2, 2 + count, sensor_count)),
            )

        derivative = RandomModel(solve="symmetric")._system(size, rng)
        outputs = {
            "few": sensors(3),
            "square": QuadraticOutput(output_thetas, derivative, Program.of([times(SMALL, B), A])),
            "first": linear(size + 2),
            "many": sensors(11),
            "second": linear(2),
        }
        norms = ExtensionNorms(
            coordinates=rng.normal(size=(count, size + count)),
            outer_factor=self.outer_scale * common_rng.normal(size=(count, count)),
            signs=np.array(self.signs, dtype=float),
            inner_defects=SMALL * common_rng.random(count),
            outer_defects=10 * SMALL * common_rng.random(count),
            distortion=SMALL,
        )
        problem = ReducedProblem(
            box=BOX,
            thetas=Program.of([*system_thetas, *extension_thetas, *errors]),
            system=self._system(size, rng),
            extension_norms=norms,
            stability=self._stability_bound(),
            outputs=outputs,
            interpolated=True,
        )
        drift = SMALL * rng.random(size) if len(self.sizes) > 1 else np.zeros(size)
        return Chart(problem, rng.normal(size=(size + 1, size)), 0, drift)

    def _system(self, size, rng):
        """A well-conditioned system whose residuals are about a hundredth of its loads."""
        noise = rng.normal(size=(TERMS, size, size)) / np.sqrt(size)
        terms = np.eye(size) + noise @ noise.mT
        if self.solve != "symmetric":
            terms += noise - noise.mT
        galerkin = np.vstack([rng.normal(size=(LOADS, size)), *terms])
        factor = np.hstack([galerkin, 0.01 * rng.normal(size=(len(galerkin), 4))])
        defects = SMALL * rng.random(len(galerkin)) / size
        return ReducedSystem(TERMS, galerkin, factor, defects, self.solve == "least squares")

    def _stability_bound(self):
        """A bound that is positive in the box, and is not where b < 0."""
        points = np.array([[1.0, 1.0], [1.0, 2.0], [2.0, 1.0]])
        values = np.array([1.0, 1.6, 1.5])
        count = 3 if self.stability in ("simplex", "stated") else 1
        pointwise = None
        if self.stability == "pointwise":
            pointwise = PointwiseBound(
                entries=Program.of([A, number(0.3), B, times(SMALL, A)]),
                references=np.array([[[1.0, 0.0, 1.0]], [[2.0, 0.0, 1.0]]]),
                centres=np.array([[[0.5, 0.0, 0.5]], [[0.7, 0.0, 0.3]]]),
                values=np.array([1.0, 1.2]),
            )
        # Outside the box, this statement is above what is proved in places, and below it in others.
        stated = [times(0.9, B)] if self.stability == "stated" else []
        return StabilityBound(
            thetas=Program.of([A, B]),
            stated=Program.of(stated),
            points=points[:count],
            values=values[:count],
            lower=np.zeros(2),
            upper=np.full(2, 10.0),
            rests_on=StabilityEvidence.PROOF,
            risk=0.0,
            pointwise=pointwise,
        )


def as_arguments(charts):
    """The arguments of an evaluator for one chart, or for the four charts of `TREE`."""
    return charts[0].blocks, Atlas.of(TREE, charts) if len(charts) > 1 else None
