"""Transients against a time loop of DOLFINx's, on any number of ranks."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx

import dolfinx_nlrom as nlrom
import transients
from common import condition, everywhere, random_values
from problems import left
from time_loop import TimeLoop, unseen_signals

SCHEMES = "implicit_euler", "crank_nicolson"


def reduce_and_check(arguments, rtol=1e-4, count=2, **options):
    """Reduce, and hold the model against the time loop for signals that it has not seen."""
    problem, loop = nlrom.TransientProblem(**arguments), TimeLoop(**arguments)
    model = nlrom.reduce(problem, rtol, **options)
    shapes = list(unseen_signals(loop.times).values())
    for values in random_values(model, count) if model.parameters else [[]]:
        for k in range(len(shapes) if loop.inputs else 1):
            signals = {name: shapes[(k + j) % 3] for j, name in enumerate(loop.inputs)}
            assert loop.check(model, values, signals)[0] <= rtol
    return problem, model, loop


@pytest.fixture(scope="module", params=SCHEMES)
def rich(request):
    return reduce_and_check(transients.rich(scheme=request.param), 1e-3)


def test_the_full_trajectory_is_that_of_the_time_loop(rich):
    problem, model, loop = rich
    signals = dict(zip(model.inputs, np.random.default_rng(0).normal(size=(2, 20))))
    fields = loop.fields(problem.solve([0.3, 2], signals))
    np.testing.assert_allclose(fields, loop.trajectory([0.3, 2], signals), atol=1e-11)
    assert model.solve([0.3, 2], signals).certified and loop.check(model, [0.3, 2], signals)


def test_validate_measures_the_true_errors(rich):
    problem, model, loop = rich
    values, ramp = np.array([[0.3, 2], [1.5, 1]]), loop.times
    inputs = {"power": lambda t: t, "wall": [-ramp, ramp]}
    validation = nlrom.validate(problem, model, values, inputs)

    signals = {"power": ramp, "wall": ramp}  # Those of the second query.
    exact, solution = loop.trajectory(values[1], signals), model.solve(values[1], signals)
    error = loop.norm(exact - loop.fields(model.reconstruct(solution)))
    assert validation.error[1] == pytest.approx(error, rel=1e-6)
    assert validation.norm[1] == pytest.approx(loop.norm(exact), rel=1e-6)
    assert (validation.best_error <= validation.error).all()
    assert (validation.effectivity >= 1).all()
    misses = abs(solution.outputs["misfit"] - loop.output("misfit", values[1], exact))
    np.testing.assert_allclose(validation.output_errors["misfit"][1], misses, atol=1e-11)
    assert validation.output_errors["sensors"].shape == (2, len(ramp), 2)
    for name in solution.outputs:
        assert (validation.output_errors[name] <= validation.output_bounds[name]).all()


def test_a_saved_model_gives_the_same_fields_and_pictures(rich, folder):
    problem, model, loop = rich
    model.save(folder / "m.nlrom")
    loaded = nlrom.load(folder / "m.nlrom", problem.V)
    query = [1, 1], {"power": 1, "wall": np.sin}
    solution, of_loaded = model.solve(*query), loaded.solve(*query)
    assert repr(loaded) == repr(model)
    for name, column in solution.to_dict().items():
        np.testing.assert_array_equal(of_loaded.to_dict()[name], column)
    fields = loop.fields(model.reconstruct(solution))
    np.testing.assert_allclose(loop.fields(loaded.reconstruct(of_loaded)), fields, atol=1e-13)
    last_frame = nlrom.plot.grid(model, solution)[-1]
    np.testing.assert_allclose(np.sort(last_frame["u"]), np.sort(fields[-1]))
    path = nlrom.plot.series(model, solution, folder / "series" / "u.pvd", every=5)
    assert len(list(path.parent.iterdir())) == 5  # Steps 0, 5, 10, the last, and the index.


@pytest.mark.parametrize("least", [None, 0, 0.1], ids=["insulated", "nearly", "cooled"])
def test_a_body_without_dirichlet_data_and_its_shift_by_300(least):
    fields = []
    for offset in (0, 300):
        _, model, loop = reduce_and_check(transients.body(offset=offset, least=least), count=1)
        solution = model.solve(dict.fromkeys(model.parameters, 0.5), {"power": np.cos})
        fields.append(loop.fields(model.reconstruct(solution)) - offset)
    assert loop.norm(fields[1] - fields[0]) <= 2e-4 * loop.norm(fields[0])


def test_a_body_that_barely_cools_is_bounded_with_its_mass_and_long_runs_without():
    _, model, loop = reduce_and_check(transients.body(least=1e-9), count=1)
    assert "coercivity of a + 0.25 m" in repr(model)
    assert loop.check(model, [0.5, 1e-9], {"power": np.ones(21)})[1] < 100
    assert loop.check(model, [0.5, 1], {"power": np.ones(800)})[1] < 10


def test_outputs_at_the_start_allow_for_the_rounding_of_their_sums():
    arguments = transients.body(30)
    (v, u), V = arguments["m"].arguments(), arguments["initial"].function_space
    arguments |= dict(initial=transients.field(V, lambda x: 300))
    arguments["outputs"]["square"] = u * v * dx
    solution = nlrom.reduce(nlrom.TransientProblem(**arguments), 0.1).solve(0.5, {"power": 1})
    for name, exact in (("mean", 300), ("square", 9e4)):
        assert abs(solution.outputs[name][0] - exact) <= solution.output_bounds[name][0] < 1e-6


def test_a_wall_that_nearly_cancels_the_initial_state():
    """Each channel alone meets the tolerance long before their sum does."""
    arguments = transients.thermal_block(7, 20)
    V, (wall,) = arguments["m"].arguments()[0].ufl_function_space(), arguments["inputs"]
    initial = transients.field(V, lambda x: 1 + 0.02 * np.sin(5 * x[0] * x[1]))
    arguments |= dict(L=[], bcs=[(wall, condition(V, 1, left))], initial=initial)
    model = nlrom.reduce(nlrom.TransientProblem(**arguments))
    values = [0.1, 1, 0.5, 1]
    assert TimeLoop(**arguments).check(model, values, {"power": np.ones(21)})[0] <= 1e-4


def with_walls(offset):
    """The thermal block, with ``offset`` on its walls and added to its initial state."""
    arguments = transients.thermal_block(8, 20)
    V = arguments["m"].arguments()[0].ufl_function_space()
    initial = transients.field(V, lambda x: offset + x[0] * x[1])
    return arguments | dict(bcs=[condition(V, offset, everywhere)], initial=initial)


def test_dirichlet_and_initial_data_shifted_by_300():
    fields = []
    for offset in (0, 300):
        _, model, loop = reduce_and_check(with_walls(offset), count=1)
        solution = model.solve([0.1, 1, 0.4, 0.7], {"power": np.cos})
        fields.append(loop.fields(model.reconstruct(solution)))
    np.testing.assert_allclose(fields[1] - fields[0], 300, rtol=0, atol=1e-5)


def test_a_constant_input_tends_to_the_stationary_model():
    arguments, values = with_walls(300), [0.1, 1, 0.4, 0.7]
    model, loop = nlrom.reduce(nlrom.TransientProblem(**arguments)), TimeLoop(**arguments)
    L = 2 * arguments["m"].arguments()[0] * dx
    stationary = nlrom.AffineProblem(
        arguments["a"], L, arguments["bcs"], parameters=loop.parameters[:4]
    )
    stationary_model = nlrom.reduce(stationary, 1e-6)
    last = model.reconstruct(model.solve(values, {"power": 2}, steps=2000))[-1]
    steady = stationary_model.reconstruct(stationary_model.solve(values))
    last_rise, steady_rise = loop.fields([last, steady]) - 300
    assert abs(last_rise - steady_rise).max() <= 1e-4 * abs(steady_rise).max()


def variant(name):
    """The arguments of the thermal block, with the change that is called ``name``."""
    arguments = transients.thermal_block(8, 10)
    (v, u), k = arguments["m"].arguments(), arguments["parameters"]
    V, (power,) = u.ufl_function_space(), arguments["inputs"]
    x, laplace = ufl.SpatialCoordinate(V.mesh), sum(form for _, form in arguments["a"])
    bump = transients.field(V, lambda x: x[0] * x[1])
    return (
        arguments
        | {
            "no parameters": lambda: dict(a=laplace, parameters=[]),
            "no inputs": lambda: dict(L=[], inputs=[], initial=(k[0], bump)),
            "one step": lambda: dict(times=np.array([0, 1e-3])),
            "constraint": lambda: dict(constraint=k[0] < k[1] + 0.1),
            "reference": lambda: dict(bcs=[condition(V, 0, left)], reference=bump),
            "stated": lambda: dict(coercivity=0.1 / 0.55),
            "iterative": lambda: dict(petsc_options={"ksp_type": "cg", "pc_type": "gamg"}),
            "driven wall": lambda: dict(L=[], bcs=[(power, condition(V, 1, left))]),
            "interpolated": lambda: dict(
                m=ufl.exp(k[0] * x[0]) * u * v * dx, L=power * ufl.sin(k[1] * x[1] + 1) * v * dx
            ),
        }[name]()
    )


@pytest.mark.parametrize(
    "name",
    [
        "no parameters",
        "no inputs",
        "one step",
        "constraint",
        "reference",
        "stated",
        "iterative",
        "driven wall",
        "interpolated",
    ],
)
def test_other_arguments(name, folder):
    problem, model, _ = reduce_and_check(variant(name), 1e-3, 1)
    query = dict.fromkeys(model.parameters, 0.5), dict.fromkeys(model.inputs, 1)
    model.save(folder / "m.nlrom", basis=False)
    solution = nlrom.load(folder / "m.nlrom").solve(*query)
    assert solution.certified == (name != "interpolated")
    assert solution.error_bound == nlrom.validate(problem, model, *query).error_bound[0]


def test_a_basis_of_your_own_and_a_tolerance_out_of_reach():
    arguments = transients.thermal_block(8, 10)
    problem, loop = nlrom.TransientProblem(**arguments), TimeLoop(**arguments)
    snapshots = problem.solve([0.5] * 4, {"power": 1})[1:4]
    for options, cure in (({"basis": snapshots}, "larger one"), ({"max_size": 5}, "max_size")):
        with pytest.warns(UserWarning, match=f"not rtol.*{cure}"):
            model = nlrom.reduce(problem, samples=[[0.2] * 4, [0.9] * 4], **options)
        assert loop.check(model, [0.2, 1, 0.3, 0.5], {"power": np.ones(11)})[0] > 1e-3


def test_refusals():
    arguments = transients.thermal_block(8, 10)
    (v, u), k, (power,) = arguments["m"].arguments(), arguments["parameters"], arguments["inputs"]
    V, a = u.ufl_function_space(), arguments["a"]
    for changes, words in [
        (dict(L=power**2 * v * dx), "power.*linear"),
        (dict(L=ufl.sin(power) * v * dx), "power.*linear"),
        (dict(bcs=[(abs(power), condition(V, 1, left))]), "power.*linear"),
        (dict(a=[*a, (power, u * v * dx)]), "power"),
        (dict(m=power * u * v * dx), "power"),
        (dict(outputs={"s": power * v * dx}), "power"),
        (dict(initial=(power, fem.Function(V))), "power"),
        (dict(inputs=[]), "power.*inputs"),
        (dict(inputs=[power, k[0]]), r"inputs\[1\]"),
        (dict(m=(k[0] - 0.2, u * v * dx)), "m cannot be proved definite"),
        (dict(m=[u * v * dx, u.dx(0) * v * dx]), "m is not symmetric"),
        (dict(a=[*a, (-100, u * v * dx)]), "coercive or semidefinite"),
        (dict(times=[0, 1, 3]), "times.*equal steps"),
        (dict(scheme="rk4"), "scheme.*crank_nicolson"),
        (dict(initial=np.zeros(3)), "initial"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            nlrom.TransientProblem(**arguments | changes)
    with pytest.raises(ValueError, match="power.*TransientProblem"):
        nlrom.AffineProblem(a, arguments["L"], arguments["bcs"], parameters=k)
    problem = nlrom.TransientProblem(**arguments)
    with pytest.raises(ValueError, match="latent_dim"):
        nlrom.reduce(problem, latent_dim=3)
    with pytest.raises(TypeError, match="AffineProblem.*use reduce"):
        nlrom.eigenbasis(problem, 3)
    with pytest.warns(UserWarning, match="'power' has no effect"):
        nlrom.TransientProblem(**arguments | dict(L=v * dx, bcs=[(power, condition(V, 0, left))]))


def test_a_signal_at_an_inflow_needs_no_inner_product_of_the_user_s():
    arguments = transients.channel()
    v, u = arguments["m"].arguments()
    seminorm = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    with_seminorm = nlrom.TransientProblem(**arguments, inner_product=seminorm)
    assert (
        reduce_and_check(arguments)[1].latent_dim <= 1.15 * nlrom.reduce(with_seminorm).latent_dim
    )
