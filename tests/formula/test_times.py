import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning
from hglm.formula import build_design

WEEKS = [1, 2, 4, 12]


@pytest.fixture
def trial():
    week = pd.Series(np.tile(WEEKS, 3))
    label = "W" + week.astype(str)
    return pd.DataFrame(
        {
            "y": np.sin(np.arange(12)),
            "id": np.repeat([1, 2, 3], 4),
            "week": week,
            "category": week.astype("category"),
            "label": label,
            "visit": pd.Categorical(label, ["W0", "W1", "W2", "W4", "W12", "W24"], ordered=True),
        }
    )


def steps(encoder, table):
    return encoder.encode(table).groupings[0].times.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("time", "expected"),
    [
        ("factor(week) + 0", [0, 1, 2, 3]),
        ("category - 1", [0, 1, 2, 3]),
        ("visit + 0", [0, 1, 2, 3]),
        ("visit", [0, 1, 2, 3]),
        ("factor(label, levels=c('W12', 'W1', 'W2', 'W4'))", [1, 2, 3, 0]),
        ("week + 0", WEEKS),
        ("category", WEEKS),
    ],
)
def test_a_level_is_one_step_and_a_number_is_itself(trial, time, expected):
    design, encoder = build_design(f"y ~ ar1({time}|id)", trial)
    assert steps(encoder, trial[:4]) == expected
    new = encoder.encode(trial.iloc[[7, 2]].astype(str))
    np.testing.assert_array_equal(new.groupings[0].codes, design.groupings[0].codes[[7, 2]])


def test_later_levels_can_be_forecast_and_others_are_refused(trial):
    design, encoder = build_design("y ~ ar1(visit + 0|id)", trial)
    assert "one level of 'W1', 'W2', 'W4', 'W12'" in design.notes[0]
    assert steps(encoder, {"id": 1, "visit": ["W24"]}) == [4]
    with pytest.raises(DataError, match="'W3', which has no place"):
        steps(encoder, {"id": 1, "visit": ["W3"]})


def test_a_doubtful_order_gets_a_warning(trial):
    with pytest.warns(DataWarning, match="alphabetical order: 'W1', 'W12'"):
        build_design("y ~ ar1(factor(label) + 0|id)", trial)
    with pytest.warns(DataWarning, match="No row has 'W2'"):  # glmmTMB 1.1.5 drops the level too
        encoder = build_design("y ~ ar1(visit + 0|id)", trial[trial.week != 2])[1]
    assert steps(encoder, trial[2:4]) == [1, 2]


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
