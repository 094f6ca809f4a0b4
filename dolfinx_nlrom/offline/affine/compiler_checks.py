"""Two cases in which DOLFINx does not compute what a form says. The self-check looks for both.

- FFCx misassembles a form that has a one-point quadrature rule beside another rule. The package
  assembles each rule on its own, so a warning suffices.
- In complex arithmetic, the root of a negative number lies on the branch cut. A theta takes the
  principal value there, but DOLFINx's value follows the sign of a zero imaginary part. The model
  would be of another problem than the user's own code solves, so the form is refused.
"""

import numpy as np
import ufl

from ...common.warning import warn_user
from ...parameters.expressions import Program
from ..discrete.assembly.assembled_form import FormAction
from ..discrete.assembly.assembler import Assembler
from ..discrete.parallel import global_max, global_sum
from ..symbolic import quadrature
from ..symbolic.forms import WrittenTerm
from ..symbolic.translation import Translator
from .remainders import TINY

# Two assemblies of one form may differ by this share of a row through rounding alone.
FAULT_THRESHOLD = 1e-12
# A root is evaluated at no more than so many of the parameter values that put it on the cut.
_MAX_ROOT_POINTS = 1024
# Two values of a root are on different branches if they differ by this share of its modulus.
_BRANCH_GAP = 1e-6


def warn_of_mixed_rules(term: WrittenTerm, assembler: Assembler) -> None:
    """Warn if DOLFINx's assembly of the whole form is not the sum of its integrals. Collective."""
    if len(quadrature.split_by_rule(term.form)) < 2:
        return

    def action(as_one_form: bool) -> FormAction:
        compiled = assembler.compile(term.form, as_one_form)
        return assembler.action(assembler.assemble_on_all_dofs(compiled))

    by_rule = action(as_one_form=False)
    at_once = action(as_one_form=True)
    is_bilinear = len(term.form.arguments()) == 2
    sizes = by_rule.sizes if is_bilinear else assembler.load_rounding(by_rule.sizes)
    shares = abs(at_once.values - by_rule.values) / np.maximum(sizes, TINY)
    excess = global_max(assembler.comm, shares)
    if excess > FAULT_THRESHOLD:
        warn_user(
            f"DOLFINx assembles {term.label} to something other than the sum of its "
            f"integrals, by {excess:.1e} of a row: FFCx mixes up its quadrature rules. The "
            "model follows the sum. In your own code, assemble each rule on its own."
        )


def refuse_wrong_branches(translator: Translator, assembler: Assembler) -> None:
    """Refuse a root that DOLFINx takes on the other side of its branch cut somewhere. Collective.

    It checks the roots that the ``translator`` has noted since the last call, and removes them.
    """
    while translator.roots_on_cut:
        node, root = translator.roots_on_cut.popitem()
        rows = root.rows[:: len(root.rows) // _MAX_ROOT_POINTS + 1]
        principal_values = Program.of(root.value)(rows)
        is_wrong = _is_on_other_branch(node, rows, principal_values, translator, assembler)
        objections = global_sum(assembler.comm, is_wrong)
        if objections.any():
            raise ValueError(
                f"{root.label} has `{node!s:.80}`, whose argument z is negative at "
                f"{translator.box.describe(rows[objections.argmax()])}. DOLFINx leaves the "
                "principal branch there, by the sign of a zero. Choose the branch yourself: "
                "give z an imaginary part, or write ufl.sqrt(abs(z)) * "
                "ufl.conditional(ufl.lt(ufl.real(z), 0), 1j, 1)."
            )


def _is_on_other_branch(
    node: ufl.core.expr.Expr,
    rows: np.ndarray,
    principal_values: np.ndarray,
    translator: Translator,
    assembler: Assembler,
) -> np.ndarray:
    """Return, for each of m ``rows``, whether DOLFINx's value of ``node`` is not the principal one.

    ``principal_values`` (m, 2) has the real and the imaginary parts. DOLFINx evaluates the node on
    this rank's first cell, and a rank without cells finds no fault. Collective.
    """
    msh = assembler.dofs.space.V.mesh
    tdim = msh.topology.dim
    scalars = [ufl.imag(node), ufl.SpatialCoordinate(msh)[0]]  # x gives the expression a mesh.
    evaluate = assembler.compile_evaluator(scalars, np.zeros((1, tdim)))
    is_wrong = np.zeros(len(rows), dtype=bool)
    if msh.topology.index_map(tdim).size_local == 0:
        return is_wrong
    first_cell = np.zeros(1, dtype=np.int32)
    for k, (real, imaginary) in enumerate(principal_values):
        with translator.parameters_at(rows[k]):
            gap = abs(evaluate(first_cell)[0, 0, 0] - imaginary)
        is_wrong[k] = gap > _BRANCH_GAP * np.hypot(real, imaginary)
    return is_wrong
