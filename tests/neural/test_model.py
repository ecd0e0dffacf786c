import copy
import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from hglm.errors import ConvergenceWarning, DataError, ModelError
from hglm.neural import NeuralHGLM, model

FORMULA = "y ~ x + w + (1|g)"
COUNTS = {"family": "poisson", "random_dist": "gamma"}


@pytest.fixture(scope="module")
def data(simulate):
    return simulate(12, 8)


def noisy_module():
    return nn.Sequential(nn.LazyLinear(8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.LazyLinear(1))


@pytest.mark.parametrize("options", [{"hidden": ()}, {"hidden": (8,)}, {"module": noisy_module()}])
def test_one_seed_gives_one_answer_and_global_state_is_untouched(options, data):
    def states():
        legacy = np.random.get_state()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy[1].tolist(), legacy[2], random.getstate()

    before, table = states(), data.copy()
    built = NeuralHGLM.from_formula("y ~ x + z + (1|g)", table, **options)
    first, again, other = (built.fit(epochs=2, validation=0, seed=seed) for seed in (5, 5, 6))
    assert states() == before
    pd.testing.assert_frame_equal(table, data)
    pd.testing.assert_series_equal(first.predict(data), again.predict(data), check_exact=True)
    assert first.history["loss"].tolist() == again.history["loss"].tolist()
    assert first.history["loss"].tolist() != other.history["loss"].tolist()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_copy_of_the_module_is_trained_and_frozen_weights_stay(dtype, data):
    module = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 1), nn.Flatten(0)).to(dtype)
    module[0].requires_grad_(False)
    before = copy.deepcopy(module.state_dict())
    built = NeuralHGLM.from_formula(FORMULA, data, module=module)
    with torch.no_grad():  # fitting must not depend on the caller's mode
        trained = built.fit(epochs=2, validation=None).module
    assert built.feature_names == ("x", "w")
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert module.training
    assert torch.equal(trained[0].weight, module[0].weight)
    assert not torch.equal(trained[2].weight, module[2].weight)


def test_a_formula_may_use_the_callers_function_or_no_covariate(data):
    def twice(x):
        return 2 * x

    assert NeuralHGLM.from_formula("y ~ twice(x) + (1|g)", data).feature_names == ("twice(x)",)
    constant = NeuralHGLM.from_formula("y ~ 1 + (1|g)", data).fit(epochs=1)
    assert constant.fe_params["Intercept"] == pytest.approx(data.y.mean())


def test_running_out_of_the_default_epochs_warns(data, monkeypatch):
    settings = model.Settings
    monkeypatch.setattr(model, "Settings", lambda *a, **k: settings(*a, **k | {"epochs": 2}))
    with pytest.warns(ConvergenceWarning, match="Raise `epochs`"):
        results = NeuralHGLM.from_formula(FORMULA, data).fit()
    assert not results.converged
    assert "Not converged" in str(results.summary())


