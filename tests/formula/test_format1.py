import json

import numpy as np
import pytest

from hglm.formula import build_design, encoder_from_state, format1
from tests.formula.make_format1_encoders import CONTEXT, FORMULAS, PATH, TABLE, coded


def released(name):
    with np.load(PATH) as saved:
        keys = [key for key in saved if key.startswith(f"{name}/")]
        arrays = {key.partition("/")[2]: saved[key] for key in keys}
    return json.loads(arrays.pop("state").item()), arrays.pop("coded"), arrays


@pytest.mark.parametrize("name", [*FORMULAS, "arrays"])
def test_an_encoder_of_format_1_codes_rows_as_it_did(name):
    state, expected, arrays = released(name)
    encoder = encoder_from_state(state, arrays, {"root": np.sqrt})
    np.testing.assert_allclose(coded(name, encoder), expected, atol=1e-12)
    saved_again = encoder_from_state(*encoder.to_state(), {"root": np.sqrt})
    np.testing.assert_allclose(coded(name, saved_again), expected, atol=1e-12)
    assert state == released(name)[0]


@pytest.mark.parametrize("name", ["transforms", "dates", "dispersion"])
def test_the_converter_gives_what_a_new_fit_writes(name):
    formula, options = FORMULAS[name]
    written = build_design(formula, TABLE, context=CONTEXT, **options)[1].to_state()[0]
    converted = format1.convert(released(name)[0])
    assert converted.keys() == written.keys()
    for key in ("version", "response", "fixed", "groups", "predictors", "offsets_and_weights"):
        assert converted[key] == written[key]
