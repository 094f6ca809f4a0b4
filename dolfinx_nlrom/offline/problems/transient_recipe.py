"""How the arguments of a `TransientProblem` become its `TransientDiscretisation`.

Beside the shared steps, a transient has a clock, inputs, an initial state and a mass m. Its
operator need only be semidefinite, as that of an insulated body is. The default norm is then that
of a + s m, for the shift s of `mass_shift`.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from ...online.transient.clock import Clock
from ..affine.terms import AffineSum
from ..discrete.dofs import Dofs
from ..discrete.matrix import SYMMETRY_TOLERANCE
from ..discrete.parallel import agreed, collective_call
from ..discrete.prescribed.initial import InitialArgument, read_initial
from ..stability import advice, diagnosis
from ..stability.coercive.mass_bounds import asymmetry_of_mass
from ..stability.coercive.shifted import plus_mass
from ..symbolic.forms import Terms
from ..symbolic.parameter import Input
from ..symbolic.translation import Translator
from .arguments import ProblemArguments, as_list
from .assembling import (
    AssembledTerms,
    assemble_terms,
    extend_dirichlet_data,
    run_final_checks,
    set_up_dofs,
    start_self_check,
)
from .norms import REFUSALS, ChosenNorm, NormChooser
from .statement import Statement, check_on_the_mesh, has_complex_data, read_forms, read_settings
from .transient_discretisation import TransientDiscretisation, mass_shift


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientArguments(ProblemArguments):
    """The arguments of a `TransientProblem`, as the user gave them."""

    m: Terms
    inputs: Sequence[Input]
    times: ArrayLike
    initial: "InitialArgument | None"
    scheme: str

    @property
    def further_forms(self) -> dict[str, Terms]:
        """The mass."""
        return {"m": self.m}

    @property
    def further_data(self) -> dict[str, object]:
        """The initial state."""
        return {"initial": self.initial}

    @property
    def declared_parameters(self) -> list[object]:
        """The parameters, and then the inputs."""
        return as_list(self.parameters) + as_list(self.inputs)


def discretise_transient(arguments: TransientArguments) -> TransientDiscretisation:
    """Read, assemble and check a transient problem. Collective."""
    statement, clock = _read(arguments)
    translator, shift = statement.translator, mass_shift(clock)
    with collective_call(statement.V.mesh.comm):
        dofs = set_up_dofs(statement)
        initial = read_initial(
            dofs.space, arguments.initial, translator, arguments.compiler_options
        )
        dofs.add_initial_state(initial, arguments.reference is not None)
        del initial  # It has the size of the mesh.

        default_norm = [(1.0, term) for term in statement.operator]
        default_norm += [(shift, term) for term in statement.further_forms["m"]]
        check = start_self_check(statement, dofs, default_norm)
        terms = assemble_terms(statement, check)
        mass = terms.further_forms["m"]

        mass_asymmetry = asymmetry_of_mass(mass)
        norm, is_singular = _choose_norm(statement, dofs, terms, mass_asymmetry, shift)
        discrete = TransientDiscretisation(
            **vars(extend_dirichlet_data(statement, check, terms, norm)),
            mass=mass,
            mass_asymmetry=mass_asymmetry,
            clock=clock,
            input_names=tuple(signal.name for signal in translator.inputs),
            is_singular=is_singular,
        )
        # An interpolated mass is proved definite later, when its tolerance is known.
        if not mass.non_affine:
            _ = discrete.mass_bound  # Reading the property refuses a mass that is not definite.
        run_final_checks(statement, discrete)
    return discrete


def _read(arguments: TransientArguments) -> tuple[Statement, Clock]:
    """Read the forms, which must be real, and the times. Collective."""
    with agreed(arguments.comm):
        if has_complex_data(arguments):
            raise ValueError(
                "A TransientProblem must be real, and this one has a complex number. Write the "
                "real and the imaginary part as two fields of a mixed element."
            )
        translator = Translator(
            arguments.parameters,
            arguments.constraint,
            is_complex=False,
            inputs=arguments.inputs,
            tuning=arguments.tuning.symbolic,
        )
        settings = read_settings(arguments, translator)
        clock = Clock.of(arguments.times, arguments.scheme)
        statement = read_forms(arguments, translator, settings)
    check_on_the_mesh(statement, times=repr(clock))
    return statement, clock


def _choose_norm(
    statement: Statement, dofs: Dofs, terms: AssembledTerms, mass_asymmetry: float, shift: float
) -> tuple[ChosenNorm, bool]:
    """Choose the user's norm, or that of the operator, or else that of a + shift m. Collective.

    Returns:
        The norm, and whether the operator has turned out not to be coercive.
    """
    mass = terms.further_forms["m"]
    operator = _with_allowance_for_mass(terms.operator, mass, mass_asymmetry)
    chooser = NormChooser(statement.arguments, dofs, operator)
    central_operator = chooser.at_centre(operator, "`a`")
    # An insulated body shows on a constant, which spares an iterative solver a long failure.
    is_singular = diagnosis.has_field_without_energy(
        dofs, central_operator.free, operator.allowance
    )
    if terms.norm is not None:
        return chooser.choose(terms.norm), is_singular
    if not is_singular:
        with contextlib.suppress(*REFUSALS), agreed(dofs.comm):
            return chooser.default(), False

    def find_cause() -> str:
        parameter_count = len(operator.box.names) - len(statement.translator.inputs)
        return advice.on_mass(dofs, mass, operator) or advice.on_transient_operator(
            dofs, plus_mass(operator, mass, parameter_count, shift)
        )

    name = f"The symmetric part of a + {shift:g} m at the centre of the parameter box"
    form = (central_operator + chooser.at_centre(mass, "`m`") * shift).symmetric_part()
    with chooser.with_advice(find_cause):
        return ChosenNorm(chooser.prove_definite(form, name), form), True


def _with_allowance_for_mass(operator: AffineSum, mass: AffineSum, asymmetry: float) -> AffineSum:
    """Return the ``operator`` with an allowance that covers the ``mass`` too.

    The energy estimate takes the mass for its symmetric part, which drops half of its
    ``asymmetry``. A mass with more than `SYMMETRY_TOLERANCE` is refused later.
    """
    mass_allowance = mass.allowance + min(asymmetry, SYMMETRY_TOLERANCE) / 2
    return replace(operator, allowance=max(operator.allowance, mass_allowance))
