import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, HGLMError, LimitError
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
        ("y ~ (1|g)", {"random_dispersion": {"g": "~ (1|f)"}}, "fixed terms only"),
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
