"""From UFL forms to `AssembledForm`: compile, assemble on all dofs, and cut into blocks."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem
from ufl import classes as uc

from ...symbolic.conjugates import for_compiler, with_real_comparisons
from ...symbolic.gradient_block import scalar_components
from ...symbolic.inspection import has_parameters
from ...symbolic.point_values import is_point_value, points_of
from ...symbolic.quadrature import split_by_rule
from ...symbolic.substitution import without_restriction
from ..compiler_options import CompilerOptions, copy_options
from ..complex_pairs import IMAGINARY_ROUNDING, real_part
from ..dofs import Dofs
from ..matrix import TINY_SIZE, Matrix, row_starts
from ..numbering import keyed_noise, unroll
from ..parallel import global_any, global_max, global_sum, require_same, roll_call
from ..probes.location import PointLocations, locate
from ..probes.probe import Probe
from ..unstable import broken_space
from .assembled_form import AssembledForm, FormAction, MatrixOrVector
from .clusters import distinct_rows
from .measures import CELL_AND_FACET_INTEGRALS, integration_entities, quadrature_rule
from .sparse_rows import LARGEST_NATIVE_BLOCK, SharedPattern, assemble_cell_blocks, assemble_rows

CompiledForm: TypeAlias = fem.Form | Probe

_RANDOM_VECTOR_SEED = 7


class Preview(NamedTuple):
    """The ``matrix`` of a bilinear ``form`` on all dofs, at one ``row`` of parameter values."""

    form: ufl.Form
    row: np.ndarray
    matrix: Matrix


class PreviewedAction(NamedTuple):
    """What is left of a `Preview` for the self-check: the ``action`` of its matrix."""

    form: ufl.Form
    row: np.ndarray
    action: FormAction


class Assembler:
    """Compiles and assembles forms on ``dofs``, with the user's compiler ``options``.

    The usual call is `assemble`. A form that is assembled at many parameter values is compiled
    once by `compile`, and then given to `assemble_compiled` or `assemble_on_all_dofs`.

    Attributes:
        scales: The `scaling.dof_scales` of the owned rows, which its matrices carry. They are ones
            until the norm has been assembled.
        imaginary_share: The largest share of a row that was dropped as the imaginary rounding of
            a real problem in the complex build.
    """

    def __init__(self, dofs: Dofs, options: CompilerOptions) -> None:
        self.dofs = dofs
        self.comm = dofs.comm
        self.options = options
        self.scales = np.ones(dofs.space.local_size)
        self.imaginary_share = 0.0
        # By the id of the form. The form is kept too, so that no other can get that id.
        self._previews: dict[int, Preview] = {}
        self._previewed_actions: dict[int, PreviewedAction] = {}
        self._pattern: SharedPattern | None = SharedPattern(dofs.space.V.mesh)
        # By the bytes of the points' coordinates.
        self._locations: dict[bytes, PointLocations] = {}

    # Compiling

    def compile(self, form: ufl.Form, whole: bool = False) -> list[CompiledForm]:
        """Return compiled forms that add up to ``form``. Collective.

        Each point value becomes a `Probe`. The integrals become one form for each quadrature rule,
        or, with ``whole``, a single form, as DOLFINx would compile them.
        """
        point_values = [integral for integral in form.integrals() if is_point_value(integral)]
        compiled: list[CompiledForm] = [self.compile_probe(integral) for integral in point_values]
        if point_values:
            form = ufl.Form(
                [integral for integral in form.integrals() if not is_point_value(integral)]
            )
        if form.empty():
            return compiled
        parts = [form] if whole else split_by_rule(form)
        for part in parts:
            options = copy_options(self.options)
            prepared = for_compiler(part)
            roll_call(self.comm)
            compiled.append(fem.form(prepared, **options))
        return compiled

    def compile_probe(self, integral: ufl.Integral) -> Probe:
        """Compile the ``integral`` of a `point_value`. Collective."""
        return Probe(integral, self.dofs.space, self.locate_points(integral), self.options)

    def locate_points(self, integral: ufl.Integral, label: str = "point_value") -> PointLocations:
        """Find the cells of the points of a `point_value`, once for each set of points. Collective.

        Messages say that the ``integral`` is part of the term called ``label``.
        """
        points = points_of(integral)
        require_same(self.comm, **{f"{label}: a point": points})
        key = points.tobytes()
        if key not in self._locations:
            self._locations[key] = locate(self.dofs.space.V.mesh, points, label)
        return self._locations[key]

    # Assembling into blocks

    def assemble(self, form: ufl.Form, label: str) -> AssembledForm:
        """Compile and assemble ``form``, which comes from the term called ``label``. Collective."""
        if id(form) not in self._previews:
            return self.assemble_compiled(self.compile(form), label)
        return self._cut_into_blocks(self._take_preview(form), label)

    def assemble_compiled(self, forms: list[CompiledForm], label: str) -> AssembledForm:
        """Assemble the sum of ``forms``, which come from the term called ``label``. Collective."""
        return self._cut_into_blocks(self.assemble_on_all_dofs(forms), label)

    def _cut_into_blocks(self, full: Matrix | np.ndarray, label: str) -> AssembledForm:
        """Return the blocks of a result of `assemble_on_all_dofs`, if it is finite. Collective."""
        action = self.action(full)
        if not np.isfinite(global_max(self.comm, action.sizes)):
            raise ValueError(
                f"{label} assembles to values that are not finite. Check its coefficients "
                "for NaN and for division by zero."
            )
        if isinstance(full, Matrix):
            return self._matrix_blocks(full, action)
        return AssembledForm(
            free=full[self.dofs.free],
            corner=global_sum(self.comm, full @ self.dofs.data),
            sides=np.empty(0),
            action=action,
        )

    def _matrix_blocks(self, matrix: Matrix, action: FormAction) -> AssembledForm[Matrix]:
        """Return the blocks of a ``matrix`` on all dofs, which has this ``action``. Collective."""
        dofs = self.dofs
        if dofs.thetas:
            transpose = matrix.transpose()
            image = matrix @ dofs.data
            transposed_image = transpose @ dofs.data
            action = action._replace(majorant=np.maximum(action.sizes, transpose.majorant()))
            del transpose  # Free it before the restriction copies the matrix.
        else:
            image = transposed_image = dofs.data  # It has no columns.
        return AssembledForm(
            free=dofs.restrict(matrix),
            corner=global_sum(self.comm, dofs.data.T @ image),
            sides=np.stack([image[dofs.free], transposed_image[dofs.free]]),
            action=action,
        )

    # Assembling on all dofs

    def assemble_on_all_dofs(self, forms: list[CompiledForm]) -> Matrix | np.ndarray:
        """Assemble the sum of ``forms``, with no regard to the Dirichlet conditions. Collective."""
        if forms[0].rank == 1:
            vector = self._assemble_vector([form for form in forms if not isinstance(form, Probe)])
            for form in forms:
                if isinstance(form, Probe):
                    vector = vector + form.vector()
            return vector
        starts = self.dofs.space.starts
        matrix = self._assemble_matrix(forms[0], starts, self.scales)
        for form in forms[1:]:
            matrix = matrix + self._assemble_matrix(form, starts, self.scales)
        return matrix

    def _assemble_vector(self, forms: list[fem.Form]) -> np.ndarray:
        """Return the owned rows of the sum of linear ``forms``. Collective."""
        space = self.dofs.space
        entries = space.zero_array()
        for form in forms:
            fem.assemble_vector(entries, form)
        if not self._has_stray_imaginary_part(entries):
            return space.accumulate(lambda array: np.copyto(array, entries))
        real = space.accumulate(lambda array: np.copyto(array, entries.real))
        imaginary = space.accumulate(lambda array: np.copyto(array, entries.imag))
        sizes = np.maximum(self.load_rounding(abs(real)), TINY_SIZE)
        return self._drop_imaginary_part(real, global_max(self.comm, abs(imaginary) / sizes))

    def _assemble_matrix(self, form: fem.Form, starts: np.ndarray, scales: np.ndarray) -> Matrix:
        """Assemble a bilinear ``form`` as a matrix with these row ``starts``. Collective."""
        space = self.dofs.space
        rows, ghost_dofs = assemble_rows(self.comm, form, space.block_size, self._pattern)
        ghosts = unroll(ghost_dofs, space.rows_per_dof)

        def distribute(part: sp.csr_matrix) -> Matrix:
            return Matrix.from_rows(self.comm, starts, space.real_matrix(part), ghosts, scales)

        if not self._has_stray_imaginary_part(rows.data):
            return distribute(rows)
        real = distribute(sp.csr_matrix(rows.real, copy=True))
        imaginary = distribute(sp.csr_matrix(rows.imag, copy=True))
        with np.errstate(over="ignore"):
            return self._drop_imaginary_part(real, imaginary.size_relative_to(real))

    def _has_stray_imaginary_part(self, entries: np.ndarray) -> bool:
        """Return whether the problem is real, and some rank's ``entries`` are not. Collective."""
        if self.dofs.space.is_complex or not np.iscomplexobj(entries):
            return False
        return global_any(self.comm, entries.imag != 0)

    def _drop_imaginary_part(self, real: MatrixOrVector, share: float) -> MatrixOrVector:
        """Return the ``real`` part of a form whose imaginary part is at most ``share`` of a row.

        A tiny share is the rounding of a power, and is recorded. A larger one makes the result NaN,
        which is what the real build gives for the root of a negative number.
        """
        if share > IMAGINARY_ROUNDING:
            return real * np.nan
        self.imaginary_share = max(self.imaginary_share, share)
        return real

    # Matrices that are needed before the scales

    def preview(self, form: ufl.Form, row: np.ndarray) -> Matrix:
        """Assemble a bilinear ``form`` on all dofs, whose Parameters are at ``row``. Collective.

        The scales come from such matrices, so these are needed before `assemble` can be called.
        The matrix is kept: for that call if the form has no parameter, and else for the self-check.
        """
        if id(form) in self._previews and not _has_parameters(form):
            matrix = self._take_preview(form)
        else:
            matrix = cast(Matrix, self.assemble_on_all_dofs(self.compile(form)))
        self._previews[id(form)] = Preview(form, row, matrix)
        return matrix

    def reduce_previews_to_actions(self) -> None:
        """Free the previews of forms with parameters, and keep their actions. Collective.

        The scales must be final.
        """
        for key in [key for key, kept in self._previews.items() if _has_parameters(kept.form)]:
            form, row = self._previews[key].form, self._previews[key].row
            action = self.action(self._take_preview(form))
            self._previewed_actions[key] = PreviewedAction(form, row, action)

    def previewed_action(self, form: ufl.Form) -> PreviewedAction | None:
        """Hand over what `reduce_previews_to_actions` has kept of ``form``, if anything."""
        return self._previewed_actions.pop(id(form), None)

    def free_kept_work(self) -> None:
        """Free the previews that nothing has taken, and keep no sparsity pattern from here on."""
        self._previews.clear()
        self._previewed_actions.clear()
        self._pattern = None

    def _take_preview(self, form: ufl.Form) -> Matrix:
        """Remove the matrix of ``form`` from the previews, and return it in the present scales."""
        matrix = self._previews.pop(id(form)).matrix
        matrix.scales = self.scales
        return matrix

    # The sizes of assembled forms

    @cached_property
    def random_vector(self) -> np.ndarray:
        """The vector z / s of each `FormAction`. No |z_i| is below a half, so no column hides."""
        noise = keyed_noise(self.dofs.space.keys, _RANDOM_VECTOR_SEED)
        return (noise + np.sign(noise)) / 2 / self.scales

    def action(self, full: Matrix | np.ndarray) -> FormAction:
        """Return the `FormAction` of a result of `assemble_on_all_dofs`. Collective."""
        if isinstance(full, np.ndarray):
            return FormAction(values=full, sizes=abs(full), majorant=abs(full))
        with np.errstate(all="ignore"):
            sizes = full.majorant()
            values = self.scales * (full @ self.random_vector)
        return FormAction(values=values, sizes=sizes, majorant=sizes)

    def load_rounding(self, sizes: np.ndarray) -> np.ndarray:
        """Return the scale of the rounding in each entry of a vector of these sizes. Collective.

        An entry may be all that is left of large contributions that cancel. So each gets the size
        of the largest too, in the scaling of the dofs: |f_i| + s_i max_j |f_j| / s_j.
        """
        return sizes + self.scales * global_max(self.comm, sizes / self.scales)

    def largest_entry(self, form: AssembledForm) -> float:
        """Return the largest absolute entry in any block of ``form``. Collective."""
        if isinstance(form.free, Matrix):
            blocks = [form.free.local_block.data, form.free.remote_block.data]
        else:
            blocks = [form.free]
        blocks += [form.corner, form.sides]
        extremes = [[block.max(initial=0), -block.min(initial=0)] for block in blocks]
        return global_max(self.comm, extremes)

    # Values and matrices cell by cell

    def compile_evaluator(
        self, scalars: Sequence[uc.Expr], points: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Compile real ``scalars`` for the ``points`` of a reference cell or facet. Collective.

        Returns:
            A function from `measures.integration_entities` to the values there, of the shape
            (entities, points, scalars). A complex value gives NaN. Calling it is not collective.
        """
        msh = self.dofs.space.V.mesh
        options = copy_options(self.options)
        vector = with_real_comparisons(ufl.as_vector(list(scalars)))
        roll_call(self.comm)
        compiled = fem.Expression(vector, points, self.comm, **options)

        def evaluate(entities: np.ndarray) -> np.ndarray:
            values = compiled.eval(msh, np.ascontiguousarray(entities)).reshape(-1, len(scalars))
            return real_part(values, axis=0).reshape(-1, len(points), len(scalars))

        return evaluate

    def distinct_values(
        self, integral: ufl.Integral, quantities: list[uc.Expr], max_cases: int
    ) -> np.ndarray | None:
        """Find the few values that ``quantities`` take together on an integral. Collective.

        Each quantity has to be constant on each cell or facet of the ``integral``.

        Returns:
            The values of all their components, shape (cases, components). The result is None if
            there are more than ``max_cases``, or if some differ by more than rounding and yet too
            little to be told apart.
        """
        msh = self.dofs.space.V.mesh
        kind = integral.integral_type()
        if kind not in CELL_AND_FACET_INTEGRALS:
            return None
        entities = integration_entities(integral, msh)
        point, _ = quadrature_rule(integral.reconstruct(metadata={"quadrature_degree": 0}), msh)
        tables = []
        for quantity in quantities:
            evaluate = self.compile_evaluator(
                scalar_components(without_restriction(quantity)), point
            )
            if kind == "interior_facet":  # The entities are the two sides of each facet in turn.
                is_minus_side = isinstance(quantity, uc.NegativeRestricted)
                values = evaluate(entities[1::2] if is_minus_side else entities[::2])
            else:
                values = evaluate(entities)
            tables.append(values[:, 0])
        if global_any(self.comm, np.isnan(np.hstack(tables))):
            return None
        return distinct_rows(self.comm, quantities, tables, max_cases)

    def element_matrices(self, form: ufl.Form) -> np.ndarray | None:
        """Return the matrix of a bilinear ``form`` on each cell, shape (cells, k, k). Collective.

        Row i of a cell belongs to the dof ``space.cell_dofs()[cell, i]``. The result is None if the
        form couples cells, or if the problem is complex.
        """
        kinds = {integral.integral_type() for integral in form.integrals()}
        if not kinds <= {"cell", "exterior_facet"} or self.dofs.space.is_complex:
            return None
        # On a space whose cells share no dofs, they are the diagonal blocks of the global matrix.
        broken = broken_space(self.dofs.space.V)
        arguments = {old: ufl.Argument(broken, old.number()) for old in form.arguments()}
        compiled = self.compile(ufl.replace(form, arguments))
        total = self._cell_blocks(compiled[0])
        for part in compiled[1:]:
            total = total + self._cell_blocks(part)
        return total

    def _cell_blocks(self, form: fem.Form) -> np.ndarray:
        """Return the diagonal blocks (cells, k, k) of a form on the broken space. Collective."""
        dofmap = self.dofs.space.V.dofmap
        cells, nodes = dofmap.list.shape
        if dofmap.bs <= LARGEST_NATIVE_BLOCK:
            return assemble_cell_blocks(
                self.comm, form, cells=cells, nodes=nodes, block_size=dofmap.bs
            )
        k = nodes * dofmap.bs
        starts = row_starts(self.comm, cells * k)
        entries = self._assemble_matrix(form, starts, np.ones(cells * k)).local_block.tocoo()
        blocks = np.zeros((cells * k, k))
        blocks[entries.row, entries.col % k] = entries.data
        return blocks.reshape(cells, k, k)


def _has_parameters(form: ufl.Form) -> bool:
    return any(has_parameters(integral.integrand()) for integral in form.integrals())
