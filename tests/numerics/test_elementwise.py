"""The compiled densities against NumPy's own exp and log1p."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.families import get_family
from hglm.numerics.elementwise import evaluate

RNG = np.random.default_rng(0)
ETA = np.concatenate([RNG.normal(0, 3, 300), RNG.normal(0, 200, 95), [0, 1e-20, -1e4, 1e4, np.nan]])


@pytest.mark.parametrize(
    ("name", "y", "weights"),
    [
        ("binomial", RNG.integers(0, 2, 200), None),
        ("binomial", RNG.integers(0, 8, 200) / 7, np.full(200, 7.0)),
        ("poisson", RNG.poisson(3, 200), None),
    ],
)
@pytest.mark.parametrize("order", range(4))
def test_a_compiled_density_is_the_plain_one_to_rounding(name, y, weights, order):
    family, eta = get_family(name), ETA.reshape(2, 200)
    rows = family.prepare(y, weights, None)
    got = evaluate(family.row_terms, eta, order, *rows[:4])
    assert len(got) == order + 1
    # Only sums of terms of either sign can lose digits beside their size.
    atol = 1e-300 if name == "binomial" and weights is None and order < 3 else 2e-14
    assert_allclose(got, family.kernel(rows, eta, None, order), rtol=4e-15, atol=atol)


def test_only_the_default_links_have_a_compiled_density():
    assert get_family("binomial", "probit").row_terms is None
    assert get_family("poisson", "sqrt").row_terms is None
    assert get_family("negativebinomial").row_terms is None
