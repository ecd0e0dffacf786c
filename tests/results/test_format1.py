"""Files that the first release saved."""

import json
from pathlib import Path

import numpy as np
import pytest

import hglm
from tests.fixtures.make_format1 import MODELS, figures

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format1"


@pytest.mark.parametrize("name", MODELS)
def test_files_of_format_1_open_with_their_numbers(name):
    want = json.loads((FIXTURES / "expected.json").read_text())[name]
    results = hglm.load(FIXTURES / f"{name}.hglm")
    got = figures(name, results)
    for key, values in want.items():
        np.testing.assert_allclose(np.ravel(got[key]), np.ravel(values), 1e-5, 1e-9, err_msg=key)
    assert f"{results.llf:.4f}" in str(results.summary())
