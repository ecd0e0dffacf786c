import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning, HGLMError, LimitError
from hglm.formula import build_design


def test_terms_of_one_group_merge(sleep):
    first, second = build_design("y ~ (x|g) + (1|h) + (0 + z|g)", sleep)[0].groupings
    assert (first.name, first.blocks, second.name) == ("g", (2, 1), "h")
    assert first.columns.names == ("Intercept", "x", "z")
    pd.testing.assert_index_equal(first.levels, pd.Index(np.unique(sleep.g)))
    np.testing.assert_array_equal(first.levels[first.codes], sleep.g)
    basis = first.columns.basis
    assert not basis[:2, 2].any()
    q = first.columns.values @ basis
    np.testing.assert_allclose(q[:, :2].T @ q[:, :2] / 180, np.eye(2), atol=1e-12)
    assert np.mean(q[:, 2] ** 2) == pytest.approx(1)


def test_a_double_bar_separates_the_columns_of_a_factor(sleep):
    assert build_design("y ~ (h||g)", sleep)[0].groupings[0].blocks == (1, 1, 1)


def test_nested_labels(sleep):
    design, encoder = build_design("y ~ (1|g/f)", sleep[::-1])
    inner = design.groupings[1]
    assert (inner.name, inner.levels[:3].tolist()) == ("g:f", ["308:even", "308:odd", "309:even"])
    new = encoder.encode({"g": [309.0, 5.0, 5.0, 308.0], "f": ["even", "odd", "odd", "new"]})
    assert new.groupings[1].codes.tolist() == [2, -1, -1, -1]
    assert new.groupings[1].unseen.tolist() == [-1, 0, 0, 1]


def test_levels_follow_their_categories(sleep):
    data = sleep.assign(h=pd.Categorical(sleep.h, ["r", "unused", "p", "q"]))
    assert build_design("y ~ (1|h)", data)[0].groupings[0].levels.tolist() == ["r", "p", "q"]


@pytest.mark.parametrize("fitted", [int, float, str, "category"])
@pytest.mark.parametrize("new", [[309, 1], [309.0, 1.5], ["309", "x"], ["309.0", 1]])
def test_labels_match_across_dtypes(sleep, fitted, new):
    encoder = build_design("y ~ (1|g)", sleep.astype({"g": fitted}))[1]
    assert encoder.encode({"g": new}).groupings[0].codes.tolist() == [1, -1]


def test_dates_match_in_any_form(sleep):
    encoder = build_design("y ~ (1|x)", sleep.assign(x=pd.to_datetime(sleep.x, unit="D")))[1]
    day = pd.Timestamp("1970-01-03")
    for label in (day, day.date(), "1970-01-03", np.datetime64("1970-01-03")):
        assert encoder.encode({"x": [label]}).groupings[0].codes.tolist() == [2]


def test_a_new_label_that_nearly_matches_warns(sleep):
    with pytest.warns(DataWarning, match="'P ' looks like 'p'"):
        build_design("y ~ (1|h)", sleep)[1].encode({"h": ["P "]})


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1|g) + (x|g)", {}, "'Intercept' more than once"),
        ("y ~ (x + I(2*x)|g)", {}, r"'I\(2 \* x\)' of 'g'"),
        ("y ~ (1|one)", {}, "'one' has one level"),
        ("y ~ (1|g)", {"random_cov": {"G": None}}, "names 'G'.*'g'"),
        ("y ~ (1|g)", {"random_dispersion": "~ x"}, "dict"),
        ("y ~ (1|g)", {"random_dispersion": {"g": "~ x"}}, "'x' varies within g 308"),
        ("y ~ (x|g)", {"random_dispersion": {"g": "~ 1"}}, "one variance"),
        ("y ~ (1|g)", {"dispersion": "~ (1|g)"}, "fixed terms only"),
        ("y ~ (1|g)", {"dispersion": "y ~ x"}, "no response"),
        ("y ~ ar1(z|g)", {}, "whole numbers"),
        ("y ~ ar1(f|g)", {}, "needs the order of 'even', 'odd'"),
        ("y ~ ar1(g|g)", {}, "more than one time"),
    ],
)
def test_refused_with_the_cause(sleep, formula, options, message):
    with pytest.raises(HGLMError, match=message):
        build_design(formula, sleep.assign(one="a"), **options)


def test_too_many_effects(sleep):
    with pytest.raises(LimitError, match="180 levels"):
        build_design("y ~ (C(z)|g)", sleep)


