"""The visualisation mesh in a file, by which fields are shown without FEniCSx.

Where the basis does not live on that mesh's points, the file also has the basis interpolated there.
"""

import math
import re
import zipfile
from typing import Any, NamedTuple

from ..online.basis_fields import BasisStream
from ..online.visual_mesh import CELL_TYPES, VisualMesh, node_count
from .archive import FLOAT, INTEGER, ArchiveReader, write_array
from .file_contents import require

HEADER_ENTRY = "drawing"
PREFIX = "drawing/"
VISUAL_ROWS = "drawing/rows"
_POINTS = "drawing/points"
_CELLS = "drawing/cells"
# The words for this part of a file, in a refusal.
_PART_NAME = "the mesh for drawing"
# A higher degree is refused before the nodes of a cell are counted.
_MAX_DEGREE = 99


class _MeshEntry(NamedTuple):
    """The header's entry. ``is_interpolated`` says whether the file has `VISUAL_ROWS`."""

    cell: str
    degree: int
    gdim: int
    shapes: tuple[tuple[int, ...], ...]
    is_interpolated: bool


def header_entry(stream: BasisStream) -> dict[str, Any] | None:
    """Return the header's entry for the mesh of ``stream``, or None if it has none."""
    mesh = stream.visual_mesh
    if mesh is None:
        return None
    return {
        "cell": mesh.cell,
        "degree": mesh.degree,
        "gdim": mesh.gdim,
        "shapes": mesh.shapes,
        "interpolated": stream.visual_rows is not None,
    }


def _parse_header_entry(entry: object) -> _MeshEntry | None:
    """Return the fields of the header's ``entry``, or None if they are not valid."""
    match entry:
        case {
            "cell": str(cell),
            "degree": int(degree),
            "gdim": 1 | 2 | 3 as gdim,
            "shapes": list(shapes),
            "interpolated": bool(is_interpolated),
        }:
            has_shapes = len(shapes) > 0 and all(map(_is_shape, shapes))
            if cell in CELL_TYPES and 0 < degree <= _MAX_DEGREE and has_shapes:
                return _MeshEntry(cell, degree, gdim, tuple(map(tuple, shapes)), is_interpolated)
    return None


def _is_shape(shape: object) -> bool:
    return isinstance(shape, list) and all(type(length) is int and length > 0 for length in shape)


def write_mesh(file: zipfile.ZipFile, stream: BasisStream) -> None:
    """Add the arrays of the mesh of ``stream``, if it has one."""
    mesh = stream.visual_mesh
    if mesh is None:
        return
    write_array(file, _POINTS, mesh.points.shape, FLOAT, [mesh.points])
    write_array(file, _CELLS, mesh.cells.shape, INTEGER, [mesh.cells])
    if stream.visual_rows is not None:
        shape = (len(mesh.points) * mesh.components, stream.shape[1])
        write_array(file, VISUAL_ROWS, shape, FLOAT, stream.visual_rows)


def read_mesh(
    archive: ArchiveReader, basis_shape: tuple[int, int]
) -> tuple[VisualMesh | None, bool]:
    """Return the file's mesh or None, and whether the fields on it are in `VISUAL_ROWS`.

    Otherwise they are the rows of the basis, whose array has the ``basis_shape``. VTK does not
    check indices, so this does.
    """
    header = archive.header()
    if header.get(HEADER_ENTRY) is None:
        return None, False
    entry = _parse_header_entry(header[HEADER_ENTRY])
    require(entry is not None, _PART_NAME)
    assert entry is not None
    is_complex = header.get("complex") is True

    points_shape = archive.shape(_POINTS)
    require(points_shape[1:] == (3,), _PART_NAME)
    point_count = points_shape[0]
    nodes = node_count(entry.cell, entry.degree)
    require(archive.shape(_CELLS, INTEGER)[1:] == (nodes,), _PART_NAME)
    components = sum(map(math.prod, entry.shapes)) * (2 if is_complex else 1)
    rows_shape = archive.shape(VISUAL_ROWS) if entry.is_interpolated else basis_shape
    require(rows_shape == (point_count * components, basis_shape[1]), _PART_NAME)

    points = archive.array(_POINTS)
    cells = archive.array(_CELLS, INTEGER)
    require(cells.size and 0 <= cells.min() <= cells.max() < point_count, _PART_NAME)
    require(math.isfinite(points.sum()), _PART_NAME)
    mesh = VisualMesh(
        cell=entry.cell,
        degree=entry.degree,
        gdim=entry.gdim,
        shapes=entry.shapes,
        points=points,
        cells=cells,
        is_complex=is_complex,
        is_equispaced=_is_equispaced(header.get("space"), entry.is_interpolated),
    )
    return mesh, entry.is_interpolated


def _is_equispaced(space: object, is_interpolated: bool) -> bool:
    """Tell from the header's description of the function ``space`` if the nodes are equispaced.

    They are if the element itself is equispaced and was not interpolated, or has an ``iso`` part.
    """
    element = str(space.get("element")) if isinstance(space, dict) else ""
    words = re.findall(r"\w+", element)
    return ("iso" if is_interpolated else "equispaced") in words
