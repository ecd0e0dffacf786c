import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from hglm import datasets
from hglm.errors import DataError, ModelError
from hglm.neural import NeuralHGLM


@pytest.fixture(scope="module")
def data(simulate):
    table = simulate(15, 8).sample(frac=1, random_state=0)
    return table.assign(g="s" + table.g.astype(str)).rename(index="row {}".format)


@pytest.fixture(scope="module")
def results(data):
    return NeuralHGLM.from_formula("y ~ x + w + (1|g)", data, hidden=(8,)).fit(epochs=6)


def test_effects_are_the_normal_posterior_given_the_network(results, data):
    variance, residual = results.cov_re["g"].iloc[0, 0], data.y - results.predict(marginal=True)
    shrinkage = variance / (variance + results.scale / 8)
    mean = shrinkage * residual.groupby(data.g).mean()
    posterior = stats.norm(mean, np.sqrt(variance * (1 - shrinkage)))
    table = results.ranef("g", alpha=0.1)
    assert list(table) == ["group", "level", "term", "estimate", "se", "lower", "upper"]
    assert table["level"].tolist() == mean.index.tolist()
    expected = np.column_stack([mean, posterior.std(), *posterior.interval(0.9)])
    np.testing.assert_allclose(table.iloc[:, 3:], expected)
    assert "conditional on the network" in table.attrs["intervals"]
    assert "conditional" in str(table)


def test_rate_ratios_are_the_gamma_posterior_given_the_network(data):
    options = {"family": "poisson", "random_dist": "gamma", "exposure": data.years.to_numpy()}
    results = NeuralHGLM.from_formula("count ~ x + (1|g)", data, **options).fit(epochs=2)
    shape = 1 / results.cov_re["g"].iloc[0, 0]
    totals = data.assign(mean=results.predict(marginal=True)).groupby("g").sum()
    posterior = stats.gamma(shape + totals["count"], scale=1 / (shape + totals["mean"]))
    expected = np.column_stack([posterior.mean(), posterior.std(), *posterior.interval(0.95)])
    np.testing.assert_allclose(results.ranef(scale="u").iloc[:, 3:], expected)
    doubled = results.predict(data, exposure=2 * data.years)
    np.testing.assert_allclose(doubled, 2 * np.exp(results.predict(which="linear")))
    with pytest.raises(DataError, match="exposure"):
        results.predict(data)


def test_prediction_keeps_the_rows_and_gives_an_unseen_group_no_effect(results, data):
    pd.testing.assert_series_equal(results.predict(data), results.fittedvalues, rtol=1e-12)
    new = pd.DataFrame({"x": [1, 1, np.nan], "w": 0.5, "g": ["s3", "new", "s3"]}, index=[7, 7, 2])
    seen, unseen, missing = predicted = results.predict(new)
    assert predicted.index.tolist() == [7, 7, 2]
    assert seen - unseen == pytest.approx(results.random_effects["g"].loc["s3", "Intercept"])
    assert unseen == pytest.approx(results.predict(new[["x", "w"]], marginal=True).iloc[0])
    assert np.isnan(missing)
    assert results.predict(new.iloc[2:]).isna().all()
    assert results.predict(new.iloc[:0]).empty


def test_ar1_prediction_at_unseen_times_is_the_conditional_mean():
    data = datasets.load("sleepstudy").query("Days not in (4, 5)")
    results = NeuralHGLM.from_formula("Reaction ~ Days + ar1(Days|Subject)", data, hidden=()).fit(1)
    subject = data[data.Subject == data.Subject.iloc[0]]
    new = subject.iloc[:5].assign(Days=[-2, 3, 4, 5, 12])

    def covariance(a, b):
        lag = np.abs(a.Days.to_numpy()[:, None] - b.Days.to_numpy())
        return results.cov_re["Subject"].iloc[0, 0] * results.rho**lag

    residual = subject.Reaction - results.predict(subject, marginal=True)
    weights = np.linalg.solve(covariance(subject, subject) + results.scale * np.eye(8), residual)
    fixed = results.predict(new, marginal=True)
    np.testing.assert_allclose(results.predict(new) - fixed, covariance(new, subject) @ weights)
    np.testing.assert_allclose(results.predict(new.assign(Subject=1)), fixed)


def test_changing_a_returned_table_leaves_the_results_alone(results):
    before = results.predict()
    for table in (results.predict(marginal=True), results.random_effects["g"], results.cov_re["g"]):
        table.iloc[:] = 0.0
    pd.testing.assert_series_equal(results.predict(), before)


def test_the_history_is_plotted(results):
    ax = Figure().subplots()
    assert results.plot_history(ax) is ax.figure
    training, validation, kept = ax.lines
    np.testing.assert_array_equal(training.get_ydata(), results.history["loss"])
    np.testing.assert_array_equal(validation.get_ydata(), results.history["validation_loss"])
    assert kept.get_xdata()[0] == results.best_epoch


def test_the_summary_tells_of_dropped_rows_and_of_a_zero_variance():
    data = datasets.load("dyestuff2")
    data = pd.concat([data, data.iloc[:1].assign(Yield=np.nan)])
    summary = NeuralHGLM.from_formula("Yield ~ 1 + (1|Batch)", data).fit(epochs=1).summary()
    assert "missing values: 1." in summary.as_text()
    assert "Batch is at its boundary" in summary.as_text()
    assert all("Batch Var" in text for text in (summary.as_html(), summary.as_latex()))


def test_bad_requests_are_named(results):
    for request, message in [
        (lambda: results.predict(which="median"), "which"),
        (lambda: results.predict(offset=1), "give `data`"),
        (lambda: results.ranef("h"), "no group 'h'"),
        (lambda: results.ranef(scale="log"), "scale"),
        (lambda: results.ranef(alpha=95), "alpha"),
    ]:
        with pytest.raises(ModelError, match=message):
            request()
    with pytest.raises(AttributeError, match=r"hidden=\(\)"):
        _ = results.fe_params


def test_labels_stay_text_in_the_summary():
    rng = np.random.default_rng(0)
    labels = np.resize(["0", "<b>", r"\relax"], 60)
    data = pd.DataFrame({"y": rng.normal(size=60), "f": labels, "=g": np.arange(60) // 6})
    model = NeuralHGLM.from_formula("y ~ f + (1|`=g`)", data, hidden=())
    summary = model.fit(epochs=1).summary()
    assert "f[T.&lt;b&gt;]" in summary.as_html()
    assert r"\relax" not in summary.as_latex()
    assert "\n'=g Var," in summary.as_csv()
