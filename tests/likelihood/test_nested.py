"""Nested quadrature, against sums on a grid from the innermost level outwards."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm
from tests.likelihood import oracle

GRID = np.linspace(-9, 9, 181)


def tree(family, link, depth):
    """Give each level one to three levels within it, and the innermost two rows."""
    rng, table = np.random.default_rng(depth), pd.DataFrame({"g0": range(30 if depth < 4 else 8)})
    for d in range(1, depth):
        table = table.loc[table.index.repeat(rng.integers(1, 4, len(table)))].reset_index(drop=True)
        table[f"g{d}"] = table.index
    table = pd.concat([table, table], ignore_index=True).sample(frac=1, random_state=0)
    x = rng.normal(size=len(table))
    eta = 0.5 * x + sum(rng.normal(0, 0.7, len(table))[table[name]] for name in table)
    law, *arguments = oracle.response_law(family, oracle.MEANS[link](eta), 0.3)
    return table.assign(x=x, y=law.rvs(*arguments, random_state=rng))


def marginal(family, link, effects, data, params):
    """Pass each level's likelihood outwards, as a function of the sum of the effects above it."""
    eta = params[0] + params[1] * data.x.to_numpy()[:, None] + GRID
    logs, rows = (
        oracle.log_response(family, link, data.y.to_numpy()[:, None], eta, params[-1]),
        data,
    )
    for d in reversed(range(len(effects))):
        logs = pd.DataFrame(logs).groupby(rows[f"g{d}"].to_numpy()).sum().to_numpy()
        rows = rows.groupby(f"g{d}", as_index=False).first()
        moves = oracle.log_effect(effects[d], GRID - GRID[:, None], params[2 + d])
        top = logs.max(axis=1, keepdims=True)
        logs = top + np.log(np.exp(logs - top) @ special.softmax(moves, axis=1).T + 1e-300)
    return logs[:, len(GRID) // 2].sum()


@pytest.mark.parametrize(
    ("family", "link", "effects"),
    [
        ("binomial", "logit", ["normal"] * 3),
        ("poisson", "log", ["normal"] * 4),
        ("gamma", "log", ["normal"] * 3),
        pytest.param("poisson", "log", ["gamma", "normal", "gamma"], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_fit_is_the_maximum_of_the_grids_likelihood(family, link, effects):
    data, names = tree(family, link, len(effects)), [f"g{d}" for d in range(len(effects))]
    formula = f"{oracle.response(family)} ~ x + " + " + ".join(f"(1|{name})" for name in names)
    options = {
        "family": family,
        "link": link,
        "random_dist": dict(zip(names, effects, strict=True)),
    }
    fit = hglm.hglm(formula, data, **options).fit()
    assert fit.converged
    assert fit.integration.ess is None
    assert fit.integration.rule.count("x") == len(effects) - 2

    def truth(params):
        return marginal(family, link, effects, data, params)

    params, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    assert fit.llf == pytest.approx(truth(params), abs=2e-3)
    assert_allclose(oracle.gradient(truth, params) * errors, 0, atol=0.01)


def test_slopes_in_a_nest_give_the_closed_form():
    data = tree("gaussian", "identity", 3)
    model = hglm.hglm("y ~ x + (x|g0) + (1|g1) + (1|g2)", data)
    fit, exact = model.fit("ela"), model.fit("exact")
    assert fit.integration.rule.endswith("5x5x5 adaptive Gauss-Hermite nodes")
    assert_allclose([fit.llf, *fit.params], [exact.llf, *exact.params], atol=1e-3)
