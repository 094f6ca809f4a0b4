"""An assembled form, cut into its blocks on the free dofs and on the Dirichlet data.

With v for the free basis functions and g for the G columns of the data, the blocks are::

                          bilinear                   linear
                   trial v      trial g
        test v  |  free         sides[0]  |        |  free    |
        test g  |  sides[1].T   corner    |        |  corner  |

In shapes, n is the number of free rows on this rank.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..matrix import Matrix

MatrixOrVector = TypeVar("MatrixOrVector", Matrix, np.ndarray)


class FormAction(NamedTuple):
    """What the self-check sees of a form: three vectors on all owned rows, free or constrained.

    Actions add and scale as their forms do, while the sizes add up in absolute value.

    Attributes:
        values: For a linear form, its vector. For a matrix A it is s * (A (z / s)), with the scales
            s of the dofs and a fixed random vector z.
        sizes: The ``values`` with absolute entries, and with ones in place of z. Each is the scale
            of the rounding in its row.
        majorant: At least ``sizes``. With Dirichlet data it covers the columns of a matrix too,
            and so bounds the rounding of a(g, g).
    """

    values: np.ndarray
    sizes: np.ndarray
    majorant: np.ndarray

    def __add__(self, other: "FormAction") -> "FormAction":  # type: ignore[override]
        return FormAction(
            values=self.values + other.values,
            sizes=self.sizes + other.sizes,
            majorant=self.majorant + other.majorant,
        )

    def __mul__(self, factor: float) -> "FormAction":  # type: ignore[override]
        return FormAction(
            values=self.values * factor,
            sizes=self.sizes * abs(factor),
            majorant=self.majorant * abs(factor),
        )


@dataclass(frozen=True, eq=False)
class AssembledForm(Generic[MatrixOrVector]):
    """A bilinear form a(trial, test), or a linear form l(test), as numbers. Forms add and scale.

    Attributes:
        free: The `Matrix` on the free dofs, or the vector of the shape (n,).
        corner: a(g, g) of the shape (G, G), or l(g) of the shape (G,). Every rank has all of it.
        sides: a(g, v) and a(v, g), shape (2, n, G). For a linear form the array is empty.
        action: What the self-check compares with the form as the user wrote it.
    """

    free: MatrixOrVector
    corner: np.ndarray
    sides: np.ndarray
    action: FormAction

    def __add__(self, other: "AssembledForm[MatrixOrVector]") -> "AssembledForm[MatrixOrVector]":
        return AssembledForm(
            free=self.free + other.free,
            corner=self.corner + other.corner,
            sides=self.sides + other.sides,
            action=self.action + other.action,
        )

    def __mul__(self, factor: float) -> "AssembledForm[MatrixOrVector]":
        return AssembledForm(
            free=self.free * factor,
            corner=self.corner * factor,
            sides=self.sides * factor,
            action=self.action * factor,
        )

    def symmetric_part(self: "AssembledForm[Matrix]") -> "AssembledForm[Matrix]":
        """Return the symmetric part of a bilinear form, with the same ``action``. Collective."""
        return AssembledForm(
            free=self.free.symmetric_part(),
            corner=(self.corner + self.corner.T) / 2,
            sides=(self.sides + self.sides[::-1]) / 2,
            action=self.action,
        )
