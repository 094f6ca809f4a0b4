"""The two kinds of stationary model in a file: one manifold or linear space, and charts."""

import numpy as np

from ..online.history import History
from ..online.manifold.features import (
    FeatureMap,
    PolynomialFeatures,
    evaluate_features,
    polynomial_count,
)
from ..online.manifold.latent_equation import EQUATIONS, Manifold
from ..online.manifold.manifold_surrogate import ManifoldSurrogate
from ..online.piecewise.atlas import Atlas
from ..online.piecewise.piecewise_surrogate import PiecewiseSurrogate
from ..online.reduced_problem import ReducedProblem
from ..online.surrogate import StationarySurrogate
from ..parameters.cell_tree import PackedTree
from .archive import INTEGER, ModelFileError
from .file_contents import CheckedFile, FileContents, require
from .stored_problem import read_stationary_problem, write_problem

# The header's entry "features" for a map of the user's own.
CUSTOM_FEATURES = "custom"
# JSON has no infinity, so this stands for a guard that never objects.
_LARGEST_GUARD = 1e300
# A custom feature map is probed at the solutions for these places on the diagonal of the box.
_PROBE_PLACES = (0.13, 0.47, 0.89)
# A map that is given again must match each probed value to this share of that value,
_PROBE_RTOL = 1e-8
# plus this share of the largest one.
_PROBE_ATOL_SHARE = 1e-12


def _write_shared(file: FileContents, surrogate: StationarySurrogate) -> None:
    """Add what both kinds have: the problem, the embedding, and how the model was built."""
    write_problem(file, surrogate.blocks)
    file.arrays["embedding"] = surrogate.embedding
    _write_history(file, surrogate.history)
    file.header["factorizations"] = surrogate.factorizations


def _write_history(file: FileContents, history: History) -> None:
    file.arrays["history/objective"] = history.objective
    file.arrays["history/change"] = history.change
    file.arrays["history/frobenius_change"] = history.frobenius_change
    file.header["converged"] = history.converged


def _read_history(file: CheckedFile) -> History:
    objective = file.array("history/objective", None)
    return History(
        objective=objective,
        change=file.array("history/change", len(objective)),
        frobenius_change=file.array("history/frobenius_change", len(objective)),
        converged=file.entry("converged", bool),
    )


def write_manifold(file: FileContents, surrogate: ManifoldSurrogate) -> None:
    """Add a model with one manifold, or one linear space."""
    _write_shared(file, surrogate)
    manifold = surrogate.manifold
    file.header["latent_dim"] = manifold.latent_dim
    file.header["equation"] = manifold.equation
    file.header["guard"] = min(manifold.guard, _LARGEST_GUARD)
    file.header["anchors"] = manifold.newton_starts is not None
    file.arrays["lifting"] = manifold.lifting
    if manifold.newton_starts is not None:
        file.arrays["anchors"] = manifold.newton_starts
    if isinstance(manifold.features, PolynomialFeatures):
        _write_polynomial_features(file, manifold.features)
    else:
        _write_custom_features(file, surrogate)


def read_manifold(file: CheckedFile, custom_features: FeatureMap | None) -> ManifoldSurrogate:
    """Read a model with one manifold. ``custom_features`` is the user's argument ``features``."""
    blocks = read_stationary_problem(file)
    system = blocks.system
    lifting = file.array("lifting", None, None)
    latent_dim = file.entry("latent_dim", int)
    require(0 < latent_dim == system.size - len(lifting), "the shape of lifting")
    if file.header.get("features") == CUSTOM_FEATURES:
        features = _read_custom_features(file, custom_features, latent_dim, lifting.shape[1])
    else:
        features = _read_polynomial_features(file, latent_dim, lifting)

    equation = file.entry("equation", str)
    guard = file.entry("guard", float)
    require(equation in EQUATIONS and guard >= 0, "the latent equation")
    embedding = file.array("embedding", None, system.size)
    require(len(embedding) >= system.size, "the shape of embedding")
    newton_starts = None
    if file.entry("anchors", bool):
        theta_count = system.term_count + system.load_count
        newton_starts = file.array("anchors", None, theta_count + latent_dim)
        require(len(newton_starts), "the number of anchors")

    manifold = Manifold(
        system=system,
        features=features,
        lifting=lifting,
        equation=equation,
        guard=guard,
        newton_starts=newton_starts,
    )
    return ManifoldSurrogate(
        blocks=blocks,
        embedding=embedding,
        history=_read_history(file),
        manifold=manifold,
        factorizations=file.optional_entry("factorizations", int),
    )


def _write_polynomial_features(file: FileContents, features: PolynomialFeatures) -> None:
    file.header["features"] = {"degree": features.degree, "homogeneous": features.homogeneous}


def _read_polynomial_features(
    file: CheckedFile, latent_dim: int, lifting: np.ndarray
) -> PolynomialFeatures:
    """Read the map that ``lifting`` multiplies. The entry's keys are its public arguments."""
    try:
        features = PolynomialFeatures(**file.entry("features", dict))
    except (TypeError, ValueError):
        raise ModelFileError("it is damaged: the feature map is not valid.") from None
    feature_count = polynomial_count(features, latent_dim)
    require(not len(lifting) or feature_count == lifting.shape[1], "the number of features")
    return features


