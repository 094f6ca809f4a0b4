"""What a user is told when a problem is refused for its norm, its mass or its stability.

Each public function answers one kind of refusal with the cause and its cure. It tries the tests of
`diagnosis.py` from the most specific on. A cause is named only if a test shows it, and otherwise
the text lists what is possible. Each `_explain` function returns None if its test shows nothing.

The functions are collective and may factor matrices, so call them once a refusal is certain.
"""

from collections.abc import Callable

import numpy as np

from ...parameters.sampling import draw
from ..affine.terms import AffineSum
from ..discrete.dofs import Dofs
from ..discrete.matrix import Matrix
from ..discrete.parallel import global_any
from . import diagnosis
from .diagnosis import FreeMode

# Beside the centre of the box, so many parameter values are examined. The first are corners.
_EXAMINED_SAMPLES = 16

_WAVE_NORM = (
    "If the problem is well posed all the same, as a wave is, it needs inner_product. For waves "
    "that is usually (inner(grad(u), grad(v)) + k0**2 * inner(u, v)) * dx, with a typical wave "
    "number k0."
)
_SADDLE_NORM = (
    "It needs inner_product. For Stokes flow that is usually (inner(grad(u), grad(v)) + "
    "inner(p, q)) * dx, and for a flux and its potential (inner(u, v) + inner(div(u), div(v)) + "
    "inner(p, q)) * dx."
)
_POSSIBLY_SINGULAR = (
    "a part of the mesh that no condition holds, a curl-curl form with no mass term in some "
    "region, or a contrast above 1e10 in the coefficients"
)
_TRANSIENT_CLASS = "A transient needs a coercive or semidefinite `a`."
MASS_CLASS = "A transient needs a symmetric `m` that is positive for every field."


def on_default_norm(dofs: Dofs, operator: Matrix) -> str:
    """Return why the symmetric part of a stationary ``operator`` is no norm, and the cure."""
    field = _multiplier_field(dofs, operator)
    if field is not None:
        return f"Its block for V.sub({field}) is zero, as in a saddle point. {_SADDLE_NORM}"
    if cause := _explain_singularity(dofs, operator, diagnosis.free_modes(dofs)):
        return cause
    if cause := _explain_open_boundary(dofs, operator):
        return f"{cause} To keep the problem as it is, give inner_product."
    if cause := _explain_wrong_sign(dofs, operator) or _explain_strong_coupling(dofs, operator):
        return cause
    if diagnosis.is_indefinite(dofs, operator.symmetric_part()):
        return f"It has a negative eigenvalue. {_WAVE_NORM}"
    if dofs.space.is_complex:
        return (
            "It has only the real part of each coefficient. If the problem is well posed through "
            "an imaginary one, as eddy currents are, give as inner_product the terms of `a` with "
            f"the moduli of their coefficients. {_list_possible_causes(dofs, operator)}"
        ).strip()
    return _list_possible_causes(dofs, operator)


def on_user_norm(dofs: Dofs, norm: Matrix) -> str:
    """Return why the user's inner product is no ``norm``, and the cure.

    The text is empty if the matrix is not symmetric, since that refusal has its own cure.
    """
    if diagnosis.unsymmetric_fields(dofs, norm):
        return ""
    if rows := _describe_zero_rows(dofs, norm):
        return f"It is zero on {rows}. Give it a term for every field and every region."
    if any(mode.is_in_kernel(dofs, norm) for mode in diagnosis.free_modes(dofs)):
        return (
            "It is a seminorm, which is zero for a constant or a rigid motion. Add Dirichlet data "
            "to bcs, or a mass term such as inner(u, v) * dx to inner_product."
        )
    if diagnosis.is_indefinite(dofs, norm.symmetric_part()):
        return "It has a negative eigenvalue. Give a sum of positive terms."
    return _list_possible_causes(dofs, norm)


