"""Asking a model: the forms of parameter values, bad ones, and other processes."""

import collections
import dataclasses
import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas
import pytest

import dolfinx_nlrom as nlrom
import problems
from common import random_values
from reference import Reference


def test_every_way_to_write_a_query_agrees(rich):
    arguments, _, model = rich
    expected = model.solve(np.array([1.0, -1.0]))
    assert expected.latent.shape == (6,) and expected.coefficients.shape == (model.lifting_dim,)
    assert expected.certified is True and expected.converged is True
    for values in (
        [1, -1],
        (1.0, -1),
        {"t": -1, "k": 1},
        dict(zip(arguments["parameters"], [1, -1])),
    ):
        assert model.solve(values).error_bound == expected.error_bound
    for values in ([[2, 0], [1, -1]], {"k": [2, 1], "t": -1}, np.float32([[2, 1], [0, -1]]).T):
        batch = model.solve(values)
        np.testing.assert_allclose(batch.coefficients[1], expected.coefficients, 1e-12, 1e-15)
        assert batch.outputs["mean"].shape == batch.certified.shape == (2,)
    with pytest.raises(dataclasses.FrozenInstanceError):
        expected.error_bound = 0


def labelled(kind, **columns):
    """A table of this ``kind`` with the ``columns`` in their order, or its first record."""
    frame = pandas.DataFrame(columns)
    Row = collections.namedtuple("Row", columns)
    rows = [Row(*row) for row in zip(*columns.values())]
    return {
        "DataFrame": frame,
        "Series": frame.iloc[0],
        "namedtuple": rows[0],
        "namedtuple of arrays": Row(*map(np.array, columns.values())),
        "list of namedtuples": rows,
        "deque": collections.deque(rows),
        "Series of namedtuples": pandas.Series(rows),
        "list of Series": [row for _, row in frame.iterrows()],
        "structured array": frame.to_records(index=False),
        "record": frame.to_records(index=False)[0],
    }[kind]


LABELLED = [
    "DataFrame",
    "Series",
    "namedtuple",
    "namedtuple of arrays",
    "list of namedtuples",
    "deque",
    "Series of namedtuples",
    "list of Series",
    "structured array",
    "record",
]


@pytest.mark.parametrize("kind", LABELLED)
def test_labels_are_honoured(rich, kind):
    _, _, model = rich
    k, t = [0.3, 0.9], [0.8, 0.4]
    expected = model.solve({"k": k, "t": t}).outputs["mean"]
    for columns in (dict(t=t, k=k), dict(t=t, run=[5.0, 6.0], k=k), dict(T=t, K=k)):
        means = np.atleast_1d(model.solve(labelled(kind, **columns)).outputs["mean"])
        np.testing.assert_allclose(means, expected[: len(means)], 1e-12)
    with pytest.raises(ValueError, match=r"Unknown: \['s'\]. Missing: \['t'\]"):
        model.solve(labelled(kind, s=t, k=k))
    with pytest.warns(UserWarning, match="name no parameter, so it is read by position"):
        means = np.atleast_1d(model.solve(labelled(kind, a=k, b=t)).outputs["mean"])
    np.testing.assert_allclose(means, expected[: len(means)], 1e-12)


def test_labels_count_wherever_values_are_taken(rich):
    _, problem, model = rich
    table = pandas.DataFrame({"t": [0.8, 0.4], "k": [0.3, 0.9]})
    row = [0.3, 0.8]  # The first row, in the order of the parameters.
    np.testing.assert_array_equal(problem.solve(table)[0].x.array, problem.solve(row).x.array)
    assert nlrom.validate(problem, model, table).parameters["k"].tolist() == [0.3, 0.9]
    assert model.objective("mean")(table.iloc[0])[0] == model.objective("mean")(row)[0]
    for make in (
        lambda values: nlrom.pod_basis(problem, values),
        lambda values: nlrom.residual_basis(problem, samples=values),
    ):
        plain = make(table[["k", "t"]].to_numpy())
        np.testing.assert_allclose(make(table).singular_values, plain.singular_values, 1e-13)


