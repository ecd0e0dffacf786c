"""Row order, labels and units do not change a fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hglm

MODELS = [
    ("y ~ x + f + (x|g)", {}),
    ("y ~ x + f + (1|g) + (1|h)", {}),
    ("count ~ x + f + (1|g)", {"family": "poisson", "random_dist": "gamma"}),
    ("count ~ x + f + (1|g)", {"family": "negativebinomial"}),
    ("hit ~ x + f + (x|g)", {"family": "binomial"}),
]
models, seeds = st.sampled_from(MODELS), st.integers(0, 2**16)
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)


def table(seed):
    rng = np.random.default_rng(seed)
    g, h, x = rng.integers(0, 15, 200), rng.integers(0, 6, 200), rng.normal(size=200)
    eta = 0.4 * x + rng.normal(size=15)[g] + 0.5 * rng.normal(size=15)[g] * x
    return pd.DataFrame(
        {
            "g": g,
            "h": h,
            "x": x,
            "f": rng.choice(["a", "b"], 200),
            "y": eta + rng.normal(size=6)[h] + rng.normal(size=200),
            "count": rng.poisson(np.exp(0.5 + 0.6 * eta)),
            "hit": rng.random(200) < 1 / (1 + np.exp(-eta)),
        }
    )


def fit(model, data):
    results = hglm.hglm(model[0], data, **model[1]).fit()
    assert results.converged
    return results


@quick
@given(models, seeds)
@pytest.mark.slow
def test_row_order(model, seed):
    data = table(seed)
    plain, shuffled = fit(model, data), fit(model, data.sample(frac=1, random_state=seed))
    assert shuffled.llf == pytest.approx(plain.llf, abs=1e-7)
    np.testing.assert_allclose(shuffled.bse_fe, plain.bse_fe, rtol=1e-4)
    np.testing.assert_allclose(shuffled.fittedvalues.sort_index(), plain.fittedvalues, atol=1e-4)


names = st.text(st.characters(categories=["Lo"]), min_size=1, max_size=4)
labels = st.one_of(
    st.lists(kind, min_size=15, max_size=15, unique=True)
    for kind in (st.integers(-(2**62), 2**62), st.dates().map(str), names)
)


@quick
@given(models, seeds, labels)
@pytest.mark.filterwarnings("ignore::hglm.errors.DataWarning")
@pytest.mark.slow
def test_labels(model, seed, new):
    data = table(seed)
    plain, renamed = fit(model, data), fit(model, data.assign(g=[new[g] for g in data["g"]]))
    assert renamed.llf == pytest.approx(plain.llf, abs=1e-7)
    effects = renamed.random_effects["g"].loc[[new[g] for g in plain.random_effects["g"].index]]
    np.testing.assert_allclose(effects, plain.random_effects["g"], atol=1e-4)


@quick
@given(models, seeds, st.integers(-12, 12), st.floats(-1e4, 1e4), st.integers(-12, 12))
@pytest.mark.slow
def test_units(model, seed, x_power, origin, y_power):
    data, x_unit = table(seed), 10.0**x_power
    y_unit = 10.0**y_power if model[0].startswith("y") else 1
    plain = fit(model, data)
    scaled = fit(model, data.assign(x=x_unit * (data["x"] + origin), y=y_unit * data["y"]))
    assert scaled.llf + len(data) * np.log(y_unit) == pytest.approx(plain.llf, abs=1e-6)
    for name in ("fe_params", "bse_fe"):
        slope = getattr(scaled, name)["x"] * x_unit / y_unit
        assert slope == pytest.approx(getattr(plain, name)["x"], abs=1e-4 * plain.bse_fe["x"])
