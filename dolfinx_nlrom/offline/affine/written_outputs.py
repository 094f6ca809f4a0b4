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

from ..discrete.arguments.contents import walk_argument
from ..discrete.assembly.assembler import Assembler, CompiledForm
from ..discrete.parallel import global_sum
from ..discrete.probes.probe import Probe
from ..discrete.unstable import values_of
from ..symbolic import forms
from ..symbolic.forms import Terms
from ..symbolic.output_expansion import SolutionFunction
from ..symbolic.parameter import Parameter
from ..symbolic.translation import Scalar, Translator


class WrittenOutputs:
    """The user's ``outputs``, in which ``unknown`` and any argument stand for the solution.

    It keeps the values that their Functions, their Constants and the mesh have now.
    """

    def __init__(
        self,
        outputs: Mapping[str, Terms],
        unknown: SolutionFunction | None,
        translator: Translator,
        assembler: Assembler,
    ) -> None:
        self._outputs = {name: list(t) if type(t) is list else t for name, t in outputs.items()}
        self._unknown, self._translator, self._assembler = unknown, translator, assembler
        holders = {id(item): item for item in walk_argument(outputs) if _is_data(item)}.values()
        arrays = [values_of(holder) for holder in holders]
        arrays += [assembler.dofs.space.V.mesh.geometry.x] if outputs else []
        self._originals = [(array, array.copy()) for array in arrays]

    def at(self, row: np.ndarray, field: np.ndarray) -> dict[str, np.ndarray]:
        """Each output of the ``field`` (owned,) at the parameter values ``row``. Collective."""
        translator, space = self._translator, self._assembler.dofs.space
        if not self._outputs:
            return {}
        self._solution.x.array[:] = space.to_function(field).x.array
        with self._as_at_first(), translator.parameters_at(row):
            values = {
                name: sum(
                    (
                        translator.evaluate_with_ufl(f, row[None])[0] * self._value(form)
                        for f, form in terms
                    ),
                    np.zeros(()),
                )
                for name, terms in self._compiled.items()
            }
        return values if translator.is_complex else {n: value.real for n, value in values.items()}

    @cached_property
    def _solution(self) -> fem.Function:
        space = self._assembler.dofs.space
        return space.to_function(np.zeros(space.local_size))

    @cached_property
    def _compiled(self) -> dict[str, list[tuple[Scalar, CompiledForm]]]:
        """The user's factor and a compiled functional, for each part of each output."""
        return {
            name: [
                (term.factor, compiled)
                for term in forms.read_output_as_written(
                    terms, f"outputs[{name!r}]", self._translator
                )
                for compiled in self._assembler.compile(self._with_solution(term.form))
            ]
            for name, terms in self._outputs.items()
        }

    def _with_solution(self, form: ufl.Form) -> ufl.Form:
        stand_ins = list(form.arguments())
        if self._unknown is not None:
            form = ufl.replace(form, self._unknown.views)
            stand_ins.append(self._unknown.function)
        return ufl.replace(form, dict.fromkeys(stand_ins, self._solution))

    def _value(self, form: CompiledForm) -> np.ndarray:
        local = form.local_values() if isinstance(form, Probe) else fem.assemble_scalar(form)
        real, imaginary = global_sum(self._assembler.comm, [np.real(local), np.imag(local)])
        return real + 1j * imaginary

    @contextmanager
    def _as_at_first(self) -> Iterator[None]:
        """A block in which the user's data have the values that the problem was made with."""
        changed = [
            (array, original, array.copy())
            for array, original in self._originals
            if not np.array_equal(array, original)
        ]
        try:
            for array, original, _ in changed:
                array[...] = original
            yield
        finally:
            for array, _, present in changed:
                array[...] = present


def _is_data(item: object) -> bool:
    return isinstance(item, (fem.Function, fem.Constant)) and not isinstance(item, Parameter)
