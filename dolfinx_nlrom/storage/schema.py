"""How blocks and models map to a header and named arrays.

docs/model-file.md describes the format. The compiled kernels do not check indices, so `decode`
verifies every shape that they rely on.
"""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..online import features as feature_maps
from ..online.atlas import Atlas, Tree
from ..online.blocks import IMAGINARY, ReducedProblem
from ..online.box import Box, Constraint
from ..online.coercivity import Coercivity
from ..online.expressions import ZERO, Program
from ..online.features import FeatureMap, PolynomialFeatures
from ..online.history import History
from ..online.lifts import LiftNorms
from ..online.manifold import EQUATIONS, Manifold
from ..online.outputs import AnyOutput, Output, Quadratic, Sensors
from ..online.pointwise import Pointwise
from ..online.surrogate import Piecewise, Smooth, Surrogate
from ..online.system import ReducedSystem
from .archive import ModelFileError, Reader

T = TypeVar("T")
FORMAT = "dolfinx_nlrom"
VERSION = 2
_KINDS: dict[type, str] = {Smooth: "model", Piecewise: "charts"}
_OUTPUT_KINDS: dict[type, str] = {Output: "linear", Quadratic: "quadratic", Sensors: "array"}
_MAX_STEPS = 10**5
_MAX_THETAS = 2048


