"""How the arguments of an `AffineProblem` become its `Discretisation`."""

from dataclasses import replace

from ..affine.self_check import SelfCheck
from ..affine.units import equilibrate
from ..discrete.parallel import agreed, collective_call
from ..symbolic.translation import Translator
from .arguments import ProblemArguments
from .assembling import (
    assemble_terms,
    extend_dirichlet_data,
    run_final_checks,
    set_up_dofs,
    start_self_check,
)
from .discretisation import Discretisation
from .norms import NormChooser
from .statement import Statement, check_on_the_mesh, has_complex_data, read_forms, read_settings


def discretise_stationary(arguments: ProblemArguments) -> Discretisation:
    """Read, assemble and check a stationary problem. Collective."""
    statement = _read(arguments)
    with collective_call(statement.V.mesh.comm):
        dofs = set_up_dofs(statement)
        default_norm = [(1.0, term) for term in statement.operator]
        check = start_self_check(statement, dofs, default_norm)
        terms = assemble_terms(_with_equations_in_like_units(statement, check), check)
        norm = NormChooser(arguments, dofs, terms.operator).choose(terms.norm)
        discrete = extend_dirichlet_data(statement, check, terms, norm)
        run_final_checks(statement, discrete)
    return discrete


def _read(arguments: ProblemArguments) -> Statement:
    """Read the forms, in real arithmetic unless the data are complex. Collective."""
    with agreed(arguments.comm):
        translator = Translator(
            arguments.parameters,
            arguments.constraint,
            is_complex=has_complex_data(arguments),
            tuning=arguments.tuning.symbolic,
        )
        settings = read_settings(arguments, translator)
        statement = read_forms(arguments, translator, settings)
    check_on_the_mesh(statement)
    return statement


def _with_equations_in_like_units(statement: Statement, check: SelfCheck) -> Statement:
    """Return the statement with each field's equation scaled to the user's norm. Collective.

    The equations stay as they are under the default norm, of which their factors are a part, and
    beside a stated coercivity, which is a bound for the equations as written.
    """
    if not statement.norm or statement.settings.coercivity is not None:
        return statement
    operator, load = equilibrate(
        statement.operator, statement.load, statement.translator, check.assembler
    )
    return replace(statement, operator=operator, load=load)
