"""The outputs as the user wrote them, assembled by DOLFINx with the solution put in.

`validate` holds a model against these. They share nothing with the splitting, the merging and the
real and imaginary parts that the model's outputs went through, so they show a fault in those.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ..discrete.arguments.traversal import walk_argument
from ..discrete.assembly.assembler import Assembler, CompiledForm
from ..discrete.parallel import global_sum
from ..discrete.probes.probe import Probe
from ..discrete.unstable import values_of
from ..symbolic import forms
from ..symbolic.forms import Terms
from ..symbolic.inspection import Scalar
from ..symbolic.output_expansion import SolutionFunction
from ..symbolic.parameter import Parameter
from ..symbolic.translation import Translator


class WrittenOutputs:
    """Evaluates the user's outputs on full-order fields.

    The forms are compiled on first use, which may be long after the problem was made. So this
    object keeps the values that their Functions, their Constants and the mesh have at its making,
    and puts them back for the time of each evaluation.

    Args:
        outputs: The user's argument. Trial and test functions in it stand for the solution.
        unknown: The user's Function that stands for the solution too, or None.
        translator: Knows the parameters.
        assembler: Compiles the forms.
    """

    def __init__(
        self,
        outputs: Mapping[str, Terms],
        unknown: SolutionFunction | None,
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        # Lists are copied, since the user may go on to change them.
        self._outputs = {
            name: list(terms) if type(terms) is list else terms for name, terms in outputs.items()
        }
        self._unknown = unknown
        self._translator = translator
        self._assembler = assembler

        arrays = [values_of(holder) for holder in _functions_and_constants(outputs)]
        if outputs:
            arrays.append(assembler.dofs.space.V.mesh.geometry.x)
        self._originals = [(array, array.copy()) for array in arrays]

    def evaluate(self, row: np.ndarray, field: np.ndarray) -> dict[str, np.ndarray]:
        """Return each output at one ``row`` of parameter values. Collective.

        ``field`` has the solution's values on the owned dofs.
        """
        if not self._outputs:
            return {}
        self._solution.x.array[:] = self._assembler.dofs.space.to_function(field).x.array
        with self._original_data(), self._translator.parameters_at(row):
            values = {name: self._sum_terms(terms, row) for name, terms in self._compiled.items()}
        if self._translator.is_complex:
            return values
        return {name: value.real for name, value in values.items()}

    @cached_property
    def _solution(self) -> fem.Function:
        """The Function through which the compiled forms read the solution."""
        space = self._assembler.dofs.space
        return space.to_function(np.zeros(space.local_size))

    @cached_property
    def _compiled(self) -> dict[str, list[tuple[Scalar, CompiledForm]]]:
        """The user's factor and a compiled functional, for each part of each output."""
        return {name: self._compile(name, terms) for name, terms in self._outputs.items()}

    def _compile(self, name: str, terms: Terms) -> list[tuple[Scalar, CompiledForm]]:
        return [
            (term.factor, compiled)
            for term in forms.read_output_as_written(terms, f"outputs[{name!r}]", self._translator)
            for compiled in self._assembler.compile(self._with_solution(term.form))
        ]

    def _with_solution(self, form: ufl.Form) -> ufl.Form:
        """Return ``form`` with the solution in place of all that stands for it."""
        stand_ins = list(form.arguments())
        if self._unknown is not None:
            form = ufl.replace(form, self._unknown.views)
            stand_ins.append(self._unknown.function)
        return ufl.replace(form, dict.fromkeys(stand_ins, self._solution))

    def _sum_terms(self, terms: list[tuple[Scalar, CompiledForm]], row: np.ndarray) -> np.ndarray:
        """Return the sum of factor * functional over ``terms``, as complex numbers. Collective."""
        value = np.zeros(())
        for factor, form in terms:
            theta = self._translator.evaluate_with_ufl(factor, row[None])[0]
            local = form.local_values() if isinstance(form, Probe) else fem.assemble_scalar(form)
            real, imaginary = global_sum(self._assembler.comm, [np.real(local), np.imag(local)])
            value = value + theta * (real + 1j * imaginary)
        return value

    @contextmanager
    def _original_data(self) -> Iterator[None]:
        """Give the user's data, inside the block, the values that the problem was made with."""
        changed = [
            (array, original)
            for array, original in self._originals
            if not np.array_equal(array, original)
        ]
        present_values = [array.copy() for array, _ in changed]
        try:
            for array, original in changed:
                array[...] = original
            yield
        finally:
            for (array, _), present in zip(changed, present_values):
                array[...] = present


def _functions_and_constants(outputs: Mapping[str, Terms]) -> list[fem.Function | fem.Constant]:
    """Return each Function and each Constant in ``outputs`` once, but no Parameter."""
    by_identity = {
        id(item): item
        for item in walk_argument(outputs)
        if isinstance(item, (fem.Function, fem.Constant)) and not isinstance(item, Parameter)
    }
    return list(by_identity.values())
