import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ApproximationWarning
from tests.inference.hconfidence.direct import one_way

pytestmark = pytest.mark.filterwarnings("ignore:The bootstrap intervals are rough")


def test_replicates_follow_the_sampling_distribution_of_a_one_way_model():
    data = one_way("gaussian", 12, seed=0, variance=2)
    results = hglm.hglm("y ~ 1 + (1|g)", data).fit(reml=True)
    mean, lam, phi = results.params
    draws = results.h_confidence("bootstrap", draws=200).draws(200)
    pivots = {
        "norm": ((draws["Intercept"] - mean) / np.sqrt((lam + phi / 5) / 12), ()),
        "chi2": (11 * (5 * draws.iloc[:, 1] + draws["scale"]) / (5 * lam + phi), (11,)),
    }
    for name, (values, shape) in pivots.items():
        assert stats.kstest(values, name, shape).pvalue > 0.01


@pytest.mark.slow
def test_the_number_of_jobs_changes_nothing():
    model = hglm.hglm("y ~ 1 + (1|g)", one_way("poisson", 6, seed=1), family="poisson")
    one, two = (model.fit().ranef(method="bootstrap", draws=20, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_replicates_at_a_variance_of_zero_are_kept():
    results = hglm.hglm("Yield ~ 1 + (1|Batch)", hglm.datasets.load("dyestuff2")).fit()
    confidence = results.h_confidence("bootstrap", draws=60)
    assert confidence.ess == pytest.approx(60)
    lower, upper = confidence.interval("var(Intercept|Batch)")
    assert lower == 0 < upper
    table = results.ranef(method="bootstrap", draws=60)
    assert_allclose(confidence.cdf(("Batch", "A"), table.loc[0, "upper"]), 0.975, atol=1e-4)


def test_failed_replicates_are_counted():
    data = pd.DataFrame({"x": np.repeat([0, 1], 8), "y": [1, 0] * 4 + [1, 1] + [0] * 6})
    results = hglm.hglm("y ~ x", data, family="binomial").fit()
    with pytest.warns(ApproximationWarning, match="of 60 bootstrap replicates .* were separated"):
        confidence = results.h_confidence("bootstrap", draws=60)
    assert confidence.notes[0].startswith(f"{60 - round(confidence.ess)} of 60")
