"""The scales of a problem's dofs, which have to be known before its terms can be compared."""

from collections.abc import Sequence

import numpy as np

from ...training.sampling import draw
from ..discrete.assembly import Assembler
from ..discrete.matrix import combine
from ..discrete.parallel import largest
from ..discrete.scaling import dof_scales
from ..symbolic.forms import Written
from ..symbolic.translation import Translator


def norm_scales(
    terms: Sequence[tuple[float, Written]], translator: Translator, assembler: Assembler
) -> np.ndarray:
    """The `dof_scales` of the norm that is the weighted sum of the bilinear ``terms``. Collective.

    They are assembled as written, at the centre of the box, or elsewhere if they are undefined
    there. Terms that are nowhere finite get ones, and their error comes when they are split.
    """
    box = translator.box
    compiled = [assembler.compile(term.form) for _, term in terms]
    for row in np.vstack([box.centre, draw(box, 64, np.random.default_rng(1))[-3:]]):
        with translator.parameters_at(row), np.errstate(all="ignore"):
            weights = [abs(w * translator.evaluate(term.factor, row[None])[0]) for w, term in terms]
            norm = combine(weights, [abs(assembler.on_all_dofs(forms)) for forms in compiled])
            if np.isfinite(largest(assembler.comm, norm.majorant())):
                return dof_scales(assembler.dofs, norm)
    return np.ones(assembler.dofs.space.owned)
