"""`AffineProblem`: the user's PDE, checked and assembled."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..online import checks
from ..online.coercivity import Coercivity
from ..online.expressions import Expression
from . import coercivity as coercivity_search
from . import equations, forms, full_order
from .assembly import Assembler
from .dofs import Dofs, Space
from .inner_product import ALLOWANCE, InnerProduct
from .lifts import Lifts
from .matrix import combine
from .parallel import agreed, same_everywhere, stage
from .parameter import Parameter
from .self_check import SelfCheck
from .solvers import Solvers
from .terms import AffineSum
from .translation import Translator, has_parameters


class AffineProblem:
    """Find u with ``a(u, v; mu) = L(v; mu)`` for all v, where ``a`` is coercive. Collective.

    The forms are assembled here: later changes to their Functions and Constants have no effect.
    A *term* is a form, or a pair ``(theta, form)`` with a number or a scalar UFL expression of
    parameters. A form may hold parameters itself. It is then split into affine terms, and what
    cannot be split is interpolated.

    Args:
        a: A bilinear term, or a list of them.
        L: A linear term, or a list of them, which may be empty.
        bcs: Dirichlet conditions. A pair ``(theta, bc)`` has the data of ``bc`` times ``theta``.
        parameters: Every `Parameter` that occurs, in the order of arrays of values.
        inner_product: The bilinear form in whose norm errors are measured. The default is the
            symmetric part of ``a`` at the centre of the parameter box.
        coercivity: A lower bound of ``a(v, v) / inner_product(v, v)``, written like a theta.
            It is probed at a few parameter values and trusted at the others. By default a
            rigorous bound is computed.
        reference: A Function with the Dirichlet data, which the model then corrects. The
            default is the extension of least norm.
        outputs: Linear terms by name, which models evaluate without the field.
        interpolation_tol: The error allowed in an interpolated coefficient, relative to its peak.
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
        a: Any,
        L: Any,
        bcs: Sequence[Any] | None = None,
        *,
        parameters: Sequence[Parameter],
        inner_product: Any = None,
        coercivity: Any = None,
        reference: Any = None,
        outputs: Mapping[str, Any] | None = None,
        interpolation_tol: float = 1e-6,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._comm = comm = _communicator(parameters)
        with agreed(comm):
            translator = Translator(parameters)
            compiler = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
            _check_mappings(outputs=outputs, petsc_options=petsc_options, **compiler)
            tol = checks.positive("interpolation_tol", interpolation_tol)
            stated = None if coercivity is None else translator.theta(coercivity, "coercivity")
            bilinear = forms.read_terms(a, "a", 2, translator)
            linear = forms.read_terms(L, "L", 1, translator)
            norm = _read_inner_product(inner_product, translator)
            functionals = {
                name: forms.read_terms(terms, f"outputs[{name!r}]", 1, translator)
                for name, terms in (outputs or {}).items()
            }
            if not bilinear:
                raise ValueError("a has no term. Give at least one bilinear form.")
            written = [*bilinear, *linear, *norm, *(t for ts in functionals.values() for t in ts)]
            self.V = forms.common_space(written)
        self.parameters, self._box = translator.parameters, translator.box
        self._comm = comm = self.V.mesh.comm
        with stage(comm):
            same_everywhere(
                comm,
                parameters=repr(self._box.ranges),
                outputs=list(functionals),
                coercivity=repr(stated),
                interpolation_tol=tol,
                petsc_options=repr(sorted((petsc_options or {}).items())),
            )
            for term in written:
                forms.check_measures(term, self.V.mesh)
            self._dofs = Dofs(Space(self.V), bcs, translator)
            self._assembler = Assembler(self._dofs, compiler)

            self._check = SelfCheck(translator, self._assembler)
            self._check.conditions()

            def assemble(terms: list[forms.Written]) -> AffineSum:
                return AffineSum(terms, self._check, tol)

            self._operator, self._load = assemble(bilinear), assemble(linear)
            self._outputs = {name: assemble(terms) for name, terms in functionals.items()}
            self._set_up_norm(assemble(norm) if norm else None, petsc_options or {}, reference)
            if stated is not None:
                self._coercivity = coercivity_search.checked(
                    self._product, self._box, self._operator, stated
                )
            elif not self._solvers.fits:
                _ = self._coercivity  # Its proof then reads the forms, which may change later.

    def _set_up_norm(
        self, norm: AffineSum | None, options: Mapping[str, Any], reference: Any
    ) -> None:
        if not self._operator.terms:
            raise ValueError("a is zero. Check its coefficients and the tags of its measures.")
        name = "inner_product"
        cure = "A seminorm needs Dirichlet data in bcs, or a mass term such as inner(u, v) * dx."
        if norm is None:
            name = "The symmetric part of `a` at the centre of the parameter box"
            cure = "Check the signs in `a`, and bcs. Contrasts above 1e10 are out of reach."
        source = norm or self._operator
        if not source.terms:
            raise ValueError(f"{name} is zero. {cure}")
        form = combine(source.coefficients(self._box.centre)[0], [t.form for t in source.terms])
        form = form if norm else form.symmetric_part()
        self._solvers = Solvers(self._dofs, form.free, options)
        # The check sees a row through one random combination, so about a quarter of its error.
        allowance = max(ALLOWANCE, 4 * self._check.difference)
        self._product = InnerProduct(form.free, self._solvers, allowance, name, cure)
        if self._product.risk == 1:
            warnings.warn(
                f"{name} cannot be proved definite: no factor fits, and CG with GAMG does not "
                "converge. Solutions will not be certified. Give petsc_options that suit CG.",
                stacklevel=3,
            )
        self._lifts = Lifts(self._product, form, reference)

    def solve(self, values: Any) -> Any:
        """The full-order solution as a ``fem.Function``, or a list of them for a batch. Collective.

        Args:
            values: Parameter values, as for `Model.solve`.
        """
        array, batch = self._parse(values, "values")
        with stage(self._comm):
            lifts = self._lifts.program.finite(array, self._box.names)
            functions = [
                self._dofs.space.function(self._dofs.embed(free) + self._lifts.full @ thetas)
                for free, thetas in zip(self._solutions(array), lifts)
            ]
        return functions if batch else functions[0]

    def __repr__(self) -> str:
        return (
            f"AffineProblem({self._dofs.size} free dofs, {len(self._operator.terms)} operator "
            f"terms, {len(self._load.terms)} load terms, parameters {self._box.ranges})"
        )

    def _parse(self, values: Any, argument: str) -> tuple[np.ndarray, bool]:
        with agreed(self._comm):
            array, batch = self._box.parse(values, argument)
        same_everywhere(self._comm, **{argument: array})
        return array, batch

    def _solutions(self, values: np.ndarray) -> Any:
        """The free parts (n,) of the full-order solutions at ``values``, one after the other."""
        return full_order.solutions(self._operator, self._load, self._lifts, self._box, values)

    @cached_property
    def _coercivity(self) -> Coercivity:
        found = coercivity_search.automatic(self._product, self._box, self._operator)
        if not found.rigorous and self._product.risk < 1:
            warnings.warn(
                "The coercivity bound is an estimate, because its proof needs a factorisation "
                "that does not fit. Solutions will not be certified unless you state `coercivity`.",
                stacklevel=4,
            )
        return found

    @cached_property
    def _operator_error(self) -> Expression:
        return self._operator.interpolation_error(self._product)

    @cached_property
    def _primal(self) -> equations.Equation:
        return equations.primal(
            self._operator, self._load, self._lifts, self._operator_error, self._check
        )

    def _dual(self, name: str) -> equations.Equation:
        return equations.dual(
            self._operator, self._outputs[name], self._lifts, self._operator_error, self._check
        )

    @property
    def _interpolated(self) -> bool:
        return any(s.interpolated for s in (self._operator, self._load, *self._outputs.values()))


def check_problem(problem: Any) -> MPI.Comm:
    """Refuse anything but a problem, and return its communicator."""
    checks.instance("problem", problem, AffineProblem, "AffineProblem")
    return problem._comm


def _communicator(parameters: Any) -> MPI.Comm:
    """That of the parameters' mesh, so that even the first checks raise on all ranks."""
    for parameter in parameters if isinstance(parameters, Sequence) else [parameters]:
        if isinstance(parameter, Parameter):
            return parameter.ufl_domain().ufl_cargo().comm
    return MPI.COMM_SELF


def _check_mappings(**arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None and not (
            isinstance(value, Mapping) and all(isinstance(key, str) for key in value)
        ):
            raise TypeError(f"{name} must be a dict with strings as keys.")


def _read_inner_product(form: Any, translator: Translator) -> list[forms.Written]:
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
