"""A large real or imaginary part in one region does not hide a small one in another."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import condition
from reference import Reference
from soak.campaign import campaign
from soak.coupled import Coupled


def electrode_on_a_dielectric(dielectric):
    msh, V, u, v = problems.square(8)
    volts, x = nlrom.Parameter(msh, "volts", 0.5, 2), ufl.SpatialCoordinate(msh)
    y, K = ufl.conditional(ufl.real(x[0]) < 0.25, 6e7, dielectric), inner(grad(u), grad(v))
    bcs = [condition(V, 0, problems.left), (volts, condition(V, 1, lambda x: x[0] > 0.999))]
    return nlrom.AffineProblem(y * K * dx, [], bcs, parameters=[volts], outputs={"S": y * K * dx})


def test_the_reactive_power_of_a_dielectric_beside_a_metal():
    problem = electrode_on_a_dielectric(1e-9 + 8.164e-9j)
    model = nlrom.reduce(problem)
    solution = model.solve(1.0)
    exact = 1 / (0.25 / 6e7 + 0.75 / (1e-9 + 8.164e-9j))  # 1.33e-9 + 1.089e-8j
    assert solution.certified
    assert abs(solution.outputs["S"] - exact) <= solution.output_bounds["S"] < 1e-3 * abs(exact)
    assert nlrom.validate(problem, model, 1.0).output_errors["S"] < 1e-3 * abs(exact)


def test_the_root_of_a_negative_number_is_seen_in_a_soft_region():
    msh, _, u, v = problems.square(8)
    p, square = nlrom.Parameter(msh, "p", 1, 2), fem.Function(fem.functionspace(msh, ("DG", 0)))
    square.interpolate(lambda x: np.where(x[0] < 0.5, 1e24, -1.0))
    a = (ufl.sqrt(square) + p) * (inner(grad(u), grad(v)) + inner(u, v)) * dx
    with pytest.raises(ValueError, match="a assembles to values that are not finite"):
        nlrom.AffineProblem(a, inner(1, v) * dx, parameters=[p])


def test_eddy_currents_without_a_norm_are_told_the_cure():
    msh, _, u, v = problems.square(4, ("N1curl", 1))
    omega = nlrom.Parameter(msh, "omega", 1, 10)
    curls, mass = inner(ufl.curl(u), ufl.curl(v)), inner(u, v)
    L = inner(ufl.SpatialCoordinate(msh)[0], v[1]) * dx
    arguments = dict(a=(curls + 1j * omega * mass) * dx, L=L, parameters=[omega])
    with pytest.raises(ValueError, match="inner_product the terms of `a` with the moduli"):
        nlrom.AffineProblem(**arguments)
    arguments["inner_product"] = (curls + 5 * mass) * dx
    model = nlrom.reduce(nlrom.AffineProblem(**arguments))
    assert Reference(**arguments).check(model, [3.0])[0].max() < 1e-4


@pytest.mark.slow
def test_random_problems_have_the_same_answers_in_other_units():
    counts, faults = campaign(range(6), Coupled)
    assert not faults and counts["checks: quadratic"]
