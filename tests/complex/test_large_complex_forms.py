"""The self-check assembles the action of a large form as a vector in the complex build too."""

import pytest
import ufl
from ufl import ds, dx, grad, inner

import dolfinx_nlrom as nlrom
import problems
import tuned
from dolfinx_nlrom.offline.affine.written_forms import WrittenForm
from dolfinx_nlrom.offline.symbolic.tuning import SymbolicTuning


@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_the_vectors_agree_with_the_affine_terms(phase, monkeypatch):
    msh, _, u, v = problems.square(6)
    p, x = nlrom.Parameter(msh, "p", 1, 2), ufl.SpatialCoordinate(msh)
    drift = phase * x[1] * inner(u.dx(0), v) / 10
    a = (inner(grad(u), grad(v)) + p * drift) * dx + phase * p * inner(u, v) * ds
    matrices = []
    action = WrittenForm.action
    monkeypatch.setattr(WrittenForm, "action", lambda form: matrices.append(form) or action(form))
    arguments = dict(a=a, L=inner(1, v) * dx, parameters=[p])
    tuned.problem(arguments, symbolic=SymbolicTuning(large_form_entries=0))
    assert not matrices
    tuned.problem(arguments)
    assert len(matrices) >= 4
