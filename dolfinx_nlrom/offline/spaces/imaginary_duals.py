"""Spares the imaginary part of a complex output a dual space of its own.

A complex output is held as two real ones. If it is linear over the complex numbers, the dual load
of its imaginary part is i or -i times that of its real part. The same then holds for the dual
solutions, so one space serves both.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...online.reduced_problem import IMAGINARY_SUFFIX
from ..affine.equations import Equation
from ..discrete.complex_pairs import times_i
from ..solvers.inner_product import InnerProduct


class RotatedDual(NamedTuple):
    """Says that a dual equation is ``sign`` times i times that of another output.

    Attributes:
        real_name: The name of that output.
        sign: 1 or -1.
        load_defects: Bounds on the dual norm by which each load differs from that multiple.
    """

    real_name: str
    sign: float
    load_defects: np.ndarray


def find_rotated_duals(
    product: InnerProduct, duals: Mapping[str, Equation]
) -> dict[str, RotatedDual]:
    """Find the ``duals`` that are, to within rounding, i or -i times that of their real part.

    Collective.
    """
    rotated: dict[str, RotatedDual] = {}
    if not product.dofs.space.is_complex:
        return rotated
    for name, real in duals.items():
        imaginary = duals.get(name + IMAGINARY_SUFFIX)
        if imaginary is None or imaginary.loads.shape != real.loads.shape:
            continue
        for sign in (1.0, -1.0):
            differences = product.crude_dual_norms(imaginary.loads - sign * times_i(real.loads))
            if (differences <= real.load_rounding).all():
                defects = differences + abs(imaginary.load_rounding - real.load_rounding)
                rotated[name + IMAGINARY_SUFFIX] = RotatedDual(name, sign, defects)
    return rotated
