"""Every partition must get the columns that the whole table would."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import DataWarning, FormulaError


def assert_same_columns(formula, parts, data, **options):
    split, whole = (hglm.hglm(formula, rows, **options) for rows in (parts, data))
    assert split.exog_names == whole.exog_names
    design = split._backend.encoder.design(data)
    np.testing.assert_allclose(design.fixed.values, whole.exog, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(design.response, whole.endog, rtol=1e-9, atol=1e-11)
    orthogonal = [d.fixed.values @ d.fixed.basis for d in (design, whole._problem.design)]
    np.testing.assert_allclose(*orthogonal, atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ center(x) + standardize(z) + scale(log(z), center=False)",
        "y ~ poly(x, 3) + poly(z, 2, raw=True) + cut(time, 3)",
        "y ~ bs(x, df=6) + ns(scale(z), 3) + bs(time, degree=1, df=2)",
        "y ~ cr(z, knots=[1, 2]) - 1 + bs(x, knots=quantile(x, c(0.3, 0.6)))",
        "y ~ I((x - mean(x)) / sd(x) * log(2)) + I(z > median(z)) + I(z / z.max() - np.std(z))",
        "y ~ C(f, Sum) * x + relevel(factor(time), 2) + ifelse(z > 6, 'high', 'low')",
        "y ~ bs(x, df=5, Boundary.knots=range(x)) + ns(z, df=3, Boundary.knots=c(1, 6))",
        "y ~ cut(x, quantile(x), include.lowest=TRUE) + relevel(f, 2):z + interaction(f, time)",
        "y ~ I((day - day.min()).dt.days) + C(gappy)",
    ],
)
def test_transforms_learn_from_the_whole_table(in_parts, table, formula):
    data = table.sort_values("z").assign(
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.g, "D"),
        gappy=table.time.mask(table.index == 150),
    )
    assert_same_columns(f"{formula} + (1|g)", in_parts(data), data)


@pytest.mark.parametrize(
    ("store", "restore"),
    [
        (lambda g: ((g + 1) / 7).astype("float32"), lambda g: (g + 1) / 7),
        (
            lambda g: pd.to_datetime(g, unit="D", utc=True),
            lambda g: pd.to_datetime(g, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
        ),
    ],
)
def test_groups_in_another_dtype_find_their_partition(in_parts, table, store, restore):
    formula = "y ~ I(o >= 'b') + relevel(f, 2) + (1|g)"
    table = table.assign(o=np.array(["c", "b", "a"])[table.index % 3])
    data = table.assign(g=store(table.g), o=pd.Categorical(table.o, ["c", "b", "a"], ordered=True))
    predicted = hglm.hglm(formula, in_parts(data)).fit().predict(table.assign(g=restore(table.g)))
    np.testing.assert_allclose(predicted, hglm.hglm(formula, data).fit().fittedvalues, atol=1e-5)


def test_ar1_counts_levels_across_partitions(in_parts, table):
    formula, data = "y ~ x + ar1(factor(time) + 0|g)", table.assign(time=table.time**2)
    split, whole = (hglm.hglm(formula, rows).fit() for rows in (in_parts(data), data))
    assert split.llf == pytest.approx(whole.llf, abs=1e-6)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cr(z, df=4)", "cannot be put together"),
        ("ave(z, f)", "cannot be put together"),
        ("I(z - np.average(z, weights=w))", "cannot be put together"),
        ("I(z - mean(z[w > 1]))", "cannot be put together"),
        ("I(z / time.nunique())", "cannot be put together"),
        ("np.cumsum(z)", "depends on the other rows"),
        ("poly(inner, 2)", "number of distinct values, 2"),
        ("(1|cut(z, 3))", "depends on the whole table"),
    ],
)
def test_what_cannot_be_learnt_in_parts_is_refused(in_parts, table, term, words):
    with pytest.raises(FormulaError, match=words):
        hglm.hglm(f"y ~ {term}", in_parts(table))


def test_redundant_columns_are_judged_on_all_the_rows(in_parts, table):
    data = table.assign(twice=2 * table.x + 1e4, once=np.arange(len(table)) == 555)
    with pytest.warns(DataWarning, match="dropped: 'twice'") as caught:
        assert_same_columns("y ~ x + twice + I(1.0 * once) + (1|g)", in_parts(data), data)
    assert len(caught) == 2  # once for each model


def test_files_with_their_own_categories_and_dtypes(tmp_path, table, assert_same):
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 3)):
        part = table.iloc[rows].reset_index(drop=True)
        order = sorted(set(part.f), reverse=True)
        part = part.assign(f=pd.Categorical(part.f, order), yes=part.yes.map({0: "no", 1: "yes"}))
        part.assign(g=part.g.mask(part.index < number).astype(float)).to_parquet(
            tmp_path / f"{number}.parquet"
        )
    files = dd.read_parquet(tmp_path)
    formula, data = "yes ~ x + f + (1|g)", files.compute()
    parts, whole = (hglm.hglm(formula, rows, family="binomial").fit() for rows in (files, data))
    assert_same(parts, whole)
    pd.testing.assert_frame_equal(parts.random_effects["g"], whole.random_effects["g"], atol=1e-6)
    assert parts.predict(files).npartitions == 3
    pd.testing.assert_series_equal(parts.predict(files).compute(), whole.predict(data), atol=1e-6)
