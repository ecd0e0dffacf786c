import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning
from hglm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DataWarning")
MODEL = "y ~ x + f + (1|g)"


def reread(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


def polars(table):
    labels = [label if isinstance(label, str) else None for label in table.f]
    return pytest.importorskip("polars").DataFrame({**table.to_dict("list"), "f": labels})


FORMS = {
    "as it is": lambda d: d,
    "repeated index": lambda d: d.set_axis([0] * len(d)),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow dtypes": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow categories": lambda d: arrow(d.astype({"f": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "arrow table": arrow,
    "polars": polars,
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(y=[Decimal(str(v)) for v in d.y]),
    "sparse": lambda d: d.astype({"x": pd.SparseDtype(float)}),
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": dict,
    "records": lambda d: d.to_dict("records"),
    "categories": lambda d: d.astype({"f": "category", "g": "category"}),
    "dates as groups": lambda d: d.assign(g=pd.to_datetime(d.g, unit="D")),
    "empty rows": lambda d: reread(d.to_csv(index=False) + ",,,,,\n"),
    "missing values in an unused column": lambda d: d.assign(note=np.nan),
    "repeated unused column": lambda d: pd.concat([d, d.z], axis=1),
    "byte-order mark": lambda d: d.rename(columns={"y": "\ufeffy"}),
    "misdecoded byte-order mark": lambda d: d.rename(columns={"y": 'ï»¿"y"'}),
}


@pytest.mark.parametrize("blanked", [None, "y", "x", "f", "g"])
@pytest.mark.parametrize("form", FORMS)
def test_same_as_the_clean_table(sleep, put, assert_same, form, blanked):
    formula = "y ~ scale(x) + f + (x|g)"
    data = FORMS[form](put(sleep, blanked, None) if blanked else sleep)
    design, encoder = build_design(formula, data)
    assert_same(design, build_design(formula, sleep.drop(7) if blanked else sleep)[0])
    complete = encoder.encode(data).complete
    assert complete[:180].tolist() == [i != 7 or blanked in (None, "y") for i in range(180)]


@pytest.mark.parametrize("marker", ["NA", ".", "", "  ", "#N/A", pd.NA])
@pytest.mark.parametrize("column", ["y", "x", "g"])
def test_missing_markers_among_numbers(sleep, put, assert_same, column, marker):
    design = build_design(MODEL, put(sleep, column, marker))[0]
    assert_same(design, build_design(MODEL, sleep.drop(7))[0])
    assert design.n_dropped == 1
    assert marker is pd.NA or repr(marker) in design.notes[0]


@pytest.mark.parametrize("column", ["y", "x", "g"])
def test_numbers_and_their_text_in_one_column(sleep, put, assert_same, column):
    data = put(sleep, column, str(sleep[column][7]))
    assert_same(build_design(MODEL, data)[0], build_design(MODEL, sleep)[0])


def test_a_missing_value_does_not_rename_levels(sleep, put):
    names = build_design("y ~ C(x)", put(sleep, "x", None))[0].fixed.names
    assert names == build_design("y ~ C(x)", sleep)[0].fixed.names


def test_codes_keep_their_zeros(sleep, put):
    data = put(sleep.assign(g="0" + sleep.g.astype(str)), "g", "")
    assert build_design(MODEL, data)[0].groupings[0].levels[0] == "0308"


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.rename(columns={"x": "X "}), "Did you mean 'X '"),
        (lambda d: d.set_index("g"), "reset_index"),
        (lambda d: pd.concat([d, d.x], axis=1), "more than one column 'x'"),
        (lambda d: reread(d.to_csv(index=False, sep=";")), "sep=';'"),
        (lambda d: reread(d.to_csv(index=False, sep="\t")), r"sep='\\t'"),
        (lambda d: reread("Sleep,,,,,\n" + d.to_csv(index=False)), "skiprows"),
        (lambda d: reread("Sleep\n" + d.to_csv(index=False)), "skiprows"),
        (lambda d: reread(d.to_csv(index=False, header=False)), "header=None"),
        (lambda d: reread(2 * d.to_csv(index=False)), "header seems to be repeated"),
        (lambda d: reread(d.to_csv(index=False) + "53731,810,Total,odd,,\n"), "'Total'"),
        (lambda d: d.assign(x=pd.to_datetime(d.x, unit="D")), "'x'.*days"),
        (lambda d: d.assign(x=d.x.replace(3, np.inf)), "'x' is infinite in 18 rows"),
        (lambda d: d.assign(x=d.x + 1j), "complex"),
        (lambda d: d.assign(x=[[1]] * 180), "lists"),
        (lambda d: d.assign(x=np.nan), "no row.*'x' in 180 of 180"),
        (lambda d: d.head(0), "empty"),
        (lambda d: {**d.to_dict("list"), "x": [1, 2]}, "2 values"),
        (lambda d: "sleep.csv", "read_csv"),
    ],
)
def test_refused_with_the_cause(sleep, spoil, message):
    with pytest.raises(DataError, match=message):
        build_design(MODEL, spoil(sleep))


def test_the_table_is_not_changed(sleep, put):
    data = put(put(sleep, "x", "NA"), "f", None, row=3)
    before = data.copy()
    build_design(MODEL, data, offset=np.ones(180))[1].encode(data, offset=0)
    pd.testing.assert_frame_equal(data, before)


def test_a_header_that_pandas_renamed_warns(sleep):
    with pytest.warns(DataWarning, match="repeated header"):
        build_design(MODEL, reread(sleep.rename(columns={"z": "x"}).to_csv(index=False)))
