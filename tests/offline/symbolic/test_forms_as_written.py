"""Forms with parameters inside them: split where that is exact, else interpolated."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dot, dS, ds, dx, exp, grad, inner

import dolfinx_nlrom as nlrom
import problems
from common import block_measure, condition, elasticity, random_values
from demo_scripts import definition
from dolfinx_nlrom.offline.symbolic.gradient_block import vanishes
from dolfinx_nlrom.offline.symbolic.splitting import split_form
from dolfinx_nlrom.offline.symbolic.translation import Translator
from dolfinx_nlrom.offline.symbolic.tuning import SymbolicTuning
from reference import Reference


def scalar_problem():
    """The mesh, u, v, two parameters and x, and all arguments of a problem but ``a``."""
    msh, V, u, v = problems.square(6)
    p = nlrom.Parameter(msh, "p", 0.5, 2)
    q = nlrom.Parameter(msh, "q", 1, 3)
    rest = dict(L=v * dx, bcs=[condition(V, 1, problems.left)], parameters=[p, q])
    return msh, u, v, p, q, ufl.SpatialCoordinate(msh), rest


def separable_problem(name):
    """The arguments of a problem whose operator has parameters inside, and splits exactly."""
    if name == "graetz":
        return definition("graetz_channel", cells=3)
    msh, u, v, p, q, x, rest = scalar_problem()
    if name == "elasticity":
        V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        return rest | dict(
            a=q * elasticity(u, v, p / 5) * dx,
            L=v[0] * dx,
            bcs=[condition(V, [0, 0], problems.left)],
        )
    energy = inner(grad(u), grad(v))
    if name == "sums, products, quotients":
        a = ((p + q * x[0] ** 3) ** 2 * energy + u * v / (p * exp(x[1])) / (1 + q)) * dx
    elif name == "tensors":
        constant = fem.Constant(msh, np.array([[2, 0.5], [0.5, 1.0]]))
        conductivity = ufl.as_matrix([[p, 0.1 * q], [0.1 * q, q]]) + p * constant
        a = dot(conductivity * grad(u), grad(v)) * dx
    elif name == "measures":
        blocks = block_measure(msh, 2)
        a = p * energy * blocks((0, 1)) + energy * blocks
        a += q * u * v * ds + ufl.avg(p * u) * ufl.avg(q * v) * dS
    elif name == "shear and stretch":
        F = grad(ufl.as_vector([p * x[0] + q * x[1] / 9, x[1] / q]))
        a = dot(ufl.inv(F).T * grad(u), ufl.inv(F).T * grad(v)) * abs(ufl.det(F)) * dx
    elif name == "branches":
        a = energy / conditional(x[0] < 0.5, p, q) * dx
        a += conditional(p > 1, q * x[0], 1) * u * v * dx
    else:
        assert name == "functions"
        a = exp(p + x[0]) * energy * dx
        a += ufl.sqrt(q * (1 + x[1])) * abs(p * (x[0] - 0.3)) * u * v * dx
    return rest | dict(a=a)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("sums, products, quotients", 4),
        ("tensors", 2),
        ("measures", 4),
        ("shear and stretch", None),
        ("branches", 4),
        ("functions", 2),
        ("elasticity", 2),
        ("graetz", 4),
    ],
)
def test_split_terms_add_up_to_the_form(name, count):
    """The sum is the matrix that DOLFINx assembles, and has ``count`` terms unless that is None."""
    arguments = separable_problem(name)
    problem, reference = nlrom.AffineProblem(**arguments), Reference(**arguments)
    operator, box = problem._discrete.operator, problem._discrete.box
    assert not operator.non_affine and count in (None, len(operator.terms))
    terms = [term.form.free.gather().toarray() for term in operator.terms]
    values = np.random.default_rng(0).uniform(box.lower, box.upper, (4, len(box.names)))
    for row, thetas in zip(values, operator.thetas_at(values)):
        with reference.at(row):
            exact = reference.on_free(arguments["a"])
        np.testing.assert_allclose(
            np.tensordot(thetas, terms, 1), exact, atol=1e-13 * abs(exact).max()
        )


def test_thetas_of_every_kind_match_ufl():
    """Conditions, extrema, powers and tensors of parameters give DOLFINx's solution."""
    msh, u, v, p, q, _, rest = scalar_problem()
    vector = fem.Constant(msh, np.array([2.0, 3.0]))
    both = ufl.And(p >= 1, ufl.Not(ufl.Or(q > 2.5, ufl.eq(p, q))))
    thetas = [
        conditional(both, p**q, 2**p) + conditional(ufl.ne(p, 1), ufl.atan2(p, q), 0),
        ufl.min_value(p, 1) * ufl.max_value(q, 2) - abs(p - q) + ufl.sign(p - 1),
        ufl.sqrt(dot(vector, ufl.as_vector([p, q]))) + ufl.ln(q) * ufl.tanh(p) + ufl.erf(p),
    ]
    problem = nlrom.AffineProblem(
        **rest | dict(a=u * v * dx, L=[(theta, v * dx) for theta in thetas])
    )
    reference = Reference(**rest | dict(a=u * v * dx, L=sum(thetas) * v * dx))
    for row in ([0.7, 1.2], [1.5, 2.2], [1.5, 2.9]):
        np.testing.assert_allclose(problem.solve(row).x.array, reference.solve(row), 1e-11)


