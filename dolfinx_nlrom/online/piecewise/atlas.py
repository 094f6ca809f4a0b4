"""Charts as plain data: a tree over the parameter box, and the small problem of each cell.

The charts of a model share their thetas and their stability bound, and differ only in the arrays
that depend on a basis. An `Atlas` keeps those in one flat array, which the compiled kernel reads
and a model file stores as it is. `chart_layout` declares the order of the arrays, which therefore
belongs to the file format.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...parameters.cell_tree import PackedTree
from ..reduced_problem import ReducedProblem
from ..reduced_system import ReducedSystem

# An array of a chart is known by the number of its system in `all_systems`, and by a name.
ArrayKey: TypeAlias = tuple[int, str]
_PRIMAL = 0


class Chart(NamedTuple):
    """A small space of K vectors for one cell of the parameter box.

    Attributes:
        blocks: The problem on that space, with a small dual space for each linear output.
        lifting: The chart's orthonormal basis in that of its patch, shape (patch size, K). It is
            called so because it maps the chart's K coordinates into the patch, as the paper's
            lifting does for a manifold. Here the map is linear, and includes the latent part.
        patch: The number of that patch.
        drift: Bounds on the norm of what the model's merged basis misses of each of the chart's
            vectors, shape (K,).
    """

    blocks: ReducedProblem
    lifting: np.ndarray
    patch: int
    drift: np.ndarray

    @classmethod
    def whole(cls, blocks: ReducedProblem) -> "Chart":
        """The one chart of a model that does not cut the box. It has no patch and no drift."""
        size = blocks.system.size
        return cls(blocks, lifting=np.empty((0, size)), patch=0, drift=np.zeros(size))


def chart_layout(
    common: ReducedProblem,
    shapes: Sequence[Sequence[int]] | np.ndarray,
    patch_size: int | np.ndarray,
) -> dict[ArrayKey, tuple[Any, ...]]:
    """The shape of each array of a chart, in the order in which an `Atlas` stores them by rows.

    The systems are the primal one, the dual one of each linear output, and the derivative of each
    quadratic output. Packing, unpacking and all offsets in this file derive from this declaration.
    Compiled code restates it in two places, which must change with it:
    `kernels.chart_systems.read_system` for the four arrays that every system has, and
    `kernels.query_bounds` for the ``further_arrays`` that follow those.

    Args:
        common: Any chart's problem, for what all charts share.
        shapes: For each system, its basis size and the rows of its triangular factor.
        patch_size: The size of the chart's patch. This and each number of ``shapes`` may be an
            array with an entry for each chart, and the lengths in the result are then too.
    """
    primal_size = shapes[_PRIMAL][0]
    primal_terms = common.system.load_count + common.system.term_count * primal_size
    extensions, solved_systems = len(common.extension_norms), len(common.systems)

    layout: dict[ArrayKey, tuple[Any, ...]] = {}
    for index, (system, (size, factor_rows)) in enumerate(zip(common.all_systems, shapes)):
        residual_terms = system.load_count + system.term_count * size
        normal_terms, normal_loads = system.normal_counts  # Both are zero in a Galerkin system.
        layout[index, "galerkin"] = (residual_terms, size)
        layout[index, "triangular factor"] = (factor_rows, residual_terms)
        layout[index, "defects"] = (residual_terms,)
        layout[index, "normal equations"] = (normal_loads + normal_terms * size, size)
        if index == _PRIMAL:
            layout[index, "extension coordinates"] = (extensions, size + extensions)
            layout[index, "drift"] = (size,)
            layout[index, "lifting"] = (patch_size, size)
            for name, sensors in common.sensors.items():
                term_count, _, sensor_count = sensors.functional.shape
                layout[_sensors_key(name)] = (term_count, size, sensor_count)
        elif index < solved_systems:
            layout[index, "functional"] = (system.load_count, primal_size)
            layout[index, "transposed coupling"] = (size, primal_terms)
    return layout


def _sensors_key(name: str) -> ArrayKey:
    """The key of the functional of the array of sensors with this ``name``."""
    return _PRIMAL, f"functional of {name}"


@dataclass(frozen=True, eq=False)
class Atlas:
    """All charts of a model, with their arrays one after the other in ``tables``.

    `chart_layout` lists the arrays of a chart. The methods take ``common``: any chart's problem,
    for what all charts share.

    Attributes:
        tree: Finds the chart of a query.
        shapes: The basis size and the rows of the triangular factor, for each system of each chart.
            The shape is (charts, systems, 2).
        patches: The patch of each chart, and the size of that patch, shape (charts, 2).
        tables: The entries of all arrays.
    """

    tree: PackedTree
    shapes: np.ndarray
    patches: np.ndarray
    tables: np.ndarray

    @classmethod
    def of(cls, tree: PackedTree, charts: Sequence[Chart]) -> "Atlas":
        """Pack ``charts``, which are in the order of the cells of ``tree``."""
        entries, shapes = [], []
        for chart in charts:
            arrays = _arrays_of(chart)
            chart_shapes = [
                (system.size, len(arrays[index, "triangular factor"]))
                for index, system in enumerate(chart.blocks.all_systems)
            ]
            shapes.append(chart_shapes)
            for key, shape in chart_layout(chart.blocks, chart_shapes, len(chart.lifting)).items():
                assert arrays[key].shape == shape, key  # No kernel checks an index.
                entries.append(arrays[key].ravel())
        return cls(
            tree=tree,
            shapes=np.array(shapes),
            patches=np.array([(chart.patch, len(chart.lifting)) for chart in charts]),
            tables=np.concatenate(entries),
        )

    def __len__(self) -> int:
        return len(self.shapes)

    @property
    def sizes(self) -> np.ndarray:
        """The number K of primal basis vectors in each chart, shape (charts,)."""
        return self.shapes[:, 0, 0]

    @cached_property
    def largest_size(self) -> int:
        """The number of primal basis vectors in the largest chart."""
        return int(self.sizes.max())

    def system_starts(self, common: ReducedProblem) -> np.ndarray:
        """Where each system of each chart starts in ``tables``, and then where the last one ends.

        The shape is (charts * systems + 1,).
        """
        starts, end = self._array_starts(common)
        by_system = [starts[index, "galerkin"] for index in range(self.shapes.shape[1])]
        return np.append(np.column_stack(by_system), end)

    def sensor_places(self, common: ReducedProblem) -> dict[str, np.ndarray]:
        """Where the functional of each array of sensors lies in ``tables``, by name.

        Each entry has shape (charts, 2): the start of the functional, and the chart's size.
        """
        starts, _ = self._array_starts(common)
        return {
            name: np.column_stack([starts[_sensors_key(name)], self.sizes])
            for name in reversed(common.sensors)
        }

    def chart(self, index: int, common: ReducedProblem, starts: np.ndarray) -> Chart:
        """Unpack chart ``index`` as views of ``tables``. ``starts`` are the `system_starts`."""
        patch, patch_size = self.patches[index].tolist()
        start = int(starts[index * self.shapes.shape[1]])
        arrays = {}
        for key, shape in chart_layout(common, self.shapes[index].tolist(), patch_size).items():
            stop = start + math.prod(shape)
            arrays[key] = self.tables[start:stop].reshape(shape)
            start = stop
        return _chart_of(arrays, common, patch)

    def _array_starts(self, common: ReducedProblem) -> tuple[dict[ArrayKey, np.ndarray], int]:
        """Where each array starts in ``tables``, shape (charts,), and where the last one ends."""
        layout = chart_layout(common, np.moveaxis(self.shapes, 0, -1), self.patches[:, 1])
        lengths = np.column_stack([math.prod(shape) for shape in layout.values()])
        ends = np.cumsum(lengths).reshape(lengths.shape)
        return dict(zip(layout, (ends - lengths).T)), int(ends[-1, -1])


def _arrays_of(chart: Chart) -> dict[ArrayKey, np.ndarray]:
    """The arrays of ``chart`` under the keys of `chart_layout`, in no particular order."""
    blocks = chart.blocks
    arrays = {
        (_PRIMAL, "extension coordinates"): _extension_coordinates(blocks),
        (_PRIMAL, "drift"): chart.drift,
        (_PRIMAL, "lifting"): chart.lifting,
    }
    for index, system in enumerate(blocks.all_systems):
        arrays[index, "galerkin"] = system.galerkin
        arrays[index, "triangular factor"] = system.triangular_factor()
        arrays[index, "defects"] = system.defects
        arrays[index, "normal equations"] = system.normal_equations
    for index, linear in enumerate(blocks.duals.values(), start=1):
        arrays[index, "functional"] = linear.functional
        arrays[index, "transposed coupling"] = linear.coupling.T
    for name, sensors in blocks.sensors.items():
        arrays[_sensors_key(name)] = sensors.functional
    return arrays


def _chart_of(arrays: dict[ArrayKey, np.ndarray], common: ReducedProblem, patch: int) -> Chart:
    """The chart that has these ``arrays``, and is otherwise ``common``. It undoes `_arrays_of`."""

    def system(index: int, template: ReducedSystem) -> ReducedSystem:
        # The stored normal equations serve the kernel alone. A system computes its own.
        return replace(
            template,
            galerkin=arrays[index, "galerkin"],
            residual_factor=arrays[index, "triangular factor"].T,
            defects=arrays[index, "defects"],
        )

    outputs, duals = dict(common.outputs), common.duals
    for name, sensors in common.sensors.items():
        outputs[name] = replace(sensors, functional=arrays[_sensors_key(name)])
    for index, (name, linear) in enumerate(duals.items(), start=1):
        outputs[name] = replace(
            linear,
            dual=system(index, linear.dual),
            functional=arrays[index, "functional"],
            coupling=arrays[index, "transposed coupling"].T,
        )
    for index, (name, quadratic) in enumerate(common.quadratics.items(), start=1 + len(duals)):
        outputs[name] = replace(quadratic, derivative=system(index, quadratic.derivative))

    norms = replace(common.extension_norms, coordinates=arrays[_PRIMAL, "extension coordinates"])
    primal = system(_PRIMAL, common.system)
    blocks = replace(common, system=primal, extension_norms=norms, outputs=outputs)
    return Chart(blocks, arrays[_PRIMAL, "lifting"], patch, arrays[_PRIMAL, "drift"])


def _extension_coordinates(blocks: ReducedProblem) -> np.ndarray:
    """The coordinates of the G Dirichlet extensions, compressed or padded to shape (G, K + G)."""
    size, count = blocks.system.size, len(blocks.extension_norms)
    compressed = blocks.extension_norms.restrict(np.eye(size)).coordinates
    padded = np.zeros((count, size + count))
    padded[:, : compressed.shape[1]] = compressed
    return padded
