"""How blocks and models map to a header and named arrays.

docs/model-file.md describes the format. The compiled kernels do not check indices, so `decode`
verifies every shape that they rely on.
"""

from typing import Any

import numpy as np

from ..online.history import History
from ..online.manifold import features as feature_maps
from ..online.manifold.features import FeatureMap, PolynomialFeatures
from ..online.manifold.latent_equation import EQUATIONS, Manifold
from ..online.outputs import LinearOutput, QuadraticOutput, ReducedOutput, SensorArray
from ..online.piecewise.atlas import Atlas
from ..online.reduced_problem import IMAGINARY_SUFFIX, ReducedProblem
from ..online.reduced_system import ReducedSystem
from ..online.surrogates import (
    ManifoldSurrogate,
    PiecewiseSurrogate,
    StationarySurrogate,
    Surrogate,
)
from ..online.transient.transient_surrogate import TransientSurrogate
from ..parameters.box import Box
from ..parameters.cell_tree import PackedTree
from ..parameters.expressions import ZERO, Program
from . import stored_transient
from .archive import ModelFileError, Reader
from .parts import PROGRAM, SYSTEM, Arrays, Source, require

FORMAT = "dolfinx_nlrom"
VERSION = 2
_KINDS: dict[type, str] = {
    ManifoldSurrogate: "model",
    PiecewiseSurrogate: "charts",
    TransientSurrogate: "transient",
}
_OUTPUT_KINDS: dict[type, str] = {
    LinearOutput: "linear",
    QuadraticOutput: "quadratic",
    SensorArray: "array",
}


