"""Fits on Dask's local scheduler, against the same fits in memory."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.distributed import DaskResults, origin, split
from hglm.distributed.partition import Partition
from hglm.distributed.summed import Request
from hglm.errors import ConvergenceWarning, DataError, DataWarning, ModelError
from hglm.likelihood import local, sorted_levels
from hglm.likelihood.problem import Recipe
from tests.families import oracle
from tests.likelihood import test_edges

POISSON, BINOMIAL = {"family": "poisson"}, {"family": "binomial"}
MODELS = [
    ("y ~ x + f + (x|g)", {"fit": {"reml": True}}),
    ("y ~ x + (1|g/inner)", {"var_weights": "z", "freq_weights": "w"}),
    ("y ~ x + (1|pupil) + (1|g)", {}),
    ("y ~ x + (1|g)", {"dispersion": "~ f", "random_dispersion": {"g": "~ of_group"}}),
    ("y ~ x + ar1(time|g)", {}),
    ("count ~ x + f", POISSON | {"exposure": "z"}),
    ("count ~ x + (1|g)", {"family": "negativebinomial", "fit": {"method": "laplace"}}),
    ("z ~ x + (1|g)", {"family": "gamma", "random_dist": "inverse_gamma"}),
    ("count ~ x + (1|g/inner)", POISSON),
    ("cbind(yes, w) ~ x + (1|g)", BINOMIAL | {"random_dist": "beta"}),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_equals_the_fit_in_memory(both, assert_same, formula, options):
    parts, whole = both(formula, **options)
    assert isinstance(parts, DaskResults)
    assert_same(parts, whole, errors=3e-3)
    assert parts.scale == pytest.approx(whole.scale, rel=1e-3)
    for group, effects in whole.random_effects.items():
        pd.testing.assert_frame_equal(parts.random_effects[group], effects, atol=1e-3)
        pd.testing.assert_frame_equal(parts.cov_re[group], whole.cov_re[group], atol=1e-3)


def test_ordinal_and_weibull_responses(grades, frailty, assert_same):
    for parts, whole in (grades, frailty):
        assert_same(parts, whole, errors=3e-3)
        assert parts.bic == pytest.approx(whole.bic)


def test_a_double_hglm(both, assert_same):
    fits = both("y ~ x + (1|g)", fit={"method": "laplace"}, dispersion="~ 1 + (1|g)")
    assert_same(*fits, errors=3e-3)


@pytest.mark.parametrize(
    ("formula", "structure"), [("y ~ x + C(time)", "toep"), ("y ~ x + (1|g)", "ar1h")]
)
def test_repeated_measures(both, assert_same, visits, monkeypatch, formula, structure):
    monkeypatch.setattr(origin, "_SAMPLE_ROWS", 1)  # so it may lack the pupil seen at both ends
    parts, whole = both(formula, visits, {"reml": True}, residual_cov=f"{structure}(time|pupil)")
    assert_same(parts, whole, errors=3e-3)
    pd.testing.assert_frame_equal(parts.cov_resid, whole.cov_resid, rtol=1e-3, atol=1e-3)
    assert f"{visits.dropna().pupil.nunique()} subjects" in str(parts.summary())


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ x + (1|g)", {"random_cov": {"g": np.eye(40)}}, "random_cov ties"),
        ("y ~ x + ar1(time)", {}, "ties all the rows"),
        ("y ~ s(x) + (1|g)", {}, "ties all the rows.*ns"),
        ("y ~ matern(x, z)", {}, "ties all the rows"),
        ("Surv(life, died) ~ x + (1|g)", {"family": "cox"}, "baseline hazard ties.*weibull"),
    ],
)
def test_a_model_that_does_not_split_is_refused_before_any_work(table, formula, options, words):
    data = dd.from_map(lambda _: pytest.fail("it was read"), [0], meta=table.iloc[:0])
    with pytest.raises(ModelError, match=words):
        hglm.hglm(formula, data, **options)


def test_the_table_is_read_once(table):
    reads = []

    def read(start):
        reads.append(start)
        return table.iloc[start : start + 200]

    data = dd.from_map(read, [0, 200, 400], meta=table.iloc[:0])
    results = hglm.hglm("y ~ scale(x) + C(time) + (1|g)", data[["y", "x", "time", "g"]]).fit()
    results.marginal_means("time")
    assert sorted(reads) == [0, 200, 400]
    with pytest.raises(ModelError, match="are crossed"):
        hglm.hglm("y ~ x + (1|g) + (1|time)", data)
    assert reads[3:] == [0]


def test_a_linear_model_needs_only_its_cross_products(both, table, monkeypatch):
    monkeypatch.setattr(Partition, "problem", lambda *_: pytest.fail("it used the rows"))
    parts, whole = both("y ~ x + f + (x|g)", fit={"reml": True})
    assert parts._estimate.iterations == whole._estimate.iterations
    small, large = (
        len(pickle.dumps(hglm.hglm("y ~ x + (x|g)", rows)._problem.layout.cross_products.gather()))
        for rows in (dd.from_pandas(pd.concat([table] * n), 1) for n in (1, 20))
    )
    assert large < 1.01 * small


@pytest.mark.slow
def test_one_group_far_larger_than_the_rest(monkeypatch):
    """Its partition cannot take the compiled pass that the others take."""
    monkeypatch.setattr(local, "_LARGE_TABLE", {1: 100})
    monkeypatch.setattr(sorted_levels, "_LARGEST_TILE", 5000)
    monkeypatch.setattr(origin, "_SAMPLE_ROWS", 1)
    rng, g = np.random.default_rng(2), np.r_[np.arange(200).repeat(4), np.zeros(3000, int)]
    x = rng.normal(size=len(g))
    data = pd.DataFrame(
        {"g": g, "x": x, "y": x + rng.normal(size=200)[g] > rng.logistic(size=len(g))}
    )
    tables = dd.from_pandas(data, 4), data
    parts, whole = (hglm.hglm("y ~ x + (1|g)", rows, **BINOMIAL).fit() for rows in tables)
    assert parts._fit.likelihood.has_information
    assert parts.llf == pytest.approx(whole.llf, abs=1e-3)
    assert ((parts.params - whole.params).abs() / whole.bse).max() < 3e-3
    np.testing.assert_allclose(parts.bse, whole.bse, rtol=3e-3)


@pytest.mark.slow
def test_sampled_blocks_agree_within_their_error(both, table):
    parts, whole = both(
        "count ~ x + (1|of_group/g) + (1|of_group:time)", table[table.g < 9], **POISSON
    )
    assert "Sobol" in parts.integration.rule
    assert abs(parts.llf - whole.llf) < parts.integration.error + whole.integration.error


def test_three_nested_levels_take_the_same_quadrature(both, assert_same, table):
    assert_same(*both("count ~ x + (1|of_group/g/inner)", table[table.g < 9], **POISSON))


def test_an_effect_for_each_row_collapses(both, assert_same, table):
    data = table.assign(each=np.arange(len(table)))
    assert_same(
        *both("count ~ x + (1|g) + (1|g:each)", data, **POISSON, random_dist={"g:each": "gamma"})
    )


def test_a_start_from_a_few_groups_finds_the_same_maximum(both, assert_same, table, monkeypatch):
    monkeypatch.setattr(origin, "_SAMPLE_ROWS", 1)
    monkeypatch.setattr(split, "_PARTITION_BYTES", 2e4)
    data = table.assign(y=table.y + 1e6, f=table.f.mask(table.g == 7, "only 7"))
    parts, whole = both("y ~ x + f + (1|g)", data)
    assert len(parts._problem.layout.sample) == 1 < 4 < len(parts._problem.layout.partitions)
    assert_same(parts, whole, errors=3e-3)


def test_checks_of_the_whole_table_pass_over_tiny_partitions(assert_same):
    rng = np.random.default_rng(1)
    g = np.r_[np.arange(12), [0, 0, 1, 1, 2, 2]]
    data = pd.DataFrame({"g": g, "y": np.where(g > 9, 0, 3 + g % 3 + rng.normal(0, 0.3, 18))})
    models = (hglm.hglm("y ~ 1 + (1|g)", d) for d in (dd.from_pandas(data, 18), data))
    assert_same(*(model.fit() for model in models), errors=3e-3)


def test_loglike_and_repeated_fits(both):
    parts, whole = both("yes ~ x + (1|g)", **BINOMIAL)
    assert parts.model.loglike(whole.params * 1.1) == pytest.approx(
        whole.model.loglike(whole.params * 1.1), abs=1e-7
    )
    assert parts.model.fit().params.equals(parts.params)


def test_confounding_with_the_residual_variance_is_found_across_partitions(in_parts):
    sleep = hglm.datasets.load("sleepstudy")
    with pytest.warns(ConvergenceWarning, match="confounded with the residual variance"):
        hglm.hglm("Reaction ~ (Days|Subject)", in_parts(sleep[sleep.Days < 2])).fit()


def test_findings_are_about_the_whole_table(in_parts, table):
    data = in_parts(table.assign(twin=table.g + 100, yes=table.yes.mask(table.f == "rare", 0)))
    with pytest.warns(ConvergenceWarning, match="cannot determine"):
        hglm.hglm("y ~ x + (1|g) + (1|twin)", data).fit()
    with pytest.warns(ConvergenceWarning, match="Separation.*rare"):
        hglm.hglm("yes ~ f + (1|g)", data, **BINOMIAL).fit()


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x", {"residual_cov": "cs(time|g)"}, DataError, "at most one row"),
        ("y ~ x + (1|g)", {"offset": np.zeros(600)}, DataError, "name of a column"),
        ("y ~ x + (1|g)", {"missing": "raise"}, DataError, "Values are missing"),
        ("y ~ xx + (1|g)", {}, DataError, "no column 'xx'"),
        ("y ~ x + (1|g)", POISSON, DataError, "negative values.*one partition"),
        ("y ~ x + (1|z)", {}, DataError, "has one row"),
        ("y ~ x + (1|I(g < 99))", {}, DataError, "has one level"),
        ("I(0 * y) ~ x + (1|g)", {}, DataError, "constant"),
        ("y ~ x + (1|g)", {"var_weights": "none"}, DataError, "no row to fit"),
        ("rate ~ x + (1|g)", POISSON | {"var_weights": "two"}, DataError, "holds rates"),
        ("y ~ text + (1|g)", {}, DataError, "missing in some partitions"),
    ],
)
def test_refusals_give_the_reason(in_parts, table, formula, options, error, words):
    text = np.where(table.g == 0, "word", np.where(table.w == 0, "NA", table.time.astype(str)))
    data = table.assign(none=0, two=2, rate=table["count"] + 0.5 * (table.g == 0), text=text)
    with pytest.raises(error, match=words):
        hglm.hglm(formula, in_parts(data), **options)


def test_lookalike_groups_in_different_partitions_are_noticed(in_parts, table):
    names = table.g.map("site {}".format).mask((table.g == 3) & (table.index > 600), "Site 3")
    with pytest.warns(DataWarning, match="differ only by case"):
        hglm.hglm("y ~ x + (1|name)", in_parts(table.assign(name=names)))


def test_a_partition_travels_without_its_problem(both):
    problem = both("yes ~ x + (1|g)", **BINOMIAL)[0]._problem
    partition = problem.layout.partitions.gather()[0]
    copy, theta = pickle.loads(pickle.dumps(partition)), problem.start[:, None]
    assert partition._cached is not None
    assert copy._cached is None
    request = Request(problem.session, Recipe("laplace"), is_sampled=False)
    values = [request.likelihood(each, 0).evaluate(theta)[0] for each in (partition, copy)]
    assert values[0] == pytest.approx(values[1], abs=1e-9)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        pytest.param(
            "zip", {"family": "poisson", "zero_inflation": "~ z + (1|g)"}, marks=pytest.mark.slow
        ),
        ("amount", {"family": "gamma", "hurdle": "~ z"}),
        ("cbind(wins, n - wins)", {"family": "betabinomial"}),
        ("claim", {"family": "tweedie"}),
        ("heavy", {"family": "t"}),
    ],
)
def test_responses_with_parameters_of_their_own(both, assert_same, response, options):
    split, whole = both(f"{response} ~ x + (1|g)", oracle.DATA, {"method": "laplace"}, **options)
    assert_same(split, whole, 1e-3)
    np.testing.assert_allclose(split.predict().compute().sort_index(), whole.predict(), rtol=1e-3)
    for marginal in (False, True):
        rows = oracle.DATA[10:13].assign(g=[1, 5, 99])
        found, expected = (r.get_prediction(rows, marginal=marginal) for r in (split, whole))
        np.testing.assert_allclose(found.summary_frame(), expected.summary_frame(), rtol=0.01)


def test_the_zeros_are_judged_over_all_partitions(both, assert_same, in_parts):
    counts = oracle.DATA.nb1 + 1
    one_zero = oracle.DATA.assign(y=counts * (oracle.DATA.index != 7))
    assert_same(*both("y ~ x + (1|g)", one_zero, family="poisson", hurdle="~ 1"), 1e-3)
    for y, message in ((counts, "has no zeros"), (0 * counts, "zero in every row")):
        with pytest.raises(hglm.errors.DataError, match=message):
            hglm.hglm(
                "y ~ x + (1|g)", in_parts(oracle.DATA.assign(y=y)), family="poisson", hurdle="~ 1"
            )


def test_modes_on_the_edge_of_a_link(both, assert_same):
    parts, whole = both("y ~ x + (1|g)", test_edges.table("poisson"), **POISSON, link="identity")
    assert_same(parts, whole, errors=3e-3)
