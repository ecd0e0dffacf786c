import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hglm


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
