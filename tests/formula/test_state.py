import datetime
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError
from hglm.formula import labels_from_state, labels_to_state
from hglm.formula.state import pack

DATES = pd.DatetimeIndex(["2024-03-01", None, "2024-07-01 12:00:00.000000001"])
MIXED = [1, "1", 2.5, None, True, (1, ("a", np.inf)), b"x", Decimal("1.10"), uuid.UUID(int=5)]


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 20, 3, name="row"),
        pd.Index([2**62, -1]),
        pd.Index([1, 2], dtype="uint8"),
        pd.Index([0.1, np.nan, -np.inf]),
        pd.Index([True, False]),
        pd.Index([1, None], dtype="Int64"),
        pd.Index(["Žofie", "患者", None], name=("a", 1)),
        pd.Index(["a", None], dtype="string"),
        pd.Index([], dtype=object),
        pd.Index([*MIXED, datetime.date(2024, 1, 2), datetime.time(3), DATES[0], pd.NaT]),
        pd.Index([(1, "a"), (2, "b")], tupleize_cols=False),
        DATES,
        DATES.as_unit("s").tz_localize("Europe/Paris"),
        DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=-5, minutes=-30))),
        DATES - DATES[0],
        DATES.to_period("Q"),
        DATES.to_period("M"),
        pd.interval_range(0.0, 1.0, 4),
        pd.CategoricalIndex(["b", None, "a"], ["b", "c", "a"], ordered=True),
        pd.MultiIndex.from_arrays([["a", "b", "a"], DATES], names=["g", None]),
    ],
)
def test_labels_survive_json(index):
    text = json.dumps(labels_to_state(index), allow_nan=False)
    pd.testing.assert_index_equal(labels_from_state(json.loads(text)), index, exact=True)


def test_labels_that_are_objects_are_refused():
    with pytest.raises(DataError, match="Cannot store"):
        labels_to_state(pd.Index([object()]))


@pytest.mark.parametrize(
    ("index", "kind", "fields"),
    [
        (pd.Index([1]), "values", "dtype values"),
        (pd.RangeIndex(1), "range", "range"),
        (pd.CategoricalIndex(["a"]), "categories", "levels codes ordered"),
        (pd.MultiIndex.from_arrays([[1], [2]]), "multi", "levels codes"),
        (DATES, "times", "dtype ticks zone"),
        (DATES.to_period("M"), "periods", "ticks frequency"),
        (pd.interval_range(0, 1), "intervals", "ends closed"),
    ],
)
def test_names_in_a_saved_file(index, kind, fields):
    state = labels_to_state(index)
    assert (state["kind"], set(state)) == (kind, {"kind", "names", *fields.split()})


def test_tags_in_a_saved_file():
    values = [*MIXED[5:], datetime.date(2024, 1, 2), datetime.time(3), DATES[0], pd.NA, np.nan]
    values += [{}, DATES, pd.Series([1]), np.zeros(1), np.array([None])]
    tags = "tuple bytes decimal uuid date time label missing float dict labels series array objects"
    assert " ".join(tag for value in pack(values, {}) for tag in value) == tags