def on_lost_coercivity(dofs: Dofs, operator: AffineSum) -> str:
    """Return why a stationary ``operator`` is not coercive in a part of its box, and the cure."""
    modes = diagnosis.free_modes(dofs)
    if cause := _examine_box(operator, lambda matrix: _explain_singularity(dofs, matrix, modes)):
        return f"{cause} Or narrow the parameter ranges."
    if cause := _examine_box(operator, lambda matrix: _explain_open_boundary(dofs, matrix)):
        return f"{cause} To keep the problem as it is, give inner_product."

    def doubt(matrix: Matrix) -> str | None:
        return None if diagnosis.is_definite(dofs, matrix.symmetric_part()) else "not definite"

    if operator.non_affine and not _examine_box(operator, doubt):
        return (
            "As written, `a` is definite at all the values that were examined, so possibly only "
            "the proof fails. State `coercivity`, or narrow the parameter ranges."
        )
    return f"Narrow the parameter ranges. {_WAVE_NORM}"


def on_singular_operator(dofs: Dofs, operator: Matrix) -> str:
    """Return why an ``operator`` that need not be coercive is singular, and the cure."""
    if cause := _explain_singularity(dofs, operator, diagnosis.free_modes(dofs)):
        return cause
    field = _multiplier_field(dofs, operator)
    if field is not None:
        return (
            f"Its block for V.sub({field}) is zero, as in a saddle point. Possible causes are a "
            "pair of elements that is not stable (Taylor-Hood is), or weights of the fields in "
            "inner_product that are far from their sizes in `a`."
        )
    if dofs.space.V.ufl_element().is_mixed:
        return (
            "It may be so only in this norm, if the fields are in different units: give each its "
            "own coefficient of `a` as a weight in inner_product. Other possible causes are "
            f"{_POSSIBLY_SINGULAR}."
        )
    return f"Possible causes are {_POSSIBLY_SINGULAR}."


def on_mass(dofs: Dofs, mass: AffineSum, operator: AffineSum) -> str | None:
    """Return all that is shown to put ``mass`` out of class, with the cures, or None.

    The ``operator`` tells whether a field without a mass is a Lagrange multiplier.
    """
    central = operator.assembled_at(operator.box.centre[0])
    multiplier = _multiplier_field(dofs, central.free) if central else None

    def causes_at(matrix: Matrix) -> str:
        shown = [
            _explain_unsymmetric_mass(dofs, matrix),
            _explain_missing_mass(dofs, matrix, multiplier),
        ]
        if global_any(dofs.comm, matrix.diagonal() < 0):
            shown.append("m is negative on some dofs: check the sign of its coefficient.")
        return " ".join(filter(None, shown))

    cause = _examine_box(mass, causes_at)
    return f"{cause} {MASS_CLASS}" if cause else None


def on_transient_operator(dofs: Dofs, shifted: AffineSum) -> str:
    """Return why ``shifted``, which is a + s m with a definite m, is not coercive, and the cure."""

    def cause_at(matrix: Matrix) -> str | None:
        return _explain_open_boundary(dofs, matrix) or _explain_strong_coupling(
            dofs, matrix, is_transient=True
        )

    def growth_at(matrix: Matrix) -> str | None:
        if not diagnosis.is_indefinite(dofs, matrix.symmetric_part()):
            return None
        return (
            "The energy m(u, u) of some field grows too fast for the span of `times`. If that is "
            "not meant, check the signs in `a`. Else shorten `times`, or narrow the ranges."
        )

    cause = _examine_box(shifted, cause_at) or _examine_box(shifted, growth_at)
    if not cause:
        cause = (
            "Possible causes are a negative term in `a`, or a mass in some region that is below "
            "1e-10 of `a` times the span of `times`."
        )
    return f"{_TRANSIENT_CLASS} {cause}"


def _examine_box(terms: AffineSum, examine: Callable[[Matrix], str | None]) -> str | None:
    """Return what ``examine`` finds at the centre of the box, or else first at other values."""
    others = draw(terms.box, _EXAMINED_SAMPLES, np.random.default_rng(0))
    for index, row in enumerate(np.vstack([terms.box.centre, others])):
        form = terms.assembled_at(row)
        cause = examine(form.free) if form else None
        if cause:
            return cause if index == 0 else f"In a part of the parameter box: {cause}"
    return None


