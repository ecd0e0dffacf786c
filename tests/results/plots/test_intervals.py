import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import DataError, ModelError
from tests.results.analysis_models import DATA, linear, sleepstudy
from tests.results.plots.drawn import dots, edges

DAYS = pd.DataFrame({"Days": [4.0, 0, 9, np.nan, 2]})


def test_the_confidence_curve_and_density_of_a_normal_mean_are_student_s():
    results = linear("fixed only", reml=True)
    curve, density = results.plot_confidence("x", "both", alpha=0.1).axes
    law = stats.t(len(DATA) - 2, results.params["x"], results.bse["x"])
    x, y = curve.lines[0].get_data()
    assert_allclose(y, np.abs(1 - 2 * law.cdf(x)), atol=0.01)
    assert_allclose(dots(curve)[:, 0], law.interval(0.9), atol=0.01)
    x, y = density.lines[0].get_data()
    assert_allclose(y, law.pdf(x), atol=0.03 * y.max())


def test_confidence_of_every_parameter_by_several_methods():
    results = linear("intercept")
    axes = results.plot_confidence(method=["h", "c2"]).axes
    assert [one.get_xlabel() for one in axes] == list(results.params.index)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["h", "c2"]


def test_a_prediction_and_its_bands(ax):
    sleepstudy().plot_prediction(DAYS, alpha=0.2, obs=True, marginal=True, ax=ax)
    rows = DAYS.dropna().sort_values("Days")
    table = sleepstudy().get_prediction(rows, marginal=True).summary_frame(0.2)
    assert_allclose(ax.lines[0].get_data(), [rows.Days, table["mean"]])
    for band, kind in zip(ax.collections, ("mean_ci", "obs_ci"), strict=True):
        assert_allclose(edges(band, rows.Days), table.filter(like=kind))


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_an_ordinal_prediction_has_a_line_and_a_band_for_each_level(ax):
    data = DATA.assign(grade=pd.qcut(DATA.y, 3, labels=["low", "middle", "high"]))
    results = hglm.hglm("grade ~ x", data, family="ordinal").fit()
    rows = pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
    results.plot_prediction(rows, ax=ax)
    table = results.get_prediction(rows).summary_frame()
    levels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert levels == ["low", "middle", "high"]
    for level, line, band in zip(levels, ax.lines, ax.collections, strict=True):
        assert_allclose(line.get_data(), [rows.x, results.predict(rows)[level]])
        limits = [("mean_ci_lower", level), ("mean_ci_upper", level)]
        assert_allclose(edges(band, rows.x), table[limits])
    with pytest.raises(ModelError, match="a line for each of its levels"):
        results.plot_prediction(rows, "x", by=["a", "a", "b"])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: linear("slopes").plot_prediction(DATA), DataError, "x="),
        (lambda: linear("slopes").plot_prediction(DATA, "age"), DataError, "no column 'age'"),
        (lambda: linear("slopes").plot_prediction(DATA, [1, 2]), DataError, "87 rows"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
    assert not pyplot.get_fignums()
