"""The results of a Dask fit, against those in memory."""

import pickle

import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import hglm
from hglm.errors import ModelError


def test_summary_and_tests(counts, nested):
    parts, whole = counts
    assert str(parts.summary()) == str(whole.summary())
    assert_frame_equal(parts.ratios(), whole.ratios())
    assert_frame_equal(parts.wald_test_terms().table, whole.wald_test_terms().table)
    ratios = [r.delta_method(lambda params: np.exp(params["x"])).summary_frame() for r in counts]
    assert_frame_equal(*ratios)
    frames = [results.summary_frame(ddf="satterthwaite") for results in nested]
    assert_frame_equal(*frames, rtol=1e-3)
    assert_frame_equal(*(results.anova() for results in counts), rtol=1e-3)


@pytest.mark.parametrize("method", ["wald", "h", "c2", "c3"])
def test_intervals(counts, method):
    parts, whole = counts
    limits = [results.conf_int(method=method) for results in counts]
    assert (limits[0] - limits[1]).abs().div(whole.bse, axis=0).max(axis=None) < 0.02
    effects = [results.ranef(method=method, scale="u") for results in (parts, whole)]
    assert_frame_equal(*effects, rtol=0.03)


def test_profile_intervals_for_the_parameters(both):
    parts, whole = both("y ~ 1 + (1|g)")
    assert_frame_equal(
        *(results.conf_int(method="profile") for results in (parts, whole)), rtol=1e-3
    )
    with pytest.raises(ModelError, match="for every effect"):
        parts.ranef(method="profile")


def test_h_confidence_with_dispersion_formulas(both):
    parts, whole = both("y ~ x + (1|g)", dispersion="~ z", random_dispersion={"g": "~ of_group"})
    for method in ("h", "c2"):
        differences = parts.conf_int(method=method) - whole.conf_int(method=method)
        assert differences.abs().div(whole.bse, axis=0).max(axis=None) < 0.05
    assert_series_equal(parts.resid_pearson.compute(), whole.resid_pearson, atol=1e-3)


def test_joint_confidence(counts):
    parts, whole = (results.h_confidence() for results in counts)
    for what in (("g", 7), lambda params, effects: np.exp(params["x"])):
        assert parts.interval(what) == pytest.approx(whole.interval(what), abs=0.02)
    assert list(parts.draws(5).columns) == list(counts[1].params.index)
    with pytest.raises(ModelError, match="no level 99"):
        parts.interval(("g", 99))
    with pytest.raises(ModelError, match="all the rows"):
        parts.interval(lambda params, effects: effects["g"].iloc[0, 0])


def test_too_few_groups_have_no_confidence_distribution(in_parts, table):
    results = hglm.hglm("y ~ of_group + (1|g)", in_parts(table[table.g < 2])).fit()
    with pytest.raises(ModelError, match="improper"):
        results.conf_int(method="h")


def test_effects_of_nested_groups(nested):
    assert_frame_equal(*(results.ranef(method="wald") for results in nested), atol=1e-3)


@pytest.mark.parametrize(
    "use",
    [
        lambda results: results.icc(),
        lambda results: results.simulate(),
        lambda results: results.model.endog,
        lambda results: results.model.modification(results.params),
        lambda results: results.conf_int(method="bootstrap"),
        lambda results: results.delta_method(lambda params, effects: 0),
        lambda results: hglm.anova(results, results.model.fit(reml=False)),
        pickle.dumps,
    ],
)
def test_what_needs_the_rows_says_so(counts, use):
    with pytest.raises(ModelError, match="Dask"):
        use(counts[0])


def test_kenward_roger_adds_over_the_partitions(both):
    fits = both("y ~ x + f + (1|g)", fit={"reml": True})
    assert_frame_equal(*(results.anova(ddf="kenward-roger") for results in fits), rtol=1e-3)
