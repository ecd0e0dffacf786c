import numpy as np
import pytest

import hglm
from hglm._support.caller import caller_variables

SHADOWED, GLOBAL = "global", 2.0


def test_locals_come_before_globals():
    def inner(SHADOWED):
        return caller_variables()

    found = inner("local")
    assert (found["SHADOWED"], found["GLOBAL"]) == ("local", 2.0)


def test_fitting_and_loading_see_past_the_frames_of_the_package(tmp_path):
    def halve(x):
        return x / GLOBAL

    data = hglm.datasets.load("sleepstudy")
    results = hglm.hglm("Reaction ~ halve(Days)", data).fit()
    slope, intercept = np.polyfit(halve(data.Days), data.Reaction, 1)
    assert results.fe_params.to_numpy() == pytest.approx([intercept, slope])
    results.save(tmp_path / "fit")
    predicted = hglm.load(tmp_path / "fit").predict({"Days": [4]})
    assert predicted.iloc[0] == pytest.approx(intercept + 2 * slope)
