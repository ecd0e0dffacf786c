import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm
from hglm.errors import DataError, FormulaError

R = json.loads(Path(__file__).with_name("covariance_reference.json").read_text())
WOMEN = hglm.datasets.load("contraception").assign(
    kids=lambda d: d.livch.str[0].astype(int),
    band=lambda d: pd.Categorical(d.urban, ordered=True),
    z=lambda d: d.district % 5 - 1.5,
)
NEW = pd.DataFrame({"age": [-15, -4, 7, 22], "urban": ["N", "Y"] * 2, "z": [1, -1, 2, 0.5]}).eval(
    "band = urban"
)


def waves(n=400):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(0, 1, n), np.arange(n) % 20
    eta = np.sin(6 * x) + rng.normal(0, 0.5, 20)[g]
    columns = {"y": eta + rng.normal(0, 0.4, n), "count": rng.poisson(np.exp(eta))}
    columns |= {
        "time": rng.exponential(size=n) / np.exp(eta),
        "noisy": rng.normal(0, np.exp(np.sin(6 * x) / 2)),
    }
    return pd.DataFrame(columns | {"x": x, "g": g})


@pytest.mark.parametrize(
    ("name", "terms", "multiples"),
    [
        ("plain", "s(age)", 1),
        ("by_factor", "urban + s(age, by=urban, k=6)", [0, 1, 0, 1]),
        ("by_ordered", "urban + s(age, bs='cr') + s(age, by=band, k=5)", [0, 1, 0, 1]),
        ("by_number", "s(age) + s(age, by=z, k=5)", NEW.z),
    ],
)
def test_predictions_curves_and_edf_agree_with_mgcv(name, terms, multiples):
    fit = hglm.hglm(f"kids ~ {terms}", WOMEN).fit(reml=True)
    assert_allclose(fit.predict(NEW), R[name][:4], atol=1e-3)
    assert_allclose(
        fit.smooth(fit.edf.index[-1], NEW.age).estimate * multiples, R[name][4:8], atol=1e-3
    )
    assert_allclose(fit.edf, R[name][8:], atol=0.01)


def test_maximum_likelihoods_agree_with_mgcv():
    assert hglm.hglm("kids ~ s(age)", WOMEN).fit().llf == pytest.approx(R["ml"][0], abs=1e-4)
    fit = hglm.hglm("use ~ s(age)", WOMEN, family="binomial").fit(method="laplace")
    assert fit.llf == pytest.approx(R["binomial"][0], abs=1e-3)
    assert_allclose(fit.predict(NEW, "linear"), R["binomial"][1:], atol=5e-3)


def test_the_curve_belongs_to_the_mean():
    data = waves()
    fit = hglm.hglm("y ~ s(x) + (1|g)", data).fit()
    mean = fit.params["Intercept"] + fit.smooth(x=data.x).estimate
    assert mean.mean() == pytest.approx(fit.params["Intercept"])
    assert_allclose(fit.predict(effects=False), mean)
    tables = [
        fit.get_prediction(data[["x"]][:9], **{option: option == "marginal"}).summary_frame(
            obs=False
        )
        for option in ("effects", "marginal")
    ]
    assert_allclose(*tables, rtol=1e-5)
    assert_allclose(fit.simulate(2000).mean(axis=1), mean, atol=0.07)
    assert set(fit.ranef(method="wald").group) == set(fit.coef()) == {"g"}
    variance = fit.cov_re["g"].iloc[0, 0]
    assert fit.icc() == pytest.approx(variance / (variance + fit.scale))
    assert fit.r_squared().marginal == pytest.approx(
        mean.var() / (mean.var() + variance + fit.scale)
    )
    assert f"{fit.edf['s(x)']:.2f}" in str(fit.summary())


def test_sampled_marginal_limits_keep_the_error_of_the_curve():
    fit, new = hglm.hglm("y ~ s(x) + (1|g)", waves()).fit(), {"x": [0.0, 0.3, 1.1]}
    marginal, plain = (
        fit.get_prediction(new, method="h", **x).conf_int()
        for x in ({"marginal": True}, {"effects": False})
    )
    assert_allclose(marginal, plain, atol=0.02)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ s(x) + (1|g)", {"family": "poisson", "random_dist": "gamma"}),
        ("Surv(time) ~ s(x) + (1|g)", {"family": "cox"}),
        ("Surv(time) ~ s(x) + (1|g)", {"family": "weibull"}),
        ("noisy ~ 1", {"dispersion": "~ s(x)"}),
    ],
)
@pytest.mark.slow
def test_bands_hold_a_known_curve(formula, options):
    data = waves(800)
    fit = hglm.hglm(formula, data, **options).fit()
    curve = fit.smooth(x=np.linspace(0.05, 0.95, 10), alpha=0.002)
    truth = np.sin(6 * curve.x) - np.sin(6 * data.x).mean()
    assert fit.converged
    assert ((curve.lower < truth) & (truth < curve.upper) & (curve.se < 0.3)).all()


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_averaging_survival_over_no_groups_keeps_the_curve_and_its_error(family):
    fit = hglm.hglm("Surv(time) ~ s(x, k=6)", waves(), family=family).fit()
    own, averaged = (
        fit.predict_survival({"x": [0.2, 0.8]}, 0.5, marginal=m) for m in (False, True)
    )
    assert_allclose(own, averaged, rtol=1e-3)


