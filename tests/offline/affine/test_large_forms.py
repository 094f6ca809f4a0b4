"""The self-check of a large form, whose action is assembled as a vector, on small meshes."""

import pytest
import ufl
from dolfinx import fem
from ufl import conditional, dx, grad, inner

import dolfinx_nlrom as nlrom
import parts
import problems
import tuned
from common import condition
from dolfinx_nlrom.offline.affine import decomposition
from dolfinx_nlrom.offline.discrete.assembly.assembler import Assembler
from dolfinx_nlrom.offline.symbolic import splitting
from dolfinx_nlrom.offline.symbolic.tuning import SymbolicTuning

ALL_LARGE = SymbolicTuning(large_form_entries=0)


@pytest.fixture
def square():
    msh, V, u, v = problems.square(10)
    p, q = nlrom.Parameter(msh, "p", 1, 2), nlrom.Parameter(msh, "q", 1, 2)
    bcs = [condition(V, 0, problems.left)]
    plain = dict(L=inner(1, v) * dx, bcs=bcs, parameters=[p, q])
    return plain, inner(grad(u), grad(v)), inner(u, v), p, q, ufl.SpatialCoordinate(msh)


@pytest.fixture
def ranks(monkeypatch):
    """The rank of each form with a parameter that is assembled from here on."""
    seen = []
    assemble = Assembler.assemble_on_all_dofs

    def watched(assembler, forms):
        if forms[0].ufcx_form.num_constants:
            seen.append(forms[0].rank)
        return assemble(assembler, forms)

    monkeypatch.setattr(Assembler, "assemble_on_all_dofs", watched)
    return seen


def spoil_parts_in_q(monkeypatch, factor, key=lambda theta: theta):
    """Put the splitter's parts in q off by ``factor``, and give them the theta ``key(theta)``."""
    split = decomposition.split_form

    def spoilt(*arguments):
        result = {}
        for (theta, field), form in split(*arguments).items():
            if "('parameter', 1)" in repr(theta):
                theta, form = key(theta), factor * form
            result[theta, field] = form
        return result

    monkeypatch.setattr(decomposition, "split_form", spoilt)


@pytest.mark.parametrize("name", ["package", "duct"])
def test_one_matrix_and_a_vector_for_each_point(name, ranks):
    arguments = getattr(parts, name)((4, 4, 4))
    by_matrices = tuned.problem(arguments)._discrete.operator.allowance
    point_count = ranks.count(2) - 1  # The other matrix is the preview.
    assert point_count >= 4 and 1 not in ranks
    ranks.clear()
    by_vectors = tuned.problem(arguments, symbolic=ALL_LARGE)._discrete.operator.allowance
    assert ranks == [2] + point_count * [1]
    assert by_matrices / 1.5 < by_vectors < 2.5 * by_matrices


def test_a_part_that_vanishes_at_the_centre_is_compared_as_a_matrix(square, ranks):
    plain, K, M, p, q, _ = square
    tuned.problem(plain | dict(a=(p * K + (q - 1.5) * M) * dx), symbolic=ALL_LARGE)
    assert ranks[:2] == [2, 2] and set(ranks[2:]) == {1}


@pytest.mark.parametrize("where", ["small term", "soft region", "rare branch"])
def test_a_small_error_in_a_place_that_hardly_counts(square, monkeypatch, where):
    plain, K, M, p, q, x = square
    integrand, factor = {
        "small term": (1e6 * p * K + q * M, 1.1),
        "soft region": (conditional(x[0] < 0.5, 1e8 * p, q) * K, 1 + 1e-9),
        "rare branch": (p * K + conditional(abs(q - 1.7) < 0.02, 1, 0) * M, 1.01),
    }[where]
    arguments = plain | dict(a=integrand * dx)
    tuned.problem(arguments, symbolic=ALL_LARGE)
    spoil_parts_in_q(monkeypatch, factor)
    with pytest.raises(ValueError, match="terms of a differ"):
        tuned.problem(arguments, symbolic=ALL_LARGE)


def test_an_error_that_the_centre_does_not_show(square, monkeypatch, ranks):
    plain, K, _, p, q, x = square
    spoil_parts_in_q(monkeypatch, 1, key=lambda _: ("abs", ("parameter", 0)))  # There p is q.
    with pytest.raises(ValueError, match="terms of a differ"):
        a = conditional(x[0] < 0.5, 1e8 * p, q) * K * dx
        tuned.problem(plain | dict(a=a), symbolic=ALL_LARGE)
    assert ranks[:3] == [2, 1, 2]


def test_a_rule_that_is_not_kept(square, monkeypatch):
    plain, K, M, p, _, x = square
    arguments = plain | dict(a=(K + (p * x[0] ** 6 + ufl.sin(9 * x[0])) * M) * dx)
    monkeypatch.setattr(splitting, "with_fixed_rules", lambda form: form.integrals())
    with pytest.raises(ValueError, match="terms of a differ"):
        tuned.problem(arguments, symbolic=ALL_LARGE)


def test_a_difference_that_passes_for_rounding_gives_the_allowance_of_matrices(square, monkeypatch):
    plain, K, _, p, q, x = square
    arguments = plain | dict(a=conditional(x[0] < 0.5, p, q) * K * dx)
    spoil_parts_in_q(monkeypatch, 1 + 5e-13)
    by_matrices = tuned.problem(arguments)._discrete.operator.allowance
    by_vectors = tuned.problem(arguments, symbolic=ALL_LARGE)._discrete.operator.allowance
    assert 5e-13 < by_matrices <= by_vectors <= 2 * by_matrices


def test_an_action_that_does_not_compile(square, monkeypatch, ranks):
    plain, K, _, p, q, x = square
    compile_form = fem.form

    def refusing_actions(form, **options):
        if form.coefficients():
            raise RuntimeError("No action.")
        return compile_form(form, **options)

    monkeypatch.setattr(fem, "form", refusing_actions)
    tuned.problem(plain | dict(a=conditional(x[0] < 0.5, p, q) * K * dx), symbolic=ALL_LARGE)
    assert len(ranks) >= 5 and set(ranks) == {2}
