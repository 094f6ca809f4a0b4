"""The tuning constants of the linear solvers, and of the algorithms that are built on them."""

from dataclasses import dataclass

from .costs import Workload

_LONG_REDUCTION = Workload(loads=400, matrices=3)


@dataclass(frozen=True)
class SolverTuning:
    """How the solvers are chosen and run. No bound rests on any of these numbers.

    The best ordering of MUMPS is nested dissection. It takes longer to analyse than the quick
    one, minimum degree, and is faster from then on.

    Attributes:
        factor_memory_share: A factor may take this share of a rank's memory, or a distributed
            one that of all ranks. Several are held at once, beside the bases.
        small_factor_bytes: A factor that is guessed to be no larger is made whatever the loads: it
            takes a few seconds, and is more accurate and robust than multigrid. If the user has
            chosen the solver, no larger 3-D factor is made for a proof.
        guess_margin: A thin part may have a factor that is so many times smaller than its guess.
            If even that would not fit or not pay, the matrix is not analysed.
        max_vain_analysis_share: If only such a smaller factor would pay, the matrix is analysed
            where that takes less than this share of the time of multigrid.
        further_factor_bytes: The preconditioners beside the factor of the inner product may take
            this memory together. Each further one saves less than the one before.
        least_further_factors: So many are allowed beyond that limit, if the memory holds them.
        loads_by_parameters: The right-hand sides that a reduction is expected to need, if the
            operator has no parameter, one, or two.
        long_reduction: What is expected of any other: with more parameters, a transient, or a
            saddle point. Its matrices are the norm, a test of it, and one more.
        least_shared_flops: The ranks share a Cholesky factorisation with more operations than
            this. A smaller one takes less time than their messages.
        least_single_precision_flops: A preconditioner with more operations than this is tried in
            single precision.
        single_precision_error: It is kept if its relative error in the energy norm is below this.
        max_kept_analyses: The most symbolic analyses that a problem keeps for its patterns.
        max_widening: An analysis takes in new entries under its old ordering, if its entries and
            its operations grow at most by this factor.
        dofs_for_best_ordering: A problem with more free dofs than this gets the best ordering from
            the start, as every 3-D problem does.
        systems_for_best_ordering: A batch with more full-order systems than this for each rank
            gets the best ordering, since enough factorisations then share its analysis.
        krylov_rtol: The relative residual of an iterative solve, unless the user gives
            ``ksp_rtol``. What a solve leaves is measured and enters the bound, so a larger value
            saves iterations and loosens the bound.
        roughest_krylov_rtol: A solve that may stop early still reaches this relative residual.
        max_krylov_iterations: An iterative solve that needs more iterations is an error.
        gmres_restart: GMRES starts again after this many iterations. A larger number costs memory
            and orthogonalisation, and lowers the danger of stagnation.
        least_group_loads: Multigrid solves for so many loads or more together. A group takes as
            long as one to four single loads, and needs a copy of the coarse levels.
        search_direction_rtol: The relative residual to which a preconditioner is applied to the
            residuals that a space grows from. Errors in these directions enter no bound.
        max_extension_solves: The solver of the inner product is applied at most so often to extend
            the Dirichlet data.
        extension_tolerance: The extension is done when its residual is this share of the
            right-hand side. What is left is measured and enters the bound, so a larger value saves
            iterations and loosens the bound, most of all beside a large constant in the data.
        max_inverse_iterations: The most solves with which the least eigenvalue of the inner
            product is estimated. The estimate only says which lower bound to try first.
        max_inertia_trials: The most lower bounds of that eigenvalue that are tried, each a quarter
            of the one before. A trial costs a factorisation, and the product is refused if all
            fail.
        max_terms_in_residual_basis: If at most this many operator terms need solves, a projection
            keeps the representers of all but the last in its residual basis. The last is often
            the inner product less the others, and then needs no solve. With more terms it is
            cheaper to keep none.
        modes_per_shift: The most eigenpairs that spectrum slicing computes from one factorisation.
            A larger number saves factorisations, and costs memory and orthogonalisation.
        max_dense_eigenproblem: Where a cluster of eigenvalues rules out spectrum slicing, a
            problem with at most this many free dofs is solved densely, at a cubic cost.
    """

    factor_memory_share: float = 1 / 6
    small_factor_bytes: float = 6e8
    guess_margin: float = 2.5
    max_vain_analysis_share: float = 0.05
    further_factor_bytes: float = 1.2e9
    least_further_factors: int = 2
    loads_by_parameters: tuple[int, ...] = (10, 20, 80)
    long_reduction: Workload = _LONG_REDUCTION

    least_shared_flops: float = 2e9
    least_single_precision_flops: float = 2e9
    single_precision_error: float = 0.05
    max_kept_analyses: int = 3
    max_widening: float = 1.3
    dofs_for_best_ordering: int = 100_000
    systems_for_best_ordering: int = 8

    krylov_rtol: float = 1e-10
    roughest_krylov_rtol: float = 1e-4
    max_krylov_iterations: int = 2000
    gmres_restart: int = 60
    least_group_loads: int = 3
    search_direction_rtol: float = 1e-6

    max_extension_solves: int = 4
    extension_tolerance: float = 1e-9
    max_inverse_iterations: int = 20
    max_inertia_trials: int = 12
    max_terms_in_residual_basis: int = 4

    modes_per_shift: int = 30
    max_dense_eigenproblem: int = 1500
