import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ModelError
from tests.results.analysis_models import counts, linear, sleepstudy
from tests.results.plots.drawn import dots, edges


def one_way(effects, size, rng):
    g = np.repeat(np.arange(len(effects)), size)
    return hglm.hglm("y ~ (1|g)", {"y": effects[g] + rng.normal(size=len(g)), "g": g}).fit()


def test_the_caterpillar_shows_the_table_in_order(ax):
    results = counts(random_dist="gamma")
    assert results.plot_ranef(scale="u", method="wald", ax=ax) is ax.figure
    table = results.ranef(scale="u", method="wald").sort_values("estimate")
    assert_allclose(dots(ax)[:, 0], table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0], table[["lower", "upper"]])
    assert [text.get_text() for text in ax.get_yticklabels()] == list(table.level.astype(str))
    assert ax.lines[-1].get_xdata()[0] == 1


def test_panels(ax):
    results = sleepstudy()
    titles = [one.get_title() for one in results.plot_ranef(method="wald").axes]
    assert titles == ["Intercept | Subject", "Days | Subject"]
    results.plot_ranef(term="Days", method="wald", ax=ax)
    assert ax.get_title() == "Days | Subject"
    axes = Figure().subplots(1, 2)
    assert results.plot_residuals(ax=axes).axes == list(axes)
    assert all(one.has_data() for one in axes)


def test_many_levels_have_no_labels(ax):
    rng = np.random.default_rng(0)
    one_way(rng.normal(size=600), 3, rng).plot_ranef(method="wald", ax=ax)
    assert (len(dots(ax)), len(ax.get_yticks()), ax.get_ylabel()) == (600, 0, "600 levels")


def test_residuals_of_a_true_model_follow_the_guide_despite_shrinkage():
    rng = np.random.default_rng(0)
    results = one_way(rng.normal(size=600), 3, rng)
    against_fitted, quantiles, spread = results.plot_residuals().axes
    assert_allclose(dots(against_fitted).T, [results.fittedvalues, results.resid_quantile()])
    assert stats.linregress(*dots(quantiles).T).slope == pytest.approx(1, abs=0.01)
    assert spread.lines[-1].get_ydata()[0] == pytest.approx(dots(spread)[:, 1].mean(), rel=0.02)


@pytest.mark.parametrize("is_normal", [True, False])
def test_the_effects_leave_the_band_only_if_their_distribution_is_wrong(ax, is_normal):
    rng = np.random.default_rng(1)
    effects = rng.normal(size=200) if is_normal else 3 * rng.exponential(size=200)
    one_way(effects, 2, rng).plot_effect_distribution(ax=ax)
    shown = dots(ax)[np.isin(dots(ax)[:, 0], ax.collections[0].get_paths()[0].vertices[:, 0])]
    lower, upper = edges(ax.collections[0], shown[:, 0]).T
    outside = np.mean((shown[:, 1] < lower) | (shown[:, 1] > upper))
    assert outside < 0.05 if is_normal else outside > 0.3


def test_a_variance_of_zero_is_named(ax):
    linear("boundary").plot_effect_distribution(nsim=2, ax=ax)
    assert "the variance is 0" in ax.get_title()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: linear("fixed only").plot_ranef(), ModelError, "no random term"),
        (lambda: sleepstudy().plot_effect_distribution(term="x"), ModelError, "no random term 'x'"),
        (lambda: sleepstudy().plot_residuals("cook"), ModelError, "kind must"),
        (lambda: sleepstudy().plot_residuals(ax=Figure()), ModelError, "ax must"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()
    assert not pyplot.get_fignums()
