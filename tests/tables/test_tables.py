"""Queries of any shape, and answers as tables."""

import numpy as np
import pandas
import pytest

import dolfinx_nlrom as nlrom
import problems

# Values of the parameters k and t.
K = np.linspace(0.3, 1.9, 4)
T = np.linspace(-1, 1, 3)


@pytest.fixture(scope="module")
def sensed():
    """A problem and its model, with two sensors, and an output named as the parameter k is."""
    arguments = problems.rich(6)
    (v,) = arguments["outputs"]["mean"].arguments()
    outputs = {
        "k": arguments["outputs"]["mean"],
        "s": nlrom.point_value(v, [(0.3, 0.4), (0.6, 0.1)]),
    }
    problem = nlrom.AffineProblem(**arguments | {"outputs": outputs})
    return problem, nlrom.reduce(problem, 1e-3)


def test_results_have_the_broadcast_shape(sensed):
    problem, model = sensed
    full = np.meshgrid(K, T)
    sparse = np.meshgrid(K, T, sparse=True)
    single = model.solve({"k": K[3], "t": T[1]})
    spellings_of_grid = [
        {"k": full[0], "t": full[1]},
        {"t": T[:, None], "k": K},
        full,
        sparse,
        np.stack(full, axis=-1),
    ]
    for query in spellings_of_grid:
        solution = model.solve(query)
        assert solution.certified.shape == solution.output_bounds["k"].shape == (3, 4)
        assert solution.coefficients.shape == (3, 4, model.lifting_dim)
        assert solution.output_gradients["s"].shape == (3, 4, 2, 2)
        np.testing.assert_allclose(solution.outputs["s"][1, 3], single.outputs["s"], 1e-12)
        np.testing.assert_allclose(solution.latent[1, 3], single.latent, 0, 1e-12)
    reduced = model.reconstruct(solution)
    exact = problem.solve(full)
    np.testing.assert_allclose(reduced[2][1].x.array, exact[2][1].x.array, 0, 1e-3)
    assert model.solve(np.meshgrid(K[:2], T[:2])).to_dict()["t"].tolist() == [-1, -1, 0, 0]
    assert model.solve({"k": np.ones((2, 0)), "t": 0}).outputs["s"].shape == (2, 0, 2)


def test_an_ambiguous_shape_and_a_nan_are_refused(sensed):
    _, model = sensed
    with pytest.raises(ValueError, match="np.stack"):
        model.solve([np.array([[1, 0], [2, 0.5]])] * 2)
    with pytest.raises(ValueError, match=r"t is NaN in row \(1, 0\)"):
        model.solve({"k": K, "t": [[0], [np.nan]]})


def test_tables_go_in_and_come_out(sensed):
    _, model = sensed
    rows = [{"t": t, "k": k} for k, t in zip(K, T)]
    solution = model.solve(rows)
    table = pandas.DataFrame(solution.to_dict())
    outputs = ["k_", "k_bound", "s[0]", "s[0]_bound", "s[1]", "s[1]_bound"]
    status = ["error_bound", "relative_error_bound", "certified", "converged"]
    assert list(table) == ["k", "t", *outputs, *status]
    assert table["t"].tolist() == T.tolist()
    assert table["certified"].dtype == bool
    np.testing.assert_array_equal(table["s[1]_bound"], solution.output_bounds["s"][:, 1])
    np.testing.assert_array_equal(table["k_"], solution.outputs["k"])
    pandas.testing.assert_frame_equal(pandas.DataFrame(model.solve(table).to_dict()), table)
    pandas.testing.assert_frame_equal(pandas.DataFrame(model.solve(rows[0]).to_dict()), table[:1])
    assert pandas.DataFrame(model.solve(table[:0]).to_dict()).shape == (0, 12)
