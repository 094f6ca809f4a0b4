"""Results on 1, 2 and 3 ranks agree, and a model saved on 2 loads on the others."""

import json

import numpy as np
import pytest

from processes import ROOT, python


@pytest.mark.serial
@pytest.mark.slow
def test_results_do_not_depend_on_the_number_of_ranks(tmp_path):
    script = ROOT / "tests" / "on_ranks.py"
    two, *others = (json.loads(python(script, tmp_path / "m.nlrom", ranks=n)) for n in (2, 1, 3))
    tolerances = {"eigenvalues": 1e-9, "train": 1e-5, "pod": 1e-10, "reduce": 1e-7, "field": 1e-13}
    tolerances |= {"outputs": 1e-7, "grid": 1e-7}
    for other in others:
        for name, tolerance in tolerances.items():
            scale = np.abs(two[name]).max()
            np.testing.assert_allclose(other[name], two[name], 0, tolerance * scale, err_msg=name)
