"""`constraint=`: only a part of the box counts."""

import numpy as np
import pytest
import ufl
from hypothesis import example, given
from hypothesis import strategies as st
from ufl import dot, dx, grad

import dolfinx_nlrom as nlrom
import problems
import tuned
from common import condition, random_values
from dolfinx_nlrom.offline.symbolic.translation import Translator
from dolfinx_nlrom.parameters.sampling import draw
from reference import Reference


def tensor(**changes):
    msh, V, u, v = problems.square(10)
    kxx, kxy = nlrom.Parameter(msh, "kxx", 0.2, 2), nlrom.Parameter(msh, "kxy", 0, 1)
    K = ufl.as_matrix([[kxx, kxy], [kxy, 1]])
    arguments = dict(
        a=dot(K * grad(u), grad(v)) * dx,
        L=v * dx,
        bcs=[condition(V, 0, problems.left)],
        parameters=[kxx, kxy],
        constraint=ufl.lt(kxy**2, 0.7 * kxx),
    )
    return arguments | {name: make(kxx, kxy, v) for name, make in changes.items()}


def assert_serves(model, arguments, allowed, rtol):
    values = random_values(model, 4000)
    values = values[allowed(*values.T)]
    solution = model.solve(values)
    assert solution.certified.all() and solution.relative_error_bound.max() <= rtol
    Reference(**arguments).check(model, values[:4])


def test_row_42_a_tensor_that_is_definite_only_where_it_is_wanted(folder):
    arguments = tensor()
    with pytest.raises(ValueError, match="not coercive"):
        nlrom.reduce(nlrom.AffineProblem(**arguments | {"constraint": None}))
    problem = nlrom.AffineProblem(**arguments)
    nlrom.reduce(problem, 1e-4).save(folder / "m.nlrom")
    model = nlrom.load(folder / "m.nlrom", problem.V)
    assert "constraint: (kxy ** 2) < (0.7 * kxx)" in str(model)
    assert_serves(model, arguments, lambda kxx, kxy: kxy**2 < 0.7 * kxx, 1e-4)
    with pytest.warns(UserWarning, match="kxx = 1, kxy = 0.9 is outside the constraint .kxy"):
        assert model.solve([[1, 0], [1, 0.9], [0.2, 1]]).certified.tolist() == [True, True, False]
        Reference(**arguments).check(model, [[1, 0.9]])
    with pytest.raises(ValueError, match="samples: kxx = 0.2, kxy = 1 is outside the constraint"):
        nlrom.reduce(problem, samples=[[1, 0], [0.2, 1]])

    nlrom.project(problem, nlrom.residual_basis(problem, 1e-4)).save(folder / "b.nlrom")
    charts = nlrom.train(nlrom.load(folder / "b.nlrom", problem.V), 12, chart_rtol=1e-3)
    assert charts.charts > 3
    assert_serves(charts, arguments, lambda kxx, kxy: kxy**2 < 0.7 * kxx, 1e-3)


def test_a_stated_coercivity_is_trusted_under_the_constraint_alone():
    arguments = tensor(coercivity=lambda *_: 0.02)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-2)
    with pytest.warns(UserWarning, match="outside the constraint"):
        assert model.solve([[0.2, 0.3], [0.2, 1]]).certified.tolist() == [True, False]


def test_patches_where_the_middle_of_the_box_is_left_out_and_undefined():
    arguments = tensor(
        constraint=lambda kxx, kxy, _: [ufl.gt(abs(kxx - 1.1), 0.4), kxy**2 <= 0.5 * kxx],
        L=lambda kxx, _, v: ufl.sqrt(abs(kxx - 1.1) - 0.39) * v * dx,
    )
    model = tuned.reduce(nlrom.AffineProblem(**arguments), 1e-3, tuned.SMALL_PATCHES)
    assert "patches" in str(model)
    assert_serves(model, arguments, lambda x, y: (abs(x - 1.1) > 0.4) & (y**2 <= 0.5 * x), 1e-3)


def test_where_the_midpoint_gives_no_norm_a_point_inside_does():
    msh, V, u, v = problems.square(6)
    p, q = nlrom.Parameter(msh, "p", 0, 1), nlrom.Parameter(msh, "q", 0, 1)
    a, bcs = (p - q) * dot(grad(u), grad(v)) * dx - u * v * dx, [condition(V, 0, problems.left)]
    problem = nlrom.AffineProblem(a, v * dx, bcs, parameters=[p, q], constraint=p > q + 0.5)
    check = nlrom.validate(problem, nlrom.reduce(problem, 1e-4), [[0.501, 0], [1, 0.4]])
    assert check.certified.all() and (check.error <= check.error_bound).all()


@pytest.mark.serial
@given(st.floats(0.02, 0.6), st.floats(0.2, 2), st.floats(0, 1), st.integers(0, 99))
@example(0.02, 1.5082056662696524, 0.13205087704805155, 34)  # It holds under 64 of the trials.
def test_samples_fill_a_disk_and_reach_its_rim(radius, x, y, seed):
    msh = problems.square(1)[0]
    p, q = nlrom.Parameter(msh, "p", 0.2, 2), nlrom.Parameter(msh, "q", 0, 1)
    box = Translator([p, q], (p - x) ** 2 + (q - y) ** 2 < radius**2).box
    values = np.vstack([box.centre, draw(box, 512, np.random.default_rng(seed))])
    distances = np.hypot(*(values - [x, y]).T) / radius
    assert (
        len(box.rows_within(values)) == 513 and 0.95 < distances.max() < 1 and distances.min() < 0.3
    )


@pytest.mark.serial
@given(st.floats(0.1, 0.9), st.integers(0, 99))
def test_samples_meet_each_vertex_that_a_constraint_cuts_from_the_box(level, seed):
    msh = problems.square(1)[0]
    p, q, r = (nlrom.Parameter(msh, name, 0, 1) for name in "pqr")
    values = draw(Translator([p, q, r], p + q + r > level).box, 4096, np.random.default_rng(seed))
    distances = np.linalg.norm(values[:, None] - level * np.eye(3), axis=2)
    assert distances.min(axis=0).max() < 1e-3


@pytest.mark.serial
def test_a_small_island_gets_samples():
    msh = problems.square(1)[0]
    p, q = nlrom.Parameter(msh, "p", 0, 1), nlrom.Parameter(msh, "q", 0, 1)
    box = Translator([p, q], ufl.Or(p < 0.3, (p - 0.8) ** 2 + (q - 0.6) ** 2 < 1e-4)).box
    assert (draw(box, 2048, np.random.default_rng(0))[:, 0] > 0.5).sum() > 30


def test_bad_constraints_are_named():
    for make, message in [
        (lambda p, q, v: p - q, "must be a UFL condition, such as"),
        (lambda p, q, v: True, "must be a UFL condition"),
        (lambda p, q, v: ufl.lt(p, q - 5), "holds at only 0 of"),
        (lambda p, q, v: ufl.eq(p, q + 0.123), "For an equation"),
        (lambda p, q, v: p < ufl.SpatialCoordinate(v.ufl_function_space().mesh)[0], "depends on x"),
    ]:
        with pytest.raises((TypeError, ValueError), match=f"constraint.*{message}"):
            nlrom.AffineProblem(**tensor(constraint=make))
