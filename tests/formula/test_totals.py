import pandas as pd
import pytest

import hglm
from hglm.errors import DataError, DataWarning
from hglm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DataWarning")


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
