"""The tuning constants of the stability stage.

These numbers trade the cost of a proof against the sharpness of its bound. No value of them makes
a bound false: they only choose what is tried. A problem passes them down from
`Discretisation.stability_tuning`.
"""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class EigenvalueTuning:
    """How an eigensolver's estimate is turned into a proved end of a spectrum.

    Each trial costs a factorisation or, where no factor fits, some CG solves. A proof by solves
    takes the longer, the nearer it goes to the eigenvalue, so it tries fewer and safer levels.

    Attributes:
        tolerances_with_factor: The eigensolver's tolerances, tried until one gives an eigenpair.
        tolerances_without_factor: The eigensolver's tolerances where no factor fits.
        shares_with_factor: The shares of an estimated least eigenvalue that are tried as its lower
            bound. The small ones serve when the eigensolver has missed an eigenvalue.
        shares_without_factor: The shares where no factor fits. If none can be proved, the last is
            used as an estimate.
        margin_with_factor: How far below the estimated lower end of an indefinite spectrum the
            first trial lies, relative to that end.
        margin_without_factor: The margin where no factor fits, or tests are dear.
        margin_of_upper_end: In those cases, this share of the upper end joins the margin.
        margin_growth: The factor by which the margin grows after a failed trial.
        trials_with_factor: The number of margins that are tried before Gershgorin's bound is used.
        trials_without_factor: The number of margins where no factor fits.
    """

    tolerances_with_factor: tuple[float, ...] = (3e-3, 1e-1, 1e3)
    tolerances_without_factor: tuple[float, ...] = (3e-2, 1e-1, 1e3)
    shares_with_factor: tuple[float, ...] = (0.995, 0.97, 0.85, 0.5, *10.0 ** -np.arange(1, 13))
    shares_without_factor: tuple[float, ...] = (0.8, 0.4)
    margin_with_factor: float = 1e-3
    margin_without_factor: float = 0.1
    margin_of_upper_end: float = 0.01
    margin_growth: float = 4
    trials_with_factor: int = 30
    trials_without_factor: int = 4


@dataclass(frozen=True)
class EconomyTuning:
    """What a sharper bound saves, and what it may cost. Seconds are those of `SolverCosts`.

    Attributes:
        cheap_test_seconds: A test of definiteness that takes longer is dear. Bounds are then proved
            at safe shares of rough estimates, which saves factorisations and loses sharpness.
        later_solves: With a sharp bound, the later stages take about as long as so many solves.
        products_per_solve: Each of those comes with work like so many sparse products.
        least_later_seconds: They count as at least this long, since a smaller basis also makes
            every query quicker.
        loss_exponent: They take longer by this power of the factor by which the bound is too low.
            A factor of ten costs a quarter more vectors, and growth goes with their square.
        query_seconds: The price of one more constraint in the linear program of all queries.
        table_seconds: What the table of coefficients takes for each term, whatever the mesh.
        table_products: Beside that, it takes as long as so many sparse products for each term.
        stated_share: Dear tests of a stated bound may take this share of the later stages' time.
    """

    cheap_test_seconds: float = 0.03
    later_solves: int = 1000
    products_per_solve: int = 4
    least_later_seconds: float = 2.0
    loss_exponent: float = 0.2
    query_seconds: float = 0.03
    table_seconds: float = 0.05
    table_products: int = 100
    stated_share: float = 0.5


@dataclass(frozen=True)
class RitzTuning:
    """The shared space from which least eigenvalues are estimated with no new factor.

    Attributes:
        random_starts: The number of random loads whose responses the space starts with. More make
            it less likely that an estimate settles at a higher eigenvalue.
        max_steps: The largest number of solves for the estimate that a proof is to follow.
        settled_share: An estimate has settled if a step lowers it by less than this share.
        negligible_correction: A correction is dropped if its norm is below this share of the
            estimate. It could lower the estimate by about the square of that.
        max_size: The space restarts at this dimension. A larger one keeps more of what it has
            learnt, and makes each estimate slower.
        kept_targets: A restart keeps the Ritz vectors of so many of the latest thetas.
        shares: The shares of an estimate that are tried as a lower bound, each by one test.
    """

    random_starts: int = 2
    max_steps: int = 16
    settled_share: float = 0.01
    negligible_correction: float = 0.03
    max_size: int = 56
    kept_targets: int = 20
    shares: tuple[float, ...] = (0.8, 0.4)


