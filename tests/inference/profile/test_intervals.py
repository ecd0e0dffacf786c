import sys

import pandas as pd
import pytest

from hglm._support import progress
from hglm.errors import ApproximationWarning
from hglm.inference.profile import intervals
from tests.inference.profile.fits import EPILEPSY, counts, fit


@pytest.mark.parametrize("one_point", [1e9, 0])
def test_shared_profiles_agree_with_separate_ones(monkeypatch, one_point):
    exact = fit(EPILEPSY, "epilepsy", family="poisson").ranef(method="profile")
    monkeypatch.setattr(intervals, "_EXACT_WORK", 1000)
    monkeypatch.setattr(intervals, "_ONE_POINT", one_point)
    shared = fit(EPILEPSY, "epilepsy", family="poisson").ranef(method="profile")
    errors = (shared[["lower", "upper"]] - exact[["lower", "upper"]]).abs().max(axis=1)
    assert 0 < (2 * errors / (exact["upper"] - exact["lower"])).max() < intervals._SHARED_AIM


@pytest.mark.parametrize("ask", ["conf_int", "ranef"])
def test_the_progress_bar_can_be_hidden(capsys, monkeypatch, ask):
    data = pd.DataFrame({"g": list("abcdef") * 2, "y": [1, 3, 4, 7, 9, 12, 2, 2, 5, 8, 8, 14]})
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for options, is_shown in (({"progress": False}, False), ({}, True)):
        results = fit("y ~ 1 + (1|g)", data)
        monkeypatch.setattr(progress, "_PATIENCE", -1)
        getattr(results, ask)(method="profile", **options)
        assert ("Profiling" in capsys.readouterr().err) == is_shown


def test_heavy_tails_warn():
    def limits(successes):
        data = pd.DataFrame({"g": list("abc"), "y": successes})
        results = fit("cbind(y, 20 - y) ~ 1 + (1|g)", data, family="binomial")
        return results.ranef(method="profile")[["lower", "upper"]].abs().to_numpy()

    assert limits([3, 10, 16]).max() < 6
    with pytest.warns(ApproximationWarning, match="heavy tails"):
        limits([0, 3, 5])


@pytest.mark.parametrize("one_point", [1e9, 0])
def test_poor_shared_profiles_warn(monkeypatch, one_point):
    monkeypatch.setattr(intervals, "_ONE_POINT", one_point)
    monkeypatch.setattr(intervals, "_EXACT_WORK", 1)
    results = fit("y ~ 1 + (1|g)", counts(), family="poisson", random_dist="gamma")
    with pytest.warns(ApproximationWarning, match="share their search"):
        results.ranef(method="profile")
