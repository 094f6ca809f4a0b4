"""`Basis`, and the one made of the user's own Functions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from ...common.warning import warn_user
from ..discrete.complex_pairs import times_i
from ..discrete.dofs import Dofs
from ..discrete.parallel import agreed, require_same
from ..problems.discretisation import Discretisation
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import OrthonormalSet

# A vector is dependent if less than this share of it lies outside the span of those before.
_DEPENDENT = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """Functions that are orthonormal in a problem's inner product, the most important first.

    They vanish where the problem has Dirichlet conditions. ``len(basis)`` counts them,
    ``basis[i]`` is a ``fem.Function`` (collective), and ``basis[:k]`` is a smaller basis.

    Attributes:
        eigenvalues: Those of an `eigenbasis`, else None.
        singular_values: Those of a `pod_basis` or a `residual_basis`, else None.
        factorizations: How many operators a `residual_basis` used as preconditioners, else None.
    """

    _discrete: Discretisation
    _vectors: np.ndarray  # This rank's free dofs, shape (n, K).
    eigenvalues: np.ndarray | None = field(default=None, kw_only=True)
    singular_values: np.ndarray | None = field(default=None, kw_only=True)
    factorizations: int | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return self._vectors.shape[1]

    def __iter__(self) -> Iterator[fem.Function]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int | slice) -> "fem.Function | Basis":
        if isinstance(index, slice):
            spectra = {name: getattr(self, name) for name in ("eigenvalues", "singular_values")}
            kept = {name: values[index] for name, values in spectra.items() if values is not None}
            return replace(self, _vectors=self._vectors[:, index], **kept)
        dofs = self._discrete.dofs
        with agreed(dofs.comm):
            return dofs.space.to_function(dofs.embed(self._vectors[:, index]))

    def __repr__(self) -> str:
        return f"Basis({len(self)} functions on {self._discrete.dofs.size} free dofs)"


def vectors_of(basis: Basis) -> np.ndarray:
    """This rank's free dofs of ``basis``, shape (n, K)."""
    return basis._vectors


def as_basis(
    discrete: Discretisation, functions: Iterable[fem.Function], argument: str = "basis"
) -> Basis:
    """The user's ``argument``, a `Basis` or a list of Functions, as a basis of ``problem``."""
    if (
        isinstance(functions, Basis)
        and functions._discrete.product is discrete.product
        and len(functions)
    ):
        return functions
    vectors = free_vectors(discrete, functions, argument)
    found = OrthonormalSet(discrete.product, vectors.shape[1])
    found.add(vectors, _DEPENDENT * discrete.product.norms(vectors))
    if not found.size:
        raise ValueError(f"{argument}: all of them are zero on the free dofs. Give nonzero ones.")
    if found.size < vectors.shape[1]:
        warn_user(
            f"Dropped {vectors.shape[1] - found.size} of the {vectors.shape[1]} functions as zero "
            f"or linearly dependent. The basis has {found.size}, and the problem has "
            f"{discrete.dofs.size} free dofs."
        )
    if (
        discrete.dofs.space.rows_per_dof == 2
    ):  # Coefficients are real, and the span is meant as complex.
        both = np.stack([found.vectors, times_i(found.vectors)], axis=2).reshape(len(vectors), -1)
        found = OrthonormalSet(discrete.product, both.shape[1])
        found.add(both, np.full(both.shape[1], 1e-8))
    return Basis(discrete, found.vectors)


def free_vectors(discrete: Discretisation, functions: object, argument: str) -> np.ndarray:
    """The user's ``functions`` less the Dirichlet lifts, on the free dofs, shape (n, count)."""
    space = discrete.dofs.space
    if isinstance(functions, (Basis, Iterator)):
        functions = list(functions)
    with agreed(space.comm):
        if not isinstance(functions, Sequence) or not functions:
            raise TypeError(f"{argument} must be a list of at least one fem.Function.")
        columns = [space.read_function(f, f"{argument}[{i}]") for i, f in enumerate(functions)]
    require_same(space.comm, **{f"The length of {argument}": len(columns)})
    vectors, stray = np.empty((len(discrete.dofs.free), len(columns)), order="F"), []
    for i in range(len(columns)):
        vectors[:, i], has_data = discrete.extensions.free_part(columns.pop(0))
        stray += [i] * has_data
    if stray:
        warn_user(
            f"{argument}[{stray[0]}] and {len(stray) - 1} more have values on the Dirichlet "
            "boundary that are not the problem's data. These were set to zero."
        )
    return vectors


def check_count(dofs: Dofs, name: str, count: int) -> None:
    """Refuse more basis functions than the problem has free dofs."""
    if count > dofs.size:
        raise ValueError(
            f"{name} is {count}, but the problem has only {dofs.size} free dofs. "
            "Ask for fewer, or refine the mesh."
        )


def fix_signs(product: InnerProduct, vectors: np.ndarray) -> np.ndarray:
    """Signs (K,) that make ``vectors`` the same on any number of ranks."""
    probe = product.noise(1)
    return np.where(product.gram(vectors, probe)[:, 0] < 0, -1.0, 1.0)
