"""The tuning constants of training.

They trade the time of training against the speed and the accuracy of the model. No error bound
rests on them, since a model bounds the error of each answer however it was trained.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class ManifoldTuning:
    """How the paper's Algorithm 1 is started, run and turned into a model.

    Attributes:
        patience: The iteration gives up after this many steps without a smaller change. With the
            Galerkin equation it can wander, so a few steps without progress mean little.
        max_cg_iterations: The most steps of conjugate gradients in one lifting update. Each step
            lowers the objective, so an update that is cut short is still progress.
        max_dense_start_size: Up to this size of the basis, the start is found by a dense solve at
            every sample. Beyond it, those would take longer than the training.
        watched_samples: About this many samples steer the search for a small span that holds the
            start. All samples are solved only when these are served.
        start_tol: That span is large enough when the gradient of the squared residual in the
            lifted coefficients, relative to its natural size, is below this at every sample.
        settling_sweeps: The most sweeps that look for a start at which the Galerkin equation is
            well conditioned. Each costs about as much as one iteration.
        newton_starts: The most training samples that a Galerkin model keeps as Newton starts.
            Each query searches all of them for the nearest.
        guard_factor: An answer is suspect if its residual, relative to its load, is more than
            this many times the largest of training. A lower factor makes more queries try
            further Newton starts, and a higher one lets more spurious roots pass.
    """

    patience: int = 40
    max_cg_iterations: int = 500
    max_dense_start_size: int = 64
    watched_samples: int = 128
    start_tol: float = 1e-8
    settling_sweeps: int = 14
    newton_starts: int = 512
    guard_factor: float = 3


@dataclass(frozen=True)
class ChartTuning:
    """How the box is cut into cells, and how the chart of a cell is trained and checked.

    Attributes:
        samples_per_parameter: A cell has at least this many samples for each parameter. More
            samples make each cell dearer, and its chart less likely to fail a check.
        max_counted_parameters: Further parameters than these bring no further samples.
        samples_per_vector: A cell has at least this many samples for each vector of the basis, so
            that they determine its POD.
        check_factors: A chart is checked on fresh samples once for each entry, which gives their
            number as a multiple of the cell's own. Samples that it fails join its training.
        trained_share: A chart must meet this share of ``rtol`` at the samples of its training.
        fresh_share: A chart must meet this share of ``rtol`` at fresh samples. The rest is room
            for the values that are never drawn.
        whole_basis_factor: Where the whole basis is itself near ``rtol``, no chart can meet those
            shares. They are then taken of this many times the bound of the whole basis.
        sweeps: How many iterations of Algorithm 1 improve the POD of a cell.
        sweep_reach: The sweeps lower the worst bound by up to this factor. So a space with one
            vector fewer is tried if its POD misses by less.
        sweep_cg_rtol: The factor by which conjugate gradients lower the residual of the normal
            equations in one sweep.
        sweep_max_cg_iterations: The most steps that they take for it.
        promised_cost_share: A cut is made only if the POD of its halves promises queries that
            cost less than this share of what they cost in the cell.
        disappointing_size_share: If the halves of a cut need more than this share of the cell's
            vectors, they are not cut again. With many parameters a half has too few samples to
            tell what it needs, and promises too much.
        kept_cost_share: In the end a cut is undone unless queries in its halves cost less than
            this share of what they cost in the cell.
        futile_size_share: In cutting for a given size of chart, a cell is left whole if no cut
            promises less than this share of its vectors.
        max_charts: Cutting for a given size of chart stops at this many charts, which limits the
            time of training and the size of the model.
        max_depth: The most cuts that lead to one cell. After 27 halvings the ends of a range
            still differ in their first eight digits.
        min_affordable_cells: Charts are tried only if the budget pays for more than this many
            cells of the whole basis's size. The whole box is one, and its halves cost less.
        final_check_samples: `train` reports the worst bound of its charts at this many fresh
            parameter values.
    """

    samples_per_parameter: int = 48
    max_counted_parameters: int = 6
    samples_per_vector: int = 4
    check_factors: tuple[int, ...] = (2, 2)
    trained_share: float = 0.55
    fresh_share: float = 0.7
    whole_basis_factor: float = 2
    sweeps: int = 2
    sweep_reach: float = 1.7
    sweep_cg_rtol: float = 3e-2
    sweep_max_cg_iterations: int = 500
    promised_cost_share: float = 0.9
    disappointing_size_share: float = 0.97
    kept_cost_share: float = 0.95
    futile_size_share: float = 0.995
    max_charts: int = 8192
    max_depth: int = 27
    min_affordable_cells: int = 2
    final_check_samples: int = 4096


@dataclass(frozen=True)
class SearchTuning:
    """How `reduce` searches among linear models, charts and manifolds.

    Attributes:
        fresh_share: A linear model or a manifold must meet this share of ``rtol`` at fresh
            parameter values, which leaves room for those that are never drawn.
        retrainings: How often a model that fails at fresh values is made again, with the worst of
            them among its samples.
        chart_cost_share: Charts are returned only if their mean query costs less than this share
            of the linear model's.
        linear_trained_share: The size of a linear model is chosen so that its own samples meet
            this share of what fresh ones must. A larger share needs more retrainings.
        costly_query: The nanoseconds of a query above which the last few vectors of a basis are
            not worth a search, if the basis is tight.
        tight_basis_share: A basis is tight if its own bound is above this share of ``rtol``.
        max_features: The most features of a default feature map. Each adds to the cost of
            training and of a query.
        samples_per_feature: A feature map is tried only if there are this many samples for each
            feature.
        cheap_trial_factor: A basis of at most this many times the largest latent dimension is
            always refined for a manifold, since trying costs little.
        feature_cutoff: The ``feature_cutoff`` of `train`. A smaller one fits closer, but leaves
            the lifting less well determined.
        screening_samples: A latent dimension is screened by a plain fit to at least this many
            samples, before it is trained.
        screening_samples_per_feature: That fit has at least this many samples for each feature.
        screening_factor: The latent dimension is trained if the bound of the fit is at most this
            many times ``rtol``.
        iterations: The iterations of Algorithm 1 in one training. It starts from a fit to the
            reduced solutions, so few are needed.
        tol_share: The ``tol`` of Algorithm 1, as a share of ``rtol``.
        cg_rtol: The factor by which conjugate gradients lower the residual of the normal
            equations in one lifting update.
        hopeless_share: A manifold is not trained again if more than this share of its own samples
            miss ``rtol``. It then lacks dimensions, and not samples.
        added_share: This share of the fresh values, the worst, join the samples for a retraining.
        emphasis_threshold: In a retraining a sample gains weight if its bound is within this
            factor of what fresh values must meet, or above that.
        max_emphasis_gain: The most by which one retraining multiplies the weight of a sample.
    """

    fresh_share: float = 0.8
    retrainings: int = 4
    chart_cost_share: float = 0.8
    linear_trained_share: float = 0.8
    costly_query: float = 3e4
    tight_basis_share: float = 0.3
    max_features: int = 300
    samples_per_feature: int = 4
    cheap_trial_factor: int = 4
    feature_cutoff: float = 1e-11
    screening_samples: int = 128
    screening_samples_per_feature: int = 3
    screening_factor: float = 2
    iterations: int = 2
    tol_share: float = 0.1
    cg_rtol: float = 1e-2
    hopeless_share: float = 0.1
    added_share: float = 1 / 16
    emphasis_threshold: float = 3
    max_emphasis_gain: float = 5


@dataclass(frozen=True)
class TrainingTuning:
    """The tuning constants of all of training.

    Attributes:
        manifold: The constants of the paper's Algorithm 1.
        charts: The constants of the piecewise linear model.
        search: The constants of the search by which `reduce` chooses its model.
    """

    manifold: ManifoldTuning = ManifoldTuning()
    charts: ChartTuning = ChartTuning()
    search: SearchTuning = SearchTuning()
