"""Fits that the study of hard fits showed to stop on a lower peak, or to mislead."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hglm
from hglm.errors import ConvergenceWarning
from hglm.fitting import refit

pytestmark = pytest.mark.filterwarnings("error")

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "studies" / "hard_fits.py"))


def model_of(seed, **changes):
    formula, data, options = STUDY["simulate"](seed, "further")
    return hglm.hglm(formula, data, **options | changes)


# name: (seed, a start from which a search finds the lower peak)
PEAKS = {
    "zeros at the other end of a covariate": (517, {"zero[Intercept]": -4, "zero[w]": 3}),
    "zero inflation against overdispersion": (519, {"zero[Intercept]": 0, "zero[w]": 0.5}),
    "a step in the chance of a zero": (750, {"zero[Intercept]": -4.6, "zero[x]": -0.8}),
    "another lump of the Tweedie density": (949, {"scale": 0.655, "power": 1.037}),
}


@pytest.mark.parametrize("name", PEAKS)
def test_the_higher_peak_is_found(name):
    seed, lower = PEAKS[name]
    model = model_of(seed)
    results = model.fit()
    start = results.params.copy()
    start[list(lower)] = list(lower.values())
    local = model.fit(start_params=start)
    assert results.converged
    assert local.converged
    assert results.llf > local.llf + 0.03


def test_a_peak_that_a_rough_rule_lacks_is_left_for_a_higher_one():
    _, data, _ = STUDY["simulate"](279, "further")
    results = model_of(279).fit()
    # Both variances are zero there, and the chance of a structural zero is a step in w.
    b = results.params
    chance = stats.logistic.cdf(b["zero[Intercept]"] + b["zero[w]"] * data.w)
    counted = stats.poisson.pmf(data.y, np.exp(b["Intercept"] + b["x"] * data.x + b["w"] * data.w))
    assert results.llf == pytest.approx(
        np.log(chance * (data.y == 0) + (1 - chance) * counted).sum(), abs=1e-5
    )


def test_an_infinite_df_is_reached_in_few_steps():
    results, normal = model_of(6).fit(), model_of(6, family="gaussian").fit()
    assert results.llf == pytest.approx(normal.llf, abs=1e-5)
    assert results._estimate.iterations < 20


def test_a_refit_comes_back_from_an_edge():
    model = model_of(6)
    found, design = model.fit()._estimate, model._problem.whole("a test")
    y = design.response + 0.3 * np.random.default_rng(0).standard_t(2, len(design.response))
    formula, data, options = STUDY["simulate"](6, "further")
    again = refit(model._problem.on(replace(design, response=y)), found)
    assert again.converged
    assert again.loglike == pytest.approx(
        hglm.hglm(formula, data.assign(y=y), **options).fit().llf, abs=0.01
    )


def test_a_zero_model_that_runs_off_is_named():
    with pytest.warns(ConvergenceWarning, match=r"a step from 0 to 1.*zero\[x\]"):
        assert not model_of(11169).fit().converged


def test_a_truncated_count_with_no_finite_scale_says_so():
    with pytest.warns(ConvergenceWarning, match="Nothing bounds the scale"):
        assert not model_of(33, hurdle="~ 1").fit().converged
