"""The two snapshot-driven tools: POD bases, and the lifting fitted to solutions."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..online import checks
from ..online.blocks import Blocks
from ..online.features import FeatureMap
from ..online.model import Model
from ..training import sampling
from ..training.regression import regress
from ..training.train import QUADRATIC
from .basis import Basis, check_count, fix_signs, free_vectors
from .fields import free_basis
from .orthogonal import OrthonormalSet, combination, side_by_side
from .parallel import agreed, largest, on_root, same_everywhere, stage
from .problem import AffineProblem, check_problem


def pod_basis(
    problem: AffineProblem, snapshots: Any, size: int | None = None, *, rtol: float = 1e-12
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
    comm = check_problem(problem)
    with stage(comm):
        with agreed(comm):
            checks.positive("rtol", rtol, or_zero=True)
            if size is not None:
                check_count(problem, "size", checks.integer("size", size))
        same_everywhere(comm, size=size, rtol=rtol)
        span, pieces = OrthonormalSet(problem._product), []
        for block in _blocks_of(problem, snapshots, "snapshots"):
            pieces.append(span.add(block, 1e-15 * problem._product.norms(block))[0])
        if not span.size:
            raise ValueError("snapshots are all zero, apart from the Dirichlet lift.")
        factor = side_by_side(pieces, span.size)
        modes, singular, _ = on_root(comm, lambda: np.linalg.svd(factor, full_matrices=False))
        rank = max(int(np.sum(singular > rtol * singular[0])), 1)
        vectors = combination(span.vectors, modes[:, : min(size or rank, rank)])
        vectors *= fix_signs(problem, vectors)
    if size is not None and rank < size:
        warnings.warn(
            f"size is {size}, but the {factor.shape[1]} snapshots have only {rank} modes above "
            f"rtol = {rtol:g}. The basis has {rank}.",
            stacklevel=2,
        )
    return Basis(problem, vectors, singular_values=singular[: vectors.shape[1]])


def fit_snapshots(
    problem: AffineProblem,
    blocks: Blocks,
    latent_dim: int,
    samples: Any,
    *,
    snapshots: Sequence[Any] | None = None,
    features: FeatureMap = QUADRATIC,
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
    """
    comm = check_problem(problem)
    with stage(comm):
        with agreed(comm):
            checks.instance("blocks", blocks, Blocks, "project")
            basis = free_basis(blocks, problem._box, problem._dofs, "blocks")
            values = sampling.choose(problem._box, samples, np.random.default_rng(0))
            fit = regress(blocks, latent_dim, values, features, regularization, equation)
        given = values if snapshots is None else list(snapshots)
        if len(given) != len(values):
            raise ValueError(f"There are {len(given)} snapshots for {len(values)} samples.")
        pieces = [
            problem._product.gram(basis, block).T
            for block in _blocks_of(problem, given, "snapshots")
        ]
        return fit(np.vstack(pieces))


def _blocks_of(problem: AffineProblem, snapshots: Any, argument: str) -> Iterator[np.ndarray]:
    """The snapshots less their lifts, a few columns at a time."""
    if isinstance(snapshots, (Basis, Iterator)):
        snapshots = list(snapshots)
    functions = isinstance(snapshots, Sequence) and any(
        isinstance(s, fem.Function) for s in snapshots
    )
    if largest(problem._comm, functions):
        vectors = free_vectors(problem, snapshots, argument)
        yield from (vectors[:, part] for part in problem._dofs.blocks(vectors.shape[1]))
        return
    values, _ = problem._parse(snapshots, argument)
    if not len(values):
        raise ValueError(f"{argument} is empty. Give Functions or parameter values.")
    solutions = problem._solutions(values)
    while block := list(itertools.islice(solutions, problem._dofs.block_width)):
        yield np.array(block).T
