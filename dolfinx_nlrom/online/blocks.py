"""All that the trainer and the model know about a problem."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from .box import Box
from .coercivity import Coercivity
from .expressions import Program
from .lifts import LiftNorms
from .outputs import Output
from .system import ReducedSystem

T = TypeVar("T")


class Fields(Protocol):
    """The part of a model that has the size of the mesh: the basis and the Dirichlet lifts."""

    def on_root(self, task: Callable[[], T]) -> T:
        """Run ``task`` on one rank, and return its result or raise its error on all."""

    def together(self) -> AbstractContextManager[None]:
        """A block that all ranks leave with an error, or none."""

    def function(self, coefficients: np.ndarray, lift_thetas: np.ndarray) -> Any:
        """Combine the basis and the lifts into a ``fem.Function``."""

    def leading(self, size: int) -> "Fields":
        """The same with only the first ``size`` basis vectors."""

    def write(self, task: Callable[[Any], None]) -> None:
        """Run ``task`` on one rank, with the basis as a `modelfile.BasisStream`."""


@dataclass(frozen=True, eq=False, repr=False)
class Blocks:
    """A problem projected on a basis: the result of `project`, and the input of `train`.

    The attributes are internal.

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
    """

    box: Box
    thetas: Program
    system: ReducedSystem
    boundary: LiftNorms
    coercivity: Coercivity
    outputs: dict[str, Output]
    interpolated: bool
    fields: Fields | None = None

    def __repr__(self) -> str:
        return (
            f"Blocks({self.system.size} basis vectors, {self.system.terms} operator terms, "
            f"{self.system.loads} load terms, parameters {list(self.box.names)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        # Function spaces and communicators cannot go to another process.
        return {**self.__dict__, "fields": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Blocks":
        return self

    def save(self, path: str | os.PathLike[str], *, basis: bool = True) -> None:
        """Write the blocks to a file for `load`, so that `train` can run elsewhere. Collective.

        Args:
            path: The file. It is replaced only once the new one is complete.
            basis: Whether to include the basis, which ``reconstruct`` needs.
        """
        from .modelfile import save

        save(self, path, basis)


def lift_thetas(blocks: Blocks, thetas: np.ndarray) -> np.ndarray:
    """The columns of ``thetas`` (n, len(blocks.thetas)) that multiply the Dirichlet lifts."""
    return thetas[:, blocks.system.terms + blocks.system.loads : -2]


def restrict(blocks: Blocks, change: np.ndarray) -> Blocks:
    """The blocks for the basis ``old @ change``, with orthonormal ``change``. Keeps ``fields``."""
    return replace(
        blocks,
        system=blocks.system.restrict(change),
        boundary=blocks.boundary.restrict(change),
        outputs={name: output.restrict(change) for name, output in blocks.outputs.items()},
    )


def leading(blocks: Blocks, size: int) -> Blocks:
    """The blocks for the first ``size`` basis vectors."""
    if size == blocks.system.size:
        return blocks
    fields = blocks.fields and blocks.fields.leading(size)
    return replace(restrict(blocks, np.eye(blocks.system.size, size)), fields=fields)
