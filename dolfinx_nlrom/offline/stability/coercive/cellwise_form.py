"""A table of coefficients as a form again, assembled by DOLFINx.

The form checks a table against the matrices that it was read from, and gives the matrices on which
Korn's inequality is proved.
"""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...discrete.assembly.assembled_form import AssembledForm
from ...discrete.assembly.assembler import Assembler, CompiledForm
from ...discrete.matrix import Matrix
from ...discrete.parallel import global_max, roll_call

# Up to so many kinds are assembled one by one. More would take too long.
_FEW_KINDS = 2


class CellwiseForm:
    """The integral of C g(u) . g(v), for a matrix C (d, d) on each kind of mesh cell.

    g is the gradient as a vector of d entries, each times its weight. Below, z is the assembler's
    random vector on the free dofs, and phi_i is the basis function of dof i. The constructor and
    all methods are collective.

    Args:
        assembler: The assembler of the problem.
        kinds: The kind of each of this rank's cells.
        weights: The weight of each entry of the gradient, shape (d,).
        rule: The metadata of the quadrature rule.
    """

    def __init__(
        self, assembler: Assembler, kinds: np.ndarray, weights: np.ndarray, rule: dict[str, object]
    ) -> None:
        self._assembler = assembler
        self._kinds = kinds
        self._weights = weights
        self._V = assembler.dofs.space.V
        self._dx = ufl.dx(self._V.mesh, metadata=rule)

    def matrix(self, coefficients: np.ndarray) -> Matrix:
        """Return the matrix on the free dofs, for the symmetric ``coefficients`` (kinds, d, d)."""
        self._set_coefficient(coefficients)
        return self._assembler.assemble_compiled(self._bilinear_form, "a").free.symmetric_part()

    def miss(self, form: AssembledForm[Matrix], means: np.ndarray, radii: np.ndarray) -> float:
        """Return the largest share of a row of ``form`` that its table does not explain.

        The table says that the symmetric part of ``form`` has a coefficient within ``radii``
        (kinds,) of ``means`` (kinds, d, d). That part and the form of the means both act on z, and
        whatever the radii can explain is taken off their difference.
        """
        assembler = self._assembler
        free = assembler.dofs.free
        matrix = form.free.symmetric_part()
        sizes = np.maximum(form.action.sizes[free], matrix.majorant())
        difference = abs(matrix @ assembler.random_vector[free] - self._action(means))
        if radii.any():
            difference -= self._explained_by(radii)
        return global_max(assembler.comm, difference * matrix.scales / np.maximum(sizes, 1e-300))

    def _action(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the action on z of the form with these ``coefficients``, on the free dofs.

        A matrix on each cell takes more memory than the operator. So a few kinds are assembled one
        after the other, each as a constant matrix times the indicator of its cells.
        """
        assembler = self._assembler
        free = assembler.dofs.free
        used_kinds = np.flatnonzero(coefficients.any(axis=(1, 2)))
        if len(used_kinds) > _FEW_KINDS:
            self._set_coefficient(coefficients)
            return np.asarray(assembler.assemble_on_all_dofs(self._action_form))[free]

        indicator, constant, form = self._action_of_one_kind
        cell_dofs = indicator.function_space.dofmap.list[: len(self._kinds), 0]
        action = np.zeros(len(free))
        for kind in used_kinds:
            indicator.x.array[cell_dofs] = self._kinds == kind
            constant.value = coefficients[kind] * np.outer(self._weights, self._weights)
            action += np.asarray(assembler.assemble_on_all_dofs(form))[free]
        return action

    def _function_on_cells(self, shape: tuple[int, ...]) -> fem.Function:
        roll_call(self._assembler.comm)
        return fem.Function(fem.functionspace(self._V.mesh, ("DG", 0, shape)))

    @cached_property
    def _coefficient(self) -> fem.Function:
        return self._function_on_cells(shape=(len(self._weights), len(self._weights)))

    def _explained_by(self, radii: np.ndarray) -> np.ndarray:
        """Bound the action on z, in each free row, of any coefficient of the norms ``radii``.

        By Cauchy and Schwarz, row i is at most |g(phi_i)| times the norm of radius * g(z) over the
        cells of that dof.
        """
        dofs = self._assembler.dofs
        squares = radii[self._kinds] ** 2 * self._cell_energies
        cell_dofs = dofs.space.cell_dofs(slice(len(squares)))
        around = dofs.space.accumulate(lambda sums: np.add.at(sums, cell_dofs, squares[:, None]))
        return np.sqrt(self._basis_energies * around[dofs.free])

    def _set_coefficient(self, coefficients: np.ndarray) -> None:
        """Give each cell the matrix of its kind among ``coefficients``, with the weights of g."""
        cell_dofs = self._coefficient.function_space.dofmap.list[: len(self._kinds), 0]
        weighted = coefficients * np.outer(self._weights, self._weights)
        by_dof = self._coefficient.x.array.reshape(-1, *weighted.shape[1:])
        by_dof[cell_dofs] = weighted[self._kinds]

    def _set_identity(self) -> None:
        kind_count = self._kinds.max(initial=0) + 1
        self._set_coefficient(np.tile(np.eye(len(self._weights)), (kind_count, 1, 1)))

    def _integrand(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        return ufl.dot(self._coefficient * _flat_gradient(u), _flat_gradient(v))

    @cached_property
    def _bilinear_form(self) -> list[CompiledForm]:
        integrand = self._integrand(ufl.TrialFunction(self._V), ufl.TestFunction(self._V))
        return self._assembler.compile(integrand * self._dx)

    @cached_property
    def _random_function(self) -> fem.Function:
        """The vector z as a function, which is zero on the constrained dofs."""
        dofs = self._assembler.dofs
        return dofs.space.to_function(dofs.embed(self._assembler.random_vector[dofs.free]))

    @cached_property
    def _action_form(self) -> list[CompiledForm]:
        """The linear form that is the action on z."""
        integrand = self._integrand(self._random_function, ufl.TestFunction(self._V))
        return self._assembler.compile(integrand * self._dx)

    @cached_property
    def _action_of_one_kind(self) -> tuple[fem.Function, fem.Constant, list[CompiledForm]]:
        """An indicator of cells, a constant matrix, and the action on z of their product."""
        indicator, size = self._function_on_cells(shape=()), len(self._weights)
        constant = fem.Constant(self._V.mesh, np.zeros((size, size), indicator.dtype))
        flux = indicator * constant * _flat_gradient(self._random_function)
        integrand = ufl.dot(flux, _flat_gradient(ufl.TestFunction(self._V)))
        return indicator, constant, self._assembler.compile(integrand * self._dx)

    @cached_property
    def _basis_energies(self) -> np.ndarray:
        """The square of the norm of g(phi_i), for each free dof i."""
        self._set_identity()
        return self._assembler.assemble_compiled(self._bilinear_form, "a").free.diagonal()

    @cached_property
    def _cell_energies(self) -> np.ndarray:
        """The square of the norm of g(z) on each of this rank's cells."""
        self._set_identity()
        roll_call(self._assembler.comm)
        constants = fem.functionspace(self._V.mesh, ("DG", 0))
        square = self._integrand(self._random_function, self._random_function)
        (form,) = self._assembler.compile(square * ufl.TestFunction(constants) * self._dx)
        energies = np.zeros(len(constants.dofmap.list), self._coefficient.dtype)
        fem.assemble_vector(energies, form)
        return abs(energies[constants.dofmap.list[: len(self._kinds), 0]])


def _flat_gradient(function: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    gradient = ufl.grad(function)
    return ufl.as_vector([gradient[index] for index in np.ndindex(gradient.ufl_shape)])