def test_the_progress_bar_can_be_turned_off(data, monkeypatch, capsys):
    monkeypatch.setattr("hglm._support.progress._PATIENCE", -1.0)
    monkeypatch.setattr("hglm._support.progress._is_watched", lambda: True)
    built = NeuralHGLM.from_formula(FORMULA, data, hidden=())
    built.fit(epochs=2, progress=False)
    assert capsys.readouterr().err == ""
    built.fit(epochs=2, device="auto")
    assert "Training" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + (x|g)", {}, "random slopes"),
        ("y ~ x + (0 + x|g)", {}, "random slopes"),
        ("y ~ x + (1|g) + (1|t)", {}, "more than one grouping"),
        (FORMULA, {"family": "binomial"}, "binomial family"),
        (FORMULA, {"link": "log"}, "log link"),
        (FORMULA, {"random_dist": {"g": "gamma"}}, "gamma effects"),
        (FORMULA, {"freq_weights": "count"}, "freq_weights"),
        ("count ~ x + (1|g)", {"family": "poisson"}, "normal effects"),
        ("count ~ x + ar1(t|g)", COUNTS, "AR.1. effects for counts"),
        ("count ~ x + (1|g)", COUNTS | {"var_weights": "years"}, "var_weights"),
    ],
)
def test_an_unsupported_model_is_told_what_is_supported(formula, options, cause, data):
    with pytest.raises(ModelError, match=f"{cause}.* It fits family='gaussian'"):
        NeuralHGLM.from_formula(formula, data, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"hidden": (8, 0)}, "Each size"),
        (FORMULA, {"hidden": "8"}, "Each size"),
        (FORMULA, {"hidden": (8,), "module": nn.Linear(2, 1)}, "not both"),
        (FORMULA, {"module": nn.Linear}, "an instance"),
        (FORMULA, {"module": nn.Linear(3, 1)}, r"\(rows, 2\), which holds x, w"),
        (FORMULA, {"module": nn.Linear(2, 2)}, r"it gave \(7, 2\)"),
        (FORMULA, {"module": nn.GRU(2, 1)}, "returned a tuple"),
        (FORMULA, {"module": nn.ReLU()}, "no parameters"),
        (FORMULA, {"random_dist": {"h": "normal"}}, "The model has 'g'"),
        ("y ~ 1 + (1|g)", {"module": nn.Linear(1, 1)}, "no covariates"),
        ("y ~ 0 + (1|g)", {}, "no mean"),
        ("y ~ x + (1|g:t)", {}, "one row"),
        ("I(0 * y) ~ x + (1|g)", {}, "same in every row"),
        ("I(2 * x) ~ x + (1|g)", {}, "exact function"),
        ("I(0 * count) ~ x + (1|g)", COUNTS, "zero in every row"),
        ("years ~ x + (1|g)", COUNTS, "whole numbers"),
    ],
)
def test_a_bad_model_is_named(formula, options, message, data):
    with pytest.raises((ModelError, DataError), match=message):
        NeuralHGLM.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize(
    "options",
    [
        {"epochs": 0},
        {"epochs": 2.5},
        {"batch_size": -1},
        {"learning_rate": 0},
        {"learning_rate": np.nan},
        {"validation": 1},
        {"validation": True},
        {"validation": 0.999},
        {"patience": 0},
        {"seed": -1},
        {"device": "abacus"},
        {"device": "cuda:99"},
    ],
)
def test_a_bad_setting_is_named(options, data):
    with pytest.raises((ModelError, DataError), match=next(iter(options))):
        NeuralHGLM.from_formula(FORMULA, data).fit(**options)


def test_a_category_of_zero_counts_has_no_estimate_and_says_so(data):
    table = data.assign(late=data.t > 5, count=data["count"] * (data.t <= 5))
    with pytest.warns(ConvergenceWarning, match="no finite estimate of late"):
        results = NeuralHGLM.from_formula("count ~ late + (1|g)", table, hidden=(), **COUNTS).fit(1)
    assert not results.converged
    assert "no finite estimate" in str(results.summary())


def test_divergence_is_an_error_with_a_remedy(data):
    with pytest.raises(ModelError, match="Lower learning_rate"):
        NeuralHGLM.from_formula("count ~ x + (1|g)", data, **COUNTS).fit(learning_rate=1e4)


def test_a_coefficient_that_only_held_out_rows_inform_is_refused(data):
    table = data.assign(kind=np.minimum(data.index, 20))
    with pytest.raises(DataError, match="validation=0"):
        NeuralHGLM.from_formula("y ~ C(kind) + (1|g)", table, hidden=()).fit(validation=0.5)


def test_without_torch_the_import_says_what_to_install():
    code = """
import sys

class NoTorch:
    def find_spec(self, name, *_):
        if name == "torch":
            raise ModuleNotFoundError("No module named 'torch'", name=name)

sys.meta_path.insert(0, NoTorch())
import hglm
print("core")
import hglm.neural
"""
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ran.stdout == "core\n"
    assert 'pip install "hglm[neural]"' in ran.stderr.splitlines()[-1]
