"""A problem projected on a basis: all that training and a query know about it.

Nothing here has the size of the mesh, except the optional `BasisFields`. Letters in shapes: n
queries, K basis vectors, G Dirichlet extensions.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from ..kernels.residuals import LOAD_ERROR
from ..parameters.box import Box
from ..parameters.expressions import Program
from .basis_fields import BasisFields
from .extension_norms import ExtensionNorms
from .outputs import LinearOutput, QuadraticOutput, ReducedOutput, SensorArray
from .reduced_system import ReducedSystem
from .stability_bound import StabilityBound

Number = TypeVar("Number", bound=complex | np.ndarray)
Output = TypeVar("Output", bound=ReducedOutput)
# In a complex problem, an output's imaginary part is another output, whose name has this ending.
IMAGINARY_SUFFIX = ".imag"


@dataclass(frozen=True, eq=False, repr=False)
class ReducedProblem:
    """A problem projected on an orthonormal basis. Users meet it as `Blocks`.

    `TransientSurrogate` says how a transient lays out its ``thetas`` and its ``system``.

    Attributes:
        box: The parameters, with their ranges and their constraint.
        thetas: The coefficients of the operator, of the load and of the Dirichlet extensions, and
            then the interpolation errors of the load and of the operator.
        system: The projected system for the solution less its Dirichlet extensions.
        extension_norms: What the norm of a solution needs to know about those extensions.
        stability: The lower bound of the coercivity constant, or of the inf-sup constant.
        outputs: The outputs by name. All are real: see `IMAGINARY_SUFFIX`.
        interpolated: Whether empirical interpolation made the problem affine.
        fields: The basis, or None if this process does not have it.
        is_complex: Whether the fields are complex. Their coefficients are real all the same.
        probe_risk: The chance, for each query, that a residual norm which comes from random probes
            is too small. It is zero if all norms are exact.
    """

    box: Box
    thetas: Program
    system: ReducedSystem
    extension_norms: ExtensionNorms
    stability: StabilityBound
    outputs: dict[str, ReducedOutput]
    interpolated: bool
    fields: BasisFields | None = None
    is_complex: bool = False
    probe_risk: float = 0.0

    @property
    def duals(self) -> dict[str, LinearOutput]:
        """The outputs that have a dual problem, by name."""
        return self._outputs_of_type(LinearOutput)

    @property
    def quadratics(self) -> dict[str, QuadraticOutput]:
        """The stationary quadratic outputs, by name."""
        return self._outputs_of_type(QuadraticOutput)

    @property
    def sensors(self) -> dict[str, SensorArray]:
        """The stationary arrays of sensors, by name."""
        return self._outputs_of_type(SensorArray)

    def _outputs_of_type(self, kind: type[Output]) -> dict[str, Output]:
        return {name: output for name, output in self.outputs.items() if isinstance(output, kind)}

    @property
    def systems(self) -> list[ReducedSystem]:
        """The systems that a query solves, each in its own space: the primal, then the duals."""
        return [self.system, *(output.dual for output in self.duals.values())]

    @property
    def all_systems(self) -> list[ReducedSystem]:
        """The `systems`, and then the derivative of each quadratic output."""
        return [*self.systems, *(output.derivative for output in self.quadratics.values())]

    def with_systems(self, systems: Sequence[ReducedSystem]) -> Self:
        """Return a copy with these ``systems`` in place of `all_systems`."""
        remaining = iter(systems)
        primal = next(remaining)
        outputs = dict(self.outputs)
        for name, linear in self.duals.items():
            outputs[name] = replace(linear, dual=next(remaining))
        for name, quadratic in self.quadratics.items():
            outputs[name] = replace(quadratic, derivative=next(remaining))
        return replace(self, system=primal, outputs=outputs)

    def triangular(self) -> Self:
        """Return a copy with triangular residual factors, which is how the kernel reads them."""
        systems = [
            replace(system, residual_factor=np.ascontiguousarray(system.triangular_factor().T))
            for system in self.all_systems
        ]
        return self.with_systems(systems)

    @property
    def output_names(self) -> list[str]:
        """The names of the outputs as the user wrote them, without those of imaginary parts."""
        return list(self.join_complex_values(dict.fromkeys(self.outputs, 0.0)))

    def is_complex_output(self, name: str) -> bool:
        """Whether the output with this ``name`` has an imaginary part."""
        return self.is_complex and name + IMAGINARY_SUFFIX in self.outputs

    def join_complex_values(self, parts: Mapping[str, Number]) -> dict[str, Number]:
        """Put the outputs' values or gradients in their order, and make the complex ones whole."""
        return self._join_complex(parts, lambda real, imaginary: real + 1j * imaginary)

    def join_complex_bounds(self, parts: Mapping[str, Number]) -> dict[str, Number]:
        """Put the outputs' bounds in their order, and bound the modulus of each complex error."""
        return self._join_complex(parts, np.hypot)

    def _join_complex(
        self, parts: Mapping[str, Number], join: Callable[[Any, Any], Any]
    ) -> dict[str, Number]:
        joined = {name: parts[name] for name in self.outputs}
        if self.is_complex:
            for name in filter(self.is_complex_output, self.outputs):
                joined[name] = join(joined[name], joined.pop(name + IMAGINARY_SUFFIX))
        return joined

    def __getstate__(self) -> dict[str, object]:
        # Function spaces and communicators cannot go to another process.
        return {**self.__dict__, "fields": None}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # Nothing here changes, and a true copy would lose the fields through __getstate__.
        return self


def extension_thetas(blocks: ReducedProblem, thetas: np.ndarray) -> np.ndarray:
    """Return the G thetas of the extensions, from the last axis of ``blocks.thetas``' results."""
    return thetas[..., blocks.system.theta_count : LOAD_ERROR]


def restrict(blocks: ReducedProblem, change: np.ndarray) -> ReducedProblem:
    """Return the problem on the basis ``old @ change``, for orthonormal columns ``change`` (K, k).

    The ``fields`` remain those of the old basis.
    """
    return replace(
        blocks,
        system=blocks.system.restrict(change),
        extension_norms=blocks.extension_norms.restrict(change),
        outputs={name: output.restrict(change) for name, output in blocks.outputs.items()},
    )


def leading(blocks: ReducedProblem, size: int) -> ReducedProblem:
    """Return the problem on the first ``size`` basis vectors, with its fields cut to suit."""
    if size == blocks.system.size:
        return blocks
    fields = None if blocks.fields is None else blocks.fields.leading(size)
    return replace(restrict(blocks, np.eye(blocks.system.size, size)), fields=fields)
