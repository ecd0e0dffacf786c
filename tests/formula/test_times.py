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