@dataclass(frozen=True)
class RayTuning:
    """The plan of the rays that sharpen a min-theta bound.

    Attributes:
        judged_samples: About this many parameter values judge a ray.
        judged_corners: So do this many of the first samples, which are corners of the box.
        start_count: The search for a ray starts from the best of so many of the weakest samples.
        sweeps: For each pass through all thetas, the multiples of each that are tried. The first
            pass only lowers them, since raising one is a poor way to lower another.
        expected_share: A proof is expected to give this share of a ray's estimate.
        refinements: So often are the estimates improved at the planned rays, and the plan made
            again, before any ray is proved.
        steps_between_plans: Each improvement takes up to so many solves for each ray.
        max_plans: The largest number of plans that are proved.
    """

    judged_samples: int = 512
    judged_corners: int = 64
    start_count: int = 24
    sweeps: tuple[tuple[float, ...], ...] = ((0, 1 / 64, 1 / 16, 1 / 4), (1 / 4, 1 / 2, 2, 4))
    expected_share: float = 0.8
    refinements: int = 3
    steps_between_plans: int = 2
    max_plans: int = 2


@dataclass(frozen=True)
class CoercivityTuning:
    """The search for the constraints of a coercivity bound.

    Attributes:
        sample_count: The number of parameter values at which a bound is judged. More find a
            narrower dip, and each costs a small linear program in every round.
        sign_sample_count: The number of parameter values at which the theta of an interpolated
            part's minorant, the single term that lies below it, has to keep its sign.
        negligible_range: A term whose quotients are below this share of the operator's size is
            skew, up to quadrature. No work is spent on narrowing its range.
        min_theta_span: Rays are planned only if min-theta falls below this share of its value at
            the centre of the box. With a single constraint, queries are quickest.
        sharpness: The successive constraint method stops when, at every sample, its bound is this
            share of an upper estimate of the constant.
        least_sharpness: Where tests are dear, it may stop at this share if more would not pay. A
            lower one risks that the bound is not positive between the samples.
        max_constraints: The largest number of constraints. Each costs an eigenvalue problem, and
            makes the linear program of every query larger.
        max_constraints_after_min_theta: The largest number where min-theta is already positive at
            all samples, so that further constraints only sharpen the bound.
        max_stated_corners: A stated bound is proved at up to this many corners of the box.
        further_stated_probes: After the corners, it is proved at up to this many other samples.
        estimated_stated_probes: Where tests are dear, the constant is estimated at so many of the
            most suspect of those points.
        stated_reductions: A stated bound that is too large by one of these shares is lowered to
            suit. A sharp constant can be exceeded so, through the quadrature of a skew term.
    """

    sample_count: int = 4096
    sign_sample_count: int = 256
    negligible_range: float = 1e-6
    min_theta_span: float = 1e-2
    sharpness: float = 0.5
    least_sharpness: float = 0.2
    max_constraints: int = 120
    max_constraints_after_min_theta: int = 12
    max_stated_corners: int = 32
    further_stated_probes: int = 6
    estimated_stated_probes: int = 8
    stated_reductions: tuple[float, ...] = (1e-6, 1e-3)


@dataclass(frozen=True)
class PointwiseTuning:
    """The table of coefficients, and the groups of mesh cells of the pointwise comparison.

    Attributes:
        table_memory_divisor: The table may take the machine's memory divided by this. A larger
            table is given up, and the successive constraint method is used.
        chunk_entries: The coefficients are evaluated for about this many numbers at a time, which
            limits the memory for them.
        max_groups: The largest number of groups. Each costs a small eigenvalue problem in every
            query.
        sharpness: Groups are cut until their bound is this share of that of their cells one by one.
        judged_samples: About this many parameter values judge that sharpness.
        judged_kinds: At most this many kinds of cells give the bound of the cells one by one.
    """

    table_memory_divisor: float = 40
    chunk_entries: int = 2**19
    max_groups: int = 32
    sharpness: float = 0.5
    judged_samples: int = 96
    judged_kinds: int = 3000


@dataclass(frozen=True)
class KornTuning:
    """The reference fields at which Korn's inequality is proved.

    Attributes:
        max_regions: The largest number of regions with a constant coefficient. Each costs a small
            eigenvalue problem in every query.
        max_references: The largest number of reference fields. Each costs some factorisations.
        reach: A reference field spends this share of its Korn constant on reaching other parameter
            values. More needs fewer fields, each of which gives a weaker bound.
        coverage: A sample needs this share of what a reference field gives at its own point.
        fresh_sample_count: Once all samples are served, so many fresh ones are drawn as a check.
        fresh_leniency: A fresh sample needs ``coverage`` divided by this.
        first_korn_constant: The guess from which the first Korn constant is searched.
        first_value: The guess from which the value of the first reference field is searched.
        resolution: Both are found to within this factor. A finer search takes more factorisations.
        first_stride: The factor between the first two trials. It is just below ``resolution``, so
            that a good guess ends the search after these two.
        search_period: Where tests are dear, one field in so many searches for its constants. The
            others first try those of the last search, which may be lower than their own.
        borrowed_share: They try this share of its value, since the constants vary with the point.
    """

    max_regions: int = 128
    max_references: int = 1000
    reach: float = 0.6
    coverage: float = 0.4
    fresh_sample_count: int = 16384
    fresh_leniency: float = 3
    first_korn_constant: float = 0.02
    first_value: float = 0.3
    resolution: float = 1.3
    first_stride: float = 1.29
    search_period: int = 4
    borrowed_share: float = 0.5


