"""The fits of means_reference.R, and its values."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import hglm

R = json.loads(Path(__file__).with_name("means_reference.json").read_text().replace('"NA"', "NaN"))
SEIZURES, WOMEN = hglm.datasets.load("epilepsy"), hglm.datasets.load("contraception")
CAKE = hglm.datasets.load("cake").astype({"replicate": int})
CAKE = CAKE[(CAKE.index % 11 != 0) & (CAKE.index % 7 != 0) & (CAKE.replicate <= 5)]
CAKE = CAKE.assign(heat=CAKE.temp.astype("category"))
PLOTS = " + (1|replicate) + (1|recipe:replicate)"


@cache
def cake(terms="recipe*heat", empty_cell=False):
    data = CAKE.query("recipe != 'A' or temp != 175") if empty_cell else CAKE
    return hglm.hglm(f"angle ~ {terms}{PLOTS}", data).fit(reml=True)


@cache
def binomial():
    formula = "use ~ urban*livch + I(age/10) + I(age**2/100) + (1|district)"
    return hglm.hglm(formula, WOMEN, family="binomial").fit()


@cache
def count():
    formula = "y ~ trt*factor(period) + log(base) + offset(log(age)) + (1|subject)"
    return hglm.hglm(formula, SEIZURES, family="poisson").fit()


@cache
def two_part():
    options = {"family": "poisson", "zero_inflation": "~ trt + lage"}
    return hglm.hglm("y ~ trt + lbase", SEIZURES, **options).fit()


@cache
def ordinal():
    data = hglm.datasets.load("wine")
    return hglm.hglm("rating ~ temp + contact + (1|judge)", data, family="ordinal").fit()


def assert_matches(results, expected, tolerance=2e-3):
    """Compare with emmeans, to within a share of each standard error."""
    table, want = results.summary_frame(), {k: np.array(v, float) for k, v in expected.items()}
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(table[column] / want["se"], want[column] / want["se"], 0, tolerance)
    assert_allclose(table["df"], want["df"], rtol=tolerance)
    if "pvalue" in table:
        assert_allclose(table["pvalue"], want["pvalue"], rtol=10 * tolerance)
