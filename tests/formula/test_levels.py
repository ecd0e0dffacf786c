import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataWarning
from hglm.formula import build_design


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


DAYS = pd.date_range("2024-03-27", periods=6)


def located(fitted, new, group="g"):
    table = {"y": [1.0, 2, 4, 3], "g": fitted * 2, "f": "a"}
    encoder = build_design(f"y ~ (1|{group})", table)[1]
    return encoder.encode({"g": new, "f": "a"}).groupings[0].codes.tolist()


PARIS = list(DAYS[:2].tz_localize("Europe/Paris"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("group", ["g", "g:factor(g)"])
@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([1 / 3, 2 / 3], np.float32([2 / 3, 0.7])),
        ([1.5, 2.5], ["2.50", "2.51"]),
        (["1.50", "2.50"], [2.5, 3.5]),
        ([1.5, 2.5], [Decimal("2.50"), Decimal(3)]),
        ([2**24, 2**24 + 2], [2**24 + 2, 2**24 + 1]),
        (PARIS, ["2024-03-27T23:00:00Z", "2024-03-28T00:00:00Z"]),
        (list(DAYS[:2]), [datetime.date(2024, 3, 28), datetime.date(2020, 1, 1)]),
        (["a", "b"], [b"b", b"c"]),
    ],
)
def test_a_group_is_found_in_another_dtype(fitted, new, group):
    assert located(fitted, new, group) == [1, -1]


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (PARIS, DAYS[:1]),
        (list(DAYS[:2]), PARIS[:1]),
        (list(DAYS[:2]), ["27/03/2024"]),
        ([0.3, 0.4], [0.1 + 0.2]),
        ([2**25 + 1, 2**26], np.float32([2**25 + 1])),
    ],
)
def test_a_group_that_may_be_a_fitted_one_is_new_with_a_warning(fitted, new):
    with pytest.warns(DataWarning, match="counts as a new group"):
        assert located(fitted, new) == [-1]
