"""The public functions that make a `Basis`, for users who take the stages of `reduce` singly."""

from collections.abc import Iterable

from dolfinx import fem

from ..common import checks
from ..common.progress import progress_bar
from ..common.warning import warn_user
from ..parameters.queries import Values
from .discrete.parallel import collective_call, require_same
from .problems.affine_problem import AffineProblem, discretisation_of
from .spaces import eigen, pod
from .spaces.basis import Basis, as_basis, check_count
from .spaces.cell_spaces import DEFAULT_MAX_SIZE
from .spaces.family import EquationFamily
from .spaces.growth.driver import GrowthGoal, grow_space
from .stages.request import ReductionRequest, check_growth_arguments

# The eigensolver holds about three vectors of doubles for each mode.
_BYTES_PER_MODE_AND_DOF = 24.0


def eigenbasis(problem: AffineProblem, size: int) -> Basis:
    """The ``size`` lowest modes of ``inner_product(u, v) = lambda * inner(u, v) * dx``. Collective.

    Where a factor fits on each rank, the ranks take a slice of the spectrum each, and matrix
    inertia proves that no mode is missed. Otherwise the search is repeated from new starts,
    away from the modes found, until it finds no lower one.

    Args:
        problem: The problem.
        size: The number of modes.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> modes = nlrom.eigenbasis(problem, 6)
        >>> modes
        Basis(6 functions on 49 free dofs)
        >>> bool((np.diff(modes.eigenvalues) >= 0).all())
        True
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("eigenbasis", rank=discrete.comm.rank):
        size = checks.require_integer("size", size)
        require_same(discrete.comm, size=size)
        check_count(discrete.dofs, "size", size)
        needed_bytes = _BYTES_PER_MODE_AND_DOF * size * discrete.dofs.size / discrete.comm.size
        checks.require_memory(f"A basis of size {size}", needed_bytes, "Ask for fewer modes.")
        eigenvalues, vectors = eigen.lowest_modes(discrete.product, discrete.assembler, size)
    return Basis(discrete, vectors, eigenvalues=eigenvalues)


def residual_basis(
    problem: AffineProblem,
    rtol: float = 1e-6,
    *,
    samples: int | Values | None = None,
    max_size: int = DEFAULT_MAX_SIZE,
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

    Example:
        With the problem of the example of `AffineProblem`:

        >>> basis = nlrom.residual_basis(problem, rtol=1e-6)
        >>> len(basis) < 15, basis.factorizations
        (True, 1)
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("residual_basis", rank=discrete.comm.rank):
        request = ReductionRequest(rtol=rtol, samples=samples, max_size=max_size, seed=seed)
        values, _ = check_growth_arguments(discrete.comm, discrete.box, request)
        family = EquationFamily.of(discrete, values, rtol, request.basis_tuning, with_outputs=False)
        goal = GrowthGoal(
            rtol=rtol,
            max_size=max_size,
            preconditioner_point=family.central_point,
            needs_bounds=False,
        )
        grown = grow_space(family, family.primal, values, goal)
    if grown.reached > rtol:
        advice = "New vectors no longer lower it: raise rtol."
        if grown.obstacle is not None:
            advice = grown.obstacle.advice
        warn_user(
            f"residual_basis reached a relative bound of {grown.reached:.1e}, not rtol = {rtol:g}. "
            f"{advice}"
        )
    return Basis(
        discrete,
        grown.space.vectors,
        singular_values=grown.space.singular_values,
        factorizations=grown.space.factorizations,
    )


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

    Example:
        With the problem of the example of `AffineProblem`:

        >>> snapshots = problem.solve([[0.1, 0], [0.1, 10], [1, 10]])
        >>> nlrom.pod_basis(problem, snapshots, 2)
        Basis(2 functions on 49 free dofs)
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("pod_basis", rank=discrete.comm.rank):
        checks.require_positive("rtol", rtol, or_zero=True)
        if size is not None:
            check_count(discrete.dofs, "size", checks.require_integer("size", size))
        require_same(discrete.comm, size=size, rtol=rtol)
        chunks = pod.snapshot_blocks(discrete, snapshots)
        singular_values, vectors, snapshot_count = pod.pod_modes(
            discrete.product, chunks, size, rtol
        )
    mode_count = len(singular_values)
    if size is not None and mode_count < size:
        warn_user(
            f"size is {size}, but the {snapshot_count} snapshots have only {mode_count} modes "
            f"above rtol = {rtol:g}. The basis has {mode_count}."
        )
    return Basis(discrete, vectors, singular_values=singular_values)


def function_basis(problem: AffineProblem, functions: Iterable[fem.Function]) -> Basis:
    """Orthonormalise ``functions`` in their order, dropping dependent ones. Collective.

    Args:
        problem: The problem.
        functions: Functions on its space, such as analytic modes or a legacy basis. The
            problem's Dirichlet data is taken out of those that carry it. In a complex problem,
            i times each follows it.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> bubble = fem.Function(V)
        >>> bubble.interpolate(lambda x: x[0] * (1 - x[0]) * x[1] * (1 - x[1]))
        >>> len(nlrom.function_basis(problem, [bubble]))
        1
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("function_basis", rank=discrete.comm.rank):
        return as_basis(discrete, functions, "functions")
