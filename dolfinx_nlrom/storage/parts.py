"""The parts that all kinds of file share, on their way into arrays and back."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..online.extension_norms import ExtensionNorms
from ..online.pointwise_bound import PointwiseBound
from ..online.reduced_system import ReducedSystem
from ..online.stability_bound import StabilityBound, StabilityEvidence, StabilityKind
from ..parameters.box import Box, Constraint
from ..parameters.expressions import Program
from .archive import ModelFileError, Reader

T = TypeVar("T")
PROGRAM, SYSTEM = ("code", "numbers", "results"), ("galerkin", "factor", "defect")
_ATTRIBUTES = {
    ("PointwiseBound", "anchors"): "references",
    ("Constraint", "witnesses"): "feasible_points",
    ("ReducedSystem", "factor"): "residual_factor",
    ("ReducedSystem", "defect"): "defects",
    ("ExtensionNorms", "extensions"): "outer_factor",
    ("SensorArray", "on_lifts"): "on_extensions",
}
_MAX_STEPS = 10**5
_MAX_THETAS = 2048


class Arrays(dict[str, np.ndarray]):
    """Those of a file, by name."""

    def put(self, prefix: str, owner: object, *names: str) -> None:
        """Add the attributes of ``owner`` that have these ``names``."""
        self.update(
            {
                f"{prefix}/{name}": getattr(
                    owner, _ATTRIBUTES.get((type(owner).__name__, name), name)
                )
                for name in names
            }
        )

    def put_coercivity(self, prefix: str, bound: StabilityBound) -> dict[str, object]:
        """Add those of ``bound``, and return its entries of the header."""
        self.put(prefix, bound, "points", "values", "lower", "upper")
        self.put(f"{prefix}/thetas", bound.thetas, *PROGRAM)
        self.put(f"{prefix}/stated", bound.stated, *PROGRAM)
        if pointwise := bound.pointwise:
            self.put(f"{prefix}/pointwise", pointwise, "anchors", "centres", "values")
            self.put(f"{prefix}/pointwise/entries", pointwise.entries, *PROGRAM)
        return {
            "rigorous_coercivity": bool(bound.rigorous),
            "pointwise": pointwise is not None,
            "inf_sup": bound.derivation if bound.is_inf_sup else None,
            "risk": float(bound.risk),
        }


def require(condition: object, what: str) -> None:
    """Refuse the file, for ``what`` it holds, unless ``condition`` is true."""
    if not condition:
        raise ModelFileError(f"it is damaged: {what} is not valid.")


class Source:
    """Reads the parts of a file, each checked against those read before."""

    def __init__(self, reader: Reader, header: dict[str, Any]) -> None:
        self.reader, self.header = reader, header
        self.first_version = header.get("version") == 1

    def entry(self, name: str, kind: type[T]) -> T:
        """One of the header."""
        require(type(self.header.get(name)) is kind, f"the header's entry {name!r}")
        return self.header[name]

    def optional(self, name: str, kind: type[T]) -> T | None:
        """One that may be missing or null."""
        return None if self.header.get(name) is None else self.entry(name, kind)

    def names(self, name: str) -> tuple[str, ...]:
        """A list of distinct strings in the header."""
        names = self.entry(name, list)
        valid = all(isinstance(item, str) for item in names) and len(set(names)) == len(names)
        require(valid, f"the list of {name}")
        return tuple(names)

    def array(self, name: str, *shape: int | None, dtype: str = "<f8") -> np.ndarray:
        """Finite numbers. A None in ``shape`` stands for any length."""
        found = self.reader.shape(name, dtype)
        matches = len(found) == len(shape) and all(b in (None, a) for a, b in zip(found, shape))
        require(matches, f"the shape {found} of {name}")
        array = self.reader.array(name, dtype)
        require(np.isfinite(array).all(), f"a number in {name}")
        return array

    def program(self, prefix: str, width: int, count: int | None) -> Program:
        """``count`` expressions of ``width`` parameters."""
        steps = self.reader.shape(f"{prefix}/code", "<i8")
        if math.prod(steps) > 4 * _MAX_STEPS:
            raise ModelFileError(f"the expression {prefix} is too long or too deep: {steps}.")
        code = self.array(f"{prefix}/code", None, 4, dtype="<i8")
        results = self.array(f"{prefix}/results", count, dtype="<i8")
        program = Program(code, self.array(f"{prefix}/numbers", len(code)), results)
        require(program.is_valid(width), f"the expression {prefix}")
        return program

    def system(self, prefix: str, terms: int | None = None) -> ReducedSystem:
        """A system. Its number of ``terms`` is the header's by default."""
        galerkin = self.array(f"{prefix}/galerkin", None, None)
        factor = self.array(f"{prefix}/factor", len(galerkin), None)
        defect = self.array(f"{prefix}/defect", len(galerkin))
        least_squares = terms is None and self.optional("inf_sup", str) is not None
        terms = terms or self.entry("terms", int)
        system = ReducedSystem(terms, galerkin, factor, defect, least_squares)
        sizes = (system.term_count, system.size, system.load_count, factor.shape[1])
        require(min(sizes) > 0 and defect.min() >= 0, prefix)
        return system

    def share(self, name: str) -> float:
        """An entry in [0, 1) that version 1 did not have."""
        value = 0.0 if self.first_version else self.entry(name, float)
        require(0 <= value < 1, f"the header's entry {name!r}")
        return value

    def _pointwise(self, prefix: str, width: int) -> PointwiseBound | None:
        if self.first_version or not self.entry("pointwise", bool):
            return None
        anchors = self.array(f"{prefix}/anchors", None, None, None)
        count, groups, entries = anchors.shape
        order = math.isqrt(2 * entries)
        require(anchors.size and order * (order + 1) == 2 * entries, "the shape of the anchors")
        return PointwiseBound(
            self.program(f"{prefix}/entries", width, groups * entries + 1),
            anchors,
            self.array(f"{prefix}/centres", *anchors.shape),
            self.array(f"{prefix}/values", count),
        )

    def lifts(self, size: int) -> ExtensionNorms:
        """Those beside a basis of this ``size``."""
        coordinates = self.array("boundary", None, None)
        require(coordinates.shape[1] >= size, "the shape of boundary")
        if self.first_version:
            return ExtensionNorms.exact(coordinates)
        count = len(coordinates)
        inner, outer = (self.array(f"lifts/{name}_defects", count) for name in ("inner", "outer"))
        require((inner >= 0).all() and (outer >= 0).all(), "a defect of the lifts")
        signs = self.array("lifts/signs", count)
        require((abs(signs) == 1).all(), "a sign of the lifts")
        extensions = self.array("lifts/extensions", count, count)
        return ExtensionNorms(
            coordinates, extensions, signs, inner, outer, self.share("distortion")
        )

    def box(self, least: int = 1) -> Box:
        """That of at ``least`` so many parameters."""
        names = self.names("parameters")
        box = Box(names, self.array("box/lower", len(names)), self.array("box/upper", len(names)))
        require(len(names) >= least and (box.lower < box.upper).all(), "the parameter range")
        if self.header.get("constraint") is None:
            return box
        witnesses = self.array("constraint/witnesses", None, len(names))
        program, text = self.program("constraint", len(names), 1), self.entry("constraint", str)
        box = replace(box, constraint=Constraint(program, text, witnesses))
        require(
            0 < box.allows(box.rows_within(witnesses)).sum() == len(witnesses), "the constraint"
        )
        return box

    def coercivity(self, prefix: str, width: int) -> StabilityBound:
        """A bound that takes ``width`` parameters."""
        points = self.array(f"{prefix}/points", None, None)
        require(0 < points.shape[1] <= _MAX_THETAS, "the number of coercivity terms")
        thetas = self.program(f"{prefix}/thetas", width, points.shape[1])
        stated = self.program(f"{prefix}/stated", width, None)
        derivation = self.optional("inf_sup", str)
        found = StabilityBound(
            thetas,
            stated,
            points,
            self.array(f"{prefix}/values", len(points)),
            self.array(f"{prefix}/lower", points.shape[1]),
            self.array(f"{prefix}/upper", points.shape[1]),
            StabilityEvidence.of(
                self.entry("rigorous_coercivity", bool), is_stated=len(stated) > 0
            ),
            self.share("risk"),
            self._pointwise(f"{prefix}/pointwise", width),
            StabilityKind.COERCIVITY if derivation is None else StabilityKind.INF_SUP,
            derivation or "",
        )
        require(len(found.stated) <= 1, "the stated coercivity")
        require(derivation != "", "the header's entry 'inf_sup'")
        return found
