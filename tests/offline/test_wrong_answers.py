"""Inputs on which a reduced model can easily be wrong and certified, or hang or crash.

Most tests change one thing in a `Square`, which they call ``s``, and hand it to `assert_right`.
"""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from ufl import avg, conditional, dot, dS, dx, exp, grad, inner, jump

import dolfinx_nlrom as nlrom
import problems
import tuned
from common import condition, everywhere, random_values
from dolfinx_nlrom.offline.solvers.tuning import SolverTuning
from reference import Reference


class Square:
    """The Poisson problem on the unit square with u = 0 at x = 0, a unit load, and two parameters.

    Args:
        cells: The cells along each side.
        element: The element of the space ``V``, which has the trial and test functions u and v.
        p: The range of the parameter ``p``.
        q: The range of the parameter ``q``.

    Attributes:
        x: The spatial coordinate.
        K: The integrand grad(u) . grad(v).
    """

    def __init__(self, cells=10, element=("Lagrange", 1), p=(1, 2), q=(1, 2)):
        self.msh, self.V, self.u, self.v = problems.square(cells, element)
        self.p = nlrom.Parameter(self.msh, "p", *p)
        self.q = nlrom.Parameter(self.msh, "q", *q)
        self.x = ufl.SpatialCoordinate(self.msh)
        self.K = inner(grad(self.u), grad(self.v))

    def arguments(self, **changes):
        """Return the arguments of AffineProblem, with these ``changes``."""
        arguments = dict(a=self.K * dx, parameters=[self.p, self.q]) | changes
        # These two defaults exist on a scalar space only, so they are made only when needed.
        if "bcs" not in changes:
            arguments["bcs"] = [condition(self.V, 0, problems.left)]
        if "L" not in changes:
            arguments["L"] = self.v * dx
        return arguments

    def function(self, element, formula):
        """Return a Function of this ``element`` that interpolates a NumPy ``formula`` of x."""
        function = fem.Function(fem.functionspace(self.msh, element))
        function.interpolate(formula)
        return function


def assert_right(arguments, rtol=1e-6, certified=True, reference_arguments=None, **tuning):
    """Assert that a linear model meets ``rtol``, and that no bound is below its error.

    The errors are those against DOLFINx's LinearProblem, at three random points and at the lowest
    and the highest corner of the box.

    Args:
        arguments: The arguments of the problem.
        rtol: The tolerance of the model.
        certified: Whether its answers must be certified, or must not.
        reference_arguments: The arguments for DOLFINx, if they are others.
        **tuning: The problem's tuning constants.

    Returns:
        The model.
    """
    model = nlrom.reduce(tuned.problem(arguments, **tuning), rtol, linear=True, samples=256)
    corners = np.transpose(list(model.parameters.values()))
    values = np.vstack([random_values(model, 3), corners])
    assert (model.solve(values).certified == certified).all()
    errors, _ = Reference(**(reference_arguments or arguments)).check(model, values)
    assert errors.max() <= rtol
    return model


@pytest.mark.parametrize("kind", ["quotient", "square", "root", "product", "tensor"])
def test_whole_numbers_beside_a_parameter_are_real(kind):
    """The C code of a conditional of whole numbers has integers, which truncate and overflow."""
    s = Square()
    step = conditional(s.x[0] < 0.5, 1, 10)
    large = conditional(s.x[1] < 0.5, 100000, 1)
    changes = {
        "quotient": dict(a=(s.p * s.K / step + s.u * s.v) * dx),
        "square": dict(L=(s.p * large) ** 2 * s.v * dx),
        "root": dict(a=ufl.sqrt(s.p * step) * s.K * dx, L=(s.q * step) ** -2 * s.v * dx),
        "product": dict(L=(s.p + large) * (s.q + 2 * large) * s.v * dx),
        "tensor": dict(a=s.K / dot(ufl.as_vector([step, 2]), ufl.as_vector([s.p, s.p])) * dx),
    }[kind]
    assert_right(s.arguments(**changes))


