"""The public steps from a basis to a model that need the mesh: `project` and `fit_snapshots`."""

from collections.abc import Iterable

import numpy as np
from dolfinx import fem

from ..common import checks
from ..common.progress import progress_bar
from ..models.blocks import Blocks
from ..models.model import Model
from ..online.manifold.features import FeatureMap
from ..parameters import sampling
from ..parameters.queries import Values
from ..training.manifold.snapshot_fit import prepare_snapshot_fit
from ..training.train import QUADRATIC_FEATURES
from .discrete.parallel import collective_call, require_same
from .problems.affine_problem import AffineProblem, discretisation_of
from .spaces.basis import Basis, as_basis, vectors_of
from .spaces.cell_spaces import grow_duals
from .spaces.distributed_fields import free_basis
from .spaces.family import EquationFamily
from .spaces.pod import snapshot_blocks
from .spaces.projection.projected_problem import project_problem, with_basis
from .spaces.tuning import BasisTuning


def project(
    problem: AffineProblem, basis: Basis | Iterable[fem.Function], *, dual_rtol: float = 1e-4
) -> Blocks:
    """Compute the reduced blocks, and the factor that gives residual norms. Collective.

    Args:
        problem: The problem.
        basis: A `Basis`, or a list of Functions as for `function_basis`.
        dual_rtol: The relative bound to which the dual problem of each output is reduced.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> nlrom.project(problem, nlrom.eigenbasis(problem, 10))
        Blocks(10 basis vectors, 2 operator terms, 1 load terms, parameters ['k', 'c'])
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("project", rank=discrete.comm.rank):
        checks.require_positive("dual_rtol", dual_rtol)
        vectors = vectors_of(as_basis(discrete, basis))
        require_same(discrete.comm, dual_rtol=dual_rtol, basis=vectors.shape[1])
        values = sampling.parse_or_draw(discrete.box, None, np.random.default_rng(0))
        if discrete.is_interpolation_tol_free:
            discrete.warn_of_shortfalls()
        family = EquationFamily.of(discrete, values, dual_rtol, BasisTuning())
        primal = family.given_space(vectors)
        blocks = project_problem(family, primal, grow_duals(family, values, dual_rtol))
        return Blocks(**vars(with_basis(blocks, discrete, vectors)))


def fit_snapshots(
    problem: AffineProblem,
    blocks: Blocks,
    latent_dim: int,
    samples: int | Values,
    *,
    snapshots: Iterable[fem.Function] | None = None,
    features: FeatureMap = QUADRATIC_FEATURES,
    regularization: float = 0.0,
    equation: str = "galerkin",
) -> Model:
    """Fit the lifting to full-order solutions: the baseline that `train` replaces. Collective.

    It minimises the sum over the snapshots of the squared error of the lifted coefficients, plus
    ``regularization`` times the squared Frobenius norm of X. The model has the same bound.

    Args:
        problem: The problem.
        blocks: Its projection, from `project`.
        latent_dim: How many leading basis vectors are latent.
        samples: Parameter values, or how many to draw from the box.
        snapshots: The solutions at ``samples``, if you have them. Otherwise they are computed.
        features: As for `train`.
        regularization: The Tikhonov weight.
        equation: The latent equation, as for `train`.

    Example:
        With the problem of the example of `AffineProblem`:

        >>> blocks = nlrom.project(problem, nlrom.residual_basis(problem))
        >>> nlrom.fit_snapshots(problem, blocks, latent_dim=2, samples=20).latent_dim
        2
    """
    discrete = discretisation_of(problem)
    with collective_call(discrete.comm), progress_bar("fit_snapshots", rank=discrete.comm.rank):
        checks.require_instance("blocks", blocks, Blocks, "project")
        basis = free_basis(blocks, discrete.box, discrete.dofs, "blocks")
        values = sampling.parse_or_draw(discrete.box, samples, np.random.default_rng(0))
        fit = prepare_snapshot_fit(blocks, latent_dim, values, features, regularization, equation)
        sources = values if snapshots is None else list(snapshots)
        if len(sources) != len(values):
            raise ValueError(f"There are {len(sources)} snapshots for {len(values)} samples.")
        coordinates = [
            discrete.product.gram(basis, chunk).T for chunk in snapshot_blocks(discrete, sources)
        ]
        return fit(np.vstack(coordinates))