def _list_possible_causes(dofs: Dofs, matrix: Matrix) -> str:
    """Return what is left to say of a norm in which no test has found a fault."""
    is_definite = diagnosis.is_definite(dofs, matrix.symmetric_part())
    if is_definite:  # The solver has failed, and its own message says so.
        return ""
    causes = f"Possible causes are {_POSSIBLY_SINGULAR}."
    if is_definite is None:
        return f"{causes} Its eigenvalues could not be counted. {_WAVE_NORM}"
    return causes


def _describe_zero_rows(dofs: Dofs, matrix: Matrix) -> str | None:
    """Return words for the rows of ``matrix`` that are zero, if it has any."""
    zero_rows = diagnosis.locate_marked(dofs, matrix.abs_row_sums() == 0)
    if zero_rows is None:
        return None
    if zero_rows.field is None:
        return f"{zero_rows.marked} of the {zero_rows.total} free dofs"
    return f"the whole field V.sub({zero_rows.field})"


def _multiplier_field(dofs: Dofs, operator: Matrix) -> int | None:
    """Return the field of a Lagrange multiplier: its diagonal is zero, but its rows are not."""
    zero_diagonal = diagnosis.locate_marked(dofs, operator.diagonal() == 0)
    zero_rows = diagnosis.locate_marked(dofs, operator.abs_row_sums() == 0)
    has_empty_field = zero_rows is not None and zero_rows.field is not None
    if zero_diagonal is None or has_empty_field:
        return None
    return zero_diagonal.field


def _explain_singularity(dofs: Dofs, operator: Matrix, modes: list[FreeMode]) -> str | None:
    """Name zero rows, or one of the ``modes`` in the kernel of ``operator`` or its transpose."""
    # In a saddle point, a zero row may be that of a pressure whose cell has no free velocity.
    is_saddle = _multiplier_field(dofs, operator) is not None
    rows = _describe_zero_rows(dofs, operator)
    if rows and not is_saddle:
        return (
            f"`a` is zero on {rows}. Give every field and every region a term with a coefficient "
            "that is not zero, or hold those dofs in bcs."
        )
    for side in (operator, operator.transpose()):
        for mode in modes:
            if mode.is_in_kernel(dofs, side):
                return _explain_free_mode(dofs, mode)
    return None


def _explain_free_mode(dofs: Dofs, mode: FreeMode) -> str:
    """Name a ``mode`` that nothing holds. For a scalar, spell out the code that pins one dof."""
    if not mode.is_scalar:
        field = "the solution" if mode.field is None else f"V.sub({mode.field})"
        return (
            f"A constant or a rigid motion of {field} is free. Hold it by Dirichlet data on a "
            "part of the boundary, or add a spring such as h * ufl.inner(u, v) * ufl.ds to `a`."
        )
    point, radius = diagnosis.place_of_a_dof(dofs, mode.field)
    place = ", ".join(f"{coordinate:.12g}" for coordinate in point)
    marker = f"lambda x: np.linalg.norm(x.T - [{place}], axis=1) < {radius:.0e}"
    if mode.field is None:
        return (
            "A constant is free, as with pure Neumann data. Add a Robin term such as "
            "h * ufl.inner(u, v) * ufl.ds to `a`. Or, if the load sums to zero, pin one dof: "
            f"bcs=[fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, {marker}))]."
        )
    part = f"V.sub({mode.field})"
    return (
        f"A constant in {part} is free, as the pressure is in an enclosed flow. Pin one of its "
        f"dofs: with Q, _ = {part}.collapse(), add to bcs fem.dirichletbc(fem.Function(Q), "
        f"fem.locate_dofs_geometrical(({part}, Q), {marker}), {part})."
    )


