"""`reduce` meets a tolerance that can be met, and otherwise names only what it has measured."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
import shapes
import tuned
from common import block_measure, condition, random_values
from dolfinx_nlrom.offline.spaces.tuning import (
    BasisTuning,
    DipTuning,
    KrylovDepthTuning,
    TransientTuning,
)
from problems import left, square
from reference import Reference
from time_loop import TimeLoop, unseen_signals

pytestmark = [pytest.mark.filterwarnings("error:reduce reached"), pytest.mark.slow]
DEFAULT_TUNING = BasisTuning()


def heated_wall(cells, steps, kind="signal"):
    """The 2 x 2 thermal block by Crank-Nicolson. Its left wall follows a "signal" or "jumps" to
    one, or the other walls have a "flux"."""
    msh, V, u, v = square(cells)
    ks, blocks = [nlrom.Parameter(msh, f"k{i}", 0.1, 2) for i in range(4)], block_measure(msh, 2)
    signal = nlrom.Input(msh, "signal")
    wall = condition(V, 0 if kind == "flux" else 1, left)
    return dict(
        m=u * v * dx,
        a=[(k, inner(grad(u), grad(v)) * blocks(i)) for i, k in enumerate(ks)],
        L=signal * v * ds if kind == "flux" else [],
        bcs=[(signal, wall) if kind == "signal" else wall],
        parameters=ks,
        inputs=[] if kind == "jumps" else [signal],
        times=np.linspace(0, 1, steps + 1),
        scheme="crank_nicolson",
    )


def heated_cube():
    """A steel cube of 0.1 m at 300 K with a lighter half, whose wall follows a signal."""
    msh = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.full(3, 0.1)], [8, 6, 6])
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
    k, c = nlrom.Parameter(msh, "k", 5, 200), nlrom.Parameter(msh, "c", 1e6, 4e6)
    signal, room, is_upper = nlrom.Input(msh, "signal"), fem.Function(V), x[2] > 0.05
    room.x.array[:] = 300
    return dict(
        m=ufl.conditional(is_upper, c, 3.6e6) * u * v * dx,
        a=ufl.conditional(is_upper, k, 50.0) * inner(grad(u), grad(v)) * dx,
        L=[],
        bcs=[(300 + signal, condition(V, 1, left))],
        parameters=[k, c],
        inputs=[signal],
        times=np.linspace(0, 600, 61),
        initial=room,
        scheme="crank_nicolson",
    )


def assert_meets(arguments, rtol, tuning=DEFAULT_TUNING):
    """At corners and inside, for a jump at the start and for signals that it has not seen."""
    model = tuned.reduce(nlrom.TransientProblem(**arguments), rtol, tuning)
    loop = TimeLoop(**arguments)
    lower, upper = np.transpose(list(model.parameters.values()))
    corner = np.where(np.arange(len(lower)) == 1, lower, upper)
    for row in [corner, lower, *random_values(model, 1)]:
        for signal in [np.ones(len(loop.times)), *unseen_signals(loop.times).values()]:
            assert loop.check(model, row, dict.fromkeys(loop.inputs, signal))[0] <= rtol
    return model


def test_crank_nicolson_with_a_dirichlet_signal_keeps_its_krylov_subspace():
    model = assert_meets(heated_wall(24, 40), 1e-3)
    assert model.latent_dim < 240 and model._surrogate.rational_krylov


@pytest.mark.parametrize(
    ("define", "rtol"),
    [
        (lambda: heated_wall(12, 10), 1e-4),
        (lambda: heated_wall(16, 200), 1e-2),
        (lambda: heated_wall(16, 40), 0.3),
        (lambda: heated_wall(16, 40, "jumps"), 1e-3),
        (lambda: heated_wall(16, 40, "flux"), 1e-3),
        (heated_cube, 1e-3),
    ],
)
def test_crank_nicolson_meets_the_tolerance(define, rtol):
    assert_meets(define(), rtol)


@pytest.mark.serial
def test_a_krylov_subspace_that_spoils_the_bound_is_left_out():
    too_shallow = BasisTuning(krylov_depth=KrylovDepthTuning(share=1e4))
    model = assert_meets(heated_wall(8, 10) | dict(scheme="implicit_euler"), 1e-3, too_shallow)
    assert model.latent_dim > 32 and model._surrogate.rational_krylov is None


def test_a_space_that_relaxes_its_fast_frequencies_still_meets_the_tolerance(caplog):
    arguments = heated_wall(8, 120, "flux") | dict(scheme="implicit_euler")
    with caplog.at_level("INFO", logger="dolfinx_nlrom"):
        assert_meets(arguments, 1e-3, BasisTuning(transient=TransientTuning(max_strict_size=25)))
    # The size falls in the log, where the first space was abandoned and the second began.
    sizes = [int(size) for size in re.findall(r"space: (\d+) vectors, bound", caplog.text)]
    assert (np.diff(sizes) < 0).sum() == 1


@pytest.mark.parametrize("rtol", [0.1, 0.3])
def test_mapped_elasticity_meets_a_loose_tolerance(rtol):
    arguments = shapes.elastic_tee(2)
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), rtol)
    values = random_values(model, 2000)
    assert model.solve(values).relative_error_bound.max() <= rtol
    Reference(**arguments).check(model, values[:3])


def missed(problem, rtol, tuning=DEFAULT_TUNING, **options):
    """The warning of `reduce`."""
    with pytest.warns(UserWarning, match="reduce reached") as caught:
        tuned.reduce(problem, rtol, tuning, **options)
    return str(caught[-1].message)


def sheared_beam():
    """A cantilever that is stretched and sheared. Its coercivity bound has narrow dips."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [4, 1]], [32, 8])
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ranges = dict(length=(0.5, 2), height=(0.5, 2), shear=(-0.5, 0.5))
    length, height, shear = parameters = [nlrom.Parameter(msh, n, *r) for n, r in ranges.items()]
    F = ufl.as_matrix([[length, shear], [0, height]])
    e_u, e_v = (ufl.sym(grad(w) * ufl.inv(F)) for w in (u, v))
    return dict(
        a=(inner(e_u, e_v) + 0.75 * ufl.tr(e_u) * ufl.tr(e_v)) * ufl.det(F) * dx,
        L=-v[1] * ufl.det(F) * dx,
        bcs=[condition(V, [0, 0], left)],
        parameters=parameters,
    )


