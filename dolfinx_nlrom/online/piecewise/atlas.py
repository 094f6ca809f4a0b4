"""Charts as plain data: a tree over the parameters, and the small problem of each cell."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...parameters.cell_tree import PackedTree
from ..outputs import SensorArray
from ..reduced_problem import ReducedProblem
from ..reduced_system import ReducedSystem, normal_counts


class Chart(NamedTuple):
    """A small space for one cell.

    Attributes:
        blocks: The problem on it, and on a small dual space for each output.
        lifting: Its orthonormal basis in that of its patch, shape (patch size, n).
        patch: The number of that patch.
        drift: Bounds the norm of what the global basis misses of each vector, shape (n,).
    """

    blocks: ReducedProblem
    lifting: np.ndarray
    patch: int
    drift: np.ndarray


@dataclass(frozen=True, eq=False)
class Atlas:
    """The arrays of all charts, one after the other in ``tables``.

    A chart has the primal system, then each dual one, and then that of each quadratic output. For
    a system of size n with c generators, whose triangular factor has r rows, the arrays are:

        all:     galerkin (c, n), the factor transposed (r, c), defect (c,), and
                 `ReducedSystem.normal_equations`
        primal:  the lifts' coordinates (G, n + G), drift (n,), lifting (patch size, n),
                 and the functional (Q, n, m) of each array of sensors
        dual:    functional (loads, primal n), the coupling transposed (n, primal c)

    Attributes:
        tree: Finds the chart of a query.
        shapes: n and r, shape (charts, systems, 2).
        patches: The patch of each chart, and that patch's size, shape (charts, 2).
        tables: The numbers.
    """

    tree: PackedTree
    shapes: np.ndarray
    patches: np.ndarray
    tables: np.ndarray

    @classmethod
    def of(cls, tree: PackedTree, charts: Sequence[Chart]) -> "Atlas":
        """Pack ``charts``, which are in the order of the cells of ``tree``."""
        arrays, shapes = [], []
        for blocks, lifting, _, drift in charts:
            size, lifts = blocks.system.size, len(blocks.extension_norms)
            found = blocks.extension_norms.restrict(np.eye(size)).coordinates
            coordinates = np.zeros((lifts, size + lifts))
            coordinates[:, : found.shape[1]] = found
            readings = [output.functional for output in blocks.sensors.values()]
            systems = [(blocks.system, [coordinates, drift, lifting, *readings])]
            systems += [(o.dual, [o.functional, o.coupling.T]) for o in blocks.duals.values()]
            systems += [(output.derivative, []) for output in blocks.quadratics.values()]
            for system, more in systems:
                triangle = system.triangular_factor()
                arrays += [
                    system.galerkin,
                    triangle,
                    system.defects,
                    system.normal_equations,
                    *more,
                ]
                shapes.append((system.size, len(triangle)))
        return cls(
            tree,
            np.array(shapes).reshape(len(charts), -1, 2),
            np.array([(chart.patch, len(chart.lifting)) for chart in charts]),
            np.concatenate([array.ravel() for array in arrays]),
        )

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def largest_size(self) -> int:
        """The size of the largest chart."""
        return int(self.shapes[:, 0, 0].max())

    def system_starts(self, common: ReducedProblem) -> np.ndarray:
        """Where each system starts in ``tables``, and at last their end, (charts * systems + 1,).

        ``common`` is any chart's problem, for the numbers of terms, loads and lifts.
        """
        loads, terms = np.transpose([(s.load_count, s.term_count) for s in common.all_systems])
        sizes, rows, lifts = self.shapes[..., 0], self.shapes[..., 1], len(common.extension_norms)
        columns, duals = loads + terms * sizes, slice(1, len(common.systems))
        pairs, sides = normal_counts(terms, loads)
        normal = (sides + pairs * sizes) * [s.least_squares for s in common.all_systems]
        lengths = columns * (sizes + rows + 1) + normal * sizes
        width = 1 + self.patches[:, 1] + sum(map(_readings, common.sensors.values()))
        lengths[:, 0] += lifts * (sizes[:, 0] + lifts) + width * sizes[:, 0]
        lengths[:, duals] += loads[duals] * sizes[:, :1] + sizes[:, duals] * columns[:, :1]
        return np.concatenate([[0], np.cumsum(lengths)])

    def sensor_places(self, common: ReducedProblem) -> dict[str, np.ndarray]:
        """For each array of sensors, where its functional starts in each chart, and that chart's
        size, shape (charts, 2)."""
        ends, sizes, places = (
            self.system_starts(common)[1 :: self.shapes.shape[1]],
            self.shapes[:, 0, 0],
            {},
        )
        for name, sensors in reversed(common.sensors.items()):
            ends = ends - _readings(sensors) * sizes
            places[name] = np.column_stack([ends, sizes])
        return places

    def chart(self, j: int, common: ReducedProblem, starts: np.ndarray) -> Chart:
        """Unpack chart ``j``, with the rest of its problem from ``common``."""
        at, shapes = int(starts[j * self.shapes.shape[1]]), iter(self.shapes[j])

        def take(*shape: int) -> np.ndarray:
            nonlocal at
            start, at = at, at + math.prod(shape)
            return self.tables[start:at].reshape(shape)

        def system(like: ReducedSystem) -> ReducedSystem:
            size, rows = next(shapes)
            columns = like.load_count + like.term_count * size
            galerkin, factor = take(columns, size), take(rows, columns).T
            found = replace(like, galerkin=galerkin, residual_factor=factor, defects=take(columns))
            pairs, sides = normal_counts(like.term_count, like.load_count)
            take((sides + pairs * size) * like.least_squares, size)
            return found

        primal, lifts, outputs = (
            system(common.system),
            len(common.extension_norms),
            dict(common.outputs),
        )
        boundary = replace(common.extension_norms, coordinates=take(lifts, primal.size + lifts))
        drift, lifting = take(primal.size), take(self.patches[j, 1], primal.size)
        for name, sensors in common.sensors.items():
            terms, _, count = sensors.functional.shape
            outputs[name] = replace(sensors, functional=take(terms, primal.size, count))
        for name, output in common.duals.items():
            dual = system(output.dual)
            functional = take(dual.load_count, primal.size)
            coupling = take(dual.size, len(primal.defects)).T
            outputs[name] = replace(output, dual=dual, functional=functional, coupling=coupling)
        for name, quadratic in common.quadratics.items():
            outputs[name] = replace(quadratic, derivative=system(quadratic.derivative))
        blocks = replace(common, system=primal, extension_norms=boundary, outputs=outputs)
        return Chart(blocks, lifting, int(self.patches[j, 0]), drift)


def _readings(sensors: SensorArray) -> int:
    """The numbers that ``sensors`` have for each basis vector."""
    return sensors.functional[:, 0].size