def encode(item: ReducedProblem | Surrogate) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of ``item``, without its basis."""
    blocks = item.blocks if isinstance(item, Surrogate) else item
    arrays = Arrays(boundary=blocks.extension_norms.coordinates)
    put = arrays.put
    put("box", blocks.box, "lower", "upper")
    if constraint := blocks.box.constraint:
        put("constraint", constraint.program, *PROGRAM)
        put("constraint", constraint, "witnesses")
    put("thetas", blocks.thetas, *PROGRAM)
    put("system", blocks.system, *SYSTEM)
    put("lifts", blocks.extension_norms, "extensions", "signs", "inner_defects", "outer_defects")
    for i, output in enumerate(blocks.outputs.values()):
        put(f"outputs/{i}/thetas", output.thetas, *PROGRAM)
        if isinstance(output, SensorArray):
            put(f"outputs/{i}", output, "functional", "on_lifts", "gains")
        elif isinstance(output, QuadraticOutput):
            put(f"outputs/{i}/margins", output.margins, *PROGRAM)
            arrays[f"outputs/{i}/terms"] = np.array([output.derivative.term_count])
            put(f"outputs/{i}/form", output.derivative, *SYSTEM)
        else:
            put(f"outputs/{i}", output, "functional", "coupling")
            put(f"outputs/{i}/offset_defect", output.offset_defect, *PROGRAM)
            put(f"outputs/{i}/dual", output.dual, *SYSTEM)
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "kind": _KINDS.get(type(item), "blocks"),
        "parameters": list(blocks.box.names),
        "constraint": constraint and constraint.text,
        "outputs": list(blocks.outputs),
        "output_kinds": [_OUTPUT_KINDS[type(output)] for output in blocks.outputs.values()],
        "terms": blocks.system.term_count,
        "interpolated": blocks.interpolated,
        "complex": blocks.is_complex,
        **arrays.put_coercivity("coercivity", blocks.stability),
        "distortion": float(blocks.extension_norms.distortion),
    }
    if isinstance(item, StationarySurrogate):
        arrays["embedding"] = item.embedding
        put("history", item.history, "objective", "change", "frobenius_change")
        header |= {"converged": item.history.converged, "factorizations": item.factorizations}
    if isinstance(item, TransientSurrogate):
        header |= stored_transient.encode(item, arrays)
    if isinstance(item, PiecewiseSurrogate):
        put("charts", item.atlas, "shapes", "patches", "tables")
        put("tree", item.atlas.tree, "axes", "levels", "children")
    if isinstance(item, ManifoldSurrogate):
        manifold = item.manifold
        arrays["lifting"] = manifold.lifting
        if manifold.newton_starts is not None:
            arrays["anchors"] = manifold.newton_starts
        features = manifold.features
        header |= {
            "latent_dim": manifold.latent_dim,
            "equation": manifold.equation,
            "guard": min(manifold.guard, 1e300),
            "anchors": manifold.newton_starts is not None,
            "features": {"degree": features.degree, "homogeneous": features.homogeneous}
            if isinstance(features, PolynomialFeatures)
            else "custom",
        }
        if header["features"] == "custom":
            # A few values by which `decode` recognises the map when it is given again.
            arrays["probe/latent"] = item.answer(_probe_values(blocks.box)).coordinates[
                :, : item.latent_dim
            ]
            arrays["probe/features"] = feature_maps.evaluate_features(
                features, arrays["probe/latent"]
            )
    return header, arrays


def _probe_values(box: Box) -> np.ndarray:
    return box.or_feasible_point(
        box.lower + np.array([[0.13], [0.47], [0.89]]) * (box.upper - box.lower)
    )


def decode(
    reader: Reader, header: dict[str, Any], features: FeatureMap | None
) -> ReducedProblem | Surrogate:
    """Read and verify the blocks or the model in ``reader``, without the basis."""
    if header.get("format") != FORMAT:
        raise ModelFileError("it is not a model file: its header names another format.")
    source = _Source(reader, header)
    version = source.entry("version", int)
    if version > VERSION:
        raise ModelFileError(
            f"it has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade dolfinx_nlrom to a newer release."
        )
    require(version >= 1, "the format version")
    kind = source.entry("kind", str)
    require(kind in (*_KINDS.values(), "blocks"), "the kind")
    if features is not None and header.get("features") != "custom":
        raise ValueError("features: this file needs no feature map. Leave the argument out.")
    if kind == "transient":
        return stored_transient.decode(source)
    blocks = source.blocks()
    if kind == "charts":
        return source.charts(blocks)
    return source.model(blocks, features) if kind == "model" else blocks


class _Source(Source):
    """Also reads those of stationary problems."""

    def output(
        self, prefix: str, kind: object, box: Box, primal: ReducedSystem, lifts: int
    ) -> ReducedOutput:
        require(kind in _OUTPUT_KINDS.values(), "the kind of an output")
        thetas = self.program(f"{prefix}/thetas", len(box.names), None)
        if kind == "array":
            functional = self.array(f"{prefix}/functional", len(thetas) - lifts, primal.size, None)
            terms, _, count = functional.shape
            gains = self.array(f"{prefix}/gains", terms, 2 + lifts, count)
            require(gains.size and gains.min() >= 0, prefix)
            on_lifts = self.array(f"{prefix}/on_lifts", terms, lifts, count)
            return SensorArray(thetas, functional, on_lifts, gains)
        if kind == "quadratic":
            terms = self.array(f"{prefix}/terms", 1, dtype="<i8")[0]
            form = self.system(f"{prefix}/form", int(terms) or -1)
            require(form.size == primal.size and len(thetas) == terms + form.load_count + 3, prefix)
            return QuadraticOutput(
                thetas, form, self.program(f"{prefix}/margins", len(box.names), 2)
            )
        dual = self.system(f"{prefix}/dual")
        require(
            len(thetas) == dual.term_count + dual.load_count + 3, f"the expression {prefix}/thetas"
        )
        return LinearOutput(
            thetas,
            dual,
            self.array(f"{prefix}/functional", dual.load_count, primal.size),
            self.array(f"{prefix}/coupling", len(primal.defects), dual.size),
            Program.of([ZERO])
            if self.first_version
            else self.program(f"{prefix}/offset_defect", len(box.names), 1),
        )

    def blocks(self) -> ReducedProblem:
        box = self.box()
        system = self.system("system")
        boundary = self.lifts(system.size)
        count = system.term_count + system.load_count + len(boundary) + 2
        coercivity, names = self.coercivity("coercivity", len(box.names)), self.names("outputs")
        kinds = ["linear"] * len(names) if self.first_version else self.entry("output_kinds", list)
        require(len(kinds) == len(names), "the list of the outputs' kinds")
        outputs = {
            name: self.output(f"outputs/{i}", kind, box, system, len(boundary))
            for i, (name, kind) in enumerate(zip(names, kinds))
        }
        thetas, interpolated = (
            self.program("thetas", len(box.names), count),
            self.entry("interpolated", bool),
        )
        is_complex = bool(self.optional("complex", bool))
        for name, output in outputs.items() if is_complex else ():
            imaginary = outputs.get(name + IMAGINARY_SUFFIX, output)
            widths = {np.shape(getattr(o, "gains", ()))[2:] for o in (output, imaginary)}
            require(len(widths) == 1, f"the imaginary part of {name!r}")
        parts = box, thetas, system, boundary, coercivity, outputs, interpolated
        return ReducedProblem(*parts, is_complex=is_complex)

    def model(self, blocks: ReducedProblem, features: FeatureMap | None) -> StationarySurrogate:
        lifting = self.array("lifting", None, None)
        latent_dim = self.entry("latent_dim", int)
        require(0 < latent_dim == blocks.system.size - len(lifting), "the shape of lifting")
        if self.header.get("features") == "custom":
            features = self.custom_features(features, latent_dim, lifting.shape[1])
        else:
            try:
                features = PolynomialFeatures(**self.entry("features", dict))
            except (TypeError, ValueError):
                raise ModelFileError("it is damaged: the feature map is not valid.") from None
            count = feature_maps.polynomial_count(features, latent_dim)
            require(not len(lifting) or count == lifting.shape[1], "the number of features")
        equation, guard = self.entry("equation", str), self.entry("guard", float)
        require(equation in EQUATIONS and guard >= 0, "the latent equation")
        embedding = self.array("embedding", None, blocks.system.size)
        require(len(embedding) >= blocks.system.size, "the shape of embedding")
        anchors = None
        if self.entry("anchors", bool):
            anchors = self.array(
                "anchors", None, blocks.system.term_count + blocks.system.load_count + latent_dim
            )
            require(len(anchors), "the number of anchors")
        manifold = Manifold(blocks.system, features, lifting, equation, guard, anchors)
        return ManifoldSurrogate(
            blocks, embedding, self.history(), manifold, factorizations=self.factorizations()
        )

    def history(self) -> History:
        objective = self.array("history/objective", None)
        return History(
            objective,
            self.array("history/change", len(objective)),
            self.array("history/frobenius_change", len(objective)),
            self.entry("converged", bool),
        )

    def factorizations(self) -> int | None:
        return self.optional("factorizations", int)

    def tree(self, box: Box) -> PackedTree:
        axes = self.array("tree/axes", None, dtype="<i8")
        count = len(axes)
        children = self.array("tree/children", count, 2, dtype="<i8")
        # Each cell and each node but the first has one parent, which comes before it.
        expected = np.r_[-count - 1 : 0, 1:count] if count else []
        valid = np.array_equal(np.sort(children, axis=None), expected)
        valid &= bool(((children < 0) | (children > np.arange(count)[:, None])).all())
        require(valid and ((axes >= 0) & (axes < len(box.names))).all(), "the tree")
        return PackedTree(axes, self.array("tree/levels", count), children)

    def charts(self, blocks: ReducedProblem) -> PiecewiseSurrogate:
        tree, embedding = self.tree(blocks.box), self.array("embedding", None, None)
        count = len(tree.axes) + 1
        loads, terms = np.transpose([(s.load_count, s.term_count) for s in blocks.all_systems])
        shapes = self.array("charts/shapes", count, len(loads), 2, dtype="<i8")
        patches = self.array("charts/patches", count, 2, dtype="<i8")
        atlas = Atlas(tree, shapes, patches, self.array("charts/tables", None))
        # Each chart has to fit by itself, so that the sum of their lengths cannot overflow.
        sizes, rows = np.moveaxis(shapes.astype(float), 2, 0)
        columns = loads + terms * sizes
        valid = (shapes > 0) & (columns * (sizes + rows) <= len(atlas.tables))[..., None]
        shared = sizes[:, len(blocks.systems) :] == sizes[:, :1]
        require(valid.all() and (rows <= columns).all() and shared.all(), "the size of a chart")
        numbers, widths = np.unique(patches, axis=0).T
        valid = (numbers == np.arange(len(numbers))) & (0 < widths) & (widths <= embedding.shape[1])
        require(valid.all() and len(embedding) and widths.sum() == embedding.shape[1], "a patch")
        require(atlas.system_starts(blocks)[-1] == len(atlas.tables), "the length of the charts")
        return PiecewiseSurrogate(
            blocks, embedding, self.history(), atlas, factorizations=self.factorizations()
        )

    def custom_features(self, features: FeatureMap | None, size: int, count: int) -> FeatureMap:
        latent = self.array("probe/latent", None, size)
        expected = self.array("probe/features", len(latent), count)
        if not callable(features):
            raise ValueError(
                "This model was trained with a custom feature map, and a file holds no code. "
                "Give the same map again: load(path, features=...)."
            )
        found = feature_maps.evaluate_features(features, latent)
        floor = 1e-12 * abs(expected).max(initial=0)
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-8, floor):
            raise ValueError("features is not the map that this model was trained with.")
        return features
