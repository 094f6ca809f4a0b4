"""`AffineProblem`: the user's PDE, checked and assembled."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..online import checks
from ..online.blocks import IMAGINARY
from ..online.queries import Values, nested
from .affine.lifts import Lifts
from .affine.outputs import Functional
from .affine.self_check import SelfCheck
from .affine.terms import AffineSum
from .discrete import measures, unstable
from .discrete.assembly import Assembled, Assembler
from .discrete.data import has_complex
from .discrete.dofs import Conditions, Dofs, Space
from .discrete.parallel import agreed, same_everywhere, stage
from .discretisation import Discretisation
from .solvers.choice import Solvers
from .solvers.factor import SolverError
from .solvers.inner_product import InnerProduct
from .solvers.krylov import PetscOptions
from .stability.coercivity import OWN_NORM
from .symbolic import forms
from .symbolic.forms import Terms
from .symbolic.parameter import Parameter
from .symbolic.translation import Requirements, Scalar, Translator, has_parameters


class _Unset(float):
    """A default that can be told from the same number given by the user."""


_UNSET_TOL = _Unset(1e-6)
_PURE_NEUMANN = (
    " With pure Neumann data a constant, or a rigid motion, is free. Add a Robin term such as "
    "h * ufl.inner(u, v) * ufl.ds to `a`. Or, if the load sums to zero, pin a vertex x0: "
    "bcs=[fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x.T, x0)"
    ".all(axis=1)), V)], with x0 = (0, 0, 0) say. A displacement needs enough points not to turn."
)


class AffineProblem:
    """Find u with ``a(u, v; mu) = L(v; mu)`` for all v. Collective.

    The forms are assembled here: later changes to their Functions and Constants have no effect.
    A *term* is a form, or a pair ``(theta, form)`` with a number or a scalar UFL expression of
    parameters. A form may hold parameters itself. It is then split into affine terms, and what
    cannot be split is interpolated. In DOLFINx's complex build all but the parameters may be
    complex.

    Args:
        a: A bilinear term, or a list of them.
        L: A linear term, or a list of them, which may be empty.
        bcs: Dirichlet conditions. A pair ``(theta, bc)`` has the data of ``bc`` times ``theta``.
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
        interpolation_tol: The error allowed in an interpolated coefficient, relative to its peak.
            Unless it is given, `reduce` chooses it to suit its ``rtol``.
        petsc_options: Options, without a prefix, for a distributed PETSc solver. By default the
            solver is direct where a factor fits on each rank, else CG or GMRES with GAMG.
        form_compiler_options: As for ``fem.form``.
        jit_options: As for ``fem.form``.

    Attributes:
        V: The function space.
        parameters: The parameters.
    """

    def __init__(
        self,
        a: Terms,
        L: Terms,
        bcs: Conditions | None = None,
        *,
        parameters: Sequence[Parameter],
        constraint: Requirements | None = None,
        inner_product: Terms | None = None,
        coercivity: Scalar | None = None,
        reference: fem.Function | None = None,
        outputs: Mapping[str, Terms] | None = None,
        interpolation_tol: float = _UNSET_TOL,
        petsc_options: PetscOptions | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
    ) -> None:
        comm = _communicator(parameters)
        with agreed(comm):
            data = dict(a=a, L=L, bcs=bcs, inner_product=inner_product, reference=reference)
            is_complex = has_complex(comm, **data, outputs=outputs)
            translator = Translator(parameters, constraint, is_complex)
            compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
            _check_mappings(outputs=outputs, petsc_options=petsc_options, **compiler)
            tol = checks.positive("interpolation_tol", interpolation_tol)
            stated = None if coercivity is None else translator.theta(coercivity, "coercivity")
            bilinear = forms.read_terms(a, "a", 2, translator)
            linear = forms.read_terms(L, "L", 1, translator)
            norm = _read_inner_product(inner_product, translator)
            functionals = forms.read_outputs(outputs or {}, translator)
            if not bilinear:
                raise ValueError("a has no term. Give at least one bilinear form.")
            written = [*bilinear, *linear, *norm]
            written += [term for ranks in functionals.values() for part in ranks for term in part]
            self.V = measures.common_space(written)
        self.parameters, box = translator.parameters, translator.box
        comm = self.V.mesh.comm
        with stage(comm):
            same_everywhere(
                comm,
                parameters=repr(box.ranges),
                constraint=box.constraint and box.constraint.text,
                outputs=list(functionals),
                coercivity=repr(stated),
                interpolation_tol=tol,
                petsc_options=repr(sorted((petsc_options or {}).items())),
            )
            for term in written:
                measures.check_measures(term, self.V.mesh)
            dofs = Dofs(Space(self.V, is_complex), bcs, translator)
            check = SelfCheck(translator, Assembler(dofs, compiler))
            check.conditions()
            operator, load = AffineSum.of(bilinear, check, tol), AffineSum.of(linear, check, tol)
            wanted = {name: Functional.of(terms, check, tol) for name, terms in functionals.items()}
            for name in [name for name in wanted if is_complex and name.endswith(IMAGINARY)]:
                if wanted[name].vanishes(check.assembler):
                    del wanted[name]
            own = AffineSum.of(norm, check, tol) if norm else None
            product, form = _inner_product(operator, own, check, petsc_options or {})
            lifts = Lifts(product, form, reference)
            self._discrete = Discretisation(
                box,
                operator,
                load,
                wanted,
                product,
                lifts,
                check,
                stated,
                interpolation_tol is _UNSET_TOL,
                own is not None,
            )
            if not self._discrete.free_tol:
                self._discrete.warn_of_shortfalls()
            # Without a factor its proof reads the forms, which may change later.
            if stated is not None or not product.solvers.fits:
                _ = self._discrete.stability

    def solve(self, values: Values) -> fem.Function | list[fem.Function]:
        """The full-order solution as a ``fem.Function``, or a list of them for a batch. Collective.

        Args:
            values: Parameter values, as for `Model.solve`.
        """
        discrete = self._discrete
        dofs, lifts = discrete.dofs, discrete.lifts
        with stage(discrete.comm):
            array, shape = discrete.parse(values, "values")
            table = lifts.program.finite(array, discrete.box.names)
            functions = [
                dofs.space.function(dofs.embed(free) + lifts.full @ thetas)
                for free, thetas in zip(discrete.solutions(array), table)
            ]
        return nested(functions, shape)

    def __repr__(self) -> str:
        discrete = self._discrete
        counts = [
            f"{len(terms.exact)} {name} terms"
            + f" and {len(terms.interpolated)} to interpolate" * bool(terms.interpolated)
            for name, terms in (("operator", discrete.operator), ("load", discrete.load))
        ]
        size = discrete.dofs.size // discrete.dofs.space.width
        return (
            f"AffineProblem({size} free dofs, {', '.join(counts)}, "
            f"parameters {discrete.box.ranges})"
        )


def discretisation_of(problem: AffineProblem) -> Discretisation:
    """The inside of the user's argument ``problem``."""
    checks.instance("problem", problem, AffineProblem, "AffineProblem")
    return problem._discrete


