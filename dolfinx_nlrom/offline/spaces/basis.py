"""The public `Basis`, and how a list of the user's Functions becomes one."""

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

# A function is dropped if less than this fraction of it lies outside the span of those before.
_DROP_TOLERANCE = 1e-10
# The like tolerance for i times a unit vector.
_COMPLEX_DROP_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """Functions that are orthonormal in a problem's inner product, the most important first.

    They vanish where the problem has Dirichlet conditions. ``len(basis)`` counts them,
    ``basis[i]`` is a ``fem.Function`` (collective), and ``basis[:k]`` is a smaller basis.

    Attributes:
        eigenvalues: The eigenvalue of each function of an `eigenbasis`, else None.
        singular_values: The singular value of each function of a `pod_basis` or a
            `residual_basis`, else None.
        factorizations: How many operators a `residual_basis` used as preconditioners, else None.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> basis = nlrom.eigenbasis(problem, 6)
        >>> len(basis[:4]), len(basis[:4].eigenvalues), isinstance(basis[0], fem.Function)
        (4, 4, True)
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
    """The K functions of ``basis`` as columns, on this rank's n free dofs, shape (n, K)."""
    return basis._vectors


def as_basis(
    discrete: Discretisation, functions: Iterable[fem.Function], argument: str = "basis"
) -> Basis:
    """Make a basis of the problem ``discrete`` from a `Basis` or a list of Functions. Collective.

    A `Basis` of this very problem is returned as it is. Anything else is orthonormalised in its
    order. Messages call the functions by the name of the user's ``argument``.
    """
    product = discrete.product
    if isinstance(functions, Basis) and functions._discrete.product is product and len(functions):
        return functions
    vectors = free_vectors(discrete, functions, argument)
    count = vectors.shape[1]
    orthonormal = OrthonormalSet(product, count)
    orthonormal.add(vectors, _DROP_TOLERANCE * product.norms(vectors))
    if not orthonormal.size:
        raise ValueError(f"{argument}: all of them are zero on the free dofs. Give nonzero ones.")
    if orthonormal.size < count:
        warn_user(
            f"Dropped {count - orthonormal.size} of the {count} functions as zero or linearly "
            f"dependent. The basis has {orthonormal.size}, and the problem has "
            f"{discrete.dofs.size} free dofs."
        )
    if discrete.dofs.space.is_complex:
        return Basis(discrete, _complex_span(product, orthonormal.vectors))
    return Basis(discrete, orthonormal.vectors)


def _complex_span(product: InnerProduct, vectors: np.ndarray) -> np.ndarray:
    """A basis whose real combinations are the complex combinations of the unit ``vectors``.

    Each vector is followed by i times itself, unless that adds nothing. Collective.
    """
    pairs = np.stack([vectors, times_i(vectors)], axis=2).reshape(len(vectors), -1)
    orthonormal = OrthonormalSet(product, pairs.shape[1])
    orthonormal.add(pairs, np.full(pairs.shape[1], _COMPLEX_DROP_TOLERANCE))
    return orthonormal.vectors


def free_vectors(discrete: Discretisation, functions: object, argument: str) -> np.ndarray:
    """Read the user's ``functions``, and take the Dirichlet extensions out of them. Collective.

    Returns a column for each function, on this rank's free dofs. Messages call the functions by
    the name of the user's ``argument``.
    """
    space = discrete.dofs.space
    if isinstance(functions, (Basis, Iterator)):
        functions = list(functions)
    with agreed(space.comm):
        if not isinstance(functions, Sequence) or not functions:
            raise TypeError(f"{argument} must be a list of at least one fem.Function.")
        columns = [space.read_function(f, f"{argument}[{i}]") for i, f in enumerate(functions)]
    require_same(space.comm, **{f"The length of {argument}": len(columns)})

    vectors = np.empty((len(discrete.dofs.free), len(columns)), order="F")
    with_other_data = []
    for i in range(len(columns)):
        vectors[:, i], has_other_data = discrete.extensions.free_part(columns.pop(0))
        if has_other_data:
            with_other_data.append(i)
    if with_other_data:
        warn_user(
            f"{argument}[{with_other_data[0]}] and {len(with_other_data) - 1} more have values on "
            "the Dirichlet boundary that are not the problem's data. These were set to zero."
        )
    return vectors


def check_count(dofs: Dofs, name: str, count: int) -> None:
    """Refuse the argument called ``name`` if its ``count`` of functions exceeds the free dofs."""
    if count > dofs.size:
        raise ValueError(
            f"{name} is {count}, but the problem has only {dofs.size} free dofs. "
            "Ask for fewer, or refine the mesh."
        )


def fix_signs(product: InnerProduct, vectors: np.ndarray) -> np.ndarray:
    """Choose a sign for each column of ``vectors``, so that it is the same on any number of ranks.

    With its sign, each has a positive product with a fixed pseudo-random vector. Collective.
    """
    probe = product.noise(1)
    return np.where(product.gram(vectors, probe)[:, 0] < 0, -1.0, 1.0)
