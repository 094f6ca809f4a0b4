"""Reads the user's ``bcs``."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from dolfinx import fem

from ....parameters.expressions import ONE, times
from ...symbolic.translation import Scalar, Translator
from .. import complex_pairs, unstable
from ..affine_field import AffineField
from ..dofs import DirichletCondition, FullOrderSpace
from ..parallel import agreed, global_max, require_same
from .dirichlet import ExpressionBC
from .expression_data import affine_data
from .interpolator import CompilerOptions, Interpolator

_AnyBC: TypeAlias = fem.DirichletBC | ExpressionBC
BcsArgument: TypeAlias = Sequence[_AnyBC | tuple[Scalar, _AnyBC]]
# The owned rows of a condition, its data there, and these as a function of the parameter values.
_Data: TypeAlias = tuple[np.ndarray, AffineField, Callable[[np.ndarray], np.ndarray]]


def read_conditions(
    space: FullOrderSpace, bcs: BcsArgument | None, translator: Translator, options: CompilerOptions
) -> list[DirichletCondition]:
    """The conditions in their order. ``options`` are the keywords for compiling. Collective."""
    with agreed(space.comm):
        entries = _entries(space.V, bcs)
        factors = [
            translator.translate_complex_theta(factor, label) for label, factor, _ in entries
        ]
    kinds = [type(bc).__name__ for _, _, bc in entries]
    require_same(space.comm, bcs=repr([factors, kinds]))
    conditions = []
    for (label, factor, bc), (real, imaginary) in zip(entries, factors):
        if isinstance(bc, ExpressionBC):
            rows, data, data_at = _of_expression(space, bc, translator, options, label)
        else:
            rows, data, data_at = _of_dolfinx(space, bc, translator, label)
        scaled = AffineField(len(rows))
        for theta, values, errors in data:
            translator.check_linear_in_inputs(times(real, theta), None, label)
            scaled.add(times(real, theta), values, errors)
            if space.rows_per_dof == 2:
                turned_errors = abs(complex_pairs.times_i(errors))
                scaled.add(times(imaginary, theta), complex_pairs.times_i(values), turned_errors)
        conditions.append(DirichletCondition(label, rows, scaled, factor, data_at))
    require_same(space.comm, bcs=repr([condition.data.thetas for condition in conditions]))
    return conditions


def _entries(V: fem.FunctionSpace, bcs: BcsArgument | None) -> list[tuple[str, Scalar, _AnyBC]]:
    """The label, the factor and the condition of each entry of ``bcs``."""
    kinds = (fem.DirichletBC, ExpressionBC)
    is_pair = isinstance(bcs, tuple) and len(bcs) == 2 and not isinstance(bcs[0], (tuple, *kinds))
    listed = [] if bcs is None else bcs if isinstance(bcs, Sequence) and not is_pair else [bcs]
    entries = []
    for i, entry in enumerate(listed):
        factor, bc = entry if isinstance(entry, (tuple, list)) and len(entry) == 2 else (1, entry)
        if not isinstance(bc, kinds):
            raise TypeError(
                f"bcs[{i}] must be the result of fem.dirichletbc or of nlrom.dirichletbc, or a "
                "pair (theta, bc)."
            )
        if not unstable.contains(V, bc.V if isinstance(bc, ExpressionBC) else bc.function_space):
            raise ValueError(f"bcs[{i}] is on another space than the forms. Create it on theirs.")
        entries.append((f"bcs[{i}]", factor, bc))
    return entries


def _of_dolfinx(
    space: FullOrderSpace, bc: fem.DirichletBC, translator: Translator, label: str
) -> _Data:
    """The data of a condition of DOLFINx, whose value may be a Parameter."""
    dofs = bc.dof_indices()[0]  # Its count of the owned ones holds only if they are sorted.
    rows = space.rows_of_dofs(dofs)

    def present_data() -> np.ndarray:
        array = np.zeros(len(space.zero_array()), unstable.values_of(bc).dtype)  # It may be real.
        bc.set(array)
        return space.owned_rows(array.astype(complex_pairs.SCALAR))[rows]

    def data_at(row: np.ndarray) -> np.ndarray:
        with translator.parameters_at(row):
            return present_data()

    data, parameter = AffineField(len(rows)), unstable.parameter_behind(bc)
    if parameter is None:
        data.add(ONE, present_data())
    else:
        data.add(
            translator.translate_parameter(parameter, label),
            space.owned_rows(space.zero_array() + 1)[rows],
        )
    return rows, data, data_at


def _of_expression(
    space: FullOrderSpace,
    bc: ExpressionBC,
    translator: Translator,
    options: CompilerOptions,
    label: str,
) -> _Data:
    """The data of a condition from `dirichletbc`, which have been checked against DOLFINx's."""
    nodes, block_size = bc.V.dofmap.list, bc.V.dofmap.bs
    if global_max(space.comm, ~np.isin(bc.dofs // block_size, nodes)):
        raise ValueError(
            f"{label} has dofs that are not in its space V. Locate them on V. For a subspace, "
            "give that subspace as V, and not its collapsed space."
        )
    interpolator = Interpolator(space, bc.V, bc.dofs, options)
    data = affine_data(bc.value, interpolator, translator, label)
    return interpolator.rows, data, lambda row: data.values @ data.weights(row)
