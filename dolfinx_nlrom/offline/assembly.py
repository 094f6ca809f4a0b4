"""Forms assembled on the free dofs, with their action on the Dirichlet data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap

from .dofs import Dofs
from .matrix import Matrix
from .parallel import agreed, largest, summed


@dataclass(frozen=True, eq=False)
class Assembled:
    """A bilinear or linear form. The Dirichlet data g has G columns.

    Attributes:
        free: The `Matrix`, or the vector (n,), on the free dofs.
        corner: ``a(g, g)`` of shape (G, G), or ``l(g)`` of shape (G,).
        sides: ``a(g, v)`` and ``a(v, g)`` for the free v, shape (2, n, G). Zero if linear.
    """

    free: Any
    corner: np.ndarray
    sides: Any = 0.0

    def __add__(self, other: "Assembled") -> "Assembled":
        return Assembled(
            self.free + other.free, self.corner + other.corner, self.sides + other.sides
        )

    def __mul__(self, factor: float) -> "Assembled":
        return Assembled(self.free * factor, self.corner * factor, self.sides * factor)

    def symmetric_part(self) -> "Assembled":
        """The symmetric part of a bilinear form. Collective."""
        sides = (self.sides + self.sides[::-1]) / 2
        return Assembled(self.free.symmetric_part(), (self.corner + self.corner.T) / 2, sides)


class Assembler:
    """Compiles and assembles forms on ``dofs``, with the user's compiler ``options``."""

    def __init__(self, dofs: Dofs, options: dict[str, Any]) -> None:
        self.dofs, self.comm, self.options = dofs, dofs.comm, options

    def compiler_options(self) -> dict[str, Any]:
        """Copies of the options, since DOLFINx writes to them."""
        return {name: dict(given or {}) for name, given in self.options.items()}

    def compile(self, form: Any) -> Any:
        """The ``fem.Form`` of a UFL form. Collective."""
        return fem.form(form, **self.compiler_options())

    def __call__(self, form: Any, label: str) -> Assembled:
        """Assemble the compiled ``form``, which comes from the term called ``label``."""
        dofs, data = self.dofs, self.dofs.data
        tensor = fem.create_matrix(form) if form.rank == 2 else fem.create_vector(dofs.space.V)
        with agreed(self.comm):
            if form.rank == 2:
                fem.assemble_matrix(tensor, form)
            else:
                fem.assemble_vector(tensor.array, form)
            if not np.isfinite(tensor.data if form.rank == 2 else tensor.array).all():
                raise ValueError(
                    f"{label} assembles to values that are not finite. Check its coefficients "
                    "for NaN and for division by zero."
                )
        if form.rank == 1:
            tensor.scatter_reverse(la.InsertMode.add)
            vector = tensor.array[: dofs.space.owned]
            return Assembled(vector[dofs.free], summed(self.comm, vector @ data))
        tensor.scatter_reverse()
        rows, bs = tensor.to_scipy().tocsr(), dofs.space.block_size
        ghosts = (tensor.index_map(1).ghosts[:, None] * bs + np.arange(bs)).ravel()
        full = Matrix.from_rows(self.comm, dofs.space.starts, rows, ghosts)
        del tensor, rows
        right, left = (full @ data, full.transpose() @ data) if dofs.thetas else (data, data)
        sides = np.stack([right[dofs.free], left[dofs.free]])
        return Assembled(dofs.restrict(full), summed(self.comm, data.T @ right), sides)

    def element_matrices(self, form: Any) -> np.ndarray | None:
        """The matrix of each cell (cells, k, k), or None if ``form`` couples cells. Collective."""
        if any(i.integral_type() not in ("cell", "exterior_facet") for i in form.integrals()):
            return None
        # On a copy of the space whose cells share no dofs, they are the global matrix's blocks.
        V = self.dofs.space.V
        (cells, nodes), bs = V.dofmap.list.shape, V.dofmap.bs
        numbers = np.arange(cells * nodes, dtype=np.int32).reshape(cells, nodes)
        index_map = IndexMap(self.comm, numbers.size)
        dofmap = cpp.fem.DofMap(
            V.dofmap.dof_layout, index_map, bs, cpp.graph.AdjacencyList_int32(numbers), bs
        )
        apart = type(V._cpp_object)(V.mesh._cpp_object, V.element._cpp_object, dofmap)
        W = fem.FunctionSpace(V.mesh, V.ufl_element(), apart)
        form = self.compile(
            ufl.replace(form, {a: ufl.Argument(W, a.number()) for a in form.arguments()})
        )
        assert all(space is apart for space in form.function_spaces)
        blocks = fem.assemble_matrix(form).data.reshape(-1, nodes, nodes, bs, bs)
        return blocks.transpose(0, 1, 3, 2, 4).reshape(-1, nodes * bs, nodes * bs)

    def largest_entry(self, form: Assembled) -> float:
        """The largest absolute entry of ``form``. Collective."""
        free = form.free
        parts = [free.near.data, free.far.data] if isinstance(free, Matrix) else [free]
        return max(largest(self.comm, np.abs(part)) for part in (*parts, form.corner, form.sides))