def test_whole_numbers_that_dolfinx_cuts_are_followed_with_a_warning():
    s = Square()
    half = conditional(s.x[0] < 0.5, 3, 7) / 2
    with pytest.warns(UserWarning, match="DOLFINx cuts .* in a to a whole number"):
        assert_right(s.arguments(a=(s.p + half) * s.K * dx))


@pytest.mark.parametrize("as_theta", [False, True])
@pytest.mark.parametrize("kind", ["tr", "det", "index", "diff"])
def test_variables(kind, as_theta):
    """A ``ufl.variable`` of parameters may be inside a form, or be part of its theta."""
    s = Square()
    F = ufl.variable(ufl.as_matrix([[s.p, 0], [0, s.q]]))
    factor = {
        "tr": ufl.tr(F),
        "det": ufl.det(F),
        "index": F[0, 0] + 3 * F[1, 1],
        "diff": ufl.diff(ufl.det(F) ** 2, F)[0, 0],
    }[kind]
    assert_right(s.arguments(L=[(factor, s.v * dx)] if as_theta else factor * s.v * dx))


@pytest.mark.parametrize("degree", [1, 3])
def test_a_quadrature_element_sets_the_rule_of_its_whole_integral(degree):
    s = Square()
    g = s.function(basix.ufl.quadrature_element("triangle", degree=degree), lambda x: x[0] + x[1])
    assert_right(s.arguments(L=(s.p * g + 4 * ufl.sin(9 * s.x[0])) * s.v * dx))
    assert_right(s.arguments(a=exp(s.p * g) * s.K * dx), 1e-3, certified=False)