def _write_custom_features(file: FileContents, surrogate: ManifoldSurrogate) -> None:
    """Add a few values of the user's feature map, by which to recognise it. A file has no code."""
    box = surrogate.blocks.box
    diagonal = box.lower + np.array(_PROBE_PLACES)[:, None] * (box.upper - box.lower)
    answers = surrogate.answer(box.or_feasible_point(diagonal))
    latent = answers.coordinates[:, : surrogate.latent_dim]
    file.header["features"] = CUSTOM_FEATURES
    file.arrays["probe/latent"] = latent
    file.arrays["probe/features"] = evaluate_features(surrogate.manifold.features, latent)


def _read_custom_features(
    file: CheckedFile, features: FeatureMap | None, latent_dim: int, feature_count: int
) -> FeatureMap:
    """Return the ``features`` that the user has given again, if they have the saved values."""
    latent = file.array("probe/latent", None, latent_dim)
    expected = file.array("probe/features", len(latent), feature_count)
    if not callable(features):
        raise ValueError(
            "This model was trained with a custom feature map, and a file holds no code. "
            "Give the same map again: load(path, features=...)."
        )
    actual = evaluate_features(features, latent)
    atol = _PROBE_ATOL_SHARE * abs(expected).max(initial=0)
    if actual.shape != expected.shape or not np.allclose(actual, expected, _PROBE_RTOL, atol):
        raise ValueError("features is not the map that this model was trained with.")
    return features


def write_piecewise(file: FileContents, surrogate: PiecewiseSurrogate) -> None:
    """Add a model with charts."""
    _write_shared(file, surrogate)
    atlas = surrogate.atlas
    file.arrays["charts/shapes"] = atlas.shapes
    file.arrays["charts/patches"] = atlas.patches
    file.arrays["charts/tables"] = atlas.tables
    _write_tree(file, atlas.tree)


def read_piecewise(file: CheckedFile) -> PiecewiseSurrogate:
    """Read a model with charts."""
    blocks = read_stationary_problem(file)
    tree = _read_tree(file, len(blocks.box.names))
    embedding = file.array("embedding", None, None)
    chart_count = len(tree.axes) + 1
    atlas = Atlas(
        tree=tree,
        shapes=file.array("charts/shapes", chart_count, len(blocks.all_systems), 2, dtype=INTEGER),
        patches=file.array("charts/patches", chart_count, 2, dtype=INTEGER),
        tables=file.array("charts/tables", None),
    )
    _check_chart_sizes(atlas, blocks)
    _check_patches(atlas, embedding)
    require(atlas.system_starts(blocks)[-1] == len(atlas.tables), "the length of the charts")
    return PiecewiseSurrogate(
        blocks=blocks,
        embedding=embedding,
        history=_read_history(file),
        atlas=atlas,
        factorizations=file.optional_entry("factorizations", int),
    )


def _check_chart_sizes(atlas: Atlas, blocks: ReducedProblem) -> None:
    """Refuse sizes that no chart can have. They are compared as floats, which cannot overflow."""
    load_counts = np.array([system.load_count for system in blocks.all_systems])
    term_counts = np.array([system.term_count for system in blocks.all_systems])
    sizes, factor_rows = np.moveaxis(atlas.shapes.astype(float), 2, 0)
    residual_terms = load_counts + term_counts * sizes
    # Each chart has to fit by itself, so that the sum of their lengths cannot overflow.
    fits_in_tables = residual_terms * (sizes + factor_rows) <= len(atlas.tables)
    quadratics_use_primal_basis = sizes[:, len(blocks.systems) :] == sizes[:, :1]
    conditions = (
        atlas.shapes > 0,
        fits_in_tables,
        factor_rows <= residual_terms,
        quadratics_use_primal_basis,
    )
    require(all(condition.all() for condition in conditions), "the size of a chart")


def _check_patches(atlas: Atlas, embedding: np.ndarray) -> None:
    """Require patches that are numbered from zero, and whose sizes add up to the embedding's."""
    numbers, sizes = np.unique(atlas.patches, axis=0).T
    lifting_dim, column_count = embedding.shape
    is_valid = (numbers == np.arange(len(numbers))) & (0 < sizes) & (sizes <= column_count)
    require(is_valid.all() and lifting_dim > 0 and sizes.sum() == column_count, "a patch")


def _write_tree(file: FileContents, tree: PackedTree) -> None:
    file.arrays["tree/axes"] = tree.axes
    file.arrays["tree/levels"] = tree.levels
    file.arrays["tree/children"] = tree.children


def _read_tree(file: CheckedFile, parameter_count: int) -> PackedTree:
    """Read the cuts of the box, and check that every descent through them ends in a cell.

    A child is the number of a cut, or ``~j`` for cell j. Each cell, and each cut but the first,
    must have exactly one parent, which comes before it.
    """
    axes = file.array("tree/axes", None, dtype=INTEGER)
    cut_count = len(axes)
    children = file.array("tree/children", cut_count, 2, dtype=INTEGER)
    expected_children = np.r_[-cut_count - 1 : 0, 1:cut_count] if cut_count else []
    has_one_parent = np.array_equal(np.sort(children, axis=None), expected_children)
    follows_parent = (children < 0) | (children > np.arange(cut_count)[:, None])
    is_parameter = (axes >= 0) & (axes < parameter_count)
    require(has_one_parent and follows_parent.all() and is_parameter.all(), "the tree")
    return PackedTree(axes=axes, levels=file.array("tree/levels", cut_count), children=children)
