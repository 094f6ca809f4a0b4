"""All that the trainer and the model know about a problem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from ..kernels.residuals import LOAD_ERROR
from ..parameters.box import Box
from ..parameters.expressions import Program
from .extension_norms import ExtensionNorms
from .outputs import LinearOutput, QuadraticOutput, ReducedOutput, SensorArray
from .reduced_system import ReducedSystem
from .stability_bound import StabilityBound
from .visual_mesh import VisualMesh

if TYPE_CHECKING:
    from dolfinx import fem

T = TypeVar("T")
Number = TypeVar("Number", bound=complex | np.ndarray)
# In a complex problem, an output's imaginary part is another output, whose name has this ending.
IMAGINARY_SUFFIX = ".imag"
# Plain data that identifies a mesh and an element.
SpaceDescription: TypeAlias = dict[str, str | int | float | list[float]]
# A mesh, and the values (r, points, components) of some fields on it.
VisualFields: TypeAlias = tuple[VisualMesh, np.ndarray]


@dataclass(frozen=True)
class BasisStream:
    """A basis on its way to or from a file, a few rows at a time.

    Attributes:
        space: Identifies the mesh and the element.
        shape: The number of dofs, and that of basis vectors and Dirichlet lifts together.
        keys: For each dof, a number that does not depend on the partition.
        rows: For each dof, the values of the basis vectors and then of the lifts.
        drawing: The mesh to draw them on, or None.
        drawn: The like of ``rows`` for each component at each of its points, or None if ``rows``
            is that.
    """

    space: SpaceDescription
    shape: tuple[int, int]
    keys: Iterable[np.ndarray]
    rows: Iterable[np.ndarray]
    drawing: VisualMesh | None
    drawn: Iterable[np.ndarray] | None


class BasisFields(Protocol):
    """The part of a model that has the size of the mesh: the basis and the Dirichlet lifts."""

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on one rank, and return its result or raise its error on all."""

    def collective(self) -> AbstractContextManager[None]:
        """A block that all ranks leave with an error, or none."""

    def function(self, weights: np.ndarray) -> "fem.Function":
        """The combination of the basis vectors and the lifts with these ``weights`` (K + G,)."""

    def visual_fields(self, weights: np.ndarray) -> VisualFields | None:
        """The like for each row of ``weights`` (r, K + G), to be drawn. None off the first rank."""

    def broadcast(self, item: T) -> T:
        """The ``item`` of the first rank."""

    def leading(self, size: int) -> "BasisFields":
        """The same with only the first ``size`` basis vectors."""

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Run ``task`` on one rank, with the basis as a stream."""


@dataclass(frozen=True, eq=False, repr=False)
class ReducedProblem:
    """A problem projected on a basis. Users meet it as `Blocks`.

    Attributes:
        box: The parameters.
        thetas: The coefficients of the operator, of the load and of the Dirichlet lifts, and
            then the interpolation errors of the load and of the operator.
        system: The projected system for the solution less its lifts.
        boundary: The lifts, for the norm of a solution.
        coercivity: The lower bound of the coercivity constant.
        outputs: The outputs by name.
        interpolated: Whether empirical interpolation made the problem affine.
        fields: The basis, where this process has it.
        is_complex: Whether its fields are. Their coefficients are real all the same.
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

    def joined(self, found: Mapping[str, Number], bounds: bool = False) -> dict[str, Number]:
        """What was ``found`` for the outputs, in their order, with complex ones made whole."""
        whole: dict[str, Any] = {name: found[name] for name in self.outputs if name in found}
        for name in [
            name for name in whole if self.is_complex and name + IMAGINARY_SUFFIX in whole
        ]:
            real, imag = whole[name], whole.pop(name + IMAGINARY_SUFFIX)
            whole[name] = np.hypot(real, imag) if bounds else real + 1j * imag
        return whole

    @property
    def duals(self) -> dict[str, LinearOutput]:
        """The outputs that have a dual problem."""
        return {name: o for name, o in self.outputs.items() if isinstance(o, LinearOutput)}

    @property
    def quadratics(self) -> dict[str, QuadraticOutput]:
        """The quadratic outputs."""
        return {name: o for name, o in self.outputs.items() if isinstance(o, QuadraticOutput)}

    @property
    def sensors(self) -> dict[str, SensorArray]:
        """The outputs that are arrays."""
        return {name: o for name, o in self.outputs.items() if isinstance(o, SensorArray)}

    @property
    def systems(self) -> list[ReducedSystem]:
        """Those that have a space of their own: the primal one, and then each dual one."""
        return [self.system, *(output.dual for output in self.duals.values())]

    @property
    def all_systems(self) -> list[ReducedSystem]:
        """`systems`, and then that of each quadratic output."""
        return [*self.systems, *(output.derivative for output in self.quadratics.values())]

    def with_systems(self, systems: Sequence[ReducedSystem]) -> Self:
        """The same with these in place of `all_systems`."""
        others, outputs = iter(systems[1:]), dict(self.outputs)
        outputs |= {name: replace(o, dual=next(others)) for name, o in self.duals.items()}
        outputs |= {
            name: replace(o, derivative=next(others)) for name, o in self.quadratics.items()
        }
        return replace(self, system=systems[0], outputs=outputs)

    def triangular(self) -> Self:
        """The same with triangular factors, which is how the online kernel reads them."""
        return self.with_systems(
            [
                replace(s, residual_factor=np.ascontiguousarray(s.triangular_factor().T))
                for s in self.all_systems
            ]
        )

    def __getstate__(self) -> dict[str, object]:
        # Function spaces and communicators cannot go to another process.
        return {**self.__dict__, "fields": None}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def extension_thetas(blocks: ReducedProblem, thetas: np.ndarray) -> np.ndarray:
    """The columns of ``thetas`` (n, len(blocks.thetas)) that multiply the Dirichlet lifts."""
    return thetas[:, blocks.system.term_count + blocks.system.load_count : LOAD_ERROR]


def restrict(blocks: ReducedProblem, change: np.ndarray) -> ReducedProblem:
    """The blocks for the basis ``old @ change``, with orthonormal ``change``. Keeps ``fields``."""
    return replace(
        blocks,
        system=blocks.system.restrict(change),
        extension_norms=blocks.extension_norms.restrict(change),
        outputs={name: output.restrict(change) for name, output in blocks.outputs.items()},
    )


def leading(blocks: ReducedProblem, size: int) -> ReducedProblem:
    """The blocks for the first ``size`` basis vectors."""
    if size == blocks.system.size:
        return blocks
    fields = blocks.fields and blocks.fields.leading(size)
    return replace(restrict(blocks, np.eye(blocks.system.size, size)), fields=fields)