def encode(item: ReducedProblem | Surrogate) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of ``item``, without its basis."""
    blocks = item.blocks if isinstance(item, Surrogate) else item
    arrays = {"boundary": blocks.boundary.coordinates}

    def put(prefix: str, owner: object, *names: str) -> None:
        arrays.update({f"{prefix}/{name}": getattr(owner, name) for name in names})

    program, system = ("code", "numbers", "results"), ("galerkin", "factor", "defect")
    put("box", blocks.box, "lower", "upper")
    if constraint := blocks.box.constraint:
        put("constraint", constraint.program, *program)
        put("constraint", constraint, "witnesses")
    put("thetas", blocks.thetas, *program)
    put("system", blocks.system, *system)
    put("lifts", blocks.boundary, "extensions", "signs", "inner_defects", "outer_defects")
    put("coercivity", blocks.coercivity, "points", "values", "lower", "upper")
    put("coercivity/thetas", blocks.coercivity.thetas, *program)
    put("coercivity/stated", blocks.coercivity.stated, *program)
    if pointwise := blocks.coercivity.pointwise:
        put("coercivity/pointwise", pointwise, "anchors", "centres", "values")
        put("coercivity/pointwise/entries", pointwise.entries, *program)
    for i, output in enumerate(blocks.outputs.values()):
        put(f"outputs/{i}/thetas", output.thetas, *program)
        if isinstance(output, Sensors):
            put(f"outputs/{i}", output, "functional", "on_lifts", "gains")
        elif isinstance(output, Quadratic):
            put(f"outputs/{i}/margins", output.margins, *program)
            arrays[f"outputs/{i}/terms"] = np.array([output.form.terms])
            put(f"outputs/{i}/form", output.form, *system)
        else:
            put(f"outputs/{i}", output, "functional", "coupling")
            put(f"outputs/{i}/offset_defect", output.offset_defect, *program)
            put(f"outputs/{i}/dual", output.dual, *system)
    header: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "kind": _KINDS.get(type(item), "blocks"),
        "parameters": list(blocks.box.names),
        "constraint": constraint and constraint.text,
        "outputs": list(blocks.outputs),
        "output_kinds": [_OUTPUT_KINDS[type(output)] for output in blocks.outputs.values()],
        "terms": blocks.system.terms,
        "rigorous_coercivity": blocks.coercivity.rigorous,
        "interpolated": blocks.interpolated,
        "pointwise": pointwise is not None,
        "complex": blocks.is_complex,
        "inf_sup": blocks.coercivity.inf_sup,
        "risk": float(blocks.coercivity.risk),
        "distortion": float(blocks.boundary.distortion),
    }
    if isinstance(item, Surrogate):
        arrays["embedding"] = item.embedding
        put("history", item.history, "objective", "change", "frobenius_change")
        header |= {"converged": item.history.converged, "factorizations": item.factorizations}
    if isinstance(item, Piecewise):
        put("charts", item.atlas, "shapes", "patches", "tables")
        put("tree", item.atlas.tree, "axes", "levels", "children")
    if isinstance(item, Smooth):
        manifold = item.manifold
        arrays["lifting"] = manifold.lifting
        if manifold.anchors is not None:
            arrays["anchors"] = manifold.anchors
        features = manifold.features
        header |= {
            "latent_dim": manifold.latent_dim,
            "equation": manifold.equation,
            "guard": min(manifold.guard, 1e300),
            "anchors": manifold.anchors is not None,
            "features": {"degree": features.degree, "homogeneous": features.homogeneous}
            if isinstance(features, PolynomialFeatures)
            else "custom",
        }
        if header["features"] == "custom":
            # A few values by which `decode` recognises the map when it is given again.
            arrays["probe/latent"] = item.answer(_probe_values(blocks.box)).points[
                :, : item.latent_dim
            ]
            arrays["probe/features"] = feature_maps.evaluate(features, arrays["probe/latent"])
    return header, arrays


def _probe_values(box: Box) -> np.ndarray:
    return box.or_witness(box.lower + np.array([[0.13], [0.47], [0.89]]) * (box.upper - box.lower))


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
    _require(version >= 1, "the format version")
    kind = source.entry("kind", str)
    _require(kind in ("model", "charts", "blocks"), "the kind")
    if features is not None and header.get("features") != "custom":
        raise ValueError("features: this file needs no feature map. Leave the argument out.")
    blocks = source.blocks()
    if kind == "charts":
        return source.charts(blocks)
    return source.model(blocks, features) if kind == "model" else blocks


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ModelFileError(f"it is damaged: {what} is not valid.")


class _Source:
    """Reads the parts of a file, each checked against those read before."""

    def __init__(self, reader: Reader, header: dict[str, Any]) -> None:
        self.reader, self.header = reader, header
        self.first_version = header.get("version") == 1

    def entry(self, name: str, kind: type[T]) -> T:
        _require(type(self.header.get(name)) is kind, f"the header's entry {name!r}")
        return self.header[name]

    def optional(self, name: str, kind: type[T]) -> T | None:
        return None if self.header.get(name) is None else self.entry(name, kind)

    def names(self, name: str) -> tuple[str, ...]:
        names = self.entry(name, list)
        valid = all(isinstance(item, str) for item in names) and len(set(names)) == len(names)
        _require(valid, f"the list of {name}")
        return tuple(names)

    def array(self, name: str, *shape: int | None, dtype: str = "<f8") -> np.ndarray:
        found = self.reader.shape(name, dtype)
        matches = len(found) == len(shape) and all(b in (None, a) for a, b in zip(found, shape))
        _require(matches, f"the shape {found} of {name}")
        array = self.reader.array(name, dtype)
        _require(np.isfinite(array).all(), f"a number in {name}")
        return array

    def program(self, prefix: str, box: Box, count: int | None) -> Program:
        steps = self.reader.shape(f"{prefix}/code", "<i8")
        if math.prod(steps) > 4 * _MAX_STEPS:
            raise ModelFileError(f"the expression {prefix} is too long or too deep: {steps}.")
        code = self.array(f"{prefix}/code", None, 4, dtype="<i8")
        results = self.array(f"{prefix}/results", count, dtype="<i8")
        program = Program(code, self.array(f"{prefix}/numbers", len(code)), results)
        _require(program.is_valid(len(box.names)), f"the expression {prefix}")
        return program

    def system(self, prefix: str, terms: int | None = None) -> ReducedSystem:
        galerkin = self.array(f"{prefix}/galerkin", None, None)
        factor = self.array(f"{prefix}/factor", len(galerkin), None)
        defect = self.array(f"{prefix}/defect", len(galerkin))
        least_squares = terms is None and self.optional("inf_sup", str) is not None
        terms = terms or self.entry("terms", int)
        system = ReducedSystem(terms, galerkin, factor, defect, least_squares)
        sizes = (system.terms, system.size, system.loads, factor.shape[1])
        _require(min(sizes) > 0 and defect.min() >= 0, prefix)
        return system

    def share(self, name: str) -> float:
        """An entry in [0, 1) that version 1 did not have."""
        value = 0.0 if self.first_version else self.entry(name, float)
        _require(0 <= value < 1, f"the header's entry {name!r}")
        return value

    def pointwise(self, box: Box) -> Pointwise | None:
        if self.first_version or not self.entry("pointwise", bool):
            return None
        anchors = self.array("coercivity/pointwise/anchors", None, None, None)
        count, groups, width = anchors.shape
        order = math.isqrt(2 * width)
        _require(anchors.size and order * (order + 1) == 2 * width, "the shape of the anchors")
        return Pointwise(
            self.program("coercivity/pointwise/entries", box, groups * width + 1),
            anchors,
            self.array("coercivity/pointwise/centres", *anchors.shape),
            self.array("coercivity/pointwise/values", count),
        )

    def lifts(self, size: int) -> LiftNorms:
        coordinates = self.array("boundary", None, None)
        _require(coordinates.shape[1] >= size, "the shape of boundary")
        if self.first_version:
            return LiftNorms.exact(coordinates)
        count = len(coordinates)
        inner, outer = (self.array(f"lifts/{name}_defects", count) for name in ("inner", "outer"))
        _require((inner >= 0).all() and (outer >= 0).all(), "a defect of the lifts")
        signs = self.array("lifts/signs", count)
        _require((abs(signs) == 1).all(), "a sign of the lifts")
        extensions = self.array("lifts/extensions", count, count)
        return LiftNorms(coordinates, extensions, signs, inner, outer, self.share("distortion"))

    def output(
        self, prefix: str, kind: object, box: Box, primal: ReducedSystem, lifts: int
    ) -> AnyOutput:
        _require(kind in _OUTPUT_KINDS.values(), "the kind of an output")
        thetas = self.program(f"{prefix}/thetas", box, None)
        if kind == "array":
            functional = self.array(f"{prefix}/functional", len(thetas) - lifts, primal.size, None)
            terms, _, count = functional.shape
            gains = self.array(f"{prefix}/gains", terms, 2 + lifts, count)
            _require(gains.size and gains.min() >= 0, prefix)
            on_lifts = self.array(f"{prefix}/on_lifts", terms, lifts, count)
            return Sensors(thetas, functional, on_lifts, gains)
        if kind == "quadratic":
            terms = self.array(f"{prefix}/terms", 1, dtype="<i8")[0]
            form = self.system(f"{prefix}/form", int(terms) or -1)
            _require(form.size == primal.size and len(thetas) == terms + form.loads + 3, prefix)
            return Quadratic(thetas, form, self.program(f"{prefix}/margins", box, 2))
        dual = self.system(f"{prefix}/dual")
        _require(len(thetas) == dual.terms + dual.loads + 3, f"the expression {prefix}/thetas")
        return Output(
            thetas,
            dual,
            self.array(f"{prefix}/functional", dual.loads, primal.size),
            self.array(f"{prefix}/coupling", len(primal.defect), dual.size),
            Program.of([ZERO])
            if self.first_version
            else self.program(f"{prefix}/offset_defect", box, 1),
        )

    def box(self) -> Box:
        names = self.names("parameters")
        box = Box(names, self.array("box/lower", len(names)), self.array("box/upper", len(names)))
        _require(names and (box.lower < box.upper).all(), "the parameter range")
        if self.header.get("constraint") is None:
            return box
        witnesses = self.array("constraint/witnesses", None, len(names))
        program, text = self.program("constraint", box, 1), self.entry("constraint", str)
        box = replace(box, constraint=Constraint(program, text, witnesses))
        _require(0 < box.allows(box.within(witnesses)).sum() == len(witnesses), "the constraint")
        return box

    def blocks(self) -> ReducedProblem:
        box = self.box()
        system = self.system("system")
        boundary = self.lifts(system.size)
        count = system.terms + system.loads + len(boundary) + 2
        points = self.array("coercivity/points", None, None)
        _require(0 < points.shape[1] <= _MAX_THETAS, "the number of coercivity terms")
        coercivity = Coercivity(
            self.program("coercivity/thetas", box, points.shape[1]),
            self.program("coercivity/stated", box, None),
            points,
            self.array("coercivity/values", len(points)),
            self.array("coercivity/lower", points.shape[1]),
            self.array("coercivity/upper", points.shape[1]),
            self.entry("rigorous_coercivity", bool),
            self.share("risk"),
            self.pointwise(box),
            self.optional("inf_sup", str),
        )
        _require(len(coercivity.stated) <= 1, "the stated coercivity")
        _require(coercivity.inf_sup != "", "the header's entry 'inf_sup'")
        names = self.names("outputs")
        kinds = ["linear"] * len(names) if self.first_version else self.entry("output_kinds", list)
        _require(len(kinds) == len(names), "the list of the outputs' kinds")
        outputs = {
            name: self.output(f"outputs/{i}", kind, box, system, len(boundary))
            for i, (name, kind) in enumerate(zip(names, kinds))
        }
        thetas, interpolated = self.program("thetas", box, count), self.entry("interpolated", bool)
        is_complex = bool(self.optional("complex", bool))
        for name, output in outputs.items() if is_complex else ():
            imaginary = outputs.get(name + IMAGINARY, output)
            widths = {np.shape(getattr(o, "gains", ()))[2:] for o in (output, imaginary)}
            _require(len(widths) == 1, f"the imaginary part of {name!r}")
        parts = box, thetas, system, boundary, coercivity, outputs, interpolated
        return ReducedProblem(*parts, is_complex=is_complex)

    def model(self, blocks: ReducedProblem, features: FeatureMap | None) -> Surrogate:
        lifting = self.array("lifting", None, None)
        latent_dim = self.entry("latent_dim", int)
        _require(0 < latent_dim == blocks.system.size - len(lifting), "the shape of lifting")
        if self.header.get("features") == "custom":
            features = self.custom_features(features, latent_dim, lifting.shape[1])
        else:
            try:
                features = PolynomialFeatures(**self.entry("features", dict))
            except (TypeError, ValueError):
                raise ModelFileError("it is damaged: the feature map is not valid.") from None
            count = feature_maps.polynomial_count(features, latent_dim)
            _require(not len(lifting) or count == lifting.shape[1], "the number of features")
        equation, guard = self.entry("equation", str), self.entry("guard", float)
        _require(equation in EQUATIONS and guard >= 0, "the latent equation")
        embedding = self.array("embedding", None, blocks.system.size)
        _require(len(embedding) >= blocks.system.size, "the shape of embedding")
        anchors = None
        if self.entry("anchors", bool):
            anchors = self.array(
                "anchors", None, blocks.system.terms + blocks.system.loads + latent_dim
            )
            _require(len(anchors), "the number of anchors")
        manifold = Manifold(blocks.system, features, lifting, equation, guard, anchors)
        return Smooth(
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

    def tree(self, box: Box) -> Tree:
        axes = self.array("tree/axes", None, dtype="<i8")
        count = len(axes)
        children = self.array("tree/children", count, 2, dtype="<i8")
        # Each cell and each node but the first has one parent, which comes before it.
        expected = np.r_[-count - 1 : 0, 1:count] if count else []
        valid = np.array_equal(np.sort(children, axis=None), expected)
        valid &= bool(((children < 0) | (children > np.arange(count)[:, None])).all())
        _require(valid and ((axes >= 0) & (axes < len(box.names))).all(), "the tree")
        return Tree(axes, self.array("tree/levels", count), children)

    def charts(self, blocks: ReducedProblem) -> Piecewise:
        tree, embedding = self.tree(blocks.box), self.array("embedding", None, None)
        count = len(tree.axes) + 1
        loads, terms = np.transpose([(s.loads, s.terms) for s in blocks.all_systems])
        shapes = self.array("charts/shapes", count, len(loads), 2, dtype="<i8")
        patches = self.array("charts/patches", count, 2, dtype="<i8")
        atlas = Atlas(tree, shapes, patches, self.array("charts/tables", None))
        # Each chart has to fit by itself, so that the sum of their lengths cannot overflow.
        sizes, rows = np.moveaxis(shapes.astype(float), 2, 0)
        columns = loads + terms * sizes
        valid = (shapes > 0) & (columns * (sizes + rows) <= len(atlas.tables))[..., None]
        shared = sizes[:, len(blocks.systems) :] == sizes[:, :1]
        _require(valid.all() and (rows <= columns).all() and shared.all(), "the size of a chart")
        numbers, widths = np.unique(patches, axis=0).T
        valid = (numbers == np.arange(len(numbers))) & (0 < widths) & (widths <= embedding.shape[1])
        _require(valid.all() and len(embedding) and widths.sum() == embedding.shape[1], "a patch")
        _require(atlas.starts(blocks)[-1] == len(atlas.tables), "the length of the charts")
        return Piecewise(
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
        found = feature_maps.evaluate(features, latent)
        floor = 1e-12 * abs(expected).max(initial=0)
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-8, floor):
            raise ValueError("features is not the map that this model was trained with.")
        return features
