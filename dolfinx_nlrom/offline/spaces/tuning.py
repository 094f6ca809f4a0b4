"""The tuning constants of the basis stage.

None of them enters an error bound. They decide how large a basis is and what it costs to find,
and a poor choice shows as a missed tolerance or as a slow `reduce`. Each says what it trades. They
have no measurement of their own: judge a change by `benchmarks/beside_commit.py`.

A *share* is a fraction of the user's ``rtol``. The shares leave room for one another. The samples
get half of ``rtol``, growth aims at half of that so that compression has something to cut, and the
rest is for the parameter values that were never drawn, and for the charts.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class GrowthTuning:
    """How one space is grown from residuals.

    Attributes:
        active_samples: A round solves the reduced system at about this many samples only, since
            those solves would otherwise cost more than the new vectors.
        rounds_per_selection: After this many rounds all samples are looked at again, and the
            active ones are chosen anew.
        max_size_for_all_samples: A larger space chooses anew in every round, and its look ends once
            it has found enough samples that fail.
        complex_active_fraction: Such a space takes only this fraction of ``active_samples`` if its
            samples are complex and it is costly, as `GrowingSpace.is_costly` defines that.
        first_search_size: From this size on, growth searches now and then for harder samples.
        search_growth: The space must grow by this factor between two searches.
        search_steps: That search varies the worst samples so many times over.
        varied_samples: Each step varies so many samples, and at most as many variants join.
        variants: The number of variants that a step tries.
        first_directions: The space starts with at most this many vectors, for the leading loads.
        error_steps: An approximate error takes so many steps of conjugate gradients. More give a
            smaller space, at a solve each.
        direction_cutoff: A direction of the residuals is added only if its singular value is at
            least this fraction of the first. Weaker ones change once the strong ones are added.
        round_growth: A round adds up to this fraction of the space for each preconditioner. More
            saves rounds, and adds vectors that later ones would have made needless.
        min_round_directions: That limit is never below this number.
        relevant_bound_ratio: A round serves a preconditioner only if the worst of its samples has
            this fraction of the worst bound.
        slow_rounds: Convergence is slow if this many rounds have not gained ``slow_factor``.
            Another operator is then factored.
        slow_factor: See ``slow_rounds``.
        max_direct_preconditioners: The most factors that one space holds at a time.
        max_iterative_preconditioners: The like limit for iterative solvers, which serve the larger
            meshes.
        first_forecast_size: From this many vectors on, the fall of the bound is steady enough to
            forecast the final size.
        preconditioner_time_ratio: Another operator is factored only if that takes at most this
            fraction of the time that growth is forecast to go on for.
        negligible_setup: A factorisation of at most so many estimated seconds is always worth it.
        tolerated_condition: Any other is not made for a symmetric operator whose preconditioned
            condition number is below this. One preconditioner then needs no more vectors than
            several, whose directions overlap, and it solves for wider blocks.
        max_exact_terms: Beyond this many residual terms, a sketch and one final certificate cost
            less than an exact residual basis in every round.
        max_exact_solves: With an iterative solver they do so once the exact basis would take this
            many solves more than a sketch.
        first_trend_size: From this many vectors on, a forecast can show that those limits will be
            passed, so that the sketch starts early.
        max_trend_factor: That forecast is trusted up to this many times the present size.
        many_residual_terms: A system with more residual terms is costly to query, so its POD is
            weighted to make it smaller.
        costly_leeway: The growth of such a space ends once its samples are within this factor of
            its aim.
        cheap_growth: It goes all the way if its vectors take at most so many estimated seconds,
            since a finer space is compressed to a smaller model.
        max_probed_size: The default of ``max_size`` for a space that probes can certify, whose cost
            grows more slowly with its size.
        memory_share: That default is lowered until growth takes this share of the memory.
        min_shared_work: The ranks share out the samples if their number times the cube of the size
            is above this. Otherwise rank 0 solves them sooner than the results could be gathered.
        defect_share: The share that an iterative solver's residuals may add for one vector.
        defect_share_with_outputs: The same share where there are outputs, whose bounds a defect
            enters at first order.
        negligible_share: A relative error of the residual terms that adds only this share is not
            worth any work to lower.
    """

    active_samples: int = 192
    rounds_per_selection: int = 5
    max_size_for_all_samples: int = 200
    complex_active_fraction: float = 0.5
    first_search_size: int = 130
    search_growth: float = 1.4
    search_steps: int = 2
    varied_samples: int = 24
    variants: int = 72
    first_directions: int = 8
    error_steps: int = 7
    direction_cutoff: float = 0.1
    round_growth: float = 0.25
    min_round_directions: int = 4
    relevant_bound_ratio: float = 0.1
    slow_rounds: int = 4
    slow_factor: float = 10.0
    max_direct_preconditioners: int = 6
    max_iterative_preconditioners: int = 3
    first_forecast_size: int = 25
    preconditioner_time_ratio: float = 0.25
    negligible_setup: float = 0.1
    tolerated_condition: float = 40.0
    max_exact_terms: int = 180
    max_exact_solves: int = 30
    first_trend_size: int = 8
    max_trend_factor: float = 4.0
    many_residual_terms: int = 700
    costly_leeway: float = 2.0
    cheap_growth: float = 2.0
    max_probed_size: int = 1500
    memory_share: float = 0.4
    min_shared_work: float = 1e8
    defect_share: float = 0.05
    defect_share_with_outputs: float = 0.01
    negligible_share: float = 1e-3


@dataclass(frozen=True)
class ProbeTuning:
    """When random probes certify a space, and how many. The chance of failure is not tuned.

    Attributes:
        counts: The numbers of probes to choose from. More give a sharper bound, by the factors in
            docs/bound.md. Each costs a solve offline, and a column of the residual factor online.
        time_ratio: The largest number is taken whose time is at most this fraction of growth's.
        negligible_seconds: A certificate that is estimated to take no longer is cheap in any case.
        max_exact_terms: A space with more residual terms gets probes however small its mesh, since
            an exact residual factor would slow its queries.
        least_gain: A smaller one gets them if exact norms would take this many times as long.
        kept_ratio: Before compression, a space is expected to keep this fraction of its vectors.
        free_inflation: Probes may overstate norms by this factor at no cost in vectors, since their
            model needs no room for charts. The tolerance of growth is lowered for the rest.
        max_steering_degree: The highest degree of the polynomial for a sketch's probes. A higher
            one is right for smoother residuals, and each degree costs a sparse product.
        max_certifying_degree: The like limit for the probes that certify.
        judged_vectors: The degree is chosen for this many residuals, or for so many of the last
            basis vectors.
    """

    counts: tuple[int, ...] = (64, 128, 192, 256)
    time_ratio: float = 0.3
    negligible_seconds: float = 1.0
    max_exact_terms: int = 700
    least_gain: float = 2.0
    kept_ratio: float = 0.7
    free_inflation: float = 1.3
    max_steering_degree: int = 48
    max_certifying_degree: int = 200
    judged_vectors: int = 8


@dataclass(frozen=True)
class AcceptanceTuning:
    """When a grown space is accepted, which is judged on fresh parameter values.

    Attributes:
        sample_share: The share that the compressed space meets at its samples.
        manifold_share: The share for a space that is to hold a smooth manifold, whose lifting adds
            an error of its own.
        leeway: Fresh values may exceed the samples' tolerance by this factor.
        probe_leeway: A bound from certifying probes may exceed that by this further factor, which
            brings it just under ``rtol``.
        projection_leeway: This is added to ``leeway`` for the exact bound of a sketched space,
            since a sketch only estimates norms.
        tightening: If the certified bound fails all the same, the tolerance is multiplied by this.
        joining_fraction: If fresh values fail, this fraction of them joins the samples.
        costly_compression_factors: For a space with many residual terms, the factor on the
            tolerance of compression in each attempt. The last holds for all later attempts.
        mended_fraction: See `growth.driver.Acceptance`. The fresh values crowd on the faces of the
            box, so far fewer queries than this fraction come near the tolerance.
        max_projections: A sketched space is certified at most this often, as that is the dear step.
        max_attempts: After this many failed checks the space is taken as it is.
        max_exhausted_attempts: The like limit for a space that can grow no more, where further
            checks can only change which modes are kept.
        fresh_samples: The number of values in one check on the whole box.
        min_manifold_samples: A manifold starts its training with at least this many samples.
        examined_samples: At this many samples, a user's basis is examined for what limits it.
    """

    sample_share: float = 0.5
    manifold_share: float = 0.1
    leeway: float = 1.4
    probe_leeway: float = 1.42
    projection_leeway: float = 0.3
    tightening: float = 0.85
    joining_fraction: float = 1 / 8
    costly_compression_factors: tuple[float, ...] = (0.85, 0.7, 0.5, 0.4)
    mended_fraction: float = 0.02
    max_projections: int = 3
    max_attempts: int = 20
    max_exhausted_attempts: int = 2
    fresh_samples: int = 2048
    min_manifold_samples: int = 256
    examined_samples: int = 128


@dataclass(frozen=True)
class PatchTuning:
    """When the box is cut into patches, each with a space of its own.

    The cost of growth rises faster than the size of a space, so several small spaces can cost less
    than a large one, although each needs its own factorisations.

    Attributes:
        max_whole_size: The whole box is cut if its space is expected to pass this size.
        dear_setup: A factorisation is dear if it takes more than so many estimated seconds. Dozens
            of them would then cost more than one large space.
        dear_forecast_fraction: The whole box is then cut only if its space is expected to pass
            ``max_size``. So large a size is forecast once this fraction of it has been grown.
        iterative_forecast_fraction: The like fraction without a factor. Patches then take so long
            that an early forecast is not trusted.
        max_patch_size: A patch is cut again if its space is expected to pass this size.
        vectors_per_load: That limit is at least this many vectors for each load, since no cut
            lowers their number.
        gain_of_a_cut: A cut is expected to divide the size of a space by at most this. All cuts
            that are thus sure to be needed are made at once, as each attempt costs a factorisation.
        max_cuts_at_once: The most levels of cuts that are made from one attempt.
        samples_per_vector: A half is cut again in that attempt only if it has this many samples for
            each vector that is compared.
        max_parameters: Patches multiply with each parameter of the operator, and do not pay beyond
            this many.
        max_depth: A cell that this many cuts lead to is not cut again.
        futile_ratio: A cell is not cut again if the last cut left it this fraction of the expected
            size.
        samples: The number of samples that a patch draws. It takes as many again from those of the
            whole box, and twice as many for each check.
        merge_share: The share that merging the patches into one basis may add to a bound.
        chart_time_ratio: Charts may take this fraction of the estimated time of growth.
        patch_budget_ratio: A patch spends this fraction of that time.
        anchor_budget_ratio: The cell of an anchor spends this fraction, since it is small already.
        min_chart_budget: The charts of an uncut box may always take this many nanoseconds, which
            no user would notice.
    """

    max_whole_size: int = 350
    dear_setup: float = 0.05
    dear_forecast_fraction: float = 0.15
    iterative_forecast_fraction: float = 0.9
    max_patch_size: int = 125
    vectors_per_load: int = 4
    gain_of_a_cut: float = 1.9
    max_cuts_at_once: int = 3
    samples_per_vector: int = 8
    max_parameters: int = 3
    max_depth: int = 7
    futile_ratio: float = 0.9
    samples: int = 256
    merge_share: float = 0.1
    chart_time_ratio: float = 0.25
    patch_budget_ratio: float = 1 / 2
    anchor_budget_ratio: float = 1 / 8
    min_chart_budget: float = 8e7


@dataclass(frozen=True)
class DipTuning:
    """The search for narrow dips of the stability bound.

    Attributes:
        neighbours: Each point is compared with this many neighbours.
        neighbour_distance: A neighbour lies this fraction of the way to a random point of the box.
        min_depth: The bound dips at a point if a neighbour's bound is larger by this factor.
        searched_values: The number of values that are searched. Some thousand miss the dips.
        max_kept: At most this many of the deepest join the samples.
    """

    neighbours: int = 3
    neighbour_distance: float = 0.03
    min_depth: float = 2.0
    searched_values: int = 2**16
    max_kept: int = 512


@dataclass(frozen=True)
class TransientTuning:
    """How the space of a transient is grown at frequencies, and checked in time.

    Attributes:
        default_max_size: The default of ``max_size``. Frequencies take more vectors than parameters
            alone.
        samples: The number of parameter values, and of frequency samples for one channel. A
            complex solution is worth two real ones.
        samples_per_vector: A costly space draws further samples as it grows, to have so many for
            each vector. With fewer, its POD serves them and misses the values in between.
        leeway: Fresh frequencies may exceed the samples' tolerance by this factor. The bound of a
            signal is a mean over frequencies, and so lies below that of the worst.
        free_inflation: This takes the place of `ProbeTuning.free_inflation`. It is below one: a
            large space errs most between its samples, and a failed check in time would cost it
            another compression and other probes. On the package of `tests/parts.py`, 0.55 leaves
            up to 1.5 % of checked values near ``rtol`` or above it, and 1 leaves up to 7 %.
        mended_fraction: This takes the place of `AcceptanceTuning.mended_fraction`. It is more,
            since a check in time follows.
        max_strict_size: If serving every frequency alike would take more vectors than this, the
            fast ones are served less well.
        strict_cycles: A frequency is fast if it has more cycles than this in ``times``.
        fading: Crank-Nicolson's frequencies have no upper end. Beyond 1 / dt they hold a shrinking
            part of any signal, and a body responds to them less and less. So the tolerance grows
            with this power of the frequency. For Dirichlet data, whose response does not fall, the
            power is less by one.
        frequency_triangle: The left end, the peak and the right end of the triangular distribution
            of frequencies, where 0 is the lowest and 1 the highest. It is clipped to those.
        checked_values: The check in time draws this many parameter values.
        checked_steps: That check leaves out values to stay near this many time steps in all.
        min_checked_values: However long the run, it keeps about this many values or more.
        aimed_share: After a failed check, the frequencies' share is scaled to reach this one.
        share_factors: The least and the largest factor of that scaling.
        progress_ratio: A check has stalled unless its bound is below this fraction of the last.
        near_rtol_factor: Each check has other parameter values. So within this factor of ``rtol``
            one stall may be chance, and does not end the growth.
        accepted_share: A space is accepted once the check in time reaches this share.
    """

    default_max_size: int = 1000
    samples: int = 384
    samples_per_vector: float = 2.0
    leeway: float = 1.9
    free_inflation: float = 0.55
    mended_fraction: float = 0.15
    max_strict_size: int = 400
    strict_cycles: int = 50
    fading: float = 1.25
    frequency_triangle: tuple[float, float, float] = (-0.6, 0.9, 1.2)
    checked_values: int = 96
    checked_steps: int = 200_000
    min_checked_values: int = 8
    aimed_share: float = 0.6
    share_factors: tuple[float, float] = (0.05, 0.7)
    progress_ratio: float = 0.8
    near_rtol_factor: float = 5.0
    accepted_share: float = 0.9


@dataclass(frozen=True)
class KrylovDepthTuning:
    """The choice of the rational Krylov subspace in which a transient makes its steps.

    Attributes:
        min_model_size: A model with fewer vectors is quick enough without such a subspace.
        min_saving: The subspace has to save this fraction of the vectors.
        share: The share that the subspace may add to the bound.
        decades_per_pole: One pole serves this many decades of frequency.
        max_poles: Each pole costs every query a factorisation of the reduced matrix.
        tried_values: The depth is tried at this many parameter values.
        tried_frequencies: At each of them it is tried at this many frequencies.
    """

    min_model_size: int = 32
    min_saving: float = 0.5
    share: float = 0.2
    decades_per_pole: int = 3
    max_poles: int = 4
    tried_values: int = 12
    tried_frequencies: int = 24


@dataclass(frozen=True)
class BasisTuning:
    """All tuning of the basis stage. It travels with the `EquationFamily`."""

    growth: GrowthTuning = field(default_factory=GrowthTuning)
    probes: ProbeTuning = field(default_factory=ProbeTuning)
    acceptance: AcceptanceTuning = field(default_factory=AcceptanceTuning)
    patches: PatchTuning = field(default_factory=PatchTuning)
    dips: DipTuning = field(default_factory=DipTuning)
    transient: TransientTuning = field(default_factory=TransientTuning)
    krylov_depth: KrylovDepthTuning = field(default_factory=KrylovDepthTuning)