@dataclass(frozen=True)
class ShiftTuning:
    """The choice between a bound for the operator a of a transient and one for a + s m.

    Attributes:
        sample_count: The number of parameter values at which the two are compared.
        negligible_mass: No bound for a + s m is sought if that for a alone is above this share of
            all that s m could add.
        least_gain: The bound for a + s m is used if its least value is so many times that for a.
    """

    sample_count: int = 512
    negligible_mass: float = 0.25
    least_gain: float = 2


@dataclass(frozen=True)
class RangeTuning:
    """The Lanczos steps that enclose a singular value and numerical ranges at one anchor.

    Attributes:
        start_freedoms: The degrees of freedom of the random start. The next number is tried where
            errors would drown the level of the start. Each degree is a column in every solve.
        sharpness: The least singular value needs no further step once this share of its estimate
            is proved.
        first_steps: The number of steps after which an anchor is judged regular or singular.
        max_steps: The largest number of steps.
        resolution: A range is resolved down to this share of the bound on its norm.
        norm_freedom: The degrees of freedom of the start for the norm of a term.
        max_norm_steps: The largest number of steps for the norm of a term.
        norm_excess: The bound on that norm may be so many times too large, since it only scales
            errors.
    """

    start_freedoms: tuple[int, ...] = (4, 12, 48)
    sharpness: float = 0.75
    first_steps: int = 3
    max_steps: int = 80
    resolution: float = 0.03
    norm_freedom: int = 12
    max_norm_steps: int = 12
    norm_excess: float = 5


@dataclass(frozen=True)
class CoverTuning:
    """The cells of the box in an inf-sup proof. The share c is that of `inf_sup/anchor_formula.py`.

    Attributes:
        max_anchors: The largest number of anchors, each of which is a factorisation.
        cell_sample_count: The number of points at which a cell is judged.
        needed_share: A cell is cut if c is below this. The error bound can exceed the error by
            about 1 / c.
        target_share: The c at which a cut aims.
        least_share: Below this c a bound is too weak to train for, and none is claimed.
        stuck_share: A cell is also cut if further steps are futile and the proved c is below this.
        steps_before_cut: A cell is cut only after so many steps. A few more than show its failure
            also show how large that is.
        proved_fraction: The steps end when the proved c is this fraction of the observed one, or
            lower by ``proved_gap`` if that asks for less.
        proved_gap: See ``proved_fraction``. Where c is negative, it is relative to 1 - c.
        refined_fraction: A range gets a further step if its uncertainty costs c at least this
            fraction of what the costliest range does.
        least_independence: The change of the operator along an axis gets a range of its own if
            this share of it lies outside the span of the changes before.
        max_pieces_of_range: The range of a parameter is cut into about so many pieces at most. One
            of them is the band around a resonance.
        max_pieces_of_cell: A cell is cut into so many pieces at most. The ranges at its anchor may
            be far wider than those at its neighbours'.
        max_contrast: A saddle point's bound weakens with the contrast m. Above this, cells are cut
            to lower it, if that is worth its cost.
        intolerable_contrast: Above this they are cut at any cost, since so weak a bound would
            magnify the rounding of the residual beyond usual tolerances.
        solves_of_an_anchor: The Lanczos steps at an anchor cost about so many solves in a block.
        solves_of_a_decade: A bound that is ten times weaker needs about a quarter more basis
            vectors, which cost about so many solves.
        seconds_for_a_decade: A bound that is ten times sharper may take so many seconds more than
            it saves.
        least_gain_of_a_move: An anchor leaves the middle of its cell if that lowers the ratios of
            the thetas by this factor.
        max_contrast_cells: Up to so many cells are spent on lowering the contrast.
        hopeless_forecasts: The proof is given up if no cell is proved after so many plans, each of
            which foresees over ``hopeless_excess`` times ``max_anchors`` cells.
        hopeless_excess: See ``hopeless_forecasts``.
        least_proved_volume: With less of the box proved than this, all of it gets an estimate.
        resonance_ratio: A cell counts as near a resonance if its singular value is at most this
            share of the largest.
    """

    max_anchors: int = 400
    cell_sample_count: int = 256
    needed_share: float = 0.27
    target_share: float = 0.33
    least_share: float = 0.05
    stuck_share: float = 0.1
    steps_before_cut: int = 6
    proved_fraction: float = 0.65
    proved_gap: float = 0.1
    refined_fraction: float = 0.2
    least_independence: float = 0.2
    max_pieces_of_range: int = 500
    max_pieces_of_cell: int = 6
    max_contrast: float = 6.0
    intolerable_contrast: float = 1e3
    solves_of_an_anchor: int = 150
    solves_of_a_decade: int = 200
    seconds_for_a_decade: float = 0.5
    least_gain_of_a_move: float = 1.5
    max_contrast_cells: int = 12
    hopeless_forecasts: int = 7
    hopeless_excess: float = 2
    least_proved_volume: float = 0.5
    resonance_ratio: float = 0.03


