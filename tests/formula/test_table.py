import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import hglm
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
    "gaps in an unused column": lambda d: d.assign(note=np.nan),
    "repeated unused column": lambda d: pd.concat([d, d.z], axis=1),
    "byte-order mark": lambda d: d.rename(columns={"y": "\ufeffy"}),
    "misdecoded byte-order mark": lambda d: d.rename(columns={"y": 'ï»¿"y"'}),
}


@pytest.mark.parametrize("gap", [None, "y", "x", "f", "g"])
@pytest.mark.parametrize("form", FORMS)
def test_same_as_the_clean_table(sleep, put, assert_same, form, gap):
    formula = "y ~ scale(x) + f + (x|g)"
    data = FORMS[form](put(sleep, gap, None) if gap else sleep)
    design, encoder = build_design(formula, data)
    assert_same(design, build_design(formula, sleep.drop(7) if gap else sleep)[0])
    complete = encoder.encode(data).complete
    assert complete[:180].tolist() == [i != 7 or gap in (None, "y") for i in range(180)]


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


def test_a_gap_does_not_rename_levels(sleep, put):
    names = build_design("y ~ C(x)", put(sleep, "x", None))[0].fixed.names
    assert names == build_design("y ~ C(x)", sleep)[0].fixed.names


def test_codes_keep_their_zeros(sleep, put):
    data = put(sleep.assign(g="0" + sleep.g.astype(str)), "g", "")
    assert build_design(MODEL, data)[0].groupings[0].levels[0] == "0308"


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2", "3+"],
        ["1", "2", "3"],
        ["10%", "20%"],
        ["NA", "EU", "None"],
        ["none", "1", "2"],
        ["partial", "total"],
        [f"{year}{stream}" for year in range(1, 5) for stream in "ABC"],
        [f"{k}.{country}" for k in range(1, 5) for country in ("NL", "SP", "SW")],
        ["1st", "2nd", "3rd", *(f"{k}th" for k in range(4, 13))],
        [f"E11.{k}" for k in range(10)],
        [f"week {k}" for k in range(12)],
        [f"{k}-{k + 4}" for k in range(0, 60, 5)],
    ],
)
def test_lists_of_labels_are_factors(sleep, labels):
    design = build_design("y ~ dose", sleep.assign(dose=np.resize(labels, 180)))[0]
    assert design.fixed.values.shape == (180, len(labels))


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        ("{},5".format, "decimal=','"),
        (lambda x: f"{x % 3},5", "decimal=','"),
        ("{},000.5".format, "'1,000.5'"),
        (lambda x: f"{x + 1},000", "thousands=','"),
        ("1\u00a0{}00".format, "thousands"),
        ("{}%".format, "per cent"),
        ("{} kg".format, "units"),
        ("${}".format, "symbols"),
        *(
            (spelling.format, "symbols")
            for spelling in (
                *("R$ {},50", "CHF {}.50", "₹{}00", "{}.5 °C", "{}.5 m2", "{} months", "{}kg"),
                *("{}.5 ± 0.1", "–{}.5", "{}·5", '"{}.5"', "{}٫٥", "$1 {}00"),
            )
        ),
        (lambda x: f"{x % 3},5 %", "decimal=','"),
        (lambda x: f"1 {x % 3}00,5", "decimal=','"),
        ("1{} Jan 2024".format, "to_datetime"),
        ("Jan 1{}, 2024".format, "to_datetime"),
        ("({}.5)".format, "negative"),
        ("1{}/02/2024".format, "to_datetime"),
        (lambda x: x or "n.d.", r"'n\.d\.'.*na_values"),
        (str, "to_numeric"),
    ],
)
def test_numbers_as_text_never_become_a_factor(sleep, spell, message):
    data = sleep.assign(dose=[spell(x) for x in sleep.x])
    with pytest.raises(DataError, match=f"'dose'.*{message}.*C\\(dose\\)"):
        build_design("y ~ dose", data)
    assert len(build_design("y ~ C(dose)", data)[0].fixed.names) == data.dose.nunique()


def test_plain_decimals_as_text_are_numbers(sleep, assert_same):
    design = build_design("y ~ z + log(x + 1)", sleep.astype(str))[0]
    assert_same(design, build_design("y ~ z + log(x + 1)", sleep)[0])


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


@pytest.mark.parametrize("label", ["odd ", "Odd", "ｏdd", "o\u200bdd", "?", "Total"])
@pytest.mark.parametrize("formula", ["y ~ f", "y ~ (1|f)"])
def test_suspect_labels_warn(sleep, put, formula, label):
    with pytest.warns(DataWarning) as caught:
        build_design(formula, put(sleep, "f", label))
    assert repr(label) in str(caught[0].message)


def test_a_stray_word_in_a_short_list_warns(sleep, put):
    with pytest.warns(DataWarning, match=r"'x' is used as a factor.*'n.d.'"):
        build_design("y ~ x", put(sleep.assign(x=sleep.x % 2), "x", "n.d."))


def test_an_unlabelled_row_of_totals_warns(sleep):
    with pytest.warns(DataWarning, match="sum of all the others"):
        build_design("y ~ x", pd.concat([sleep, sleep[["y", "x"]].sum().to_frame().T]))


def test_totals_are_found_in_any_row_and_among_trials(sleep, herds):
    with pytest.warns(DataWarning, match=r"index 'top'.*sum of all the others"):
        build_design("y ~ x", pd.concat([sleep[["y", "x"]].sum().to_frame("top").T, sleep]))
    table = pd.concat([herds[["y", "n"]], herds[["y", "n"]].sum().to_frame().T])
    with pytest.warns(DataWarning, match="sum of all the others"):
        hglm.hglm("cbind(y, n - y) ~ 1", table, family="binomial")


def test_average_is_a_summary_only_where_the_response_is_the_mean(sleep, put):
    rated = put(sleep[["f", "y", "x"]], "f", "average", row=179)
    assert len(build_design("y ~ x", rated)[0].response) == 180
    with pytest.raises(DataError, match="summary of the others"):
        build_design("y ~ x", put(rated, "y", round(sleep.y.mean(), 1), row=179))


def test_interaction_and_relabelled_factors(sleep):
    joined, crossed = (hglm.hglm(f"y ~ (1|{g})", sleep).fit() for g in ("interaction(g, f)", "g:f"))
    assert joined.llf == pytest.approx(crossed.llf)
    np.testing.assert_allclose(joined.predict(sleep.tail(3)), crossed.fittedvalues.tail(3), 1e-6)
    term = "factor(f, levels=c('odd', 'even'), labels=c('o', 'e'))"
    fixed = build_design(f"y ~ {term}", sleep)[0].fixed
    assert fixed.names[1].endswith("[T.e]")
    np.testing.assert_array_equal(fixed.values[:, 1], sleep.f == "even")


def test_identifiers_that_floats_round_warn(sleep):
    with pytest.warns(DataWarning, match="may have merged"):
        build_design(MODEL, sleep.assign(g=1e17 + sleep.g))


def test_the_table_is_not_changed(sleep, put):
    data = put(put(sleep, "x", "NA"), "f", None, row=3)
    before = data.copy()
    build_design(MODEL, data, offset=np.ones(180))[1].encode(data, offset=0)
    pd.testing.assert_frame_equal(data, before)


def test_a_header_that_pandas_renamed_warns(sleep):
    with pytest.warns(DataWarning, match="repeated header"):
        build_design(MODEL, reread(sleep.rename(columns={"z": "x"}).to_csv(index=False)))
