"""A coercivity bound in closed form, written as the author of a new one would write it."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

import dolfinx_nlrom as nlrom
import problems
from dolfinx_nlrom.offline.discrete.parallel import collective_call
from dolfinx_nlrom.offline.problems.affine_problem import discretisation_of
from dolfinx_nlrom.offline.stability.coercive.computed import COERCIVITY_METHODS, coercivity_bound
from dolfinx_nlrom.offline.stability.definiteness import SymmetricMatrix, spectrum_lower_bound
from dolfinx_nlrom.offline.stability.proved_formula import ProvedFormula, bound_from_formula
from dolfinx_nlrom.offline.stability.result import StabilityResult
from dolfinx_nlrom.online.stability_bound import StabilityKind
from dolfinx_nlrom.parameters.expressions import ONE, ZERO, number, times, total
from reference import Reference


def by_weyl(given):
    """The method: if no theta is negative, alpha >= sum_q theta_q lambda_min(A_q)."""
    problem, product = given.problem, given.problem.product
    conditions = []
    summands = []
    for term in problem.operator.merged_terms + given.stand_ins:
        matrix = term.form.free
        A = SymmetricMatrix(matrix.symmetric_part(), product.majorant(matrix))
        least = spectrum_lower_bound(product, A, problem.tuning.eigenvalues)
        if least <= 0:
            return None
        conditions.append(("le", ZERO, term.theta))
        summands.append(times(number(least), term.theta))
    value = total(summands)
    formula = ProvedFormula(is_proved=times(*conditions, ("lt", ZERO, value)), factors=[value])
    bound = bound_from_formula(formula, product, StabilityKind.COERCIVITY)
    return bound if bound.evaluate(given.search.samples).is_proved.all() else None


@pytest.fixture(scope="module")
def arguments():
    return problems.reaction(cells=5)


@pytest.fixture(scope="module")
def stability_problem(arguments):
    return discretisation_of(nlrom.AffineProblem(**arguments))._stability_problem()


@pytest.fixture(scope="module")
def result(stability_problem):
    with collective_call(stability_problem.comm):  # The chooser calls each strategy so.
        bound = coercivity_bound(stability_problem, (by_weyl, *COERCIVITY_METHODS))
    assert bound.points.shape == (1, 1)  # It is the formula, and no constraints on the two terms.
    return StabilityResult(bound)


def test_the_formula_is_below_the_dense_eigenvalue(arguments, result):
    bound = result.bound
    assert bound.rigorous and not bound.is_inf_sup
    reference = Reference(**arguments)
    M = reference.on_free(arguments["inner_product"])
    for k in [0.01, 0.3, 1, 20]:
        with reference.at([k]):
            exact = scipy.linalg.eigvalsh(reference.on_free(reference.a), M)[0]
        assert 0.5 * exact < bound(np.array([[k]], dtype=float))[0] <= exact
    assert not bound.evaluate(np.array([[-1e-4], [-1.0]])).is_proved.any()


def test_a_model_with_the_formula_is_certified_after_saving_and_loading(
    arguments, result, tmp_path
):
    problem = nlrom.AffineProblem(**arguments)
    # This fills the cached property, as the chooser would if the method were in its list.
    vars(discretisation_of(problem))["stability"] = result
    model = nlrom.reduce(problem, 1e-3, linear=True)
    path = discretisation_of(problem).comm.bcast(tmp_path / "model.npz")
    model.save(path)
    loaded = nlrom.load(path)

    values = np.array([[0.02], [0.3], [0.9]])
    saved = loaded._surrogate.blocks.stability
    assert saved.kind is StabilityKind.COERCIVITY and saved.rigorous
    assert np.array_equal(saved(values), result.bound(values))
    assert np.array_equal(loaded.solve(values).error_bound, model.solve(values).error_bound)
    with pytest.warns(UserWarning, match="outside the range"):
        assert np.isinf(loaded.solve([-1e-4]).error_bound)
    Reference(**arguments).check(model, values)


@pytest.mark.parametrize(
    ("kind", "derivation"), [(StabilityKind.COERCIVITY, ""), (StabilityKind.INF_SUP, "by Weyl")]
)
def test_the_distortion_and_the_risk_of_the_norm_are_allowed_for(
    stability_problem, kind, derivation
):
    product = copy.copy(stability_problem.product)
    product.distortion = 0.25
    formula = ProvedFormula(is_proved=ONE, factors=[number(2), number(4)])

    product.risk = 1e-6
    bound = bound_from_formula(formula, product, kind, own_risk=2e-6, derivation=derivation)
    assert 6 - 1e-9 < bound(np.ones((1, 1)))[0] < 6
    assert bound.kind is kind and bound.rigorous and bound.risk == pytest.approx(3e-6)

    product.risk = 1.0
    estimate = bound_from_formula(formula, product, kind, derivation=derivation)
    assert not estimate.rigorous and estimate.risk == 0


@pytest.mark.parametrize("change", [{"kind": StabilityKind.INF_SUP}, {"derivation": "by Weyl"}])
def test_a_bound_that_a_file_could_not_give_back_is_refused(result, change):
    with pytest.raises(ValueError, match="must have a derivation"):
        replace(result.bound, **change)
