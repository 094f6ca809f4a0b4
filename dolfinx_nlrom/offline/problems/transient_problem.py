"""`TransientProblem`: the user's parabolic PDE, checked and assembled."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from numpy.typing import ArrayLike

from ...online.transient.signals import Inputs
from ...parameters.queries import Values, as_nested_lists
from ..discrete.parallel import collective_call
from ..discrete.prescribed.conditions import BcsArgument
from ..discrete.prescribed.initial import InitialArgument
from ..solvers.krylov import PetscOptions
from ..symbolic.forms import Terms
from ..symbolic.parameter import Input, Parameter
from ..symbolic.translation import ConstraintLike, Scalar
from .assembling import discretise, term_counts
from .statement import UNSET_TOL, Arguments, Time, read_problem
from .transient_discretisation import TransientDiscretisation
from .tuning import ProblemTuning


class TransientProblem:
    """Find u(t) with ``m(du/dt, v) + a(u, v) = L(v)`` for all v. Collective.

    The truth is this problem in time steps. With w = 1 for implicit Euler and 1/2 for
    Crank-Nicolson, u_0 is ``initial``, and each u_n has the Dirichlet data of its time and solves

        m(u_n - u_n-1, v) / dt + a(w u_n + (1 - w) u_n-1, v) = w L_n(v) + (1 - w) L_n-1(v).

    Terms and the keywords that are not listed here are as for `AffineProblem`. All is real.

    Args:
        m: A bilinear term, or a list of them. Their sum is symmetric and positive definite.
        a: Likewise. It is coercive or semidefinite, and need not be symmetric.
        L: A linear term, or a list of them, which may be empty.
        bcs: Dirichlet conditions.
        parameters: Every `Parameter` that occurs. The list may be empty if there are inputs.
        inputs: Every `Input`. They enter ``L`` and ``bcs``, linearly.
        times: Equally spaced, with the start.
        initial: The field at the start, boundary values included: a Function, a number, a tuple
            of components, a callable as for ``Function.interpolate``, or a UFL expression of x and
            parameters. A pair ``(theta, state)`` is a product, and a list is a sum. None is zero.
        scheme: ``"implicit_euler"`` or ``"crank_nicolson"``.
        inner_product: The default is the symmetric part of ``a`` at the centre of the box. If
            that is no norm, ``m`` there over twice the span of ``times`` is added.

    Attributes:
        V: The function space.
        parameters: The parameters.
        inputs: The inputs.
        times: The times.

    Example:
        Heat the square of `AffineProblem`'s example with a power that varies in time.

        >>> power = nlrom.Input(msh, "power")
        >>> transient = nlrom.TransientProblem(
        ...     u * v * ufl.dx, a, power * v * ufl.dx, [bc],
        ...     parameters=[k, c], inputs=[power], times=np.linspace(0, 1, 21),
        ...     outputs={"mean": v * ufl.dx},
        ... )
        >>> states = transient.solve({"k": 1, "c": 0}, {"power": 1})
        >>> print(len(states), f"{states[-1].x.array.max():.3f}")
        21 0.073
    """

    _tuning = ProblemTuning()  # A test can give its own in a subclass.

    def __init__(
        self,
        m: Terms,
        a: Terms,
        L: Terms,
        bcs: BcsArgument | None = None,
        *,
        parameters: Sequence[Parameter],
        inputs: Sequence[Input] = (),
        times: ArrayLike,
        initial: "InitialArgument | None" = None,
        scheme: str = "implicit_euler",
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
        arguments = Arguments(
            *(a, L, bcs, parameters, constraint, inner_product, coercivity, reference, outputs),
            *(u, interpolation_tol, petsc_options, form_compiler_options, jit_options),
            self._tuning,
            Time(m, inputs, times, initial, scheme),
        )
        discrete = discretise(read_problem(arguments))
        assert isinstance(discrete, TransientDiscretisation)
        self._evolution, translator = discrete, discrete.self_check.translator
        self.V, self.times = discrete.dofs.space.V, discrete.clock.times(discrete.clock.steps)
        self.parameters = translator.parameters[: len(discrete.parameter_box.names)]
        self.inputs = translator.inputs

    def solve(
        self, values: Values, inputs: Inputs | None = None, *, steps: int | None = None
    ) -> list[fem.Function] | list[list[fem.Function]]:
        """The full-order trajectory: a ``fem.Function`` for each time. Collective.

        The arguments are as for a transient model's ``solve``. A batch gives lists of such lists.
        """
        evolution = self._evolution
        dofs, lifts = evolution.dofs, evolution.extensions
        with collective_call(evolution.comm):
            drive = evolution.parse_inputs(values, inputs, steps)
            found = [
                [
                    dofs.space.to_function(dofs.embed(free) + lifts.full @ thetas)
                    for _, free, thetas in evolution.trajectory(drive, query)
                ]
                for query in range(len(drive))
            ]
        return as_nested_lists(found, drive.shape)

    def __repr__(self) -> str:
        own = self._evolution
        return (
            f"TransientProblem({own.dofs.size} free dofs, "
            f"{term_counts(mass=own.mass, operator=own.operator, load=own.load)}, "
            f"parameters {own.parameter_box.ranges}, inputs {list(own.input_names)}, "
            f"{own.clock.steps} steps of {own.clock.dt:g} by {own.clock.scheme})"
        )


def transient_discretisation_of(problem: TransientProblem) -> TransientDiscretisation:
    """The inside of ``problem``."""
    return problem._evolution
