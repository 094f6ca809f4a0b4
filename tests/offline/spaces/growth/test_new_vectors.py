"""A space that is grown from approximate errors, and the conjugate gradients that find those."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dolfinx_nlrom as nlrom
import parts
import tuned
from common import random_values
from dense_oracle import DenseEquation, random_oracle
from dolfinx_nlrom.offline.spaces.growth.directions import independent_rows
from dolfinx_nlrom.offline.spaces.growth.sample_operators import SampleOperators
from dolfinx_nlrom.offline.spaces.growth.work import SpaceWork
from dolfinx_nlrom.online.reduced_system import real_rows
from reference import Reference
from time_loop import TimeLoop, unseen_signals


@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), is_complex=st.booleans())
def test_each_sample_gets_the_dense_solution_of_its_own_operator(seed, is_complex):
    rng = np.random.default_rng(seed)
    with random_oracle(rng) as oracle:
        dense = DenseEquation(oracle, rng)
        terms, matrices = dense.terms[1:], dense.equation.matrices[1:]  # The symmetric ones.
        thetas, loads = rng.uniform(0.5, 2, (4, len(terms))), rng.normal(size=(4, oracle.size))
        if is_complex:
            thetas = thetas + 1j * np.outer(rng.random(4), [0, 1, 0])
            loads = loads + 1j * rng.normal(size=loads.shape)
        loads[3] = 0
        found = SampleOperators(matrices, thetas).solve_roughly(
            oracle.local(real_rows(loads).T), oracle.product.solver.solve, steps=12
        )
        found = oracle.whole(found)

    exact = np.linalg.solve(np.tensordot(thetas, terms, 1), loads[:, :, None])[:, :, 0]
    np.testing.assert_allclose(found.T, real_rows(exact), atol=1e-9 * abs(exact).max())


def test_a_row_that_adds_little_is_left_out_however_long_it_is():
    rows = np.array([[0, 0, 1], [9, 0.01, 0], [10, 0, 0], [0, 0.3, 0]])
    assert independent_rows(rows, least=0, cutoff=0.01).tolist() == [2, 0, 3]
    assert independent_rows(rows, least=0.5, cutoff=0.01).tolist() == [2, 0]
    assert independent_rows(rows, least=99, cutoff=0.01).tolist() == [2]


@pytest.fixture
def reduce_from(monkeypatch, caplog):
    """Reduces with errors or with residuals, and also gives the size before compression."""

    def reduce(problem, rtol, errors):
        monkeypatch.setattr(SpaceWork, "do_errors_pay", lambda *_: errors)
        tuning = tuned.with_probes()
        tuning = replace(
            tuning, growth=replace(tuning.growth, max_direct_preconditioners=2, slow_rounds=6)
        )
        caplog.clear()
        with caplog.at_level("INFO", "dolfinx_nlrom"):
            model = tuned.reduce(problem, rtol, tuning)
        rounds = [r for r in caplog.records if r.msg == "space: %d vectors, bound %.2e"]
        return model, MPI.COMM_WORLD.bcast(rounds[-1].args[0] if rounds else None)

    return reduce


def test_errors_grow_a_smaller_space_whose_bound_holds(reduce_from):
    arguments = parts.package((12, 12, 4))
    problem = nlrom.AffineProblem(**arguments)
    model, size = reduce_from(problem, 1e-3, errors=True)
    assert size < 0.85 * reduce_from(problem, 1e-3, errors=False)[1]

    values = random_values(model, 1000)
    assert model.solve(values).relative_error_bound.max() < 1e-3
    Reference(**arguments).check(model, values[:3])


def test_a_transient_that_is_grown_from_errors_bounds_the_time_loop(reduce_from):
    arguments = parts.package_in_time((6, 6, 4)) | {"times": 0.2 * np.arange(21)}
    model, _ = reduce_from(nlrom.TransientProblem(**arguments), 1e-2, errors=True)
    loop = TimeLoop(**arguments)
    for values, signal in zip(random_values(model, 3), unseen_signals(loop.times).values()):
        assert loop.check(model, values, {"power": signal})[0] <= 1e-2
