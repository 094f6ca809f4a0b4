"""`TransientProblem`: the public face of a parabolic PDE. transient_recipe.py assembles it."""

from collections.abc import Mapping, Sequence

from dolfinx import fem
from numpy.typing import ArrayLike

from ...common.progress import progress_bar
from ...common.timing import Stopwatch
from ...online.transient.signals import Inputs
from ...parameters.queries import Values, as_nested_lists
from ..affine.terms import describe_term_counts
from ..discrete.parallel import collective_call
from ..discrete.prescribed.conditions import BcsArgument
from ..discrete.prescribed.initial import InitialArgument
from ..solvers.krylov import PetscOptions
from ..symbolic.forms import Terms
from ..symbolic.inspection import Scalar
from ..symbolic.parameter import Input, Parameter
from ..symbolic.parameter_lists import ConstraintLike
from .arguments import UNSET_TOL
from .transient_discretisation import TransientDiscretisation
from .transient_recipe import TransientArguments, discretise_transient
from .tuning import ProblemTuning


class TransientProblem:
    """Find u(t) with ``m(du/dt, v) + a(u, v) = L(v)`` for all v. Collective.

    The truth is this problem in time steps. With w = 1 for implicit Euler and 1/2 for
    Crank-Nicolson, u_0 is ``initial``, and each u_n has the Dirichlet data of its time and solves

        m(u_n - u_n-1, v) / dt + a(w u_n + (1 - w) u_n-1, v) = w L_n(v) + (1 - w) L_n-1(v).

    Terms and the keywords that are not listed here are as for `AffineProblem`. All data must be
    real.

    Args:
        m: A bilinear term, or a list of them. Their sum is symmetric and positive definite.
        a: A bilinear term, or a list of them. Their sum is coercive or semidefinite, and need not
            be symmetric.
        L: A linear term, or a list of them, which may be empty.
        bcs: Dirichlet conditions, as for `AffineProblem`.
        parameters: Every `Parameter` that occurs. The list may be empty if there are inputs.
        inputs: Every `Input`. They enter ``L`` and ``bcs``, linearly.
        times: The start and the end of each step, equally spaced.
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
        times: The start and the end of each step.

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
        arguments = TransientArguments(
            m=m,
            inputs=inputs,
            times=times,
            initial=initial,
            scheme=scheme,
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
        with progress_bar("TransientProblem", rank=rank), Stopwatch("assembly") as watch:
            self._discrete = discrete = discretise_transient(arguments)
        discrete.construction_seconds.update(watch.seconds)
        translator = discrete.self_check.translator
        self.V = discrete.dofs.space.V
        self.times = discrete.clock.times(discrete.clock.steps)
        # The translator's parameters end with the inputs.
        self.parameters = translator.parameters[: len(discrete.parameter_box.names)]
        self.inputs = translator.inputs

    def solve(
        self, values: Values, inputs: Inputs | None = None, *, steps: int | None = None
    ) -> list[fem.Function] | list[list[fem.Function]]:
        """Make the time steps in full, with the forms as they were written. Collective.

        Args:
            values: Parameter values, as for `Model.solve`.
            inputs: The signal of each input, as for a transient model's ``solve``.
            steps: The number of steps, as for a transient model's ``solve``.

        Returns:
            The trajectory: a ``fem.Function`` for each time, the start included. A batch gives
            lists of such lists.

        Example:
            Make five steps of `TransientProblem`'s example, with a power that rises from zero:

            >>> warming = transient.solve({"k": 1, "c": 0}, {"power": lambda t: t}, steps=5)
            >>> peaks = [state.x.array.max() for state in warming]
            >>> print(len(peaks), peaks[0], all(np.diff(peaks) > 0))
            6 0.0 True
        """
        discrete = self._discrete
        extensions, space = discrete.extensions, discrete.dofs.space
        with collective_call(discrete.comm), progress_bar("solve", rank=discrete.comm.rank):
            batch = discrete.parse_inputs(values, inputs, steps)
            trajectories = [
                [
                    space.to_function(extensions.added_to(free, thetas))
                    for _, free, thetas in discrete.trajectory(batch, query)
                ]
                for query in range(len(batch))
            ]
        return as_nested_lists(trajectories, batch.shape)

    def __repr__(self) -> str:
        discrete, clock = self._discrete, self._discrete.clock
        counts = describe_term_counts(
            mass=discrete.mass, operator=discrete.operator, load=discrete.load
        )
        return (
            f"TransientProblem({discrete.dofs.size} free dofs, {counts}, "
            f"parameters {discrete.parameter_box.ranges}, inputs {list(discrete.input_names)}, "
            f"{clock.steps} steps of {clock.dt:g} by {clock.scheme})"
        )


def transient_discretisation_of(problem: TransientProblem) -> TransientDiscretisation:
    """Return the discretisation behind ``problem``."""
    return problem._discrete
