"""From the statement of a problem to its discretisation: assemble, and check."""

from dataclasses import replace

from ..affine.data_check import check_dirichlet_data
from ..affine.extensions import DirichletExtensions
from ..affine.functionals import assembled_outputs
from ..affine.self_check import SelfCheck
from ..affine.terms import AffineSum
from ..affine.units import equilibrated, norm_scales
from ..affine.written_outputs import WrittenOutputs
from ..discrete.assembly.assembler import Assembler
from ..discrete.dofs import Dofs, FullOrderSpace
from ..discrete.parallel import collective_call
from ..discrete.prescribed.conditions import read_conditions
from ..discrete.prescribed.initial import read_initial
from . import norms
from .discretisation import Discretisation
from .frozen import warn_of_frozen
from .statement import UNSET_TOL, Statement
from .transient_discretisation import TransientDiscretisation, mass_shift


def discretise(statement: Statement) -> Discretisation:
    """Assemble a problem. A transient gives an `TransientDiscretisation`. Collective."""
    given, translator, tol = statement.arguments, statement.translator, statement.tol
    options = norms.SolverSettings(given.petsc_options or {}, given.tuning.solvers)
    is_tol_free = given.interpolation_tol is UNSET_TOL
    with collective_call(statement.V.mesh.comm):
        check = _self_check(statement, dofs := _dofs(statement))
        bilinear, linear = statement.operator, statement.load
        if statement.norm and statement.coercivity is None and not statement.clock:
            bilinear, linear = equilibrated(bilinear, linear, translator, check.assembler)
        operator, load = AffineSum.of(bilinear, check, tol), AffineSum.of(linear, check, tol)
        outputs = assembled_outputs(statement.outputs, check, tol)
        written = WrittenOutputs(
            given.outputs or {}, statement.unknown, translator, check.assembler
        )
        mass = AffineSum.of(statement.mass, check, tol)
        _refuse_zero("a", operator)
        norm = AffineSum.of(statement.norm, check, tol) if statement.norm else None
        check.assembler.forget_previews()
        # The inner product bounds the rounding of every matrix with one allowance.
        matrices = [operator, norm or operator, *(output.bilinear for output in outputs.values())]
        operator = replace(operator, allowance=max(terms.allowance for terms in matrices))
        if clock := statement.clock:
            _refuse_zero("m", mass)
            product, form, is_singular = norms.transient_product(
                operator, mass, clock, norm, check, options
            )
        else:
            product, form = norms.inner_product(operator, norm, check, options)
        lifts = DirichletExtensions(product, form, given.reference)
        discrete = Discretisation(
            *(translator.box, operator, load, outputs, written, product, lifts, check),
            *(statement.coercivity, is_tol_free, norm is not None, given.tuning.stability),
        )
        if clock:
            inputs = tuple(signal.name for signal in translator.inputs)
            discrete = TransientDiscretisation(
                **vars(discrete),
                mass=mass,
                clock=clock,
                input_names=inputs,
                is_singular=is_singular,
            )
            if not mass.non_affine:
                _ = discrete.mass_bound
        warn_of_frozen(translator, dofs, given.data | given.named("constraint"), given.u)
        if not is_tol_free:
            discrete.warn_of_shortfalls()
        # Without a factor its proof reads the forms, which may change later.
        if statement.coercivity is not None or not product.solvers.factor_fits:
            _ = discrete.stability
    return discrete


def _dofs(statement: Statement) -> Dofs:
    """The free dofs, with the Dirichlet data and a transient's initial state."""
    given, translator = statement.arguments, statement.translator
    space = FullOrderSpace(statement.V, translator.is_complex)
    dofs = Dofs(space, read_conditions(space, given.bcs, translator, given.compiler))
    if given.time:
        initial = read_initial(space, given.time.initial, translator, given.compiler)
        dofs.add_initial_state(initial, given.reference is not None)
    return dofs


def _self_check(statement: Statement, dofs: Dofs) -> SelfCheck:
    """The self-check in the scaling of the problem's norm, once the Dirichlet data have passed."""
    translator, compiler = statement.translator, statement.arguments.compiler
    like_norm = [(1.0, term) for term in statement.norm or statement.operator]
    if statement.clock and not statement.norm:
        like_norm += [(mass_shift(statement.clock), term) for term in statement.mass]
    assembler = Assembler(dofs, compiler)
    assembler.scales = norm_scales(like_norm, translator, assembler)
    check = SelfCheck(translator, assembler)
    check_dirichlet_data(dofs, translator, check.candidates[:4])
    return check


def _refuse_zero(name: str, terms: AffineSum) -> None:
    if not (terms.split_terms or terms.non_affine):
        raise ValueError(f"{name} is zero. Check its coefficients and the tags of its measures.")


def term_counts(**sums: AffineSum) -> str:
    """Words for the number of terms in each."""
    return ", ".join(
        f"{len(terms.merged_terms)} {name} terms"
        + f" and {len(terms.non_affine)} to interpolate" * bool(terms.non_affine)
        for name, terms in sums.items()
    )