@pytest.mark.parametrize("parametric", [True, False])
def test_several_rules_in_one_form_give_the_sum_of_the_integrals(parametric):
    """There is a warning exactly if DOLFINx assembles the user's forms to something else."""
    s = Square(p=(0.1, 10))
    stiffness = s.p * s.K * dx
    mass = s.u * s.v
    integrals = [(1 + s.x[0]) * mass * dx(degree=1), exp(-s.x[0]) * mass * dx]
    forms = [sum(integrals) + stiffness] if parametric else [stiffness, sum(integrals)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = nlrom.AffineProblem(**s.arguments(a=forms))
    model = nlrom.reduce(problem, 1e-8)

    reference = Reference(**s.arguments())
    with reference.at([0.1, 1]):
        by_integral = sum(map(reference.on_free, [stiffness, *integrals]))
        by_form = sum(map(reference.on_free, forms))
    dolfinx_differs = not np.allclose(by_form, by_integral, rtol=0, atol=1e-12)
    assert any("sum of its integrals" in str(w.message) for w in caught) == dolfinx_differs

    exact = np.linalg.solve(by_integral, reference.on_free(s.v * dx))
    reduced = reference.gather(model.reconstruct(model.solve([0.1, 1])).x.array)
    np.testing.assert_allclose(reduced[reference.gather(reference.free)], exact, 1e-7)


def test_dolfinx_s_mixing_of_rules_is_reported():
    s = Square()
    f = s.function(("Lagrange", 1), lambda x: 1 + x[0])
    integrals = [f * s.v * dx(degree=1), f * s.v * dx(degree=4)]
    with pytest.warns(UserWarning, match="assembles L to something other than the sum"):
        problem = nlrom.AffineProblem(**s.arguments(L=sum(integrals)))
    parts = [Reference(**s.arguments(L=L)).solve([1, 1]) for L in integrals]
    np.testing.assert_allclose(problem.solve([1, 1]).x.array, sum(parts), 1e-11)


def stiff_strip(highest):
    """Return a problem with a contrast of 1e8, whose reaction is negative down to -``highest``."""
    s = Square(24, p=(0, highest))
    return s.arguments(a=(conditional(s.x[0] < 0.25, 1e8, 1.0) * s.K - s.p * s.u * s.v) * dx)


def test_a_stiff_region_does_not_raise_the_coercivity_bound():
    arguments = stiff_strip(4.35)
    assert_right(arguments, 1e-4)
    reference = Reference(**arguments)
    with reference.at(reference.centre):
        M = reference.on_free(reference.a)
    with reference.at([4.35, 1]):
        coercivity = scipy.linalg.eigvalsh(reference.on_free(reference.a), M)[0]
    bound = nlrom.AffineProblem(**arguments)._discrete.stability.bound(np.array([[4.35, 1]]))
    assert coercivity / 3 < bound <= coercivity
    with pytest.raises(ValueError, match="not coercive at p = [56]"):
        nlrom.reduce(nlrom.AffineProblem(**stiff_strip(6)))


@pytest.mark.parametrize("proof", ["dominance", "inertia", "chance"])
@pytest.mark.parametrize("stiff", [(0, 0.25), (0.5, 0.75), (2, 3)])
def test_the_minorant_is_below_the_inner_product(proof, stiff):
    """The ``stiff`` strip is at the Dirichlet boundary, floats inside, or is outside the square."""
    s = Square(12, ("Lagrange", 1 if proof == "dominance" else 2))
    solvers = tuned.NO_FACTOR if proof == "chance" else SolverTuning()
    k = conditional(ufl.And(s.x[0] > stiff[0], s.x[0] < stiff[1]), 1e5, 1.0)
    arguments = s.arguments(a=s.p * k * s.K * dx)
    problem = tuned.problem(arguments, solvers=solvers)
    M = Reference(**arguments).on_free(k * s.K * dx)
    minorant = np.concatenate(MPI.COMM_WORLD.allgather(problem._discrete.product.minorant))
    least = scipy.linalg.eigvalsh(1.5 * M, np.diag(minorant))[0]
    assert 1 <= least < (300 if proof == "chance" else 10)
    assert ("but for a chance of 1e-12" in str(nlrom.reduce(problem, 0.1))) == (proof == "chance")


def right(x):
    return np.isclose(x[0], 1)


@pytest.mark.parametrize("case", ["tiny load", "loose solver", "two thetas", "reference"])
def test_an_offset_in_the_dirichlet_data_does_not_count_towards_the_norm(case):
    s = Square()
    k = conditional(s.x[0] < 0.5, s.p, 1.0)
    hot = condition(s.V, 300, problems.left)
    tiny = 1e-6 * s.v * dx
    loose = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": 1e-5}
    changes = {
        "tiny load": dict(bcs=[hot], L=tiny),
        "loose solver": dict(bcs=[hot, condition(s.V, 301, right)], petsc_options=loose),
        "two thetas": dict(bcs=[(s.p, hot), (s.q, condition(s.V, 300, right))], L=tiny),
        "reference": dict(
            bcs=[hot], L=tiny, reference=s.function(("Lagrange", 1), lambda x: 300 + x[0] * x[1])
        ),
    }[case]
    arguments = s.arguments(a=k * s.K * dx, outputs={"slope": s.v.dx(0) * dx}, **changes)
    problem = nlrom.AffineProblem(**arguments)
    reference = Reference(**arguments)
    model = nlrom.train(nlrom.project(problem, nlrom.eigenbasis(problem, 12)), 12)
    for row in ([1.0, 1.0], [1.9, 1.9]):
        solution = model.solve(row)
        exact = reference.solve(row)
        error = reference.norm(exact - model.reconstruct(solution).x.array)
        offset = 300 * row[0] if case == "two thetas" else 300
        norm = reference.norm(exact - offset)
        assert error / norm <= solution.relative_error_bound
        if case in ("tiny load", "loose solver"):
            assert solution.relative_error_bound < 0.2
        miss = solution.outputs["slope"] - reference.output("slope", row, exact)
        assert abs(miss) <= solution.output_bounds["slope"]
    if case == "tiny load":
        assert nlrom.validate(problem, model, row).norm[0] == pytest.approx(norm, 1e-4)


@pytest.mark.parametrize("corner", [(1, 1), (0, 1), (1, 0), (0, 0)])
def test_a_stated_coercivity_is_proved_at_every_corner(corner):
    s = Square(p=(0, 1), q=(0, 1))
    # These are one at the corner, where the statement is wrong.
    p = s.p if corner[0] == 1 else 1 - s.p
    q = s.q if corner[1] == 1 else 1 - s.q
    a = (s.K + 20 * p * q * (s.x[1] - 0.5) * s.u * s.v) * dx
    arguments = s.arguments(a=a, inner_product=s.K * dx)
    with pytest.raises(ValueError, match=f"coercivity is 0.4 at p = {corner[0]}, q = {corner[1]}"):
        nlrom.AffineProblem(**arguments, coercivity=1 - 0.6 * p)


def test_a_model_says_that_it_rests_on_a_stated_coercivity(folder):
    s = Square()
    arguments = s.arguments(a=s.p * s.K * dx, inner_product=s.K * dx)
    assert "stated" not in str(assert_right(arguments))
    assert_right(arguments | dict(coercivity=s.p)).save(folder / "model.nlrom")
    assert "if the stated coercivity is right" in str(nlrom.load(folder / "model.nlrom"))


@pytest.mark.parametrize("kind", ["root", "abs"])
def test_a_gradient_at_the_end_of_a_range_comes_from_inside(kind):
    s = Square(p=(0, 1))
    extra = {
        "root": inner(ufl.sqrt(s.p) * grad(s.u), ufl.sqrt(s.p) * grad(s.v)),
        "abs": abs(s.p * (s.x[0] - 2) / (2 - s.x[0])) * s.K,
    }[kind]
    model = assert_right(s.arguments(a=(s.K + extra) * dx, outputs={"mean": s.v * dx}))
    solution = model.solve([0, 1])
    # The solution is that at p = 0 over 1 + p.
    np.testing.assert_allclose(solution.output_gradients["mean"], [-solution.outputs["mean"], 0])
    assert solution.outputs["mean"] == pytest.approx(0.3325, 1e-3)


def test_an_infinite_gradient_is_an_error():
    s = Square(p=(0, 1))
    arguments = s.arguments(a=(1 + ufl.sqrt(s.p)) * s.K * dx, outputs={"mean": s.v * dx})
    with pytest.raises(ValueError, match="no finite gradient at p = 0"):
        _ = assert_right(arguments).solve([0, 1]).output_gradients


def test_dirichlet_dofs_in_any_order():
    """DOLFINx's count of the owned dofs of a condition holds only if they are sorted."""
    s = Square(16)
    sides = [fem.locate_dofs_geometrical(s.V, lambda x, i=i: np.isclose(x[i], 0)) for i in (1, 0)]
    dofs = np.concatenate(sides)
    unsorted = fem.dirichletbc(2.0, dofs, s.V)
    ordered = fem.dirichletbc(2.0, np.unique(dofs), s.V)
    arguments = s.arguments(a=(s.p * s.K + s.u * s.v) * dx, bcs=[unsorted])
    assert_right(arguments, reference_arguments=arguments | dict(bcs=[ordered]))


def test_a_high_contrast_is_not_taken_for_a_lack_of_coercivity():
    s = Square(40, p=(1, 1e6))
    assert_right(s.arguments(a=conditional(s.x[0] < 0.5, 1.0, s.p) * s.K * dx), 1e-4)


def test_what_rounding_hides_is_not_called_not_coercive():
    s = Square(20, p=(1, 1e15))
    a = conditional(s.x[0] < 0.5, 1.0, s.p) * s.K * dx
    with pytest.raises(ValueError, match="too ill-conditioned") as caught:
        nlrom.reduce(nlrom.AffineProblem(**s.arguments(a=a)))
    assert "not coercive" not in str(caught.value)


def interior_penalty(s, k, facet_k):
    """Return the symmetric interior penalty form, with the coefficient on cells and on facets."""
    u, v = s.u, s.v
    n = ufl.FacetNormal(s.msh)
    h = ufl.CellDiameter(s.msh)
    consistency = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
    penalty = 20 / avg(h) * jump(u) * jump(v)
    return (k * s.K + u * v) * dx + facet_k * (penalty - consistency) * dS


def test_each_side_of_a_facet_has_its_own_branch():
    s = Square(6, ("DG", 1))
    marker = s.function(("DG", 0), lambda x: np.where(x[0] + x[1] / 2 > 0.6, 1.0, 0.0))
    k = conditional(marker > 0.5, s.p, 1.0)
    a = interior_penalty(s, k, 2 * k("+") * k("-") / (k("+") + k("-")))
    assert_right(s.arguments(a=a, L=s.x[1] * s.v * dx, bcs=[]))


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}])
def test_a_factor_that_needs_much_pivoting(options):
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 80, 80, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p = nlrom.Parameter(msh, "p", 1, 2)
    a = (1e-7 * inner(grad(u), grad(v)) + p * (u.dx(0) + u.dx(1) / 2) * v) * dx
    arguments = dict(a=a, L=v * dx, bcs=[condition(V, 0, everywhere)], parameters=[p])
    computed = nlrom.AffineProblem(**arguments, petsc_options=options).solve(1.5).x.array
    reference = Reference(**arguments, mumps={"mat_mumps_icntl_14": 2000})
    exact = reference.solve(1.5)
    assert reference.norm(computed - exact) < 1e-8 * reference.norm(exact)


