"""`AffineProblem`: the public face of a stationary PDE. stationary_recipe.py assembles it."""

from collections.abc import Mapping, Sequence

from dolfinx import fem

from ...common import checks
from ...common.progress import progress_bar
from ...common.timing import Stopwatch
from ...parameters.queries import Values, as_nested_lists
from ..affine.terms import describe_term_counts
from ..discrete.parallel import collective_call
from ..discrete.prescribed.conditions import BcsArgument
from ..solvers.krylov import PetscOptions
from ..symbolic.forms import Terms
from ..symbolic.inspection import Scalar
from ..symbolic.parameter import Parameter
from ..symbolic.parameter_lists import ConstraintLike
from .arguments import UNSET_TOL, ProblemArguments
from .discretisation import Discretisation
from .stationary_recipe import discretise_stationary
from .transient_problem import TransientProblem
from .tuning import ProblemTuning


class AffineProblem:
    """Find u with ``a(u, v; mu) = L(v; mu)`` for all v. Collective.

    The forms are assembled here, so later changes to their Functions and Constants do not change
    the problem. But the pointwise proof of coercivity reads them again in the first `reduce` or
    `project`. If they have changed by then, a slower or weaker proof takes its place.

    A *term* is a form, or a pair ``(theta, form)`` with a number or a scalar UFL expression of
    parameters. A form may hold parameters itself. It is then split into affine terms, and what
    cannot be split is interpolated. In DOLFINx's complex build all but the parameters may be
    complex.

    Args:
        a: A bilinear term, or a list of them.
        L: A linear term, or a list of them, which may be empty.
        bcs: Dirichlet conditions, from ``fem.dirichletbc`` or from `dirichletbc`. A pair
            ``(theta, bc)`` has the data of ``bc`` times ``theta``.
        parameters: Every `Parameter` that occurs, in the order of arrays of values.
        constraint: A UFL condition on the parameters, or a list of them. Only the part of the box
            that meets it counts.
        inner_product: The bilinear form in whose norm errors are measured. The default is the
            symmetric part of ``a`` at the centre of the parameter box. If ``constraint`` leaves
            that out and it gives no norm, a point deep inside the constraint takes its place.
            A problem that is not coercive, such as waves or a saddle point, needs your own.
        coercivity: A lower bound of ``a(v, v) / inner_product(v, v)``, written like a theta.
            It is probed at a few parameter values and trusted at the others. By default a
            rigorous bound is computed.
        reference: A Function with the Dirichlet data, which the model then corrects. The
            default is the extension of least norm.
        outputs: Terms by name, which models evaluate without the field. The test function stands
            for the solution, and a bilinear term b means b(u, u). See also `point_value`.
        u: A Function that stands for the solution in ``outputs``, as in ``(u - d)**2 * dx``. They
            may be linear or quadratic in it. Its values are neither used nor changed.
        interpolation_tol: The error allowed in an interpolated coefficient, relative to its peak.
            Unless it is given, `reduce` chooses it to suit its ``rtol``.
        petsc_options: Options, without a prefix, for a distributed PETSc solver. By default the
            solver is direct where a factor fits on each rank, else CG or GMRES with GAMG.
        form_compiler_options: As for ``fem.form``.
        jit_options: As for ``fem.form``.

    Attributes:
        V: The function space.
        parameters: The parameters.

    Example:
        Solve -k lap(u) + c u = 1 on the unit square, with u = 0 on its boundary. The examples of
        the other functions and classes continue this one.

        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> import dolfinx_nlrom as nlrom
        >>> msh = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> V = fem.functionspace(msh, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> k = nlrom.Parameter(msh, "k", 0.1, 1)
        >>> c = nlrom.Parameter(msh, "c", 0, 10)
        >>> a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + c * u * v) * ufl.dx
        >>> facets = mesh.locate_entities_boundary(msh, 1, lambda x: np.full(x.shape[1], True))
        >>> dofs = fem.locate_dofs_topological(V, 1, facets)
        >>> bc = fem.dirichletbc(0.0, dofs, V)
        >>> problem = nlrom.AffineProblem(
        ...     a, v * ufl.dx, [bc], parameters=[k, c], outputs={"mean": v * ufl.dx}
        ... )
        >>> uh = problem.solve({"k": 1, "c": 0})
        >>> print(f"{uh.x.array.max():.3f}")
        0.073
    """

    _tuning = ProblemTuning()  # A test can give its own in a subclass.

    def __init__(
        self,
        a: Terms,
        L: Terms,
        bcs: BcsArgument | None = None,
        *,
        parameters: Sequence[Parameter],
        constraint: ConstraintLike | None = None,
        inner_product: Terms | None = None,
        coercivity: Scalar | None = None,
        reference: fem.Function | None = None,
        outputs: Mapping[str, Terms] | None = None,
        u: fem.Function | None = None,
        interpolation_tol: float = UNSET_TOL,
        petsc_options: PetscOptions | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
    ) -> None:
        arguments = ProblemArguments(
            a=a,
            L=L,
            bcs=bcs,
            parameters=parameters,
            constraint=constraint,
            inner_product=inner_product,
            coercivity=coercivity,
            reference=reference,
            outputs=outputs,
            u=u,
            interpolation_tol=interpolation_tol,
            petsc_options=petsc_options,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
            tuning=self._tuning,
        )
        rank = arguments.comm.rank
        with progress_bar("AffineProblem", rank=rank), Stopwatch("assembly") as watch:
            self._discrete = discretise_stationary(arguments)
        self._discrete.construction_seconds.update(watch.seconds)
        self.V = self._discrete.dofs.space.V
        self.parameters = self._discrete.self_check.translator.parameters

    def solve(self, values: Values) -> fem.Function | list[fem.Function]:
        """Solve the problem in full, with no interpolation of its coefficients. Collective.

        The matrix is the sum of the terms into which the forms were split. The self-check has
        compared those with DOLFINx's assembly of the forms as written.

        Args:
            values: Parameter values, as for `Model.solve`.

        Returns:
            The solution as a ``fem.Function``, or a list of them for a batch.

        Example:
            With the problem of `AffineProblem`'s example, halving k doubles the solution:

            >>> fields = problem.solve({"k": [1, 0.5], "c": 0})
            >>> [f"{field.x.array.max():.3f}" for field in fields]
            ['0.073', '0.146']
        """
        discrete = self._discrete
        extensions, space = discrete.extensions, discrete.dofs.space
        with collective_call(discrete.comm), progress_bar("solve", rank=discrete.comm.rank):
            rows, batch_shape = discrete.parse_values(values, "values")
            extension_thetas = extensions.theta_program.evaluate_finite(rows, discrete.box.names)
            functions = [
                space.to_function(extensions.added_to(free, thetas))
                for free, thetas in zip(discrete.full_order_solutions(rows), extension_thetas)
            ]
        return as_nested_lists(functions, batch_shape)

    def __repr__(self) -> str:
        discrete = self._discrete
        counts = describe_term_counts(operator=discrete.operator, load=discrete.load)
        size = discrete.dofs.size // discrete.dofs.space.rows_per_dof
        return f"AffineProblem({size} free dofs, {counts}, parameters {discrete.box.ranges})"


def discretisation_of(problem: AffineProblem) -> Discretisation:
    """Return the discretisation of the user's argument ``problem``, which must be stationary."""
    if isinstance(problem, TransientProblem):
        raise TypeError("problem must be an AffineProblem here. For a transient, use reduce.")
    checks.require_instance("problem", problem, AffineProblem, "AffineProblem")
    return problem._discrete