def test_labels_that_are_positions_or_ambiguous(rich, vortices):
    _, _, model = rich
    array = np.array([[0.3, 0.8], [0.9, 0.4]])
    assert (model.solve(pandas.DataFrame(array)).latent == model.solve(array).latent).all()
    with pytest.raises(ValueError, match="more than once"):
        model.solve(pandas.DataFrame([[1, 1, 0]], columns=["k", "k", "t"]))
    table = pandas.DataFrame(array, columns=["k", "t"])
    with pytest.raises(ValueError, match="list of columns"):
        model.solve([table.k, table.t])
    with pytest.raises(ValueError, match="different orders"):
        model.solve({"k": table.k, "t": table.t[::-1]})
    with pytest.raises(ValueError, match="Transpose"):
        model.solve(pandas.DataFrame(array, index=["t", "k"]))
    column = pandas.Series([-3, -2.5], index=[4, 9], name="mu")
    _, _, blocks = vortices
    assert nlrom.train(blocks, 40).solve(column).error_bound.shape == (2,)


def test_one_parameter_takes_a_number_or_a_vector(vortices):
    _, _, blocks = vortices
    model = nlrom.train(blocks, 4, tol=1e-2)
    assert model.solve(-3).latent.shape == (4,)
    assert model.solve([-3]).latent.shape == (1, 4)
    assert len(model.reconstruct(model.solve([-3, -2]))) == 2


@pytest.mark.parametrize("values", [[], np.empty((0, 2)), {"k": [], "t": 0}])
def test_an_empty_batch(rich, values):
    _, _, model = rich
    solution = model.solve(values)
    assert solution.latent.shape == (0, 6) and solution.error_bound.shape == (0,)
    assert solution.output_gradients["mean"].shape == (0, 2)
    assert model.reconstruct(solution) == []


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ([1, np.nan], ValueError, "t is NaN"),
        ({"k": [1, np.inf], "t": 0}, ValueError, "k is infinite in row 1"),
        ({"k": 1, "T": 0}, ValueError, r"Unknown: \['T'\]. Missing: \['t'\]"),
        (1.0, ValueError, r"shape \(\)"),
        (np.ones((2, 3)), ValueError, r"shape \(2, 3\)"),
        ({"k": [1, 1], "t": [0, 0, 0]}, ValueError, "one length"),
        ([[1, 0], [1]], ValueError, "no regular shape"),
        (["1", "0"], TypeError, "real numbers"),
        ([1j, 0], TypeError, "real numbers"),
        (None, TypeError, "real numbers"),
    ],
)
def test_bad_queries_are_named(rich, values, error, message):
    _, _, model = rich
    with pytest.raises(error, match=message):
        model.solve(values)


def test_outside_the_box_the_computed_coercivity_still_certifies(rich):
    arguments, _, model = rich
    with pytest.warns(UserWarning, match="outside the range"):
        solution = model.solve([[0.05, 3], [-1, 0]])
        Reference(**arguments).check(model, [[0.05, 3], [9, -4]])
    assert solution.certified.tolist() == [True, False]
    assert solution.error_bound[1] == solution.output_bounds["mean"][1] == np.inf


def test_outside_the_box_a_stated_coercivity_is_not_trusted():
    arguments = problems.reaction(coercivity=0.01)  # True for k >= 0.01 alone.
    problem = nlrom.AffineProblem(**arguments)
    model = nlrom.train(nlrom.project(problem, nlrom.eigenbasis(problem, 3)), 3)
    with pytest.warns(UserWarning, match="outside the range"):
        Reference(**arguments).check(model, [1e-5, 5.0])
        assert model.solve([5.0, -0.5]).certified.tolist() == [True, False]


def test_a_theta_that_overflows_is_refused(vortices):
    _, _, blocks = vortices
    model = nlrom.train(blocks, 40)
    with pytest.raises(ValueError, match="not finite at {'mu': 1000"):
        model.solve(1000)


def test_a_solution_of_another_model_is_refused(rich, vortices):
    _, _, model = rich
    _, _, other_blocks = vortices
    with pytest.raises(ValueError, match="another model"):
        model.reconstruct(nlrom.train(other_blocks, 40).solve(-3))


@pytest.mark.serial
def test_a_large_batch_takes_little_more_memory_than_its_answer(rich):
    _, _, model = rich
    values = random_values(model, 100_000)
    tracemalloc.start()
    solution = model.solve(values)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < kept + 12e6
    assert solution.error_bound[-1] == pytest.approx(model.solve(values[-1]).error_bound, 1e-6)


@pytest.mark.serial
def test_a_process_pool_gives_the_same_answers(rich):
    _, _, model = rich
    values = random_values(model, 4)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        solution = pool.submit(model.solve, values).result(120)
    np.testing.assert_array_equal(solution.coefficients, model.solve(values).coefficients)
    np.testing.assert_array_equal(solution.error_bound, model.solve(values).error_bound)
    with pytest.raises(ValueError, match="no basis"):
        pickle.loads(pickle.dumps(model)).reconstruct(solution)
