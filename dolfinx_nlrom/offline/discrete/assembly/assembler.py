"""Forms assembled on the free dofs, with their action on the Dirichlet data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from ...symbolic import cases
from ...symbolic.conjugates import for_compiler, with_real_comparisons
from ...symbolic.gradient_block import scalar_components
from ...symbolic.point_values import is_point_value, points_of
from ...symbolic.quadrature import split_by_rule
from ...symbolic.translation import has_parameters
from ..complex_pairs import IMAGINARY_ROUNDING, real_part
from ..dofs import Dofs
from ..matrix import Matrix, row_starts
from ..numbering import keyed_noise
from ..parallel import agreed, global_max, global_sum, require_same, roll_call
from ..probes.probe import Places, Probe, locate
from ..unstable import broken_space
from .clusters import distinct_rows
from .measures import integration_entities, quadrature_rule

# DOLFINx's own matrix is the quicker one to assemble, but takes no larger blocks than this.
_LARGEST_BLOCK = 9


Free = TypeVar("Free", Matrix, np.ndarray)
CompiledForm: TypeAlias = fem.Form | Probe


class FormAction(NamedTuple):
    """What the self-check sees of a form. Each array has an entry for each owned dof.

    Attributes:
        values: The vector itself, or s * (A (z / s)) for a matrix A, the scales s of the dofs and
            a fixed random vector z.
        sizes: The same with absolute values, and ones in place of z. It is the scale of the
            rounding in that row.
        majorant: At least ``sizes``. With Dirichlet data it covers the columns of a matrix too,
            and so bounds the rounding of a(g, g).
    """

    values: np.ndarray
    sizes: np.ndarray
    majorant: np.ndarray

    def __add__(self, other: "FormAction") -> "FormAction":  # type: ignore[override]
        return FormAction(*(mine + theirs for mine, theirs in zip(self, other)))

    def __mul__(self, factor: float) -> "FormAction":  # type: ignore[override]
        return FormAction(
            self.values * factor, self.sizes * abs(factor), self.majorant * abs(factor)
        )


@dataclass(frozen=True, eq=False)
class AssembledForm(Generic[Free]):
    """A bilinear or linear form. The Dirichlet data g has G columns.

    Attributes:
        free: The `Matrix`, or the vector (n,), on the free dofs.
        corner: ``a(g, g)`` of shape (G, G), or ``l(g)`` of shape (G,).
        sides: ``a(g, v)`` and ``a(v, g)`` for the free v, shape (2, n, G). Empty if linear.
        action: On all dofs.
    """

    free: Free
    corner: np.ndarray
    sides: np.ndarray
    action: FormAction

    def __add__(self, other: "AssembledForm[Free]") -> "AssembledForm[Free]":
        return AssembledForm(*(a + b for a, b in zip(vars(self).values(), vars(other).values())))

    def __mul__(self, factor: float) -> "AssembledForm[Free]":
        return AssembledForm(*(part * factor for part in vars(self).values()))

    def symmetric_part(self: "AssembledForm[Matrix]") -> "AssembledForm[Matrix]":
        """The symmetric part of a bilinear form, with the same ``action``. Collective."""
        corner, sides = (self.corner + self.corner.T) / 2, (self.sides + self.sides[::-1]) / 2
        return AssembledForm(self.free.symmetric_part(), corner, sides, self.action)


class Assembler:
    """Compiles and assembles forms on ``dofs``, with the user's compiler ``options``.

    Attributes:
        scales: The `scaling.dof_scales` of the owned dofs, which its matrices carry. They are ones
            until the norm has been assembled.
        imaginary_share: The largest share of a row that was dropped as the imaginary rounding of
            a real problem in the complex build.
    """

    def __init__(self, dofs: Dofs, options: Mapping[str, Mapping[str, object] | None]) -> None:
        self.dofs, self.comm, self.options = dofs, dofs.comm, options
        self.scales = np.ones(dofs.space.local_size)
        self._previews: dict[int, tuple[ufl.Form, Matrix]] = {}
        self.imaginary_share = 0.0
        self._places: dict[bytes, Places] = {}

    def load_rounding(self, sizes: np.ndarray) -> np.ndarray:
        """The scale of the rounding in each entry of a vector with the entries ``sizes``.

        An entry may be all that is left of large contributions that cancel. So each gets the size
        of the largest, in the scaling of the dofs. Collective.
        """
        return sizes + self.scales * global_max(self.comm, sizes / self.scales)

    def compiler_options(self) -> dict[str, dict[str, object]]:
        """Copies of the options, since DOLFINx writes to them."""
        return {name: dict(given or {}) for name, given in self.options.items()}

    def compile(self, form: ufl.Form, whole: bool = False) -> list[CompiledForm]:
        """Compiled forms that add up to ``form``: one for each rule, unless ``whole``, and one
        for each point value."""
        compiled: list[CompiledForm] = [
            self.compile_probe(i) for i in form.integrals() if is_point_value(i)
        ]
        if compiled:
            form = ufl.Form(
                [integral for integral in form.integrals() if not is_point_value(integral)]
            )
        for part in [] if form.empty() else [form] if whole else split_by_rule(form):
            options = self.compiler_options()
            roll_call(self.comm)
            compiled.append(fem.form(for_compiler(part), **options))
        return compiled

    def locate_points(self, integral: ufl.Integral, label: str = "point_value") -> Places:
        """Where the points of ``integral`` are, which is part of the term called ``label``."""
        points = points_of(integral)
        require_same(self.comm, **{f"{label}: a point": points})
        if (key := points.tobytes()) not in self._places:
            self._places[key] = locate(self.dofs.space.V.mesh, points, label)
        return self._places[key]

    def compile_probe(self, integral: ufl.Integral) -> Probe:
        """Compile a point value."""
        return Probe(
            integral, self.dofs.space, self.locate_points(integral), self.compiler_options()
        )

    def preview(self, form: ufl.Form) -> Matrix:
        """A bilinear ``form`` on all dofs, at the present values of its parameters. Collective.

        If it has none, the matrix is kept until `assemble` is asked for the same form.
        """
        if id(form) in self._previews:
            matrix = self._previews[id(form)][1]
            matrix.scales = self.scales
            return matrix
        matrix = cast(Matrix, self.assemble_on_all_dofs(self.compile(form)))
        if not any(has_parameters(integral.integrand()) for integral in form.integrals()):
            self._previews[id(form)] = form, matrix
        return matrix

    def assemble(self, form: ufl.Form, label: str) -> AssembledForm:
        """Compile and assemble ``form``, which comes from the term called ``label``. Collective."""
        if id(form) not in self._previews:
            return self(self.compile(form), label)
        full = self.preview(form)
        del self._previews[id(form)]
        return self._restricted(full, label)

    def forget_previews(self) -> None:
        """Free the matrices of `preview` that `assemble` has not taken."""
        self._previews.clear()

    def __call__(self, forms: list[CompiledForm], label: str) -> AssembledForm:
        """Assemble the sum of ``forms``, which come from the term called ``label``."""
        return self._restricted(self.assemble_on_all_dofs(forms), label)

    def _restricted(self, full: Matrix | np.ndarray, label: str) -> AssembledForm:
        """The parts of a form that has been assembled on all dofs."""
        dofs, data, action = self.dofs, self.dofs.data, self.action(full)
        if not np.isfinite(global_max(self.comm, action.sizes)):
            raise ValueError(
                f"{label} assembles to values that are not finite. Check its coefficients "
                "for NaN and for division by zero."
            )
        if isinstance(full, np.ndarray):
            return AssembledForm(
                full[dofs.free], global_sum(self.comm, full @ data), np.empty(0), action
            )
        right = left = data
        if dofs.thetas:
            transposed = full.transpose()
            right, left = full @ data, transposed @ data
            action = action._replace(majorant=np.maximum(action.sizes, transposed.majorant()))
            del transposed
        sides = np.stack([right[dofs.free], left[dofs.free]])
        return AssembledForm(
            dofs.restrict(full), global_sum(self.comm, data.T @ right), sides, action
        )

    def assemble_on_all_dofs(self, forms: list[CompiledForm]) -> Matrix | np.ndarray:
        """The sum of ``forms`` as DOLFINx assembles them. Collective."""
        space = self.dofs.space
        if forms[0].rank == 1:
            vector = self._vector([form for form in forms if not isinstance(form, Probe)])
            return sum((form.vector() for form in forms if isinstance(form, Probe)), vector)
        matrices = (self._matrix(form, space.starts, self.scales) for form in forms)
        total = next(matrices)
        return sum(matrices, total)

    def _vector(self, forms: list[fem.Form]) -> np.ndarray:
        space, entries = self.dofs.space, self.dofs.space.zero_array()
        for form in forms:
            fem.assemble_vector(entries, form)
        if not self._has_stray_imaginary_part(entries):
            return space.accumulate(lambda array: np.copyto(array, entries))
        real = space.accumulate(lambda array: np.copyto(array, entries.real))
        imaginary = space.accumulate(lambda array: np.copyto(array, entries.imag))
        sizes = np.maximum(self.load_rounding(abs(real)), 1e-290)
        return self._without_imaginary_part(real, global_max(self.comm, abs(imaginary) / sizes))

    def _has_stray_imaginary_part(self, entries: np.ndarray) -> bool:
        """Whether the problem is real, and the ``entries`` of some rank are not."""
        is_real = self.dofs.space.rows_per_dof == 1
        return (
            is_real and np.iscomplexobj(entries) and bool(global_max(self.comm, entries.imag != 0))
        )

    def _without_imaginary_part(self, real: Free, share: float) -> Free:
        """The ``real`` part, if the imaginary one is the rounding of a power, at this ``share`` of
        a row. Else NaN, which the real build gives for the root of a negative number."""
        if share > IMAGINARY_ROUNDING:
            return real * np.nan
        self.imaginary_share = max(self.imaginary_share, share)
        return real

    def _matrix(self, form: fem.Form, starts: np.ndarray, scales: np.ndarray) -> Matrix:
        bs, width = self.dofs.space.block_size, self.dofs.space.rows_per_dof
        roll_call(self.comm)
        if bs > _LARGEST_BLOCK:
            A = petsc.assemble_matrix(form)
            try:
                with agreed(self.comm):
                    roll_call(self.comm)
                    A.assemble()
                    rows = sp.csr_matrix(A.getValuesCSR()[::-1], (A.local_size[0], A.size[1]))
            finally:
                A.destroy()
            first, last = starts[self.comm.rank : self.comm.rank + 2] // width
            ghosts = np.setdiff1d(rows.indices, np.arange(first, last))
            rows = rows[:, np.r_[first:last, ghosts]]
        else:
            A = fem.create_matrix(form)
            fem.assemble_matrix(A, form)
            roll_call(self.comm)
            A.scatter_reverse()
            rows = A.to_scipy().tocsr()
            ghosts = (A.index_map(1).ghosts[:, None] * bs + np.arange(bs)).ravel()
        ghosts = (ghosts[:, None] * width + np.arange(width)).ravel()

        def distributed(part: sp.csr_matrix) -> Matrix:
            return Matrix.from_rows(
                self.comm, starts, self.dofs.space.real_matrix(part), ghosts, scales
            )

        if not self._has_stray_imaginary_part(rows.data):
            return distributed(rows)
        real, imaginary = (distributed(sp.csr_matrix(p, copy=True)) for p in (rows.real, rows.imag))
        with np.errstate(over="ignore"):
            return self._without_imaginary_part(real, imaginary.size_relative_to(real))

    @cached_property
    def random_vector(self) -> np.ndarray:
        """The vector z / s of each `FormAction`. No entry of z is small."""
        values = keyed_noise(self.dofs.space.keys, 7)
        return (values + np.sign(values)) / 2 / self.scales

    def action(self, full: Matrix | np.ndarray) -> FormAction:
        """The `FormAction` of the result of `on_all_dofs`. Collective."""
        if isinstance(full, np.ndarray):
            return FormAction(full, abs(full), abs(full))
        with np.errstate(all="ignore"):
            sizes = full.majorant()
            return FormAction(self.scales * (full @ self.random_vector), sizes, sizes)

    def compile_evaluator(
        self, scalars: Sequence[ufl.core.expr.Expr], points: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """A function from `measures.entities` to the values (entities, points, scalars) of
        ``scalars`` at the reference ``points``, or NaN if complex. Making it is collective."""
        msh, options = self.dofs.space.V.mesh, self.compiler_options()
        roll_call(self.comm)
        compiled = fem.Expression(
            with_real_comparisons(ufl.as_vector(list(scalars))), points, self.comm, **options
        )

        def evaluate(found: np.ndarray) -> np.ndarray:
            values = compiled.eval(msh, np.ascontiguousarray(found)).reshape(-1, len(scalars))
            return real_part(values, axis=0).reshape(-1, len(points), len(scalars))

        return evaluate

    def distinct_values(
        self, integral: ufl.Integral, steps: list[ufl.core.expr.Expr]
    ) -> np.ndarray | None:
        """The distinct values (cases, components) of ``steps``, which are constant on each cell or
        facet of ``integral``. None if they are many, or if some differ by more than rounding and
        yet too little to be told apart. Collective."""
        msh, kind = self.dofs.space.V.mesh, integral.integral_type()
        if kind not in ("cell", "exterior_facet", "interior_facet"):
            return None
        places, columns = integration_entities(integral, msh), []
        point = quadrature_rule(integral.reconstruct(metadata={"quadrature_degree": 0}), msh)[0]
        for step in steps:
            side = int(getattr(step, "side", str)() == "-")
            where = places[side::2] if kind == "interior_facet" else places
            columns.append(
                self.compile_evaluator(scalar_components(cases.without_restriction(step)), point)(
                    where
                )[:, 0]
            )
        if global_max(self.comm, np.isnan(np.hstack(columns))):
            return None
        return distinct_rows(self.comm, steps, columns)

    def element_matrices(self, form: ufl.Form) -> np.ndarray | None:
        """The matrix of each cell (cells, k, k), or None if ``form`` couples cells or the
        problem is complex. Collective.

        Row i belongs to the dof ``space.cell_dofs()[cell, i]``.
        """
        kinds = {integral.integral_type() for integral in form.integrals()}
        if kinds - {"cell", "exterior_facet"} or self.dofs.space.rows_per_dof == 2:
            return None
        # On a space whose cells share no dofs, they are the blocks of the global matrix.
        V = self.dofs.space.V
        W, (cells, nodes), bs = broken_space(V), V.dofmap.list.shape, V.dofmap.bs
        form = ufl.replace(form, {a: ufl.Argument(W, a.number()) for a in form.arguments()})
        blocks = (self._blocks(compiled, cells, nodes, bs) for compiled in self.compile(form))
        total = next(blocks)
        return sum(blocks, total)

    def _blocks(self, form: fem.Form, cells: int, nodes: int, bs: int) -> np.ndarray:
        """The diagonal blocks of a matrix that has no other entries."""
        size = nodes * bs
        if bs > _LARGEST_BLOCK:
            starts = row_starts(self.comm, cells * size)
            entries = self._matrix(form, starts, np.ones(cells * size)).local_block.tocoo()
            blocks = np.zeros((cells * size, size))
            blocks[entries.row, entries.col % size] = entries.data
            return blocks.reshape(cells, size, size)
        roll_call(self.comm)
        A = fem.assemble_matrix(form)
        # Cells that the form does not visit have no entries.
        visited = np.flatnonzero(np.diff(A.indptr[::nodes]))
        blocks = np.zeros((cells, nodes, bs, nodes, bs))
        blocks[visited] = A.data.real.reshape(-1, nodes, nodes, bs, bs).transpose(0, 1, 3, 2, 4)
        return blocks.reshape(cells, size, size)

    def largest_entry(self, form: AssembledForm) -> float:
        """The largest absolute entry of ``form``. Collective."""
        free = form.free
        parts = (
            [free.local_block.data, free.remote_block.data] if isinstance(free, Matrix) else [free]
        )
        return max(
            global_max(self.comm, np.abs(part)) for part in (*parts, form.corner, form.sides)
        )
