"""Fits of real data against other packages and brute-force integration.

Each case names its source. Of its tolerances, `llf` is absolute, `fe` is in standard errors and
`se` is relative. `var` is relative to the variance, or to a hundredth of the largest if more.
`params` is relative, or absolute below 1. The two tables beside the cases, `shares` and `claims`,
are simulated.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_less

import hglm

FOLDER = Path(__file__).parent / "reference"
CASES = json.loads((FOLDER / "cases.json").read_text())


def load(name):
    path = FOLDER / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else hglm.datasets.load(name)


def assert_estimates(estimates, errors, expected, expected_errors, tolerance):
    shifts = (np.asarray(estimates) - expected) / expected_errors
    assert_allclose(shifts, 0, atol=tolerance["fe"])
    assert_allclose(errors, expected_errors, rtol=tolerance["se"])


@pytest.mark.filterwarnings("error::hglm.errors.ApproximationWarning")
@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_fit_agrees_with_the_reference(case):
    data, tolerance = load(case["data"]), case["tolerance"]
    fit = hglm.hglm(case["formula"], data, **case["model"]).fit(**case["fit"])

    assert fit.converged
    if case["topic"] == "response":
        assert fit.method == "ela"
    elif case["topic"] != "structure":
        assert fit.method == case["fit"].get("method", case["topic"])
    assert fit.llf == pytest.approx(case["llf"], abs=tolerance["llf"])
    names, errors = list(case["se"]), list(case["se"].values())
    expected = [case["fe"][name] for name in names]
    assert_estimates(fit.fe_params[names], fit.bse_fe[names], expected, errors, tolerance)

    largest = max([case.get("scale", 0), *(np.max(cov) for cov in case["cov_re"].values())])
    for group, cov in case["cov_re"].items():
        sizes = np.sqrt(np.maximum(np.diag(cov), largest / 100))
        gaps = np.abs(fit.cov_re[group].to_numpy() - cov)
        assert_array_less(gaps, tolerance["var"] * np.outer(sizes, sizes))
    if "scale" in case:
        assert fit.scale == pytest.approx(case["scale"], rel=tolerance["var"])
    for name, value in case.get("params", {}).items():
        allowed = tolerance["params"]
        assert fit.params[name] == pytest.approx(value, rel=allowed, abs=allowed)
    if known := case.get("ranef"):
        table = fit.ranef(known["group"], method="wald").set_index("level").loc[known["levels"]]
        assert_estimates(table["estimate"], table["se"], known["estimate"], known["se"], tolerance)
