"""Reads the user's ``bcs`` into `DirichletCondition` records.

An entry is a condition, or a pair ``(theta, condition)`` of which the theta multiplies the data. A
condition is DOLFINx's own, whose value may be a Parameter, or comes from `dirichletbc`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from dolfinx import fem

from ....parameters.expressions import ONE, times
from ...symbolic.inspection import Scalar
from ...symbolic.translation import Translator
from .. import complex_pairs, unstable
from ..affine_field import AffineField
from ..compiler_options import CompilerOptions
from ..dofs import DirichletCondition
from ..full_order_space import FullOrderSpace
from ..parallel import agreed, global_any, require_same
from .dirichlet import ExpressionBC
from .expression_data import affine_data
from .interpolator import Interpolator

_AnyBC: TypeAlias = fem.DirichletBC | ExpressionBC
BcsArgument: TypeAlias = Sequence[_AnyBC | tuple[Scalar, _AnyBC]]
_BC_TYPES = (fem.DirichletBC, ExpressionBC)


class _BcEntry(NamedTuple):
    """An entry of ``bcs``: what messages call it, its theta or else one, and its condition."""

    label: str
    factor: Scalar
    bc: _AnyBC


class _BcData(NamedTuple):
    """What a condition sets, without its factor. The fields are those of `DirichletCondition`."""

    rows: np.ndarray
    data: AffineField
    data_at: Callable[[np.ndarray], np.ndarray]


def read_conditions(
    space: FullOrderSpace, bcs: BcsArgument | None, translator: Translator, options: CompilerOptions
) -> list[DirichletCondition]:
    """Return the conditions of ``bcs`` in their order, with their data as affine sums. Collective.

    Args:
        space: The problem's space.
        bcs: The user's argument.
        translator: Turns the problem's UFL expressions of parameters into thetas.
        options: The user's options for compiling.
    """
    with agreed(space.comm):
        entries = _read_entries(space.V, bcs)
        factors = [translator.translate_complex_theta(e.factor, e.label) for e in entries]
    kinds = [type(entry.bc).__name__ for entry in entries]
    require_same(space.comm, bcs=repr([factors, kinds]))

    conditions = []
    for (label, factor, bc), (real_factor, imaginary_factor) in zip(entries, factors):
        if isinstance(bc, ExpressionBC):
            rows, data, data_at = _read_expression_bc(space, bc, translator, options, label)
        else:
            rows, data, data_at = _read_dolfinx_bc(space, bc, translator, label)
        # Thetas are real, so the factor a + i b turns a column g into the two columns g and i g.
        product = AffineField(len(rows))
        for theta, values, errors in data:
            translator.check_linear_in_inputs(times(real_factor, theta), None, label)
            product.add(times(real_factor, theta), values, errors)
            if space.is_complex:
                product.add(
                    times(imaginary_factor, theta),
                    complex_pairs.times_i(values),
                    abs(complex_pairs.times_i(errors)),
                )
        conditions.append(
            DirichletCondition(label=label, rows=rows, data=product, factor=factor, data_at=data_at)
        )
    require_same(space.comm, bcs=repr([condition.data.thetas for condition in conditions]))
    return conditions


def _read_entries(V: fem.FunctionSpace, bcs: BcsArgument | None) -> list[_BcEntry]:
    """Return the entries of ``bcs``, and refuse one that is no condition on ``V``."""
    entries = []
    for i, item in enumerate(_as_sequence(bcs)):
        label = f"bcs[{i}]"
        is_pair = isinstance(item, (tuple, list)) and len(item) == 2
        factor, bc = item if is_pair else (1, item)
        if not isinstance(bc, _BC_TYPES):
            raise TypeError(
                f"{label} must be the result of fem.dirichletbc or of nlrom.dirichletbc, or a "
                "pair (theta, bc)."
            )
        bc_space = bc.V if isinstance(bc, ExpressionBC) else bc.function_space
        if not unstable.contains(V, bc_space):
            raise ValueError(f"{label} is on another space than the forms. Create it on theirs.")
        entries.append(_BcEntry(label, factor, bc))
    return entries


def _as_sequence(bcs: BcsArgument | None) -> Sequence:
    """Return ``bcs`` as a sequence of entries. The user may give one entry without a list."""
    if bcs is None:
        return []
    if not isinstance(bcs, Sequence):
        return [bcs]
    is_one_pair = (
        isinstance(bcs, tuple) and len(bcs) == 2 and not isinstance(bcs[0], (tuple, *_BC_TYPES))
    )
    return [bcs] if is_one_pair else bcs


def _read_dolfinx_bc(
    space: FullOrderSpace, bc: fem.DirichletBC, translator: Translator, label: str
) -> _BcData:
    """Read a condition of DOLFINx. Its data are fixed, unless its value is a Parameter."""
    dofs, _ = bc.dof_indices()  # Its count of the owned ones holds only if they are sorted.
    rows = space.rows_of_dofs(dofs)

    def present_data() -> np.ndarray:
        # A condition may be real in the complex build, and sets only an array of its own type.
        array = np.zeros(len(space.zero_array()), unstable.values_of(bc).dtype)
        bc.set(array)
        return space.owned_rows(array.astype(complex_pairs.SCALAR))[rows]

    def data_at(parameter_values: np.ndarray) -> np.ndarray:
        with translator.parameters_at(parameter_values):
            return present_data()

    data = AffineField(len(rows))
    parameter = unstable.parameter_behind(bc)
    if parameter is None:
        data.add(ONE, present_data())
    else:
        ones = space.owned_rows(space.zero_array() + 1)[rows]
        data.add(translator.translate_parameter(parameter, label), ones)
    return _BcData(rows, data, data_at)


def _read_expression_bc(
    space: FullOrderSpace,
    bc: ExpressionBC,
    translator: Translator,
    options: CompilerOptions,
    label: str,
) -> _BcData:
    """Read a condition from `dirichletbc`. Collective."""
    nodes = bc.dofs // bc.V.dofmap.bs
    if global_any(space.comm, ~np.isin(nodes, bc.V.dofmap.list)):
        raise ValueError(
            f"{label} has dofs that are not in its space V. Locate them on V. For a subspace, "
            "give that subspace as V, and not its collapsed space."
        )
    interpolator = Interpolator(space, bc.V, bc.dofs, options)
    data = affine_data(bc.value, interpolator, translator, label)

    def data_at(parameter_values: np.ndarray) -> np.ndarray:
        # `affine_data` has already held this sum against DOLFINx's interpolation.
        return data.values @ data.weights(parameter_values)

    return _BcData(interpolator.rows, data, data_at)
