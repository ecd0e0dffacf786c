"""Each Arrow and polars type reads as its NumPy twin does."""

from datetime import date, time
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from hglm.errors import DataError
from hglm.formula.table import Table

DAYS = pd.DatetimeIndex(["2024-03-30", "2024-03-31", "2024-04-01", "2024-03-30"])
WORDS, NUMBERS, HALVES = ["b", "c", "a", "b"], [3, 0, 100, 3], [0.5, -2.0, 8.25, 0.5]
FLAGS, HUGE = [True, False, True, True], [2**64 - 1, 2**64 - 2, 1, 2]
WIDTHS, UNITS = (8, 16, 32, 64), ("ms", "us", "ns")
ZONED = DAYS.tz_localize("Europe/Berlin")

# The twin, then the type in Arrow and in polars, where there is one.
TYPES = [
    *((NUMBERS, f"int{n}", getattr(pl, f"Int{n}")) for n in WIDTHS),
    *((NUMBERS, f"uint{n}", getattr(pl, f"UInt{n}")) for n in WIDTHS),
    (NUMBERS, None, pl.Int128),
    ([2**60 + 1, 2**60 + 2, 1, 2], "int64", pl.Int64),
    (np.array(HUGE, np.uint64), "uint64", pl.UInt64),
    (np.array(HALVES, np.float16), "float16", None),
    *((HALVES, f"float{n}", getattr(pl, f"Float{n}")) for n in (32, 64)),
    (FLAGS, "bool", pl.Boolean),
    *((WORDS, kind, pl.String) for kind in ("string", "large_string", pa.string_view())),
    (["1.5", "2", "NA", "4"], "string", pl.String),
    ([word.encode() for word in WORDS], "binary", pl.Binary),
    ([Decimal(str(half)) for half in HALVES], pa.decimal128(9, 2), pl.Decimal(9, 2)),
    ([Decimal(str(half)) for half in HALVES], pa.decimal256(40, 2), None),
    *(([day.date() for day in DAYS], kind, pl.Date) for kind in ("date32", "date64")),
    *((DAYS, pa.timestamp(unit), pl.Datetime(unit)) for unit in UNITS),
    (ZONED, pa.timestamp("us", "Europe/Berlin"), pl.Datetime("us", "Europe/Berlin")),
    *((DAYS - DAYS[0], pa.duration(unit), pl.Duration(unit)) for unit in UNITS),
    ([time(9), time(8), time(17, 30), time(9)], pa.time64("us"), pl.Time),
    ([None] * 4, pa.null(), pl.Null),
    (NUMBERS, pa.run_end_encoded(pa.int32(), pa.int64()), None),
    (pd.Categorical(WORDS, list("bca")), pa.dictionary(pa.int8(), pa.string()), None),
    (pd.Categorical(WORDS, list("bca")), pa.dictionary(pa.uint32(), pa.large_string()), None),
    (pd.Categorical(NUMBERS, [3, 0, 100]), pa.dictionary(pa.int8(), pa.int64()), None),
    (pd.Categorical(WORDS), None, pl.Categorical),
    (
        pd.Categorical(WORDS, list("bca"), ordered=True),
        pa.dictionary(pa.int8(), pa.string(), ordered=True),
        pl.Enum(list("bca")),
    ),
]


def arrow_table(cells, kind):
    return pa.table({"x": pa.chunked_array([pa.array(cells, kind)])})


def arrow_dtypes(cells, kind):
    return pd.DataFrame({"x": pd.arrays.ArrowExtensionArray(pa.array(cells, kind))})


def polars_table(cells, kind):
    return pl.DataFrame({"x": pl.Series(cells, dtype=kind)})


CASES = [
    pytest.param(twin, make, kind, id=f"{make.__name__}-{kind}")
    for twin, arrow, polars in TYPES
    for make, kind in ((arrow_table, arrow), (arrow_dtypes, arrow), (polars_table, polars))
    if kind is not None
]


def read(data):
    column = Table(data).column("x")
    missing = np.zeros(len(data), bool) if column.missing is None else column.missing
    values = column.take(np.flatnonzero(~missing))
    return values.dt.as_unit("us") if values.dtype.kind in "mM" else values, missing.tolist()


@pytest.mark.parametrize("n_missing", [0, 1])
@pytest.mark.parametrize(("twin", "make", "kind"), CASES)
def test_same_as_the_numpy_twin(twin, make, kind, n_missing):
    twin = pd.Series(twin)
    want, missing = read(twin.to_frame("x"))
    got, found = read(make(twin.tolist() + [None] * n_missing, kind))
    assert found == missing + [True] * n_missing
    pd.testing.assert_series_equal(got, want, check_exact=True)


@pytest.mark.parametrize(
    ("make", "kind"),
    [(arrow_table, "float64"), (arrow_dtypes, "float32"), (polars_table, pl.Float64)],
)
def test_nan_and_null_are_both_missing(make, kind):
    assert read(make([0.5, np.nan, None], kind))[1] == [False, True, True]


@pytest.mark.parametrize("make", [arrow_table, arrow_dtypes, polars_table])
@pytest.mark.parametrize("cells", [[[1], [2, 3]], [{"a": 1}, {"a": 2}]])
def test_nested_types_are_refused(make, cells):
    with pytest.raises(DataError, match="one value"):
        read(make(cells, None))


def test_dates_are_times():
    assert read(arrow_dtypes([date(2024, 1, 1), None], "date32"))[0].dtype.kind == "M"
