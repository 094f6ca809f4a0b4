"""The public ways to a `Basis`."""

from collections.abc import Iterable

from dolfinx import fem

from ..common import checks
from ..common.warning import warn_user
from ..parameters.queries import Values
from .discrete.parallel import collective_call, require_same
from .problems.affine_problem import AffineProblem, discretisation_of
from .spaces import eigen, pod
from .spaces.basis import Basis, as_basis, check_count
from .spaces.family import EquationFamily
from .spaces.growth import MAX_SIZE, Growth, growth_arguments


def eigenbasis(problem: AffineProblem, size: int) -> Basis:
    """The ``size`` lowest modes of ``inner_product(u, v) = lambda * inner(u, v) * dx``. Collective.

    Where a factor fits on each rank, the ranks take a slice of the spectrum each, and matrix
    inertia proves that no mode is missed. Otherwise the search is repeated from new starts,
    away from the modes found, until it finds no lower one.
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm):
        size = checks.require_integer("size", size)
        require_same(discrete.comm, size=size)
        check_count(discrete.dofs, "size", size)
        needed = 24.0 * size * discrete.dofs.size / discrete.comm.size
        checks.require_memory(f"A basis of size {size}", needed, "Ask for fewer modes.")
        values, vectors = eigen.lowest_modes(discrete.product, discrete.assembler, size)
    return Basis(discrete, vectors, eigenvalues=values)


def residual_basis(
    problem: AffineProblem,
    rtol: float = 1e-6,
    *,
    samples: int | Values | None = None,
    max_size: int = MAX_SIZE,
    seed: int = 0,
) -> Basis:
    """A basis whose linear model has a relative bound under ``rtol`` at the samples. Collective.

    The operator is factored at the centre of the box, and applied to the leading directions of
    the reduced model's residuals, round after round. Where that converges slowly, a few more
    operators are factored. The result is ordered by importance.

    Args:
        problem: The problem.
        rtol: The bound to reach. If it is out of reach, a warning says what was.
        samples: Parameter values, or how many to draw from the box.
        max_size: The most vectors to grow.
        seed: Seeds the drawing of samples.
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm):
        values, _ = growth_arguments(discrete, rtol, samples, max_size, seed)
        family = EquationFamily.of(discrete, values, rtol, with_outputs=False)
        growth = Growth(family, family.primal, values, max_size, discrete.box.centre[0])
        reached = growth.grow(rtol).bounds.max()
        vectors, _, singular, count = growth.ordered(rtol)
        obstacle = growth.obstacle(rtol) or "New vectors no longer lower it: raise rtol."
    if reached > rtol:
        warn_user(
            f"residual_basis reached a relative bound of {reached:.1e}, not rtol = {rtol:g}. "
            f"{obstacle}"
        )
    return Basis(discrete, vectors, singular_values=singular, factorizations=count)


def pod_basis(
    problem: AffineProblem,
    snapshots: Iterable[fem.Function] | Values,
    size: int | None = None,
    *,
    rtol: float = 1e-12,
) -> Basis:
    """The proper orthogonal decomposition in the problem's inner product. Collective.

    It takes the SVD of a triangular factor, and not the eigenvalues of a Gram matrix, so
    singular values are accurate down to about 1e-14 of the largest.

    Args:
        problem: The problem.
        snapshots: A list of Functions, or parameter values at which to solve the problem.
        size: The most modes to keep.
        rtol: Keep only modes with a singular value above this share of the largest.
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm):
        checks.require_positive("rtol", rtol, or_zero=True)
        if size is not None:
            check_count(discrete.dofs, "size", checks.require_integer("size", size))
        require_same(discrete.comm, size=size, rtol=rtol)
        blocks = pod.snapshot_blocks(discrete, snapshots)
        singular, vectors, count = pod.pod_modes(discrete.product, blocks, size, rtol)
    if size is not None and len(singular) < size:
        warn_user(
            f"size is {size}, but the {count} snapshots have only {len(singular)} modes above "
            f"rtol = {rtol:g}. The basis has {len(singular)}."
        )
    return Basis(discrete, vectors, singular_values=singular)


def function_basis(problem: AffineProblem, functions: Iterable[fem.Function]) -> Basis:
    """Orthonormalise ``functions`` in their order, dropping dependent ones. Collective.

    Args:
        problem: The problem.
        functions: Functions on its space, such as analytic modes or a legacy basis. The
            problem's Dirichlet data is taken out of those that carry it. In a complex problem,
            i times each follows it.
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm):
        return as_basis(discrete, functions, "functions")
