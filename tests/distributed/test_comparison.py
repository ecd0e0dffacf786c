"""Likelihood-ratio tests on Dask, where only a sample of the groups is looked at whole."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import hglm
from hglm.distributed import origin
from hglm.errors import ModelError


@pytest.fixture(autouse=True)
def small_sample(monkeypatch, too_many_rows):
    monkeypatch.setattr(origin, "_SAMPLE_ROWS", 1)


@pytest.mark.parametrize("small", ["y ~ x", "y ~ x + (1|pupil)"])
def test_equals_the_test_in_memory(both, small):
    pairs = zip(both(small), both("y ~ x + f + (1|g/inner)"), strict=True)
    assert_frame_equal(*(hglm.anova(*pair) for pair in pairs), rtol=1e-4)


@pytest.mark.parametrize("group", [0, 1, 2, 3])
def test_a_difference_in_one_group_is_found_wherever_it_lies(in_parts, table, group):
    is_odd = table.index == table.index[table.g == group][0]
    data = in_parts(
        table.assign(
            bent=table.z + is_odd,
            moved=np.where(is_odd, 99, table.g),
            merged=table.g.replace(group, 39),
        )
    )
    large = hglm.hglm("y ~ z + time + (1|g)", data).fit()
    for terms in ("bent + (1|g)", "z + (1|moved)", "z + (1|merged)"):
        with pytest.raises(ModelError, match="is not nested"):
            hglm.anova(hglm.hglm(f"y ~ {terms}", data).fit(), large)


def test_other_rows_or_responses_are_refused(in_parts, table):
    data = in_parts(table)
    large = hglm.hglm("y ~ z + time + (1|g)", data).fit()
    small = hglm.hglm("y ~ z + (1|g)", data).fit()
    for other in (hglm.hglm("y ~ x + (1|g)", data).fit(), small.refit(small.simulate()[0])):
        with pytest.raises(ModelError, match="different rows"):
            hglm.anova(other, large)