@pytest.mark.parametrize("where", ["load", "coefficient", "boundary", "interface", "velocity"])
def test_what_cannot_be_split_is_interpolated(where, folder):
    """The bound holds and is called an estimate, also in a saved model."""
    _, u, v, p, q, x, rest = scalar_problem()
    energy, field = inner(grad(u), grad(v)), fem.Function(u.ufl_function_space())
    field.interpolate(lambda x: x[0] * x[1])
    changes = {
        "load": dict(a=q * energy * dx, L=exp(-4 * (x[0] - p / 2) ** 2) * v * dx),
        "coefficient": dict(a=exp(p * field) * energy * dx + q * u * v * dx),
        "boundary": dict(
            a=energy * dx + u * v / (p + x[1]) * ds, outputs={"s": ufl.cos(q * x[0]) * v * ds}
        ),
        "interface": dict(a=energy * dx, L=ufl.avg(ufl.sin(p * x[0]) * v) * dS),
        "velocity": dict(
            a=(q * energy + 0.5 * ufl.sin(2 * p * x[1] - 1) * u.dx(0) * v) * dx,
            inner_product=energy * dx,
        ),
    }
    arguments = rest | changes[where]
    reference = Reference(**arguments)
    before = reference.centre
    problem = nlrom.AffineProblem(**arguments)
    field.x.array[:] *= -1  # A later change has no effect.
    full_order = problem.solve([0.6, 2]).x.array
    field.x.array[:] *= -1
    np.testing.assert_allclose(full_order, reference.solve([0.6, 2]), 1e-11)
    model = nlrom.reduce(problem, 1e-3, linear=True, samples=256)
    values = random_values(model, 5)
    assert reference.check(model, values)[0].max() < 1e-3
    assert not model.solve(values).certified.any() and "estimate" in str(model)
    assert [float(p), float(q)] == before
    model.save(folder / "model.nlrom")
    loaded = nlrom.load(folder / "model.nlrom").solve(values)
    np.testing.assert_array_equal(loaded.error_bound, model.solve(values).error_bound)
    assert not loaded.certified.any()

    # With a crude interpolation its error is all that is left, and the bound has to show it.
    with pytest.warns(UserWarning, match="interpolation_tol"):
        crude = nlrom.reduce(
            nlrom.AffineProblem(**arguments, interpolation_tol=0.03), 1e-7, linear=True, samples=64
        )
    assert reference.check(crude, values)[0].max() > 1e-7


def test_an_interpolation_that_fails_says_so():
    msh, _, u, v = problems.square(16)
    p, x = nlrom.Parameter(msh, "p", 0, 1), ufl.SpatialCoordinate(msh)
    step = conditional(x[0] + 0.37 * x[1] < p, 1, 0) * v * dx
    with pytest.warns(UserWarning, match="Interpolating L reached"):
        nlrom.AffineProblem(u * v * dx, step, parameters=[p], interpolation_tol=1e-6)
    problem = nlrom.AffineProblem(u * v * dx, step, parameters=[p])
    with pytest.warns(UserWarning, match="Interpolating L reached"):
        nlrom.project(problem, nlrom.pod_basis(problem, [0.3, 0.6]))


@pytest.mark.parametrize(
    ("coefficient", "exact"),
    [
        (lambda p, x: 1 + exp(p + 1000 - (x + 1001)), True),
        (lambda p, x: 1 + exp((p / 10 - x - 0.2) / 1e-3), False),
        (lambda p, x: (x + 5e5 - (p + 5e5)) ** 2, True),
        (lambda p, x: conditional(p > 1, x * ufl.sqrt(p - 1), x**2), True),
        (lambda p, x: 1 + conditional(p > 1, ufl.sin(x * ufl.sqrt(p - 1)), 0), False),
        (lambda p, x: 1 + conditional(x > p, ufl.sqrt(x - p) ** 9, 0), False),
        (lambda p, x: ufl.sqrt((p - 3) * (x - 2)), True),
    ],
)
def test_splitting_neither_overflows_nor_loses_a_guard(coefficient, exact):
    _, u, v, p, _, x, rest = scalar_problem()
    arguments = rest | dict(a=inner(grad(u), grad(v)) * dx, L=coefficient(p, x[0]) * v * dx)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), 1e-3, linear=True, samples=64)
    values = [[0.5, 1], [0.9, 1], [1.93, 2]]
    assert Reference(**arguments).check(model, values)[0].max() < 1e-3
    assert (model.solve(values).certified == exact).all()


def test_a_vanishing_integrand_is_recognised_without_writing_it_out():
    """Written out, the nested products would have 3^20 terms."""
    msh = mesh.create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    x = ufl.SpatialCoordinate(msh)
    i, j = ufl.indices(2)
    turn = ufl.as_matrix([[x[0], x[1], 0], [x[1], x[2], 0], [0, 0, 1]])
    in_plane = ufl.as_vector([x[0], 1, 0])
    for _ in range(20):
        in_plane = ufl.as_vector(turn[i, j] * in_plane[j], i)
    assert vanishes(in_plane[2] * x[0])
    assert not vanishes(in_plane[1] * x[0])
    assert vanishes(ufl.as_vector([1, -1])[i] * ufl.as_vector([2, 2])[i] * x[0])


@pytest.mark.parametrize(
    ("tuning", "is_exact"),
    [
        (SymbolicTuning(), True),
        (SymbolicTuning(max_products=7), False),
        (SymbolicTuning(max_expanded_power=2), False),
    ],
)
def test_the_tuning_limits_which_powers_are_multiplied_out(tuning, is_exact):
    """The cube of a sum of two has eight products, which make four terms."""
    _, _, v, p, q, x, _ = scalar_problem()
    translator = Translator([p, q], tuning=tuning)
    terms = split_form((p + x[0]) ** 3 * v * dx, translator, "L", lambda *_: None)
    has_no_field = [field is None for _, field in terms]
    assert has_no_field == ([True, True, True, True] if is_exact else [False])