@dataclass(frozen=True)
class InfSupTuning:
    """The searches for structure in a problem that is not coercive, and the final estimate.

    Attributes:
        sample_count: The number of parameter values at which thetas and bounds are examined.
        max_fields: A problem with more fields is taken as one field, since the search for their
            signs doubles with each.
        least_signed_coercivity: Signs of the fields count as making a problem coercive if its
            constant is this share of its size. A stabilised saddle point is coercive too, but with
            a constant that falls with the mesh size.
        least_penalty: A field counts as the multiplier of a constraint if its Schur complement is
            so many times its own diagonal. The problem is then taken as a saddle point, even if it
            is coercive.
        sharing_steps: The steps of power iteration that estimate how much of one term another
            holds.
        shared_fraction: This fraction of that estimate is moved. More sharpens the bound, and makes
            it likelier that the rest is not semidefinite.
        least_gain_of_sharing: It is moved if the range of the theta then spans so many times less.
        phase_vectors: The number of random vectors from which a phase is judged.
        phase_smoothings: The number of those blocks, each a smoothed copy of the one before.
        phase_samples: At most this many parameter values judge a phase.
        phase_count: The number of phases to choose from. It has to be a multiple of four.
        phase_trials: The number of those that are evaluated.
        balance_steps: The steps of power iteration that estimate how the fields move each other.
        least_coupling: Every coupling of two fields is raised by this before they are balanced, so
            that one which is nearly zero does not ask for extreme weights.
        least_coupling_share: It is raised by this share of the strongest mutual coupling, if that
            is more.
        balanced_weight: Fields are left as they are if balancing gives none a weight below this.
            Weights weaken the bound, and cost the cells of the box their sharper norms.
        estimate_anchors: The number of factorisations for an estimate of the inf-sup constant.
        estimate_steps: The number of Lanczos steps at each of them.
        estimate_share: The estimate is this share of the least singular value that they meet.
        ranges: The Lanczos steps at one anchor.
        cover: The cells into which the proof cuts the box.
    """

    sample_count: int = 1024
    max_fields: int = 6
    least_signed_coercivity: float = 1e-3
    least_penalty: float = 100
    sharing_steps: int = 3
    shared_fraction: float = 0.5
    least_gain_of_sharing: float = 4
    phase_vectors: int = 6
    phase_smoothings: int = 4
    phase_samples: int = 64
    phase_count: int = 2**13
    phase_trials: int = 16
    balance_steps: int = 3
    least_coupling: float = 0.3
    least_coupling_share: float = 0.2
    balanced_weight: float = 0.5
    estimate_anchors: int = 8
    estimate_steps: int = 6
    estimate_share: float = 0.5
    ranges: RangeTuning = field(default_factory=RangeTuning)
    cover: CoverTuning = field(default_factory=CoverTuning)


@dataclass(frozen=True)
class StabilityTuning:
    """How much work goes into a stability bound, and how sharp it has to be."""

    economy: EconomyTuning = field(default_factory=EconomyTuning)
    eigenvalues: EigenvalueTuning = field(default_factory=EigenvalueTuning)
    ritz: RitzTuning = field(default_factory=RitzTuning)
    rays: RayTuning = field(default_factory=RayTuning)
    coercivity: CoercivityTuning = field(default_factory=CoercivityTuning)
    pointwise: PointwiseTuning = field(default_factory=PointwiseTuning)
    korn: KornTuning = field(default_factory=KornTuning)
    shift: ShiftTuning = field(default_factory=ShiftTuning)
    inf_sup: InfSupTuning = field(default_factory=InfSupTuning)
