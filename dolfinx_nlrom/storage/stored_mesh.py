"""The part of a model file by which fields are drawn without FEniCSx."""

import math
import re
import zipfile
from typing import Any

from ..online.reduced_problem import BasisStream
from ..online.visual_mesh import CELL_TYPES, VisualMesh, node_count
from . import archive
from .archive import ModelFileError, Reader

PREFIX = "drawing/"
POINTS, CORNERS, DRAWN = (f"{PREFIX}{name}" for name in ("points", "cells", "rows"))


def describe(stream: BasisStream | None) -> dict[str, Any] | None:
    """The header's entry for the drawing of ``stream``."""
    if stream is None or stream.drawing is None:
        return None
    entry = {name: getattr(stream.drawing, name) for name in ("cell", "degree", "gdim", "shapes")}
    return entry | {"interpolated": stream.drawn is not None}


def write(file: zipfile.ZipFile, stream: BasisStream) -> None:
    """Add the arrays of the drawing of ``stream``, if it has one."""
    if (drawing := stream.drawing) is None:
        return
    archive.write_array(file, POINTS, drawing.points.shape, "<f8", [drawing.points])
    archive.write_array(file, CORNERS, drawing.cells.shape, "<i8", [drawing.cells])
    if stream.drawn is not None:
        shape = (len(drawing.points) * drawing.components, stream.shape[1])
        archive.write_array(file, DRAWN, shape, "<f8", stream.drawn)


def read(reader: Reader, basis: tuple[int, int]) -> tuple[VisualMesh | None, bool]:
    """The drawing for a ``basis`` of this shape, and whether it has rows of its own.

    VTK does not check indices, so this does.
    """
    match reader.header().get("drawing"):
        case None:
            return None, False
        case {
            "cell": str(cell),
            "degree": int(degree),
            "gdim": 1 | 2 | 3 as gdim,
            "shapes": list(shapes),
            "interpolated": bool(is_interpolated),
        } if cell in CELL_TYPES and 0 < degree < 100 and shapes and all(map(_is_shape, shapes)):
            count = math.prod(reader.shape(POINTS)[:1])
            is_complex = reader.header().get("complex") is True
            size = count * sum(map(math.prod, shapes)) * (1 + is_complex)
            if (
                reader.shape(POINTS) == (count, 3)
                and reader.shape(CORNERS, "<i8")[1:] == (node_count(cell, degree),)
                and (reader.shape(DRAWN) if is_interpolated else basis) == (size, basis[1])
            ):
                points, cells = reader.array(POINTS), reader.array(CORNERS, "<i8")
                if (
                    cells.size
                    and 0 <= cells.min() <= cells.max() < count
                    and math.isfinite(points.sum())
                ):
                    kind = cell, degree, gdim, tuple(map(tuple, shapes))
                    is_equispaced = _is_equispaced(reader.header().get("space"), is_interpolated)
                    return VisualMesh(
                        *kind, points, cells, is_complex, is_equispaced
                    ), is_interpolated
    raise ModelFileError("it is damaged: the mesh for drawing is not valid.")


def _is_equispaced(space: object, is_interpolated: bool) -> bool:
    """Whether the nodes are equispaced, by the header's description of the function ``space``."""
    element = str(space.get("element")) if isinstance(space, dict) else ""
    return ("iso" if is_interpolated else "equispaced") in re.findall(r"\w+", element)


def _is_shape(shape: object) -> bool:
    return isinstance(shape, list) and all(type(n) is int and n > 0 for n in shape)
