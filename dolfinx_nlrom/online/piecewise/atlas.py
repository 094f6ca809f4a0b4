"""Charts as plain data: a tree over the parameter box, and the small problem of each cell.

The charts of a model share their thetas and their stability bound, and differ only in the arrays
that depend on a basis. An `Atlas` keeps those in one flat array, which the compiled kernel reads
and a model file stores as it is. So the order of the arrays belongs to the file format.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...parameters.cell_tree import PackedTree
from ..outputs import SensorArray
from ..reduced_problem import ReducedProblem
from ..reduced_system import ReducedSystem


class Chart(NamedTuple):
    """A small space of K vectors for one cell of the parameter box.

    Attributes:
        blocks: The problem on that space, with a small dual space for each linear output.
        lifting: The chart's orthonormal basis in that of its patch, shape (patch size, K).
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


@dataclass(frozen=True, eq=False)
class Atlas:
    """All charts of a model, with their arrays one after the other in ``tables``.

    A chart has the primal system, then the dual system of each linear output, and then the
    derivative of each quadratic output. Let a system have K basis vectors, C residual terms, and R
    rows in its triangular factor. Its arrays are, each by rows:

        every system:    galerkin (C, K), triangular factor (R, C), defects (C,),
                         normal equations (no rows unless it is solved by least squares)
        the primal one:  then the coordinates of the G Dirichlet extensions (G, K + G), drift (K,),
                         lifting (patch size, K), and the functional (Q, K, m) of each array of m
                         sensors with Q terms
        a dual one:      then the output's functional (loads, primal K), and the transpose of its
                         coupling (K, primal C)

    The methods take ``common``: any chart's problem, for what all charts share.

    Attributes:
        tree: Finds the chart of a query.
        shapes: K and R for each system of each chart, shape (charts, systems, 2).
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
        arrays, shapes = [], []
        for chart in charts:
            for system, further_arrays in _systems_with_arrays(chart):
                triangle = system.triangular_factor()
                arrays += [system.galerkin, triangle, system.defects, system.normal_equations]
                arrays += further_arrays
                shapes.append((system.size, len(triangle)))
        return cls(
            tree=tree,
            shapes=np.array(shapes).reshape(len(charts), -1, 2),
            patches=np.array([(chart.patch, len(chart.lifting)) for chart in charts]),
            tables=np.concatenate([array.ravel() for array in arrays]),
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
        systems = common.all_systems
        sizes, factor_rows = self.shapes[..., 0], self.shapes[..., 1]
        loads = np.array([system.load_count for system in systems])
        terms = np.array([system.term_count for system in systems])
        normal_terms, normal_loads = np.transpose([system.normal_counts for system in systems])
        residual_terms = loads + terms * sizes
        lengths = residual_terms * (sizes + factor_rows + 1)
        lengths += (normal_loads + normal_terms * sizes) * sizes

        extensions, patch_sizes = len(common.extension_norms), self.patches[:, 1]
        sensor_entries = sum(map(_entries_per_vector, common.sensors.values()))
        lengths[:, 0] += extensions * (self.sizes + extensions)
        lengths[:, 0] += (1 + patch_sizes + sensor_entries) * self.sizes

        duals = slice(1, len(common.systems))
        lengths[:, duals] += loads[duals] * sizes[:, :1] + sizes[:, duals] * residual_terms[:, :1]
        return np.concatenate([[0], np.cumsum(lengths)])

    def sensor_places(self, common: ReducedProblem) -> dict[str, np.ndarray]:
        """Where the functional of each array of sensors lies in ``tables``, by name.

        Each entry has shape (charts, 2): the start of the functional, and the chart's size.
        """
        system_count = self.shapes.shape[1]
        # The functionals are the last arrays of the primal system, so count back from its end.
        starts = self.system_starts(common)[1::system_count]
        places = {}
        for name, sensors in reversed(common.sensors.items()):
            starts = starts - _entries_per_vector(sensors) * self.sizes
            places[name] = np.column_stack([starts, self.sizes])
        return places

    def chart(self, index: int, common: ReducedProblem, starts: np.ndarray) -> Chart:
        """Unpack chart ``index`` as views of ``tables``. ``starts`` are the `system_starts`."""
        start = int(starts[index * self.shapes.shape[1]])
        reader = _ChartReader(self.tables, start, self.shapes[index])
        patch, patch_size = self.patches[index]
        extensions = len(common.extension_norms)

        primal = reader.next_system(common.system)
        extension_coordinates = reader.next_array(extensions, primal.size + extensions)
        drift = reader.next_array(primal.size)
        lifting = reader.next_array(patch_size, primal.size)

        outputs = dict(common.outputs)
        for name, sensors in common.sensors.items():
            term_count, _, sensor_count = sensors.functional.shape
            functional = reader.next_array(term_count, primal.size, sensor_count)
            outputs[name] = replace(sensors, functional=functional)
        for name, linear in common.duals.items():
            dual = reader.next_system(linear.dual)
            functional = reader.next_array(dual.load_count, primal.size)
            coupling = reader.next_array(dual.size, len(primal.defects)).T
            outputs[name] = replace(linear, dual=dual, functional=functional, coupling=coupling)
        for name, quadratic in common.quadratics.items():
            outputs[name] = replace(quadratic, derivative=reader.next_system(quadratic.derivative))

        norms = replace(common.extension_norms, coordinates=extension_coordinates)
        blocks = replace(common, system=primal, extension_norms=norms, outputs=outputs)
        return Chart(blocks, lifting, int(patch), drift)


class _ChartReader:
    """Hands out the arrays of one chart in their order, from ``start`` in ``tables`` on."""

    def __init__(self, tables: np.ndarray, start: int, shapes: np.ndarray) -> None:
        self._tables = tables
        self._position = start
        self._shapes = iter(shapes)

    def next_array(self, *shape: int) -> np.ndarray:
        start = self._position
        self._position += math.prod(shape)
        return self._tables[start : self._position].reshape(shape)

    def next_system(self, template: ReducedSystem) -> ReducedSystem:
        """The next system, which has the terms and the loads of ``template``."""
        size, factor_rows = next(self._shapes)
        residual_terms = template.load_count + template.term_count * size
        galerkin = self.next_array(residual_terms, size)
        factor = self.next_array(factor_rows, residual_terms).T
        defects = self.next_array(residual_terms)
        normal_terms, normal_loads = template.normal_counts
        self.next_array(normal_loads + normal_terms * size, size)  # A system computes its own.
        return replace(template, galerkin=galerkin, residual_factor=factor, defects=defects)


def _systems_with_arrays(chart: Chart) -> Iterator[tuple[ReducedSystem, list[np.ndarray]]]:
    """Each system of ``chart``, with the further arrays that follow it in an atlas."""
    blocks = chart.blocks
    functionals = [sensors.functional for sensors in blocks.sensors.values()]
    yield blocks.system, [_extension_coordinates(blocks), chart.drift, chart.lifting, *functionals]
    for linear in blocks.duals.values():
        yield linear.dual, [linear.functional, linear.coupling.T]
    for quadratic in blocks.quadratics.values():
        yield quadratic.derivative, []


def _extension_coordinates(blocks: ReducedProblem) -> np.ndarray:
    """The coordinates of the G Dirichlet extensions, compressed or padded to shape (G, K + G)."""
    size, count = blocks.system.size, len(blocks.extension_norms)
    compressed = blocks.extension_norms.restrict(np.eye(size)).coordinates
    padded = np.zeros((count, size + count))
    padded[:, : compressed.shape[1]] = compressed
    return padded


def _entries_per_vector(sensors: SensorArray) -> int:
    """How many entries the functional of ``sensors`` has for each basis vector."""
    return sensors.functional[:, 0].size
