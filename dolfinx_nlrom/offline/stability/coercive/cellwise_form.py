"""A table of coefficients as a form again, assembled by DOLFINx."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...discrete.assembly.assembler import AssembledForm, Assembler, CompiledForm
from ...discrete.matrix import Matrix
from ...discrete.parallel import global_max, roll_call


class CellwiseForm:
    """The integral of C g(u) . g(v), for a matrix C (d, d) on each kind of cell.

    g is the gradient as a vector of d entries, each times its weight. All methods are collective.

    Args:
        assembler: That of the problem.
        kinds: The kind of each of this rank's cells.
        weights: Shape (d,).
        rule: The metadata of the quadrature rule.
    """

    def __init__(
        self, assembler: Assembler, kinds: np.ndarray, weights: np.ndarray, rule: dict[str, object]
    ) -> None:
        self._assembler, self._kinds, self._weights = assembler, kinds, weights
        self._V, size = assembler.dofs.space.V, len(weights)
        self._dx = ufl.dx(self._V.mesh, metadata=rule)
        roll_call(assembler.comm)
        self._field = fem.Function(fem.functionspace(self._V.mesh, ("DG", 0, (size, size))))

    def matrix(self, coefficients: np.ndarray) -> Matrix:
        """The matrix on the free dofs, for the symmetric ``coefficients`` (kinds, d, d)."""
        self._fill(coefficients)
        return self._assembler(self._bilinear, "a").free.symmetric_part()

    def miss(self, form: AssembledForm[Matrix], means: np.ndarray, radii: np.ndarray) -> float:
        """By what share of a row the symmetric part of ``form`` is not one whose coefficient is
        within ``radii`` (kinds,) of ``means`` (kinds, d, d).

        Both act on one random vector z. By Cauchy and Schwarz, the radii explain a difference in
        row i of up to |g(phi_i)| times the norm of radius * g(z) over the cells of that dof.
        """
        assembler, dofs = self._assembler, self._assembler.dofs
        matrix = form.free.symmetric_part()
        sizes = np.maximum(form.action.sizes[dofs.free], matrix.majorant())
        self._fill(means)
        tabulated = assembler.assemble_on_all_dofs(self._action)
        assert isinstance(tabulated, np.ndarray)
        difference = abs(matrix @ assembler.random_vector[dofs.free] - tabulated[dofs.free])
        if radii.any():
            squares = radii[self._kinds] ** 2 * self._energies
            cell_dofs = dofs.space.cell_dofs(slice(len(squares)))
            nearby = dofs.space.accumulate(
                lambda sums: np.add.at(sums, cell_dofs, squares[:, None])
            )
            difference -= np.sqrt(self._unit_diagonal * nearby[dofs.free])
        return global_max(assembler.comm, difference * matrix.scales / np.maximum(sizes, 1e-300))

    def _fill(self, coefficients: np.ndarray) -> None:
        dofs = self._field.function_space.dofmap.list[: len(self._kinds), 0]
        weighted = coefficients * np.outer(self._weights, self._weights)
        self._field.x.array.reshape(-1, *weighted.shape[1:])[dofs] = weighted[self._kinds]

    def _integrand(self, u: ufl.core.expr.Expr, v: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        first, second = (
            ufl.as_vector([g[i] for i in np.ndindex(g.ufl_shape)]) for g in map(ufl.grad, (u, v))
        )
        return ufl.dot(self._field * first, second)

    def _fill_with_identity(self) -> None:
        self._fill(np.tile(np.eye(len(self._weights)), (self._kinds.max(initial=0) + 1, 1, 1)))

    @cached_property
    def _bilinear(self) -> list[CompiledForm]:
        integrand = self._integrand(ufl.TrialFunction(self._V), ufl.TestFunction(self._V))
        return self._assembler.compile(integrand * self._dx)

    @cached_property
    def _random_function(self) -> fem.Function:
        dofs = self._assembler.dofs
        return dofs.space.to_function(dofs.embed(self._assembler.random_vector[dofs.free]))

    @cached_property
    def _action(self) -> list[CompiledForm]:
        integrand = self._integrand(self._random_function, ufl.TestFunction(self._V))
        return self._assembler.compile(integrand * self._dx)

    @cached_property
    def _unit_diagonal(self) -> np.ndarray:
        """The square of the norm of g(phi_i), for each free dof i."""
        self._fill_with_identity()
        return self._assembler(self._bilinear, "a").free.diagonal()

    @cached_property
    def _energies(self) -> np.ndarray:
        """The square of the norm of g(z) on each of this rank's cells."""
        self._fill_with_identity()
        roll_call(self._assembler.comm)
        cells = fem.functionspace(self._V.mesh, ("DG", 0))
        square = self._integrand(self._random_function, self._random_function)
        (form,) = self._assembler.compile(square * ufl.TestFunction(cells) * self._dx)
        energies = np.zeros(len(cells.dofmap.list), self._field.dtype)
        fem.assemble_vector(energies, form)
        return abs(energies[cells.dofmap.list[: len(self._kinds), 0]])
