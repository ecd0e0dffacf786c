import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from hglm.errors import HGLMError, ModelError
from hglm.neural import NeuralHGLM, load

SAVED = Path(__file__).parent / "saved"


def assert_same(first, second, new):
    pd.testing.assert_series_equal(first.predict(new), second.predict(new), check_exact=True)
    pd.testing.assert_series_equal(first.predict(), second.predict(), check_exact=True)
    pd.testing.assert_frame_equal(first.ranef(scale="u"), second.ranef(scale="u"))
    pd.testing.assert_frame_equal(first.history, second.history)
    assert first.summary().as_text() == second.summary().as_text()
    assert first.validation_index.equals(second.validation_index)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ scale(x) + C(t % 2) + (1|g)", {}),
        ("y ~ x + ar1(t|g)", {"hidden": ()}),
        ("y ~ x", {"hidden": (4,)}),
        ("count ~ x + offset(log(years)) + (1|g)", {"family": "poisson", "random_dist": "gamma"}),
    ],
)
def test_a_loaded_fit_is_the_same_fit(formula, options, simulate, tmp_path):
    results = NeuralHGLM.from_formula(formula, simulate(10), **options).fit(epochs=2)
    results.save(tmp_path / "fit")
    state, new = torch.get_rng_state(), simulate(12, 12, seed=1)
    assert_same(results, load(tmp_path / "fit"), new)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same(results, pickle.loads(pickle.dumps(results)), new)


def test_the_users_module_and_functions_are_supplied_again(simulate, tmp_path):
    def cube(x):
        return x**3

    def module():
        return nn.Sequential(nn.LazyLinear(4), nn.BatchNorm1d(4), nn.Linear(4, 1))

    data, path = simulate(10), tmp_path / "fit"
    results = NeuralHGLM.from_formula("y ~ cube(x) + (1|g)", data, module=module()).fit(epochs=2)
    results.save(path)
    assert_same(results, load(path, module=module()), data)
    other = load(path, module=module(), context={"cube": lambda x: -cube(x)})
    np.testing.assert_allclose(other.predict(data.assign(x=-data.x)), results.predict())
    with pytest.raises(ModelError, match="module="):
        load(path)
    with pytest.raises(ModelError, match="architecture"):
        load(path, module=nn.Linear(1, 1))


def test_a_cut_file_and_a_needless_module_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes((SAVED / "format_1.hglm").read_bytes()[:-100])
    with pytest.raises(HGLMError, match="damaged"):
        load(tmp_path / "cut")
    with pytest.raises(ModelError, match="leave `module` out"):
        load(SAVED / "format_1.hglm", module=nn.Linear(1, 1))


# Fits to sleepstudy, with hidden=(4,) and fit(5, validation=0). They are never regenerated.
@pytest.mark.parametrize(
    ("name", "predicted", "first_effect"),
    [
        (
            "format_1.hglm",  # Reaction ~ Days + ar1(Days|Subject)
            [316.793370191, 447.323272679, 285.204494573],
            [-4.50510741525, 12.9716727415, -29.9291188079, 20.9189039774],
        ),
        (
            "format_2.hglm",  # Reaction ~ scale(Days) + ar1(Days|Subject), with seed=1
            [316.783169626, 447.378652258, 285.128921279],
            [-4.52406242686, 12.9735792374, -29.9518104828, 20.9036856291],
        ),
    ],
)
def test_a_file_of_each_format_gives_what_it_gave_when_it_was_saved(name, predicted, first_effect):
    results = load(SAVED / name)
    new = pd.DataFrame({"Days": [3, 11, 3], "Subject": [308, 308, 1]})
    np.testing.assert_allclose(results.predict(new), predicted, rtol=1e-9)
    np.testing.assert_allclose(results.ranef().iloc[0, 3:].tolist(), first_effect, rtol=1e-9)
    assert "perceptron 4" in str(results.summary())
