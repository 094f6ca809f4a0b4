"""The interface to the one part of a model that has the size of the mesh: its basis.

A field is a combination of the K basis vectors and the G Dirichlet extensions, in that order. Two
classes hold these. `DistributedFields` has them in memory, on a function space and its ranks.
`StoredBasis` leaves them in a model file, and needs no FEniCSx.
"""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeVar

import numpy as np

from .visual_mesh import VisualFields, VisualMesh

if TYPE_CHECKING:
    from dolfinx import fem

T = TypeVar("T")
# Plain data that identifies a mesh and an element.
SpaceDescription: TypeAlias = dict[str, str | int | float | list[float]]


@dataclass(frozen=True)
class BasisStream:
    """A basis on its way to or from a file. Each iterable yields its array a few rows at a time.

    Attributes:
        space: Identifies the mesh and the element.
        shape: The number of dofs, and K + G.
        keys: For each dof, a number that does not depend on the partition.
        rows: For each dof, the values of the basis vectors and then of the extensions.
        visual_mesh: The mesh on which to show the fields, or None.
        visual_rows: The same values for each component at each point of that mesh, or None if
            ``rows`` already is that.
    """

    space: SpaceDescription
    shape: tuple[int, int]
    keys: Iterable[np.ndarray]
    rows: Iterable[np.ndarray]
    visual_mesh: VisualMesh | None
    visual_rows: Iterable[np.ndarray] | None


class BasisFields(Protocol):
    """The basis vectors and the Dirichlet extensions of a model, and the ranks that hold them.

    The serial layers know nothing of MPI, and reach the other ranks through this interface alone.
    Every method but `leading` is collective.
    """

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on the first rank, and return its result or raise its error on all."""

    def collective(self) -> AbstractContextManager[None]:
        """Return a ``with`` block that either all ranks leave with an error, or none does."""

    def broadcast(self, item: T) -> T:
        """Return the first rank's ``item`` on all ranks."""

    def function(self, weights: np.ndarray) -> "fem.Function":
        """Return the field with these ``weights`` (K + G,) as a Function."""

    def visual_fields(self, weights: np.ndarray) -> VisualFields | None:
        """Return the field of each row of ``weights`` on the first rank, and None on the others."""

    def leading(self, size: int) -> "BasisFields":
        """Return a copy with only the first ``size`` basis vectors, and all extensions."""

    def write(self, task: Callable[[BasisStream], None]) -> None:
        """Run ``task`` on the first rank, with the whole basis as a stream."""
