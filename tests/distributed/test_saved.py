"""Saving and copying a Dask fit, with its rows or without."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import hglm
from hglm.errors import ModelError


def reloaded(results, folder):
    results.save(folder / "fit.hglm")
    return hglm.load(folder / "fit.hglm")


def assert_same_predictions(found, wanted, rows):
    assert str(found.summary()).split()[:40] == str(wanted.summary()).split()[:40]
    figures = ([r.llf, r.bic, r.nobs, r.scale, r.df_model, *r.bse] for r in (found, wanted))
    np.testing.assert_allclose(*figures, rtol=2e-3)
    for ask in (
        lambda r: r.ranef(method="wald"),
        lambda r: r.cov_re["g"],
        lambda r: r.get_prediction(rows, which="linear").summary_frame(obs=False),
        lambda r: pd.DataFrame(r.predict(rows, marginal=True)),
    ):
        assert_frame_equal(ask(found), ask(wanted), rtol=2e-3, atol=1e-3)


@pytest.fixture(scope="module")
def new(table):
    return table[:8].assign(
        g=lambda d: d.g.mask(d.index == 102, 999), pupil=lambda d: d.pupil.mask(d.index < 103, 999)
    )


@pytest.fixture(scope="module")
def varied(both):
    formula = "y ~ log(z) + f + (1|g) + ar1(time|g:inner)"
    return both(formula, dispersion="~ x", random_dispersion={"g": "~ of_group"})


@pytest.mark.parametrize("name", ["counts", "nested", "grades", "frailty", "varied"])
def test_a_large_fit_keeps_its_effects_but_not_its_rows(
    request, too_many_rows, tmp_path, new, name
):
    parts, whole = request.getfixturevalue(name)
    loaded = pickle.loads(pickle.dumps(reloaded(reloaded(parts, tmp_path), tmp_path)))
    assert len(loaded.model._backend.outline.response) < 60
    assert_same_predictions(loaded, whole, new)


@pytest.mark.parametrize(
    "use",
    [
        lambda r: r.resid,
        lambda r: r.predict(),
        lambda r: r.icc(),
        lambda r: r.simulate(),
        lambda r: r.ranef(),
        lambda r: r.ranef(method="plugin"),
        lambda r: r.ranef(method="c3"),
        lambda r: r.conf_int(method="profile"),
        lambda r: r.conf_int(method="bootstrap"),
        lambda r: r.marginal_means("f"),
        lambda r: r.marginal_effects("x"),
        lambda r: r.model.fit(),
        lambda r: r.model.exog,
        lambda r: r.test_overdispersion(),
    ],
)
def test_its_few_rows_never_stand_in_for_the_table(counts, too_many_rows, use):
    with pytest.raises(ModelError, match="needs the fitted rows"):
        use(copy.deepcopy(counts[0]))


def test_what_needs_no_rows_is_still_there(counts, frailty, too_many_rows, new):
    for fits, ask in (
        (counts, lambda r: r.marginal_means("f", at={"x": 0, "z": 1}).summary_frame()),
        (counts, lambda r: r.anova()),
        (frailty, lambda r: r.predict_survival(new, [20])),
    ):
        assert_frame_equal(ask(copy.copy(fits[0])), ask(fits[1]), rtol=2e-3)


@pytest.mark.parametrize("name", ["frailty", "varied"])
def test_a_small_fit_is_saved_whole(request, tmp_path, new, name):
    parts, whole = request.getfixturevalue(name)
    loaded = reloaded(parts, tmp_path)
    assert_same_predictions(loaded, whole, new)
    assert_series_equal(loaded.resid, whole.resid, atol=2e-3)
    assert_frame_equal(*(r.marginal_means("f").summary_frame() for r in (loaded, whole)), rtol=2e-3)


def test_repeated_measures_are_saved_whole(both, visits, tmp_path):
    parts, whole = both("y ~ x", visits, residual_cov="cs(time|pupil)")
    assert reloaded(parts, tmp_path).model.fit().llf == pytest.approx(whole.llf)


def test_it_predicts_in_a_process_with_no_dask(counts, too_many_rows, tmp_path):
    counts[0].save(tmp_path / "fit.hglm")
    row = {"x": [0.5], "f": ["a"], "z": [2.0], "g": [7]}
    code = (
        "import sys; sys.modules.update(dask=None, distributed=None); import hglm; "
        f"print(hglm.load(sys.argv[1]).predict({row}).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.hglm"])
    assert float(printed) == pytest.approx(counts[1].predict(row).item(), rel=1e-4)


def test_a_file_of_format_2_without_rows_opens():
    """It is sleepstudy's fit on Dask, saved with `GATHERED_ROWS` at 100. Never write it again."""
    loaded, data = (
        hglm.load(Path(__file__).with_name("without_rows.hglm")),
        hglm.datasets.load("sleepstudy"),
    )
    wanted = hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit()
    assert_frame_equal(
        *(r.get_prediction(data).summary_frame() for r in (loaded, wanted)), rtol=1e-4
    )
