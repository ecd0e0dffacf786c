"""The default ELA: as accurate as it says, the same on any number of threads, and honest."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.likelihood.problem import Recipe
from tests.likelihood import oracle

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.ApproximationWarning")

EXACT = {
    "intercept": ("gaussian", "(1|g)", {"var_weights": "w"}),
    "slopes": ("gaussian", "(time|g)", {}),
    "nested": ("gaussian", "(1|g/k)", {"dispersion": "~ x"}),
    "crossed": ("gaussian", "(1|g) + (1|h)", {}),
    "poisson-gamma": ("poisson", "(1|g)", {"random_dist": "gamma", "exposure": "w"}),
    "gamma-inverse-gamma": ("gamma", "(1|g)", {"random_dist": "inverse_gamma"}),
}


def crossed(groups=12):
    data = oracle.simulate("binomial", "logit", groups=groups, size=5, spread=1.2)
    return hglm.hglm(f"{oracle.response('binomial')} ~ x + (1|g) + (1|h)", data, family="binomial")


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("case", EXACT.values(), ids=list(EXACT))
def test_ela_agrees_with_the_closed_form(case, reml):
    family, terms, options = case
    data = oracle.simulate(family, "identity" if family == "gaussian" else "log")
    if family == "gaussian":
        data["y"] += 0.2 * data.z * data.time + np.sin(2 * data.k)
    model = hglm.hglm(f"y ~ x + {terms}", data, family=family, **options)
    fit, exact = model.fit(method="ela", reml=reml), model.fit(method="exact", reml=reml)
    assert (fit.method, fit.converged) == ("ela", True)
    assert fit.llf == pytest.approx(exact.llf, abs=max(1e-3, fit.integration.error))
    assert_allclose((fit.params - exact.params) / exact.bse, 0, atol=0.01)
    assert_allclose(fit.bse, exact.bse, rtol=0.01)


def test_collapsing_a_gamma_effect_for_each_row_changes_nothing():
    data = oracle.simulate("negativebinomial", intercept=1.5)
    options = {"family": "poisson", "random_dist": {"row": "gamma"}}
    model = hglm.hglm("y ~ x + (1|row) + (1|g)", data, **options)
    fit, whole = model.fit(), model.fit(collapse=False)
    same = hglm.hglm("y ~ x + (1|g)", data, family="negativebinomial").fit()
    assert_allclose([fit.llf, whole.llf], same.llf, atol=1e-3)
    assert_allclose((fit.params - whole.params) / fit.bse, 0, atol=0.01)
    assert fit.params["var(Intercept|row)"] == pytest.approx(same.scale, rel=1e-3)


@pytest.mark.slow
def test_estimates_spread_over_seeds_by_a_part_of_the_reported_error():
    model = crossed()
    fits = [model.fit(seed=seed) for seed in range(20)]
    assert all(fit.method == "ela" and fit.converged for fit in fits)
    spreads = pd.DataFrame([fit.params for fit in fits]).std() / fits[0].bse
    found = [spreads.max(), np.std([fit.llf for fit in fits], ddof=1)]
    reported = np.mean([[f.integration.parameter_error, f.integration.error] for f in fits], 0)
    assert spreads.max() < 0.03
    # Eight separate replicates overstate the error of Sobol points that were taken together.
    assert np.all((reported / 12 < found) & (found < reported / 2))


@pytest.mark.parametrize("options", [{}, {"draws": 3000}], ids=["sobol", "draws"])
def test_threads_do_not_change_the_answer(options, monkeypatch):
    answers = []
    for threads in ("1", "3"):
        monkeypatch.setenv("HGLM_NUM_THREADS", threads)
        fit = crossed(groups=40).fit(**options)
        answers.append(np.concatenate([fit.params, fit.bse, [fit.llf]]))
    assert np.array_equal(*answers)


@pytest.mark.parametrize(
    ("terms", "small", "large"),
    [
        ("(x|g)", Recipe("ela", inner=49), Recipe("ela", inner=129)),
        ("(1|g) + (1|h)", Recipe("ela", inner=5, outer=2**13), Recipe("ela", inner=5, outer=2**15)),
    ],
    ids=["nodes", "draws"],
)
def test_memory_stays_bounded_as_the_rule_grows(terms, small, large, monkeypatch):
    monkeypatch.setenv("HGLM_NUM_THREADS", "1")  # each thread holds a tile of its own
    data = oracle.simulate("poisson", groups=60, size=4)
    problem, peaks = hglm.hglm(f"y ~ x + {terms}", data, family="poisson")._problem, []
    for recipe in (small, large):
        tracemalloc.start()
        problem.likelihood(recipe).evaluate(problem.start[:, None])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    points = large.inner**2 if large.outer == 0 else large.outer
    assert peaks[1] < 8 * len(data) * points / 2  # half of one number for each row and point
    assert peaks[1] < peaks[0] + 8e6


@pytest.mark.parametrize("family", ["gamma", "poisson"])
def test_an_inverse_gamma_variance_with_no_finite_maximum_says_so(family):
    data = oracle.simulate(family, groups=25, size=3, intercept=3, spread=2, seed=91)
    model = hglm.hglm("y ~ x + (1|g)", data, family=family, random_dist="inverse_gamma")
    with pytest.warns(hglm.errors.ConvergenceWarning, match="more than any inverse_gamma"):
        fit = model.fit()
    assert not fit.converged
    assert fit.bse.isna().all()