def test_dispersion_by_level(sleep):
    data = sleep.assign(u=sleep.g % 7)[3:]
    design, encoder = build_design("y ~ (1|g)", data, random_dispersion={"g": "~ u"})
    (grouping,) = design.groupings
    np.testing.assert_array_equal(grouping.dispersion.values[:, 1], grouping.levels % 7)
    q = grouping.dispersion.values @ grouping.dispersion.basis
    np.testing.assert_allclose(q.T @ q / 18, np.eye(2), atol=1e-12)
    new = encoder.encode({"g": [1, 2], "u": [5, None]})
    np.testing.assert_array_equal(new.groupings[0].dispersion, [[1, 5], [np.nan, np.nan]])
    assert np.isnan(encoder.encode({"g": [1]}).groupings[0].dispersion).all()


def test_a_known_covariance_sets_the_levels(sleep):
    labels = [999.0, *np.unique(sleep.g)[::-1]]
    matrix = pd.DataFrame(np.eye(19), labels, labels)
    design, encoder = build_design("y ~ (1|g)", sleep, random_cov={"g": matrix})
    (grouping,) = design.groupings
    assert grouping.structure.n_levels == len(grouping.levels) == 19
    np.testing.assert_array_equal(grouping.levels[grouping.codes], sleep.g)
    assert grouping.levels[encoder.encode({"g": [999]}).groupings[0].codes[0]] == 999
    with pytest.raises(DataError, match="not in its random_cov: 308"):
        build_design("y ~ (1|g)", sleep, random_cov={"g": matrix.iloc[:-1, :-1]})


def test_ar1_levels_and_prediction():
    data = {"y": [1.0, 2, 3, 4, 5], "t": [7, 2, 2, 3, 2], "g": ["b", "b", "a", "a", "a"]}
    design, encoder = build_design("y ~ ar1(t|g) + (1|g) + ar1(t)", data)
    assert [grouping.name for grouping in design.groupings] == ["ar1(t|g)", "g", "t"]
    several, _, single = design.groupings
    assert several.levels.tolist() == [("a", 2), ("a", 3), ("b", 2), ("b", 7)]
    assert several.codes.tolist() == [3, 2, 0, 1, 0]
    assert several.structure.series.tolist() == [0, 0, 1, 1]
    assert several.structure.times.tolist() == [2, 3, 2, 7]
    assert single.levels.tolist() == single.structure.times.tolist() == [2, 3, 7]
    new = encoder.encode({"t": [7.0, 9, 2, 9], "g": ["b", "b", "c", "b"]}).groupings[0]
    assert (new.codes.tolist(), new.unseen.tolist()) == ([3, -1, -1, -1], [-1, 0, 1, 0])
    assert (new.series.tolist(), new.times.tolist()) == ([1, 1, -1, 1], [7, 9, 2, 9])


@pytest.mark.parametrize(
    "times",
    [
        *(
            pd.date_range("2023-01-01", periods=9, freq=f)
            for f in ["h", "D", "W", "MS", "ME", "QS", "QE", "YS", "YE"]
        ),
        pd.date_range("2023-01-01", periods=9, freq="MS") + pd.Timedelta(days=14, hours=9),
        pd.DatetimeIndex([pd.Timestamp("2023-01-30") + pd.DateOffset(months=k) for k in range(9)]),
        pd.date_range("2023-03-24", periods=9, freq="D", tz="Europe/Paris"),
        pd.date_range("2023-03-26", periods=9, freq="h", tz="Europe/Paris"),
        pd.period_range("2023", periods=9, freq="Q"),
        pd.timedelta_range("1D", periods=9, freq="2D"),
    ],
)
def test_dates_count_in_their_own_steps(times):
    design, encoder = build_design("y ~ ar1(t)", {"y": [1.0, 3, 2, 5], "t": times[[5, 0, 1, 3]]})
    assert design.groupings[0].structure.times.tolist() == [0, 1, 3, 5]
    assert encoder.encode({"t": times}).groupings[0].times.tolist() == list(range(9))


def test_uneven_dates_are_refused():
    times = pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-18"])
    with pytest.raises(DataError, match=r"2024-01-18.*steps of 7 days"):
        build_design("y ~ ar1(t)", {"y": [1, 2, 4], "t": times})


@pytest.mark.parametrize("label", [lambda g: (g % 2, f"s{g}"), lambda g: g if g % 2 else f"s{g}"])
def test_tuples_and_mixed_labels(sleep, label):
    data = sleep.assign(g=[label(g) for g in sleep.g])
    design, encoder = build_design("y ~ (1|g)", data)
    (grouping,) = design.groupings
    assert (pd.crosstab(grouping.codes, sleep.g) > 0).sum().tolist() == [1] * 18
    assert len(grouping.levels) == 18
    for rows in ([0], [10], [0, 10, 20]):
        found = encoder.encode(data.iloc[rows]).groupings[0]
        np.testing.assert_array_equal(found.codes, grouping.codes[rows])
