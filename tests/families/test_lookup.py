import pickle

import pytest
from scipy import stats
from statsmodels.genmod import families as sm

from hglm.errors import DataWarning, ModelError
from hglm.families import get_effect, get_family
from hglm.families.lookup import EFFECTS, FAMILIES

links = sm.links


def test_names_and_pickles_round_trip():
    for family in (kind(link()) for kind in FAMILIES.values() for link in kind.links):
        assert get_family(family.name, family.link.name) == family
        assert get_family(pickle.loads(pickle.dumps(family))) == family
    for name in EFFECTS:
        assert get_effect(pickle.loads(pickle.dumps(get_effect(name)))).name == name


@pytest.mark.parametrize(
    ("family", "link", "expected"),
    [
        ("gaussian", None, "gaussian identity"),
        ("binomial", None, "binomial logit"),
        ("Gamma", None, "gamma log"),
        ("negative_binomial", None, "negativebinomial log"),
        ("inverse.gaussian", "1/mu^2", "inverse_gaussian inverse_squared"),
        ("binomial", links.Probit, "binomial probit"),
        ("binomial", links.Cauchy(), "binomial cauchit"),
        ("binomial", links.CDFLink(stats.norm), "binomial probit"),
        ("poisson", links.Power(0.5), "poisson sqrt"),
        ("gamma", links.Power(-1), "gamma inverse"),
        (sm.Binomial(links.CLogLog()), None, "binomial cloglog"),
        (sm.Binomial(links.LogLog()), "loglog", "binomial loglog"),
        (sm.Gamma(), None, "gamma inverse"),
        (sm.Gamma, None, "gamma inverse"),
        (sm.Gamma, "log", "gamma log"),
        (sm.InverseGaussian(), None, "inverse_gaussian inverse_squared"),
        (sm.NegativeBinomial, None, "negativebinomial log"),
        (sm.NegativeBinomial(alpha=1.0), None, "negativebinomial log"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_spellings(family, link, expected):
    found = get_family(family, link)
    assert f"{found.name} {found.link.name}" == expected


@pytest.mark.parametrize(
    ("family", "link", "message"),
    [
        ("poison", None, "Did you mean 'poisson'.*gaussian, binomial"),
        ("binomial", "probbit", "Did you mean 'probit'"),
        ("poisson", "logit", "no meaning.*log, identity"),
        ("binomial", "inverse", "no meaning"),
        ("quasipoisson", None, "quasi-likelihood.*negativebinomial"),
        (sm.Poisson(), "identity", "log link, but link is 'identity'"),
        (get_family("gamma"), "inverse", "Give the link once"),
        (sm.Tweedie(), None, "Tweedie"),
        ("gamma", links.Power(0.3), r"Power\(0.3\)"),
        ("binomial", links.CDFLink(stats.t(3)), "CDFLink"),
        ("binomial", links.LogC(), "LogC"),
        (None, None, "Unknown family None"),
        ("poisson", 3, "Unknown link 3"),
    ],
)
def test_refusals(family, link, message):
    with pytest.raises(ModelError, match=message):
        get_family(family, link)


def test_a_given_alpha_is_reported_as_ignored():
    with pytest.warns(DataWarning, match=r"alpha=0\.3.*estimated"):
        get_family(sm.NegativeBinomial(alpha=0.3))


def test_a_misspelt_effect_gets_the_nearest_name():
    with pytest.raises(ModelError, match=r"random_dist 'gama'.*'gamma'.*inverse_gamma"):
        get_effect("gama")