def test_the_dips_of_a_coercivity_bound_are_served_or_named():
    arguments = sheared_beam()
    problem = nlrom.AffineProblem(**arguments)
    for seed in range(6):
        model = nlrom.reduce(problem, 0.1, seed=seed)
        values = random_values(model, 10_000)
        solution = model.solve(values)
        assert solution.relative_error_bound[solution.certified].max() <= 0.1
    Reference(**arguments).check(model, values[:3])
    message = missed(problem, 0.1, BasisTuning(dips=DipTuning(max_kept=0)), seed=0)
    assert re.search("coercivity bound dips.*State `coercivity`", message)


def test_a_coercivity_bound_that_is_weak_everywhere_meets_a_loose_tolerance():
    """This also follows the cure for a bound that dips."""
    assert_cured(sheared_beam() | dict(coercivity=1e-3), 0.1, seed=1)


def assert_cured(arguments, rtol, **options):
    model = nlrom.reduce(nlrom.AffineProblem(**arguments), rtol, **options)
    assert Reference(**arguments).check(model, random_values(model, 2))[0].max() <= rtol


@pytest.mark.serial
def test_rounding_is_named_whatever_else_is_short():
    arguments = problems.vortices(6)
    problem = nlrom.AffineProblem(**arguments)
    whole = nlrom.eigenbasis(problem, 42)
    assert "Rounding accounts for" in missed(problem, 1e-17, basis=whole)
    assert "Rounding accounts for" in missed(problem, 1e-17, latent_dim=42, linear=True)
    assert "give a larger one" in missed(problem, 1e-6, basis=whole[:5])
    assert_cured(arguments, 1e-6, basis=nlrom.eigenbasis(nlrom.AffineProblem(**arguments), 42))


@pytest.mark.serial
def test_a_loose_solver_is_named_and_a_factor_is_not():
    arguments = problems.vortices(8)
    loose = dict(petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-3})
    assert "lower ksp_rtol" in missed(nlrom.AffineProblem(**arguments | loose), 1e-6)
    assert_cured(arguments | dict(petsc_options={"pc_type": "jacobi", "ksp_rtol": 1e-11}), 1e-6)
    factored = nlrom.AffineProblem(**arguments | dict(petsc_options={"pc_type": "lu"}))
    assert "ksp_rtol" not in missed(factored, 1e-17)


@pytest.mark.serial
def test_interpolation_is_named_only_where_it_counts():
    msh, V, u, v = square(8)
    k, x = nlrom.Parameter(msh, "k", 0.1, 3), ufl.SpatialCoordinate(msh)
    a = ufl.exp(k * x[0]) * inner(grad(u), grad(v)) * dx
    arguments = dict(a=a, L=x[1] * v * dx, bcs=[condition(V, 0, left)], parameters=[k])
    coarse = nlrom.AffineProblem(**arguments, interpolation_tol=1e-2)
    assert "give a lower interpolation_tol" in missed(coarse, 1e-5)
    assert_cured(arguments | dict(interpolation_tol=1e-9), 1e-5)
    message = missed(nlrom.AffineProblem(**arguments), 1e-5, max_size=2)
    assert "max_size = 2" in message and "nterpolati" not in message


@pytest.mark.serial
def test_a_transient_names_its_size_and_its_basis():
    problem = nlrom.TransientProblem(**heated_wall(6, 5))
    assert "max_size = 4" in missed(problem, 1e-3, max_size=4)
    basis = problem.solve([1, 1, 1, 1], {"signal": 1})[1:3]
    assert "give a larger one" in missed(problem, 1e-3, basis=basis)
    assert "Rounding accounts for" in missed(problem, 1e-17)