def _explain_open_boundary(dofs: Dofs, operator: Matrix) -> str | None:
    """Name an inflow without Dirichlet data, or an outflow that lets nothing out."""
    boundary = diagnosis.open_boundary(dofs, operator)
    if boundary is None:
        return None
    if boundary == "inflow":
        return (
            "A wind enters through a boundary that has no Dirichlet data, which makes the energy "
            "negative there. Give the inflow a Dirichlet condition, or prescribe its total flux: "
            "for the wind w, add -ufl.min_value(ufl.dot(w, n), 0) * u * v * ufl.ds to `a`."
        )
    return (
        "A wind leaves through a boundary where `a` lets nothing out, which makes the energy "
        "negative there. For the wind w, add the outflow ufl.max_value(ufl.dot(w, n), 0) * u * v "
        "* ufl.ds to `a`."
    )


def _explain_wrong_sign(dofs: Dofs, operator: Matrix) -> str | None:
    """Name an operator that is negative definite."""
    if diagnosis.is_definite(dofs, operator.symmetric_part() * -1.0):
        return "It is negative definite. Change the signs of both `a` and `L`."
    return None


def _explain_strong_coupling(
    dofs: Dofs, operator: Matrix, is_transient: bool = False
) -> str | None:
    """Name a coupling that makes an operator indefinite, though each field alone is coercive.

    In a stationary problem only an unsymmetric coupling counts. In a transient any does.
    """
    symmetric = operator.symmetric_part()
    pair = diagnosis.unsymmetric_fields(dofs, operator)
    is_one_way = pair is not None and pair[0] != pair[1]
    if not (is_one_way or (is_transient and dofs.space.V.ufl_element().is_mixed)):
        return None
    if not diagnosis.is_indefinite(dofs, symmetric):
        return None
    if not diagnosis.is_definite_field_by_field(dofs, symmetric):
        return None
    return (
        "Each field is coercive alone, and their coupling makes `a` indefinite. If two fields "
        "drive each other, as velocity and pressure do, write their equations so that the two "
        "coupling terms have opposite signs and cancel. If one only drives the other, multiply "
        "the whole equation of the driven field by a small constant."
    )


def _explain_unsymmetric_mass(dofs: Dofs, mass: Matrix) -> str | None:
    """Name a mass that is not symmetric, within one field or between two."""
    pair = diagnosis.unsymmetric_fields(dofs, mass)
    if pair is None:
        return None
    if pair[0] == pair[1]:
        return (
            "m is not symmetric. If it has a stabilising term such as SUPG's, leave that out of "
            "`m`, and keep it in `a` and `L`."
        )
    return (
        f"m is not symmetric: it couples V.sub({pair[0]}) and V.sub({pair[1]}) unequally, as the "
        "heat of deformation does in thermoelasticity. If both equations have the term, scale one "
        "so that the two agree. Otherwise it is out of class: leave it out if it is weak."
    )


def _explain_missing_mass(dofs: Dofs, mass: Matrix, multiplier: int | None) -> str | None:
    """Name a region or a field that has no mass. The field ``multiplier`` is a constraint's."""
    zero_rows = diagnosis.locate_marked(dofs, mass.abs_row_sums() == 0)
    if zero_rows is None:
        return None
    if zero_rows.field is None:
        return (
            f"m is zero on {zero_rows.marked} of the {zero_rows.total} free dofs: a region with "
            "no time derivative is out of class. Give its coefficient a small positive value "
            "there, such as 1 S/m in the air around eddy currents."
        )
    cause = f"m is zero on the whole field V.sub({zero_rows.field})"
    if zero_rows.field == multiplier:
        return (
            f"{cause}: a constraint, as in unsteady Stokes flow, is out of class. Relax it by a "
            "penalty. For a pressure p, write the coupling as -p * div(v) + q * div(u), add "
            "1e-4 / viscosity * p * q * dx to `a`, and add that times the time step to `m`."
        )
    return (
        f"{cause}: a field with no time derivative is out of class. Give it a mass with which it "
        "settles well within a time step, such as its own term of `a` times a thousandth of the "
        "step."
    )
