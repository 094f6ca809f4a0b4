"""A transient model at one parameter value, as a linear system in continuous time.

For the inputs u, the coordinates z and the linear outputs y, the reduced equations are

    C_m z' + K z = F u - N u',        y = L z + L_c E u.

Here K is the projected operator. C_m is the projected mass, which has an index in this file because
a state space calls its output matrix C. E u are the weights of the Dirichlet extensions. An input
in the Dirichlet data enters with its derivative, through the mass N on those extensions. The state
x = z + C_m^-1 N u does without that derivative, and gives x' = A x + B u and y = C x + D u with

    A = -C_m^-1 K,    B = C_m^-1 F - A C_m^-1 N,    C = L,    D = L_c E - L C_m^-1 N.

Vectors are columns here, as in SciPy, so the model's tables are transposed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .term_tables import weighted_sum
from .transient_surrogate import TransientSurrogate


class StateSpaceMatrices(NamedTuple):
    """The matrices of x' = A x + B u and y = C x + D u."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def state_space_matrices(
    surrogate: TransientSurrogate, row: np.ndarray, output_names: Sequence[str]
) -> StateSpaceMatrices:
    """Return the system from the inputs to some linear outputs, in the model's whole space.

    Args:
        surrogate: The model.
        row: Parameter values (S,) at which the mass is definite.
        output_names: The outputs. An array of sensors gives a row of C and D for each sensor.
    """
    size, input_count = surrogate.latent_dim, len(surrogate.inputs)
    thetas = surrogate.thetas(row)
    output_thetas = surrogate.output_thetas(row)
    loads, operator, mass = surrogate.galerkin.assemble(thetas.operator, thetas.mass)

    # Channel zero is the part that no input drives. It has no place in a state space.
    input_extensions = thetas.extensions[1:]
    forcing = thetas.loads[1:] @ loads - input_extensions @ operator[size:]
    right_sides = np.vstack([-operator[:size], forcing, input_extensions @ mass[size:]]).T
    solved = np.linalg.solve(mass[:size].T, right_sides)
    A, solved_F, solved_N = np.split(solved, [size, size + input_count], axis=1)

    functionals = [
        weighted_sum(output_thetas[name].linear, surrogate.outputs[name].linear)
        for name in output_names
    ]
    L, L_c = np.split(np.hstack(functionals).T, [size], axis=1)
    return StateSpaceMatrices(
        A=A, B=solved_F - A @ solved_N, C=L, D=L_c @ input_extensions.T - L @ solved_N
    )