def test_the_ela_with_a_smooth_against_a_grid():
    data = waves(60).assign(y=lambda d: 1 * (d.y > 0))
    model, (nodes, weights) = (
        hglm.hglm("y ~ s(x, k=4)", data, family="binomial"),
        special.roots_hermitenorm(80),
    )
    wiggles = model._backend.outline.groupings[0].memberships[1]
    eta = (
        0.2
        - (data.x - data.x.mean()).to_numpy()[:, None]
        + 0.8 * wiggles @ nodes[np.indices((80, 80)).reshape(2, -1)]
    )
    logs = special.log_expit((2 * data[["y"]].to_numpy() - 1) * eta).sum(axis=0)
    expected = special.logsumexp(logs, b=np.outer(weights, weights).ravel() / (2 * np.pi))
    assert model.loglike([0.2, -1, 0.64]) == pytest.approx(expected, abs=1e-5)


def test_curves_by_a_factor_are_those_of_separate_fits():
    first = waves(150)
    second = first.assign(count=np.random.default_rng(1).poisson(np.exp(2 * np.cos(5 * first.x))))
    both = pd.concat([first.assign(f="a"), second.assign(f="b")])
    joint = hglm.hglm("count ~ f + s(x, k=5, by=f)", both, family="poisson").fit()
    apart = [hglm.hglm("count ~ s(x, k=5)", d, family="poisson").fit() for d in (first, second)]
    assert joint.llf == pytest.approx(sum(fit.llf for fit in apart), abs=1e-3)
    assert_allclose(joint.edf, [fit.edf.iloc[0] for fit in apart], atol=0.01)


def test_a_straight_line_is_a_boundary_and_is_tested_as_one():
    data = waves().assign(
        line=lambda d: d.x + np.resize([0.1, -0.1], 400)[d.x.rank().astype(int) - 1]
    )
    fit = hglm.hglm("line ~ s(x)", data).fit()
    assert fit.edf.iloc[0] == pytest.approx(1)
    assert "s(x) is a straight line" in str(fit.summary())
    row = hglm.anova(*(hglm.hglm(f"y ~ {x} + (1|g)", data).fit() for x in ("x", "s(x)"))).iloc[1]
    assert (row.reference, row.pvalue < 1e-20) == ("0.5 chi2(0) + 0.5 chi2(1)", True)


def test_units_and_the_callers_k_change_nothing():
    data, context = waves(), {"k": 7}
    fits = [
        hglm.hglm(f"y ~ s({x}, k=k)", data, context=context).fit() for x in ("x", "1e9 + 1e4 * x")
    ]
    assert_allclose(*(fit.predict({"x": [-0.1, 0.5]}) for fit in fits), rtol=1e-5)
    assert len(fits[0].random_effects["s(x)"]) == 5


def test_a_users_own_s_and_matern_keep_their_meanings():
    data, context = waves().eval("s = x"), {"s": np.sin, "matern": np.hypot}
    fit = hglm.hglm("y ~ s(s) + matern(x, g)", data, context=context).fit()
    assert list(fit.params.index) == ["Intercept", "s(s)", "matern(x, g)", "scale"]
    assert hglm.hglm("y ~ s(s)", data).fit().llf == hglm.hglm("y ~ s(x)", data).fit().llf


@pytest.mark.parametrize(
    ("terms", "error", "message"),
    [
        ("s(z)", DataError, r"only 5 distinct values. Write s\(z, k=5\)"),
        ("s(urban)", DataError, "numbers are expected"),
        ("s(age, z)", FormulaError, "with one variable"),
        ("s(age, bs='tp')", FormulaError, "bs='cr'"),
        ("s(age, k=2)", FormulaError, "whole number from 3"),
        ("s(age, sp=1)", FormulaError, "must be s"),
        ("s(age):urban", FormulaError, "by=f"),
        ("s(age, by=band)", FormulaError, "is ordered"),
        ("s(exp(age))", DataError, "too skewed"),
        ("s(age) + s(age, k=5)", FormulaError, "both named"),
    ],
)
def test_a_smooth_with_no_meaning_is_refused(terms, error, message):
    with pytest.raises(error, match=message):
        hglm.hglm(f"kids ~ {terms}", WOMEN)


def test_the_plot_shows_the_curve_and_its_band():
    from matplotlib.figure import Figure

    fit, ax = hglm.hglm("y ~ s(x)", waves()).fit(), Figure().subplots()
    fit.plot_smooth(ax=ax, method="h")
    assert_allclose(ax.lines[0].get_ydata(), fit.smooth().estimate)
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max() == fit.smooth(method="h").upper.max()
    )
