import sys

import numpy as np
import pytest
from matplotlib import pyplot

import hglm
from tests.results.analysis_models import DATA, linear, sleepstudy

pyplot.switch_backend("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_only_curves_are_joined():
    results = linear("slopes")
    assert results.plot_prediction(DATA, "x").axes[0].lines[0].get_linestyle() == "None"
    few = results.plot_prediction(DATA[DATA.g < 3], by="g").axes[0]
    assert [line.get_linestyle() for line in few.lines] == ["-"] * 3
    many = results.plot_prediction(DATA, "x", "g").axes[0]
    assert np.isnan(many.lines[0].get_ydata()).sum() == 11


def test_labels_are_text():
    data = DATA.assign(g=DATA.g.map("_$\\oops{}$".format), **{"$\\x$": DATA.x})
    results = hglm.hglm("y ~ `$\\x$` + (1|g)", data).fit()
    rows = data[data.g.isin(data.g.unique()[:2])]
    by_level = results.plot_prediction(rows, by="g")
    for figure in (by_level, results.plot_prediction(rows, "g"), results.plot_ranef(method="wald")):
        figure.canvas.draw()  # raises on bad mathematics
    assert by_level.axes[0].get_legend().get_texts()[0].get_text() == "_$\\oops0$"


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"hglm\[plots\]"):
        sleepstudy().plot_residuals()
