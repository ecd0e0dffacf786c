"""Tables as people really have them, fitted end to end. Each case is a kind of fault."""

import io

import numpy as np
import pandas as pd
import polars
import pytest

import hglm

SLEEP = hglm.datasets.load("sleepstudy").set_axis(["y", "x", "g"], axis=1)
SLEEP["f"] = np.where(SLEEP.x % 2, "odd", "even")
HERDS = hglm.datasets.load("cbpp").set_axis(["g", "y", "n", "x"], axis=1)
MODEL = "y ~ x + f + (1|g)"


def fit(formula=MODEL, data=SLEEP, **options):
    return hglm.hglm(formula, data, **options).fit()


def assert_same(a, b):
    assert a.llf == pytest.approx(b.llf, abs=1e-4)
    np.testing.assert_allclose(a.fe_params, b.fe_params, rtol=1e-3)


def put(column, value, data=SLEEP, row=7):
    return data.assign(**{column: [value if i == row else v for i, v in enumerate(data[column])]})


def reread(text):
    return pd.read_csv(io.StringIO(text))


SAME = {
    "shuffled rows": SLEEP.sample(frac=1, random_state=0),
    "repeated index and a missing value": pd.concat([SLEEP, SLEEP.head(1).assign(x=np.nan)]),
    "labels in other scripts": SLEEP.assign(g="Žofie 患者 " + SLEEP.g.astype(str)),
    "unused group": SLEEP.assign(g=pd.Categorical(SLEEP.g, [0, *SLEEP.g.unique()])),
    "unused level": SLEEP.assign(f=pd.Categorical(SLEEP.f, ["absent", "even", "odd"])),
    "nullable dtypes": SLEEP.convert_dtypes(),
    "numbers in an object column": SLEEP.astype({"x": object, "y": object}),
    "empty rows": reread(SLEEP.to_csv(index=False) + ",,,\n,,,\n"),
    "missing values in an unused column": SLEEP.assign(note=np.nan),
    "dates as groups": SLEEP.assign(g=pd.to_datetime(SLEEP.g, unit="D")),
    "dict of lists": SLEEP.to_dict("list"),
}


@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_table(name):
    assert_same(fit(data=SAME[name]), fit())


@pytest.mark.parametrize("column", ["y", "x", "f", "g"])
@pytest.mark.parametrize("formula", [MODEL, "y ~ scale(x) + f + (1|g)"])
def test_a_missing_value_drops_its_row_only(column, formula):
    assert_same(fit(formula, put(column, None)), fit(formula, SLEEP.drop(7)))


def test_polars_with_nan():
    table = polars.DataFrame(put("x", np.nan).to_dict("list"), strict=False)
    assert_same(fit(data=table), fit(data=SLEEP.drop(7)))


def test_awkward_column_names():
    data = SLEEP.set_axis(["time (ms)", "day.no", "subject | id", "f"], axis=1)
    assert_same(fit("`time (ms)` ~ day.no + f + (1|`subject | id`)", data), fit())


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y ~ x + I(x^2) + (1|g)", "y ~ x + I(x**2) + (1|g)"),
        ("y ~ factor(x) + (1|g)", "y ~ C(x) + (1|g)"),
        ("y ~ (1 | g) +\n  x", "y ~ x + (1|g)"),
        ("y ~ x + (x||g)", "y ~ x + (1|g) + (0 + x|g)"),
        ("y ~ x + (1|g) - 1", "y ~ 0 + x + (1|g)"),
    ],
)
def test_r_spellings(typed, meant):
    assert_same(fit(typed), fit(meant))


def test_units_of_a_covariate_do_not_matter():
    formula = "y ~ x + (x|g)"
    assert fit(formula, SLEEP.assign(x=1.7e9 + 86400 * SLEEP.x)).llf == pytest.approx(
        fit(formula).llf, abs=1e-4
    )


def test_units_of_the_response_do_not_matter():
    np.testing.assert_allclose(
        fit(data=SLEEP.assign(y=SLEEP.y * 1e-9)).bse_fe * 1e9, fit().bse_fe, rtol=1e-3
    )


def test_proportions_with_trials():
    assert_same(
        fit("p ~ x + (1|g)", HERDS.assign(p=HERDS.y / HERDS.n), family="binomial", var_weights="n"),
        fit("cbind(y, n - y) ~ x + (1|g)", HERDS, family="binomial"),
    )


def test_frequency_weights_repeat_rows():
    data = SLEEP.assign(w=1 + SLEEP.x % 3)
    assert_same(fit(data=data, freq_weights="w"), fit(data=data.loc[data.index.repeat(data.w)]))


@pytest.mark.parametrize("coding", [{True: True, False: False}, {True: "yes", False: "no"}])
def test_two_level_responses(coding):
    slow = SLEEP.y > 300
    assert_same(
        fit(data=SLEEP.assign(y=slow.map(coding)), family="binomial"),
        fit(data=SLEEP.assign(y=slow.astype(int)), family="binomial"),
    )