@pytest.mark.serial
def test_an_upwind_flux_with_a_turning_wind():
    s = Square(10, ("DG", 1), p=(0.1, 1.2))
    u, v = s.u, s.v
    n = ufl.FacetNormal(s.msh)
    b = ufl.as_vector([ufl.cos(s.p), ufl.sin(s.p)])
    a = (dot(b, grad(u)) + u) * v * dx + (abs(dot(b, n)) - dot(b, n)) / 2 * u * v * ufl.ds
    a += (abs(dot(b, n("+"))) / 2 * jump(v) - dot(b, n("+")) * avg(v)) * jump(u) * dS
    assert_right(s.arguments(a=a, bcs=[]), 1e-3)


def test_a_block_size_of_ten():
    """DOLFINx's own matrix takes blocks up to nine, so this one is assembled by PETSc."""
    s = Square(4, ("Lagrange", 1, (10,)))
    coupling = sum(
        s.u[i].dx(0) * s.v[i + 1].dx(0) + s.u[i + 1].dx(0) * s.v[i].dx(0) for i in range(9)
    )
    a = (s.p * (s.K + coupling / 3) + s.q * inner(s.u, s.v)) * dx
    arguments = s.arguments(a=a, L=s.v[3] * dx, bcs=[condition(s.V, np.arange(10), problems.left)])
    assert_right(arguments)
    assert_right(arguments, 1e-4, solvers=tuned.NO_FACTOR)


