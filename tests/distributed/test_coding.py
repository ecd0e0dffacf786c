"""Every partition must get the columns that the whole table would."""

import numpy as np
import pytest

import hglm
from hglm.errors import DataWarning


def assert_same_columns(formula, parts, data, **options):
    split, whole = (hglm.hglm(formula, rows, **options) for rows in (parts, data))
    assert split.exog_names == whole.exog_names
    design = split._backend.encoder.design(data)
    np.testing.assert_allclose(design.fixed.values, whole.exog, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(design.response, whole.endog, rtol=1e-9, atol=1e-11)
    orthogonal = [d.fixed.values @ d.fixed.basis for d in (design, whole._problem.design)]
    np.testing.assert_allclose(*orthogonal, atol=1e-6)


def test_ar1_counts_levels_across_partitions(in_parts, table):
    formula, data = "y ~ x + ar1(factor(time) + 0|g)", table.assign(time=table.time**2)
    split, whole = (hglm.hglm(formula, rows).fit() for rows in (in_parts(data), data))
    assert split.llf == pytest.approx(whole.llf, abs=1e-6)


def test_redundant_columns_are_judged_on_all_the_rows(in_parts, table):
    data = table.assign(twice=2 * table.x + 1e4, once=np.arange(len(table)) == 555)
    with pytest.warns(DataWarning, match="dropped: 'twice'") as caught:
        assert_same_columns("y ~ x + twice + I(1.0 * once) + (1|g)", in_parts(data), data)
    assert len(caught) == 2  # once for each model
