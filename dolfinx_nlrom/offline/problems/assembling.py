"""The shared steps from the statement of a problem to its discretisation.

A recipe calls them in the order of this file, inside a `collective_call`, and chooses the inner
product of norms.py after `assemble_terms`. All steps are collective.
"""

from dataclasses import dataclass, replace

from ..affine.data_check import check_dirichlet_data
from ..affine.decomposition import decompose
from ..affine.extensions import DirichletExtensions
from ..affine.functionals import Functional, assemble_outputs
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..affine.units import WeightedTerms, norm_scales
from ..affine.written_outputs import WrittenOutputs
from ..discrete.assembly.assembler import Assembler
from ..discrete.dofs import Dofs
from ..discrete.full_order_space import FullOrderSpace
from ..discrete.prescribed.conditions import read_conditions
from .discretisation import Discretisation
from .frozen import warn_of_frozen
from .norms import ChosenNorm
from .statement import Statement


@dataclass(frozen=True, eq=False, kw_only=True)
class AssembledTerms:
    """The forms of a `Statement`, split, assembled and checked.

    Attributes:
        operator: The terms of ``a``. Its allowance covers the norm and the outputs too.
        further_forms: The terms of each further bilinear form, by the name of the argument.
        load: The terms of ``L``.
        norm: The terms of the user's ``inner_product``, or None.
        outputs: The terms of each output, by name.
        written_outputs: The outputs as the user wrote them, for `validate`.
    """

    operator: AffineSum
    further_forms: dict[str, AffineSum]
    load: AffineSum
    norm: AffineSum | None
    outputs: dict[str, Functional]
    written_outputs: WrittenOutputs


def set_up_dofs(statement: Statement) -> Dofs:
    """Read the Dirichlet conditions, and return the free dofs with the data on the others."""
    arguments, translator = statement.arguments, statement.translator
    space = FullOrderSpace(statement.V, translator.is_complex)
    conditions = read_conditions(space, arguments.bcs, translator, arguments.compiler_options)
    return Dofs(space, conditions)


def start_self_check(statement: Statement, dofs: Dofs, default_norm: WeightedTerms) -> SelfCheck:
    """Return the self-check in the scaling of the problem's norm, once the Dirichlet data pass.

    Unless the user gave an inner product, the scales of the dofs come from ``default_norm``: terms
    whose sum is like the inner product that the recipe will choose.
    """
    translator = statement.translator
    norm = [(1.0, term) for term in statement.norm] or default_norm
    assembler = Assembler(dofs, statement.arguments.compiler_options)
    assembler.scales = norm_scales(norm, translator, assembler)
    check = SelfCheck(translator, assembler)
    check_dirichlet_data(dofs, translator, check.basic_points)
    return check


def assemble_terms(statement: Statement, check: SelfCheck) -> AssembledTerms:
    """Split, assemble and check every form, and refuse a required one that is zero."""
    tol = statement.settings.interpolation_tol
    check.assembler.reduce_previews_to_actions()
    operator = decompose(statement.operator, check, tol)
    load = decompose(statement.load, check, tol)
    outputs = assemble_outputs(statement.outputs, check, tol)
    written_outputs = WrittenOutputs(
        statement.arguments.outputs or {}, statement.unknown, statement.translator, check.assembler
    )
    further_forms = {
        name: decompose(terms, check, tol) for name, terms in statement.further_forms.items()
    }
    _refuse_zero("a", operator)
    norm = decompose(statement.norm, check, tol) if statement.norm else None
    check.assembler.free_kept_work()
    for name, terms in further_forms.items():
        _refuse_zero(name, terms)

    # The inner product bounds the rounding of every matrix with one allowance, the operator's.
    allowances = [operator.allowance]
    if norm is not None:
        allowances.append(norm.allowance)
    allowances += [output.bilinear.allowance for output in outputs.values()]
    return AssembledTerms(
        operator=replace(operator, allowance=max(allowances)),
        further_forms=further_forms,
        load=load,
        norm=norm,
        outputs=outputs,
        written_outputs=written_outputs,
    )


def extend_dirichlet_data(
    statement: Statement, check: SelfCheck, terms: AssembledTerms, norm: ChosenNorm
) -> Discretisation:
    """Extend the Dirichlet data in the chosen ``norm``, which completes the discretisation."""
    arguments = statement.arguments
    return Discretisation(
        box=statement.translator.box,
        operator=terms.operator,
        load=terms.load,
        outputs=terms.outputs,
        written_outputs=terms.written_outputs,
        product=norm.product,
        extensions=DirichletExtensions(norm.product, norm.form, arguments.reference),
        self_check=check,
        stated_coercivity=statement.settings.coercivity,
        is_interpolation_tol_free=arguments.is_interpolation_tol_free,
        has_user_norm=terms.norm is not None,
        stability_tuning=arguments.tuning.stability,
    )


def run_final_checks(statement: Statement, discrete: Discretisation) -> None:
    """Warn of parameters without effect and of poor interpolants, and prove what cannot wait.

    The stability bound is usually left to its first use. But a stated coercivity is checked at
    once, like any other argument. And where no factor fits, the proof reads the forms, whose
    Functions the user may change later.
    """
    arguments = statement.arguments
    searched = arguments.data | {"constraint": arguments.constraint}
    warn_of_frozen(statement.translator, discrete.dofs, searched, arguments.u)
    if not arguments.is_interpolation_tol_free:
        discrete.warn_of_shortfalls()
    if statement.settings.coercivity is not None or not discrete.product.solvers.factor_fits:
        _ = discrete.stability  # Reading the property computes it.


def _refuse_zero(name: str, terms: AffineSum) -> None:
    if not (terms.split_terms or terms.non_affine):
        raise ValueError(f"{name} is zero. Check its coefficients and the tags of its measures.")
