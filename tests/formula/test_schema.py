"""The names in a saved file. To change or drop a released one needs a new version."""

import json
from pathlib import Path

import numpy as np
import pytest

from hglm.errors import HGLMError
from hglm.formula import build_design, design_from_arrays, encoder_from_state

FIELDS = {
    "encoder": "version response fixed groups predictors offsets_and_weights missing array_model "
    "fitted_rows follow_up covariates user_names constants modules transforms not_rowwise dtypes",
    "covariate": "values levels is_factor",
    "expression": "name columns python numeric_columns",
    "response": "name expressions binomial levels",
    "matrix": "products kept basis aliases hides_intercept",
    "product": "term factors",
    "factor": "expression names levels contrasts",
    "group": "name key levels effects block_sizes ar1 has_random_cov dispersion predictor "
    "spline coordinates",
    "key": "expressions levels",
    "ar1": "time clock series steps",
    "clock": "unit origin step day_of_month time_zone levels",
    "offsets_and_weights": "formula_offsets offset exposure var_weights freq_weights",
    "array_model": "exog groups exog_re terms",
    "array_columns": "argument names by_name",
}


def saved(encoder):
    return json.loads(json.dumps(encoder.to_state()[0], allow_nan=False))


def test_names_of_the_records(sleep):
    state = saved(build_design("y ~ f + ar1(x|g)", sleep)[1])
    arrays = saved(design_from_arrays(sleep.y, sleep[["x"]], sleep.g)[1])["array_model"]
    product, group = state["fixed"]["products"][1], state["groups"][0]
    records = {
        "encoder": state,
        "covariate": saved(build_design("y ~ exp(x)", sleep)[1])["covariates"]["x"],
        "expression": product["factors"][0]["expression"],
        "matrix": state["fixed"],
        "product": product,
        "factor": product["factors"][0],
        "group": group,
        "key": group["key"],
        "ar1": group["ar1"],
        "clock": group["ar1"]["clock"],
        "array_model": arrays,
        "array_columns": arrays["exog"],
        **{name: state[name] for name in ("response", "offsets_and_weights")},
    }
    assert {name: " ".join(record) for name, record in records.items()} == FIELDS
    assert state["version"] == 2


def test_the_manual_names_every_field():
    manual = (Path(__file__).parents[2] / "docs" / "reports.md").read_text(encoding="utf-8")
    assert [name for name in " ".join(FIELDS.values()).split() if f"`{name}`" not in manual] == []


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("scale(z)", "center ddof scale"),
        ("poly(z, 2)", "alpha norms2"),
        ("bs(z, 4)", "knots lower_bound upper_bound"),
        ("ns(z, 2)", "knots"),
        ("cr(z, df=3, constraints='center')", "constraints cyclic knots lower_bound upper_bound"),
        ("cut(z, 2)", "breaks numbered"),
        ("ave(z, g)", "keys levels values"),
    ],
)
def test_names_of_what_transforms_learn(sleep, term, names):
    transforms = saved(build_design(f"y ~ {term}", sleep)[1])["transforms"]
    assert sorted(dict(transforms[term]["1"]["dict"])) == names.split()


def test_calls_are_numbered_from_the_inside_out(sleep):
    state = saved(build_design("y ~ I(log(x + 1) - mean(x) * max(x))", sleep)[1])
    expression = state["fixed"]["products"][1]["factors"][0]["expression"]
    assert expression["python"] == "I(log(_0 + 1) - mean(_0) * max(_0))"
    assert state["transforms"] == {expression["name"]: {"2": 4.5, "3": 9}}


def test_names_of_the_columns_that_came_as_arrays(sleep):
    state = saved(design_from_arrays(sleep.y, sleep.x, sleep.g, sleep.z, offset=np.ones(180))[1])
    group = state["groups"][0]
    expressions = [
        state["response"]["expressions"][0],
        state["fixed"]["products"][0]["factors"][0]["expression"],
        group["key"]["expressions"][0],
        group["effects"]["products"][0]["factors"][0]["expression"],
        state["offsets_and_weights"]["offset"],
    ]
    names = [expression["columns"][0] for expression in expressions]
    assert names == ["endog[0]", "exog[0]", "groups[g]", "exog_re of 'g'[0]", "`offset`"]


def test_a_later_version_is_refused(sleep):
    state, arrays = build_design("y ~ x", sleep)[1].to_state()
    with pytest.raises(HGLMError, match=r"version 3.*Upgrade"):
        encoder_from_state(state | {"version": 3}, arrays)
