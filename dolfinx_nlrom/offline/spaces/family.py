"""The equations for which spaces are grown, and the blocks that those spaces give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...online.blocks import ReducedProblem
from ...online.box import Box
from ...online.coercivity import Coercivity
from ...online.outputs import AnyOutput, Output
from ...online.system import ReducedSystem
from ...training.sampling import Samples
from ..affine.equations import Equation
from ..discrete.parallel import from_all, summed
from ..discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from . import sketch
from .outputs import FullQuadratic, FullSensors
from .projector import projected

# The share of the tolerance that an iterative solver's residuals may take for one vector: less
# where they enter the bound of an output at first order.
_DEFECT_SHARE, _WITH_OUTPUTS = 0.05, 0.01


class Space(NamedTuple):
    """Orthonormal ``vectors`` (n, K), and an equation's ``system`` on them.

    A grown space also has its ``singular`` values, and its number of ``factorizations``.
    """

    vectors: np.ndarray
    system: ReducedSystem
    singular: np.ndarray | None = None
    factorizations: int = 0


@dataclass(frozen=True, eq=False)
class Family:
    """The ``primal`` equation and the ``outputs``, over a ``box``. A linear output is its dual
    equation.

    ``shortfalls`` has words for each interpolant that misses its tolerance.
    ``precise`` says whether representers need `InnerProduct.precise_representers`.
    ``accuracy`` is the relative error of a generator that the tolerance would hardly notice.
    ``allowed`` (A,) is such a defect, for each term applied to a unit vector.
    """

    box: Box
    coercivity: Coercivity
    product: InnerProduct
    primal: Equation
    outputs: Mapping[str, Equation | FullQuadratic | FullSensors]
    interpolated: bool
    shortfalls: list[str]
    precise: bool
    accuracy: float
    allowed: np.ndarray

    @classmethod
    def of(
        cls, discrete: Discretisation, values: np.ndarray, rtol: float, with_outputs: bool = True
    ) -> "Family":
        """That of a problem, for the tolerance ``rtol`` at the samples ``values``. Collective."""
        coercivity, product = discrete.coercivity, discrete.product
        outputs = {name: _output(discrete, name) for name in discrete.outputs if with_outputs}
        bounds = coercivity(values)
        accuracy = (
            1e-3 * rtol * (bounds[bounds > 0].min() / bounds.max() if bounds.max() > 0 else 1)
        )
        thetas = abs(discrete.primal.thetas(values)[:, : len(discrete.primal.matrices)])
        reach = np.min(bounds[:, None] / (thetas + 1e-100), axis=0)
        precise = product.solvers.direct and product.distortion > 100 * accuracy
        return cls(
            discrete.box,
            coercivity,
            product,
            discrete.primal,
            outputs,
            discrete.interpolated,
            discrete.shortfalls(),
            bool(precise),
            accuracy,
            np.fmax(
                (_WITH_OUTPUTS if discrete.outputs else _DEFECT_SHARE) * rtol * reach / len(reach),
                0,
            ),
        )

    def whole(self) -> "Family":
        """A copy that each rank holds whole, and can work on alone. Collective."""
        outputs = {name: output.whole() for name, output in self.outputs.items()}
        product, primal = self.product.whole(), self.primal.whole()
        alone = replace(self, product=product, primal=primal, outputs=outputs)
        if self.can_sketch:
            vars(alone)["probes"] = np.vstack(from_all(self.product.comm, self.probes))
        return alone

    @property
    def duals(self) -> dict[str, Equation]:
        """The dual equations."""
        return {name: o for name, o in self.outputs.items() if isinstance(o, Equation)}

    @property
    def can_sketch(self) -> bool:
        """Whether a sketch is sharp enough, and its solves are cheap."""
        return self.product.solvers.direct and not self.precise

    @cached_property
    def probes(self) -> np.ndarray:
        """Those of a `Sketch`, which all spaces share. Collective."""
        return sketch.probes(self.product)

    @property
    def has_probes(self) -> bool:
        """Whether they are paid for."""
        return "probes" in vars(self)

    def projected(self, vectors: np.ndarray) -> Space:
        """The primal system on the orthonormal ``vectors`` (n, K). Collective."""
        return Space(
            vectors, projected(self.product, self.primal, vectors, self.precise, self.accuracy)
        )

    def samples(self, equation: Equation, values: np.ndarray) -> Samples:
        """The thetas of ``equation`` at ``values``, which need a positive coercivity bound."""
        samples = Samples.at(self.box, equation.thetas, self.coercivity, values)
        return samples.bounded(self.box, "Narrow the parameter ranges, or state `coercivity`.")

    def blocks(self, primal: Space, duals: Mapping[str, Space]) -> ReducedProblem:
        """The problem on these spaces, without its fields. Collective."""
        comm, vectors = self.product.comm, primal.vectors
        outputs: dict[str, AnyOutput] = {}
        for name, equation in self.outputs.items():
            if not isinstance(equation, Equation):
                outputs[name] = equation.on(self.product, vectors)
                continue
            psi = duals[name].vectors
            coupling = [
                self.primal.loads.T @ psi,
                *(vectors.T @ (A @ psi) for A in equation.matrices),
            ]
            outputs[name] = Output(
                equation.thetas,
                duals[name].system,
                summed(comm, equation.loads.T @ vectors),
                summed(comm, np.vstack(coupling)),
                equation.offset_defect,
            )
        return ReducedProblem(
            self.box,
            self.primal.thetas,
            primal.system,
            self.primal.boundary(self.product, vectors),
            self.coercivity,
            outputs,
            self.interpolated,
        )


def _output(discrete: Discretisation, name: str) -> Equation | FullQuadratic | FullSensors:
    output = discrete.outputs[name]
    if output.rows is not None:
        return FullSensors.of(discrete, output)
    return FullQuadratic.of(discrete, output) if output.is_quadratic else discrete.dual(name)