@pytest.mark.parametrize("inlet", [1, 300, 1e6])
def test_an_offset_at_an_inflow(inlet):
    s = Square(8, p=(0, 1), q=(1, 5))
    a = ((1 + s.p * s.x[1]) * s.K + s.q * s.u.dx(0) * s.v) * dx
    assert_right(s.arguments(a=a, bcs=[condition(s.V, inlet, problems.left)]), 1e-3)


def test_a_theta_that_dolfinx_cuts_is_refused():
    s = Square()
    L = conditional(abs(s.q - 1.1) < 0.01, 3, 4) / 2 * s.v * dx
    with pytest.raises(ValueError, match="DOLFINx cuts .* in L"):
        nlrom.AffineProblem(**s.arguments(L=L))


@pytest.mark.parametrize("kind", ["at an end", "everywhere", "pressure", "coordinates"])
def test_a_load_that_cancels_is_no_fault(kind):
    """The self-check must not take the rounding of terms that cancel for a wrong split."""
    s = Square(p=(0, 1))
    x, y = s.x
    pressure = s.function(("Lagrange", 1), lambda x: 101325 + x[0])
    source = {
        "at an end": ufl.det(ufl.as_matrix([[1 + s.p * x, 0], [0, 1]])) - 1,
        "everywhere": ufl.div(s.q * grad(exp(3.3 * x) * ufl.sin(3.3 * y))),
        "pressure": s.q * pressure - s.q * 101325,
        "coordinates": (s.p + (x + 5e6)) - 5e6,
    }[kind]
    load = source * s.v * dx
    arguments = s.arguments(L=[load, s.v * dx], outputs={"same": load})
    with warnings.catch_warnings(action="ignore"):  # An output of pure rounding meets no rtol.
        assert_right(arguments)
