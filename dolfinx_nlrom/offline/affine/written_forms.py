"""The written side of the self-check: the action of a user's form on the random vector.

The action is defined by the form's matrix. On a large mesh DOLFINx gets the same values far sooner
as a vector, from the linear form that has the random vector in place of the trial function. That
form has to be compiled too, so it serves only where the matrices would cost more.
"""

from functools import cached_property

import numpy as np
import ufl

from ...common.progress import logger
from ..discrete.assembly.assembled_form import FormAction
from ..discrete.assembly.assembler import Assembler, CompiledForm
from ..discrete.parallel import agreed, global_sum


class WrittenForm:
    """A ``form`` as the user wrote it, at the present values of the Parameters in it.

    All methods are collective.
    """

    def __init__(self, form: ufl.Form, assembler: Assembler) -> None:
        self._form = form
        self._assembler = assembler
        self._on_random_vector: list[CompiledForm] | None = None

    @property
    def uses_vector(self) -> bool:
        """Whether `quick_action` does without the matrix."""
        return self._on_random_vector is not None

    def action(self) -> FormAction:
        """Assemble the form itself, and return its action."""
        return self._assembler.action(self._assembler.assemble_on_all_dofs(self._compiled))

    def quick_action(self) -> FormAction:
        """Return the values of `action` up to rounding, with lower bounds in place of its sizes."""
        if self._on_random_vector is None:
            return self.action()
        assembler = self._assembler
        image = assembler.assemble_on_all_dofs(self._on_random_vector)
        assert isinstance(image, np.ndarray)
        return assembler.action(assembler.scales * image)

    def use_vector_if_large(self, sizes: np.ndarray, least_entries: float) -> None:
        """Compile the action as a linear form, if the form is large. It must be bilinear.

        Args:
            sizes: Those of one of its actions. They show what share of the mesh the form is on.
            least_entries: The number of entries of all element matrices from which it is large.
        """
        assembler, space = self._assembler, self._assembler.dofs.space
        share_of_mesh = global_sum(space.comm, np.count_nonzero(sizes)) / space.starts[-1]
        if share_of_mesh * space.element_entries < least_entries:
            return
        _, trial = self._form.arguments()
        random_field = space.to_function(assembler.random_vector)
        try:
            with agreed(space.comm):
                compiled = assembler.compile(ufl.replace(self._form, {trial: random_field}))
        except Exception as error:  # The matrix serves, whatever UFL or FFCx object to.
            logger.info("self-check: a form's action does not compile: %s", error)
        else:
            self._on_random_vector = compiled

    @cached_property
    def _compiled(self) -> list[CompiledForm]:
        return self._assembler.compile(self._form)