def _inner_product(
    operator: AffineSum, own: AffineSum | None, check: SelfCheck, options: PetscOptions
) -> tuple[InnerProduct, Assembled]:
    """The user's ``own`` inner product or the default one, and the same with its boundary rows."""
    if not (operator.split or operator.interpolated):
        raise ValueError("a is zero. Check its coefficients and the tags of its measures.")
    name = "inner_product"
    cure = "A seminorm needs Dirichlet data in bcs, or a mass term such as inner(u, v) * dx."
    if own is None:
        name = "The symmetric part of `a` at the centre of the parameter box"
        cure = "Check the signs in `a`, and bcs. Contrasts above 1e10 are out of reach."
        if not check.assembler.dofs.conditions:
            cure += _PURE_NEUMANN
        cure += f" {OWN_NORM}"

    def at(row: np.ndarray) -> tuple[InnerProduct, Assembled]:
        with agreed(check.comm):
            form = (own or operator).as_written(row)
            if form is None:
                raise ValueError(f"{name} is zero. {cure}")
            form = form if own else form.symmetric_part()
            solvers = Solvers(check.assembler.dofs, form.free, options)
            return InnerProduct(form.free, solvers, operator.allowance, name, cure), form

    box, found = operator.box, None
    if own is None and not box.allows(box.midpoint)[0]:
        # The midpoint need not give a norm. Where it does, the constraint leaves the norm alone.
        with contextlib.suppress(ValueError, SolverError):
            found = at(box.midpoint[0])
        name = f"The symmetric part of `a` at {box.describe(box.centre[0])}"
    product, form = found or at(box.centre[0])
    if product.risk == 1:
        warnings.warn(
            f"{name} cannot be proved definite: no factor fits, and CG with GAMG does not "
            "converge. Solutions will not be certified. Give petsc_options that suit CG.",
            stacklevel=3,
        )
    return product, form


def _communicator(parameters: Sequence[Parameter]) -> MPI.Comm:
    """That of the parameters' mesh, so that even the first checks raise on all ranks."""
    for parameter in parameters if isinstance(parameters, Sequence) else [parameters]:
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
