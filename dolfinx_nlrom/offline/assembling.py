"""From the arguments of a problem to its discretisation: read, assemble, check."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

from dolfinx import fem
from numpy.typing import ArrayLike

from ..online import checks
from ..online.transient.clock import Clock
from . import norms
from .affine.data_check import check_dirichlet_data
from .affine.lifts import Lifts
from .affine.outputs import assembled_outputs
from .affine.self_check import SelfCheck
from .affine.terms import AffineSum
from .affine.units import equilibrated, norm_scales
from .affine.written_outputs import WrittenOutputs
from .discrete import measures, unstable
from .discrete.assembly import Assembler
from .discrete.conditions import Conditions, read_conditions
from .discrete.data import has_complex
from .discrete.dofs import Dofs, Space
from .discrete.initial import Initial, read_initial
from .discrete.parallel import agreed, same_everywhere, stage
from .discrete.unknown import read_unknown, refuse_unknown
from .discretisation import Discretisation
from .evolution import Evolution, shift_of
from .frozen import warn_of_frozen
from .solvers.krylov import PetscOptions
from .symbolic import forms
from .symbolic.forms import Terms
from .symbolic.parameter import Input, Parameter
from .symbolic.translation import (
    Requirements,
    Scalar,
    Translator,
    has_parameters,
    refuse_inputs,
)


class _Unset(float):
    """A default that can be told from the same number given by the user."""


UNSET_TOL = _Unset(1e-6)


class Time(NamedTuple):
    """The arguments that only a `TransientProblem` has."""

    m: Terms
    inputs: Sequence[Input]
    times: ArrayLike
    initial: "Initial | None"
    scheme: str


def discretise(
    a: Terms,
    L: Terms,
    bcs: Conditions | None,
    parameters: Sequence[Parameter],
    constraint: Requirements | None,
    inner_product: Terms | None,
    coercivity: Scalar | None,
    reference: fem.Function | None,
    outputs: Mapping[str, Terms] | None,
    interpolation_tol: float,
    petsc_options: PetscOptions | None,
    form_compiler_options: Mapping[str, object] | None,
    jit_options: Mapping[str, object] | None,
    u: fem.Function | None,
    time: Time | None = None,
) -> Discretisation:
    """That of an `AffineProblem`, or with ``time`` an `Evolution`. Collective."""
    comm = _communicator(parameters, time and time.inputs)
    with agreed(comm):
        data = dict(a=a, L=L, bcs=bcs, inner_product=inner_product, reference=reference)
        data |= dict(m=time.m, initial=time.initial) if time else {}
        refuse_unknown(u, a=a, L=L, m=time and time.m, bcs=bcs, inner_product=inner_product)
        is_complex = has_complex(comm, u, **data, outputs=outputs)
        if time and is_complex:
            raise ValueError(
                "A TransientProblem must be real, and this one has a complex number. Write the "
                "real and the imaginary part as two fields of a mixed element."
            )
        translator = Translator(parameters, constraint, is_complex, time and time.inputs)
        compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        _check_mappings(outputs=outputs, petsc_options=petsc_options, **compiler)
        tol = checks.positive("interpolation_tol", interpolation_tol)
        stated = None if coercivity is None else translator.theta(coercivity, "coercivity")
        clock = time and Clock.of(time.times, time.scheme)
        bilinear = forms.read_terms(a, "a", 2, translator)
        inertia = forms.read_terms(time and time.m, "m", 2, translator)
        linear = forms.read_terms(L, "L", 1, translator)
        norm = _read_inner_product(inner_product, translator)
        if not bilinear or (time and not inertia):
            name = "m" if bilinear else "a"
            raise ValueError(f"{name} has no term. Give at least one bilinear form.")
        unknown = None if u is None else read_unknown(u, measures.common_space(bilinear), outputs)
        functionals = forms.read_outputs(outputs or {}, translator, unknown)
        undriven = [*inertia, *norm]
        undriven += [term for ranks in functionals.values() for part in ranks for term in part]
        for term in [*bilinear, *undriven]:
            integrands = [integral.integrand() for integral in term.form.integrals()]
            refuse_inputs(term.label, term.factor, *integrands)
        written = [*bilinear, *linear, *undriven]
        V = measures.common_space(written)
    with stage(comm := V.mesh.comm):
        box = translator.box
        same_everywhere(
            comm,
            parameters=repr(box.ranges),
            constraint=box.constraint and box.constraint.text,
            outputs=list(functionals),
            coercivity=repr(stated),
            interpolation_tol=tol,
            petsc_options=repr(sorted((petsc_options or {}).items())),
            times=repr(clock),
        )
        for term in written:
            measures.check_measures(term, V.mesh)
        space = Space(V, is_complex)
        dofs = Dofs(space, read_conditions(space, bcs, translator, compiler))
        if time:
            initial = read_initial(space, time.initial, translator, compiler)
            dofs.start_from(initial, reference is not None)
        like_norm = [(1.0, term) for term in norm or bilinear]
        like_norm += [(shift_of(clock), term) for term in inertia] if clock and not norm else []
        scales = norm_scales(like_norm, translator, Assembler(dofs, compiler))
        check = SelfCheck(translator, Assembler(dofs, compiler, scales))
        check_dirichlet_data(dofs, translator, check.candidates[:4])
        if norm and stated is None and not time:
            bilinear, linear = equilibrated(bilinear, linear, translator, check.assembler)
        operator, load = AffineSum.of(bilinear, check, tol), AffineSum.of(linear, check, tol)
        wanted = assembled_outputs(functionals, check, tol)
        as_written = WrittenOutputs(outputs or {}, unknown, translator, check.assembler)
        mass = AffineSum.of(inertia, check, tol)
        for name, terms in (("a", operator), ("m", mass if time else operator)):
            if not (terms.split or terms.interpolated):
                raise ValueError(
                    f"{name} is zero. Check its coefficients and the tags of its measures."
                )
        own = AffineSum.of(norm, check, tol) if norm else None
        # The inner product bounds the rounding of every matrix with one allowance.
        matrices = [operator, own or operator, *(output.bilinear for output in wanted.values())]
        operator = replace(operator, allowance=max(terms.allowance for terms in matrices))
        options, free_tol = petsc_options or {}, interpolation_tol is UNSET_TOL
        if clock:
            product, form, singular = norms.transient_product(
                operator, mass, clock, own, check, options
            )
        else:
            product, form = norms.inner_product(operator, own, check, options)
        lifts = Lifts(product, form, reference)
        discrete = Discretisation(
            *(box, operator, load, wanted, as_written, product, lifts, check),
            *(stated, free_tol, own is not None),
        )
        if clock:
            inputs = tuple(signal.name for signal in translator.inputs)
            discrete = Evolution(
                **vars(discrete), mass=mass, clock=clock, inputs=inputs, is_singular=singular
            )
            if not mass.interpolated:
                _ = discrete.definite
        warn_of_frozen(translator, dofs, data | dict(outputs=outputs, constraint=constraint), u)
        if not free_tol:
            discrete.warn_of_shortfalls(4)
        # Without a factor its proof reads the forms, which may change later.
        if stated is not None or not product.solvers.fits:
            _ = discrete.stability
    return discrete


def term_counts(**sums: AffineSum) -> str:
    """Words for the number of terms in each."""
    return ", ".join(
        f"{len(terms.exact)} {name} terms"
        + f" and {len(terms.interpolated)} to interpolate" * bool(terms.interpolated)
        for name, terms in sums.items()
    )


def _communicator(*lists: Sequence[Parameter] | None) -> MPI.Comm:
    """That of the parameters' mesh, so that even the first checks raise on all ranks."""
    for listed in lists:
        for parameter in listed if isinstance(listed, Sequence) else [listed]:
            if isinstance(parameter, Parameter):
                return unstable.communicator(parameter)
    return MPI.COMM_SELF


def _check_mappings(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None and not (
            isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
        ):
            raise TypeError(f"{name} must be a dict with strings as keys.")


def _read_inner_product(form: Terms | None, translator: Translator) -> list[forms.Written]:
    terms = forms.read_terms(form, "inner_product", 2, translator)
    if form is not None and not terms:
        raise ValueError("inner_product is zero. Give a positive definite form, or leave it out.")
    for term in terms:
        integrands = (integral.integrand() for integral in term.form.integrals())
        if "parameter" in repr(term.theta) or any(map(has_parameters, integrands)):
            raise ValueError(
                f"{term.label} depends on a parameter. Put a fixed value in its place."
            )
    return terms
