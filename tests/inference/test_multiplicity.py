import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.multitest import multipletests

from hglm.inference.multiplicity import Family


@pytest.mark.parametrize(("n_means", "df"), [(2, 5), (3, 1.5), (6, 12.3), (60, 4), (10, np.inf)])
def test_tukey_against_scipy(n_means, df):
    family, t = Family("tukey", np.arange(3), n_means), np.array([0.5, 2.5, 5.0])
    found = family.pvalues(2 * special.stdtr(df, -t), np.full(3, df))
    assert_allclose(found, stats.studentized_range.sf(t * 2**0.5, n_means, df), rtol=1e-5)
    limit = -special.stdtrit(df, family.levels(0.05, np.array([df])) / 2)
    assert stats.studentized_range.sf(limit * 2**0.5, n_means, df) == pytest.approx(0.05, rel=1e-5)


def test_far_in_the_tail_tukey_is_bonferroni():
    tails = np.array([0, 1e-200, 1])
    found = Family("tukey", np.arange(3), 5).pvalues(tails, np.full(3, np.inf))
    assert_allclose(found, [0, 1e-199, 1], rtol=1e-4)


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_against_statsmodels(method):
    tails = np.array([0.04, 0.001, 0.6, 0.03, 0.011])
    found = Family(method, np.arange(5), 0).pvalues(tails, np.full(5, 9.0))
    assert_allclose(found, multipletests(tails, method=method)[1])