def test_huge_counts():
    data = HERDS.assign(y=np.round(1e9 * np.exp(HERDS.g / 5 + 0.3 * HERDS.x)))
    results = fit("y ~ x + (1|g)", data, family="poisson")
    assert results.converged
    assert results.fe_params["x"] == pytest.approx(0.3, abs=1e-5)


# name: (table, formula, options, a pattern that the message holds)
REFUSED = {
    "decimal commas": (
        SLEEP.assign(dose=[f"{x},5" for x in SLEEP.x]),
        "y ~ dose + (1|g)",
        {},
        "(?s)dose.*decimal",
    ),
    "a word among numbers": (
        put("x", "n.d.").rename(columns={"x": "dose"}),
        "y ~ dose + (1|g)",
        {},
        r"(?s)dose.*n\.d\.",
    ),
    "name in another case": (SLEEP.rename(columns={"x": "Dose "}), "y ~ dose + (1|g)", {}, "Dose "),
    "semicolons": (reread(SLEEP.to_csv(index=False, sep=";")), MODEL, {}, "sep="),
    "title above the header": (
        reread("Sleep study,,,\n" + SLEEP.to_csv(index=False)),
        MODEL,
        {},
        "header|skiprows",
    ),
    "log of zero": (SLEEP, "y ~ log(x) + (1|g)", {}, r"log\(x\)"),
    "a date as a covariate": (
        SLEEP.assign(seen=pd.to_datetime(SLEEP.x, unit="D")),
        "y ~ seen + (1|g)",
        {},
        "(?s)seen.*days",
    ),
    "negative count": (put("y", -1, HERDS), "y ~ x + (1|g)", {"family": "poisson"}, "negative"),
    "fractional count": (put("y", 2.5, HERDS), "y ~ x + (1|g)", {"family": "poisson"}, r"2\.5"),
    "more successes than trials": (
        put("y", 99, HERDS),
        "cbind(y, n - y) ~ x + (1|g)",
        {"family": "binomial"},
        "negative|trials",
    ),
    "one group": (SLEEP.assign(clinic="a"), "y ~ x + (1|clinic)", {}, "clinic"),
    "a group for each row": (SLEEP.assign(visit=SLEEP.index), "y ~ x + (1|visit)", {}, "visit"),
    "no complete row": (SLEEP.assign(dose=np.nan), "y ~ dose + (1|g)", {}, "dose"),
    "bar without brackets": (SLEEP, "y ~ x + 1|g", {}, r"\(1 ?\| ?g\)"),
    "misspelt family": (HERDS, "y ~ x + (1|g)", {"family": "poison"}, "poisson"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_with_the_cause(name):
    data, formula, options, pattern = REFUSED[name]
    with pytest.raises(ValueError, match=pattern):
        fit(formula, data, **options)


@pytest.mark.parametrize("label", ["odd ", "Odd"])
def test_near_duplicate_labels_warn(label):
    with pytest.warns(Warning, match=label):
        fit(data=put("f", label))


def test_a_redundant_column_is_named_and_dropped():
    with pytest.warns(Warning, match="hours"):
        results = fit("y ~ x + hours + f + (1|g)", SLEEP.assign(hours=24 * SLEEP.x))
    assert results.llf == pytest.approx(fit().llf, abs=1e-4)


def test_separation_warns():
    with pytest.warns(Warning, match="(?i)separat"):
        fit(data=SLEEP.assign(y=(SLEEP.y > 300) & (SLEEP.f == "odd")), family="binomial")


def test_prediction_keeps_rows_and_labels():
    results = fit()
    new = pd.DataFrame({"x": [1, np.nan, 2], "f": "even", "g": [308, 308, 999]}, index=list("abc"))
    got = results.predict(new)
    assert got.isna().to_dict() == {"a": False, "b": True, "c": False}
    assert got["c"] == pytest.approx(results.fe_params["Intercept"] + 2 * results.fe_params["x"])


def test_prediction_refuses_an_unseen_level():
    results = fit()
    with pytest.raises(ValueError, match="prime"):
        results.predict(SLEEP.head(1).assign(f="prime"))


def test_prediction_remembers_transforms():
    results = fit("y ~ poly(x, 2) + (scale(x)|g)")
    np.testing.assert_allclose(results.predict(SLEEP.head(3)), results.fittedvalues.head(3))


def test_prediction_uses_the_new_exposure():
    results = fit("y ~ x + (1|g)", HERDS, family="poisson", exposure="n")
    np.testing.assert_allclose(
        results.predict(HERDS.assign(n=2 * HERDS.n)), 2 * results.fittedvalues
    )


def test_labels_stay_text_in_reports():
    summary = fit(data=SLEEP.assign(f=SLEEP.f.replace("odd", "x<b>50%&"))).summary()
    assert "&lt;b&gt;" in summary.as_html()
    assert r"50\%\&" in summary.as_latex()
